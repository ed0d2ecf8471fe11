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
from codedcache.coding.placement import Pattern, Span
from codedcache.errors import (
    CacheError,
    DamageError,
    ForbiddenError,
    NotFoundError,
    UnavailableError,
)
from codedcache.execution.checks import check_objects, check_plan
from codedcache.execution.inputs import detached
from codedcache.execution.sending import Sender
from codedcache.limits import UNLIMITED
from codedcache.web.app import Service
from codedcache.web.logs import working_on
from codedcache.web.pieces import admit_piece
from codedcache.web.transfers import Work, add_transfer_routes, bundle_path, piece_path
from codedcache.wire.jobs import SendJob
from codedcache.wire.problems import parse_answer
from codedcache.wire.remedies import COORDINATOR
from codedcache.wire.unit_names import lent_unit
from codedcache_user.node import UserNode
from codedcache_user.sharing.pacer import Pacer

_KEPT_PLANS = 32


def add_sharing_routes(app: Service, node: UserNode) -> None:
    sharing = _Sharing(node)

    def sharer(request: Request) -> int:
        user = node.user(int(request.path_params["user"]))
        if not node.share:
            raise ForbiddenError(f"User {user} does not share; its owner may give it --share.")
        return user

    def counted(user: int, body: memoryview, works: list[str], *, delivered: bool) -> Response:
        own = [f"{identifier}/{user}" for identifier in works]
        return node.counts.response(body, own, delivered=delivered, pace=sharing.pace)

    async def bundle(request: Request) -> Response:
        """This user's messages to its neighbours for one slice of one leg of a plan."""
        (job, leg, index), user = bundle_path(request), sharer(request)
        working_on(job)
        return counted(user, *await sharing.bundle(user, job, leg, index), delivered=True)

    async def piece(request: Request) -> Response:
        """The bytes of this user's cache that the query describes."""
        path, user, work = piece_path(request), sharer(request), Work.stated(request.headers)
        working_on(work.id or "-")
        body = await sharing.piece(user, *path)
        return counted(user, body, [work.id] * bool(work.id), delivered=not work.filling)

    add_transfer_routes(app, "/v1/users/{user}", bundle, piece)


class _Sharing:
    """Makes this node's bundles and pieces for its neighbours, and remembers their latest plans."""

    def __init__(self, node: UserNode) -> None:
        self._node, self._sender = node, Sender()
        self._plans: OrderedDict[str, SendJob] = OrderedDict()
        self.pace = Pacer(node.share).chunks if 0 < node.share < UNLIMITED else None
        # A thread of its own, so that the node's own reads never hold up its neighbours'.
        self._worker = node.member.disk.pool("read")

    async def bundle(
        self, user: int, job: str, leg: int, index: int
    ) -> tuple[memoryview, list[str]]:
        """A bundle, and the deliveries for which it counts."""
        shared, cache = await self._plan(job), self._node.caches[user]

        def read(pattern: Pattern, unit: Unit, spans: Sequence[Span], at: int, out: Bytes) -> None:
            which = pattern, unit, spans, len(out)
            cache.reader(shared.plan.store.planes, shared.objects, *which).read(at, out, check=True)

        make = partial(self._sender.shared_bundle, shared.plan, user, leg, index, read)
        return await self._make(user, make), shared.deliveries

    async def piece(self, user: int, identifier: str, query: str) -> memoryview:
        named = await admit_piece(self._node.member, identifier, query)
        piece, cache = named.piece, self._node.caches[user]
        if piece.neighbour != user or named.digest:
            raise NotFoundError(f"This piece is not one for user {user} to send.")
        name = named.unit or lent_unit(piece, named.stored)
        reader = cache.reader_of(name, piece.grid, piece.length, piece.pattern.array.held)
        read = partial(reader.read, check=True)
        return await self._make(user, partial(self._sender.shared_piece, piece, read))

    async def _plan(self, job: str) -> SendJob:
        shared = self._plans.pop(job, None)
        if shared is None:
            reply = await self._node.ask("GET", f"/plans/{job}")
            shared = parse_answer(SendJob, reply, COORDINATOR)
            check_plan(shared.plan)
            check_objects(shared.plan.rows, shared.objects)
        self._plans[job] = shared
        if len(self._plans) > _KEPT_PLANS:
            self._plans.popitem(last=False)
        return shared

    async def _make(self, user: int, make: Callable[[], Bytes]) -> memoryview:
        try:
            return await self._worker.compute(lambda: detached(make()))
        except CacheError as error:
            # To its receiver, a CacheError would mean the receiver's own cache.
            kind = UnavailableError if self._worker.problem() else DamageError
            raise kind(str(error), node=str(user)) from None
