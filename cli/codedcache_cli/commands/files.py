"""Commands on the catalogue's files."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from codedcache.errors import UsageError
from codedcache_cli import options as o

Name = Annotated[str, Argument(metavar="NAME")]


def put(
    paths: Annotated[list[Path], Argument(metavar="PATH...", help="Files, or folders of files.")],
    name: Annotated[
        str | None, Option(help="The file's name, or a prefix for a folder's files.")
    ] = None,
    weights: o.Weights = None,
    state: o.State = None,
    as_json: o.Json = False,
) -> None:
    """Store files. One with a name that exists replaces it."""
    from codedcache_cli import reports
    from codedcache_cli.library import find_files, store_files
    from codedcache_cli.tables import read_weights

    files = find_files(paths, name)
    given = read_weights(weights, files) if weights else {}
    with o.connect(state) as client:
        stored = store_files(client, files, given)
    (reports.print_json if as_json else reports.print_files)(stored)


def ls(state: o.State = None, as_json: o.Json = False) -> None:
    """List the files, each with its slot and size."""
    from codedcache_cli import reports

    with o.connect(state) as client:
        (reports.print_json if as_json else reports.print_files)(client.files())


def rm(name: Name, state: o.State = None, as_json: o.Json = False) -> None:
    """Delete a file."""
    from codedcache_cli import reports

    with o.connect(state) as client:
        client.remove(name)
    if as_json:
        reports.print_json({"removed": name})


def get(
    name: Name,
    user: Annotated[int, Option(help="The user whose node and cache serve it.")] = 1,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="By default, its name's last part."),
    ] = None,
    state: o.State = None,
    as_json: o.Json = False,
) -> None:
    """Fetch one file through a user's node."""
    from codedcache_cli import reports
    from codedcache_cli.progress import counting

    target = output or Path()
    if target.is_dir():
        target /= name.rpartition("/")[2]
    if target.exists() and not target.is_file():
        raise UsageError(f"{target} is not a regular file; name another with -o.")
    with (
        o.connect(state) as client,
        counting(f"Fetching {reports.printable(name)}", None) as advance,
    ):
        info = client.get(name, target, user=user, progress=advance)
    if as_json:
        reports.print_json({**info.model_dump(), "output": str(target)})
