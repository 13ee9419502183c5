"""The three ways to join lanes to the objective, behind one interface."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.engine.backends import pool, serial
from jaxdescent.engine.backends.packing import packed_shapes
from jaxdescent.engine.backends.work import Counts, Pending, Seats, Shapes, Work, split, stacked
from jaxdescent.lane.reviews import Review, reviews
from jaxdescent.lane.task import Task
from jaxdescent.objective.program import Problem


class Kind(enum.Enum):
    SERIAL = "one lane at a time, with the objective inlined"
    STEPPED = "the objective and the solver as two programs, in turns"
    POOL = "all the lanes at once, under vmap"


class Backend(NamedTuple):
    """A back end with its sizes.

    Attributes:
        width: The number of lanes, of which `block` are evaluated at once.
        native: Whether its loops are kernels.
        reviews_evaluate: Whether the audit's points are served in its reviews, and not by ticks.
        ticks: Those of a pool between two tests of whether to go on.
    """

    kind: Kind
    width: int
    block: int
    native: bool
    reviews_evaluate: bool = False
    ticks: int = 1

    @property
    def advance(self) -> Callable[..., Work]:
        """`(problem, batched, for_audit, task, work, budget)`, and if stepped the evaluations."""
        if self.kind is Kind.POOL:
            return functools.partial(pool.advance, self.ticks)
        return serial.advance if self.kind is Kind.SERIAL else serial.sweep

    @property
    def review_all(self) -> Callable[..., Seats]:
        """`(problem, batched, review, task, seats)`"""
        return pool.review_all if self.kind is Kind.POOL else serial.review_all

    def reviews(self, problem: Problem, task: Task) -> list[Review]:
        return reviews(problem, task, self.reviews_evaluate)

    def shapes(self, one: Shapes, size: int) -> Work:
        """Those of the state for `size` starts."""
        parts: Any = *split(one.lane), one.outcome, one.query
        lane, memory, outcome, query = (
            parts if self.kind is Kind.POOL else map(packed_shapes, parts)
        )
        number: Any = jax.ShapeDtypeStruct((), jnp.int32)
        each: Any = jax.ShapeDtypeStruct((self.width,), jnp.int32)
        pending = None
        if self.kind is Kind.STEPPED:
            queries, asked = stacked(query, self.width), each.update(dtype=bool)
            pending = Pending(queries=queries, slots=each, total=number, asked=asked)
        return Work(
            seats=Seats(lanes=stacked(lane, self.width), phases=each, slots=each),
            memory=stacked(memory, self.width),
            counts=Counts(taken=number, due=number, ticks=number),
            done=stacked(outcome, size),
            history=stacked(one.history, size),
            pending=pending,
        )
