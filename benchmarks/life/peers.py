"""What exact LRU caches of whole files would fetch over the line. This is computed, not counted."""

from collections import defaultdict

from codedcache.replay.baselines import LruCache
from codedcache.replay.trace import Trace


def lru_bytes(trace: Trace, at_site: int, each_user: int = 0) -> int:
    """With a cache of `at_site` bytes at the site, behind one of `each_user` at each user."""
    site, users = LruCache(at_site), defaultdict[int, LruCache](lambda: LruCache(each_user))
    fetched = 0
    for _, user, file in trace.reads:
        if users[user].hit(file):
            continue
        users[user].add(file, size := trace.sizes[file])
        if not site.hit(file):
            site.add(file, size)
            fetched += size
    return fetched
