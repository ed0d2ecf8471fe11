"""A setting from the options of `plan` and `compare`, and every scheme's loads in it."""

import sys
from collections.abc import Mapping
from typing import Any, Literal

from codedcache.coding.store import Store
from codedcache.errors import UsageError
from codedcache.planning.network import parse_network
from codedcache.planning.planner import fitting_schemes
from codedcache.research import study
from codedcache.schemes import AUTO
from codedcache.units import parse_size
from codedcache_cli import options as o
from codedcache_cli.asking import Asking, count_users
from codedcache_cli.progress import say
from codedcache_cli.reports import print_json, print_table
from codedcache_cli.tables import read_array
from codedcache_cli.tables.writing import print_csv

_HEADINGS = ["scheme", "peak", "total", "bound", "segments", "cache"]
Line = dict[str, Any]


def plan_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments for `study.plan`, given the options of `plan` or `compare` by name."""
    asking = Asking(given["requests"], given["requests_file"], given["demand"], given["seed"])
    listed, array = asking.listed(None), read_array(given["array"]) if given["array"] else None
    users, by_user = count_users(listed, given["users"], array), dict(listed or ())
    if listed and len(by_user) < len(listed):
        raise UsageError("A user has several requests, and `plan` takes one each; remove the rest.")
    store_options: dict[str, Any] = o.given(
        **{k: given[k] for k in ("data_servers", "parity", "layout", "code")}
    )
    return {key: given[key] for key in ("files", "seed", "cache", "t", "site_link", "share")} | {
        "requests": None if listed is None else [by_user.get(k) for k in range(1, users + 1)],
        "store": Store(**store_options),
        "file_size": None if given["file_size"] is None else parse_size(given["file_size"]),
        "users": users,
        "array": array,
        "demand": given["demand"] or "balanced",
        "down": o.server_names(given["down"]),
        "links": o.link_speeds(given["link"]),
        "favour": given["favour"] or "time",
    }


def compare_schemes(arguments: Mapping[str, Any]) -> list[Line]:
    """A line of loads for `auto` and for each scheme that fits, the lowest peak first.

    Each scheme gets the placement that suits it. One that cannot serve the setting is left out with
    a warning. Behind a line, each also has what crosses that, and the lowest of those is first.
    """
    store, plans = arguments["store"], {AUTO: study.plan(**arguments)}
    for name in fitting_schemes(store, parse_network(store, arguments["down"], {}, None)):
        try:
            plans[name] = study.plan(**arguments, scheme=name)
        except UsageError as error:
            say(f"Left out {name}. {error}")
    on_a_line = bool(arguments["site_link"])
    lines = [
        {
            "scheme": name,
            "peak_load": loads.peak_load,
            "total_load": sum(loads.loads.values()),
            "lower_bound": loads.lower_bound,
            "segments": loads.segments,
            "cache_files": loads.cache_files,
            "caveat": loads.caveat or "",
            **({"line_load": loads.line_load} if on_a_line else {}),
        }
        for name, loads in plans.items()
    ]
    return sorted(lines, key=lambda line: round(line["line_load" if on_a_line else "peak_load"], 6))


def print_comparison(lines: list[Line], form: Literal["table", "csv", "json"]) -> None:
    if form == "json":
        print_json(lines)
    elif form == "csv":
        print_csv(sys.stdout, list(lines[0]), (list(line.values()) for line in lines))
    else:
        print("Loads and caches in files, by formula:")
        headings = _HEADINGS + ["line"] * ("line_load" in lines[0])
        cells = ([_cell(value) for key, value in line.items() if key != "caveat"] for line in lines)
        print_table([headings, *cells], right=range(1, len(headings)))
        for caveat in dict.fromkeys(filter(None, (line["caveat"] for line in lines))):
            names = ", ".join(line["scheme"] for line in lines if line["caveat"] == caveat)
            print(f"{names}: {caveat}")


def _cell(value: object) -> str:
    return (
        f"{value:.4f}"
        if isinstance(value, float)
        else f"{value:,}"
        if isinstance(value, int)
        else str(value)
    )
