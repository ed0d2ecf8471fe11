"""The registry of delivery schemes. Where two are equally good, `auto` takes the earlier."""

from codedcache.coding.caching import Caching
from codedcache.coding.scheme import Scheme
from codedcache.errors import FormatError, UsageError
from codedcache.schemes.direct import Direct
from codedcache.schemes.elimination import Elimination
from codedcache.schemes.pairing import Pairing
from codedcache.schemes.rotate import Rotate
from codedcache.schemes.rows import Rows
from codedcache.schemes.split import Split
from codedcache.schemes.uncoded import Uncoded

AUTO = "auto"
SCHEMES: dict[str, Scheme] = {}


def register(scheme: Scheme) -> None:
    """Make a scheme known to this process by its name."""
    if scheme.name in (AUTO, *SCHEMES):
        raise UsageError(f"There is already a scheme called {scheme.name!r}; choose another name.")
    SCHEMES[scheme.name] = scheme


def scheme_named(name: str) -> Scheme:
    if name not in SCHEMES:
        raise UsageError(f"There is no scheme {name!r}; choose from {', '.join([AUTO, *SCHEMES])}.")
    return SCHEMES[name]


def caching_of(kind: str) -> Caching:
    for scheme in SCHEMES.values():
        if scheme.caching.kind == kind:
            return scheme.caching
    raise FormatError(f"This release knows no {kind!r} placement; upgrade, or place again.")


register(Uncoded())
register(Direct())
register(Split())
register(Rotate())
register(Rows())
register(Pairing())
register(Elimination())
