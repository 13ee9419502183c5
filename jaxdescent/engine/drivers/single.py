"""One run, driven from Python: Ctrl-C can stop it, and the thorough audit waits until needed."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.engine.backends import choice, compiler, serial, sizing, tuning
from jaxdescent.engine.backends.work import Outcome, outcome
from jaxdescent.engine.drivers.slices import Pace
from jaxdescent.kernel import fusion
from jaxdescent.lane import recording, review
from jaxdescent.lane.state import Lane, start
from jaxdescent.lane.task import Task
from jaxdescent.objective.program import Program
from jaxdescent.results.status import RUNNING, Status

Finish = Callable[[Program, Task, Outcome], Any]


def run(program: Program, finish: Finish, task: Task) -> Iterator[Any]:
    """Yield the finished form of the run after each slice. `task.x0` is still the user's pytree."""
    key = run, jax.tree.structure(task), jax.sharding.get_abstract_mesh()
    carry, pace = program.cached(key, lambda: (_blank(program, task), Pace(tuning.CPU.seconds, 8)))
    while True:
        budget, began = pace.budget, time.perf_counter()
        found, carry = _call(program, _leg, (finish,), task, carry, np.int32(budget))
        status = np.asarray(carry[0].status)
        yield found
        if status < 0:
            carry = _call(program, _review, (), task, carry[0]), carry[1]
        elif status != RUNNING:
            return
        elif not task.constrained or (np.asarray(carry[0].length) != 0):  # Else a review cut it.
            pace.note(budget, began)


def _flat(program: Program, task: Task) -> Task:
    return dataclasses.replace(task, x0=program.layout.flatten(task.x0))


def _blank(program: Program, task: Task) -> Any:
    """A state that has had no tick. Its zeros take no memory until they are read."""
    task = jax.eval_shape(functools.partial(_flat, program), task)
    sizing.require_memory(program, task, lanes=1, runs=1)
    shapes = jax.eval_shape(lambda task: (start(program, task), recording.blank(task)), task)
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return jax.device_put(zeros) if sizing.nbytes(shapes) < 2**20 else zeros


def _leg(
    program: Program, fuse: serial.Fuse, finish: Finish, task: Task, carry: Any, budget: Any
) -> tuple[Any, serial.Carry]:
    task = _flat(program, task)
    first = fuse(functools.partial(_begun, program))(task, carry)
    until = first[0].ticks + jnp.minimum(budget, 2**31 - 1 - first[0].ticks)
    lane, rows = serial.leg(program, fuse, review.audits(program)[0], task, first, until)
    ended = (lane.status >= 0) & (lane.status != RUNNING)
    status = jnp.where(ended, lane.status, jnp.int32(Status.UNFINISHED))
    done = dataclasses.replace(outcome(task, lane, rows), status=status)
    return finish(program, task, done), (lane, rows)


def _begun(program: Program, task: Task, carry: serial.Carry) -> serial.Carry:
    fresh = carry[0].ticks == 0
    return jax.lax.cond(fresh, lambda: (start(program, task), recording.blank(task)), lambda: carry)


def _review(program: Program, fuse: serial.Fuse, task: Task, lane: Lane) -> Lane:
    return fuse(functools.partial(review.thoroughly, program))(_flat(program, task), lane)


def _call(program: Program, function: Callable[..., Any], static: Any, *args: Any) -> Any:
    """Call `function` as kernels, or plainly off the CPU or if XLA refuses them."""
    refused: set[Any] = program.cached(function, set)
    suits = choice.suits(program)
    if suits and not (refused and jax.tree.structure(args) in refused):
        try:
            options = compiler.for_kernel() | compiler.for_brief_use()
            return program.jit(function, fusion.fused, *static, **options)(*args)
        except fusion.REFUSALS:
            refused.add(jax.tree.structure(args))
    return program.jit(function, serial.unfused, *static, **compiler.for_one_run(program))(*args)
