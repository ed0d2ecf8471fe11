"""A node's certificate and the authority that it trusts, which follow their files as they change.

A thread looks at the files, since their disk may hang. A new connection takes the latest context
that could be loaded, and an open one keeps that with which it began.
"""

import signal
import ssl
import threading
from collections.abc import Callable
from pathlib import Path
from queue import Empty, SimpleQueue

from codedcache.errors import UsageError
from codedcache.web.logs import log

_LOOK_SECONDS = 1
_followed: dict[tuple[object, ...], "Followed"] = {}
_hangups: SimpleQueue[int] = SimpleQueue()
"""Unlike an Event, it may be used in a signal handler."""


class Followed:
    """The TLS context that `load` makes of some files. `title` says what they are."""

    def __init__(self, title: str, paths: list[Path], load: Callable[[], ssl.SSLContext]) -> None:
        self._title = f"the TLS {title} in {' and '.join(map(str, paths))}"
        self._paths, self._load = paths, load
        self._seen = self._contents()
        try:
            self.context = load()
        except OSError as error:
            raise UsageError(f"Cannot load {self._title}: {_cause(error)}.") from None

    def refresh(self, *, forced: bool) -> None:
        # They are read before they are loaded, so a change in between is noticed the next time.
        before, self._seen = self._seen, self._contents()
        if self._seen == before and not forced:
            return
        try:
            self.context = self._load()
        except OSError as error:
            log.error("Cannot load %s, so the old one stays: %s.", self._title, _cause(error))
        else:
            log.info("Loaded %s anew.", self._title)

    def _contents(self) -> list[bytes] | None:
        try:
            return [path.read_bytes() for path in self._paths]
        except OSError:
            return None


def certificate(chain: Path, key: Path | None) -> Followed:
    """What a node serves. Without `key`, the chain's file holds that too."""

    def load() -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        # OpenSSL asks for a key's passphrase on the terminal, where nobody waits for a renewal.
        starting = threading.current_thread().name != __name__
        context.load_cert_chain(chain, key, None if starting else "")
        return context

    return _follow("certificate", [chain, key] if key else [chain], load)


def authority(path: Path) -> Followed:
    """What a node trusts in place of the system's authorities."""
    return _follow("authority", [path], lambda: ssl.create_default_context(cafile=path))


def keep_following() -> None:
    """From now on, load this process's TLS files again when they change, and on SIGHUP."""
    signal.signal(signal.SIGHUP, lambda number, _: _hangups.put(number))
    threading.Thread(target=_keep_looking, name=__name__, daemon=True).start()


def _follow(title: str, paths: list[Path], load: Callable[[], ssl.SSLContext]) -> Followed:
    if (key := (title, *paths)) not in _followed:
        _followed[key] = Followed(title, paths, load)
    return _followed[key]


def _keep_looking() -> None:
    while True:
        try:
            forced = bool(_hangups.get(timeout=_LOOK_SECONDS))
        except Empty:
            forced = False
        if forced and not _followed:
            log.info("SIGHUP reloads TLS files, and this node has none.")
        for followed in list(_followed.values()):
            followed.refresh(forced=forced)


def _cause(error: OSError) -> str:
    if not isinstance(error, ssl.SSLError):
        return error.strerror or str(error)
    if error.reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
        return "the key is not that certificate's"
    return f"a file is incomplete, encrypted or not PEM ({error.reason or error})"
