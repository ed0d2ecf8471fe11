"""Limits on input. Each is far above real use, and input past one is refused before any work."""

MAX_FILE_BYTES = 256 << 30
MAX_NAME_CHARACTERS = 4096
"""Even when each takes twelve bytes in a URL, a request's head stays within its limit."""
MAX_PART_CHARACTERS = 255
"""What NTFS and APFS allow between two slashes."""
MAX_GROUP_FILES, MAX_GROUP_BYTES = 256, 4 << 20
"""The files that are stored in one request, and their bytes, which the coordinator keeps in memory
so that it can send them elsewhere if a server fails."""
PAGE_ENTRIES = 1000
"""The most entries in one page of a listing."""
MAX_USERS = 10_000
MAX_SITES = 1000
MAX_OPEN_REQUESTS = 20_000
MAX_WAVE = 1000
"""The requests of a delivery that start together. The others are not refused, but wait."""
MAX_WINDOW_SECONDS = 60
LAST_TIME = 2.5e11
"""The latest time of a file, in seconds since 1970. Its year still has four digits."""
UNLIMITED = 1e15
"""The highest speed, in bytes a second. It stands for no limit, since JSON has no infinity."""
MAX_JSON_BYTES = 64 << 20
"""A body that grows with the library: a delivery, a placement, or an order to a storage server."""
MAX_HEARTBEAT_BYTES = 4 << 20
"""It has up to 64 bytes for each open request, and 160 for each user."""
MAX_SMALL_BODY_BYTES = 1 << 20
"""Any other body. The longest lists every user."""
MAX_PROPFIND_BYTES = 16 << 10
"""A WebDAV query. Those of real clients name a few dozen properties."""
MAX_JSON_ITEMS = 10 * MAX_OPEN_REQUESTS
"""The strings, commas and opening brackets in a body that users may send; a request takes six."""
MAX_HEAD_BYTES = 64 << 10
"""A request's line and headers."""
MAX_RANGES = 256
"""Ranges in one HTTP request, which keeps the header within the 8 KiB that proxies accept."""
MAX_PINS = 100
"""Each goes to every site with the origin's state, and comes back in its reports."""
MAX_READERS = 1000
MAX_READER_BYTES = 16 << 10
"""The body that adds a reader, with its folders. Every site and user node holds them all."""
