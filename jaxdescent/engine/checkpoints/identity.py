"""What tells one call from another, across processes, so that a checkpoint serves only its own."""

import dataclasses
import functools
import importlib.metadata
from typing import Any

import jax
import numpy as np

from jaxdescent.engine.checkpoints import fingerprint
from jaxdescent.lane.task import Batched, Task
from jaxdescent.methods.secant import LBFGS
from jaxdescent.methods.squares import LM
from jaxdescent.objective.program import Program
from jaxdescent.objective.tracing.digest import digest
from jaxdescent.objective.tracing.signature import Signature

_OBJECTIVE = "the objective (or the data that it captures)"
_TRACE_FORM = 8  # Raise it whenever our own code changes the trace of a derivative or of a tick.


def of(program: Program, batched: Batched, task: Task, kind: str, **more: Any) -> dict[str, Any]:
    """Describe a call. What has to be compiled is a function until it is `completed`."""
    layout, box = program.layout, task.box
    inputs = {
        "the function called": kind,
        "the precision": str(layout.dtype),
        "the starts (or the key that draws them)": (task.x0, layout.shapes, layout.moving),
        "the data": (*task.params, *_stored_zeros(program)),
        "bounds": box and (box.lower, box.upper),
        "method": task.method,
        "key": task.key,
        "history": task.rows and (task.stride if task.keeps_x else (task.stride, "without x")),
        "maximize": program.sign,
        **{name: v if v is None else float(v) for name, v in dataclasses.asdict(task.stop).items()},
        **more,
    }
    trial = fingerprint.runs_foreign_code(task.method) and fingerprint.Trial(program, task)
    problem = functools.cache(lambda: fingerprint.of_problem(program, batched, task))
    return {
        "inputs": {name: digest(value) for name, value in inputs.items()},
        "objective": digest(Signature.of(program.derivative)),
        "software": [jax.__version__, importlib.metadata.version("jaxdescent"), _TRACE_FORM],
        "is_matrix_free": task.method.parts()[0].iterates,
        "opaque": program.calls_back,
        "values": lambda: problem()[:, 0],
        "constraints": lambda: problem()[:, 1:],
        "method": trial and digest(trial.signature),
        "method's values": trial and trial.end,
    }


def _stored_zeros(program: Program) -> list[np.ndarray]:
    """In the stored format, the hash of the data takes in two zeros for each constraint."""
    return [np.zeros(program.constraints, program.layout.dtype)] * (2 if program.constraints else 0)


def completed(call: dict[str, Any]) -> dict[str, Any]:
    return {name: entry() if callable(entry) else entry for name, entry in call.items()}


def is_of_first_release(call: dict[str, Any]) -> bool:
    """Whether release 00629aa, or one before it, described the call."""
    return all(form < 7 for form in call["software"][2:])


def same(saved: dict[str, Any], other: dict[str, Any]) -> bool:
    """Whether two parts were written by one call, with one plan."""
    return all(saved.get(name) == other.get(name) for name in ("inputs", "objective", "plan"))


def differences(saved: dict[str, Any], call: dict[str, Any]) -> list[str]:
    """Name what differs.

    Another JAX may trace the same code otherwise, and a trace does not show what a callback does.
    Then the objective, the constraints and the method are known by their values.
    """
    changes = [name for name, was in saved["inputs"].items() if call["inputs"].get(name) != was]
    if "the function called" in changes:
        return ["the function called"]
    # Where the default or "lm" now becomes matrix-free, the first release did not always do that.
    was_plain = saved["inputs"].get("method") in (digest(LBFGS()), digest(LM()))
    if "method" in changes and is_of_first_release(saved) and was_plain and call["is_matrix_free"]:
        changes.remove("method")
    is_upgraded = saved["software"] != call["software"]
    traces_differ = saved["objective"] != call["objective"]
    if traces_differ and not is_upgraded:
        return [*changes, _OBJECTIVE]
    if changes:
        return changes
    eps = np.finfo(saved["values"].dtype).eps

    def differ(name: str, tolerance: float) -> bool:
        """Release 1692a8f kept only the objective's values."""
        if (was := saved.get(name)) is None:
            return False
        # An entry that is nearly zero by cancellation has the rounding error of the others.
        sizes = np.where(np.isfinite(was), np.abs(was), 0).max(axis=0, initial=0)
        least = 0 if name == "values" else 64 * eps * sizes
        return not np.allclose(was, call[name](), tolerance, least, equal_nan=True)

    if traces_differ or call["opaque"]:
        changes += [_OBJECTIVE] * differ("values", 64 * eps**0.75)
        changes += ["constraints"] * differ("constraints", 64 * eps**0.75)
    if saved.get("method", call["method"]) != call["method"]:
        changes += ["method"] * (not is_upgraded or differ("method's values", 8 * eps**0.5))
    return changes
