"""Make sure that `covariance` and `profile` examine the problem that a result came from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Vector
from jaxdescent.base.pytree import is_array, on_host
from jaxdescent.derivatives.inverse_hessian import Solved
from jaxdescent.engine.drivers.job import Job
from jaxdescent.engine.drivers.rows import RowMap
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.tracing.trace import trace
from jaxdescent.objective.variables import fixing
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.bounds import Bounds, make_box
from jaxdescent.objective.variables.layout import Layout
from jaxdescent.objective.variables.start import Start
from jaxdescent.results.result import Result
from jaxdescent.verdict.candidate import irregular

_CHECKED = 16  # Runs of a batch, spread evenly.


def held(result: Result, fixed: Any) -> Any:
    """The option `fixed`, with every leaf of x that the solve did not vary."""
    leaves, treedef = jax.tree.flatten(result.x)
    slopes = treedef.flatten_up_to(result.jac)  # type: ignore[attr-defined]
    if fixed is None and not any(
        s is None and is_array(a) for a, s in zip(leaves, slopes, strict=True)
    ):
        return False
    masks = fixing.masks(fixed, result.x, "result.x")
    return jax.tree.unflatten(treedef, [s is None or m for s, m in zip(slopes, masks, strict=True)])


def bounds_of(result: Result, bounds: Any) -> Any:
    """Those that are given, or else those of the solve, if the result still knows them."""
    solved = result._source
    if bounds is not None or not isinstance(solved, Solved) or solved.box is None:
        return bounds
    layout, box = solved.program.layout, on_host(solved.box)
    held_entries = layout.unflatten(np.ones(layout.size, layout.dtype))

    def side(limits: Vector, open_: float) -> Any:
        own = layout.unflatten(limits)
        return jax.tree.map(lambda a, moves: np.where(moves != 0, a, open_), own, held_entries)

    return Bounds(side(box.lower, -np.inf), side(box.upper, np.inf))


def require_same_bounds(runs: Result, layout: Layout, bounds: Any) -> None:
    """The variables on a bound must be those that the solve found there."""
    if bounds is None:
        return
    box: Any = on_host(make_box(bounds, layout))
    x = layout.flatten(runs.x)
    then, fixed = (
        False if marks is None else layout.flatten(marks) != 0
        for marks in (runs.at_bound, runs.fixed)
    )
    is_outside = (x < box.lower) | (x > box.upper)
    is_loose = then & (x > box.lower) & (x < box.upper)
    if np.any((is_outside | is_loose) & np.logical_not(fixed) & runs.success[:, None]):
        raise ValueError("These bounds are not those of the solve that gave this result.")


def require_same_objective(
    fun: Any,
    runs: Result,
    arguments: tuple[Any, Any],
    has_aux: bool,
    fixed: Any,
    bounds: Any,
    job: Job,
) -> None:
    """f(x) must be the result's `fun`, to within what the last digits of x can change."""
    start = Start.of(runs.x, "result.x", fixed, batch=True)
    objective = trace(
        fun, start, Arguments.of(*arguments, start.count), has_aux, runs.maximize, bounds=bounds
    )
    program, rows = objective.program, np.flatnonzero(runs.success)
    rows = rows[:: len(rows) // _CHECKED + 1]
    if not rows.size:
        return
    x = program.layout.flatten(start.variables)[rows]
    eps = max(program.eps, *(float(jnp.finfo(a.dtype).eps) for a in jax.tree.leaves(runs.jac)))
    is_free = runs.at_bound is None or program.layout.flatten(runs.at_bound)[rows] == 0
    nudged = x * (1 + 4 * eps * is_free * irregular(x.shape[1], 0, x.dtype))
    answers = RowMap(_value, program, objective.params(start), job, 1)(
        np.concatenate([x, nudged.astype(x.dtype)]), runs=np.tile(rows, 2), needed=2 * len(rows)
    )
    if answers.interrupted:
        raise KeyboardInterrupt
    now, beside = np.split(program.sign * answers.values.astype(float), 2)
    then = np.asarray(runs.fun, float)[rows]
    with np.errstate(invalid="ignore"):
        # Terms of ordinary size may have cancelled to an f near zero.
        allowed = eps**0.5 * np.abs(then) + 64 * (np.abs(beside - now) + eps)
        wrong = np.flatnonzero(np.abs(now - then) > allowed)
    if wrong.size:
        raise ValueError(
            f"The objective is {now[wrong[0]]:.9g} at this result's x, but the solve found "
            f"{then[wrong[0]]:.9g}. Pass the same function, args and args_axes as in that call."
        )


def _value(program: Program, params: Params, x: Vector) -> Any:
    return program.guarded(program.value, x, params)
