"""The URLs at which a node might be reached. The coordinator tries them, and picks one."""

import re
import socket
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import quote

from yarl import URL

from codedcache.errors import UsageError

_ELSEWHERE = "192.0.2.1"
"""An address that is reserved for documents. Nothing is sent there; it finds the default route."""
_PATH_CHARACTERS = "/%:@!$&'()*+,;="


def checked_url(url: str, setting: str) -> str:
    """A node's URL with no final slash. It has a path if a proxy serves the node under one."""
    scheme, _, rest = url.rstrip("/").partition("://")
    address, slash, path = rest.partition("/")
    if scheme not in ("http", "https") or not address or re.search(r"[?#\s]|//|^[^/]*@", rest):
        raise UsageError(f"{setting} is {url!r}; give a URL such as http://host:8000.")
    if _is_wildcard(url):
        raise UsageError(f"{setting} is a wildcard address; give a name that others can reach.")
    return f"{scheme}://{address}{slash}{quote(path, safe=_PATH_CHARACTERS)}"


def candidate_urls(bound: str, coordinator: str) -> list[str]:
    """For a node that listens at `bound`, the best first. This may wait for name servers.

    A wildcard stands for the host's name, or else for its address on the way to the coordinator or
    to the world. Loopback comes last, since it serves only the nodes on this machine.
    """
    if not _is_wildcard(bound):
        return [bound]
    own, name = URL(bound), socket.gethostname()
    family = socket.AF_UNSPEC if own.host == "::" else socket.AF_INET
    hosts = [name] if _source_towards(name, family) else []
    hosts += [_source_towards(host, family) for host in (URL(coordinator).host or "", _ELSEWHERE)]
    urls = []
    for host in dict.fromkeys(filter(None, [*hosts, name, "127.0.0.1"])):
        with suppress(ValueError):
            urls.append(str(own.with_host(host)))
    return urls


def _source_towards(host: str, family: socket.AddressFamily) -> str:
    """This machine's address on the way to a host; or nothing, if that is loopback or unknown."""
    with suppress(OSError, ValueError):
        for kind, *_, address in socket.getaddrinfo(host, 9, family, socket.SOCK_DGRAM):
            with suppress(OSError), socket.socket(kind, socket.SOCK_DGRAM) as probe:
                probe.connect(address)
                source = ip_address(probe.getsockname()[0])
                if not (source.is_loopback or (source.version == 6 and source.is_link_local)):
                    return str(source)
    return ""


def _is_wildcard(url: str) -> bool:
    try:
        found = socket.getaddrinfo(URL(url).host, 0, flags=socket.AI_NUMERICHOST)
    except (OSError, ValueError):
        return False
    return ip_address(found[0][4][0]).is_unspecified
