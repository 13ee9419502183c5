"""What a problem or a method computes, as a few numbers that no version of JAX changes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Vector
from jaxdescent.engine.drivers import errors
from jaxdescent.lane import protocol
from jaxdescent.lane.state import Lane, asks
from jaxdescent.lane.task import Batched, Task, take
from jaxdescent.methods.optax.as_method import Update
from jaxdescent.objective.kinds.squares import half_square
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.tracing.signature import Signature
from jaxdescent.verdict.candidate import irregular
from jaxdescent.verdict.stopping import Stop

_STARTS, _KEPT = 4, 32
_MAX_STEPS, _MAX_NUMBERS = 10**5, 10**8  # Of a method's trial run: its steps, and n times those.


def of_problem(program: Program, batched: Batched, task: Task) -> np.ndarray:
    """A row for each of a few starts: f, and a sample of the constraints. NaN where it raises."""
    found = np.full(
        (_STARTS, 1 + _sample(np.zeros(program.constraints)).size), np.nan, task.x0.dtype
    )
    for k, row in enumerate(np.linspace(0, len(task.x0) - 1, _STARTS).astype(int)):
        one = take(task, batched, row)
        x = one.x0 if one.box is None else np.clip(one.x0, one.box.lower, one.box.upper)
        with errors.translated():
            try:
                fun, values = program.jit(_evaluate)(x, one.params)
                found[k] = np.append(fun, _sample(np.asarray(values)))
            except errors.RAISED as error:
                errors.require_recoverable(error, program)
    return found


def _evaluate(program: Program, x: Vector, params: Params) -> Any:
    values = program.guarded(program.limited, x, params).values if program.constraints else x[:0]
    return program.guarded(program.value, x, params), values


def _sample(values: np.ndarray) -> np.ndarray:
    """Some entries, and a weighted sum that has all of them."""
    if values.size <= _KEPT:
        return values
    weights = 1 + np.arange(values.size) / values.size
    return np.append(values[:: -(-values.size // _KEPT)], np.abs(values) @ weights)


def runs_foreign_code(method: Any) -> bool:
    """Whether its class and its fields leave open what it computes."""
    items = method, *method.parts()
    ours = all(type(item).__module__.partition(".")[0] == "jaxdescent" for item in items)
    return not ours or any(isinstance(item, Update) for item in items)


class Trial:
    """A run of the task's method on a fixed convex function, where rounding errors stay small."""

    def __init__(self, program: Program, task: Task) -> None:
        layout, squares = program.layout, task.method.parts()[0].needs_residuals
        steps = min(int(task.stop.max_steps), _MAX_STEPS, _MAX_NUMBERS // layout.size)
        x0: Any = np.resize(irregular(min(layout.size, 4096), 0, layout.dtype), layout.size)

        def outputs(leaves: list[Any]) -> Any:
            x = layout.flatten(layout.tree(leaves))
            slopes = x + jnp.sqrt(1 + x * x) / 2  # It falls without end, so no run stops early.
            return (
                half_square(slopes) if squares else jnp.sum(slopes),
                None,
                slopes if squares else None,
                None,
            )

        variables = list(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes))
        closed, shapes = jax.make_jaxpr(outputs, return_shape=True)(variables)
        context = jax.tree.structure(shapes), layout, (), False, False
        self._program = Program(closed.jaxpr, closed.consts, *context)
        self._task = Task(x0, (), None, task.method, Stop(gtol=0.0, max_steps=steps), task.key)
        self._traced = jax.jit(self._run).trace(self._task)

    def _run(self, task: Task) -> Vector:
        program, jacobian = self._program, task.method.parts()[0].needs_residuals

        def tick(lane: Lane) -> Lane:
            found = protocol.evaluate(program, jacobian, (), protocol.ask(program, task, lane))
            return protocol.tell(program, task, lane, found, asked=True)[0]

        def goes_on(lane: Lane) -> Any:
            return asks(lane.phase) & (lane.ticks <= 2 * task.stop.max_steps)

        return jax.lax.while_loop(goes_on, tick, protocol.start(program, task)).x

    @property
    def signature(self) -> Signature:
        return Signature.of(self._traced.jaxpr)

    def end(self) -> np.ndarray:
        return _sample(np.asarray(self._traced.lower().compile()(self._task)))
