"""A site behind one line, beside nginx on the same line. No option describes the links.

The origin has the coordinator and 4+2 servers, and the site runs `serve site` with 8 users at t =
2. A ratio is the peer's mean wait over ours. A total is the bytes that the line carried to the site
for each byte read, by the kernel's counters.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from benchmarks import images
from benchmarks.arrivals.rig import HOSTS, MIB, Bench
from benchmarks.line import reads
from benchmarks.line.network import Line, Lines
from benchmarks.namespaces import MBIT, SITE

_THIN, _NARROW = Line(100, 0.04), Line(10, 0.04)


class Part(NamedTuple):
    """One benchmark, with the lines and the servers' uplinks that it runs on."""

    run: Callable[[Bench], Mapping[str, float | str]]
    lines: Mapping[str, Line]
    uplink_mbit: int | None = None

    def network(self) -> Lines:
        return Lines(HOSTS, self.lines, self.uplink_mbit)


PARTS = {
    "thin": Part(partial(reads.whole_files, "thin", 16 * MIB), {SITE: _THIN}),
    "thin-trace": Part(partial(reads.trace, "thin_trace"), {SITE: _THIN}),
    "long": Part(partial(reads.whole_files, "long", 24 * MIB), {SITE: Line(None, 0.6)}, MBIT),
    "long-small": Part(partial(reads.small_files, "long_small"), {SITE: Line(None, 0.6)}, MBIT),
    "lossy": Part(partial(reads.whole_files, "lossy", 16 * MIB), {SITE: _THIN._replace(loss=0.01)}),
    "narrow": Part(partial(reads.whole_files, "narrow", 4 * MIB), {SITE: _NARROW}),
    "pulls": Part(images.pulls, {SITE: _THIN}),
    "s3": Part(images.ranges, {SITE: _THIN}),
    "two-sites": Part(partial(reads.two_sites, "two_sites"), {SITE: _THIN, reads.SLOW: _NARROW}),
}
AT_LEAST = {
    "thin_lone": 1.15,
    "thin_together": 3.3,
    "thin_staggered": 2.2,
    "thin_trace": 1.6,
    "long_lone": 1.5,
    "long_together": 2.0,
    "long_staggered": 2.0,
    "long_small": 2.5,
}
AT_MOST = {
    **images.AT_MOST,
    "thin_lone_total": 0.82,
    "thin_together_total": 0.29,
    "thin_staggered_total": 0.55,
    "thin_trace_bytes_vs_cache": 0.75,
}
