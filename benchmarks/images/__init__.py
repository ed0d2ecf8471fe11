"""Eight machines behind one line, that pull container images or download over S3.

A total is the bytes that the line carried to the site, by the kernel's counters, for each byte that
the clients got. Each case is also run as plain reads of files of the same sizes, one after another
on each machine. The peer for images is docker-registry as a pull-through cache at the site.
"""

import random
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import boto3
from botocore.config import Config

from benchmarks.arrivals.rig import (
    MIB,
    USERS,
    Bench,
    Rig,
    Run,
    Setup,
    Step,
    medians_by_key,
    stocked,
)
from benchmarks.images.layouts import Layout
from benchmarks.images.peer import docker_registry
from benchmarks.namespaces import ORIGIN, SITE
from codedcache.replay.trace import Read

_LAYER_MIB = 12, 6, 3, 1, 0.1
"""The layers of a typical image. Each one's own are between half as large and half again."""
_OBJECT_SIZE = 40 * MIB
"""boto3 fetches it as five ranges at once."""
_CASES = {"different": range(USERS), "same": [0] * USERS}
"""Which image or object each machine wants."""
_CACHES = {"filled": 2, "empty": 0}
"""The placement's t. At 2, each user caches a quarter of every file."""
AT_MOST = {
    f"{client}_{case}_{caches}_vs_plain": 1.0
    for client, case, caches in product(("pull", "s3"), _CASES, _CACHES)
}
Results = dict[str, float]


class _Image(NamedTuple):
    name: str
    folder: Path
    files: dict[str, Path]
    """By their names in the store. The manifest is there twice, the second time as its tag."""

    @property
    def size(self) -> int:
        return sum(path.stat().st_size for path in set(self.files.values()))


def pulls(bench: Bench) -> Results:
    if not (shutil.which("skopeo") and shutil.which("docker-registry")):
        sys.exit("This benchmark needs skopeo and docker-registry; install them.")
    image = cache(partial(_image, bench.scratch))
    wanted = {
        (case, way): [image(f"{case}-{way}-{n}", n) for n in numbers]
        for case, numbers in _CASES.items()
        for way in ("pull", "plain")
    }
    files = {n: p for images in wanted.values() for own in images for n, p in own.files.items()}

    def run(rig: Rig, case: str) -> tuple[Run, Run]:
        hosts = [rig.node(user).removeprefix("http://") for user in range(1, USERS + 1)]
        blobs = [[name for name in own.files if "/blobs/" in name] for own in wanted[case, "plain"]]
        return _pulled(bench, rig, hosts, wanted[case, "pull"]), _plain(rig, blobs)

    results = _in_each_case(bench, "pull", files, run)
    # The cluster is idle, and is there only to count the line in the same way.
    with stocked(bench, {}, Setup(warmers=0, warming_size=1), ()) as rig:
        for case in _CASES:
            results |= _peer(bench, rig, case, wanted[case, "pull"], first=0)
        return results | _peer(bench, rig, "same_later", wanted["same", "pull"], first=1)


def ranges(bench: Bench) -> Results:
    names = {
        (case, way): [f"{case}-{way}-{n}" for n in numbers]
        for case, numbers in _CASES.items()
        for way in ("ranges", "plain")
    }

    def run(rig: Rig, case: str) -> tuple[Run, Run]:
        plain = [[name] for name in names[case, "plain"]]
        return _downloaded(bench, rig, names[case, "ranges"]), _plain(rig, plain)

    files = {name: _OBJECT_SIZE for own in names.values() for name in own}
    return _in_each_case(bench, "s3", files, run)


def _in_each_case(
    bench: Bench,
    client: str,
    files: Mapping[str, int | Path],
    run: Callable[[Rig, str], tuple[Run, Run]],
) -> Results:
    """`run` gives a case by the real client and by plain reads. Each turn has a new cluster."""
    turns = [Results() for _ in range(bench.options.repeats)]
    for turn, (caches, t) in product(turns, _CACHES.items()):
        with stocked(bench, files, Setup(t=t, warmers=1, warming_size=32 * MIB), ()) as rig:
            for case in _CASES:
                (ours, plain), key = run(rig, case), f"{client}_{case}_{caches}"
                turn |= {f"{key}_total": ours.total, f"{key}_seconds": ours.mean}
                turn |= {f"{key}_plain_total": plain.total}
                turn |= {f"{key}_vs_plain": round(ours.total / plain.total, 2)}
    return medians_by_key(turns)


