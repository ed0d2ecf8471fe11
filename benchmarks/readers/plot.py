"""The figure of readers' waits against the speed of the uplinks."""

from collections.abc import Sequence
from pathlib import Path


def draw(path: Path, mbits: Sequence[int], ours: Sequence[float], nginx: Sequence[float]) -> None:
    """Write an SVG with both mean waits on logarithmic axes, and their ratio at each speed."""
    import matplotlib
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.loglog(mbits, nginx, "s--", color="#D55E00", label="nginx")
    axes.loglog(mbits, ours, "o-", color="#003F7F", label="codedcache, with nginx's wait over ours")
    for mbit, own, peer in zip(mbits, ours, nginx, strict=True):
        below = {"xytext": (0, -16), "textcoords": "offset points", "ha": "center"}
        axes.annotate(f"{peer / own:.2f}", (mbit, own), color="#003F7F", **below)  # type: ignore[arg-type]
    seconds = [0.5, 1, 2, 5, 10, 20, 50, 100]
    axes.set_xticks(mbits, [f"{mbit:,}" for mbit in mbits])
    axes.set_yticks(seconds, [f"{each:g}" for each in seconds])
    axes.minorticks_off()
    axes.set(xlabel="each server's uplink, Mbit/s", ylabel="mean wait for 32 MiB, seconds")
    axes.grid(alpha=0.3)
    axes.legend()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "readers"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})
