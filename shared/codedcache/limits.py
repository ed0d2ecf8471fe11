"""Limits on input. Each is far above real use, and input past one is refused before any work."""

MAX_FILE_BYTES = 256 << 30
MAX_NAME_BYTES = 1024
MAX_NAME_PART_BYTES = 255
"""What common file systems allow between two slashes."""
MAX_USERS = 10_000
MAX_OPEN_REQUESTS = 20_000
MAX_WINDOW_SECONDS = 60
MAX_JSON_BYTES = 64 << 20
MAX_HEAD_BYTES = 64 << 10
"""A request's line and headers."""
MAX_RANGES = 256
"""Ranges in one HTTP request, which keeps the header within the 8 KiB that proxies accept."""
