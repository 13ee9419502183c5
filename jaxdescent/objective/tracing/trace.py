"""Trace the user's objective. It happens at every call, so the answer is never that of old data."""

import contextlib
import dataclasses
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.jaxprs import abstract
from jaxdescent.base.linalg import Scalar
from jaxdescent.base.modes import as_the_user_set
from jaxdescent.base.pytree import is_key, under_transform
from jaxdescent.objective.kinds.constraints import Constraints
from jaxdescent.objective.kinds.squares import LeastSquares, half_square
from jaxdescent.objective.program import Params, Program, no_mesh
from jaxdescent.objective.tracing import programs
from jaxdescent.objective.tracing.constants import embeds, opened, own_copy
from jaxdescent.objective.tracing.signature import Signature, content
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.start import Start

# The jaxpr, the arrays compiled in, those passed at each call, the outputs' shapes, the signature.
_Trace = tuple[Any, list[Any], list[Any], Any, Signature]
JITTED = type(jax.jit(abs))
_last_traces: weakref.WeakKeyDictionary[Any, tuple[Any, _Trace]] = weakref.WeakKeyDictionary()

_NEEDS_CONCRETE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclasses.dataclass(frozen=True)
class Traced:
    """A program and its data: the args, then what it captures. `own` marks those of each start.

    A search passes it to `minimize_batch` in place of `fun`, and so traces once. Its batches of
    up to `room` starts share their compiled code. With `on_host`, the result stays in NumPy arrays.
    `for_fit` makes a least-squares method's aux the problem `Linearised` at x. `for_search` is as
    in `Task`. `uploads` keeps the copies of the data on each device.
    """

    program: Program
    data: Params
    own: tuple[bool, ...]
    room: int = 0
    on_host: bool = False
    for_fit: bool = False
    for_search: bool = False
    uploads: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def params(self, start: Start) -> tuple[Params, tuple[bool, ...]]:
        """Return the program's params for `start`, and which of them have a row for each run."""
        held = tuple(map(_bits, start.data))
        return held + self.data, (start.count is not None,) * len(held) + self.own


def trace(
    fun: Any, start: Start, args: Arguments, has_aux: bool, maximize: bool, constraints: Any = None
) -> Traced:
    """Trace `fun(x, *args)` for an x like `start`.

    Python numbers count as data, so that a new value compiles nothing, unless `fun` needs to know
    them while it is traced (as in `range(n)`).
    """
    if isinstance(fun, Traced):
        return fun
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), not {type(fun).__name__}.")

    options = has_aux, maximize, Constraints.of(constraints)

    def positions(kinds: Any) -> list[int]:
        return [k for k, leaf in enumerate(args.leaves) if isinstance(leaf, kinds)]

    arrays = positions(jax.Array | np.ndarray)
    moving = positions(jax.Array | np.ndarray | int | float | complex | np.number | np.bool_)
    if moving != arrays:
        with contextlib.suppress(*_NEEDS_CONCRETE, TypeError, IndexError):
            return _trace(fun, start, args, moving, *options)
    try:
        return _trace(fun, start, args, arrays, *options)
    except _NEEDS_CONCRETE as error:
        raise explained(error) from error
    except (TypeError, IndexError) as error:
        shapes = start.layout.tree(start.layout.shapes)
        error.add_note(f"fun was given an x of shape {shapes}: x0, or one row of starts.")
        raise


