"""The files that a command is to store."""

import hashlib
import os
import random
from collections.abc import Mapping, Sequence
from pathlib import Path

from codedcache.client import Client
from codedcache.errors import UsageError
from codedcache.names import check_name
from codedcache.wire.api import FileInfo
from codedcache_cli.progress import counting


def find_files(paths: Sequence[Path], name: str | None = None) -> dict[str, Path]:
    """Files by name. A folder's files are named by their paths within it, under `name` if given."""
    if name is not None and len(paths) > 1:
        raise UsageError("--name fits one path only; store the others separately.")
    found: dict[str, Path] = {}
    for path in paths:
        if path.is_dir():
            prefix = f"{name.rstrip('/')}/" if name else ""
            files = {prefix + file.relative_to(path).as_posix(): file for file in _walk(path)}
            if not files:
                raise UsageError(f"The folder {path} holds no files; name one that does.")
        elif path.is_file():
            files = {path.name if name is None else name: path}
        else:
            what = "is not a regular file" if path.exists() else "does not exist"
            raise UsageError(f"{path} {what}; name a file or a folder of files.")
        for key, file in files.items():
            if found.setdefault(check_name(key), file) != file:
                raise UsageError(f"{found[key]} and {file} would both be {key!r}; use --name.")
            if not os.access(file, os.R_OK):
                raise UsageError(f"{file} cannot be read; change its permissions or move it away.")
    return found


def _walk(folder: Path) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise UsageError(
            f"{error.filename} cannot be read; change its permissions or move it away."
        )

    paths = (
        Path(root, name) for root, _, names in os.walk(folder, onerror=refuse) for name in names
    )
    return [path for path in paths if path.is_file()]


def sample_files(folder: Path, count: int) -> dict[str, Path]:
    names = (f"sample-{number:0{len(str(count))}}.bin" for number in range(1, count + 1))
    return {name: folder / name for name in names}


def write_samples(files: Mapping[str, Path], size: int, seed: int) -> None:
    for name, path in files.items():
        chance = random.Random(f"{seed}/{name}")
        path.parent.mkdir(exist_ok=True)
        with path.open("wb") as file:
            for start in range(0, size, 1 << 20):
                file.write(chance.randbytes(min(1 << 20, size - start)))


def not_yet_stored(files: Mapping[str, Path], stored: Sequence[FileInfo]) -> dict[str, Path]:
    hashes = {info.name: info.sha256 for info in stored}
    return {name: p for name, p in files.items() if name not in hashes or hashes[name] != _hash(p)}


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def store_files(
    client: Client, files: Mapping[str, Path], weights: Mapping[str, float]
) -> list[FileInfo]:
    """Largest first, so that each row gets files that are as alike as they can be."""
    sizes = {name: path.stat().st_size for name, path in files.items()}
    with counting(
        f"Storing {len(files):,} file{'s' * (len(files) != 1)}", sum(sizes.values())
    ) as advance:
        return [
            client.put(name, files[name], weight=weights.get(name, 1), progress=advance)
            for name in sorted(files, key=lambda name: (-sizes[name], name))
        ]
