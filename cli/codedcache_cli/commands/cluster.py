"""Commands that run nodes."""

import os
import signal
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from codedcache_cli import options as o


def up(
    state: Annotated[
        Path,
        Option(metavar="DIR", envvar="CODEDCACHE_STATE", help="Where the nodes keep their data."),
    ],
    data_servers: o.DataServers = None,
    parity: o.Parity = None,
    users: o.Users = None,
    layout: o.Layout = None,
    code: o.Code = None,
    port: Annotated[
        int,
        Option(
            min=0,
            max=65535,
            help="The coordinator's.  [default: as last time, or free]",
            show_default=False,
        ),
    ] = 0,
    host: Annotated[str, Option(help="The address to bind; 0.0.0.0 for all.")] = "127.0.0.1",
    window: o.Window = None,
    favour: o.Favour = None,
    link: o.KnownLink = None,
    site_link: o.SiteLink = None,
    cache: o.OwnCache = None,
    keep: o.Keep = None,
    share: o.Share = None,
    learn: o.Learn = None,
    upkeep: o.Upkeep = None,
    quiet_hours: o.QuietHours = None,
    site: Annotated[
        bool | None,
        Option("--site/--no-site", help="Serve the users from a site, in place of a lone relay."),
    ] = None,
    restart: Annotated[bool, Option("--restart", help="Bring back a node that dies.")] = False,
) -> None:
    """Run a lasting cluster on this machine, until Ctrl-C. DIR remembers its shape."""
    from codedcache_cli.lasting import run_cluster

    store_options = o.given(data_servers=data_servers, parity=parity, layout=layout, code=code)
    planning = o.given(window=window, favour=favour, link=link, site_link=site_link)
    options = {
        "coordinator": planning | o.given(learn=learn, upkeep=upkeep, quiet_hours=quiet_hours),
        "user": o.given(cache=cache, keep=keep, share=share),
    }
    run_cluster(state, store_options, users, port, options, host=host, restart=restart, site=site)


def serve(
    role: Annotated[Literal["coordinator", "storage", "site", "relay", "user"], Argument()],
    data_dir: Annotated[Path | None, Option(metavar="DIR", help="This node's own folder.")] = None,
    name: Annotated[
        str | None,
        Option(help="A to O, P or Q; any for a user, site or relay; 1-30 for many users."),
    ] = None,
    host: Annotated[str | None, Option(help="The address to bind.  [default: 127.0.0.1]")] = None,
    port: Annotated[int | None, Option(help="[default: a free one]")] = None,
    advertise: Annotated[str | None, Option(metavar="URL", help="Where others reach it.")] = None,
    coordinator: Annotated[str | None, Option(metavar="URL")] = None,
    relay: Annotated[
        str | None, Option(metavar="URL", help="For a user that is not at a site.")
    ] = None,
    token_file: Annotated[Path | None, Option(metavar="FILE")] = None,
    tls_cert: Annotated[Path | None, Option(metavar="FILE", help="Serve HTTPS.")] = None,
    tls_key: Annotated[Path | None, Option(metavar="FILE")] = None,
    tls_ca: Annotated[Path | None, Option(metavar="FILE", help="Who signed the others'.")] = None,
    patience: Annotated[
        float | None, Option(help="Seconds of silence after which a node is down.  [default: 15]")
    ] = None,
    heartbeat: Annotated[
        float | None, Option(help="Seconds between reports to the coordinator.  [default: 1]")
    ] = None,
    grace: Annotated[
        float | None, Option(help="Seconds to finish its work after SIGTERM.  [default: 25]")
    ] = None,
    spool: o.Spool = None,
    cache: o.OwnCache = None,
    keep: o.Keep = None,
    share: o.Share = None,
    data_servers: o.DataServers = None,
    parity: o.Parity = None,
    layout: o.Layout = None,
    code: o.Code = None,
    window: o.Window = None,
    favour: o.Favour = None,
    link: o.KnownLink = None,
    site_link: o.SiteLink = None,
    learn: o.Learn = None,
    upkeep: o.Upkeep = None,
    quiet_hours: o.QuietHours = None,
    settle: Annotated[
        float | None, Option(help="Seconds without a change before upkeep places.  [default: 30]")
    ] = None,
    scrub_days: Annotated[
        float | None, Option(help="Days between upkeep's rounds of scrubbing.  [default: 7]")
    ] = None,
) -> None:
    """Run one node. Each option is also a variable, such as CODEDCACHE_DATA_DIR."""
    options = o.given(**{key: value for key, value in locals().items() if key != "role"})
    # A running node reloads its TLS files on SIGHUP, and one that is starting has yet to load them.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    from codedcache_cli.nodes import run_node

    with suppress(KeyboardInterrupt):
        run_node(role, options)


def token(
    user: Annotated[
        bool, Option("--user", help="Print a cluster's token for users instead.")
    ] = False,
    state: o.State = None,
) -> None:
    """Print a new operator's token; with --state, that cluster's."""
    from codedcache.tokens import load_token, new_token, token_from_environment, user_token

    if (
        user
        and not state
        and not any(os.environ.get(f"CODEDCACHE_TOKEN{s}") for s in ("", "_FILE"))
    ):
        state = Path(named) if (named := os.environ.get("CODEDCACHE_STATE")) else None
    if state:
        secret = load_token(None, state / "token")
    elif user:
        secret = token_from_environment()
    else:
        secret = new_token()
    print(user_token(secret) if user else secret)
