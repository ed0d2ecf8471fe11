"""A network from the names and speeds that people type."""

from collections.abc import Iterable, Mapping

from codedcache.coding.plan import Network
from codedcache.coding.store import Store
from codedcache.units import parse_speed

OTHERS = "*"
DEFAULT_SPEED = "1Gbit"


def parse_network(
    store: Store, down: Iterable[str], links: Mapping[str, str], site_link: str | None
) -> Network:
    """`links` has speeds by server name. Servers without one get that of OTHERS, or 1 Gbit/s."""
    missing = tuple(sorted({store.index(name) for name in down}))
    if not links and not site_link:
        return Network(missing)
    speeds = [parse_speed(links.get(OTHERS, DEFAULT_SPEED))] * store.servers
    for name, speed in links.items():
        if name != OTHERS:
            speeds[store.index(name)] = parse_speed(speed)
    return Network(missing, tuple(speeds), parse_speed(site_link) if site_link else None)
