"""Small reads of 24 MiB files: 100 bytes, forty adjacent ranges, and ffprobe on a video."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks.arrivals.rig import FILE_SIZE, Bench, Rig, Step, medians_by_key, stocked
from codedcache.replay.trace import Read

_OFFSET = 10_000_000
"""Where the reads start: well into the file, and not at the edge of a block."""
_RANGE = 64 << 10
_VIDEO = "video.mp4"


def run(bench: Bench) -> dict[str, float]:
    repeats = range(bench.options.repeats)
    files: dict[str, int | Path] = {
        f"{kind}-{repeat}": FILE_SIZE for kind in ("small", "adjacent") for repeat in repeats
    }
    if shutil.which("ffmpeg") and shutil.which("ffprobe"):
        files[_VIDEO] = _make_video(bench.scratch / _VIDEO)
    else:
        print("  ffprobe is not measured; install ffmpeg.", file=sys.stderr)
    with stocked(bench, files) as rig:
        figures = medians_by_key([_small(rig, n) | _adjacent(rig, n) for n in repeats])
        return figures | (_probe(rig) if _VIDEO in files else {})


def _small(rig: Rig, repeat: int) -> dict[str, float]:
    queues = [[Step(Read(0, 1, f"small-{repeat}"), range(_OFFSET, _OFFSET + 100))]]
    ours, (nginx,) = rig.ours(queues), rig.peers(queues)
    return {
        "small_read_kib": ours.sent_bytes / 1024,
        "small_read_extra_ms": 1000 * (ours.mean - nginx.mean),
        "small_read_nginx_ms": 1000 * nginx.mean,
        **ours.costs("small_read"),
    }


def _adjacent(rig: Rig, repeat: int) -> dict[str, float]:
    starts = range(_OFFSET, _OFFSET + 40 * _RANGE, _RANGE)
    queues = [[Step(Read(0, 1, f"adjacent-{repeat}"), range(at, at + _RANGE)) for at in starts]]
    ours, (nginx,) = rig.ours(queues), rig.peers(queues)
    return {
        "adjacent_ranges": ours.total,
        "adjacent_ranges_seconds": sum(ours.waits),
        "adjacent_ranges_nginx_seconds": sum(nginx.waits),
        **ours.costs("adjacent_ranges"),
    }


def _make_video(path: Path) -> Path:
    """Noise, which does not compress. The index is at the end, so a reader has to seek."""
    source = "testsrc2=size=640x360:rate=25:duration=60,noise=alls=20:allf=t"
    command = ["ffmpeg", "-v", "error", "-nostdin", "-f", "lavfi", "-i", source, "-c:v", "mpeg4"]
    subprocess.run([*command, "-q:v", "4", "-fs", str(FILE_SIZE), str(path)], check=True)
    return path


def _probe(rig: Rig) -> dict[str, float]:
    command = ["ffprobe", "-v", "verbose", "-headers", f"Authorization: Bearer {rig.token}\r\n"]
    with rig.counting() as counted:
        report = subprocess.run(
            [*command, rig.url(Read(0, 1, _VIDEO))],
            env=os.environ | {"no_proxy": "*"},
            capture_output=True,
            text=True,
            timeout=300,
        )
    read = re.search(r"Statistics: (\d+) bytes read", report.stderr)
    if report.returncode or not read:
        raise RuntimeError(f"ffprobe did not read the video: {report.stderr[-500:]}")
    return {
        "ffprobe": counted.sent_bytes / int(read[1]),
        "ffprobe_read_kib": int(read[1]) / 1024,
        **counted.costs("ffprobe"),
    }
