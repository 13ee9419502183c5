"""`to_optax`: a method as an optax transformation, for a loop that the user runs."""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.checks import as_key
from jaxdescent.base.linalg import Scalar, Vector
from jaxdescent.base.modes import relaxed
from jaxdescent.base.pytree import select
from jaxdescent.lane import line
from jaxdescent.lane.method import Method, Point
from jaxdescent.lane.protocol import start
from jaxdescent.lane.state import Lane
from jaxdescent.lane.task import Task
from jaxdescent.methods.names import resolve
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.tracing.trace import trace
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.layout import Layout
from jaxdescent.objective.variables.moves import position
from jaxdescent.objective.variables.start import Start
from jaxdescent.results.status import RUNNING, Status
from jaxdescent.verdict.stopping import Stop

if TYPE_CHECKING:
    import optax


class DescentState(NamedTuple):
    """The optimiser's state. `moved` says whether the last update found a step."""

    moved: Scalar
    age: Scalar  # Steps since the direction was last reset.
    x: Vector  # Where the last update began, and the gradient there.
    slopes: Vector
    ceiling: Scalar
    direction: Any
    step: Any
    key: Any


def to_optax(
    method: Method | str | None = None, *, key: Any = None
) -> "optax.GradientTransformationExtraArgs":
    """Return `method` as an optax optimiser, each of whose updates is one step with its search.

    Call it as `update(grads, state, params, value_fn=f)`. `value` and `grad` are optional: they
    are f and its gradient at `params`. Other keywords go to `value_fn` if it names them. When no
    step can be found, as at a minimum, the update is zero and `state.moved` is false.

    Args:
        method: A method or its name.
        key: A JAX random key, for the random methods.

    Examples:
        >>> import jax, jaxdescent as jd, optax
        >>> f = lambda x: (x - 3) ** 2
        >>> optimiser, x = jd.to_optax(jd.SDM()), 0.0
        >>> updates, state = optimiser.update(jax.grad(f)(x), optimiser.init(x), x, value_fn=f)
        >>> float(optax.apply_updates(x, updates))
        3.0
    """
    import optax  # Slow to import, and a caller of `to_optax` has it already.

    checked = resolve(method, 1)
    if checked.parts()[0].iterates:
        raise ValueError(f"{type(checked).__name__} has no form for optax. Use it in jd.minimize.")
    random = any(part.random for part in checked.parts())
    key = as_key(key, f"The method {type(checked).__name__}") if random else None

    @relaxed()
    def init(params: Any) -> DescentState:
        params = _as_arrays(params)
        program = trace(
            _placeholder, Start.of(params, "params", False), Arguments.of(()), False, False
        ).program
        return program.jit(_init)(resolve(method, program.layout.size), params, key)

    @relaxed()
    def update(
        updates: Any,
        state: DescentState,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[Any, DescentState]:
        if params is None or value_fn is None:
            raise ValueError(
                f"This optimiser evaluates the objective itself, so it needs "
                f"{'params' if params is None else 'value_fn'}. Call "
                "update(grads, state, params, value_fn=f), where f(params) returns the loss."
            )
        params, updates = _as_arrays(params), _as_arrays(updates)
        grad = updates if grad is None else _as_arrays(grad)
        _require_like(params, updates, grad, state)
        dtype = state.x.dtype

        def objective(params: Any, keywords: dict[str, Any]) -> Any:
            return _no_wider(value_fn(params, **keywords), dtype)

        args = Arguments.of((_accepted(value_fn, extra),))
        traced = trace(objective, Start.of(params, "params", False), args, False, False)
        program, data = traced.program, traced.data
        chosen = resolve(method, program.layout.size)
        return program.jit(_update)(chosen, data, state, params, updates, grad, value)

    return optax.GradientTransformationExtraArgs(init, update)


def _as_arrays(tree: Any) -> Any:
    return jax.tree.map(jnp.asarray, tree)


def _require_like(params: Any, updates: Any, grad: Any, state: DescentState) -> None:
    shapes = jax.tree.map(jnp.shape, params)
    for given in (updates, grad):
        if (other := jax.tree.map(jnp.shape, given)) != shapes:
            raise ValueError(f"The gradient has the shapes {other}, but params has {shapes}.")
    if not isinstance(state, DescentState) or state.x.size != Layout.of(params).size:
        raise ValueError("state is not for these params. Make it with this optimiser's init.")


def _accepted(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """The keywords that `value_fn` names. The rest are meant for other links of a chain."""
    names = inspect.signature(value_fn).parameters if extra else {}
    return {name: value for name, value in extra.items() if name in names}


def _no_wider(value: Any, dtype: Any) -> Any:
    """A float64 loss must not widen the state, whose dtype `init` took from the params alone."""
    return value.astype(dtype) if getattr(value, "dtype", None) == jnp.float64 else value


def _placeholder(params: Any) -> Scalar:
    """Stands in for the objective in `init`, which is given none and needs only shapes."""
    return jnp.sum(Layout.of(params).flatten(params))


def _task(method: Method, x: Vector, data: Params, key: Any) -> Task:
    return Task(x, data, None, method, Stop(gtol=0), key)


def _init(program: Program, method: Method, params: Any, key: Any) -> DescentState:
    lane = start(program, _task(method, program.layout.flatten(params), (), key))
    memory = lane.direction_state, lane.step_state
    return DescentState(jnp.bool(True), lane.age, lane.x, lane.x, lane.fun - jnp.inf, *memory, key)


def _update(
    program: Program,
    method: Method,
    data: Params,
    state: DescentState,
    params: Any,
    updates: Any,
    grad: Any,
    value: Any,
) -> tuple[Any, DescentState]:
    """Take one step. The direction is made from `updates`, and the search is judged by `grad`."""
    layout, objective, guarded = program.layout, Objective(program, data), method.safeguard
    x, slopes, grad = (layout.flatten(tree) for tree in (params, updates, grad))
    fun = objective.value(x) if value is None else jnp.reshape(value, ()).astype(x.dtype)
    key, later = (None, None) if state.key is None else jax.random.split(state.key)
    task, ceiling = _task(method, x, data, key), jnp.fmax(state.ceiling, fun)

    def point(lane: Lane) -> Point:
        s, y = (jnp.where(lane.age == 0, 0, d) for d in (x - state.x, slopes - state.slopes))
        draw = None if key is None else jax.random.fold_in(key, lane.ticks)
        return Point(x, fun, slopes, s, y, lane.age, None, None, guarded, draw, objective, {})

    def checked(lane: Lane, goes_on: Any = True) -> Lane:
        return line.aimed(lane, jnp.where(line.usable(task, lane) & goes_on, lane.length, 0))

    def try_length(lane: Lane) -> Lane:
        there = position(program, None, x, lane.direction, lane.length)
        found = program.guarded(program.evaluate, there, data)
        tried = line.attempt(program.eps, task, lane, found)
        after = line.retried(task, lane._replace(ticks=lane.ticks + 1), tried.trial)
        taken = after._replace(length=lane.length, nit=lane.nit + 1)
        if method.parts()[1].redraws:
            redrawn = functools.partial(line.begun, task, point(after))
            after = jax.lax.cond(tried.accepted, lambda lane: lane, redrawn, after)
        return select(tried.accepted, taken, checked(after, ~tried.gives_up))

    def search(lane: Lane) -> Lane:
        here = point(lane)
        lane = checked(line.begun(task, here, line.turned(task, here, lane)))
        lane = jax.lax.while_loop(lambda at: (at.nit == 0) & (at.length != 0), try_length, lane)
        again = (lane.nit == 0) & (lane.age > 0) & guarded  # Once more, from a reset direction.
        status = jnp.where(again, lane.status, Status.STALLED).astype(jnp.int32)
        return lane._replace(age=lane.nit * (lane.age + 1), status=status)

    known = {"fun": fun, "grad": grad, "ceiling": ceiling, "age": state.age}
    memory = {"direction_state": state.direction, "step_state": state.step}
    lane = start(program, task)._replace(**known, **memory)
    lane = jax.lax.while_loop(lambda lane: lane.status == RUNNING, search, lane)
    moved, kept = lane.nit > 0, (lane.direction_state, lane.step_state)
    change = jnp.where(moved, lane.length * lane.direction, 0)
    return layout.unflatten(change), DescentState(moved, lane.age, x, slopes, ceiling, *kept, later)
