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
from jaxdescent.engine.backends import stepped
from jaxdescent.engine.backends.backend import Backend, Kind
from jaxdescent.engine.backends.work import NO_LIMIT, Budget, Outcome, Seats, Shapes, Work, empty
from jaxdescent.engine.plan import Request, log, plan
from jaxdescent.kernel import fusion
from jaxdescent.lane.reviews import Review
from jaxdescent.lane.task import Batched, Task, batch_size, example, own_params
from jaxdescent.objective.program import Program


@quick_tracing()
def run(program: Program, batched: Batched, task: Task, max_lanes: int | None = None) -> Outcome:
    """Run a batch. Under `vmap` it becomes a larger one, so that no lane waits for the slowest."""
    count, request = batch_size(task, batched), Request(is_traced=True, max_lanes=max_lanes)

    @jax.custom_batching.custom_vmap
    def solve(task: Task) -> Outcome:
        return by_platform(functools.partial(_best, program, batched, request), task)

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
        done = run(program, both, jax.tree.unflatten(treedef, flat), max_lanes)
        done = jax.tree.map(lambda leaf: leaf.reshape(size, count, *leaf.shape[1:]), done)
        return done, jax.tree.map(lambda _: True, done)

    return solve(task)


def _best(
    program: Program, batched: Batched, request: Request, platform: str, task: Task
) -> Outcome:
    chosen = plan(program, batched, task, dataclasses.replace(request, platform=platform))
    while True:
        try:
            done = _solve(program, batched, chosen.backend, task)
        except fusion.REFUSALS:
            if not chosen.backend.native:
                raise
            chosen = plan(program, batched, task, chosen.after_refusal)
        else:
            log.info("%s", chosen)
            return done


def _solve(program: Program, batched: Batched, backend: Backend, task: Task) -> Outcome:
    """Advance and review in turns, until every run has ended."""
    count, jacobian = batch_size(task, batched), task.needs_jacobian
    budget = Budget(starts=jnp.int32(count), ticks=jnp.int32(NO_LIMIT), steps=jnp.int32(NO_LIMIT))

    def advanced(work: Work) -> Work:
        advance: Callable[..., Work] = functools.partial(
            backend.advance, program, batched, not backend.reviews_evaluate
        )
        advance = fusion.fused(advance, foreign=True) if backend.native else advance
        if backend.kind is not Kind.STEPPED:
            return advance(task, work, budget)
        own = own_params(task, batched)
        found = jax.lax.cond(
            work.pending.total > 0,
            lambda: stepped.evaluate_all(
                program, jacobian, own, backend.block, task.params, work.pending
            ),
            lambda: stepped.blank(program, jacobian, backend.width, jnp),
        )
        return advance(task, work, budget, found)

    def reviewed(review: Review, seats: Seats) -> Seats:
        review_all = functools.partial(backend.review_all, program, batched, review)
        if backend.native and (program.is_cheap or not review.calls_objective):
            with contextlib.suppress(*fusion.REFUSALS):
                return fusion.fused(review_all, foreign=True)(task, seats)
        return review_all(task, seats)

    def round_(work: Work) -> Work:
        work = advanced(work)
        for review in backend.reviews(program, task):
            work = work._replace(seats=reviewed(review, work.seats))
        return work._replace(counts=work.counts._replace(due=jnp.int32(backend.width)))

    work = empty(backend.shapes(Shapes.of(program, example(task, batched)), count), jnp)
    return jax.lax.while_loop(lambda work: work.unfinished(count), round_, work).outcomes
