"""A client for a running cluster."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache as remembered
from itertools import compress
from pathlib import Path
from typing import IO, Any, Self, TypeVar

import httpx
from pydantic import BaseModel, TypeAdapter, ValidationError

from codedcache.errors import (
    CodedCacheError,
    DamageError,
    NotFoundError,
    UnavailableError,
    UsageError,
)
from codedcache.grouping import SmallFile, groups_of, unsent_marked
from codedcache.limits import PAGE_ENTRIES
from codedcache.locating import connection
from codedcache.names import check_name, url_path
from codedcache.saving import saving
from codedcache.tokens import load_token, user_token
from codedcache.transport import http_client, trusting
from codedcache.uploading import Progress as Progress
from codedcache.uploading import upload_body
from codedcache.wire import api
from codedcache.wire.groups import Group, Member, Stored, Switch
from codedcache.wire.problems import error_from, invalid, tls_fault
from codedcache.wire.readers import NewReader, ReaderInfo, ReaderOrder
from codedcache.wire.traffic import TrafficReport
from codedcache.wire.versions import PROTOCOL, PROTOCOL_HEADER

Answer = TypeVar("Answer")
Body = TypeVar("Body", bound=BaseModel)
_VERSIONED = {PROTOCOL_HEADER: str(PROTOCOL)}
"""For the routes that are not public, and so may differ in another release."""
_QUICK = httpx.Timeout(60, connect=10)
"""For calls that the coordinator answers from what it knows."""
_LONG = httpx.Timeout(None, connect=10)
"""For work whose time grows with the data. The coordinator gives up on silent nodes itself."""
_WORTH_ASKING = 64 << 10
"""Sending a smaller file takes no longer than asking whether the store has it."""
_STREAM = httpx.Timeout(900, connect=10)
"""Longer than a user's node waits for a plan or a bundle before it gives up and says why."""


