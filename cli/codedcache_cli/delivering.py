"""The steps that `demo`, `place` and `deliver` share."""

import time
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from codedcache.client import Client
from codedcache.errors import CodedCacheError, UnavailableError, UsageError
from codedcache.wire.api import DeliveryReport, PlacementReport
from codedcache_cli.fetching import path_in
from codedcache_cli.progress import say, watching
from codedcache_cli.reports import printable

_JOIN_SECONDS = 180
"""How long `demo --running` waits for the cluster's nodes to come up."""


@dataclass(frozen=True)
class Route:
    """The options that say how a delivery is planned: its scheme, and the network to assume."""

    scheme: str
    down: Sequence[str]
    links: Mapping[str, str]
    site_link: str | None
    favour: str | None = None


@dataclass(frozen=True)
class Caches:
    """The three ways to say what the users cache, of which at most one may be given."""

    cache: str | None
    t: int | None
    array: Sequence[Sequence[int | str]] | None


def check_out(out: Path | None) -> None:
    """Refuse an `--out` that cannot be a folder, before any work is done for it."""
    if out and not next(p for p in (out, *out.absolute().parents) if p.exists()).is_dir():
        raise UsageError(f"--out {out} is not a folder; name a folder or a new path.")


def wait_for_nodes(client: Client, users: int) -> None:
    """Wait for a cluster that is starting."""
    deadline = time.monotonic() + _JOIN_SECONDS
    while True:
        try:
            status = client.status()
            nodes = status.nodes + [node for site in status.sites for node in site.nodes]
            up = {node.name for node in nodes if node.up}
            expected = [node.name for node in nodes if node.role != "user"]
            missing = [n for n in [*expected, *map(str, range(1, users + 1))] if n not in up]
        except UnavailableError:
            missing = ["the coordinator"]
        if not missing:
            return
        if time.monotonic() > deadline:
            raise UnavailableError(
                f"These nodes did not come up: {', '.join(missing)}; see their logs."
            )
        time.sleep(0.25)


def serving(client: Client) -> AbstractContextManager[Client]:
    """A client of whatever serves the users: the coordinator, or if it has none, its only site."""
    status = client.status()
    if len(status.sites) != 1 or any(node.role == "user" for node in status.nodes):
        return nullcontext(client)
    return client.site(status.sites[0].name)


def fill_caches(
    client: Client, caches: Caches, users: int | None, scheme: str, weights: Mapping[str, float]
) -> PlacementReport:
    with watching(client, "placement", "Filling the caches"):
        report = client.place(**vars(caches), users=users, scheme=scheme, weights=weights)
    for user, reason in report.missed.items():
        site, _, number = user.rpartition("/")
        who = f"User {number} of site {site}" if site else f"User {user}"
        who = who if number.isdecimal() else f"Site {user}"
        say(f"{who} was not filled, and will be when it can: {reason}")
    return report


def deliver_files(
    client: Client, requests: Sequence[tuple[int, str]], route: Route, out: Path | None
) -> DeliveryReport:
    """Run a delivery, and with `out` copy each user's file to out/USER/NAME.

    A file that cannot be copied counts as a failed request in the report.
    """
    with watching(
        client, "delivery", f"Delivering {len(requests):,} request{'s' * (len(requests) != 1)}"
    ):
        report = client.deliver(
            requests,
            scheme=route.scheme,
            down=route.down,
            links=route.links,
            site_link=route.site_link,
            favour=route.favour,
        )
    for user in report.users.values():
        if out and user.verified:
            try:
                client.collect(user, path_in(out / str(user.user), user.file))
            except CodedCacheError as error:
                user.verified, user.error = False, str(error)
            except OSError as error:
                user.verified, user.error = False, f"It cannot be saved: {error.strerror}."
    return report


def raise_failures(report: DeliveryReport) -> None:
    failures = [user for user in report.users.values() if not user.verified]
    for user in failures:
        say(printable(f"User {user.user} did not get {user.file}: {user.error}"))
    if failures:
        raise CodedCacheError(f"{len(failures)} of {len(report.users)} requests failed.")
