"""The user's objective, traced once and checked, with the code compiled for it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.jaxprs import abstract, bind, equations, interpret
from jaxdescent.base.linalg import Scalar, Vector
from jaxdescent.base.pytree import is_traced
from jaxdescent.objective.layout import Layout

Params = tuple[Any, ...]
T = TypeVar("T")

# Captured arrays up to this size are compiled in, where XLA can fold them. Larger ones would slow
# the compiler, and are passed as arguments.
_MAX_EMBEDDED = 4096
# Compiling takes time that grows faster than the number of operations.
_LONG = 300
_NOT_DIFFERENTIABLE = (TypeError, ValueError, NotImplementedError)
# fmt: off
_LAPACK = frozenset({
    "cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "qr",
    "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve",
})
# fmt: on


class Program:
    """An objective as a function of a flat vector and `params`: its args, then what it captures.

    It is always to be minimised: `value` negates an objective that is to be maximised.
    """

    def __init__(
        self, fun: Callable[..., Any], x: Any, args: Sequence[Any], has_aux: bool, maximize: bool
    ) -> None:
        tracer = jax.make_jaxpr(lambda x, args: _split(fun(x, args), has_aux), return_shape=True)
        # A trace remembers the mesh in context, and then fails under any other.
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            traced, shapes = tracer(x, list(args))
            traced = _opened(traced)
        self.has_aux = has_aux
        self.sign = -1 if maximize else 1
        self.value_dtype = shapes[0].dtype
        self.layout = Layout.of(x, self.value_dtype)
        self.eps = max(self.layout.eps, float(jnp.finfo(self.value_dtype).eps))
        hoisted = [not _embeds(const) for const in traced.consts]
        pairs = list(zip(traced.consts, hoisted, strict=True))
        with jax.ensure_compile_time_eval():
            self.captured = tuple(jnp.asarray(const) for const, hoist in pairs if hoist)
        self._embedded = [None if hoist else const for const, hoist in pairs]
        self.jaxpr = traced.jaxpr
        self._outputs = jax.tree.structure(shapes)
        self._n_args = len(args)
        self._example = (
            jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype),
            (*args, *map(abstract, self.captured)),
        )
        self._compiled: dict[Any, Any] = {}

    def call(self, x: Vector, params: Params) -> tuple[Scalar, Any]:
        """Return the user's value and aux."""
        captured = iter(params[self._n_args :])
        consts = [next(captured) if const is None else const for const in self._embedded]
        leaves = jax.tree.leaves(self.layout.unflatten(x))
        outputs = jax.core.eval_jaxpr(self.jaxpr, consts, *leaves, *params[: self._n_args])
        return jax.tree.unflatten(self._outputs, outputs)

    def value(self, x: Vector, params: Params) -> Scalar:
        value = self.call(x, params)[0].astype(self.layout.dtype)
        return value if self.sign == 1 else -value

    @functools.cached_property
    def reverse_mode(self) -> bool:
        """Whether reverse mode works. It does not through a `lax.while_loop`."""
        if self._uses("while", "pure_callback", "io_callback"):
            return self.traces(jax.grad(self.value))
        return True

    @functools.cached_property
    def has_custom_rule(self) -> bool:
        """Whether the objective holds a derivative that JAX may be unable to differentiate."""
        return self._uses("custom_vjp_call", "pure_callback", "io_callback")

    @functools.cached_property
    def is_long(self) -> bool:
        """Whether the objective has so many operations that compiling it needs care."""
        return sum(1 for _ in equations(self.jaxpr)) > _LONG

    @functools.cached_property
    def factorisations(self) -> int:
        """The most matrices that one operation of the objective would give to LAPACK."""
        calls = (e for e in equations(self.jaxpr) if e.primitive.name in _LAPACK)
        return max((math.prod(e.invars[0].aval.shape[:-2]) for e in calls), default=0)

    def traces(self, function: Callable[..., Any]) -> bool:
        """Whether JAX can form the derivative `function(x, params)`."""
        try:
            # Forward mode through a `custom_vjp` traces, and fails only when it is lowered.
            jaxpr = jax.make_jaxpr(function)(*self._example).jaxpr
        except _NOT_DIFFERENTIABLE:
            return False
        return "custom_lin" not in _primitives(jaxpr)

    def _uses(self, *names: str) -> bool:
        return not _primitives(self.jaxpr).isdisjoint(names)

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


def _opened(closed: Any) -> Any:
    """Inline the `jit` calls that hide large captured arrays, so that those can be hoisted too."""

    def hides(equation: Any) -> bool:
        inner = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
        return inner is not None and not (
            all(map(_embeds, inner.consts)) and not any(map(hides, inner.eqns))
        )

    def apply(equation: Any, inputs: list[Any]) -> list[Any]:
        if hides(equation):
            return interpret(apply, equation.params["jaxpr"], *inputs)
        return bind(equation, inputs)

    if not any(map(hides, closed.eqns)):
        return closed
    return jax.make_jaxpr(functools.partial(interpret, apply, closed))(*closed.in_avals)


def _embeds(const: Any) -> bool:
    """Whether a captured array can be compiled in: it is known, small and on no mesh."""
    small = not is_traced(const) and np.size(const) <= _MAX_EMBEDDED
    return small and jax.typeof(const).sharding.mesh.empty


def _primitives(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def _split(output: Any, has_aux: bool) -> tuple[Scalar, Any]:
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise TypeError("With has_aux=True, fun must return a pair (value, aux).")
    value, aux = output if has_aux else (output, None)
    if not isinstance(value, jax.Array | np.ndarray | np.number | int | float):
        cure = "Pass has_aux=True if it returns (value, aux)." if is_pair else "Return one number."
        raise TypeError(f"fun must return a scalar, but it returned {type(value).__name__}. {cure}")
    if np.size(value) != 1:
        raise ValueError(
            f"fun must return a scalar, but it returned shape {np.shape(value)}. "
            "Reduce it to one number, for example with jnp.sum."
        )
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        raise TypeError(
            f"fun must return a real floating-point scalar, but it returned "
            f"{jnp.result_type(value)}. For a complex value return jnp.real or jnp.abs of it; "
            "an integer has no gradient."
        )
    return jnp.reshape(value, ()), aux
