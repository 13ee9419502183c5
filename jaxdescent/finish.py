"""From the engine's flat outcomes to the user's `Result`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import namespace
from jaxdescent.base.modes import as_the_user_set, debugs_nans
from jaxdescent.base.pytree import is_key, is_traced, on_device, on_host
from jaxdescent.derivatives import implicit, kinks, kkt
from jaxdescent.engine.backends.work import Outcome
from jaxdescent.engine.drivers.job import Job
from jaxdescent.engine.drivers.rows import RowMap
from jaxdescent.lane.task import Batched, Task, axes, own_params, take
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.variables.bounds import Box
from jaxdescent.objective.variables.layout import cast
from jaxdescent.objective.variables.moves import typical_size
from jaxdescent.objective.variables.start import Start
from jaxdescent.results.interrupt import Interrupted
from jaxdescent.results.result import Result
from jaxdescent.results.status import Status

_AUX_LANES = 256


def result(program: Program, box: Box | None, done: Outcome, aux: Any) -> Result:
    """Restore the user's structure, dtypes and sign. Takes NumPy or JAX arrays, batched or not."""
    layout, rows = program.layout, done.history

    def signed(value: Any) -> Any:
        return value if program.sign == 1 else -value

    if rows is not None:
        fun = cast(signed(rows.fun), program.value_dtype)
        rows = dataclasses.replace(
            rows, x=rows.x if rows.x is None else layout.unflatten(rows.x), fun=fun
        )
    held: dict[str, Any] = {}
    if (feasibility := done.feasibility) is not None:
        held = {
            "multipliers": program.constrained.unflatten(signed(feasibility.multipliers) + 0),
            "violations": program.constrained.unflatten(feasibility.excess),
            "violation": feasibility.excess.max(axis=-1),
            "feasible": feasibility.feasible,
        }
    if box is not None or layout.moving is not None:
        xp = namespace(done.x)
        moves = xp.broadcast_to(box is None or box.lower < box.upper, done.x.shape)
        held["fixed"] = jax.tree.map(xp.logical_not, layout.marks(moves))
    return Result(
        x=layout.unflatten(done.x),
        fun=cast(signed(done.fun), program.value_dtype),
        jac=layout.unflatten(signed(done.grad)),
        nit=done.nit,
        nfev=done.nfev,
        njev=done.njev,
        nhev=done.nhev,
        status=done.status,
        success=done.status <= int(Status.F_TARGET),
        aux=aux,
        history=rows,
        counts=done.counts,
        at_bound=box and layout.marks((done.x <= box.lower) | (done.x >= box.upper)),
        maximize=program.sign < 0,
        diagnosis=done.diagnosis,
        undetermined=None if done.diagnosis is None else layout.marks(done.undetermined),
        **held,
    )


def plain(program: Program, task: Task, done: Outcome) -> Result:
    """Return the result of one run, inside a compiled program that is not differentiated."""
    aux = program.aux(done.x, task.params) if program.has_aux else None
    return result(program, task.box, done, aux)


def differentiable(program: Program, task: Task, done: Outcome) -> Result:
    """Return the result of one run, with `x`, `fun` and `aux` as functions of the task's data."""
    valid = ~jnp.isin(done.status, np.array([Status.NONFINITE, Status.DIVERGED, Status.RAISED]))
    if (feasibility := done.feasibility) is None:
        x = implicit.minimiser(program, done.x, valid, task.params, task.box)
        fun = implicit.minimum(program, done.fun, done.x, valid, task.params, task.box)
    else:
        valid &= feasibility.feasible
        point = done.x, feasibility.multipliers, done.fun
        x, multipliers, fun = kkt.solution(program, point, valid, task.params, task.box)
        feasibility = feasibility._replace(multipliers=multipliers)
        done = dataclasses.replace(done, feasibility=feasibility)
    if program.has_kinks:
        place = kinks.Place(done.x, typical_size(task.x0, done.x), task.params, task.box)
        x, fun = kinks.of_minimiser(program, x, place), kinks.of_minimum(program, fun, place)
    aux = implicit.auxiliary(program, x, valid, task.params) if program.has_aux else None
    if done.factor is not None:
        aux = implicit.factor(program, done.factor, x, task.params)
    return result(program, task.box, dataclasses.replace(done, x=x, fun=fun), aux)


