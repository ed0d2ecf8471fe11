"""The library's names as one reader sees them. Every look-up of every front goes through here.

A reader that may read only some folders sees a library that holds nothing else. So a name outside
them gets the same error as one that does not exist, and a folder above them shows only the way to
them.
"""

from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from urllib.parse import quote, urlencode

from codedcache.errors import NotFoundError
from codedcache.limits import PAGE_ENTRIES
from codedcache.names import composed, url_path
from codedcache.wire.api import FileInfo
from codedcache.wire.nodes import FileEntry, FolderListing, KeyListing
from codedcache.wire.readers import Grant
from codedcache_user.node import UserNode


def name_of(key: FileInfo | str) -> str:
    return key if isinstance(key, str) else key.name


class View:
    """Looks up names at the coordinator for one reader."""

    def __init__(self, node: UserNode, grant: Grant) -> None:
        self._node, self._folders = node, tuple(grant.folders) or ("",)

    async def file(self, name: str) -> FileEntry | None:
        """The file that a name stands for, which may be stored in another Unicode form."""
        path = f"/entries/{url_path(name)}"
        with suppress(NotFoundError):
            if self._may_allow(name):
                entry = FileEntry.model_validate_json(await self._node.ask("GET", path))
                return entry if entry.file.name.startswith(self._folders) else None
        return None

    async def folder(self, prefix: str) -> FolderListing | None:
        """All that lies directly under a prefix, which is empty or ends with a slash."""
        if not self._may_allow(prefix):
            return await self._above(prefix)
        listing = page = await self._page(prefix)
        while listing and page and page.last is not None:
            if page := await self._page(prefix, page.last):
                listing.files += page.files
                listing.folders |= page.folders
        return listing

    async def keys(
        self, prefix: str, delimiter: str = "", after: str = "", page: int = PAGE_ENTRIES
    ) -> AsyncGenerator[FileInfo | str, None]:
        """The files whose names begin with `prefix`, as in a `KeyListing`, fetched page by page."""
        for folder in self._folders:
            more = folder.startswith(prefix) or prefix.startswith(folder)
            while more:
                asked = {"prefix": prefix, "delimiter": delimiter, "after": after, "within": folder}
                reply = await self._ask("keys", **asked, limit=page)
                keys = KeyListing.model_validate_json(reply).keys
                for key in keys:
                    after = name_of(key)
                    yield key
                more = len(keys) == page

    async def files(self, prefix: str) -> list[FileInfo]:
        return [key async for key in self.keys(prefix) if isinstance(key, FileInfo)]

    async def has(self, prefix: str) -> bool:
        """Whether any file's name begins with `prefix`."""
        async with aclosing(self.keys(prefix, page=1)) as keys:
            return await anext(keys, None) is not None

    def _may_allow(self, name: str) -> bool:
        """Whether any Unicode form of it is in the reader's folders. The stored one decides."""
        return composed(name).startswith(tuple(map(composed, self._folders)))

    async def _above(self, prefix: str) -> FolderListing | None:
        """A folder that is not the reader's own, with only the ways to those that are."""
        listing = FolderListing(files=[], folders={})
        for folder in self._folders:
            leads = composed(folder).startswith(composed(prefix))
            if leads and (page := await self._page(folder, limit=1)):
                name = folder.split("/")[prefix.count("/")]
                listing.folders[name] = max(page.modified, listing.folders.get(name, page.modified))
        return listing if listing.folders or not prefix else None

    async def _page(
        self, prefix: str, after: str = "", limit: int = PAGE_ENTRIES
    ) -> FolderListing | None:
        with suppress(NotFoundError):
            reply = await self._ask("folder", prefix=prefix, after=after, limit=limit)
            page = FolderListing.model_validate_json(reply)
            return page if page.prefix.startswith(self._folders) else None
        return None

    async def _ask(self, route: str, **query: str | int) -> bytes:
        return await self._node.ask("GET", f"/{route}?{urlencode(query, quote_via=quote)}")