def _trace(
    fun: Callable[..., Any],
    start: Start,
    args: Arguments,
    moving: list[int],
    has_aux: bool,
    maximize: bool,
    constraints: Constraints | None,
) -> Traced:
    """The leaves of `args` at the positions `moving` are data, and the others are compiled in."""
    given, own = [args.leaves[k] for k in moving], [args.own[k] for k in moving]
    if constraints is not None:
        given, own = given + constraints.limits, own + [False] * len(constraints.limits)
    layout, n_held = start.layout, len(start.held)
    inputs = [*start.data, *given]
    types = list(map(_type, inputs, [start.count is not None] * n_held + own))

    def call(variables: list[Any], data: list[Any]) -> tuple[Scalar, Any, Any, Any]:
        data = list(map(_unbits, data, inputs))
        x = start.whole(layout.tree(variables), data[:n_held])
        values = dict(zip(moving, data[n_held:], strict=False))
        rest = args.treedef.unflatten(values.get(k, leaf) for k, leaf in enumerate(args.leaves))
        with as_the_user_set():
            output = (fun.residuals if isinstance(fun, LeastSquares) else fun)(x, *rest)
            limited = constraints and constraints(x, rest)
        if constraints is not None:
            limited = constraints.spread(limited, data[n_held + len(moving) :])
        if not isinstance(fun, LeastSquares):
            return *_split(output, has_aux), None, limited
        residuals, aux = _pair(output, has_aux)
        roots = fun.roots(residuals)
        return _split(half_square(roots), False)[0], aux, roots, limited

    def traced() -> _Trace:
        closed, shapes = jax.make_jaxpr(call, return_shape=True)(variables, types)
        closed = opened(closed)
        embedded = [const if embeds(const) else None for const in closed.consts]
        signature = Signature(closed.jaxpr, (c if c is None else content(c) for c in embedded))
        captured = [own_copy(const) for const in closed.consts if not embeds(const)]
        return closed.jaxpr, embedded, captured, shapes, signature

    with no_mesh():
        variables = list(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes))
        is_bare = not (n_held or constraints or any(own)) and len(moving) == len(args.leaves)
        if is_bare and isinstance(fun, JITTED) and not under_transform():
            example = layout.tree(variables), *args.treedef.unflatten(given)
            found = _as_jit_has_it(fun, example, (layout, types, has_aux), traced)
        else:
            found = traced()
    jaxpr, embedded, captured, shapes, signature = found
    layout = layout.widened(shapes[0].dtype)
    context = jax.tree.structure(shapes), layout, (*types, *map(abstract, captured))
    program = programs.find(
        signature,
        (*context, has_aux, maximize),
        lambda: Program(jaxpr, embedded, *context, has_aux, maximize),
    )
    return Traced(program, (*map(_bits, given), *captured), (*own, *[False] * len(captured)))


def _as_jit_has_it(fun: Any, example: Any, context: Any, traced: Callable[[], _Trace]) -> _Trace:
    """Reuse our last trace of a jitted function for as long as JAX reuses its own."""
    with as_the_user_set():
        key = weakref.ref(fun.trace(*example).jaxpr), context
    last = _last_traces.get(fun)
    if last is None or last[0] != key:
        last = _last_traces[fun] = key, own_copy(traced())
    return last[1]


def _type(leaf: Any, has_axis: bool) -> jax.ShapeDtypeStruct:
    like = abstract(_bits(leaf))
    return jax.ShapeDtypeStruct(like.shape[1:], like.dtype) if has_axis else like


def _bits(leaf: Any) -> Any:
    """Random keys travel as plain integers, which NumPy can hold."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def _unbits(bits: Any, like: Any) -> Any:
    return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(like)) if is_key(like) else bits


def _is_pair(output: Any) -> bool:
    return isinstance(output, tuple | list) and len(output) == 2


def _pair(output: Any, has_aux: bool) -> tuple[Any, Any]:
    if has_aux and not _is_pair(output):
        raise TypeError("With has_aux=True, fun must return a pair (value, aux).")
    return output if has_aux else (output, None)


def _split(output: Any, has_aux: bool) -> tuple[Scalar, Any]:
    (value, aux), is_pair = _pair(output, has_aux), _is_pair(output)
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


def explained(error: Exception) -> Exception:
    """Return an error that says how to write what JAX could not trace, or else `error`."""
    return TypeError(_advice(error)) if isinstance(error, _NEEDS_CONCRETE) else error


def _advice(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "fun branches on the value of an array, as in `if x > 0`, which JAX cannot trace. "
            "Use jnp.where(x > 0, a, b) or jax.lax.cond, and jnp.maximum in place of max."
        )
    if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        return "fun indexes with a mask that JAX cannot know. Use jnp.where(mask, values, 0)."
    return (
        "fun hands a traced array to NumPy, SciPy, pandas, math or float(), which JAX cannot "
        "differentiate. Write it with jax.numpy (import jax.numpy as jnp) and jax.scipy, and "
        "convert pandas data with .to_numpy()."
    )
