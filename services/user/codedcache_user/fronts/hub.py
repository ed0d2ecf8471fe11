"""The folders under `hf/` as a Hugging Face Hub that can only be downloaded from.

It has the three routes that huggingface_hub downloads with: a model's description, its tree, and
its files. `codedcache.models` says how a folder gets its commit id.

Clients find the commit of `main` first, and then ask for each file by that. Once the folder has
changed, the old commit is not found, so a download fails and never mixes two revisions.
"""

import re
from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote, unquote

from fastapi import Response
from fastapi.responses import JSONResponse, RedirectResponse
from starlette.types import Scope

from codedcache import models
from codedcache.errors import CodedCacheError, NotFoundError
from codedcache.models import Revision
from codedcache.names import folders_of
from codedcache.web.gate import CHALLENGE, refusal
from codedcache.wire.api import FileInfo
from codedcache_user.library.listings import HEADERS
from codedcache_user.library.visit import Visit

_MODEL = f"(?P<model>{models.MODEL})"
_REST = "/(?P<revision>[^/]+)(?:/(?P<path>.*))?"
_ROUTES = (
    re.compile(f"/hf/api/models/{_MODEL}(?:/(?P<kind>revision|tree){_REST})?"),
    re.compile(f"/hf/{_MODEL}/(?P<kind>resolve){_REST}"),
)
"""They match the encoded path, since a revision may hold an encoded slash."""
_COMMIT = "X-Repo-Commit"
_POINTER_BYTES = 125
"""The size of a Git LFS pointer, without the digits of its file's size."""


class _MissingError(NotFoundError):
    """Something that is not found, with the code by which clients tell what."""

    def __init__(self, code: str, message: str, commit: str | None = None) -> None:
        super().__init__(message)
        self.headers = {"X-Error-Code": code} | ({_COMMIT: commit} if commit else {})


async def answer(visit: Visit) -> Response:
    request = visit.request
    if request.method not in ("GET", "HEAD"):
        raise refusal(405, "This hub only gives downloads; add models with `codedcache sync`.")
    raw = request.scope["raw_path"].decode("latin-1")
    if not (match := next(filter(None, (route.fullmatch(raw) for route in _ROUTES)), None)):
        raise _MissingError("RepoNotFound", "This hub only gives downloads of models, OWNER/NAME.")
    model, path, asked = match["model"], unquote(match["path"] or ""), match["revision"] or "main"
    folder = f"{models.ROOT}{model}/"
    revision = Revision.of(folder, await visit.view.files(folder))
    if not revision.files:
        raise _MissingError("RepoNotFound", f"There is no model {model}.")
    if asked not in ("main", revision.commit):
        raise _gone(model)
    if match["kind"] == "tree":
        recursive = request.query_params.get("recursive", "").lower() in ("true", "1")
        return JSONResponse(_tree(revision, path, recursive), headers=HEADERS)
    if match["kind"] != "resolve":
        return JSONResponse(_description(model, revision), headers=HEADERS)
    if path not in revision.files:
        raise _MissingError(
            "EntryNotFound", f"{model} has no file {path[:200]!r}.", revision.commit
        )
    own = {_COMMIT: revision.commit}
    if asked == "main":
        # A client takes the commit from a HEAD, and the bytes from a GET of where that led.
        fixed = f"{request.scope['prefix']}/hf/{model}/resolve/{revision.commit}/{quote(path)}"
        return RedirectResponse(fixed, headers=own | HEADERS)
    entry = await visit.view.file(folder + path)
    if not entry or entry.file.sha256 != revision.files[path].sha256:
        raise _gone(model)
    return visit.send(entry, own)


def explain(_: Scope, error: CodedCacheError) -> Response:
    """Clients mostly ask with HEAD, so the message is in a header too."""
    headers = {"X-Error-Message": ascii(str(error)[:1000])[1:-1]}
    headers |= error.headers if isinstance(error, _MissingError) else {}
    headers |= CHALLENGE if error.status == 401 else {}
    return JSONResponse({"error": str(error)}, error.status, headers)


def _gone(model: str) -> _MissingError:
    message = f"Only the present revision of {model} is stored; ask again for main."
    return _MissingError("RevisionNotFound", message)


def _description(model: str, revision: Revision) -> dict[str, Any]:
    latest = datetime.fromtimestamp(max(file.revised for file in revision.files.values()), UTC)
    siblings = [
        {"rfilename": path, "size": file.size, "lfs": _large(file, "sha256")}
        for path, file in revision.files.items()
    ]
    described = {"id": model, "author": model.partition("/")[0], "sha": revision.commit}
    return described | {"lastModified": f"{latest:%Y-%m-%dT%H:%M:%S}.000Z", "siblings": siblings}


def _tree(revision: Revision, folder: str, recursive: bool) -> list[dict[str, Any]]:
    prefix, entries = folder.rstrip("/") and f"{folder.rstrip('/')}/", {}
    for path, file in revision.files.items():
        for above in folders_of(path):
            entries[above] = {"type": "directory", "oid": revision.commit, "size": 0}
        entries[path] = {"type": "file", "oid": file.sha256, "size": file.size}
        entries[path]["lfs"] = _large(file, "oid")
    if not (below := sorted(path for path in entries if path.startswith(prefix))):
        raise _MissingError("EntryNotFound", f"The model has no folder {folder[:200]!r}.")
    return [{"path": p, **entries[p]} for p in below if recursive or "/" not in p[len(prefix) :]]


def _large(file: FileInfo, key: str) -> dict[str, Any]:
    """Every file is described as one in Git LFS, since only those are known by their SHA-256."""
    pointer = _POINTER_BYTES + len(str(file.size))
    return {key: file.sha256, "size": file.size, "pointerSize": pointer}
