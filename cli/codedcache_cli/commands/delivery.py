"""Commands that fill caches and deliver files."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from codedcache_cli import options as o


def demo(
    folder: Annotated[
        Path | None, Argument(metavar="[DIR]", help="By default, a sample library.")
    ] = None,
    out: o.Out = None,
    data_servers: o.DataServers = None,
    parity: o.Parity = None,
    users: o.Users = None,
    layout: o.Layout = None,
    code: o.Code = None,
    cache: o.Cache = None,
    t: o.T = None,
    array: o.Array = None,
    weights: o.Weights = None,
    scheme: o.Scheme = "auto",
    requests: o.Requests = None,
    requests_file: o.RequestsFile = None,
    demand: o.Demand = None,
    seed: o.Seed = 0,
    down: o.Down = None,
    link: o.Link = None,
    site_link: o.SiteLink = None,
    favour: o.Favour = None,
    share: o.Share = None,
    files: Annotated[
        int | None, Option(min=1, max=100_000, help="Files in the sample library.")
    ] = None,
    file_size: o.FileSize = None,
    port: o.Port = 0,
    running: Annotated[
        bool, Option("--running", help="Use the cluster at CODEDCACHE_URL, and what it stores.")
    ] = False,
    as_json: o.Json = False,
) -> None:
    """Start a cluster, store DIR, fill the caches, deliver, report and stop."""
    from codedcache.coding.store import Store
    from codedcache.errors import UsageError
    from codedcache.units import parse_size
    from codedcache_cli import reports
    from codedcache_cli.asking import Asking
    from codedcache_cli.delivering import Caches, Route, raise_failures
    from codedcache_cli.demo import Demo
    from codedcache_cli.library import Tally
    from codedcache_cli.tables import read_array

    store_options: dict[str, Any] = o.given(
        data_servers=data_servers, parity=parity, layout=layout, code=code
    )
    if folder and (files or file_size):
        raise UsageError(
            "--files and --file-size describe the sample library; leave out DIR or them."
        )
    if running and store_options:
        raise UsageError(
            "A running cluster has its shape already; leave out the options that set it."
        )
    if running and share:
        raise UsageError(
            "The users of a running cluster share as their nodes were told to; leave out --share."
        )
    placement, report = Demo(
        folder,
        files,
        parse_size(file_size or "2MiB"),
        Store(**store_options),
        users,
        Caches(cache, t, read_array(array) if array else None),
        weights,
        Asking(requests, requests_file, demand, seed),
        # A demo counts loads, so it does not name time, which would have the processors count too.
        Route(
            scheme,
            o.server_names(down),
            o.link_speeds(link),
            site_link,
            None if favour == "time" else favour,
        ),
        out,
        share,
        tally := Tally(),
    ).run(port, running)
    if as_json:
        reports.print_json({**report.model_dump(), "placement": placement})
    else:
        print()
        reports.print_delivery(report)
        reports.print_placement(placement)
    raise_failures(report)
    tally.raise_problems()


def place(
    cache: o.Cache = None,
    t: o.T = None,
    array: o.Array = None,
    users: Annotated[
        int | None, Option(help="Users to plan for.  [default: all that joined]")
    ] = None,
    scheme: o.Scheme = "auto",
    weights: o.Weights = None,
    state: o.State = None,
    url: o.Url = None,
    as_json: o.Json = False,
) -> None:
    """Fill the users' caches, sending only what they lack."""
    from codedcache_cli import reports
    from codedcache_cli.delivering import Caches, fill_caches
    from codedcache_cli.tables import read_array, weights_for

    caches = Caches(cache, t, read_array(array) if array else None)
    with o.connect(state, url) as client:
        given = weights_for(weights, {file.name for file in client.files()}) if weights else {}
        report = fill_caches(client, caches, users, scheme, given)
    (reports.print_json if as_json else reports.print_placement)(report)


def deliver(
    out: o.Out = None,
    scheme: o.Scheme = "auto",
    requests: o.Requests = None,
    requests_file: o.RequestsFile = None,
    demand: o.Demand = None,
    seed: o.Seed = 0,
    down: o.Down = None,
    link: o.Link = None,
    site_link: o.SiteLink = None,
    favour: o.Favour = None,
    state: o.State = None,
    url: o.Url = None,
    as_json: o.Json = False,
) -> None:
    """Serve many users in one coded delivery."""
    from codedcache_cli import reports
    from codedcache_cli.asking import Asking
    from codedcache_cli.delivering import Route, check_out, deliver_files, raise_failures, serving

    asking = Asking(requests, requests_file, demand, seed)
    route = Route(scheme, o.server_names(down), o.link_speeds(link), site_link, favour)
    check_out(out)
    with o.connect(state, url) as origin, serving(origin) as client:
        status = client.status()
        users = max((int(n.name) for n in status.nodes if n.role == "user"), default=1)
        asked = asking.resolve({file.name: file.slot for file in client.files()}, users)
        if requests is None and requests_file is None:
            asked = [(user, file) for user, file in asked if user not in status.retired]
        report = deliver_files(client, asked, route, out)
    (reports.print_json if as_json else reports.print_delivery)(report)
    raise_failures(report)
