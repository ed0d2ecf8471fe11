"""Commands that need no cluster."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

from codedcache.errors import UsageError
from codedcache_cli import options as o

Files = Annotated[int | None, Option(help="Files in the library.  [default: just enough]")]


def plan(
    data_servers: o.DataServers = None,
    parity: o.Parity = None,
    users: o.Users = None,
    layout: o.Layout = None,
    code: o.Code = None,
    files: Files = None,
    file_size: o.FileSize = None,
    cache: o.Cache = None,
    t: o.T = None,
    scheme: o.Scheme = "auto",
    requests: o.Requests = None,
    requests_file: o.RequestsFile = None,
    demand: o.Demand = None,
    seed: o.Seed = 0,
    down: o.Down = None,
    link: o.Link = None,
    site_link: o.SiteLink = None,
    favour: o.Favour = None,
    messages: Annotated[
        bool, Option("--messages", help="List them, in the paper's notation.")
    ] = False,
    as_json: o.Json = False,
) -> None:
    """Show a plan's loads for equal files, by formula, with no cluster."""
    from codedcache import study
    from codedcache.coding.store import Store
    from codedcache.units import parse_size
    from codedcache_cli import reports
    from codedcache_cli.asking import Asking, count_users

    listed = Asking(requests, requests_file, demand, seed).listed(None)
    users, by_user = count_users(listed, users), dict(listed or ())
    if listed and len(by_user) < len(listed):
        raise UsageError("A user has several requests, and `plan` takes one each; remove the rest.")
    shape: dict[str, Any] = o.given(
        data_servers=data_servers, parity=parity, layout=layout, code=code
    )
    loads = study.plan(
        None if listed is None else [by_user.get(user) for user in range(1, users + 1)],
        store=Store(**shape),
        files=files,
        file_size=None if file_size is None else parse_size(file_size),
        users=users,
        demand=demand or "balanced",
        seed=seed,
        cache=cache,
        t=t,
        scheme=scheme,
        down=o.server_names(down),
        links=o.link_speeds(link),
        site_link=site_link,
        favour=favour or "time",
        messages=messages,
    )
    if as_json:
        reports.print_json(o.given(**vars(loads)))
    else:
        reports.print_loads(loads)


def curves(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the figures and their CSV.")],
    files: Annotated[
        int | None, Option(help="Files, for a figure of your own.  [default: 20]")
    ] = None,
    users: Annotated[int | None, Option(help="Users, likewise.  [default: 15]")] = None,
    data_servers: o.DataServers = None,
    parity: o.Parity = None,
    image_format: Annotated[Literal["svg", "png"], Option("--format")] = "svg",
    markers: Annotated[
        Literal["none", "some", "all"],
        Option(help="Corners at which to count a real delivery; all takes many minutes."),
    ] = "some",
    as_json: o.Json = False,
) -> None:
    """Plot peak load against cache size: the paper's five figures, or one for your setting."""
    from codedcache_cli import plots, reports
    from codedcache_cli.progress import say

    parities = None if parity is None else (parity,)
    own: dict[str, Any] = o.given(
        files=files, users=users, data_servers=data_servers, parities=parities
    )
    settings = [replace(plots.Setting(20, 15), **own)] if own else plots.PAPER_SETTINGS
    paths = plots.write_curves(
        out, settings, image_format=image_format, counted=markers, progress=say
    )
    if as_json:
        reports.print_json(list(map(str, paths)))
    else:
        print(*paths, sep="\n")
