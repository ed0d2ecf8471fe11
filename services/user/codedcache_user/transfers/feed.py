"""A request's steps, as its coordinator sends them."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from codedcache.wire.jobs import Assignment
from codedcache.wire.problems import parse_answer
from codedcache.wire.remedies import COORDINATOR
from codedcache_user.node import UserNode


async def assignments(node: UserNode, request: str) -> AsyncGenerator[Assignment, None]:
    """Each step, checked. The feed may end before the request is complete."""
    last = None
    async with aclosing(node.feed(f"/requests/{request}/steps")) as lines:
        async for line in lines:
            yield (last := parse_answer(Assignment, line, COORDINATOR).completed(last))
