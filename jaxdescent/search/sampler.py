"""Values of the objective, with no derivative, for any number of points."""

import numpy as np

from jaxdescent.base.linalg import Scalar, Vector
from jaxdescent.engine.backends.compiler import Effort
from jaxdescent.engine.drivers.rows import RowMap
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Params, Program
from jaxdescent.search.basin_tests import BasinTests

_LANES = 16


class Sampler:
    """Gives infinity where the objective is not finite, or raises an error."""

    def __init__(self, tests: BasinTests) -> None:
        given = tests.program, (tests.params, tests.own), tests.job, _LANES
        self._values = RowMap(_value, *given, for_search=True, effort=Effort.FULL)
        self._dtype = tests.program.layout.dtype

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        if (values := self._values.at_once(rows := rows.astype(self._dtype))) is None:
            if (answers := self._values(rows)).interrupted:
                raise KeyboardInterrupt
            values = np.where(answers.done, 0 if answers.values is None else answers.values, np.inf)
        return np.where(np.isfinite(values), values.astype(float), np.inf)


def _value(program: Program, params: Params, x: Vector) -> Scalar:
    return Objective(program, params).value(x)
