"""Recognising what belongs to a cluster itself, and so must not be stored in one.

Every user can read the store. A cluster's folder holds the operator's token, and a node's folder
holds files that change as they are being stored.
"""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from codedcache_cli.sources import local
from codedcache_cli.sources.entries import Entry, Folder, Source, UnreadableError

_WITH_TOKEN = "token", "cluster.json"
"""The files of a cluster's folder that hold the operator's token."""
_SECRET_SETTINGS = "CODEDCACHE_TOKEN_FILE", "CODEDCACHE_TLS_KEY"
_MARK_BYTES = 1 << 20


def owner(entries: Iterable[Entry]) -> str | None:
    """Whose folder has these entries: "a node", "a cluster", or None for any other folder."""
    named = {entry.name: entry for entry in entries}
    if {"format", "role", "name"} <= _json(named.get("node.json")).keys():
        return "a node"
    if "token" in named and "coordinator" in named:
        with suppress(UnreadableError):
            inner = named["coordinator"].examine()
            if isinstance(inner, Folder) and owner(inner.entries()):
                return "a cluster"
    # The coordinator's folder may have been lost.
    return "a cluster" if {"format", "store"} <= _json(named.get("shape.json")).keys() else None


def is_secret(file: Source) -> bool:
    """Whether a file of this machine is a cluster's secret, by whatever link it was reached."""
    if not isinstance(file.where, Path):
        return False
    for secret in filter(None, map(os.environ.get, _SECRET_SETTINGS)):
        with suppress(OSError):
            if file.where.samefile(secret):
                return True
    # Resolving every file's path would take most of the time of a `sync` that changes nothing.
    if file.where.name not in _WITH_TOKEN and not os.path.islink(file.where):  # noqa: PTH114
        return False
    real = file.where.resolve()
    with suppress(UnreadableError):
        if real.name in _WITH_TOKEN and isinstance(folder := local.examine(real.parent), Folder):
            return bool(owner(folder.entries()))
    return False


def _json(entry: Entry | None) -> dict[str, Any]:
    """The object in a small JSON file, or an empty one if the entry is anything else."""
    with suppress(UnreadableError, OSError, ValueError, RecursionError):
        if entry and isinstance(file := entry.examine(), Source):
            with file.open() as stream:
                content = json.loads(stream.read(_MARK_BYTES))
            return content if isinstance(content, dict) else {}
    return {}
