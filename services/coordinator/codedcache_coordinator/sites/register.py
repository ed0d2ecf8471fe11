"""The sites that have joined, as each last reported.

Anyone with the users' token can be a site. So a report is only shown, and steers nothing here but
that site's own lease.
"""

import asyncio
import time
from dataclasses import dataclass, field

from codedcache.errors import ConflictError, NotFoundError, TooLargeError
from codedcache.learning.counts import ReadCounts
from codedcache.limits import MAX_SITES
from codedcache.web.app import VERSION
from codedcache.web.clock import awake
from codedcache.web.logs import log
from codedcache.wire.api import PinStatus, SiteStatus
from codedcache.wire.records import RowVersion
from codedcache.wire.sites import Following, Placed, SiteReport
from codedcache.wire.versions import PROTOCOL, Party, mismatch
from codedcache_coordinator.cluster.servers import Servers
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.database import Database, setting_facts
from codedcache_coordinator.sites.leases import Lease

_LEASE_WAITS = 4
"""A lease outlasts a site's silence by this many times `--patience`, for which its reads wait."""
_SAVING_SECONDS = 60
"""How closely the time when a site was last heard is kept across a restart."""
_FACT = "sites"


@dataclass
class Site:
    """One site. `seen` is when it was last heard, or else when this coordinator started."""

    status: SiteStatus
    lease: Lease
    seen: float = field(default_factory=awake)
    boot: str = ""
    feeds: int = 0
    placed: Placed | None = None
    counts: ReadCounts | None = None
    refusal: str | None = None
    """Why it was last refused its feed, until it is given one."""


class Sites:
    """The register of sites. It keeps their names, so that one that is cut off is not forgotten."""

    def __init__(
        self, patience: float, database: Database, catalogue: Catalogue, servers: Servers
    ) -> None:
        self._patience, self._database = patience, database
        self._catalogue, self._servers = catalogue, servers
        self._saved: dict[str, float] = database.load_fact(_FACT) or {}
        self.known = {name: self._new(name, heard) for name, heard in self._saved.items()}
        catalogue.on_change.append(self._changed)

    def up(self, site: Site) -> bool:
        return site.feeds > 0 and awake() - site.seen < self._patience

    def lists(self, site: Site) -> bool:
        """Whether a site is still known, and has been heard within its lease."""
        return self.known.get(site.status.name) is site and self._leases(site)

    def admit(self, name: str, following: Following) -> Site:
        """The site that asks for its feed, unless another process has its name.

        One of another protocol is listed although it is refused, so that `status` can say why.
        """
        site = self.known.get(name)
        if site and site.boot != following.boot and self.up(site):
            raise ConflictError(f"A site called {name} is already connected; give --name another.")
        if not site and len(self.known) >= MAX_SITES:
            gone = [other for other in self.known.values() if not self.up(other)]
            if not gone:
                raise TooLargeError(f"At most {MAX_SITES:,} sites may be connected.")
            self.forget(min(gone, key=lambda other: other.status.last_heard).status.name)
        site = self.known.setdefault(name, self._new(name, time.time()))
        caller = Party(f"site {name}", following.protocol, following.version)
        refusal = mismatch(Party("the origin", PROTOCOL, VERSION), caller)
        if refusal and refusal != site.refusal:
            log.warning("%s", refusal)
        site.refusal, site.status.version = refusal, following.version
        if refusal:
            raise ConflictError(refusal)
        if site.boot != following.boot:
            # A new process reports all its counts, and may have lost some that it had not saved.
            site.counts = None
        site.boot, site.seen = following.boot, awake()
        log.info("Site %s is connected.", name)
        return site

    def hear(self, name: str, report: SiteReport) -> bool:
        """Returns whether the origin had counts of that site before."""
        site = self.known.get(name)
        if not (site and site.boot == report.boot):
            raise NotFoundError(f"The origin has no feed for this process of site {name}.")
        site.status = report.status.model_copy(update={"name": name, "last_heard": time.time()})
        site.seen, site.placed = awake(), report.placed
        site.lease.renew(report.catalogue, report.leased)
        known, site.counts = site.counts is not None, site.counts or ReadCounts()
        site.counts.follow(
            report.clock, {n: s for n, s in report.scores.items() if n in self._catalogue.slots}
        )
        return known

    def counts(self) -> list[ReadCounts]:
        return [site.counts for site in self.known.values() if site.counts]

    def least_arrived(self, pins: list[PinStatus], *, own: bool) -> list[PinStatus]:
        """The origin's pins, as far as they have come at every site that has users.

        `own` says that the origin has users too. A site's word on other files than a pin's present
        ones does not count.
        """
        sites = [site.status for site in self.known.values() if site.status.nodes or not site.boot]
        reported = [{(p.name, p.files, p.size): p for p in site.pins} for site in sites]
        for pin in pins if sites else ():
            nothing = pin.model_copy(update={"arrived_bytes": 0, "fits": True})
            each = [found.get((pin.name, pin.files, pin.size), nothing) for found in reported]
            each += [pin] * own
            pin.arrived_bytes, pin.fits = (
                min(p.arrived_bytes for p in each),
                all(p.fits for p in each),
            )
        return pins

    def forget(self, name: str) -> None:
        """Stop listing a site. One that is still running joins again."""
        if name not in self.known:
            raise NotFoundError(f"There is no site {name[:70]!r}; `codedcache status` lists them.")
        self.known.pop(name).lease.lapse()

    def statuses(self) -> list[SiteStatus]:
        """Of a site that is not heard, the users count as down."""
        return [
            site.status.model_copy(
                update={"up": True}
                if self.up(site)
                else {
                    "up": False,
                    "problem": site.refusal or "It is cut off, or not running.",
                    "nodes": [n.model_copy(update={"up": False}) for n in site.status.nodes],
                }
            )
            for _, site in sorted(self.known.items())
        ]

    async def run(self) -> None:
        """Let the leases of silent sites lapse, and keep the names on disk."""
        while True:
            await asyncio.sleep(min(self._patience, 1))
            for site in self.known.values():
                if not self._leases(site):
                    site.lease.lapse()
            heard, saved = (
                {name: s.status.last_heard for name, s in self.known.items()},
                self._saved,
            )
            if heard.keys() != saved.keys() or any(
                heard[n] - saved[n] > _SAVING_SECONDS for n in heard
            ):
                self._saved = heard
                self._database.commit_soon(setting_facts({_FACT: heard}))

    def _new(self, name: str, heard: float) -> Site:
        return Site(SiteStatus(name=name, up=False, last_heard=heard), Lease(self._servers))

    def _leases(self, site: Site) -> bool:
        return awake() - site.seen < _LEASE_WAITS * self._patience

    def _changed(self, old: RowVersion | None, new: RowVersion | None) -> None:
        replaced = set(filter(None, old.objects if old else ())).difference(
            new.objects if new else ()
        )
        for name in (file.name for file in (old.files if old else ()) if file):
            for counts in self.counts() if name not in self._catalogue.slots else ():
                counts.scores.pop(name, None)
        for site in filter(self._leases, self.known.values()):
            site.lease.extend(replaced, self._catalogue.revision)
