"""Hugging Face models as files of the store.

A model is the folder `hf/OWNER/NAME/`, and has one revision: the files that are in it now. Clients
know a revision by a commit id of 40 hex digits, and trust that its files never change. So the id is
a hash of the files' names and contents, and any change to the folder makes another.

A model that was imported from the Hub keeps its commit's id in the name of an empty file, beside
the hash of the files that it stands for. That id holds only for as long as the hash does.
"""

import hashlib
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

from codedcache.names import OWN_FOLDER
from codedcache.wire.api import FileInfo

ROOT = "hf/"
_PART = "[A-Za-z0-9_][A-Za-z0-9._-]{0,95}"
MODEL = f"{_PART}/{_PART}"
COMMIT = "[0-9a-f]{40}"
_MARKER = f"{OWN_FOLDER}commit-1-{{commit}}-{{digest}}"
"""The 1 is the version of this format."""
_NOT_OF_THE_MODEL = re.compile(rf"\.git/|\.cache/|(?s:.*/)?{re.escape(OWN_FOLDER)}")
"""What git, `hf download` and we ourselves keep in a model's folder."""


class Revision(NamedTuple):
    """What a model's folder holds."""

    commit: str
    files: dict[str, FileInfo]
    """By their paths in the model."""
    imported: bool
    """Whether it is exactly what was imported from the Hub."""

    @classmethod
    def of(cls, folder: str, stored: Iterable[FileInfo]) -> Self:
        paths = {file.name.removeprefix(folder): file for file in stored}
        files = {path: file for path, file in paths.items() if is_part(path)}
        digest = _digest({path: file.sha256 for path, file in files.items()})
        pattern = re.compile(_MARKER.format(commit=f"({COMMIT})", digest=digest))
        commits = [match[1] for match in map(pattern.fullmatch, paths) if match]
        return cls(min(commits, default=digest), files, bool(commits))


def is_part(path: str) -> bool:
    """Whether a file at this path in a model's folder belongs to the model."""
    return not _NOT_OF_THE_MODEL.match(path)


def is_marker(name: str) -> bool:
    return bool(re.search(f"/{_MARKER.format(commit=COMMIT, digest=COMMIT)}$", name))


def marker(commit: str, hashes: Mapping[str, str]) -> str:
    """The path of the empty file that gives a commit's id to files with these SHA-256s."""
    own = {path: sha256 for path, sha256 in hashes.items() if is_part(path)}
    return _MARKER.format(commit=commit, digest=_digest(own))


def _digest(hashes: Mapping[str, str]) -> str:
    listed = "".join(f"{path}\0{sha256}\0" for path, sha256 in sorted(hashes.items()))
    return hashlib.sha256(listed.encode()).hexdigest()[:40]
