"""A cluster has one secret, the operator's token.

The users' token is derived from it, and each reader's from the users'. No token reveals the one
that it is derived from.
"""

import hashlib
import hmac
import os
import secrets
from pathlib import Path

from codedcache.errors import UsageError

_USER_PREFIX, _READER_PREFIX = "user-", "reader-"
_MIN_LENGTH = 16


def new_token() -> str:
    return secrets.token_hex(24)


def is_user_token(token: str) -> bool:
    return token.startswith(_USER_PREFIX)


def user_token(token: str) -> str:
    """The users' token, given it or the operator's. It does not reveal the operator's."""
    if is_user_token(token):
        return token
    return _USER_PREFIX + _derived(token, "user")


def looks_like_reader_token(token: bytes) -> bool:
    return token.startswith(_READER_PREFIX.encode())


def reader_token(token: str, name: str, salt: str) -> str:
    """A reader's token, given the users' or the operator's.

    S3's signatures can be checked only with the secret itself, so a stored hash would not do.
    Deriving it lets a node check them although nothing stores it.
    """
    return _READER_PREFIX + _derived(user_token(token), f"reader {name} {salt}")


def _derived(token: str, purpose: str) -> str:
    return hmac.new(token.encode(), purpose.encode(), hashlib.sha256).hexdigest()[:48]


def load_token(token: str | None, file: Path | None) -> str:
    """The token that was given, directly or else in a file. A malformed one is refused."""
    if not token and file:
        try:
            raw = file.read_bytes()
        except OSError as error:
            raise UsageError(f"Cannot read the token file {file}: {error.strerror}.") from None
        # Windows PowerShell writes redirected output as UTF-16.
        wide = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
        token = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
        if not token.strip():
            raise UsageError(f"The token file {file} is empty; fill it with `codedcache token`.")
    token = (token or "").strip()
    if not token:
        raise UsageError(
            "No token was given; set CODEDCACHE_TOKEN or CODEDCACHE_TOKEN_FILE. A change needs the "
            "operator's, which `codedcache token --state DIR` prints; with --user it prints the "
            "users', which is enough to read."
        )
    if len(token) < _MIN_LENGTH or not all("!" <= character <= "~" for character in token):
        raise UsageError(
            f"A token must be at least {_MIN_LENGTH} ASCII characters on one line with no spaces; "
            "make one with `codedcache token`."
        )
    return token


def token_from_environment() -> str:
    file = os.environ.get("CODEDCACHE_TOKEN_FILE")
    return load_token(os.environ.get("CODEDCACHE_TOKEN"), Path(file) if file else None)
