"""The spool's files. Each is one line of JSON and then the bytes of one bundle or piece."""

import json
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from codedcache.checksums import checksum
from codedcache.disk import FORMAT, is_loss


class SpoolFile(NamedTuple):
    """A bundle on the disk, with a checksum that finds damage when it is read back."""

    path: Path
    key: str
    size: int
    checksum: str

    @classmethod
    def write(cls, path: Path, key: str, data: memoryview) -> "SpoolFile":
        """It needs no sync, since a torn one fails its checksum."""
        file = cls(path, key, len(data), _checksum(key, data))
        head = {"format": FORMAT, "key": key, "size": file.size, "checksum": file.checksum}
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as out:
                out.writelines([json.dumps(head).encode() + b"\n", data])
        except OSError:
            with suppress(OSError):
                path.unlink()
            raise
        return file

    def read(self) -> memoryview | None:
        """Its bytes; or None if they are lost or damaged."""
        try:
            data = memoryview(self.path.read_bytes())[-self.size :]
        except OSError as error:
            if not is_loss(error):
                raise
            return None
        return data if _checksum(self.key, data) == self.checksum else None


def files_in(folder: Path) -> list[SpoolFile]:
    """The files that an earlier run has left, the oldest first. Any other is deleted."""
    found: list[tuple[float, SpoolFile]] = []
    for path in folder.glob("*"):
        with suppress(OSError):
            with suppress(ValueError, LookupError, TypeError), path.open("rb") as file:
                head, facts = json.loads(line := file.readline(1 << 14)), path.stat()
                if 2 <= head["format"] <= FORMAT and facts.st_size == len(line) + head["size"]:
                    fields = str(head["key"]), head["size"], str(head["checksum"])
                    found.append((facts.st_mtime, SpoolFile(path, *fields)))
                    continue
            path.unlink()
    return [file for _, file in sorted(found)]


def _checksum(key: str, data: memoryview) -> str:
    """It is seeded by the key, so that a file cannot pass for another."""
    return checksum(data, int.from_bytes(checksum(key.encode(), 0)) >> 1).hex()
