"""What is on a cluster's disks, read and checked with none of the product's code."""

import hashlib
import sqlite3
from contextlib import closing

import numpy as np
from xxhash import xxh3_64_digest

from tests.cluster.harness import eventually


def query(cluster, statement, *values):
    path = cluster.folder / "coordinator" / "catalogue.sqlite"
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True, timeout=60)) as database:
        return database.execute(statement, values).fetchall()


def shard_paths(cluster):
    """The file of every shard in the catalogue, by row number and server name."""
    names = cluster.store.names
    return {
        (row, names[server]): cluster.folder / names[server] / "objects" / identifier
        for row, server, identifier in query(cluster, "SELECT row, server, id FROM objects")
    }


def slot_of(cluster, name):
    """A file's row number and home."""
    ((row, position),) = query(cluster, "SELECT row, position FROM names WHERE name = ?", name)
    return row, cluster.store.names[position]


def doubled(data, times):
    """Times 2^times in GF(2^8) modulo x^8 + x^4 + x^3 + x^2 + 1."""
    for _ in range(times):
        data = (data << 1) ^ (data >> 7) * np.uint8(0x1D)
    return data


def parities(shards, code):
    """P and Q of a row's data shards."""
    length = max(map(len, shards))
    p, q = np.zeros((2, length), np.uint8)
    for j, shard in enumerate(shards):
        data = np.frombuffer(shard.ljust(length, b"\0"), np.uint8)
        p ^= data
        if code == "raid":
            q ^= doubled(data, j)
        else:
            odd = np.arange(length) // 64 >> j & 1
            q ^= np.where(odd, doubled(data, 2 * j + 1), doubled(data, 2 * j))
    return p.tobytes(), q.tobytes()


def expected_shards(cluster, files):
    store, rows = cluster.store, {}
    contents = {hashlib.sha256(data).hexdigest(): data for data in files.values()}
    stored = query(cluster, "SELECT row, position, sha256 FROM contents")
    assert {sha256 for *_, sha256 in stored} == contents.keys()
    for row, position, sha256 in stored:
        data = contents[sha256]
        if store.layout == "whole":
            rows.setdefault(row, {})[position] = data
        else:
            lanes = [data[at : at + 64] for at in range(0, len(data), 64)]
            width = store.data_servers
            rows[row] = {j: b"".join(lanes[j::width]) for j in range(width)}
    expected = {}
    for row, shards in rows.items():
        data = [shards.get(j, b"") for j in range(store.data_servers)]
        shards |= enumerate(parities(data, store.code)[: store.parity], store.data_servers)
        expected |= {(row, store.names[j]): shard for j, shard in shards.items()}
    return expected


def check_shards(cluster, files):
    """The catalogue lists exactly `files`, and each shard of data and parity is what they imply."""
    listed = {file.name: file.sha256 for file in cluster.client.files()}
    assert listed == {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    expected, paths = expected_shards(cluster, files), shard_paths(cluster)
    assert paths.keys() == expected.keys()
    wrong = [key for key, path in paths.items() if path.read_bytes() != expected[key]]
    assert not wrong, f"wrong shards: {wrong}"


def checksums_are_right(cluster):
    """Whether each shard's file of checksums is as docs/formats.md gives it."""
    for path in shard_paths(cluster).values():
        data, seed = path.read_bytes(), int(path.name[:16], 16)
        blocks = enumerate(range(0, len(data), 1 << 16))
        sums = (xxh3_64_digest(data[at : at + (1 << 16)], (seed + n) % 2**64) for n, at in blocks)
        if (path.parent.with_name("checksums") / path.name).read_bytes() != b"".join(sums):
            return False
    return True


def leftovers(cluster):
    """Whatever the servers hold that the catalogue does not name."""
    wanted = {(server, path.name) for (_, server), path in shard_paths(cluster).items()}
    return [
        path
        for server in cluster.store.names
        for part in ("objects", "checksums", "staging")
        for path in (cluster.folder / server / part).glob("*")
        if (server, path.name) not in wanted
    ]


def records_are_current(cluster):
    wanted = {f"{row}.{revision}" for row, _, revision in query(cluster, "SELECT * FROM rows")}
    return all(
        {path.name for path in (cluster.folder / server / "rows").glob("*")} == wanted
        for server in cluster.store.names
    )


def audit(cluster, files):
    """The store holds `files` with their parity and, once it has tidied up, nothing else."""
    eventually(lambda: not leftovers(cluster) and records_are_current(cluster))
    check_shards(cluster, files)


def delivered(cluster, files, requests, **options):
    """Deliver, check every byte that the users saved, and return the report."""
    for user, name in requests.items():
        (cluster.user_folder(user) / "downloads" / name).unlink(missing_ok=True)
    report = cluster.client.deliver(requests, **options)
    for user, name in requests.items():
        outcome = report.users[str(user)]
        assert outcome.verified, (outcome.error, outcome.retries)
        same = cluster.downloaded(user, name) == files[name]
        assert same, f"user {user} has wrong bytes for {name!r}"
    return report


def payload(report):
    return sum(traffic.payload_bytes for traffic in report.servers.values())
