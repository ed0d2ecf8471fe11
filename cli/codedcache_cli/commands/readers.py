"""Commands for the tokens that can only read."""

import time
from datetime import datetime
from typing import Annotated

from typer import Argument, Option

from codedcache_cli import options as o
from codedcache_cli.commands.members import group

readers = group("Make, list and end tokens that can only read.", "readers add anna --folder films")
Name = Annotated[str, Argument(metavar="NAME")]


@readers.command("add")
def add(
    name: Name,
    folder: Annotated[
        list[str] | None,
        Option(metavar="PREFIX", help="A folder that it may read.  [default: all]"),
    ] = None,
    expires: Annotated[
        str | None, Option(metavar="30d", help="A span, or a date.  [default: never]")
    ] = None,
    state: o.State = None,
    url: o.Url = None,
    as_json: o.Json = False,
) -> None:
    """Print a new token that can only read. It is shown only this once."""
    from codedcache.units import parse_expiry
    from codedcache_cli import reports

    until = None if expires is None else parse_expiry(expires, time.time())
    with o.connect(state, url) as client:
        reader = client.add_reader(name, folders=folder or (), expires=until)
    if as_json:
        reports.print_json(reader)
    else:
        print(reader.token)


@readers.command("ls")
def ls(state: o.State = None, url: o.Url = None, as_json: o.Json = False) -> None:
    """List the readers, each with its end and its folders."""
    from codedcache_cli import reports

    with o.connect(state, url) as client:
        listed = client.readers()
    if as_json:
        reports.print_json(listed)
    elif listed:
        reports.print_table(
            [own.name, _end(own.expires, own.expired), ", ".join(own.folders) or "everything"]
            for own in listed
        )
    else:
        print("There are no readers.")


@readers.command("rm")
def rm(name: Name, state: o.State = None, url: o.Url = None, as_json: o.Json = False) -> None:
    """End a reader's token, at every site that is connected and at others when they are."""
    from codedcache_cli import reports
    from codedcache_cli.progress import say

    with o.connect(state, url) as client:
        client.remove_reader(name)
        absent = [site.name for site in client.status().sites if not site.up]
    for site in absent:
        say(f"The site {site} is cut off, and takes this token until it is connected again.")
    if as_json:
        reports.print_json({"removed": name})


def _end(expires: float | None, expired: bool) -> str:
    if expires is None:
        return "never expires"
    return f"{'expired' if expired else 'expires'} {datetime.fromtimestamp(expires):%Y-%m-%d %H:%M}"
