"""Tables of requests, weights and traces, read as people save them, and CSV that is safe to open.

`text` turns bytes into cells, `numbers` reads the numbers in them, and `reading` finds a format's
columns. `requests`, `weights` and `traces` are the formats.
"""

from codedcache_cli.tables.requests import read_requests
from codedcache_cli.tables.traces import read_trace
from codedcache_cli.tables.weights import read_weights
from codedcache_cli.tables.writing import write_csv

__all__ = ["read_requests", "read_trace", "read_weights", "write_csv"]
