"""The body of an upload, which is completed only if its source was read soundly to the end.

The coordinator commits a file as soon as it has the whole body. So the only way for a client to
give up is to leave the body unfinished, and every check is made before the last byte is sent.
"""

import hashlib
import io
import os
import select
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, NamedTuple

from pydantic import TypeAdapter, ValidationError

from codedcache.errors import UsageError
from codedcache.wire.api import Time

Progress = Callable[[int], object]
"""Called with the number of bytes that have just been moved."""
_CHUNK = 1 << 20
_TIME: TypeAdapter[float] = TypeAdapter(Time)


class UploadBody(NamedTuple):
    chunks: Iterator[bytes]
    size: int | None
    """None if it is not known until the source has ended."""
    modified: float | None = None
    sha256: Callable[[], str] | None = None
    """Gives its hash, if the source can be read twice."""


@contextmanager
def upload_body(
    source: bytes | str | os.PathLike[str] | IO[bytes], size: int | None, progress: Progress | None
) -> Iterator[UploadBody]:
    """Open a source, given as its content, its path or a stream. `size` is that of a stream."""
    if isinstance(source, bytes):
        body = _body(_read(io.BytesIO(source)), len(source), progress)
        yield body._replace(sha256=lambda: hashlib.sha256(source).hexdigest())
    elif not isinstance(source, str | os.PathLike):
        yield _body(_read(source), size, progress)
    else:
        with Path(source).open("rb") as file:
            facts = os.fstat(file.fileno())
            if stat.S_ISREG(facts.st_mode):
                body = _body(_unchanged(file, facts), facts.st_size, progress)
                yield body._replace(
                    modified=storable_time(facts.st_mtime), sha256=partial(_sha256, file, facts)
                )
            else:
                # A pipe or a device claims a size of 0, whatever it holds.
                yield _body(_read(file), size, progress)


def storable_time(time: float | None) -> float | None:
    """A source's modification time; or None if the store cannot hold it, as for the year 30000."""
    try:
        return _TIME.validate_python(time)
    except ValidationError:
        return None


def _body(chunks: Iterator[bytes], size: int | None, progress: Progress | None) -> UploadBody:
    checked = _held_back(chunks, size, progress)
    if size:
        return UploadBody(checked, size)
    # With a length of 0 the request's head is the whole upload, so it too waits for the checks.
    return UploadBody(chain([next(checked)], checked), size)


def _held_back(
    chunks: Iterator[bytes], size: int | None, progress: Progress | None
) -> Iterator[bytes]:
    """Each chunk once the next has been read, and the last only if there are `size` bytes."""
    chunk, count = next(chunks, b""), 0
    while True:
        following, count = next(chunks, b""), count + len(chunk)
        if size is not None and (count >= size if following else count != size):
            raise UsageError(f"It does not have the {size:,} bytes that were listed; try again.")
        if progress:
            progress(len(chunk))
        yield chunk
        if not (chunk := following):
            return


def _read(file: IO[bytes]) -> Iterator[bytes]:
    while (chunk := file.read(_CHUNK)) != b"":
        if chunk is None:
            # A stream that does not block has no bytes just now, which is not its end.
            select.select([file], [], [])
        else:
            yield chunk


def _sha256(file: IO[bytes], before: os.stat_result) -> str:
    digest = hashlib.sha256()
    for chunk in _unchanged(file, before):
        digest.update(chunk)
    file.seek(0)
    return digest.hexdigest()


def _unchanged(file: IO[bytes], before: os.stat_result) -> Iterator[bytes]:
    """A file's chunks, for as long as it keeps its size and time, so no torn copy is stored."""
    for chunk in chain(_read(file), [b""]):
        now = os.fstat(file.fileno())
        if (now.st_size, now.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
            raise UsageError(f"{file.name} changed while it was being stored; try again.")
        yield chunk