def differentiable_batch(program: Program, batched: Batched, task: Task, done: Outcome) -> Result:
    return jax.vmap(lambda *run: differentiable(program, *run), (axes(task, batched), 0))(
        task, done
    )


def from_host(program: Program, batched: Batched, task: Task, done: Outcome, job: Job) -> Result:
    """Return the result of runs that are held in NumPy arrays.

    The aux of a run that was never begun is that of its start, as far as the time allows.
    """
    box, safe, begun = on_host(task.box), done.status != Status.RAISED, done.nfev > 0
    if program.calls_back:  # It may raise at a start that was never tried.
        safe &= begun
    if not (program.has_aux and safe.any()):
        return result(program, box, done, done.factor)
    own = own_params(task, batched)
    first, rest = np.flatnonzero(safe & begun), np.flatnonzero(safe & ~begun)
    needed = max(len(first), 1)
    answers = RowMap(_aux, program, (task.params, own), job, _AUX_LANES)(
        done.x, wanted=np.concatenate([first, rest]), needed=needed
    )
    aux = answers.values
    if not answers.done.all():
        aux = jax.tree.map(lambda leaf: _blanked(leaf, ~answers.done), aux)
    if aux is not None:
        aux = jax.tree.map(_with_keys, aux, program.aux_types)
    if answers.interrupted:
        raise Interrupted(result(program, box, done, aux), np.arange(len(safe)))
    return result(program, box, done, aux)


def _aux(program: Program, params: Params, x: Any) -> Any:
    """Random keys travel as their bits."""
    aux = program.guarded(program.aux, x, params)
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, aux)


def _with_keys(rows: Any, like: Any) -> Any:
    if not jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        return rows
    return jax.random.wrap_key_data(rows, dtype=like.dtype)


def _blanked(leaf: jax.Array, rows: np.ndarray) -> np.ndarray:
    blanked = np.array(leaf)
    blanked[rows] = np.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0
    return blanked


def whole(start: Start, found: Result) -> Result:
    """Put back in x what was not optimised."""
    if start.is_plain:
        return found
    if (rows := found.history) is not None and rows.x is not None:
        rows = dataclasses.replace(rows, x=start.path(rows.x))
    x = start.whole(found.x)
    return dataclasses.replace(found, x=x if is_traced(x) else on_device(x), history=rows)


def expose(program: Program, batched: Batched | None, task: Task, found: Result) -> None:
    """Evaluate the objective where JAX's checks can see it, which is not inside the solver.

    Under `checkify` that is at every result. Otherwise it is where a run has met a failed check or,
    under `debug_nans`, a NaN.
    """
    flatten = program.layout.flatten
    if is_traced(found.status):
        if not program.jaxpr.effects or program.has_checks:  # Others would take effect twice.
            x, task = jax.lax.stop_gradient((flatten(found.x), task))
            if batched is None:
                program.as_written(x, task.params)
            else:
                rows = jnp.arange(len(x))
                jax.lax.map(lambda k: program.as_written(x[k], take(task, batched, k).params), rows)
        return
    wanted = [Status.RAISED] * program.has_checks + [Status.NONFINITE] * debugs_nans()
    for k in np.flatnonzero(np.isin(found.status, wanted))[:1] if wanted else ():
        x = flatten(found.x)
        point, one = (x, task) if batched is None else (x[k], take(task, batched, k))
        with as_the_user_set():
            jax.value_and_grad(lambda x, p: program.as_written(x, p)[0])(point, one.params)
