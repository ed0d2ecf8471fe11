"""A user as a sender: bundles and pieces for its neighbours, made from its own cache.

A request names only a plan or a piece. The plan comes from the coordinator, and every byte from a
unit of the cache, so nothing that a request says can make the node read or fetch anything else.
"""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial

from fastapi import Request, Response

from codedcache.coding.caching import Unit
from codedcache.coding.ndarrays import Bytes
from codedcache.coding.placement import Pattern, Shard, Span
from codedcache.errors import (
    CacheError,
    DamageError,
    ForbiddenError,
    NotFoundError,
    UnavailableError,
)
from codedcache.execution.checks import check_objects, check_plan
from codedcache.execution.sending import Sender
from codedcache.limits import UNLIMITED
from codedcache.web.app import BETWEEN_NODES, Service
from codedcache.web.bundles import add_bundle_route, bundle_path, is_piece, work_of
from codedcache.web.logs import working_on
from codedcache.web.member import COORDINATOR
from codedcache.web.pieces import admit_piece
from codedcache.wire.api import Traffic
from codedcache.wire.jobs import SharedPlan
from codedcache.wire.nodes import JobId
from codedcache.wire.problems import parse_answer
from codedcache_user.node import UserNode
from codedcache_user.pacing import Pacer

_KEPT_PLANS = 32


def add_sharing_routes(app: Service, node: UserNode) -> None:
    sharing = _Sharing(node)

    async def bundle(request: Request) -> Response:
        """This user's messages to its neighbours for one slice of one leg of a plan, or a piece."""
        job, leg, index = bundle_path(request)
        user, work = node.user(int(request.path_params["user"])), work_of(request.headers, job)
        if not node.share:
            raise ForbiddenError(f"User {user} does not share; its owner may give it --share.")
        working_on(work.id or "-")
        if is_piece(job):
            body, works = await sharing.piece(user, job, leg, index), [work.id] * bool(work.id)
        else:
            body, works = await sharing.bundle(user, job, leg, index)
        own = [f"{identifier}/{user}" for identifier in works]
        return node.counts.response(body, own, delivered=not work.filling, pace=sharing.pace)

    add_bundle_route(app, "/v1/users/{user}/bundles", bundle)

    @app.get("/v1/users/{user}/sent/{job}", tags=[BETWEEN_NODES])
    async def sent(user: int, job: JobId) -> Traffic:
        """What this user has sent to its neighbours for a recent delivery."""
        return node.counts.by_work.get(f"{job}/{node.user(user)}", Traffic())


class _Sharing:
    """Makes this node's bundles and pieces for its neighbours, and remembers their latest plans."""

    def __init__(self, node: UserNode) -> None:
        self._node, self._sender = node, Sender()
        self._plans: OrderedDict[str, SharedPlan] = OrderedDict()
        self.pace = Pacer(node.share).chunks if 0 < node.share < UNLIMITED else None
        # A thread of its own, so that the node's own reads never hold up its neighbours'.
        self._worker = node.member.disk.pool("read")

    async def bundle(self, user: int, job: str, leg: int, index: int) -> tuple[bytes, list[str]]:
        """A bundle, and the deliveries for which it counts."""
        shared, cache = await self._plan(job), self._node.caches[user]

        def read(pattern: Pattern, unit: Unit, spans: Sequence[Span], at: int, out: Bytes) -> None:
            which = pattern, unit, spans, len(out)
            cache.reader(shared.plan.store.planes, shared.objects, *which).read(at, out, check=True)

        make = partial(self._sender.shared_bundle, shared.plan, user, leg, index, read)
        return await self._make(user, make), shared.deliveries

    async def piece(self, user: int, name: str, first: int, last: int) -> bytes:
        piece, stored, digest = await admit_piece(self._node.member, name, first, last)
        if piece.neighbour != user or digest:
            raise NotFoundError(f"This piece is not one for user {user} to send.")
        which = (
            (Shard(0, 0),),
            [Span(0, piece.start, (piece.length,))],
            piece.pattern.array.held,
        )
        reader = self._node.caches[user].reader(piece.planes, {0: (stored,)}, piece.pattern, *which)
        read = partial(reader.read, check=True)
        return await self._make(user, partial(self._sender.shared_piece, piece, read))

    async def _plan(self, job: str) -> SharedPlan:
        shared = self._plans.pop(job, None)
        if shared is None:
            reply = await self._node.ask("GET", f"/plans/{job}")
            shared = parse_answer(SharedPlan, reply, COORDINATOR)
            check_plan(shared.plan)
            check_objects(shared.plan.rows, shared.objects)
        self._plans[job] = shared
        if len(self._plans) > _KEPT_PLANS:
            self._plans.popitem(last=False)
        return shared

    async def _make(self, user: int, make: Callable[[], Bytes]) -> bytes:
        try:
            return await self._worker.compute(lambda: make().tobytes())
        except CacheError as error:
            # To its receiver, a CacheError would mean the receiver's own cache.
            kind = UnavailableError if self._worker.problem() else DamageError
            raise kind(str(error), node=str(user)) from None
