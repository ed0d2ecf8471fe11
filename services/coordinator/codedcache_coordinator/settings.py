"""What the coordinator is told."""

from typing import Annotated, Literal

from pydantic import Field

from codedcache.coding.store import Store
from codedcache.limits import MAX_WINDOW_SECONDS
from codedcache.web.settings import NodeSettings


class Settings(NodeSettings):
    """The coordinator's options: the shape of the store, and how requests are gathered."""

    data_servers: int = 4
    parity: int = 2
    code: Literal["raid", "msr"] = "raid"
    layout: Literal["whole", "striped"] = "whole"
    window: Annotated[float, Field(ge=0, le=MAX_WINDOW_SECONDS)] = 0.25
    """How many seconds a streamed request waits for others to share its delivery."""

    @property
    def store(self) -> Store:
        return Store(self.data_servers, self.parity, self.code, self.layout)
