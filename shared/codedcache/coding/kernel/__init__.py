"""The kernel, which runs a program's table of steps over one block of memory.

A step is `memory[target:target+length] ^= factor · memory[source:source+length]`, or `=` in
place of `^=` where `overwrite` is set. Steps take effect in order. A step's two ranges must lie
inside the memory and must not overlap, except that a step with factor 0 reads nothing.

A *path* is one implementation. All paths give the same bytes and refuse the same tables.

    table.py      the form of a step, and the rules that make it *sound*
    fallback.py   the path in NumPy, for installs without a compiler
    _native.c     the compiled paths as a Python module
    path.h        how each of them checks a table, and loops.h how it runs one
    gfni.c, avx512.c, avx2.c, neon.c, portable.c    the vectors of one compiled path each
    factors.c     their tables for multiplying
    cells.py      the grid's transposition, with transpose.c

Start with `run` below, and then `fallback.py`, which is the plainest path.

Some tables run faster than others:

- Adjacent steps with one target and length are summed in registers, and stored once. `Builder`
  sorts each stage that way.
- A sum that begins with `overwrite` needs no cleared target, and factor 1 needs no multiplication.
- A sum with factors 1, 1, 1, … and then one of the same sources times 1, 2, 4, …, both
  overwriting, is RAID-6 parity. The two run in one pass, which only doubles.
"""

import os
from collections.abc import Callable
from functools import cache, partial
from typing import TypeAlias

import numpy as np

from codedcache.coding.kernel import fallback
from codedcache.coding.kernel.table import STEP, Steps, check_arrays, refusal
from codedcache.coding.ndarrays import Bytes
from codedcache.errors import UsageError

__all__ = ["STEP", "Steps", "path", "paths", "run"]

_Runner: TypeAlias = Callable[[Steps, Bytes], int | None]
_BYTE = np.dtype(np.uint8)
_VARIABLE = "CODEDCACHE_KERNEL"


def _compiled_runners() -> dict[str, _Runner]:
    try:
        from codedcache.coding.kernel import _native
    except ImportError:
        return {}
    return {name: partial(_native.run, index) for index, name in enumerate(_native.paths())}


_RUNNERS: dict[str, _Runner] = {**_compiled_runners(), "numpy": fallback.run}


def paths() -> tuple[str, ...]:
    """The names of the paths that this install and this processor can run, fastest first."""
    return tuple(_RUNNERS)


@cache
def path() -> str:
    """The name of the path that `run` takes by default, settled when it is first needed."""
    name = os.environ.get(_VARIABLE) or paths()[0]
    if name not in _RUNNERS:
        raise UsageError(
            f"{_VARIABLE} names {name!r}, which is not a kernel path that can run here; "
            f"unset it or choose from {', '.join(paths())}."
        )
    return name


@cache
def _runner(name: str | None) -> _Runner:
    if name is not None and name not in _RUNNERS:
        raise UsageError(
            f"The kernel path {name!r} cannot run here; choose from {', '.join(paths())}."
        )
    return _RUNNERS[name or path()]


def run(steps: Steps, memory: Bytes, path: str | None = None) -> None:
    """Run `steps` on `memory`, in place. The compiled paths release the GIL.

    An unsound step raises ProgramError before any byte is changed. If another thread changes
    the table meanwhile, the run may stop part way, but it never leaves the memory.
    """
    runner = _runner(path)
    # The full check costs as much as a short program, and a runner notices all but the dtypes.
    if steps.dtype is not STEP or memory.dtype is not _BYTE:
        check_arrays(steps, memory)
    try:
        unsound = runner(steps, memory)
    except ValueError:
        check_arrays(steps, memory)
        raise
    if unsound is not None:
        raise refusal(steps, unsound, len(memory))
