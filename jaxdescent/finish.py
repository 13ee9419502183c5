"""From the engine's flat outcomes to the user's `Result`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.derivatives import implicit
from jaxdescent.engine.work import Outcome
from jaxdescent.lane.task import Batched, Task, axes, batch_size, take
from jaxdescent.objective.layout import cast
from jaxdescent.objective.program import Program
from jaxdescent.results.result import Result
from jaxdescent.results.status import Status

_AUX_BLOCK = 256


def result(program: Program, done: Outcome, aux: Any) -> Result:
    """Restore the user's structure, dtypes and sign. Takes NumPy or JAX arrays, batched or not."""
    layout, rows = program.layout, done.history

    def signed(value: Any) -> Any:
        return value if program.sign == 1 else -value

    if rows is not None:
        fun = cast(signed(rows.fun), program.value_dtype)
        rows = dataclasses.replace(rows, x=layout.unflatten(rows.x), fun=fun)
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
    )


def differentiable(program: Program, task: Task, done: Outcome) -> Result:
    """Return the result of one run, with `x`, `fun` and `aux` as functions of the task's data."""
    valid = (done.status != Status.NONFINITE) & (done.status != Status.DIVERGED)
    x = implicit.minimiser(program, done.x, valid, task.params, task.box)
    fun = implicit.minimum(program, done.fun, done.x, valid, task.params, task.box)
    aux = implicit.auxiliary(program, x, valid, task.params) if program.has_aux else None
    return result(program, dataclasses.replace(done, x=x, fun=fun), aux)


def differentiable_batch(program: Program, batched: Batched, task: Task, done: Outcome) -> Result:
    return jax.vmap(lambda *run: differentiable(program, *run), (axes(task, batched), 0))(
        task, done
    )


def aux_batch(program: Program, batched: Batched, task: Task, x: jax.Array) -> Any:
    """Return the aux of every run, computed a block at a time to bound the memory."""

    def one(k: jax.Array) -> Any:
        return program.call(x[k], take(task, batched, k).params)[1]

    return jax.lax.map(one, jnp.arange(batch_size(task, batched)), batch_size=_AUX_BLOCK)
