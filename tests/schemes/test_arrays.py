"""Placement delivery arrays: against their definitions, their known loads, and on real bytes."""

import random
from itertools import combinations, product

import numpy as np
import pytest

from codedcache import Store, UnavailableError, UsageError, plan, simulate
from codedcache.coding.pda import DualWords, Listed, PlacementArray, Subsets, Words, array_of
from codedcache.coding.pda.listed import STAR
from codedcache.coding.placement import pattern_of
from codedcache.coding.subsets import members_of
from codedcache.execution.memory_cluster import MemoryCluster
from codedcache.execution.receiving import Receiver, decoders, shares_of
from codedcache.limits import UNLIMITED
from codedcache.planning.bound import lower_bound
from codedcache.planning.one_layer import place_by
from codedcache.planning.planner import plan_delivery
from codedcache.planning.sizing import choose_placement
from codedcache.plans.pieces import Piece
from codedcache.plans.plan import Network, Request
from codedcache.plans.quotas import Quota
from codedcache.plans.senders import Neighbour
from codedcache.research.curves import nominal_rows
from codedcache.wire.pieces import NamedPiece
from codedcache.wire.records import StoredObject
from tests.memory import NOMINAL, UNEVEN, random_files
from tests.schemes.test_decoding import PLAIN_SCHEMES, random_network, random_store, seeds

OWN = Listed.of([[STAR if cell == "*" else cell for cell in line] for line in UNEVEN])
SMALL = [Words(2, 3), Words(3, 2), Words(3, 3), DualWords(3, 2), DualWords(3, 3), OWN]


def written_out(array):
    lines = np.full((array.segments, array.profiles), -2)
    for segment, holders in enumerate(array.holders.tolist()):
        lines[segment, members_of(holders)] = STAR
    for message, audience in enumerate(array.audiences.tolist()):
        profiles = np.array(members_of(audience))
        segments = array.brought(np.full(len(profiles), message), profiles)
        assert (lines[segments, profiles] == -2).all()
        lines[segments, profiles] = message
    return lines


@pytest.mark.parametrize("array", [*SMALL, Words(4, 3), DualWords(4, 3), Subsets(5, 2)], ids=repr)
def test_an_array_is_valid_and_its_formulas_count_its_cells(array):
    lines = written_out(array)
    assert lines.min() == STAR
    assert ((lines == STAR).sum(axis=0) == array.held).all()
    for message in range(array.messages):
        for (a, j), (b, k) in combinations(np.argwhere(lines == message), 2):
            assert lines[a, k] == lines[b, j] == STAR
    assert array_of(array.profiles, array.t, array.options) == array
    chance = random.Random(0)
    for _ in range(40):
        some = chance.sample(range(array.profiles), chance.randint(0, min(array.profiles, 5)))
        stars = lines[:, some] == STAR
        assert array.held_by_all(some) == stars.all(axis=1).sum()
        assert array.held_by_none(some) == (~stars).all(axis=1).sum()
        assert array.messages_to(some) == len(set(lines[:, some].ravel()) - {STAR})
        homes = {profile: chance.randrange(3) for profile in some}
        groups = [
            sum({1 << homes[p] for p in some if message in lines[:, p]})
            for message in range(array.messages)
        ]
        assert array.messages_by_group(homes, 3).tolist() == [groups.count(g) for g in range(8)]


def test_the_first_family_is_the_one_of_yan_cheng_tang_and_chen():
    words = [word for word in product(range(3), repeat=4) if sum(word) % 3 == 0]
    expected = [sorted(digit * 4 + place for place, digit in enumerate(word)) for word in words]
    assert list(map(members_of, Words(3, 4).holders.tolist())) == expected
    sixteen = Words(2, 8)
    assert (sixteen.segments, sixteen.share, Subsets(16, 8).segments) == (128, 1 / 2, 12_870)


@pytest.mark.parametrize("seed", seeds(12, 300))
def test_random_deliveries_decode_at_their_predicted_loads_and_above_the_bound(seed):
    chance, array = random.Random(seed), SMALL[seed % len(SMALL)]
    store, users = random_store(chance), array.profiles + chance.choice([-1, 0, 0, 3])
    sizes = [60_000] * (store.row_files * chance.randint(1, 3))
    cluster = MemoryCluster(store, random_files(sizes))
    cluster.place(place_by(store, list(cluster.rows.values()), array), users)
    wanted = {k: chance.randrange(len(sizes)) for k in range(1, users + 1) if chance.random() < 0.8}
    requests = [cluster.request(user, file) for user, file in wanted.items()]
    network = random_network(chance, store)
    if chance.random() < 0.5:
        sharers = chance.sample(range(1, users + 1), chance.randint(1, users))
        near = tuple(Neighbour(k, chance.choice([1e5, UNLIMITED])) for k in sorted(sharers))
        network = Network(network.down, (1e6,) * store.servers, neighbours=near)
    setting = store, cluster.rows, cluster.placement, requests
    for scheme in PLAIN_SCHEMES:
        chosen = plan_delivery(*setting, scheme, network)
        outcome = cluster.deliver(chosen, requests)
        assert outcome.files == [cluster.files[file] for file in wanted.values()]
        assert max(outcome.sent) <= max(chosen.loads) * 1.03 + 1500
        assert max(outcome.sent) >= lower_bound(*setting, network) * 0.999


@pytest.mark.parametrize(
    ("users", "files", "peak"),
    [(24, 8, 8 / 9), (30, 15, 4 / 9), (32, 8, 4 / 3), (60, 30, 8 / 9), (64, 16, 8 / 3)],
)
def test_a_cache_size_reaches_the_known_peaks(users, files, peak):
    loads = plan(users=users, files=users, cache=f"{files} files")
    assert loads.lower_bound <= loads.peak_load <= peak * 1.001


