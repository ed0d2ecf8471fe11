"""The coordinator's options. Each is also an environment variable, CODEDCACHE_<NAME>."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field
from pydantic_settings import NoDecode

from codedcache.coding.store import Store
from codedcache.limits import MAX_WINDOW_SECONDS
from codedcache.plans.plan import Favour
from codedcache.units import Hours, parse_hours
from codedcache.web.settings import NodeSettings
from codedcache.wire.sites import Policy


def _listed(value: object) -> object:
    """Take an environment variable's one string like a flag that was given once."""
    return [value] if isinstance(value, str) else value


def _hours(value: object) -> Hours | None:
    return None if value is None else parse_hours(str(value))


class Settings(NodeSettings):
    """The kind of store, how requests are served, and when upkeep runs."""

    data_servers: int = 4
    parity: int = 2
    code: Literal["raid", "msr"] = "raid"
    layout: Literal["whole", "striped"] = "whole"
    window: Annotated[float, Field(ge=0, le=MAX_WINDOW_SECONDS)] = 0
    """How many seconds a streamed request waits for others, so that they all start together."""
    favour: Favour = "time"
    link: Annotated[tuple[str, ...], NoDecode, BeforeValidator(_listed)] = ()
    """Speeds such as "A=10Mbit,*=50Mbit", in place of those that are measured."""
    site_link: str | None = None
    upkeep: Literal["on", "off"] = "on"
    learn: Literal["on", "off"] = "on"
    """Whether the caches follow what is read."""
    quiet_hours: Annotated[Hours | None, NoDecode, BeforeValidator(_hours)] = None
    """When fills may use the line and upkeep may scrub, in the coordinator's local time."""
    settle: Annotated[float, Field(ge=0, le=86400)] = 30
    """The seconds for which the catalogue must be still before upkeep places its changes."""
    scrub_days: Annotated[float, Field(gt=0, le=3650)] = 7
    """The days from the end of one scrub of a server to the start of its next."""

    @property
    def policy(self) -> Policy:
        shared = self.model_dump(include={"favour", "link", "site_link", "quiet_hours", "settle"})
        return Policy(**shared, upkeep=self.upkeep == "on", learn=self.learn == "on")

    @property
    def store(self) -> Store:
        return Store(self.data_servers, self.parity, self.code, self.layout)
