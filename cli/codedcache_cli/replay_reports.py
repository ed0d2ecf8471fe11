"""The report of `replay`, for people or as JSON."""

from collections.abc import Mapping
from typing import NamedTuple

from codedcache.replay.results import Served
from codedcache.replay.trace import Trace
from codedcache.units import format_size
from codedcache_cli.reports import print_json, print_table

_DAY = 86_400


class Net(NamedTuple):
    """What the users' caches save after their fills, and from when in the trace they have."""

    saved_bytes: int
    repaid_seconds: float | None


def print_replay(
    trace: Trace,
    systems: Mapping[str, Served],
    errors: Mapping[int, str],
    net: Net | None,
    *,
    as_json: bool,
) -> None:
    """Print each system's waits and bytes for a trace, which must have every file's size.

    `errors` says why reads failed, by their index. Only a model has a `net`.
    """
    simulated = net is not None
    read_bytes = sum(trace.sizes[r.file] for at, r in enumerate(trace.reads) if at not in errors)
    if as_json:
        reads = (r._asdict() | {"error": errors.get(at)} for at, r in enumerate(trace.reads))
        print_json(
            {
                "simulated": simulated,
                "read_bytes": read_bytes,
                **{name: _document(served) for name, served in systems.items()},
                **(net._asdict() if net else {}),
                "reads": list(reads),
            }
        )
        return
    users = len({read.user for read in trace.reads})
    print(
        f"{_count(len(trace.reads), 'read')} of {_count(len(trace.files), 'file')} by "
        f"{_count(users, 'user')} over {trace.reads[-1].seconds:,.1f} s; "
        f"{format_size(read_bytes)} read{'' if simulated else ' and verified'}."
    )
    print("\nWaits in seconds, " + ("by a model, not measured:" if simulated else "measured:"))
    _print_waits(systems)
    print("\nPayload sent, " + ("by a model, not counted:" if simulated else "counted:"))
    _print_bytes(systems, read_bytes)
    if net:
        print(_verdict(net))


def _verdict(net: Net) -> str:
    size = format_size(abs(net.saved_bytes))
    if net.repaid_seconds is None:
        return (
            f"The caches are not repaid within this trace: {size} more than the site cache alone."
        )
    return (
        f"Net saving beside the site cache alone: {size}. The caches are repaid on day "
        f"{net.repaid_seconds // _DAY + 1:.0f}, after {net.repaid_seconds:,.0f} s."
    )


def _document(served: Served) -> dict[str, object]:
    summary = served.summary
    return {
        "wait_seconds": summary._asdict() if summary else None,
        "sent_bytes": served.sent_bytes,
        "fill_bytes": served.filled,
        "internal_bytes": served.internal,
        "servers": served.sent,
        "neighbours": served.shared,
        "waits": served.waits,
    }


def _print_waits(systems: Mapping[str, Served]) -> None:
    lines = [["", "mean", "median", "95th percentile", "longest"]]
    for name, served in systems.items():
        summary = served.summary
        lines.append([_label(name), *([f"{wait:.2f}" for wait in summary] if summary else "----")])
    print_table(lines, right=range(1, 5))


def _print_bytes(systems: Mapping[str, Served], read_bytes: int) -> None:
    servers = next(iter(systems.values())).sent
    lines = [["", *servers, "all", "per byte read"]]
    for name, served in systems.items():
        sizes = (*served.sent.values(), served.sent_bytes)
        share = f"{served.sent_bytes / read_bytes:.2f}" if read_bytes else "-"
        lines.append([_label(name), *("?" if s is None else format_size(s) for s in sizes), share])
    print_table(lines, right=range(1, len(lines[0])))
    if filled := next(iter(systems.values())).filled:
        print(f"Included for codedcache: {format_size(filled)} to fill the caches.")
    if internal := next(iter(systems.values())).internal:
        print(f"Left out of all: {format_size(internal)} that the servers sent each other to sum.")
    shared = next(iter(systems.values())).shared
    if shared:
        size = format_size(sum(filter(None, shared.values())))
        print(f"Sent by users to their neighbours besides: {size}.")
    senders = {**servers, **{f"user {name}": sent for name, sent in shared.items()}}
    if uncounted := [name for name, sent in senders.items() if sent is None]:
        print(f"Not counted: {', '.join(uncounted)}, which did not answer or restarted.")


def _label(system: str) -> str:
    return "  " + system.replace("_", " ")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
