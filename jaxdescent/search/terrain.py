"""Questions about the ends of runs that only the objective can answer."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Scalar, Vector, dot, finite_or, vecmat
from jaxdescent.base.pytree import on_host
from jaxdescent.engine.backends import sizing
from jaxdescent.engine.drivers.slices import RAISED, quiet
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.variables.bounds import Box, make_box
from jaxdescent.verdict.curvature import model

# Where a segment is sampled. The shares are irregular, so that they miss the minima of a lattice.
_SHARES = (0.0, 0.002, 0.006, 0.11, 0.382, 0.83, 0.994, 0.998, 1.0)
# The rungs of a walk away from a point: in Newton steps, and in widths of the region.
_NEWTON_RUNGS = (1.0, 2.0, 4.0, 8.0, 16.0)
_FLAT_RUNGS = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_STRIDE = 0.1  # In widths: a variable that can move so far and leave f as it is has no say.
_BLOCK_NUMBERS, _BLOCK_ROWS = 2**11, 2**8


@dataclasses.dataclass(frozen=True)
class Terrain:
    """The objective of a batch of runs. `own` marks the `params` that have a row for each run."""

    program: Program
    params: Params
    own: tuple[bool, ...]
    bounds: Any
    differ: bool | None = None

    def of_lagrangians(self, multipliers: Any, runs: np.ndarray) -> "Terrain":
        """Under constraints, add a row for each of `runs` that makes f its Lagrangian."""
        if multipliers is None:
            return self
        program, far = self.program, 2.0**20  # So great a shift leaves a penalty that is linear.
        rows = program.sign * program.constrained.flatten(on_host(multipliers))[runs]
        params = (*self.params[:-2], far * np.sign(rows), np.abs(rows) / far)
        return Terrain(program, params, (*self.own[:-2], True, True), self.bounds, self._differ)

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
        if self.differ is not None:
            return self.differ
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
        ask = self.program.jit(_each, question, self.own)
        box = make_box(self.bounds, layout)
        pairs = zip(self.params, self.own, strict=True)
        params = [np.asarray(leaf) if own else jax.device_put(leaf) for leaf, own in pairs]

        def answer(part: np.ndarray) -> np.ndarray:
            block = np.resize(part, size)
            pairs = zip(params, self.own, strict=True)
            data = tuple(leaf[runs[block]] if own else leaf for leaf, own in pairs)
            try:
                points = (row[block].astype(layout.dtype) for row in rows)
                return np.asarray(ask(data, box, *points))[: len(part)]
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
    def one(params: Params, *row: Vector) -> Scalar:
        return question(Objective(program, params, box), *row)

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
    """Whether f falls much further than a minimum near x would allow, without first rising.

    The walks go both ways along the direction of least curvature, and along the Newton step. Beside
    a minimum, however flat, f can fall by at most twice the gain that the Hessian predicts. The
    sign of the curvature alone would not do: it is noise along a valley of minima.

    The second answer is whether idle variables, the `spared` aside, leave f level on one side. The
    rest are which variables are idle.
    """
    fun, grad = objective.value_and_grad(x)
    box = objective.box
    free = jnp.ones(x.shape, bool) if box is None else box.free(x, grad)
    local = model(objective, x, fun, jnp.where(free, grad, 0), free, width)
    spans = local.spans(width)
    sound = jnp.abs(local.curvatures) > 8 * objective.eps
    k = jnp.argmin(jnp.where(spans > 0, local.curvatures, jnp.inf))
    flattest, step = spans[k] * local.basis[k], vecmat(local.steps * sound, local.basis)
    flat = jnp.array(_FLAT_RUNGS, x.dtype)[:, None] * flattest
    newton = jnp.array(_NEWTON_RUNGS, x.dtype)[:, None] * step
    grain = objective.eps * jnp.where(free, x, 0)
    noise = 8 * objective.eps * jnp.abs(fun) + 16 * dot(local.bends * grain, grain)
    # Far from a tail's own scale, its derivatives overstate what a stride would change.
    say = jnp.abs(grad) * width + local.bends * width * width
    idle = (say <= objective.eps**0.5 * jnp.abs(fun)) & (box is None or box.lower < box.upper)
    stride = jnp.where(idle & (spared == 0), jnp.where(grad > 0, -_STRIDE, _STRIDE) * width, 0)
    moves = jnp.concatenate([flat, -flat, newton, jnp.stack([stride, -stride])])
    rise = jax.lax.map(lambda move: objective.value(_inside(objective, x + move)), moves) - fun
    walks = rise[:-2].reshape(3, -1)
    reached = jnp.cumsum(~(walks <= noise), axis=1) == 0
    falls = jnp.any(reached & (walks < -16 * (finite_or(dot(local.gains, sound), 0) + noise)))
    level = jnp.any(stride != 0) & jnp.any(rise[-2:] <= noise)
    return jnp.concatenate([jnp.stack([falls, level]), idle])
