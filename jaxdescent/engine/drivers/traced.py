"""Choose the engine for a solve inside the user's `jit`, `vmap` or `grad`."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.modes import relaxed
from jaxdescent.engine.backends import choice, pool, serial, sizing, tuning
from jaxdescent.engine.backends.work import Outcome, Work, empty, shapes_of
from jaxdescent.kernel import fusion
from jaxdescent.lane.task import Batched, Task, batch_size
from jaxdescent.objective.program import Program


def one(program: Program, task: Task) -> Outcome:
    """Run one task. Under `vmap` it becomes a batch, so that no lane waits for the slowest."""
    alone = functools.partial(serial.alone, program)
    return _with_vmap_rule(alone, functools.partial(many, program))(task)


def many(program: Program, batched: Batched, task: Task) -> Outcome:
    """Run a batch: on a CPU as one kernel if the objective suits it, and otherwise in a pool."""
    count = batch_size(task, batched)

    def run(advance: Callable[..., Work], width: int, task: Task) -> Outcome:
        work = empty(shapes_of(program, batched, width, task), jnp)
        return advance(batched, task, work, jnp.int32(count)).done

    def pooled(backend: str, task: Task) -> Outcome:
        width = sizing.width(program, batched, task, count, backend)
        return run(functools.partial(pool.advance, program, tuning.of(backend)), width, task)

    def in_turn(fuse: serial.Fuse, task: Task) -> Outcome:
        places = sizing.places(program, batched, task, count)
        return run(functools.partial(serial.advance, program, fuse), places, task)

    def best(task: Task) -> Outcome:
        on_cpu: Callable[[Task], Outcome] = functools.partial(pooled, "cpu")
        if tuning.of(jax.default_backend()).serial and choice.takes_turns(program, count):
            on_cpu = functools.partial(in_turn, serial.unfused)
        if choice.suits(program):
            on_cpu = fusion.tried(in_turn, task) or on_cpu
        return jax.lax.platform_dependent(
            task, cpu=on_cpu, default=functools.partial(pooled, "gpu")
        )

    def nested(outer: Batched, task: Task) -> Outcome:
        """Batches of batches are one batch. What differs only along one axis is repeated."""
        size, (leaves, treedef) = batch_size(task, outer), jax.tree.flatten(task)
        rows = [np.repeat(np.arange(size), count), np.tile(np.arange(count), size)]
        flat = [
            jax.lax.collapse(leaf, 0, 2) if a and b else leaf[rows[b]] if a or b else leaf
            for leaf, a, b in zip(leaves, outer, batched, strict=True)
        ]
        both = tuple(map(operator.or_, outer, batched))
        done = many(program, both, jax.tree.unflatten(treedef, flat))
        return jax.tree.map(lambda leaf: leaf.reshape(size, count, *leaf.shape[1:]), done)

    return _with_vmap_rule(best, nested)(task)


def _with_vmap_rule(
    function: Callable[[Task], Outcome], rule: Callable[[Batched, Task], Outcome]
) -> Callable[[Task], Outcome]:
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    @relaxed()
    def batch(size: int, in_batched: list[Task], task: Task) -> tuple[Outcome, Any]:
        done = rule(tuple(jax.tree.leaves(in_batched)), task)
        return done, jax.tree.map(lambda _: True, done)

    return wrapped
