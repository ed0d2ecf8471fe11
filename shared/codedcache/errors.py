"""Every error that codedcache raises on purpose.

    CodedCacheError
    ├── UsageError             the caller asked for something that cannot be done as asked
    │   ├── NotFoundError      ... because a named thing does not exist
    │   └── TooLargeError      ... because it is past a stated limit
    ├── AuthError              no valid token was given
    │   └── ForbiddenError     the token is valid, but not for this
    ├── ConflictError          the cluster's present state forbids it
    ├── UnavailableError       a node that is needed does not answer
    │   └── DiskFullError      ... or has no room left
    ├── DamageError            stored or received bytes fail their checksum
    │   ├── ShardError         ... and a server's shard is to blame, so `heal` is the remedy
    │   └── CacheError         ... and a user's cache is to blame
    ├── FormatError            a stored format is newer than this release, or not ours
    └── ProgramError           a plan or a table of steps is malformed

A message is one sentence that names the cause and, where there is one, the remedy.
`status` is the HTTP status that carries the error between nodes.
"""


class CodedCacheError(Exception):
    status = 500

    def __init__(self, message: str, *, node: str | None = None, row: int | None = None) -> None:
        super().__init__(message)
        self.node = node
        """The node at fault, where one is."""
        self.row = row
        """The row version that it could not read, where that is all that is wrong with it."""


class UsageError(CodedCacheError):
    status = 400


class NotFoundError(UsageError):
    status = 404


class TooLargeError(UsageError):
    status = 413


class AuthError(CodedCacheError):
    status = 401


class ForbiddenError(AuthError):
    status = 403


class ConflictError(CodedCacheError):
    status = 409


class UnavailableError(CodedCacheError):
    status = 503


class DiskFullError(UnavailableError):
    status = 507


class DamageError(CodedCacheError):
    status = 502


class ShardError(DamageError):
    status = 424


class CacheError(DamageError):
    pass


class FormatError(CodedCacheError):
    status = 409


class ProgramError(CodedCacheError):
    status = 422
