"""Keeping a user node in containerd's list of mirrors while it answers, and only then.

containerd goes on to the registry when a mirror refuses a connection or answers with an error. But
it waits for a silent mirror, and older releases wait without end. So a node that is silent is taken
out of the list, and one that is only slow is asked to give up, with the header `Prefer: wait`.
"""

import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import httpx

from codedcache.errors import UsageError
from codedcache.tokens import looks_like_reader_token, token_from_environment, user_token
from codedcache.transport import http_client, trusting
from codedcache.web.addresses import checked_url
from codedcache.wire.problems import error_in
from codedcache_cli.mirror import hosts_files
from codedcache_cli.progress import say
from codedcache_cli.signals import signals_held

_ASKING_SECONDS, _ANSWER_SECONDS = 1, 2
"""How often the node is asked whether it is ready, and how long it may take to answer."""


def keep_mirroring(url: str, folder: Path, wait: int) -> None:
    """Run until interrupted, and leave containerd's files as they were."""
    url, token = checked_url(url, "The node's address"), token_from_environment()
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise UsageError(
            f"Cannot write in {folder}; give containerd's config_path, and run as root."
        )
    token = token if looks_like_reader_token(token.encode()) else user_token(token)
    headers = {"Authorization": f"Bearer {token}", "Prefer": f"wait={wait}"}
    authority = os.environ.get("CODEDCACHE_TLS_CA") or None
    ours = hosts_files.entry(url, headers, authority and str(Path(authority).absolute()))
    add, remove, said = partial(hosts_files.add, mirror=ours), hosts_files.remove, ""
    with http_client(trusting(url, authority)) as http:
        try:
            while True:
                if problem := _problem(http, url, headers):
                    news = f"{url} is not a mirror for now: {problem}{_change_each(folder, remove)}"
                else:
                    news = f"{url} is containerd's mirror.{_change_each(folder, add)}"
                if news != said:
                    say(said := news)
                time.sleep(_ASKING_SECONDS)
        finally:
            say(f"{url} is no longer a mirror.{_change_each(folder, remove)}")


def _problem(http: httpx.Client, url: str, headers: dict[str, str]) -> str | None:
    """Why the node cannot serve a pull now."""
    try:
        ready = http.get(f"{url}/health/ready", timeout=_ANSWER_SECONDS)
        if not ready.is_success:
            return str(error_in(ready.content) or f"it answers with status {ready.status_code}.")
        registry = http.get(f"{url}/v2/", headers=headers, timeout=_ANSWER_SECONDS)
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        return f"it does not answer ({error})."
    if registry.status_code == httpx.codes.UNAUTHORIZED:
        return "it does not accept the token."
    return None if registry.is_success else "it is not a user node."


def _change_each(folder: Path, change: Callable[[Path], None]) -> str:
    """Returns a further line for each file that had to be left as it is."""
    left = ""
    with signals_held():
        for path in hosts_files.hosts_files(folder):
            try:
                change(path)
            except (OSError, UsageError) as error:
                left += f"\n{path} is left as it is: {getattr(error, 'strerror', None) or error}."
    return left
