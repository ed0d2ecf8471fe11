"""A client for a running cluster."""

import hashlib
import os
import ssl
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache as remembered
from pathlib import Path
from typing import Any, Self, TypeVar

import httpx
from pydantic import BaseModel, TypeAdapter, ValidationError

from codedcache.disk import read_versioned, replacing
from codedcache.errors import DamageError, NotFoundError, UnavailableError, UsageError
from codedcache.names import url_path
from codedcache.tokens import load_token, token_from_environment, user_token
from codedcache.wire import api
from codedcache.wire.problems import error_from, invalid
from codedcache.wire.traffic import TrafficReport

Progress = Callable[[int], object]
"""Called with the number of bytes that have just been moved."""
Answer = TypeVar("Answer")
Body = TypeVar("Body", bound=BaseModel)
_CHUNK = 1 << 20
_QUICK = httpx.Timeout(60, connect=10)
_LONG = httpx.Timeout(None, connect=10)
"""For work whose time grows with the data. The coordinator gives up on silent nodes itself."""
_STREAM = httpx.Timeout(900, connect=10)
"""Longer than a user's node waits for a plan or a bundle before it gives up and says why."""


class Client:
    def __init__(self, url: str, token: str, *, ca: str | os.PathLike[str] | None = None) -> None:
        """`url` is the coordinator's. `ca` is the authority that signed the nodes' certificates."""
        if not url.startswith(("http://", "https://")):
            raise UsageError(f"{url!r} is not a coordinator's URL; give one like http://host:8000.")
        self._url, self._token = url.rstrip("/"), load_token(token, None)
        try:
            verify = (
                ssl.create_default_context(cafile=ca) if ca or url.startswith("https") else None
            )
        except OSError as error:
            raise UsageError(f"Cannot load the TLS authority {ca}: {error}.") from None
        # Loading the system's authorities is slow, so a plain cluster gets a context with none.
        self._http = httpx.Client(
            verify=verify or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), trust_env=False
        )

    @classmethod
    def connect(cls, state: str | os.PathLike[str] | None = None) -> Self:
        """The cluster of `codedcache up --state STATE`, or else the one in the environment."""
        ca = os.environ.get("CODEDCACHE_TLS_CA") or None
        if state is not None:
            path = Path(state) / "cluster.json"
            if not path.is_file():
                raise UnavailableError(
                    f"No cluster is running in {state}; start one with `codedcache up`."
                )
            cluster = read_versioned(path)
            return cls(cluster["nodes"]["coordinator"]["url"], cluster["token"], ca=ca)
        if not (url := os.environ.get("CODEDCACHE_URL")):
            raise UsageError("No cluster was named; give --state DIR or set CODEDCACHE_URL.")
        return cls(url, token_from_environment(), ca=ca)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def put(
        self,
        name: str,
        source: bytes | str | os.PathLike[str],
        *,
        weight: float = 1,
        progress: Progress | None = None,
    ) -> api.FileInfo:
        """Store or replace a file, given its content or its path. Returns once it is durable."""
        path = f"/files/{url_path(name)}"
        size = len(source) if isinstance(source, bytes) else Path(source).stat().st_size
        content = source if isinstance(source, bytes) else _chunks(Path(source), size, progress)
        options = {"params": {"weight": weight}, "headers": {"Content-Length": str(size)}}
        return self._call(api.FileInfo, "PUT", path, _LONG, content=content, **options)

    def files(self) -> list[api.FileInfo]:
        return self._call(list[api.FileInfo], "GET", "/files")

    def remove(self, name: str) -> None:
        with self._open("DELETE", f"{self._url}/v1/files/{url_path(name)}", "coordinator", _LONG):
            pass

    def place(
        self,
        *,
        cache: str | int | None = None,
        t: int | None = None,
        users: int | None = None,
        scheme: str = "auto",
        weights: Mapping[str, float] | None = None,
    ) -> api.PlacementReport:
        """Fill the users' caches, to a size such as "25%" or "2GiB", or at a given t."""
        order = _order(
            api.PlacementOrder, cache=cache, t=t, users=users, scheme=scheme, weights=weights or {}
        )
        return self._call(api.PlacementReport, "POST", "/placement", _LONG, json=order)

    def deliver(
        self,
        requests: Mapping[int, str] | Iterable[tuple[int, str]],
        *,
        scheme: str = "auto",
        down: Sequence[str] = (),
        links: Mapping[str, str] | None = None,
        site_link: str | None = None,
        favour: str | None = None,
    ) -> api.DeliveryReport:
        """Serve each user its file, by name or slot. The report says who has it verified."""
        pairs = requests.items() if isinstance(requests, Mapping) else requests
        order = _order(
            api.DeliveryOrder,
            requests=[{"user": user, "file": file} for user, file in pairs],
            scheme=scheme,
            down=down,
            links=links or {},
            site_link=site_link,
            favour=favour,
        )
        return self._call(api.DeliveryReport, "POST", "/deliveries", _LONG, json=order)

    def deliveries(self) -> list[api.DeliveryReport]:
        """The latest deliveries, newest first."""
        return self._call(list[api.DeliveryReport], "GET", "/deliveries")

    def traffic(self, seconds: float = 600) -> TrafficReport:
        """The open requests, each link's rate, and what the last `seconds` have saved."""
        return self._call(TrafficReport, "GET", "/traffic", params={"seconds": seconds})

    def collect(self, delivered: api.UserReport, target: str | os.PathLike[str]) -> None:
        """Copy a file that a delivery left at a user's node to `target`."""
        path = f"/v1/users/{delivered.user}/downloads/{url_path(delivered.file)}"
        self._save(delivered.user, path, delivered.sha256, Path(target), None)

    def get(
        self,
        name: str,
        target: str | os.PathLike[str],
        *,
        user: int = 1,
        progress: Progress | None = None,
    ) -> api.FileInfo:
        """Stream a file through a user's node to `target`, which appears only if all is well."""
        info = self._call(api.FileInfo, "GET", f"/files/{url_path(name)}")
        path = f"/files/{url_path(info.name)}?user={user}"
        self._save(user, path, info.sha256, Path(target), progress)
        return info

    def status(self) -> api.Status:
        return self._call(api.Status, "GET", "/status")

    def scrub(self) -> api.ScrubReport:
        return self._call(api.ScrubReport, "POST", "/scrub", _LONG)

    def heal(self, server: str) -> api.HealReport:
        return self._call(api.HealReport, "POST", f"/servers/{url_path(server)}/heal", _LONG)

    def recover(self) -> api.RecoveryReport:
        """Rebuild the coordinator's catalogue from the storage servers."""
        return self._call(api.RecoveryReport, "POST", "/recovery", _LONG)

    def _save(
        self, user: int, path: str, sha256: str, target: Path, progress: Progress | None
    ) -> None:
        node = next((node for node in self.status().nodes if node.name == str(user)), None)
        if not (node and node.url):
            raise NotFoundError(f"User {user} has not joined; `codedcache status` lists the users.")
        if not node.up:
            raise UnavailableError(f"User {user} is down. {node.problem}", node=str(user))
        digest = hashlib.sha256()
        with (
            self._open("GET", node.url + path, str(user), _STREAM) as response,
            replacing(target, sync=False) as file,
        ):
            for chunk in response.iter_raw():
                digest.update(chunk)
                file.write(chunk)
                if progress:
                    progress(len(chunk))
            if digest.hexdigest() != sha256:
                raise DamageError(f"User {user} sent another version of the file; ask again.")

    def _call(
        self,
        answer: type[Answer],
        method: str,
        path: str,
        timeout: httpx.Timeout = _QUICK,
        **options: Any,
    ) -> Answer:
        with self._open(
            method, f"{self._url}/v1{path}", "coordinator", timeout, **options
        ) as response:
            try:
                return _adapter(answer).validate_json(response.read())  # type: ignore[no-any-return]
            except ValidationError:
                raise UnavailableError(
                    f"What answers at {self._url} is not a coordinator."
                ) from None

    @contextmanager
    def _open(
        self, method: str, url: str, node: str, timeout: httpx.Timeout, **options: Any
    ) -> Iterator[httpx.Response]:
        token = self._token if node == "coordinator" else user_token(self._token)
        headers = {"Authorization": f"Bearer {token}", **options.pop("headers", {})}
        try:
            with self._http.stream(
                method, url, headers=headers, timeout=timeout, **options
            ) as response:
                if not response.is_success:
                    raise error_from(response.status_code, response.read(), node)
                yield response
        except (httpx.TransportError, httpx.InvalidURL) as error:
            who = "the coordinator" if node == "coordinator" else f"user {node}"
            raise UnavailableError(
                f"The connection to {who} at {'/'.join(url.split('/')[:3])} failed "
                f"({error or 'timed out'}); check that it and the servers are up.",
                node=node,
            ) from error


_adapter: Callable[[Any], TypeAdapter[Any]] = remembered(TypeAdapter)


def _order(model: type[Body], **fields: object) -> dict[str, Any]:
    try:
        return model(**fields).model_dump()
    except ValidationError as error:
        raise invalid(error.errors()) from None


def _chunks(path: Path, size: int, progress: Progress | None) -> Iterator[bytes]:
    """The file's bytes. The last are held back if it changes, so no torn copy is stored."""
    with path.open("rb") as file:
        before, left = os.fstat(file.fileno()), size
        while left:
            chunk = file.read(min(_CHUNK, left))
            left -= len(chunk)
            now = os.fstat(file.fileno())
            if not chunk or (now.st_size, now.st_mtime_ns) != (size, before.st_mtime_ns):
                raise UsageError(f"{path} changed while it was being stored; try again.")
            yield chunk
            if progress:
                progress(len(chunk))