class Client:
    """A connection to a running cluster, with a method for each thing that the commands do to it.

    Calls block until the work is done, and what the cluster refuses is raised as a
    `CodedCacheError`. Files are read through a user's node, and all else goes to the coordinator.
    Use it in a `with` block, or call `close`.
    """

    def __init__(self, url: str, token: str, *, ca: str | os.PathLike[str] | None = None) -> None:
        """`url` is the coordinator's. `ca` is the authority that signed the nodes' certificates."""
        if not url.startswith(("http://", "https://")):
            raise UsageError(f"{url!r} is not a coordinator's URL; give one like http://host:8000.")
        self._url, self._token = url.rstrip("/"), load_token(token, None)
        self._ca = ca
        self._http = http_client(trusting(url, ca))

    @classmethod
    def connect(
        cls, state: str | os.PathLike[str] | None = None, *, url: str | None = None
    ) -> Self:
        """Connect to the cluster at `url`, or to that of `codedcache up --state STATE`.

        With neither, it is the one that CODEDCACHE_URL or else CODEDCACHE_STATE names. The token is
        the folder's, if a folder is in use, and otherwise the environment's.
        """
        return cls(*connection(state, url), ca=os.environ.get("CODEDCACHE_TLS_CA") or None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def put(
        self,
        name: str,
        source: bytes | str | os.PathLike[str] | IO[bytes],
        *,
        weight: float | None = None,
        progress: Progress | None = None,
        modified: float | None = None,
        size: int | None = None,
        sha256: Callable[[], str] | None = None,
    ) -> api.FileInfo:
        """Store or replace a file, given its content, its path or a stream. It is then durable.

        Without `weight`, a replaced file keeps the weight that it had. Without `modified`, its time
        is that of its path, or else the present. A stream goes faster if its `size` is given.
        If the source fails or changes while it is read, the stored file stays as it was.

        A content or a path of over 64 KiB is not sent if the store has the same bytes under any
        name. Nor is a stream with a `size` and a function `sha256`, which gives its hash.
        """
        path = f"/files/{url_path(name)}"
        with upload_body(source, size, progress) as body:
            time = body.modified if modified is None else modified
            given = _order(api.FileChange, weight=weight, modified=time)
            sha256 = sha256 or body.sha256
            if (
                body.size
                and body.size > _WORTH_ASKING
                and sha256
                and self._have([(body.size, None)])[0]
            ):
                link = Member(name=name, size=body.size, sha256=sha256(), sent=False, **given)
                if isinstance(linked := self._put_group([link], [])[0], api.FileInfo):
                    if progress:
                        progress(body.size)
                    return linked
            options: dict[str, Any] = {"params": {k: v for k, v in given.items() if v is not None}}
            options["headers"] = {} if body.size is None else {"Content-Length": str(body.size)}
            return self._call(api.FileInfo, "PUT", path, _LONG, content=body.chunks, **options)

    def put_many(self, files: Iterable[SmallFile]) -> dict[str, api.FileInfo | CodedCacheError]:
        """Store small files in groups, which is many times as fast as a `put` for each.

        Returns by name each file's entry once it is durable, or else the error that kept it out.
        """
        outcomes: dict[str, api.FileInfo | CodedCacheError] = {}
        for group in groups_of(files, outcomes):
            wanted = [(member.size, member.sha256) for member, _ in group]
            had = set(compress(wanted, self._have(wanted)))
            # What the store had may have been deleted since, and is then sent after all.
            for spared in (had, set()):
                members, contents = unsent_marked(group, spared)
                stored = self._put_group(members, contents) if members else []
                outcomes.update(zip((member.name for member in members), stored, strict=True))
                group = [own for own in group if isinstance(outcomes[own[0].name], NotFoundError)]
        return outcomes

    def move(self, old: str, new: str) -> int:
        """Rename a file or a folder in one step, and return how many files that was.

        No bytes move, and the caches stay valid. Nothing may have the new name yet.
        """
        order = _order(api.Move, old=check_name(old), new=check_name(new))
        return self._call(api.Moved, "POST", "/moves", _LONG, json=order).files

    def _switch(self, order: Switch) -> None:
        """For `sync`, and not public."""
        self._send("POST", "/switches", _LONG, json=order.model_dump(), headers=_VERSIONED)

    def amend(
        self, name: str, *, weight: float | None = None, modified: float | None = None
    ) -> api.FileInfo:
        """Change a file's weight or modification time. The caches stay valid."""
        given = _order(api.FileChange, weight=weight, modified=modified)
        return self._call(api.FileInfo, "PATCH", f"/files/{url_path(name)}", _LONG, json=given)

    def files(self, prefix: str = "") -> list[api.FileInfo]:
        """The stored files whose names begin with `prefix`."""
        found: list[api.FileInfo] = []
        while True:
            query = {
                "prefix": prefix,
                "after": found[-1].name if found else "",
                "limit": PAGE_ENTRIES,
            }
            found += (page := self._call(list[api.FileInfo], "GET", "/files", params=query))
            if len(page) != PAGE_ENTRIES:
                return found

    def remove(self, name: str) -> None:
        self._send("DELETE", f"/files/{url_path(name)}", _LONG)

    def place(
        self,
        *,
        cache: str | int | None = None,
        t: int | None = None,
        users: int | None = None,
        scheme: str = "auto",
        weights: Mapping[str, float] | None = None,
        array: Sequence[Sequence[int | str]] | None = None,
    ) -> api.PlacementReport:
        """Fill the users' caches, to a size such as "25%" or "2GiB", at a t, or by an array."""
        order = _order(
            api.PlacementOrder,
            cache=cache,
            t=t,
            array=array,
            users=users,
            scheme=scheme,
            weights=weights or {},
        )
        return self._call(api.PlacementReport, "POST", "/placement", _LONG, json=order)

    def pin(self, name: str) -> api.PinStatus:
        """Have every site fetch and keep a file, or a folder if the name ends with a slash."""
        return self._call(api.PinStatus, "PUT", _pin_path(name))

    def unpin(self, name: str) -> None:
        self._send("DELETE", _pin_path(name))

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
        self._save(delivered.user, path, delivered.sha256, saving(Path(target), None), None)

    def get(
        self,
        name: str,
        target: str | os.PathLike[str] | IO[bytes],
        *,
        user: int = 1,
        progress: Progress | None = None,
    ) -> api.FileInfo:
        """Fetch a file through a user's node, and check it against the catalogue's SHA-256.

        A stream gets the bytes as they come. A path is written only if they pass the check.
        """
        info = self._call(api.FileInfo, "GET", f"/files/{url_path(name)}")
        path = f"/files/{url_path(info.name)}?user={user}"
        if isinstance(target, str | os.PathLike):
            self._save(user, path, info.sha256, saving(Path(target), info.modified), progress)
        else:
            self._save(user, path, info.sha256, nullcontext(target), progress)
        return info

    def status(self) -> api.Status:
        return self._call(api.Status, "GET", "/status")

    def site(self, name: str) -> Self:
        """A client of one of the origin's sites, for its deliveries, reports and traffic.

        It has only the users' token, and must be closed like any other.
        """
        url = next((site.url for site in self.status().sites if site.name == name), None)
        if not url:
            raise NotFoundError(f"No site {name!r} has joined; `codedcache status` lists them.")
        return type(self)(url, user_token(self._token), ca=self._ca)

    def scrub(self) -> api.ScrubReport:
        """Check every block on every server, and report the damage."""
        return self._call(api.ScrubReport, "POST", "/scrub", _LONG)

    def heal(self, server: str) -> api.HealReport:
        """Rebuild what a server has lost from the other servers. Call it again to resume."""
        return self._call(api.HealReport, "POST", f"/servers/{url_path(server)}/heal", _LONG)

    def retire_user(self, user: int) -> None:
        """Stop listing, filling and serving a user, until `restore_user`."""
        self._send("DELETE", f"/users/{user}")

    def restore_user(self, user: int) -> None:
        self._send("PUT", f"/users/{user}")

    def add_reader(
        self, name: str, *, folders: Sequence[str] = (), expires: float | None = None
    ) -> NewReader:
        """Make a token that can only read: `folders` or else all, until the time `expires`."""
        order = _order(ReaderOrder, name=name, folders=folders, expires=expires)
        return self._call(NewReader, "POST", "/readers", json=order)

    def readers(self) -> list[ReaderInfo]:
        return self._call(list[ReaderInfo], "GET", "/readers")

    def remove_reader(self, name: str) -> None:
        self._send("DELETE", f"/readers/{url_path(name)}")

    def add_server(self, name: str) -> api.StoreInfo:
        """Grow a raid store of whole files by the data server with the next free letter."""
        return self._call(api.StoreInfo, "PUT", f"/servers/{url_path(name)}", _LONG)

    def recover(self) -> api.RecoveryReport:
        """Rebuild the coordinator's catalogue from the storage servers."""
        return self._call(api.RecoveryReport, "POST", "/recovery", _LONG)

    def _send(
        self, method: str, path: str, timeout: httpx.Timeout = _QUICK, **options: Any
    ) -> None:
        """Make a request of the coordinator whose answer has no body."""
        with self._open(method, f"{self._url}/v1{path}", "coordinator", timeout, **options):
            pass

    def _have(self, contents: list[tuple[int, str | None]]) -> list[bool]:
        return self._call(
            list[bool], "POST", "/contents", json={"contents": contents}, headers=_VERSIONED
        )

    def _put_group(
        self, members: list[Member], contents: list[bytes]
    ) -> list[api.FileInfo | CodedCacheError]:
        head = Group(members=members).model_dump_json(exclude_defaults=True).encode()
        body = b"".join([head, b"\n", *contents])
        stored = self._call(
            list[Stored], "POST", "/groups", _LONG, content=body, headers=_VERSIONED
        )
        return [own.outcome() for own in stored]

    def _save(
        self,
        user: int,
        path: str,
        sha256: str,
        sink: AbstractContextManager[IO[bytes]],
        progress: Progress | None,
    ) -> None:
        """Copy what a user's node serves at `path` into `sink`, and check its hash."""
        status = self.status()
        sites = sorted(status.sites, key=lambda site: not site.up)
        nodes = status.nodes + [node for site in sites for node in site.nodes]
        node = next((node for node in nodes if node.name == str(user)), None)
        if not (node and node.url):
            raise NotFoundError(f"User {user} has not joined; `codedcache status` lists the users.")
        if not node.up:
            raise UnavailableError(f"User {user} is down. {node.problem}", node=str(user))
        digest = hashlib.sha256()
        with (
            self._open("GET", node.url + path, str(user), _STREAM) as response,
            sink as file,
        ):
            for chunk in response.iter_bytes():
                digest.update(chunk)
                file.write(chunk)
                if progress:
                    progress(len(chunk))
            # This is raised inside the block, so that a path keeps its old content.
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
        """Make a request of the coordinator, and parse its JSON as an `answer`."""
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
        """Make a request of a node, and turn a refusal or a lost connection into our own error."""
        # Users' machines are trusted less, so they never see the operator's token.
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
            usual = f" ({error or 'timed out'}); check that it and the servers are up"
            cause = f": {fault}" if (fault := tls_fault(error)) else usual
            raise UnavailableError(
                f"The connection to {who} at {'/'.join(url.split('/')[:3])} failed{cause}.",
                node=node,
            ) from error


_adapter: Callable[[Any], TypeAdapter[Any]] = remembered(TypeAdapter)


def _pin_path(name: str) -> str:
    return f"/pins/{url_path(name.removesuffix('/'))}" + "/" * name.endswith("/")


def _order(model: type[Body], **fields: object) -> dict[str, Any]:
    """A request's JSON, checked here by the model with which the coordinator will read it."""
    try:
        return model(**fields).model_dump()
    except ValidationError as error:
        raise invalid(error.errors()) from None
