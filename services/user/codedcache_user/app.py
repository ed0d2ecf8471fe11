"""A user node's routes. All of them only read: its work comes through `commands`."""

import os
from contextlib import suppress
from functools import partial
from pathlib import Path

from fastapi import FastAPI, Request
from fastapi.responses import FileResponse
from prometheus_client import CollectorRegistry

from codedcache.errors import NotFoundError, UnavailableError
from codedcache.names import url_path
from codedcache.web.app import BINARY, create_app
from codedcache.web.folder import saved_name
from codedcache.wire.api import FileInfo
from codedcache_user.commands import Commands
from codedcache_user.enrolling import enrolling, label_of
from codedcache_user.fronts.door import Door
from codedcache_user.library.grants import KnownGrants
from codedcache_user.library.reader import Shared
from codedcache_user.library.routes import RULES, library_routes
from codedcache_user.library.visit import Visit
from codedcache_user.node import Settings, UserNode
from codedcache_user.sharing.routes import add_sharing_routes

__all__ = ["Settings", "build"]


def build(settings: Settings, url: str) -> FastAPI:
    label = label_of(settings)
    number = saved_name(settings.data_dir, "user") if label else settings.name
    if label and not number:
        return enrolling(settings, label)
    metrics, settings = CollectorRegistry(), settings.model_copy(update={"name": number})
    node = UserNode(settings, url, metrics, label)
    commands, grants = Commands(node, metrics), KnownGrants(node)
    visit_of = partial(Visit, Shared(node), grants)
    app = create_app(
        f"user {settings.name}",
        node.token,
        running=partial(node.member.running, node.budget.run, node.keep_looking, commands.run),
        unready=node.member.unready,
        metrics=metrics,
        rules=RULES,
        boot=node.member.boot,
        door=Door(grants, visit_of),
        hand_over=commands.finish,
    )
    add_sharing_routes(app, node)
    app.include_router(library_routes(visit_of))

    @app.get("/v1/users/{user}/downloads/{name:name}", tags=["files"], response_class=FileResponse)
    async def downloaded(user: int, name: str, request: Request) -> FileResponse:
        """A file that a delivery saved here."""
        path = node.downloads.path(node.user(user), name)
        reading = node.member.disk.reading
        if not (facts := await reading.run(partial(_facts, path))):
            # It was saved under its name in the catalogue, which may be in another Unicode form.
            with suppress(NotFoundError, UnavailableError):
                reply = await node.ask("GET", f"/files/{url_path(name)}")
                path = node.downloads.path(user, FileInfo.model_validate_json(reply).name)
                facts = await reading.run(partial(_facts, path))
        if not facts:
            raise NotFoundError(
                f"User {user} has no download {name!r}, or has dropped it for room; deliver it."
            )
        return _undated(FileResponse(path, media_type=BINARY, stat_result=facts), request)

    return app


def _facts(path: Path) -> os.stat_result | None:
    with suppress(FileNotFoundError):
        return path.stat() if path.is_file() else None
    return None


def _undated(response: FileResponse, request: Request) -> FileResponse:
    """Leave a download only its entity tag, since two versions may be saved within one second."""
    del response.headers["Last-Modified"]
    same = request.headers.get("if-range") in (None, response.headers["ETag"])
    dropped = (b"if-range",) if same else (b"if-range", b"range")
    request.scope["headers"] = [field for field in request.headers.raw if field[0] not in dropped]
    return response
