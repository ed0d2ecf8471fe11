"""The folders under `oci/` as a container registry that can only be pulled from.

It follows the OCI distribution specification. `codedcache.oci` says how images are stored.
"""

import re
from urllib.parse import urlencode

from fastapi import Request, Response
from fastapi.responses import JSONResponse
from starlette.types import Scope

from codedcache import oci
from codedcache.errors import CodedCacheError, NotFoundError, UnavailableError, UsageError
from codedcache.web.app import BINARY
from codedcache.web.gate import CHALLENGE, refusal
from codedcache.wire.nodes import FileEntry
from codedcache_user.library.visit import Visit

_VERSION = {"Docker-Distribution-API-Version": "registry/2.0"}
_PATH = re.compile("/v2/(.{1,255})/(manifests|blobs|tags)/([^/]+)")
_HOST = re.compile("[A-Za-z0-9][A-Za-z0-9.-]{0,252}(:[0-9]{1,5})?")
_WAIT = re.compile(r'(?:^|,)\s*wait\s*=\s*"?([0-9]{1,6})"?\s*(?:[,;]|$)', re.IGNORECASE)
_UNKNOWN = {"manifests": "MANIFEST_UNKNOWN", "blobs": "BLOB_UNKNOWN"}
_CODES = {400: "UNSUPPORTED", 401: "UNAUTHORIZED", 403: "DENIED", 405: "UNSUPPORTED"}


async def answer(visit: Visit) -> Response:
    """A client that can turn to another registry may limit its wait, as RFC 7240 describes."""
    if wait := _WAIT.search(",".join(visit.request.headers.getlist("prefer"))):
        visit.wait = int(wait[1])
    async with visit.waiting():
        return await _answer(visit)


async def _answer(visit: Visit) -> Response:
    request = visit.request
    if request.method not in ("GET", "HEAD"):
        raise refusal(
            405, "This registry can only be pulled from; add images with `codedcache sync`."
        )
    if request.scope["path"] in ("/v2", "/v2/"):
        return JSONResponse({}, headers=_VERSION)
    match = _PATH.fullmatch(request.scope["path"])
    if not (match and re.fullmatch(oci.REPOSITORY, match[1])):
        raise NotFoundError("This registry has only repositories' manifests, blobs and tags.")
    name, kind, reference = match.groups()
    repository = _Repository(visit, await _folder(visit, name))
    if kind == "tags" and reference == "list":
        return _tag_list(name, await repository.tags(), request)
    found, media_type = None, BINARY
    if kind == "blobs":
        found = await repository.blob(reference)
    elif kind == "manifests":
        entry = await repository.named(reference)
        if manifest := await repository.manifest(entry):
            found, media_type = entry, manifest.media_type
    if not found:
        raise NotFoundError(f"The repository {name} has no {reference[:200]}.")
    own = {"Content-Type": media_type, "Docker-Content-Digest": f"sha256:{found.file.sha256}"}
    return visit.send(found, own | _VERSION)


def explain(scope: Scope, error: CodedCacheError) -> Response:
    code, match = _CODES.get(error.status, "UNKNOWN"), _PATH.fullmatch(scope["path"])
    if error.status == 404:
        code = _UNKNOWN.get(match[2] if match else "", "NAME_UNKNOWN")
    headers = _VERSION | (CHALLENGE if error.status == 401 else {})
    return JSONResponse({"errors": [{"code": code, "message": str(error)}]}, error.status, headers)


async def _folder(visit: Visit, name: str) -> str:
    """A mirror is told in `ns` which registry it stands for. A folder of that name comes first."""
    upstream = visit.request.query_params.get("ns", "")
    if _HOST.fullmatch(upstream) and await visit.view.has(
        f"{oci.ROOT}{upstream}/{name}/{oci.BLOBS}"
    ):
        return f"{oci.ROOT}{upstream}/{name}/"
    return f"{oci.ROOT}{name}/"


class _Repository:
    """One repository's folder, as a reader sees it. It need not exist."""

    def __init__(self, visit: Visit, folder: str) -> None:
        self._visit, self._view, self._folder = visit, visit.view, folder

    async def blob(self, digest: str) -> FileEntry | None:
        """Only this folder is searched, so a digest tells nothing of any other."""
        if not re.fullmatch(oci.DIGEST, digest):
            return None
        entry = await self._view.file(self._folder + oci.BLOBS + (sha256 := digest[-64:]))
        return entry if entry and entry.file.sha256 == sha256 else None

    async def named(self, reference: str) -> FileEntry | None:
        """The file that a tag or a digest stands for."""
        if not re.fullmatch(oci.TAG, reference):
            return await self.blob(reference)
        if entry := await self._view.file(self._folder + oci.TAGS + reference):
            return entry
        indexed = (await self._indexed()).get(reference)
        return await self.blob(indexed.digest) if indexed else None

    async def manifest(self, entry: FileEntry | None) -> oci.Manifest | None:
        if not entry or entry.file.size > oci.MAX_MANIFEST_BYTES:
            return None
        return oci.parse_manifest(await self._visit.content(entry))

    async def tags(self) -> set[str]:
        if not await self._view.has(self._folder + oci.BLOBS):
            raise NotFoundError("There is no such repository.")
        files = await self._view.files(prefix := self._folder + oci.TAGS)
        names = (file.name.removeprefix(prefix) for file in files)
        return {name for name in names if re.fullmatch(oci.TAG, name)} | set(await self._indexed())

    async def _indexed(self) -> dict[str, oci.Descriptor]:
        """The tags in the layout's own index, which has them all unless `sync` has stored it."""
        entry = await self._view.file(self._folder + oci.INDEX)
        try:
            index = await self.manifest(entry)
        except UnavailableError:
            if not (self._visit.cut_off and await self._view.has(self._folder + oci.TAGS)):
                raise
            return {}
        return index.tagged if index else {}


def _tag_list(name: str, tags: set[str], request: Request) -> Response:
    query, base = request.query_params, f"{request.scope['prefix']}/v2/{name}/tags/list"

    def order(tag: str) -> tuple[str, str]:
        return tag.lower(), tag

    if not re.fullmatch("[0-9]{1,9}", most := query.get("n", str(len(tags)))):
        raise UsageError("The parameter n must be a whole number.")
    rest = sorted((tag for tag in tags if order(tag) > order(query.get("last", ""))), key=order)
    page, headers = rest[: int(most)], dict(_VERSION)
    if page and page != rest:
        headers["Link"] = f'<{base}?{urlencode({**query, "last": page[-1]})}>; rel="next"'
    return JSONResponse({"name": name, "tags": page}, headers=headers)
