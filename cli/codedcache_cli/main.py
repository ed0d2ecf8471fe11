"""The entry point: it gathers the commands, and turns errors into sentences and exit statuses."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from codedcache.errors import CodedCacheError, NotFoundError, UsageError
from codedcache_cli.commands import (
    cluster,
    delivery,
    deploy,
    files,
    members,
    operating,
    readers,
    replaying,
    studies,
)

app = typer.Typer(
    help="Coded caching over an erasure-coded store: one message serves several users.",
    epilog="To see it work: codedcache demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

_EXAMPLES: dict[Callable[..., None], str] = {
    delivery.demo: "demo ~/videos --out received --cache 25%",
    studies.plan: "plan --data-servers 2 --parity 1 --t 3 --requests A1,A2,A3,B4,B1,B2",
    studies.compare: "compare --users 15 --files 20 --cache 4files",
    studies.curves: "curves --out figures",
    cluster.up: "up --state ~/cluster",
    files.put: "put ~/videos --state ~/cluster",
    files.sync: "sync ~/videos --name videos --delete --state ~/cluster",
    files.ls: "ls --state ~/cluster",
    files.mv: "mv clips archive/clips --state ~/cluster",
    files.rm: "rm trailer.mp4 --state ~/cluster",
    delivery.place: "place --cache 2GiB --state ~/cluster",
    files.pin: "pin releases/2.0/ --state ~/cluster",
    delivery.deliver: "deliver --requests film.mp4,-,B2 --out received --state ~/cluster",
    files.get: "get film.mp4 --user 3 -o film.mp4 --state ~/cluster",
    replaying.replay: "replay reads.csv --simulate --link 50Mbit --cache 25%",
    operating.status: "status --state ~/cluster",
    operating.scrub: "scrub --state ~/cluster",
    operating.heal: "heal B --state ~/cluster",
    operating.recover: "recover --state ~/cluster",
    cluster.serve: "serve storage --name A --data-dir /srv/a --coordinator http://hub:8000",
    cluster.token: "token --user --state ~/cluster",
    deploy.compose: "compose --data-servers 2 --parity 1 --users 6 > small.yml",
    deploy.stack: "stack --users 20 > stack.yml",
    deploy.mirror: "mirror http://127.0.0.1:8020",
}
"""The commands in the order of the help, each with the example that ends its own."""
for _command, _example in _EXAMPLES.items():
    app.command(epilog=f"\b\nExample:\n  codedcache {_example}")(_command)
app.add_typer(readers.readers, name="readers")
app.add_typer(members.users, name="users")
app.add_typer(members.servers, name="servers")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"codedcache {version('codedcache')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def _start_quickly() -> None:
    """Skip work that the commands have no use for: a third of a simple command's time."""
    # httpx loads its own command line, with rich and pygments, unless that fails to import.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    # pydantic would read the metadata of every installed package.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # Python would search all that was loaded for garbage, twice, on its way out.
    atexit.register(gc.freeze)


def main() -> None:
    _start_quickly()
    # NumPy's BLAS is of no use here, and its threads would not survive a fork.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Whatever stops a command lets it clean up, as Ctrl-C does.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    try:
        app(prog_name="codedcache")
    except CodedCacheError as error:
        misuse = isinstance(error, UsageError) and not isinstance(error, NotFoundError)
        _fail(str(error), 2 if misuse else 1)
    except BrokenPipeError:
        # Whatever read the output has had enough, as `head` does.
        os._exit(128 + signal.SIGPIPE)
    except OSError as error:
        where = f"{error.filename2 or error.filename}: " if error.filename else ""
        _fail(f"{where}{error.strerror or error}.", 1)


def _fail(message: str, status: int) -> None:
    print(f"codedcache: {message}", file=sys.stderr)
    sys.exit(status)
