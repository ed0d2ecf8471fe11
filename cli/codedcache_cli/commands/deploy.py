"""Commands for containers: the files that run a cluster in them, and containerd's mirror."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from codedcache_cli import options as o

if TYPE_CHECKING:
    from codedcache_cli.deployment.cluster import Deployment

Users = Annotated[int, Option(help="Users, each a container.")]
Site = Annotated[
    bool, Option("--site", help="Serve the users from a site, in place of a lone relay.")
]


def compose(
    data_servers: o.DataServers = None,
    parity: o.Parity = None,
    users: Users = 8,
    layout: o.Layout = None,
    code: o.Code = None,
    site: Site = False,
) -> None:
    """Print a Compose file for a cluster of this shape. Save it beside the Dockerfile."""
    from codedcache_cli.deployment.compose import compose_file

    deployment = _deployment(
        users, site, data_servers=data_servers, parity=parity, layout=layout, code=code
    )
    print(compose_file(deployment), end="")


def stack(
    data_servers: o.DataServers = None,
    parity: o.Parity = None,
    users: Users = 8,
    layout: o.Layout = None,
    code: o.Code = None,
    site: Site = False,
) -> None:
    """Print a Docker Swarm stack file for a cluster of this shape."""
    from codedcache_cli.deployment.stack import stack_file

    deployment = _deployment(
        users, site, data_servers=data_servers, parity=parity, layout=layout, code=code
    )
    print(stack_file(deployment), end="")


def mirror(
    node: Annotated[str, Argument(metavar="URL", help="A user node, best on this machine.")],
    folder: Annotated[Path, Option(metavar="DIR", help="containerd's config_path.")] = Path(
        "/etc/containerd/certs.d"
    ),
    wait: Annotated[
        int, Option(min=1, max=86400, help="Seconds that a pull waits for the node's next bytes.")
    ] = 10,
) -> None:
    """Make a user node containerd's registry mirror while it answers, until Ctrl-C."""
    from codedcache_cli.mirror.watch import keep_mirroring

    with suppress(KeyboardInterrupt):
        keep_mirroring(node, folder, wait)


def _deployment(users: int, site: bool, **options: object) -> "Deployment":
    from codedcache.coding.store import Store
    from codedcache_cli.deployment.cluster import Deployment

    given: dict[str, Any] = o.given(**options)
    return Deployment(Store(**given), users, site)
