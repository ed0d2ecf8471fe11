"""Commands that write the files which run a cluster in containers."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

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


def _deployment(users: int, site: bool, **options: object) -> "Deployment":
    from codedcache.coding.store import Store
    from codedcache_cli.deployment.cluster import Deployment

    given: dict[str, Any] = o.given(**options)
    return Deployment(Store(**given), users, site)
