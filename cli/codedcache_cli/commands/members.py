"""Commands that change who belongs to a cluster."""

from typing import Annotated

from typer import Argument, Typer

from codedcache_cli import options as o


def group(summary: str, example: str) -> Typer:
    epilog = f"\b\nExample:\n  codedcache {example} --state ~/cluster"
    return Typer(help=summary, epilog=epilog, no_args_is_help=True, rich_markup_mode=None)


users = group("Retire a user, or take one back.", "users remove 3")
servers = group("Add a data server.", "servers add E")
User = Annotated[int, Argument(metavar="K")]


@users.command("remove")
def retire(user: User, state: o.State = None, url: o.Url = None, as_json: o.Json = False) -> None:
    """Retire a user: it is no longer listed, filled or served. The other caches stay valid."""
    from codedcache_cli import reports

    with o.connect(state, url) as client:
        client.retire_user(user)
    if as_json:
        reports.print_json({"retired": user})
    else:
        print(f"User {user} is retired. Its node may be stopped, and its folder deleted.")


@users.command("add")
def restore(user: User, state: o.State = None, url: o.Url = None, as_json: o.Json = False) -> None:
    """Take a retired user back. A new user needs no command: start its node."""
    from codedcache_cli import reports

    with o.connect(state, url) as client:
        client.restore_user(user)
    if as_json:
        reports.print_json({"restored": user})


@servers.command("add")
def add_server(
    name: Annotated[str, Argument(metavar="NAME", help="The next free letter.")],
    state: o.State = None,
    url: o.Url = None,
    as_json: o.Json = False,
) -> None:
    """Grow a raid store of whole files by one data server. No parity is rewritten."""
    from codedcache_cli import reports

    with o.connect(state, url) as client:
        store = client.add_server(name)
    if as_json:
        reports.print_json(store)
    else:
        print(
            f"The store now has {store.data_servers} data servers. Unless `up` runs it, start the "
            f"new one with `codedcache serve storage --name {name.strip().upper()}`."
        )