def _image(scratch: Path, name: str, seed: int) -> _Image:
    layout, chance = Layout(scratch / "layouts" / name), random.Random(seed)
    sizes = [int(mib * MIB * chance.uniform(0.5, 1.5)) for mib in _LAYER_MIB]
    manifest = layout.tag("v1", layout.image({f"{name}-{n}": s for n, s in enumerate(sizes)}))
    paths = sorted(layout.folder.glob("blobs/*/*"), key=lambda path: -path.stat().st_size)
    blobs = {f"oci/{name}/blobs/sha256/{path.name}": path for path in paths}
    return _Image(name, layout.folder, blobs | {f"oci/{name}/_tags/v1": layout.path(manifest)})


def _peer(bench: Bench, rig: Rig, case: str, images: Sequence[_Image], first: int) -> Results:
    """The cache starts empty. The `first` machines finish before the others begin."""
    network, folder = bench.network, bench.scratch / f"peer-{case}"
    folder.mkdir()
    at_origin = network.prefix(ORIGIN)
    with (
        docker_registry(folder / "far", network.addresses[ORIGIN], 5000, prefix=at_origin) as far,
        docker_registry(folder / "near", network.addresses[SITE], 5000, upstream=far) as near,
    ):
        for image in {image.name: image for image in images}.values():
            _skopeo(f"oci:{image.folder}:v1", f"docker://{far}/{image.name}:v1", prefix=at_origin)
        parts = [part for part in (images[:first], images[first:]) if part]
        runs = [_pulled(bench, rig, [near] * len(part), part) for part in parts]
    total = sum(run.sent_bytes for run in runs) / sum(run.read_bytes for run in runs)
    seconds = statistics.fmean(wait for run in runs for wait in run.waits)
    return {f"pull_{case}_peer_total": total, f"pull_{case}_peer_seconds": seconds}


def _pulled(bench: Bench, rig: Rig, hosts: Sequence[str], images: Sequence[_Image]) -> Run:
    """skopeo fetches an image's layers at once, and checks each against its digest."""
    folder = bench.scratch / "pulled"
    folder.mkdir()
    jobs = [
        partial(_skopeo, f"docker://{host}/{own.name}:v1", f"oci:{folder}/{n}", token=rig.token)
        for n, (host, own) in enumerate(zip(hosts, images, strict=True))
    ]
    run = _at_once(rig, jobs, sum(image.size for image in images))
    shutil.rmtree(folder)
    return run


def _skopeo(source: str, target: str, token: str = "", prefix: Sequence[str] = ()) -> None:
    options = ["--quiet", "--src-tls-verify=false", "--dest-tls-verify=false"]
    options += [f"--src-creds=users:{token}"] * bool(token)
    subprocess.run([*prefix, "skopeo", "copy", *options, source, target], check=True, timeout=600)


def _downloaded(bench: Bench, rig: Rig, names: Sequence[str]) -> Run:
    keys = {"aws_access_key_id": "users", "aws_secret_access_key": rig.token}
    session, jobs = boto3.Session(region_name="us-east-1", **keys), []
    config = Config(proxies={}, retries={"total_max_attempts": 1})
    with ExitStack() as stack:
        for user, name in enumerate(names, 1):
            s3 = session.client("s3", endpoint_url=rig.node(user), config=config)
            stack.callback(s3.close)
            jobs.append(partial(s3.download_file, "files", name, bench.scratch / f"s3-{user}"))
        run = _at_once(rig, jobs, len(names) * _OBJECT_SIZE)
    for user, name in enumerate(names, 1):
        target = bench.scratch / f"s3-{user}"
        if target.read_bytes() != (bench.scratch / "library" / name).read_bytes():
            raise RuntimeError(f"User {user} did not get {name}.")
        target.unlink()
    return run


def _at_once(rig: Rig, jobs: Sequence[Callable[[], None]], size: int) -> Run:
    def wait(job: Callable[[], None]) -> float:
        began = time.perf_counter()
        job()
        return time.perf_counter() - began

    with rig.counting() as run, ThreadPoolExecutor(len(jobs)) as pool:
        run.waits, run.read_bytes = list(pool.map(wait, jobs)), size
    return run


def _plain(rig: Rig, names: Sequence[Sequence[str]]) -> Run:
    """Each machine reads its files, the largest first."""
    return rig.ours([[Step(Read(0, user, n)) for n in own] for user, own in enumerate(names, 1)])
