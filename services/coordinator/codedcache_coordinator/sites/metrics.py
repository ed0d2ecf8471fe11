"""The sites' figures among the metrics, at the origin and at each site."""

from collections.abc import Callable, Iterator

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from codedcache.wire.api import SiteStatus

_GAUGES = {
    "up": ("up", "1 if it and the origin hear each other."),
    "last_heard": ("last_heard_seconds", "When they last did, since 1970."),
    "line_speed": ("line_speed_bytes", "A second, once its line has been found."),
    "round_trip": ("round_trip_seconds", "From its request to a server's first byte."),
    "line_bytes": ("line_bytes", "Payload from the servers since it started."),
    "read_bytes": ("read_bytes", "Given to its readers since it started."),
}
"""By the field of `SiteStatus`, the gauge's name and meaning."""


class SiteGauges(Collector):
    """One gauge for each figure, with a label for the site. An unknown figure is left out."""

    def __init__(self, statuses: Callable[[], list[SiteStatus]]) -> None:
        self._statuses = statuses

    def collect(self) -> Iterator[Metric]:
        sites = self._statuses()
        for field, (name, meaning) in _GAUGES.items():
            gauge = GaugeMetricFamily(f"codedcache_site_{name}", meaning, labels=["site"])
            for site in sites:
                if (value := getattr(site, field)) is not None:
                    gauge.add_metric([site.name], float(value))
            yield gauge