def test_the_bound_is_the_arrays_own():
    """Of the four segments, user 1 lacks two. Users 1 and 2 lack one, and all three lack none."""
    store, rows = Store(1, 0), nominal_rows(Store(1, 0), 3, NOMINAL)
    requests = [Request(user, user, 0) for user in (1, 2, 3)]
    setting = {row.id: row for row in rows}, place_by(store, rows, Words(2, 3)), requests
    assert lower_bound(store, *setting, Network()) == (1 / 2 + 1 / 4 + 0) * NOMINAL


def arrays_for(users, share, scheme="auto", previous=None) -> list[PlacementArray]:
    rows = nominal_rows(Store(), 4 * users, NOMINAL)
    budget = int(4 * users * NOMINAL * share)
    chosen = choose_placement(Store(), rows, users, budget, scheme, previous=previous)
    return [layer.pattern.array for layer in chosen.layers]


def test_the_papers_array_stays_where_it_is_best_or_the_scheme_needs_it():
    assert arrays_for(8, 0.25) == [Subsets(8, 2)]
    assert arrays_for(24, 1 / 3) == [Words(3, 8)]
    assert arrays_for(24, 2 / 3) == [DualWords(3, 8)]
    words = place_by(Store(), nominal_rows(Store(), 96, NOMINAL), Words(3, 8))
    assert {type(array) for array in arrays_for(24, 0.34, "pairing", words)} == {Subsets}


def test_of_equal_loads_the_one_with_fewer_segments_is_chosen():
    """44 users need two turns, with 22 profiles or with 30. Then 30 save a 16,384th of a file."""
    assert arrays_for(44, 1 / 2) == [Words(2, 11)]


def test_a_scheme_that_needs_the_papers_array_leaves_another_to_auto():
    cluster = MemoryCluster(Store(), random_files([9000] * 6))
    cluster.place(place_by(Store(), list(cluster.rows.values()), Words(2, 3)), 6)
    requests = [cluster.request(file + 1, file) for file in range(6)]
    chosen = plan_delivery(Store(), cluster.rows, cluster.placement, requests, "pairing")
    assert chosen.scheme == "split"
    assert cluster.deliver(chosen, requests).files == cluster.files


def test_an_array_of_ones_own_runs_on_real_bytes():
    files = random_files([5 * 1024] * 4)
    result = simulate(files, ["A1", "A2", "A3", "A4"], store=Store(1, 0), array=UNEVEN)
    assert result.decoded == files
    assert result.peak_load == 9 / 5


def test_neighbours_alone_cannot_send_a_segment_that_nobody_holds():
    with pytest.raises(UnavailableError, match="neighbours do not hold all"):
        plan(users=4, array=UNEVEN, share="unlimited", down=list("ABCDPQ"))


@pytest.mark.parametrize(
    ("array", "words"),
    [
        ([["*", 1], [2, 1]], r"\(segment 1, user 2\) and \(segment 2, user 2\).* 1, .*same user"),
        ([[7, 7], ["*", "*"]], r"user 1\) and \(segment 1, user 2\).* 7, .*same segment"),
        ([[1, 2], ["*", 1], [3, "*"]], "user 2 does not cache segment 1"),
        ([["*", 1], [2, 3]], "user 1 has 1 stars and user 2 has 0"),
        ([["*", 1], [1]], "a cell for each user"),
        ([], "a line for each segment"),
        ([["*", "x"]], "not 'x'"),
        ([["*", -1]], "not -1"),
        ([["*"] * 65], "limits are 64 users"),
    ],
)
def test_an_invalid_array_is_refused_with_its_cause(array, words):
    with pytest.raises(UsageError, match=words):
        plan(users=2, array=array)


@pytest.mark.parametrize("array", [*SMALL, Listed.of([[STAR] * 64] * 256)], ids=lambda a: a.name)
def test_a_pieces_name_gives_its_segments_and_fits_a_request_line(array):
    quotas = tuple(Quota(user, 1) for user in range(2, array.profiles + 1))
    piece = Piece(0, 0, 9000, pattern_of(Store(), array), 1, 0, True, 0, 64)
    stored = StoredObject(id="a" * 32, size=9000)
    parsed = NamedPiece.parse(stored.id, NamedPiece(piece, stored).path.partition("?")[2]).piece
    assert (parsed.pattern.holders == array.holders).all()
    assert parsed.segments.tolist() == piece.segments.tolist()
    assert (
        len(NamedPiece(Piece(**vars(piece) | {"quotas": quotas}), stored, unit="0" * 32).path)
        < 7500
    )


def test_a_large_program_runs_in_narrower_slices_and_decodes(monkeypatch):
    store, array = Store(2, 2, "msr"), Subsets(8, 3)
    cluster = MemoryCluster(store, random_files([700_000] * 8))
    cluster.place(place_by(store, list(cluster.rows.values()), array), 8)
    requests = [cluster.request(file + 1, file) for file in range(8)]
    monkeypatch.setattr("codedcache.plans.legs._PROGRAM_BYTES", 1 << 17)
    chosen = plan_delivery(store, cluster.rows, cluster.placement, requests)
    program = Receiver(store, decoders()).prepare(next(shares_of(chosen, 0))).program
    assert 1 << 15 < program.size <= 1 << 17
    outcome = cluster.deliver(chosen, requests)
    assert outcome.files == cluster.files
    assert max(outcome.sent) <= 1.04 * max(chosen.loads)
