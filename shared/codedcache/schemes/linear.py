"""A small front for HiGHS, which is imported only when a program is solved."""

import math
from collections.abc import Mapping

import numpy as np

from codedcache.coding.arrays import Floats
from codedcache.errors import ProgramError


class LinearProgram:
    """Variables are numbered and not negative. An expression maps variables to their factors."""

    def __init__(self) -> None:
        self._uppers: list[float] = []
        self._bounds: list[float] = []
        self._starts: list[int] = []
        self._variables: list[int] = []
        self._factors: list[float] = []

    def variable(self, upper: float = math.inf) -> int:
        self._uppers.append(upper)
        return len(self._uppers) - 1

    def at_least(self, expression: Mapping[int, float], bound: float) -> None:
        self._bounds.append(bound)
        self._starts.append(len(self._variables))
        self._variables.extend(expression)
        self._factors.extend(expression.values())

    def minimise(self, *objectives: Mapping[int, float]) -> Floats:
        """The variables' values; each objective only breaks the ties of those before it."""
        import highspy

        solver = highspy.Highs()  # type: ignore[no-untyped-call]
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("threads", 1)
        count = len(self._uppers)
        solver.addVars(count, np.zeros(count), np.array(self._uppers, float))
        solver.addRows(
            len(self._bounds),
            np.array(self._bounds, float),
            np.full(len(self._bounds), math.inf),
            len(self._variables),
            np.array(self._starts, np.int32),
            np.array(self._variables, np.int32),
            np.array(self._factors, float),
        )
        values = np.zeros(count)
        for objective in objectives:
            variables = np.array(list(objective), np.int32)
            costs = np.zeros(count)
            costs[variables] = list(objective.values())
            solver.changeColsCost(count, np.arange(count, dtype=np.int32), costs)
            solver.run()
            status = solver.getModelStatus()
            if status != highspy.HighsModelStatus.kOptimal:
                raise ProgramError(f"The linear program ended as {status.name}.")
            values = np.array(solver.getSolution().col_value)
            best = float(costs @ values)
            limit = best + 1e-8 * max(abs(best), 1)
            solver.addRow(-math.inf, limit, len(variables), variables, costs[variables])
        return values
