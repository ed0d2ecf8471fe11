"""How close `codedcache replay --simulate` comes to what was measured."""

from benchmarks.arrivals.rig import STORE, Run, Setup
from benchmarks.namespaces import MBIT
from codedcache.replay.model import Setting, simulate_trace
from codedcache.replay.trace import Trace


def closeness(key: str, trace: Trace, setup: Setup, measured: Run) -> dict[str, float]:
    """The simulated mean wait and bytes, each over the measured one.

    The model is told the links' nominal speed, as an operator would tell it.
    """
    setting = Setting(
        STORE,
        setup.cache,
        setup.t,
        links={"*": f"{MBIT}Mbit"},
        spool=setup.spool,
        learn=False,
    )
    model = simulate_trace(trace, setting).codedcache
    return {
        f"{key}_simulated": model.summary.mean / measured.mean,
        f"{key}_simulated_total": (model.sent_bytes - model.filled) / measured.sent_bytes,
    }
