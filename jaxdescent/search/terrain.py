"""Questions about the ends of runs that only the objective can answer."""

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
from jaxdescent.engine.backends import compiler, sizing
from jaxdescent.engine.drivers.slices import RAISED, quiet
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.variables.bounds import Box, make_box
from jaxdescent.verdict import curvature, probes
from jaxdescent.verdict.candidate import Candidate
from jaxdescent.verdict.curvature import Model

# Where a segment is sampled. The shares are irregular, so that they miss the minima of a lattice.
_SHARES = (0.0, 0.002, 0.006, 0.11, 0.382, 0.83, 0.994, 0.998, 1.0)
_STRIDE = 0.1  # In widths: a variable that can move so far and leave f as it is has no say.
_BLOCK_NUMBERS, _BLOCK_ROWS = 2**11, 2**8


@dataclasses.dataclass(frozen=True)
class Terrain:
    """The objective of a batch of runs. `own` marks the `params` that have a row for each run."""

    program: Program
    params: Params
    own: tuple[bool, ...]
    bounds: Any
    multipliers: Any = None

    def of_lagrangians(self, multipliers: Any, runs: np.ndarray) -> "Terrain":
        """Under constraints, make f the Lagrangian of each of `runs`."""
        if multipliers is None:
            return self
        rows = self.program.sign * self.program.constrained.flatten(on_host(multipliers))[runs]
        return dataclasses.replace(self, multipliers=rows.astype(self.program.layout.dtype))

    def compare(
        self, runs: np.ndarray, worse: np.ndarray, better: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whether each pair of points shares a bowl, and whether each is in a bowl of its own."""
        if self._differ:  # The two ends may belong to different objectives.
            return np.zeros(len(worse), bool), np.zeros(len(worse), bool)
        joined, apart = self._ask(_compare, 2, runs, worse, better).T
        return joined, apart

    @functools.cached_property
    def _differ(self) -> bool:
        rows = (np.asarray(leaf) for leaf in itertools.compress(self.params, self.own))
        return any(np.any(leaf != leaf[:1]) for leaf in rows)

    def inspect(
        self, runs: np.ndarray, x: np.ndarray, width: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whether each point, the ends of `runs`, is a saddle or the like, and whether a plateau.

        On a plateau, variables that have a say at the first point have lost it.
        """
        widths, size = np.broadcast_to(width, x.shape), 2 + x.shape[1]
        idle = self._ask(_inspect, size, runs[:1], x[:1], widths[:1], np.zeros_like(x[:1]))[:, 2:]
        found = self._ask(_inspect, size, runs, x, widths, np.resize(idle, x.shape))
        return found[:, 0], found[:, 1]

    def _ask(
        self, question: Callable[..., Vector], answers: int, runs: np.ndarray, *rows: Any
    ) -> np.ndarray:
        """Work in blocks of one size, so that any number of rows needs one compilation."""
        layout = self.program.layout
        size = int(np.clip(_BLOCK_NUMBERS // layout.size, 1, _BLOCK_ROWS))
        size = sizing.evaluations(self.program, size)
        ask = self.program.jit(_each, question, self.own, **compiler.options(jax.default_backend()))
        box = make_box(self.bounds, layout)
        pairs = zip(self.params, self.own, strict=True)
        params = [np.asarray(leaf) if own else jax.device_put(leaf) for leaf, own in pairs]

        def answer(part: np.ndarray) -> np.ndarray:
            block = np.resize(part, size)
            pairs = zip(params, self.own, strict=True)
            data = tuple(leaf[runs[block]] if own else leaf for leaf, own in pairs)
            multipliers = None if self.multipliers is None else self.multipliers[runs[block]]
            try:
                points = (row[block].astype(layout.dtype) for row in rows)
                return np.asarray(ask(data, box, multipliers, *points))[: len(part)]
            except RAISED:  # Where the objective raises, the answer is no.
                if not self.program.calls_back:
                    raise
            if len(part) == 1:
                return np.zeros((1, answers), bool)
            return np.concatenate([answer(half) for half in np.array_split(part, 2)])

        parts = (np.arange(k, min(k + size, len(runs))) for k in range(0, len(runs), size))
        with quiet():
            return np.concatenate([np.zeros((0, answers), bool), *map(answer, parts)])


def _each(
    program: Program,
    question: Callable[..., Scalar],
    own: tuple[bool, ...],
    params: Params,
    box: Box | None,
    *rows: jax.Array,
) -> jax.Array:
    def one(params: Params, multipliers: Any, *row: Vector) -> Scalar:
        lagrangian = program.plain._replace(linear=multipliers) if program.constraints else None
        return question(Objective(program, params, box, lagrangian), *row)

    axes = tuple(0 if has_axis else None for has_axis in own)
    return jax.vmap(one, (axes, *[0] * len(rows)))(params, *rows)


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
    growth = (ends[:, 2] - ends[:, 0]) / (ends[:, 1] - ends[:, 0])  # It is 3 in a bowl.
    apart = jnp.all((ends[:, 2] > 2 * jnp.abs(ends[:, 0])) & (growth > 2) & (growth < 4))
    return jnp.stack([by_values | (by_slopes & jnp.all(jnp.isfinite(values))), apart])


def _inspect(objective: Objective, x: Vector, width: Vector, spared: Vector) -> Vector:
    """Whether the audit finds f much lower than a minimum near x would allow.

    Beside a minimum, however flat, f can fall by at most twice the gain that the Hessian predicts.

    The second answer is whether idle variables, the `spared` aside, leave f level on one side. The
    rest are which variables are idle.
    """
    (fun, grad), box, eps = objective.value_and_grad(x), objective.box, objective.eps
    point = Candidate.of(objective.program, box, x, fun, grad, _STRIDE / probes.FAR * width, fun)
    model = Model.of(point, curvature.exact(objective, point, x.size <= curvature.MAX_DENSE)[0])
    noise = 8 * eps * jnp.abs(fun) + 4 * model.cost(eps * jnp.where(point.free, x, 0))
    gain = finite_or(dot(model.gains, model.hessian.curvatures > 8 * eps), 0)
    falls = probes.run(objective, model._replace(floor=16 * (gain + noise)))[0].fun < fun
    # Far from a tail's own scale, its derivatives overstate what a stride would change.
    effect = jnp.abs(grad) * width + model.hessian.diagonal * width * width
    idle = (effect <= eps**0.5 * jnp.abs(fun)) & (box is None or box.lower < box.upper)
    stride = jnp.where(idle & (spared == 0), jnp.where(grad > 0, -_STRIDE, _STRIDE) * width, 0)
    ends = jax.lax.map(
        lambda move: objective.value(point.moved(move)), jnp.stack([stride, -stride])
    )
    level = jnp.any(stride != 0) & jnp.any(ends - fun <= noise)
    return jnp.concatenate([jnp.stack([falls, level]), idle])
