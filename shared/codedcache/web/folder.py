"""A node's data folder, which knows its role and its cluster and serves one process at a time."""

import fcntl
import json
import os
from contextlib import suppress
from pathlib import Path

from codedcache.disk import FORMAT, read_versioned, replacing
from codedcache.errors import ConflictError, UsageError
from codedcache.identity import node_title

_IDENTITY = "node.json"


class Folder:
    """A node's data folder, locked for this process. One of another role or name is refused.

    A user that has no name yet leaves the folder empty until it can `take_name`.
    """

    def __init__(self, path: Path, role: str, name: str | None) -> None:
        self.path, self.role, self.name = path, role, name or ""
        self.cluster: str | None = None
        self.node = node_name(role, name) if name else role
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(path, os.O_RDONLY)
            self._claim()
        except OSError as error:
            raise UsageError(f"Cannot use {path} as a data folder: {error.strerror}.") from None

    @property
    def title(self) -> str:
        return node_title(self.node)

    def release(self) -> None:
        os.close(self._lock)

    def take_name(self, name: str) -> None:
        self.name, self.node = name, node_name(self.role, name)
        self._write(None)

    def records(self, cluster: str) -> bool:
        return cluster == self.cluster and (self.path / _IDENTITY).exists()

    def join(self, cluster: str) -> None:
        """Record the cluster, also in a folder that was emptied while the node ran."""
        if not self.records(cluster):
            self.path.mkdir(parents=True, exist_ok=True)
            self._write(cluster)
            self.cluster = cluster

    def _claim(self) -> None:
        if (self.path / _IDENTITY).exists():
            identity = read_versioned(self.path / _IDENTITY)
            owner = node_title(node_name(str(identity.get("role")), str(identity.get("name"))))
            if owner != self.title:
                raise ConflictError(
                    f"The folder {self.path} belongs to {owner}, not to {self.title}; "
                    "give each node its own folder."
                )
            self.cluster = identity.get("cluster")
        elif any(
            entry.name[0] != "." and entry.name != "lost+found" for entry in self.path.iterdir()
        ):
            raise ConflictError(
                f"The folder {self.path} holds files but no {_IDENTITY}; "
                f"give {self.title} an empty folder or its own."
            )
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConflictError(
                f"Another process is using the folder {self.path}; stop it first."
            ) from None
        if self.name and not (self.path / _IDENTITY).exists():
            self._write(None)

    def _write(self, cluster: str | None) -> None:
        identity = {"format": FORMAT, "role": self.role, "name": self.name, "cluster": cluster}
        with replacing(self.path / _IDENTITY) as file:
            file.write(json.dumps(identity).encode())


def saved_name(path: Path, role: str) -> str | None:
    """The name of the node of this role that has used a folder, if one has."""
    with suppress(OSError):
        identity = read_versioned(path / _IDENTITY)
        return str(identity.get("name")) if identity.get("role") == role else None
    return None


def node_name(role: str, name: str) -> str:
    """What errors name a node by: a server's letter, a user's number, or else its role."""
    return name if role in ("storage", "user") else role
