"""Tests of the ends of runs that evaluate the objective: same basin, saddle, plateau."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Scalar, Vector, dot, finite_or
from jaxdescent.base.pytree import on_host
from jaxdescent.engine.drivers.job import Job
from jaxdescent.engine.drivers.rows import RowMap
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.variables.bounds import Box, make_box
from jaxdescent.verdict import curvature, probes
from jaxdescent.verdict.candidate import Candidate
from jaxdescent.verdict.curvature import Model

# Where a segment is sampled. The shares are irregular, so that they miss the minima of a lattice.
_SHARES = (0.0, 0.002, 0.006, 0.11, 0.382, 0.83, 0.994, 0.998, 1.0)
_LONG_MOVE = 0.1  # In widths: a variable is idle if so long a move leaves f unchanged.
_BLOCK_NUMBERS, _BLOCK_ROWS = 2**11, 2**8
_BRANCHING_LANES = 16  # Each waits for the slowest.


@dataclasses.dataclass(frozen=True)
class BasinTests:
    """The objective of a batch of runs. `own` marks the `params` that have a row for each run."""

    program: Program
    params: Params
    own: tuple[bool, ...]
    bounds: Any
    job: Job
    multipliers: Any = None

    def of_lagrangians(self, multipliers: Any, runs: np.ndarray) -> "BasinTests":
        """Under constraints, make f the Lagrangian of each of `runs`."""
        if multipliers is None:
            return self
        rows = self.program.sign * self.program.constrained.flatten(on_host(multipliers))[runs]
        return dataclasses.replace(self, multipliers=rows.astype(self.program.layout.dtype))

    def compare(
        self, runs: np.ndarray, worse: np.ndarray, better: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whether each pair of points shares a basin, and whether each is in a basin of its own."""
        if self._differ:  # The two ends may belong to different objectives.
            return np.zeros(len(worse), bool), np.zeros(len(worse), bool)
        joined, apart = self._ask(_compare, 2, runs, worse, better).T
        return joined, apart

    @functools.cached_property
    def _differ(self) -> bool:
        rows = (np.asarray(leaf) for leaf in itertools.compress(self.params, self.own))
        return any(np.any(leaf != leaf[:1]) for leaf in rows)

    def inspect(
        self, runs: np.ndarray, x: np.ndarray, width: np.ndarray, audited: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whether each point, the ends of `runs`, is a saddle or the like, and whether a plateau.

        On a plateau, variables that affect f at the first point no longer do. If all the runs were
        `audited`, none is a saddle, and the probes are not compiled.
        """
        widths, size = np.broadcast_to(width, x.shape), 2 + x.shape[1]
        question = _inspect_audited if audited else _inspect
        idle = self._ask(question, size, runs[:1], x[:1], widths[:1], np.zeros_like(x[:1]))[:, 2:]
        found = self._ask(question, size, runs, x, widths, np.resize(idle, x.shape))
        return found[:, 0], found[:, 1]

    def _ask(
        self, question: Callable[..., Vector], answers: int, runs: np.ndarray, *rows: Any
    ) -> np.ndarray:
        """Where the objective raises an error, the answer is no."""
        layout, data = self.program.layout, (self.params, self.own)
        lanes = int(np.clip(_BLOCK_NUMBERS // layout.size, 1, _BLOCK_ROWS))
        lanes = min(lanes, _BRANCHING_LANES) if question is not _compare else lanes
        how: dict[str, Any] = {"for_search": True, "branches": question is not _compare}
        shared = (make_box(self.bounds, layout),)
        ask = RowMap(_ASKERS[question], self.program, data, self.job, lanes, shared=shared, **how)
        points = [row.astype(layout.dtype) for row in rows]
        multipliers = (
            np.zeros((len(runs), 0)) if self.multipliers is None else self.multipliers[runs]
        )
        found = ask(multipliers, *points, runs=runs)
        if found.interrupted:
            raise KeyboardInterrupt
        return np.zeros((len(runs), answers), bool) if found.values is None else found.values


def _asked(
    question: Callable[..., Vector],
    program: Program,
    params: Params,
    box: Box | None,
    multipliers: Vector,
    *points: Vector,
) -> Vector:
    lagrangian = program.plain._replace(linear=multipliers) if program.constraints else None
    return question(Objective(program, params, box, lagrangian), *points)


def _inside(objective: Objective, x: Vector) -> Vector:
    return x if objective.box is None else objective.box.clip(x)


def _compare(objective: Objective, worse: Vector, better: Vector) -> Vector:
    """Whether f looks convex from one point to the other, by its values or by its slopes.

    Either will do, since rounding may spoil the other. Between two minima f rises and falls, and
    from a saddle it falls further than its slope there allows.

    The second answer is whether the slope grows evenly away from both ends, which noise does not.
    """
    way = better - worse

    def sample(share: Scalar) -> tuple[Scalar, Scalar]:
        value, grad = objective.value_and_grad(_inside(objective, worse + share * way))
        return value, jnp.sum(jnp.where(way == 0, 0, grad * way))

    values, slopes = jax.lax.map(sample, jnp.array(_SHARES, way.dtype))
    rise, noise = values - values[0], 8 * objective.eps * jnp.abs(values[0])
    by_values = jnp.all(rise <= noise) & jnp.all(rise >= -4 * jnp.abs(slopes[0]) - noise)
    by_slopes = jnp.all(jnp.diff(slopes) >= 0) & (slopes[-1] > slopes[0])
    ends = jnp.stack([slopes[:3], -slopes[:-4:-1]])
    growth = (ends[:, 2] - ends[:, 0]) / (ends[:, 1] - ends[:, 0])  # It is 3 for a quadratic.
    apart = jnp.all((ends[:, 2] > 2 * jnp.abs(ends[:, 0])) & (growth > 2) & (growth < 4))
    return jnp.stack([by_values | (by_slopes & jnp.all(jnp.isfinite(values))), apart])


def _inspect(
    objective: Objective, x: Vector, width: Vector, ignored: Vector, audited: bool = False
) -> Vector:
    """Whether the audit finds f much lower than a minimum near x would allow.

    Beside a minimum, however flat, f can fall by at most twice the gain that the Hessian predicts.

    The second answer is whether idle variables, the `ignored` aside, leave f level on one side. The
    rest are which variables are idle.
    """
    (fun, grad), box, eps = objective.value_and_grad(x), objective.box, objective.eps
    point = Candidate.of(objective.program, box, x, fun, grad, _LONG_MOVE / probes.FAR * width, fun)
    model = Model.of(point, curvature.exact(objective, point, x.size <= curvature.MAX_DENSE)[0])
    noise = 8 * eps * jnp.abs(fun) + 4 * model.cost(eps * jnp.where(point.free, x, 0))
    gain = finite_or(dot(model.gains, model.hessian.curvatures > 8 * eps), 0)
    model = model._replace(floor=16 * (gain + noise))
    falls = not audited and probes.run(objective, model).fun < fun
    # In an exponential tail, the derivatives overstate the change of f over a long move.
    effect = jnp.abs(grad) * width + model.hessian.diagonal * width * width
    idle = (effect <= eps**0.5 * jnp.abs(fun)) & (box is None or box.lower < box.upper)
    stride = jnp.where(
        idle & (ignored == 0), jnp.where(grad > 0, -_LONG_MOVE, _LONG_MOVE) * width, 0
    )
    ends = jax.lax.map(
        lambda move: objective.value(point.moved(move)), jnp.stack([stride, -stride])
    )
    level = jnp.any(stride != 0) & jnp.any(ends - fun <= noise)
    return jnp.concatenate([jnp.stack([falls, level]), idle])


_inspect_audited = functools.partial(_inspect, audited=True)
# Compiled code is found by its function, so each question has one.
_ASKERS: dict[Any, Any] = {
    each: functools.partial(_asked, each) for each in (_compare, _inspect, _inspect_audited)
}
