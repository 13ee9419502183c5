"""Everything that defines a run, after the user's input has been checked."""

import dataclasses
import operator
from typing import Any

import jax

from jaxdescent.base.jaxprs import abstract
from jaxdescent.base.linalg import Vector
from jaxdescent.base.pytree import pytree, static
from jaxdescent.lane.method import Method
from jaxdescent.lane.state import Phase
from jaxdescent.objective.program import Params
from jaxdescent.objective.variables.bounds import Box
from jaxdescent.verdict.stopping import Stop


@pytree
class Task:
    """One run. In a batch, the leaves that differ between runs have a leading axis.

    `index` is the start's place in a batch, which picks its random stream. The history has `rows`
    rows (none if it is off), one for every `stride` steps. A pool has at most `max_lanes`
    lanes, and a batch is compiled for at least `capacity` starts. `exact` says whether an audit
    begins with exact Hessian products, `direct` whether it evaluates its own points in place of
    asking for them, and `keeps_factor` whether the outcome has a `factor`. A task `for_search`
    meets points that are minima only up to noise, so its full audit is compiled at once. With
    `kinks`, a run that stalls goes on by a method for nonsmooth functions. `keeps_x` says whether
    the history has x, and `pauses` that a slice ends with the last product of a direction. With
    `wide_blocks`, the stepped back end evaluates twice as many lanes at once.
    """

    x0: Vector
    params: Params
    box: Box | None
    method: Method
    stop: Stop
    key: Any = None
    index: Any = None
    rows: int = static(default=0)
    stride: int = static(default=1)
    max_lanes: int | None = static(default=None)
    capacity: int = static(default=0)
    exact: bool = static(default=False)
    direct: bool = static(default=False)
    keeps_factor: bool = static(default=False)
    for_search: bool = static(default=False)
    kinks: bool = static(default=False)
    keeps_x: bool = static(default=True)
    pauses: bool = static(default=False)
    wide_blocks: bool = static(default=False)

    @property
    def audits(self) -> bool:
        """Under a tolerance only a stall is audited, and never that of a published rule."""
        stop = self.stop
        return stop.default or (stop.has_tolerance and stop.confirms and self.method.safeguard)

    @property
    def resumes(self) -> bool:
        """Whether a run goes on from a lower point that its audit has found.

        Methods are compared under plain tolerances, so there the audit only confirms.
        """
        return self.stop.default or (self.audits and self.stop.unit_free)

    @property
    def asks_for_probes(self) -> bool:
        """Under a tolerance few runs are audited, so the lanes carry nothing for it."""
        return self.stop.default and not self.direct

    @property
    def audit_phase(self) -> Phase:
        return Phase.QUICK_AUDIT if self.stop.default and not self.exact else Phase.EXACT_HESSIAN

    @property
    def calls_objective(self) -> bool:
        return any(part.calls_objective for part in self.method.parts())


@pytree
class _Safeguard(Method):
    safeguard: bool = static()


def without_params(task: Task) -> Task:
    """What the solver needs of a task, unless its method calls the objective."""
    return dataclasses.replace(task, params=(), max_lanes=None, for_search=False, wide_blocks=False)


def for_reviews(task: Task) -> Task:
    """What a review needs of a task. The less that is, the more calls share its code."""
    method = _Safeguard(task.method.safeguard)
    return Task(task.x0, (), task.box, method, task.stop, exact=task.exact, kinks=task.kinks)


#: For each leaf of a `Task`, whether it has the batch axis.
Batched = tuple[bool, ...]


def take(task: Task, batched: Batched, index: Any, rows: Any = operator.getitem) -> Task:
    """Return the runs that `index` picks from a batch."""
    leaves, treedef = jax.tree.flatten(task)
    pairs = zip(leaves, batched, strict=True)
    return jax.tree.unflatten(
        treedef, [rows(leaf, index) if has_axis else leaf for leaf, has_axis in pairs]
    )


def axes(task: Task, batched: Batched) -> Task:
    """Return `vmap`'s `in_axes` for a batch."""
    return jax.tree.unflatten(
        jax.tree.structure(task), [0 if has_axis else None for has_axis in batched]
    )


def own_params(task: Task, batched: Batched) -> tuple[bool, ...]:
    """Which of the params have a row for each run."""
    return tuple(axis is not None for axis in axes(task, batched).params)


def marks(in_axes: Task, task: Task) -> Batched:
    """The inverse of `axes`."""
    treedef: Any = jax.tree.structure(task)
    return tuple(axis is not None for axis in treedef.flatten_up_to(in_axes))


def example(task: Task, batched: Batched) -> Task:
    """Return the types of one run of a batch."""
    leaves, treedef = jax.tree.flatten(task)
    pairs = zip(map(abstract, leaves), batched, strict=True)
    types = [a.update(shape=a.shape[1:]) if own else a for a, own in pairs]
    return jax.tree.unflatten(treedef, types)


def batch_size(task: Task, batched: Batched) -> int:
    return jax.tree.leaves(task)[batched.index(True)].shape[0]
