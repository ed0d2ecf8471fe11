"""A file changes only once all of its bytes have been read and sent."""

import io
import os
import socket
import threading
from pathlib import Path

import pytest

from codedcache.errors import UsageError
from tests.trust.audit import audit

MIB = 1 << 20


class Failing(io.BytesIO):
    """A stream that fails where it should end."""

    def read(self, size):
        if chunk := super().read(size):
            return chunk
        raise OSError("the source broke")


@pytest.fixture
def old(cluster):
    return cluster.put({"a": 100_000})


def unharmed(cluster, files):
    # A change waits for those of the same name that came before it.
    cluster.client.amend("a", weight=2)
    audit(cluster, files)


@pytest.mark.parametrize(("listed", "real"), [(0, 10), (9, 10), (11, 10), (10, 0), (MIB, 2 * MIB)])
def test_a_stream_of_another_size_than_was_given_is_not_stored(cluster, old, listed, real):
    with pytest.raises(UsageError, match="bytes that were listed"):
        cluster.client.put("a", io.BytesIO(bytes(real)), size=listed)
    unharmed(cluster, old)


@pytest.mark.parametrize(("listed", "real"), [(0, 0), (None, 0), (None, 3 * MIB), (3 * MIB,) * 2])
def test_a_stream_that_fails_is_not_stored(cluster, old, listed, real):
    with pytest.raises(OSError, match="the source broke"):
        cluster.client.put("a", Failing(bytes(real)), size=listed)
    unharmed(cluster, old)


@pytest.mark.parametrize("size", [MIB, 4 * MIB])
def test_a_file_that_shrinks_or_grows_is_not_stored(cluster, old, tmp_path, size):
    (path := tmp_path / "a").write_bytes(bytes(3 * MIB))
    with pytest.raises(UsageError, match="changed while it was being stored"):
        cluster.client.put("a", path, progress=lambda _: os.truncate(path, size))
    unharmed(cluster, old)


def test_an_upload_that_its_progress_function_stops_is_not_stored(cluster, old):
    def stop(_):
        raise InterruptedError

    with pytest.raises(InterruptedError):
        cluster.client.put("a", io.BytesIO(b"new"), size=3, progress=stop)
    unharmed(cluster, old)


@pytest.mark.skipif(not Path("/proc/version").exists(), reason="needs /proc")
def test_a_file_that_only_claims_to_be_empty_does_not_empty_the_stored_one(cluster, old):
    with pytest.raises(UsageError, match="bytes that were listed"):
        cluster.client.put("a", "/proc/version")
    unharmed(cluster, old)


def test_a_named_pipe_is_read_to_its_end(cluster, old, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[b"piped"], daemon=True).start()
    cluster.client.put("a", pipe)
    audit(cluster, {"a": b"piped"})


def test_a_pause_in_a_stream_that_does_not_block_is_not_its_end(cluster):
    reading, writing = os.pipe()
    os.set_blocking(reading, False)
    os.write(writing, b"early")

    class Pausing(io.FileIO):
        def read(self, size):
            if (chunk := super().read(size)) is None:
                os.write(writing, b", late")
                os.close(writing)
            return chunk

    with Pausing(reading) as stream:
        cluster.client.put("a", stream)
    audit(cluster, {"a": b"early, late"})


@pytest.mark.parametrize(
    "rest",
    [
        b"Content-Length: 10\r\n\r\n",
        b"Content-Length: 10\r\n\r\n123456789",
        b"Content-Length: 10\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n12345",
        b"Transfer-Encoding: chunked\r\n\r\n",
        b"Transfer-Encoding: chunked\r\n\r\n5\r\n12345\r\n",
        b"Transfer-Encoding: chunked\r\n\r\n5\r\n12345\r\nnot a length\r\n",
        b"Transfer-Encoding: chunked\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n1\r\n1\r\n",
    ],
)
def test_the_coordinator_commits_no_body_that_was_cut_off(cluster, old, rest):
    head = f"PUT /v1/files/a HTTP/1.1\r\nHost: h\r\nAuthorization: Bearer {cluster.token}\r\n"
    with socket.create_connection(("127.0.0.1", cluster.ports["coordinator"]), 60) as connection:
        connection.sendall(head.encode() + rest)
        connection.shutdown(socket.SHUT_WR)
        assert b" 200 " not in connection.recv(100)
    unharmed(cluster, old)
    assert "Traceback" not in cluster.log("coordinator")
