"""The containers of a cluster, as far as Compose and Swarm agree on them.

Storage servers are on the network `storage` alone and users on `site` alone. Only the coordinator
and the relay are on both. The relay and the users are never given the operator's token. `serve
site` may take the relay's place, and the users then call nothing else.
"""

from dataclasses import asdict, dataclass
from typing import Literal

from codedcache.coding.store import Store
from codedcache.errors import UsageError

PORT = 8000
"""Every node listens on this port of its own container."""
COORDINATOR_URL = f"http://coordinator:{PORT}"
MAX_USER_CONTAINERS = 200


@dataclass(frozen=True)
class Node:
    """The container of one node. `options` are those of its `codedcache serve`."""

    service: str
    """Its name as a service, which is also its host's name and its volume's."""
    role: Literal["coordinator", "storage", "relay", "site", "user"]
    options: dict[str, object]

    @property
    def networks(self) -> str:
        return {"storage": "[storage]", "user": "[site]"}.get(self.role, "[storage, site]")

    @property
    def token(self) -> str:
        """The name of the volume or the secret that holds its token."""
        return "operator-token" if self.role in ("coordinator", "storage") else "users-token"

    @property
    def command(self) -> str:
        return f"serve {self.role} {_flags(self.options)}"


@dataclass(frozen=True)
class Deployment:
    """A cluster in containers: a coordinator, the store's servers, a relay, and a node per user."""

    store: Store
    users: int
    site: bool = False

    def __post_init__(self) -> None:
        if not 1 <= self.users <= MAX_USER_CONTAINERS:
            raise UsageError(
                f"A deployment cannot have {self.users} users, each a container; choose 1 to "
                f"{MAX_USER_CONTAINERS}, and add more with `codedcache serve user`."
            )

    @property
    def front(self) -> Literal["relay", "site"]:
        """The service through which the users fetch."""
        return "site" if self.site else "relay"

    @property
    def nodes(self) -> list[Node]:
        def member(service: str) -> dict[str, object]:
            return {"advertise": f"http://{service}:{PORT}"}

        named = {"name": "site"} if self.site else {}
        servers = {f"server-{name.lower()}": name for name in self.store.names}
        users = {f"user-{number}": number for number in range(1, self.users + 1)}
        at = {"coordinator": f"http://site:{PORT}"} if self.site else {}
        return [
            Node("coordinator", "coordinator", asdict(self.store)),
            *(Node(s, "storage", {"name": name, **member(s)}) for s, name in servers.items()),
            Node(self.front, self.front, {**named, **member(self.front)}),
            *(Node(s, "user", {"name": name, **member(s), **at}) for s, name in users.items()),
        ]

    def heading(self, command: str) -> str:
        """A comment that says how to write the same file again."""
        flags = _flags(asdict(self.store) | {"users": self.users})
        return f"# Written by:\n#   codedcache {command} {flags}{' --site' * self.site}"

    @property
    def node_settings(self) -> str:
        return _NODE_SETTINGS.replace("http://relay:", f"http://{self.front}:")


_NODE_SETTINGS = f"""\
  image: ${{CODEDCACHE_IMAGE:-codedcache}}
  init: true
  read_only: true
  # A node may take 25 s to finish its work.
  stop_grace_period: 30s
  cap_drop: [ALL]
  # The engine resolves the nodes' names. This keeps an absent node's name from being looked up
  # outside, where a stranger could answer to it and be sent the token.
  dns: 127.0.0.1
  environment:
    # Some engines leave such a look-up unanswered, and a node cannot stop while it waits.
    RES_OPTIONS: "timeout:1 attempts:3"
    CODEDCACHE_COORDINATOR: {COORDINATOR_URL}
    CODEDCACHE_RELAY: http://relay:{PORT}
    # How fast each user may send to the others, such as 10Mbit or unlimited.
    CODEDCACHE_SHARE: "${{CODEDCACHE_SHARE:-off}}"\
"""


def _flags(options: dict[str, object]) -> str:
    return " ".join(f"--{key.replace('_', '-')} {value}" for key, value in options.items())
