"""What tells one call from another, across processes, so that a checkpoint serves only its own."""

import dataclasses
import importlib.metadata
from typing import Any

import jax
import numpy as np

from jaxdescent.engine.drivers import slices
from jaxdescent.lane.task import Batched, Task, take
from jaxdescent.objective.program import Program
from jaxdescent.objective.tracing.digest import digest
from jaxdescent.objective.tracing.signature import Signature

_SAMPLES = 4
_TRACE_FORM = 4  # Raise it whenever our own code changes the trace of an objective's derivative.


def of(program: Program, batched: Batched, task: Task, kind: str, **more: Any) -> dict[str, Any]:
    """Describe a call. "values" is a function until `completed`, since it has to compile."""
    layout, box = program.layout, task.box
    inputs = {
        "the function called": kind,
        "the precision": str(layout.dtype),
        "the starts (or the key that draws them)": (task.x0, layout.shapes, layout.moving),
        "the data": (*task.params, *_stored_zeros(program)),
        "bounds": box and (box.lower, box.upper),
        "method": task.method,
        "key": task.key,
        "history": task.rows and task.stride,
        "maximize": program.sign,
        **{name: v if v is None else float(v) for name, v in dataclasses.asdict(task.stop).items()},
        **more,
    }
    return {
        "inputs": {name: digest(value) for name, value in inputs.items()},
        "objective": digest(Signature.of(program.derivative)),
        "software": [jax.__version__, importlib.metadata.version("jaxdescent"), _TRACE_FORM],
        "opaque": program.calls_back,
        "values": lambda: _values(program, batched, task),
    }


def _stored_zeros(program: Program) -> list[np.ndarray]:
    """In the stored format, the hash of the data takes in two zeros for each constraint."""
    return [np.zeros(program.constraints, program.layout.dtype)] * (2 if program.constraints else 0)


def completed(call: dict[str, Any]) -> dict[str, Any]:
    return call | {"values": call["values"]()}


def same(saved: dict[str, Any], other: dict[str, Any]) -> bool:
    """Whether two parts were written by one call, with one plan."""
    return all(saved.get(name) == other.get(name) for name in ("inputs", "objective", "plan"))


def differences(saved: dict[str, Any], call: dict[str, Any]) -> list[str]:
    """Name what differs.

    Another JAX may trace the same objective otherwise, and a trace does not show what a callback
    does. Then the objective is known by its values.
    """
    changes = [name for name, was in saved["inputs"].items() if call["inputs"].get(name) != was]
    if "the function called" in changes:
        return ["the function called"]
    traces_differ = saved["objective"] != call["objective"]
    if traces_differ and saved["software"] == call["software"]:
        return [*changes, "the objective (or the data that it captures)"]
    if not changes and (traces_differ or call["opaque"]):
        was, now = saved["values"], call["values"]()
        if not np.allclose(was, now, 64 * np.finfo(was.dtype).eps ** 0.75, 0, equal_nan=True):
            return ["the objective (or the data that it captures)"]
    return changes


def _values(program: Program, batched: Batched, task: Task) -> np.ndarray:
    """The objective at a few of the starts, with NaN where it raises."""
    values = np.full(_SAMPLES, np.nan, task.x0.dtype)
    for k, row in enumerate(np.linspace(0, len(task.x0) - 1, _SAMPLES).astype(int)):
        one = take(task, batched, row)
        x = one.x0 if one.box is None else np.clip(one.x0, one.box.lower, one.box.upper)
        try:
            with slices.quiet():
                values[k] = program.jit(Program.value)(x, one.params)
        except slices.RAISED:
            if not program.calls_back:
                raise
    return values
