"""Finding the number of a user whose owner has given it a name, or none.

The coordinator gives the number once, and the node's folder keeps it. So the node keeps its cache
if it is renamed, or if its machine is.
"""

import asyncio
import re
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI
from prometheus_client import CollectorRegistry
from pydantic import TypeAdapter

from codedcache.errors import CodedCacheError, UnavailableError, UsageError
from codedcache.tokens import user_token
from codedcache.web.addresses import checked_url
from codedcache.web.app import create_app
from codedcache.web.background import Background
from codedcache.web.folder import Folder
from codedcache.web.logs import log
from codedcache.web.peers import Peers
from codedcache.wire.api import UserNumber
from codedcache.wire.nodes import Enrolment
from codedcache.wire.remedies import COORDINATOR
from codedcache_user.node import Settings

_NUMBERS = re.compile("[-0-9]+")
"""A name like this is meant as a number or a range, even if it is not a valid one."""
_LONGEST_LABEL = 255


def label_of(settings: Settings) -> str | None:
    """What the node is called, unless its name is its number."""
    if _NUMBERS.fullmatch(settings.name):
        return None
    label = settings.name.strip() or socket.gethostname().partition(".")[0] or "user"
    if len(label) > _LONGEST_LABEL or not label.isprintable():
        raise UsageError(f"A user's --name may have up to {_LONGEST_LABEL} printable characters.")
    return label


def enrolling(settings: Settings, label: str) -> FastAPI:
    """The service of a node that waits for its number, and starts anew when it has it."""
    url = f"{checked_url(settings.coordinator, '--coordinator')}/v1/enrolments"
    token, problem = user_token(settings.secret), "The coordinator has not answered yet."
    folder = Folder(settings.data_dir, "user", None)
    peers, background = Peers(settings, token, "user"), Background()

    async def enrol() -> None:
        nonlocal problem
        try:
            reply = await peers.call("POST", url, COORDINATOR, body=Enrolment(label=label))
        except CodedCacheError as error:
            if str(error) != problem:
                (log.info if isinstance(error, UnavailableError) else log.error)("%s", error)
            problem = str(error)
            return
        folder.take_name(str(TypeAdapter(UserNumber).validate_json(reply)))
        log.info("This is user %s.", folder.name)
        app.state.start_anew()
        await asyncio.Event().wait()

    @asynccontextmanager
    async def running() -> AsyncIterator[None]:
        background.keep(enrol)
        yield
        await background.stop()
        peers.close()
        folder.release()

    app = create_app(
        f"user {label}",
        token,
        running=running,
        unready=lambda: problem,
        metrics=CollectorRegistry(),
    )
    return app
