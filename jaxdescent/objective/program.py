"""The user's objective as a traced function of a flat vector, with the code compiled for it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental import checkify
from jax.extend.core import jaxpr_as_fun

from jaxdescent.base.jaxprs import equations, primitives
from jaxdescent.base.linalg import Scalar, Vector
from jaxdescent.objective import guard
from jaxdescent.objective.kinds.constraints import Limited
from jaxdescent.objective.tracing.constants import own_copy
from jaxdescent.objective.variables.layout import Layout

Params = tuple[Any, ...]
T = TypeVar("T")

# Compiling takes time that grows faster than the number of operations.
_LONG = 300
_NOT_DIFFERENTIABLE = (TypeError, ValueError, NotImplementedError)


class Program:
    """An objective as a function of a flat vector and `params`.

    It is always to be minimised: `value` negates an objective that is to be maximised.

    Under constraints the last two params are a `shift` s and a `weight` ρ for each, and `value` is
    the augmented Lagrangian f + Σ ρ d (s + d/2) of Powell, Hestenes and Rockafellar, where d are
    the `gaps`. The multipliers are ρ s. A task's own weights are zero, which leaves f.

    Args:
        jaxpr: Takes the variables' leaves and the first params, and gives the outputs.
        embedded: Its constants, with None for those that are the last params.
        outputs: The structure of (value, aux, residuals, constraints). The last two may be None.
        types: Those of the params.
    """

    def __init__(
        self,
        jaxpr: Any,
        embedded: Sequence[Any],
        outputs: Any,
        layout: Layout,
        types: Params,
        has_aux: bool,
        maximize: bool,
    ) -> None:
        self.jaxpr, self._embedded = own_copy((jaxpr, list(embedded)))
        self.layout, self.has_aux, self.sign = layout, has_aux, -1 if maximize else 1
        self.value_dtype = jaxpr.outvars[0].aval.dtype
        self.eps = max(layout.eps, float(jnp.finfo(self.value_dtype).eps))
        self.example = jax.ShapeDtypeStruct((layout.size,), layout.dtype), types
        self.is_saddle = False  # Whether the solution is a saddle of it, as of a Lagrangian.
        self._outputs = outputs
        limited = jax.tree.unflatten(outputs, [v.aval for v in jaxpr.outvars])[3]
        #: Where each constraint sits in their flat vector, or None if there are none.
        self.constrained: Any = limited and Layout.of(limited[0]).widened(layout.dtype)
        self._compiled: dict[Any, Any] = {}

    def as_written(self, x: Vector, params: Params) -> tuple[Scalar, Any]:
        """Return the user's value and aux, with their `checkify` checks in force."""
        return self._evaluate(x, params)[:2]

    def residuals(self, x: Vector, params: Params) -> Vector:
        """Return the vector whose squared length is twice the value, up to a constant."""
        outputs = self._unchecked(x, params)[1]
        roots = outputs[2].astype(x.dtype)
        if self.constrained is None:
            return roots
        shift, weight = params[-2:]
        return jnp.hstack([roots, jnp.sqrt(weight) * (shift + self._flat(outputs).gaps(shift))])

    def constraints(self, x: Vector, params: Params) -> Limited:
        return self._flat(self._unchecked(x, params)[1])

    def _flat(self, outputs: Any) -> Limited:
        return Limited(*(self.constrained.flatten(a).astype(self.layout.dtype) for a in outputs[3]))

    def _unchecked(self, x: Vector, params: Params) -> tuple[Any, Any]:
        """Return the state of the user's `checkify` checks, if there are any, and the outputs."""
        if self.has_checks:
            return checkify.checkify(self._evaluate)(x, params)
        return None, self._evaluate(x, params)

    @functools.cached_property
    def is_squares(self) -> bool:
        return bool(self._outputs.children()[2].num_leaves)

    def _evaluate(self, x: Vector, params: Params) -> Any:
        params = params if self.constrained is None else params[:-2]
        first = len(params) - sum(const is None for const in self._embedded)
        captured = iter(params[first:])
        consts = [next(captured) if const is None else const for const in self._embedded]
        leaves = jax.tree.leaves(self.layout.unflatten(x))
        outputs = jax.core.eval_jaxpr(self.jaxpr, consts, *leaves, *params[:first])
        return jax.tree.unflatten(self._outputs, outputs)

    def call(self, x: Vector, params: Params) -> tuple[Scalar, Any]:
        """Return the value to be minimised and aux. Only a failed check gives it as -inf."""
        error, outputs = self._unchecked(x, params)
        value, aux = outputs[0].astype(self.layout.dtype), outputs[1]
        value = value if self.sign == 1 else -value
        if self.constrained is not None:
            shift, weight = params[-2:]
            gaps = self._flat(outputs).gaps(shift)
            value += jnp.sum(weight * gaps * (shift + gaps / 2))
        if self.has_checks:
            failed = jnp.any(jnp.array([f for f in jax.tree.leaves(error) if f.dtype == bool]))
            value = jnp.where(failed, -jnp.inf, jnp.where(value == -jnp.inf, jnp.nan, value))
        return value, aux

    def value(self, x: Vector, params: Params) -> Scalar:
        return self.call(x, params)[0]

    def value_and_grad(self, x: Vector, params: Params) -> tuple[Scalar, Vector]:
        """It is differentiated once, however many times the solver's code asks for it."""
        value, grad = jaxpr_as_fun(self.gradient)(x, *params)
        return value, grad

    @functools.cached_property
    def gradient(self) -> Any:
        """The trace of the value and the gradient: by reverse mode, unless a loop forbids it."""

        def forward(x: Vector, params: Params) -> tuple[Scalar, Vector]:
            return jax.jacfwd(lambda x: (self.value(x, params),) * 2, has_aux=True)(x)[::-1]

        with no_mesh():
            try:
                closed = jax.make_jaxpr(jax.value_and_grad(self.value))(*self.example)
            except _NOT_DIFFERENTIABLE:
                if not self._uses("while"):
                    raise
                closed = jax.make_jaxpr(forward)(*self.example)
        return own_copy(closed)

    def guarded(self, function: Callable[..., T], *args: Any) -> T:
        """Return `function(*args)`, which evaluates the objective. Every evaluation comes here."""
        return guard.one_at_a_time(function, *args) if self.factorisations else function(*args)

    @functools.cached_property
    def factorisations(self) -> int:
        return max(map(guard.factorisations, (self.jaxpr, self.gradient.jaxpr)))

    @functools.cached_property
    def has_checks(self) -> bool:
        checks = (e for e in equations(self.jaxpr) if e.primitive.name == "check")
        return any(not check.params["debug"] for check in checks)

    @functools.cached_property
    def calls_back(self) -> bool:
        """Whether the objective runs Python code, and so can raise an error as it is evaluated."""
        return any(name.endswith("callback") for name in primitives(self.gradient.jaxpr))

    @functools.cached_property
    def has_custom_rule(self) -> bool:
        """Whether the objective holds a derivative that JAX may be unable to differentiate."""
        return self._uses("custom_vjp_call", "pure_callback", "io_callback")

    @functools.cached_property
    def is_long(self) -> bool:
        """Whether the objective has so many operations that compiling it needs care."""
        return sum(1 for _ in equations(self.jaxpr)) > _LONG

    def traced(self, function: Callable[..., Any]) -> Any:
        """Return the trace of the derivative `function(x, params)`, or None if JAX has none."""
        try:
            # Forward mode through a `custom_vjp` traces, and fails only when it is lowered.
            closed = jax.make_jaxpr(function)(*self.example)
        except _NOT_DIFFERENTIABLE:
            return None
        return None if "custom_lin" in primitives(closed.jaxpr) else closed

    def _uses(self, *names: str) -> bool:
        return not primitives(self.jaxpr).isdisjoint(names)

    def cached(self, key: Any, build: Callable[[], T]) -> T:
        """Return `build()`, made once for each `key`. It is freed with the program."""
        if key not in self._compiled:
            self._compiled[key] = build()
        return self._compiled[key]

    def jit(self, function: Callable[..., Any], *static: Any, **options: Any) -> Any:
        """Return `function(self, *static, ...)`, compiled on first use with XLA's `options`."""
        return self.cached(
            (function, static, *options),
            lambda: jax.jit(functools.partial(function, self, *static), compiler_options=options),
        )

    def release(self) -> None:
        """Free the compiled code now. It refers back to the program, so it would linger."""
        self._compiled = {}


def no_mesh() -> Any:
    """A trace remembers the mesh in context, and then fails under any other."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
