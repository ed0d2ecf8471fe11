"""The REST API under /v1. Each module has a function `router` that is handed what it calls.

    files           listing, storing, renaming and deleting files; start here
    placement       filling the caches
    pins            the files that are wanted at every site
    deliveries      ordering deliveries, their reports, and the traffic
    members         retiring users and adding servers
    readers         the tokens that can only read
    operating       status, scrub, heal and recovery
    sites           the feed that a site follows, and its reports
    between_nodes   what only the other nodes call: heartbeats, and the steps of a read

A route's docstring is its public description. Users may read; `RULES` says what else they may do.
"""

from codedcache.limits import (
    MAX_FILE_BYTES,
    MAX_GROUP_BYTES,
    MAX_HEARTBEAT_BYTES,
    MAX_JSON_BYTES,
    MAX_READER_BYTES,
)
from codedcache.web.rules import Rule
from codedcache.wire.groups import MOST_HEAD_BYTES

RULES = (
    Rule("/v1/requests", ["POST"], users=True),
    Rule("/v1/commands/", ["POST"], users=True),
    Rule("/v1/enrolments", ["POST"], users=True),
    Rule("/v1/sites/", ["POST"], users=True, limit=MAX_HEARTBEAT_BYTES, joining=True),
    Rule("/v1/nodes", ["POST"], users=True, limit=MAX_HEARTBEAT_BYTES, joining=True),
    Rule("/v1/deliveries", ["POST"], users=True, limit=MAX_JSON_BYTES),
    Rule("/v1/placement", ["POST"], limit=MAX_JSON_BYTES),
    Rule("/v1/switches", ["POST"], limit=MAX_JSON_BYTES, for_commands=True),
    Rule("/v1/readers", ["POST"], limit=MAX_READER_BYTES),
    Rule("/v1/groups", ["POST"], limit=MOST_HEAD_BYTES + MAX_GROUP_BYTES, for_commands=True),
    Rule("/v1/files/", ["PUT"], limit=MAX_FILE_BYTES, streamed=True),
)
