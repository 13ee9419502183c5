"""An optax optimiser as a method."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.checks import require
from jaxdescent.base.linalg import Scalar, Vector, dot
from jaxdescent.base.modes import relaxed
from jaxdescent.base.pytree import is_key, is_traced, pytree, static, under_transform
from jaxdescent.lane.method import Direction, Line, Method, Point, Step


@relaxed()
def from_optax(transformation: Any, /, **hyperparameters: Any) -> Method:
    """Return a method that takes an optax optimiser's own steps, projected into the bounds.

    The optimiser sees x with its own structure, and is offered `value`, `grad` and `value_fn`.

    Args:
        transformation: An `optax.GradientTransformation`, or a function that makes one, such as
            `optax.adam`. Keep one object for repeated calls: a new one compiles again.
        **hyperparameters: Numbers for that function. New values compile nothing, and `jax.vmap` can
            sweep them.

    Examples:
        >>> import jaxdescent as jd, optax
        >>> method = jd.from_optax(optax.adam, learning_rate=0.1)
        >>> round(float(jd.minimize(lambda x: (x - 2) ** 2, 0.0, method, gtol=1e-4).x), 3)
        2.0
    """
    for name, value in hyperparameters.items():
        if not isinstance(value, int | float) and not hasattr(value, "shape"):
            raise TypeError(
                f"The hyperparameter {name} must be a number, not {value!r:.60}. Fix masks, "
                "schedules and the like with functools.partial."
            )
        require(name, value, lambda v: v == v, "a number")
    if hyperparameters and not callable(transformation):
        raise TypeError(
            "Hyperparameters need the function that makes the optimiser, as in "
            "jd.from_optax(optax.adam, learning_rate=0.1)."
        )
    # Whole numbers and switches often set shapes, as `memory_size` does.
    fixed = {name: value for name, value in hyperparameters.items() if isinstance(value, int)}
    moving = {name: value for name, value in hyperparameters.items() if name not in fixed}
    update = Update(moving, transformation, tuple(fixed.items()))
    update.optimiser()
    if under_transform() and _holds_tracer(update):
        raise TypeError(
            "The optimiser holds a value that jit or vmap is tracing. Pass it as a hyperparameter, "
            "as in jd.from_optax(optax.adam, learning_rate=rate)."
        )
    return FromOptax(update)


def _holds_tracer(update: "Update") -> bool:
    """Trace one update of a scalar. One that needs another shape is assumed to hold none."""

    def once(update: Update, x: Scalar) -> Any:
        optimiser = update.optimiser()
        return optimiser.update(x, optimiser.init(x), x, value=x, grad=x, value_fn=jnp.square)

    try:
        return is_traced(jax.make_jaxpr(once)(update, 1.0).consts)
    except Exception:
        return False


@pytree
class Update(Direction):
    """The optimiser's update, as a direction. Random keys in its state are stored as their bits."""

    moving: dict[str, Any]
    source: Any = static()
    fixed: tuple[tuple[str, int], ...] = static()

    def optimiser(self) -> Any:
        import optax  # Slow to import, and a caller of `from_optax` has it already.

        made = self.source
        if callable(made):
            made = made(**self.moving, **dict(self.fixed))
        if isinstance(made, optax.MultiSteps):
            made = made.gradient_transformation()
        if not isinstance(made, optax.GradientTransformation):
            raise TypeError(
                f"from_optax needs an optax optimiser, such as optax.adam(0.1), not {made!r:.60}."
            )
        return optax.with_extra_args_support(made)

    def init(self, point: Point) -> Any:
        return _without_keys(
            self.optimiser().init(point.objective.program.layout.unflatten(point.x))
        )

    def __call__(self, point: Point, state: Any) -> tuple[Vector, Any]:
        optimiser, layout = self.optimiser(), point.objective.program.layout
        x, grad = layout.unflatten(point.x), layout.unflatten(point.grad)
        state = jax.tree.map(_like, state, optimiser.init(x))
        updates, state = optimiser.update(
            grad, state, x, value=point.fun, grad=grad, value_fn=_value_fn(point)
        )
        return layout.flatten(updates), _without_keys(state)


@pytree
class _Whole(Step):
    """Take the direction as it is."""

    def begin(self, line: Line, state: tuple[()]) -> tuple[Scalar, tuple[()]]:
        return jnp.ones_like(line.slope), state


@pytree
class FromOptax(Method):
    """What `from_optax` returns. It has no safeguard, since momentum and noise climb on purpose."""

    update: Update
    safeguard: bool = static(default=False)

    def parts(self) -> tuple[Direction, Step]:
        return self.update, _Whole()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as the public call that made it."""
        made = self.update
        call = functools.partial(from_optax, made.source, **made.moving, **dict(made.fixed))
        return call, (), {"safeguard": self.safeguard}


def _value_fn(point: Point) -> Callable[[Any], Scalar]:
    """The objective for optax's line searches: within the box, and with a rule for both modes."""
    program, box = point.objective.program, point.objective.box
    objective = point.objective.uncounted()

    def inside(x: Vector) -> Vector:
        return x if box is None else box.clip(x)

    @jax.custom_jvp
    def value(x: Vector) -> Scalar:
        return objective.value(inside(x))

    @value.defjvp
    def _(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Scalar, Scalar]:
        (x,), (change,) = primals, tangents
        fun, grad = objective.value_and_grad(inside(x))
        if box is not None:
            grad = jnp.where((x == inside(x)) & box.free(x, grad), grad, 0)
        return fun, dot(grad, change)

    return lambda x: value(program.layout.flatten(x))


def _without_keys(state: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, state)


def _like(stored: Any, model: Any) -> Any:
    if is_key(model):
        return jax.random.wrap_key_data(stored, impl=jax.random.key_impl(model))
    return stored
