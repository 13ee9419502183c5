"""The user's objective as a traced function of a flat vector, with the code compiled for it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify

from jaxdescent.base.cache import LRUCache
from jaxdescent.base.jaxprs import equations, live_bytes, primitives
from jaxdescent.base.linalg import Matrix, Scalar, Vector, finite_or, power_of_two
from jaxdescent.kernel import storing
from jaxdescent.kernel.lowering import largest_operation
from jaxdescent.objective import differentiation, guard, kinks
from jaxdescent.objective.hazards import Hazard, hazards
from jaxdescent.objective.host import callback, differences
from jaxdescent.objective.kinds.constraints import Lagrangian, Limited
from jaxdescent.objective.kinds.squares import Units, half_square
from jaxdescent.objective.tracing import conversions
from jaxdescent.objective.tracing.constants import own_copy
from jaxdescent.objective.variables.layout import Layout

Params = tuple[Any, ...]
T = TypeVar("T")

#: The most variables for which a sum of squares has its Jacobian formed by default.
MAX_JACOBIAN = 256
#: Past this many numbers in one operation, launches cost little and XLA's libraries are faster.
MAX_OPERATION = 2**13
# Compiling takes time that grows faster than the number of operations.
_LONG = 300
_MAX_ENTRIES = 64  # Of compiled code and the like, for one program.
_VARYING = "while", "cond", "ffi_call"
_MAX_TANGENT_BYTES = 2**27  # Of all the tangents that go through the objective at once.
_MAX_PRODUCT_BYTES = 2**20  # Of the values for Hessian products that are taken together.
_NOT_DIFFERENTIABLE = (TypeError, ValueError, NotImplementedError)


@dataclasses.dataclass(frozen=True)
class Interface:
    """All that the solver knows of an objective. Objectives with equal ones share its code.

    Attributes:
        eps: The machine epsilon of the coarsest among the variables and the value, or the
            accuracy of slopes that come from differences.
        sign: -1 if the user's objective is to be maximised, and otherwise 1.
        constraints: Their number.
        has_checks: Whether an evaluation can report a failed `checkify` check.
        is_squares: Whether it is a sum of squares, for which a lane has `Units` of its own.
        needs_limits: Whether an evaluation may take differences, which must stay within the bounds.
    """

    layout: Layout
    eps: float
    sign: int
    constraints: int
    has_checks: bool
    is_squares: bool
    needs_limits: bool


class Evaluation(NamedTuple):
    """The function F that a lane descends, at x. Without constraints F is f.

    Attributes:
        factor: For a sum of squares with the Jacobian J = QR, the n × (n + 1) matrix [R, Qᵀr].
            Its size does not depend on the number of residuals, so neither does the solver's code.
        objective: Under constraints, f.
        limited: Under constraints, their values and limits.
        raised: Whether a `checkify` check failed, if the objective has any.
        sizes: For a sum of squares, the 1-norms of the columns of [J, r], which need no squares.
            Without J, that of a column is the lower bound |gⱼ| / ‖r‖₁.
    """

    x: Vector
    fun: Scalar
    grad: Any
    factor: Any
    objective: Any
    limited: Any
    raised: Any
    sizes: Any = None


class Program:
    """An objective as a function of a flat vector and `params`.

    It is always to be minimised: `value` negates an objective that is to be maximised. The methods
    that take a `form` apply to that function in place of f: a `Lagrangian` under constraints, and
    otherwise a sum of squares in other `Units`.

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
        callbacks = self._uses("pure_callback")
        scopes = str([e.source_info.name_stack for e in equations(jaxpr)] if callbacks else "")
        #: Whether it calls a function that JAX cannot trace, which may not be thread-safe.
        self.is_on_host = callback.GIVEN in scopes or callback.DIFFERENCED in scopes
        if callback.DIFFERENCED in scopes:
            self.eps = max(self.eps, differences.ACCURACY)
        self.example = jax.ShapeDtypeStruct((layout.size,), layout.dtype), types
        self.is_saddle = False  # Whether the solution is a saddle of it, as of a Lagrangian.
        self._outputs = outputs
        self.aux_types, residuals, limited = outputs.unflatten(v.aval for v in jaxpr.outvars)[1:]
        self.is_squares, self.residual_count = residuals is not None, getattr(residuals, "size", 0)
        #: Where each constraint sits in their flat vector, or None if there are none.
        self.constrained: Any = limited and Layout.of(limited[0]).widened(layout.dtype)
        self.constraints = self.constrained.size if limited else 0
        units = (
            Units.plain(layout.size, self.constraints, layout.dtype) if self.is_squares else None
        )
        #: The form that is f itself.
        self.plain: Any = units
        if limited:
            self.plain = Lagrangian.plain(self.constraints, layout.dtype)._replace(units=units)
        self.code = LRUCache(_MAX_ENTRIES, release)

    @functools.cached_property
    def interface(self) -> Interface:
        return Interface(
            layout=self.layout,
            eps=self.eps,
            sign=self.sign,
            constraints=self.constraints,
            has_checks=self.has_checks,
            is_squares=self.is_squares,
            needs_limits=self.needs_limits,
        )

    @functools.cached_property
    def _hazards(self) -> Hazard:
        return hazards(self.jaxpr, len(self.layout.shapes))

    @property
    def may_be_singular(self) -> bool:
        """Whether derivatives take 0·∞ as 0, which makes them up to 40% slower."""
        likely = Hazard.SINGULAR | Hazard.CHOICE | Hazard.OVERFLOW
        return bool(self._hazards & (likely | Hazard.SCALAR if self.is_squares else likely))

    @property
    def needs_limits(self) -> bool:
        """Whether a run replaces the slopes that are still not finite by differences."""
        is_steep = Hazard.STEEP in self._hazards and not self.is_on_host
        return is_steep and self.is_squares and self.layout.size <= MAX_JACOBIAN

    @property
    def _saturates(self) -> bool:
        """Whether a slope that overflows is the greatest finite number, for want of differences."""
        return bool(self._hazards & (Hazard.SINGULAR | Hazard.OVERFLOW)) and not self.needs_limits

    def as_written(self, x: Vector, params: Params, replay: Any = None) -> Any:
        """Return the user's own outputs, with their `checkify` checks in force."""
        first = len(params) - sum(const is None for const in self._embedded)
        captured = iter(params[first:])
        consts = [next(captured) if const is None else const for const in self._embedded]
        inputs = *jax.tree.leaves(self.layout.unflatten(x)), *params[:first]
        if replay:
            outputs = replay(SimpleNamespace(jaxpr=self.jaxpr, consts=consts), *inputs)
        else:
            outputs = jax.core.eval_jaxpr(self.jaxpr, consts, *inputs)
        return jax.tree.unflatten(self._outputs, outputs)

    def _call(self, x: Vector, params: Params, form: Any) -> tuple[Evaluation, Any, Any]:
        """Return the evaluation without its derivatives, the residuals and aux."""
        raised: Any = None
        objective, dtype, units = None, self.layout.dtype, _units(form)
        point, replay = x * units.x if units else x, None
        if self.has_checks:
            error, outputs = checkify.checkify(self.as_written)(point, params)
            raised = jnp.any(jnp.array([f for f in jax.tree.leaves(error) if f.dtype == bool]))
        else:
            if self.is_squares and self._uses("div"):
                replay = differentiation.with_quotient_rule
            outputs = self.as_written(point, params, replay)
        fun, aux, roots, limited = outputs
        roots = roots.astype(dtype) if self.is_squares else None
        if units:
            fun = half_square(roots := roots * (1 / units.residual))
        fun = fun.astype(dtype) if self.sign == 1 else -fun.astype(dtype)
        if self.constraints:
            limited = Limited(*(self.constrained.flatten(a).astype(dtype) for a in limited))
            limited = Limited(*(a / units.constraints for a in limited)) if units else limited
        if isinstance(form, Lagrangian):
            objective, fun = fun, form.value(fun, limited)
            roots = form.residuals(roots, limited) if self.is_squares else None
        if self.has_checks:
            fun = jnp.where(raised, jnp.nan, fun)
        return Evaluation(x, fun, None, None, objective, limited, raised), roots, aux

    def value(self, x: Vector, params: Params, form: Any = None) -> Scalar:
        return self._call(x, params, form)[0].fun

    def residuals(self, x: Vector, params: Params, form: Any = None) -> Vector:
        """Return the vector whose squared length is twice the value, up to a constant."""
        return self._call(x, params, form)[1]

    def aux(self, x: Vector, params: Params) -> Any:
        return self._call(x, params, None)[2]

    def limited(self, x: Vector, params: Params) -> Limited:
        return self._call(x, params, None)[0].limited

    def value_and_grad(self, x: Vector, params: Params, form: Any = None) -> tuple[Scalar, Vector]:
        return self.evaluate(x, params, form)[1:3]

    def evaluate(
        self,
        x: Vector,
        params: Params,
        form: Any = None,
        jacobian: bool = False,
        on_cpu: bool = False,
    ) -> Evaluation:
        """It is differentiated once, however many times it is asked for.

        With `jacobian`, the `factor` holds the rows [J, r]ᵀ themselves.
        """
        closed, shapes = self.jacobian if jacobian else self.gradient
        inputs = jax.tree.leaves((x, params, form or self.plain))
        if on_cpu and not self.is_long:
            outputs = storing.evaluate(closed, *inputs)
        else:
            outputs = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    def shapes(self, jacobian: bool) -> Evaluation:
        """Those of `evaluate`'s result, once the rows are factorised."""
        if not jacobian:
            return self.gradient[1]
        n, found = self.layout.size, self.jacobian[1]
        return found._replace(factor=jax.ShapeDtypeStruct((n, n + 1), found.factor.dtype))

    @functools.cached_property
    def gradient(self) -> tuple[Any, Evaluation]:
        """The trace of `evaluate`, and its shapes: by reverse mode, unless a loop forbids it."""

        def by(reverse: bool, x: Vector, params: Params, form: Any) -> Evaluation:
            def value(x: Vector) -> tuple[Scalar, Any]:
                found, roots, _ = self._call(x, params, form)
                return found.fun, (found, roots)

            grad, (found, roots) = (self._pulled if reverse else self.columns)(value, x)
            if not self.is_squares:
                return found._replace(grad=grad)
            size = jnp.sum(jnp.abs(roots))
            sizes = jnp.append(finite_or(jnp.abs(grad) / size, 0), size)
            return found._replace(grad=grad, sizes=sizes)

        try:
            return self._trace(functools.partial(by, True))
        except _NOT_DIFFERENTIABLE:
            if not self._uses("while"):
                raise
        return self._trace(functools.partial(by, False))

    @functools.cached_property
    def jacobian(self) -> tuple[Any, Evaluation]:
        """The same for a sum of squares, with the rows [J, r]ᵀ in the place of their factor."""

        def evaluate(x: Vector, params: Params, form: Any) -> Evaluation:
            def parts(x: Vector) -> Any:
                found, roots, _ = self._call(x, params, form)
                linear = form.linear_term(found.limited) if self.constraints else None
                return (roots, linear), (found, roots)

            # A product that saturates hides an overflow, so no tangent may exceed max(|x|, 1).
            share = None
            if self._saturates:
                unit = _units(form).x
                share = jnp.minimum(
                    jnp.maximum(power_of_two(jax.lax.stop_gradient(abs(x))), 1 / unit), 1
                )
            (columns, linear), (found, roots) = self.columns(parts, x, share)
            rows = jax.lax.optimization_barrier(jnp.concatenate([columns, roots[None]]))
            grad = jnp.sum(rows[:-1] * rows[-1], axis=1)
            grad = grad if linear is None else grad + linear
            return found._replace(grad=grad, factor=rows, sizes=jnp.sum(abs(rows), axis=1))

        return self._trace(evaluate)

    def _pulled(self, function: Callable[[Vector], Any], x: Vector) -> tuple[Vector, Any]:
        """The gradient of `function`, which has an aux."""
        value, pull, aux = jax.vjp(function, x, has_aux=True)
        return self.defined(pull, value)(jnp.ones_like(value))[0].astype(x.dtype), aux

    def columns(
        self, function: Callable[[Vector], Any], x: Vector, lengths: Any = None
    ) -> tuple[Matrix, Any]:
        """Differentiate `function`, which has an aux, with a row for each variable.

        `lengths` are those of the tangents, and change only the range of what is computed.
        """
        block = max(_MAX_TANGENT_BYTES // self._live_bytes, 1)
        if not self.has_forward_mode:
            values, pull, aux = jax.vjp(function, x, has_aux=True)
            outputs, pull = Layout.of(values), self.defined(pull, values)
            (rows,) = differentiation.of_unit_vectors(
                lambda v, _: pull(outputs.unflatten(v)), outputs.size, outputs.dtype, block
            )
            return outputs.unflatten(rows.T), aux
        # In forward mode, a choice drops the NaN too.
        is_safe = not self.may_be_singular or self._hazards == Hazard.CHOICE
        if is_safe and x.size <= block:
            once = functools.partial(jax.jvp, function, (x,), has_aux=True)
            return jax.vmap(lambda v: once((v,))[1:], 0, (0, None))(np.eye(x.size, dtype=x.dtype))
        _, push, aux = jax.linearize(function, x, has_aux=True)
        push = push if is_safe else differentiation.defined(push, x, self._saturates)

        def along(v: Any, length: Any) -> Any:
            if length is None:
                return push(v)
            return jax.tree.map(lambda slope: slope * (1 / length), push(v * length))

        return differentiation.of_unit_vectors(along, x.size, x.dtype, block, lengths), aux

    @functools.cached_property
    def _live_bytes(self) -> int:
        return live_bytes(self.jaxpr)

    def takes_products_together(self, count: int) -> bool:
        """Whether so many Hessian products should share the launches of their operations."""
        is_plain = not (self.has_custom_rule or self.factorises or self.tangent_eps)
        return is_plain and not self.is_cheap and count * self._live_bytes <= _MAX_PRODUCT_BYTES

    def defined(self, linear: Callable[..., Any], like: Any) -> Callable[..., Any]:
        """Return the `linear` map of a derivative, with 0·∞ = 0 if that can occur."""
        return differentiation.defined(linear, like) if self.may_be_singular else linear

    @functools.cached_property
    def has_forward_mode(self) -> bool:
        def along(x: Vector, params: Params) -> Any:
            return jax.jvp(lambda x: self.value(x, params, self.plain), (x,), (x,))

        return not self.has_custom_rule or self.traced(along) is not None

    def _trace(self, function: Callable[..., Evaluation]) -> tuple[Any, Evaluation]:
        with no_mesh():
            closed, shapes = conversions.make_jaxpr(function, *self.example, self.plain)
        return own_copy(closed), shapes

    @property
    def derivative(self) -> Any:
        """The trace that the default method evaluates. It shows what any derivative is like."""
        by_columns = self.is_squares and self.layout.size <= MAX_JACOBIAN
        return (self.jacobian if by_columns else self.gradient)[0]

    def guarded(self, function: Callable[..., T], *args: Any) -> T:
        """Return `function(*args)`, which evaluates the objective. Every evaluation comes here."""
        return guard.one_at_a_time(function, *args) if self.factorises else function(*args)

    @functools.cached_property
    def factorises(self) -> bool:
        return any(map(guard.factorises, (self.jaxpr, self.derivative.jaxpr)))

    @functools.cached_property
    def has_checks(self) -> bool:
        checks = (e for e in equations(self.jaxpr) if e.primitive.name == "check")
        return any(not check.params["debug"] for check in checks)

    @functools.cached_property
    def calls_back(self) -> bool:
        """Whether the objective runs Python code, and so can raise an error as it is evaluated."""
        return any(name.endswith("callback") for name in primitives(self.derivative.jaxpr))

    @functools.cached_property
    def has_custom_rule(self) -> bool:
        """Whether the objective holds a derivative that JAX may be unable to differentiate."""
        return self._uses("custom_vjp_call", "pure_callback", "io_callback")

    @functools.cached_property
    def is_long(self) -> bool:
        """Whether the objective has so many operations that compiling it needs care."""
        return sum(1 for _ in equations(self.jaxpr)) > _LONG

    @functools.cached_property
    def is_cheap(self) -> bool:
        """Whether the objective would gain from being part of a kernel."""
        return not self.is_long and largest_operation(self.jaxpr) <= MAX_OPERATION

    @functools.cached_property
    def has_kinks(self) -> bool:
        """Whether the gradient may jump. One that comes from differences does not."""
        if self.is_on_host:
            return self.eps < differences.ACCURACY
        return kinks.has_kinks(self.jaxpr, len(self.layout.shapes))

    @functools.cached_property
    def tangent_eps(self) -> float | None:
        """How short a tangent is made, relative to x, if it overflows. None if it is not."""
        has_tails = Hazard.OVERFLOW in self._hazards
        return differentiation.tangent_eps(self.derivative.jaxpr) if has_tails else None

    @functools.cached_property
    def has_loops(self) -> bool:
        return self._uses("while", "scan")

    @functools.cached_property
    def has_adaptive_loops(self) -> bool:
        """Whether the rounds of a loop may depend on x, as the steps of an ODE solver do."""
        return self._uses("while")

    @functools.cached_property
    def has_fixed_cost(self) -> bool:
        """Whether an evaluation takes the same time whatever x and the data are."""
        return not self.calls_back and primitives(self.derivative.jaxpr).isdisjoint(_VARYING)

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
        return self.code.get(key, build)

    def jit(self, function: Callable[..., Any], *static: Any, **options: Any) -> Any:
        """Return `function(self, *static, ...)`, compiled on first use with XLA's `options`."""
        return self.cached(
            (function, static, *options),
            lambda: jax.jit(functools.partial(function, self, *static), compiler_options=options),
        )


#: What the solver's code is given. It is the program only for a method that calls the objective.
Problem = Program | Interface


def release(entry: Any) -> None:
    """Drop the code of a program. It refers back to the program, and would keep it."""
    if isinstance(entry, Program):
        entry.code.clear()


def _units(form: Any) -> Any:
    return form.units if isinstance(form, Lagrangian) else form


def no_mesh() -> Any:
    """A trace remembers the mesh in context, and then fails under any other."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
