"""Check what the user passed, and turn it into a program and a task."""

from typing import Any

import jax
import numpy as np

from jaxdescent.base.checks import as_count, as_key
from jaxdescent.lane.task import Task
from jaxdescent.methods.names import resolve
from jaxdescent.objective.bounds import make_box
from jaxdescent.objective.layout import as_arrays
from jaxdescent.objective.program import Program
from jaxdescent.verdict.stopping import Stop


def as_start(x0: Any, name: str) -> Any:
    x0 = as_arrays(x0, name)
    if not sum(leaf.size for leaf in jax.tree.leaves(x0)):
        raise ValueError(f"{name} is empty. Give at least one start, with at least one variable.")
    return x0


def as_starts(starts: Any) -> tuple[Any, Any, int]:
    """Return the starts as arrays, the shapes and dtypes of one, and their number."""
    starts = as_start(starts, "starts")
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(lengths) > 1 or () in lengths:
        raise ValueError(
            "starts needs a leading axis of the same length on every leaf, one entry for each "
            f"start, but its shapes are {jax.tree.map(np.shape, starts)}. For one start, use "
            "jd.minimize."
        )
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), starts)
    return starts, one, lengths.pop()[0]


def make_task(
    program: Program,
    params: tuple[Any, ...],
    method: Any,
    bounds: Any,
    stop: Stop,
    key: Any,
    history: bool | int,
) -> Task:
    """Return the task, as yet without its start."""
    method = resolve(method, program.layout.size)
    random = any(part.random for part in method.parts())
    key = as_key(key, f"The method {type(method).__name__}") if random else None
    stop.check()
    rows, stride = 0, 1
    if history:
        stride = as_count(history, "history")
        rows = 1 - (-as_count(stop.max_steps, "With a history, max_steps", 0) // stride)
    box = make_box(bounds, program.layout)
    nothing: Any = None
    return Task(nothing, params, box, method, stop, key, rows=rows, stride=stride)
