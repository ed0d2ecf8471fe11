"""A user lets out only bytes that match the catalogue, however its stripes are cut."""

import hashlib
import random

import numpy as np
import pytest

from codedcache.checksums import BLOCK, block_checksums
from codedcache.errors import DamageError
from codedcache_user.transfers.verifier import Verifier

FILE = random.Random(0).randbytes(3 * BLOCK + 100)


def verifier_for(start=0, stop=None, sha256=None):
    sha256 = sha256 or hashlib.sha256(FILE).hexdigest()
    verifier = Verifier(start, stop or len(FILE), None if start or stop else sha256)
    verifier.expect(start // BLOCK, block_checksums(FILE[start:], start // BLOCK))
    return verifier


def feed(verifier, data, start, stop):
    return b"".join(verifier.feed(start, np.frombuffer(data[start:stop], np.uint8)))


@pytest.mark.parametrize("stripe", [1000, BLOCK - 1, BLOCK, BLOCK + 1, 3 * BLOCK, 4 * BLOCK])
@pytest.mark.parametrize(("start", "stop"), [(0, None), (BLOCK, 2 * BLOCK), (3 * BLOCK, None)])
def test_any_cut_gives_the_range(stripe, start, stop):
    verifier = verifier_for(start, stop)
    out = [feed(verifier, FILE, at, at + stripe) for at in range(0, stop or len(FILE), stripe)]
    assert b"".join(out) == FILE[start:stop]
    assert verifier.reached == (stop or len(FILE))


@pytest.mark.parametrize("wrong", [BLOCK + 5, 2 * BLOCK + 5, len(FILE) - 1])
def test_a_retry_resumes_after_what_was_let_out(wrong):
    verifier, damaged = verifier_for(), bytearray(FILE)
    damaged[wrong] ^= 1
    out = feed(verifier, damaged, 0, BLOCK + 10)
    with pytest.raises(DamageError):
        feed(verifier, damaged, BLOCK + 10, None)
    assert out == FILE[:BLOCK]
    verifier.rewind()
    verifier.expect(1, block_checksums(FILE[BLOCK:], 1))
    assert out + feed(verifier, FILE, 0, None) == FILE


def test_the_end_is_held_back_if_the_files_hash_differs():
    with pytest.raises(DamageError, match="SHA-256"):
        feed(verifier_for(sha256="0" * 64), FILE, 0, None)
