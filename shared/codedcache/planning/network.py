"""A network from the names and speeds that people type."""

import re
from collections.abc import Iterable, Mapping

from codedcache.coding.plan import Favour, Network
from codedcache.coding.store import Store
from codedcache.errors import UsageError
from codedcache.units import parse_speed

OTHERS = "*"
DEFAULT_SPEED = parse_speed("1Gbit")


def parse_network(
    store: Store,
    down: Iterable[str],
    links: Mapping[str, str],
    site_link: str | None,
    favour: Favour = "time",
) -> Network:
    """`links` has speeds by server name. Servers without one get that of OTHERS, or 1 Gbit/s."""
    if favour not in ("time", "traffic"):
        raise UsageError(f"A plan cannot favour {favour!r}; choose time or traffic.")
    missing = tuple(sorted({store.index(name) for name in down}))
    if not links and not site_link:
        return Network(missing, favour=favour)
    speeds = tuple(speed or DEFAULT_SPEED for speed in given_speeds(store, links))
    return Network(missing, speeds, parse_speed(site_link) if site_link else None, favour)


def given_speeds(store: Store, links: Mapping[str, str]) -> list[float | None]:
    """Each server's speed in `links`, or None where that has none for it."""
    others = parse_speed(links[OTHERS]) if OTHERS in links else None
    named = {store.index(name): parse_speed(s) for name, s in links.items() if name != OTHERS}
    return [named.get(server, others) for server in range(store.servers)]


def parse_links(texts: Iterable[str]) -> dict[str, str]:
    """Speeds by server name from texts such as "A=50Mbit,B=1,5Gbit". A bare one is for OTHERS."""
    speeds = {}
    # A comma before a digit is a decimal one.
    for link in (part for text in texts for part in re.split(r",\s*(?=[A-Za-z*])", text)):
        name, _, speed = link.rpartition("=")
        name = name.strip().upper() or OTHERS
        if name in speeds:
            raise UsageError(f"--link gives two speeds for {name}; keep one.")
        speeds[name] = speed
    return speeds
