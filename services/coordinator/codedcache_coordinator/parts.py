"""The parts of the coordinator that every operation works with."""

from codedcache.web.app import Background
from codedcache.web.folder import Folder
from codedcache_coordinator.activity import Activities
from codedcache_coordinator.catalogue import Catalogue
from codedcache_coordinator.database import Database
from codedcache_coordinator.janitor import Janitor
from codedcache_coordinator.nodes import Nodes
from codedcache_coordinator.segment_log import SegmentLog
from codedcache_coordinator.settings import Settings


class Parts:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.store = settings, settings.store
        self.folder = Folder(settings.data_dir, "coordinator", "coordinator")
        self.database = Database(settings.data_dir / "catalogue.sqlite", self.store)
        self.background = Background()
        self.catalogue = Catalogue(self.database, self.store)
        self.segment_log = SegmentLog(self.database)
        self.nodes = Nodes(settings, self.database, self.catalogue, self.background)
        self.janitor = Janitor(self.catalogue, self.nodes)
        self.activities = Activities()
        self.folder.join(self.nodes.cluster)

    async def close(self) -> None:
        await self.background.stop()
        await self.nodes.close()
        self.database.close()
