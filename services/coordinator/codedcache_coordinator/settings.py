"""What the coordinator is told."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field
from pydantic_settings import NoDecode

from codedcache.coding.plan import Favour
from codedcache.coding.store import Store
from codedcache.limits import MAX_WINDOW_SECONDS
from codedcache.web.settings import NodeSettings


def _listed(value: object) -> object:
    """An option may be repeated, where a variable is one string."""
    return [value] if isinstance(value, str) else value


class Settings(NodeSettings):
    """The coordinator's options: the shape of the store, and how requests are gathered."""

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

    @property
    def store(self) -> Store:
        return Store(self.data_servers, self.parity, self.code, self.layout)
