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

    Attributes:
        index: The start's place in a batch, which picks its random stream.
        rows: Those of the history, or 0 if it is off. There is one for every `stride` steps.
        keeps_x: Whether the history has x.
        keeps_factor: Whether the outcome has a `factor`.
        kinks: Whether a run that stalls goes on by a method for nonsmooth functions.
        skips_differences: Whether an audit begins with exact Hessian products. For a method that
            takes such products in many variables, they cost less than differences.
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
    keeps_x: bool = static(default=True)
    keeps_factor: bool = static(default=False)
    kinks: bool = static(default=False)
    skips_differences: bool = static(default=False)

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
    def audit_phase(self) -> Phase:
        return Phase.EXACT_HESSIAN if self.skips_differences else Phase.QUICK_AUDIT

    @property
    def needs_jacobian(self) -> bool:
        return self.method.parts()[0].needs_residuals

    @property
    def calls_objective(self) -> bool:
        return any(part.calls_objective for part in self.method.parts())


@pytree
class _Safeguard(Method):
    safeguard: bool = static()


def without_params(task: Task) -> Task:
    """What the solver needs of a task, unless its method calls the objective."""
    return dataclasses.replace(task, params=())


def for_reviews(task: Task) -> Task:
    """What a review needs of a task. The less that is, the more calls share its code."""
    return Task(
        x0=task.x0,
        params=(),
        box=task.box,
        method=_Safeguard(task.method.safeguard),
        stop=task.stop,
        kinks=task.kinks,
        skips_differences=task.skips_differences,
    )


#: For each leaf of a `Task`, whether it has the batch axis.
Batched = tuple[bool, ...]


def first_only(task: Task) -> Batched:
    """The marks of a batch in which only the start has the batch axis."""
    others = len(jax.tree.leaves(task)) - (task.x0 is not None)
    return (True, *[False] * others)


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
