"""The command that runs a trace."""

import os
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from codedcache.errors import CodedCacheError, UsageError
from codedcache_cli import options as o


def replay(
    trace: Annotated[
        Path, Argument(metavar="TRACE.csv", help="Lines of seconds,user,file and perhaps bytes.")
    ],
    simulate: Annotated[
        bool, Option("--simulate", help="Model it, for the cluster that the options describe.")
    ] = False,
    data_servers: o.DataServers = None,
    parity: o.Parity = None,
    layout: o.Layout = None,
    code: o.Code = None,
    cache: o.Cache = None,
    t: o.T = None,
    learn: o.Learn = None,
    link: o.Link = None,
    site_link: o.SiteLink = None,
    favour: o.Favour = None,
    share: o.Share = None,
    spool: o.Spool = None,
    keep: o.Keep = None,
    file_size: Annotated[
        str | None, Option(metavar="SIZE", help="For files whose bytes the trace does not give.")
    ] = None,
    state: o.State = None,
    url: o.Url = None,
    as_json: o.Json = False,
) -> None:
    """Run a trace of reads on a cluster, or a model of one, and report waits and bytes."""
    from codedcache.units import parse_size

    store_options = o.given(data_servers=data_servers, parity=parity, layout=layout, code=code)
    setting = o.given(cache=cache, t=t, site_link=site_link, favour=favour, share=share)
    setting |= {} if learn is None else {"learn": learn == "on"}
    disks = {name: parse_size(str(size)) for name, size in o.given(spool=spool, keep=keep).items()}
    if simulate and (state or url):
        raise UsageError("--simulate uses no cluster; leave out --state and --url, or it.")
    if simulate:
        size = None if file_size is None else parse_size(file_size)
        _simulate(
            trace, store_options, setting | disks | {"links": o.link_speeds(link)}, size, as_json
        )
    elif unused := [
        *store_options,
        *setting,
        *disks,
        *o.given(link=link or None, file_size=file_size),
    ]:
        option = unused[0].replace("_", "-")
        raise UsageError(f"--{option} describes a model; add --simulate or leave it out.")
    else:
        _on_cluster(trace, state, url, as_json)


def _simulate(
    path: Path,
    store_options: dict[str, Any],
    setting: dict[str, Any],
    size: int | None,
    as_json: bool,
) -> None:
    from codedcache.coding.store import Store
    from codedcache.replay.trace import Trace
    from codedcache_cli import replay_reports
    from codedcache_cli.progress import say
    from codedcache_cli.tables import read_trace

    store, trace = Store(**store_options), read_trace(path)
    if size is not None:
        trace = Trace(trace.reads, {file: trace.sizes.get(file, size) for file in trace.files})
    if unsized := [file for file in trace.files if file not in trace.sizes]:
        raise UsageError(
            f"{path} gives no size for {unsized[0]!r}; add a column of bytes, or --file-size."
        )
    from codedcache.replay.model import Setting, simulate_trace

    if len(trace.reads) > 100:
        say(f"Simulating {len(trace.reads):,} reads...")
    model = simulate_trace(trace, Setting(store, **setting))
    repaid = None if model.repaid is None else trace.reads[model.repaid].seconds
    net = replay_reports.Net(model.saved_bytes, repaid)
    replay_reports.print_replay(trace, model._asdict(), {}, net, as_json=as_json)


def _on_cluster(path: Path, state: Path | None, url: str | None, as_json: bool) -> None:
    from codedcache.locating import connection
    from codedcache.replay.live import Replay
    from codedcache.replay.trace import Trace
    from codedcache_cli import replay_reports
    from codedcache_cli.progress import counting, say
    from codedcache_cli.reports import printable
    from codedcache_cli.tables import read_trace

    with o.connect(state, url) as client:
        token = connection(state, url)[1]
        trace = read_trace(path, {file.name for file in client.files()})
        ready = Replay(client, token, trace, os.environ.get("CODEDCACHE_TLS_CA") or None)
    sizes = {file: ready.files[file].size for file in trace.files}
    if differing := [file for file, size in trace.sizes.items() if size != sizes[file]]:
        say(
            f"The trace gives other sizes than the cluster's for {len(differing):,} of its files, "
            f"such as {differing[0]!r}; the stored files are read whole."
        )
    label = f"Replaying {trace.reads[-1].seconds:,.1f} s of reads"
    with counting(label, sum(sizes[read.file] for read in trace.reads)) as advance:
        done = ready.run(advance)
    replay_reports.print_replay(
        Trace(trace.reads, sizes),
        {"codedcache": done},
        done.errors,
        None,
        as_json=as_json,
    )
    for index, error in done.errors.items():
        seconds, user, file = trace.reads[index]
        say(printable(f"User {user} did not get {file} at {seconds:g} s: {error}"))
    if done.errors:
        raise CodedCacheError(f"{len(done.errors)} of {len(trace.reads)} reads failed.")
