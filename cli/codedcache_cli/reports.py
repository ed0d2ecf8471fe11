"""Results on standard output, for people or as JSON."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING

from codedcache.limits import UNLIMITED
from codedcache.units import format_size, format_speed
from codedcache.wire import api

if TYPE_CHECKING:
    from codedcache.research.study import Loads

_BAR = 36
"""The characters in the longest bar of a chart."""
_LISTED_USERS = 16
"""The most neighbours that get a bar; the busiest are chosen."""


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2, default=lambda model: model.model_dump()))


def printable(text: str) -> str:
    """The text with its control characters escaped, so that a name cannot steer the terminal."""
    return "".join(repr(c)[1:-1] if c < " " or "\x7f" <= c <= "\x9f" else c for c in text)


def print_table(lines: Iterable[Sequence[object]], right: Sequence[int] = ()) -> None:
    """Print aligned columns. Those whose indices are in `right` are aligned to the right."""
    cells = [[printable(str(cell)) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        padded = (
            cell.rjust(width) if index in right else cell.ljust(width)
            for index, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        print("  ".join(padded).rstrip())


def _bars(
    loads: Mapping[str, float],
    shared: Mapping[str, float],
    uncoded: float,
    bound: float,
    unit: int | None,
) -> None:
    """Chart each sender's load above the uncoded peak and the bound. `unit` is a file's bytes."""
    mark = "█" if (sys.stdout.encoding or "").lower().startswith("utf") else "#"
    longest = max(*loads.values(), *shared.values(), uncoded, 1e-9)
    lines = [(name, load, "") for name, load in loads.items()]
    busiest = sorted(shared, key=lambda user: -shared[user])[:_LISTED_USERS]
    lines += [(f"user {user}", shared[user], "") for user in sorted(busiest, key=int)]
    lines += [("uncoded", uncoded, "peak with the same caches, by formula")]
    condition = "at the servers while these users share" if shared else "is possible"
    lines += [("bound", bound, f"no lower peak {condition}, by formula")]
    print_table(
        [
            [f"  {name}", mark * round(_BAR * load / longest), f"{load:.3f}"]
            + ([format_size(load * unit)] if unit else [])
            + [remark]
            for name, load, remark in lines
        ],
        right=(2, 3) if unit else (2,),
    )


def _notes(notes: Mapping[str, float]) -> None:
    for key, value in notes.items():
        print(f"{key.capitalize()}: {value:.4g}")


def print_loads(loads: "Loads") -> None:
    print(f"Scheme {loads.scheme}, with caches of {loads.cache_files:.4g} files.")
    if loads.caveat:
        print(loads.caveat)
    print("Load of each server, in files, by formula:")
    shared = {str(user): load for user, load in loads.neighbours.items()}
    _bars(loads.loads, shared, loads.uncoded_load, loads.lower_bound, None)
    print(f"Peak load {loads.peak_load:.4f}; all servers together {sum(loads.loads.values()):.4f}.")
    if loads.internal_load:
        print(
            f"The servers sum their parts, so the line to the site carries {loads.line_load:.4f}."
        )
    if shared:
        print(f"Sent by {len(shared):,} users to their neighbours: {sum(shared.values()):.4f}.")
    _notes(loads.notes)
    if loads.messages:
        print()
        print_table(
            [m.server, "to " + ",".join(map(str, m.users)), " + ".join(m.terms)]
            for m in loads.messages
        )


def print_delivery(report: api.DeliveryReport) -> None:
    unit = max(report.largest_file, 1)
    print_table(
        [["user", "size", "cache", "received", "result", "file"]]
        + [
            [
                user.user,
                *map(format_size, (user.size, user.cache_bytes, user.received_bytes)),
                ("verified" + " on retry" * bool(user.retries)) if user.verified else "FAILED",
                user.file,
            ]
            for user in report.users.values()
        ],
        right=(0, 1, 2, 3),
    )
    print(f"\nCounted payload of each server, in files of {format_size(unit)}:")
    loads = {name: sent.payload_bytes / unit for name, sent in report.servers.items()}
    shared = {user: sent.payload_bytes / unit for user, sent in report.neighbours.items()}
    _bars(loads, shared, report.uncoded_load, report.lower_bound, unit)
    gain = report.uncoded_load / report.peak_load if report.peak_load else 0
    saving = f", where uncoded needs {gain:.2f} times as much" if gain > 1.005 else ""
    print(f"\nScheme {report.scheme}: peak load {report.peak_load:.3f}{saving}.")
    _notes(report.notes)
    payload = sum(sent.payload_bytes for sent in report.servers.values())
    wire = sum(sent.wire_bytes for sent in report.servers.values())
    print(f"Total traffic: {format_size(payload)} of payload, {format_size(wire)} with HTTP.")
    if internal := sum(sent.internal_bytes for sent in report.servers.values()):
        print(
            f"The servers summed their parts, and sent the site {format_size(payload - internal)}."
        )
    if shared:
        payload = sum(sent.payload_bytes for sent in report.neighbours.values())
        print(f"Sent by {len(shared):,} users to their neighbours besides: {format_size(payload)}.")
    senders = report.servers | {f"user {k}": sent for k, sent in report.neighbours.items()}
    if lost := [name for name, sent in senders.items() if not sent.complete]:
        print(f"Not counted: what {', '.join(lost)} sent before stopping.")
    verified = sum(user.verified for user in report.users.values())
    print(
        f"{verified} of {len(report.users)} files verified in {report.seconds:.2f} s, "
        f"on the {report.kernel} kernel."
    )


def print_placement(report: api.PlacementReport) -> None:
    for name, site in report.sites.items():
        print(f"Site {name}: ", end="")
        print_placement(site)
    if not report.users:
        return
    sent = [traffic.payload_bytes for traffic in report.servers.values()]
    least, most = (format_size(end(report.cache_bytes.values(), default=0)) for end in (min, max))
    print(
        f"Placement sent {format_size(sum(sent))}, {format_size(max(sent, default=0))} from the "
        f"busiest server, in {report.seconds:.2f} s; {len(report.cache_bytes)} caches hold "
        f"{most if least == most else f'{least} to {most}'} each."
    )
    for layer in report.layers:
        print(
            f"  {format_size(layer.cache_bytes)} {layer.kind}: t = {layer.t} of {layer.profiles} "
            f"profiles, {layer.segments:,} segments, {layer.rows:,} rows"
            + (f", by the {layer.array} array" if layer.array != "subsets" else "")
        )


def print_files(files: Iterable[api.FileInfo]) -> None:
    print_table(([file.slot, format_size(file.size), file.name] for file in files), right=(1,))


def print_reads(files: Iterable[api.FileInfo]) -> None:
    lines = ([f"{f.reads:.1f}", format_size(f.size), "pinned" * f.pinned, f.name] for f in files)
    print_table([["reads", "size", "", "file"], *lines], right=(0, 1))


def describe_pin(pin: api.PinStatus) -> str:
    if not pin.files:
        state = "no file has such a name yet"
    elif pin.arrived_bytes == pin.size:
        state = f"{pin.files:,} file{'s' * (pin.files != 1)} of {format_size(pin.size)}, arrived"
    else:
        state = f"{format_size(pin.arrived_bytes)} of {format_size(pin.size)} arrived"
    remedy = "" if pin.fits else " The caches are too small for it; give the users more --cache."
    return printable(f"Pin {pin.name}: {state}.{remedy}")


def print_status(status: api.Status) -> None:
    store = status.store
    print(
        f"Cluster {status.cluster}: {store.data_servers}+{store.parity}, {store.code}, "
        f"{store.layout}; {status.files:,} files, {format_size(status.library_bytes)}; "
        f"version {status.version}; {'healthy' if status.healthy else 'NEEDS ATTENTION'}."
    )
    print_table(
        (
            [
                node.name,
                node.role,
                "up" if node.up else "DOWN",
                format_size(node.stored_bytes),
                node.version or "",
                node.url or "",
                " ".join(
                    filter(
                        None, [node.label and f"({node.label})", _sharing(node.share), node.problem]
                    )
                ),
            ]
            for node in status.nodes
        ),
        right=(3,),
    )
    for site in status.sites:
        print(printable(_site(site)))
        for pin in site.pins if len(status.sites) > 1 else ():
            print(f"  {describe_pin(pin)}")
    for pin in status.pins:
        print(describe_pin(pin))
    print(*filter(None, _upkeep(status)), sep="\n")


def _site(site: api.SiteStatus) -> str:
    facts = [
        f"last heard {datetime.fromtimestamp(site.last_heard):%Y-%m-%d %H:%M:%S}",
        f"{sum(node.up for node in site.nodes)} of {len(site.nodes)} users up",
        site.line_speed and f"line of {format_speed(site.line_speed)}",
        site.round_trip and f"round trip of {1000 * site.round_trip:.0f} ms",
        f"{format_size(site.line_bytes)} fetched for {format_size(site.read_bytes)} read",
    ]
    troubled = [f"User {n.name}: {n.problem}" for n in site.nodes if n.problem and site.up]
    state = f"Site {site.name} is {'connected' if site.up else 'CUT OFF'}"
    return " ".join(
        [f"{state}; {'; '.join(map(str, filter(None, facts)))}.", site.problem or "", *troubled]
    ).strip()


def _upkeep(status: api.Status) -> list[str | None]:
    upkeep, short = status.upkeep, status.short_rows
    facts = [f"Upkeep is {'on' if upkeep.on else 'off'}"]
    if upkeep.healed_bytes:
        facts.append(f"it has healed {format_size(upkeep.healed_bytes)}")
    if upkeep.last_scrub:
        facts.append(f"last scrub {datetime.fromtimestamp(upkeep.last_scrub):%Y-%m-%d %H:%M}")
    if upkeep.placing_awaits:
        facts.append(f"placing the changed rows awaits {upkeep.placing_awaits}")
    work = (
        f"Under way: {a.kind}, {format_size(a.done)} of {format_size(a.total)}."
        for a in status.activity
        if a.kind != "delivery"
    )
    return [
        status.problem,
        f"Rows short of protection: {short:,}.",
        "; ".join(facts) + ".",
        *work,
        *upkeep.problems,
    ]


def _sharing(rate: float) -> str:
    if rate >= UNLIMITED:
        return "Shares without limit."
    return f"Shares at {format_speed(rate)}." if rate else ""


def print_damage(found: Iterable[api.Damage]) -> None:
    print_table([d.server, f"row {d.row}", d.file or "-", d.detail] for d in found)
