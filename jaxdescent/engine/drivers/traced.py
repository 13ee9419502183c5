"""Run a back end to its end inside the user's `jit`, `vmap` or `grad`."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.modes import quick_tracing, relaxed
from jaxdescent.base.platforms import by_platform
from jaxdescent.engine.backends import choice, pool, serial, sizing, stepped
from jaxdescent.engine.backends.choice import Backend, Kind
from jaxdescent.engine.backends.work import Outcome, Shapes, Work, empty
from jaxdescent.kernel import fusion
from jaxdescent.lane import protocol
from jaxdescent.lane.task import Batched, Task, batch_size, example, own_params
from jaxdescent.objective.program import Program


@quick_tracing()
def run(program: Program, batched: Batched, task: Task) -> Outcome:
    """Run a batch. Under `vmap` it becomes a larger one, so that no lane waits for the slowest."""
    count = batch_size(task, batched)
    task = dataclasses.replace(task, direct=choice.audits_directly(program, task, count))

    @jax.custom_batching.custom_vmap
    def solve(task: Task) -> Outcome:
        return by_platform(functools.partial(_best, program, batched), task)

    @solve.def_vmap
    @relaxed()
    def nested(size: int, in_batched: list[Task], task: Task) -> tuple[Outcome, Any]:
        """What differs only along one of the two axes is repeated."""
        outer, (leaves, treedef) = jax.tree.leaves(in_batched), jax.tree.flatten(task)
        rows = [np.repeat(np.arange(size), count), np.tile(np.arange(count), size)]
        flat = [
            jax.lax.collapse(leaf, 0, 2) if a and b else leaf[rows[b]] if a or b else leaf
            for leaf, a, b in zip(leaves, outer, batched, strict=True)
        ]
        both = tuple(map(operator.or_, outer, batched))
        done = run(program, both, jax.tree.unflatten(treedef, flat))
        done = jax.tree.map(lambda leaf: leaf.reshape(size, count, *leaf.shape[1:]), done)
        return done, jax.tree.map(lambda _: True, done)

    return solve(task)


def _best(program: Program, batched: Batched, platform: str, task: Task) -> Outcome:
    one, count = example(task, batched), batch_size(task, batched)
    sizing.require_memory(program, one, 1, count)
    for backend in choice.backends(program, one, count, platform, reuses=False):
        with contextlib.suppress(*fusion.REFUSALS if backend.native else ()):
            work = empty(backend.shapes(Shapes.of(program, one), count), jnp)
            return _drain(program, batched, backend, task, work, jnp.int32(count)).outcomes
    raise AssertionError("The last back end is never refused.")


def _drain(
    program: Program, batched: Batched, backend: Backend, task: Task, work: Work, count: Any
) -> Work:
    narrower, jacobian = backend.narrower(), task.method.parts()[0].needs_residuals

    def compiled(native: bool, loop: Callable[..., Any], *static: Any) -> Callable[..., Any]:
        function = functools.partial(loop, program, batched, *static)
        return serial.native(function, foreign=True) if native else function

    def evaluated(work: Work) -> Any:
        own = own_params(task, batched)
        evaluate = functools.partial(stepped.evaluate_all, program, jacobian, own, backend.block)
        return jax.lax.cond(
            work.pending.total > 0,
            lambda: evaluate(task.params, *work.pending[:3]),
            lambda: stepped.blank(program, jacobian, backend.width, jnp),
        )

    def round_(work: Work) -> Work:
        last = evaluated(work) if backend.kind is Kind.STEPPED else jnp.int32(2**31 - 1)
        work = compiled(backend.native, backend.advance)(task, work, count, last)
        for review in protocol.reviews(program, task):
            state = work.lanes, work.phases, work.slots
            native = backend.native and (choice.is_cheap(program) or not review.calls_objective)
            lanes, phases = compiled(native, backend.review_all, review)(task, *state)
            work = work._replace(lanes=lanes, phases=phases)
        return work._replace(counts=work.counts.at[1].set(backend.width))

    floor = backend.floor
    work = jax.lax.while_loop(lambda work: work.unfinished(count, floor), round_, work)
    if narrower is None:
        return work
    return _drain(program, batched, narrower, task, pool.narrowed(floor, work), count)
