"""Trace the user's objective. It happens at every call, so the answer is never that of old data."""

import contextlib
import dataclasses
import functools
import operator
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base import precision
from jaxdescent.base.jaxprs import abstract
from jaxdescent.base.linalg import Scalar
from jaxdescent.base.modes import as_the_user_set
from jaxdescent.base.pytree import is_key, map_arrays, on_host, under_transform
from jaxdescent.objective.host import callback, failures, memory
from jaxdescent.objective.kinds.constraints import Constraints
from jaxdescent.objective.kinds.squares import LeastSquares, half_square
from jaxdescent.objective.program import Params, Program, no_mesh
from jaxdescent.objective.tracing import conversions, programs, widths
from jaxdescent.objective.tracing.constants import embeds, opened, own_copy
from jaxdescent.objective.tracing.signature import Signature, content
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.bounds import Box, make_box
from jaxdescent.objective.variables.start import Start

# The jaxpr, the arrays compiled in, those passed at each call, the outputs' shapes, the signature.
_Trace = tuple[Any, list[Any], list[Any], Any, Signature]
JITTED = type(jax.jit(abs))
_last_traces: weakref.WeakKeyDictionary[Any, tuple[Any, _Trace]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Traced:
    """A program and its data: the args, then what it captures. `own` marks those of each start.

    A search passes it to `minimize_batch` in place of `fun`, and so traces once. Its batches of
    up to `capacity` starts share their compiled code. With `on_host`, the result stays in NumPy
    arrays. `for_fit` makes a least-squares method's aux the problem `Linearised` at x. `for_search`
    is as in `Request`. If the batch `is_to_come`, XLA begins to compile for it, even with no time.
    `uploads` keeps the copies of the data on each device.
    """

    program: Program
    data: Params
    own: tuple[bool, ...]
    capacity: int = 0
    on_host: bool = False
    for_fit: bool = False
    for_search: bool = False
    is_to_come: bool = False
    has_equalities: bool = False
    uploads: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def params(self, start: Start) -> tuple[Params, tuple[bool, ...]]:
        """Return the program's params for `start`, and which of them have a row for each run."""
        held = tuple(map(_bits, start.data))
        return held + self.data, (start.count is not None,) * len(held) + self.own


class _Function(NamedTuple):
    """The objective or a constraint. `jac` is as in `HostFunction`."""

    plain: Callable[..., Any]
    jac: Any = None
    has_aux: bool = False
    on_host: callback.HostFunction | None = None

    def __call__(self, index: int, limits: Any, *args: Any) -> Any:
        if self.on_host:
            return self.on_host(limits, *args)
        try:
            with as_the_user_set(), memory.kept_clean(self.plain):
                found = self.plain(*args)
        except Exception as error:
            raise failures.Untraced(error, index) from None
        return callback.pair(found, callback.WITH_JAC)[0] if self.jac is True else found


def trace(
    fun: Any,
    start: Start,
    args: Arguments,
    has_aux: bool,
    maximize: bool,
    constraints: Any = None,
    bounds: Any = None,
    jac: Any = None,
) -> Traced:
    """Trace `fun(x, *args)` for an x like `start`.

    A function that cannot be traced runs on the host. Its derivative is `jac`, or else comes from
    differences within the `bounds`.
    """
    if isinstance(fun, Traced):
        return fun
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), not {type(fun).__name__}.")
    constraints, limits = Constraints.of(constraints), None
    plain = fun.residuals if isinstance(fun, LeastSquares) else fun
    functions = [_Function(plain, callback.as_jac(jac), has_aux)]
    functions += map(_Function, constraints.functions if constraints else ())
    while True:
        try:
            found = _with_integers(fun, start, args, (functions, limits, maximize, constraints))
        except failures.Untraced as failure:
            error, index = failure.error, failure.index
        except (TypeError, ValueError) as refusal:  # As of a derivative that the user has written.
            failures.reconsider_precision(refusal)
            raise
        else:
            _confirm_precision(found.program)
            return found
        if isinstance(error, failures.Untraced):
            raise error
        failures.reconsider_precision(error)
        if isinstance(error, TypeError | IndexError):
            shapes = start.layout.tree(start.layout.shapes)
            error.add_note(f"fun was given an x of shape {shapes}: x0, or one row of starts.")
        try:
            if under_transform():
                raise failures.explained(error)
            room, examples = _examples(start, args, bounds)
            functions[index], limits = _on_host(functions[index], start, examples, error), room
        except Exception:
            if (arrays := args.without_pandas()) is None:  # `jax.numpy` refuses a Series.
                raise
            args = arrays


def try_precision(fun: LeastSquares, start: Start, args: Arguments) -> None:
    """Let the call reconsider its precision as `trace` would, without ever running `fun`."""
    try:
        found = _with_numbers(fun, start, args, ([_Function(fun.residuals)], None, False, None))
    except failures.Untraced as failure:
        failures.reconsider_precision(failure.error)
    else:
        _confirm_precision(found.program)


def _confirm_precision(program: Program) -> None:
    """Float64 gives way if the objective would round x itself."""
    is_open = precision.is_trial() and jax.enable_x64.value
    if is_open and program.cached(widths.rounds_variables, lambda: _rounds_variables(program)):
        precision.reconsider("the objective itself rounds x to that")
    precision.announce()


def _rounds_variables(program: Program) -> bool:
    return widths.rounds_variables(program.jaxpr, len(program.layout.shapes))


def _examples(start: Start, args: Arguments, bounds: Any) -> tuple[np.ndarray, Iterator[Any]]:
    """The limits for differences, in which a fixed entry has no room, and some runs' arguments."""
    layout, start = start.layout, dataclasses.replace(start, leaves=on_host(start.leaves))
    box = on_host(make_box(bounds, layout)) or Box(
        *np.full((2, layout.size), [[-np.inf], [np.inf]])
    )
    xs = np.clip(np.atleast_2d(layout.flatten(start.variables)), box.lower, box.upper)
    limits = callback.limits(xs if box.lower.ndim > 1 else xs[0], box.lower, box.upper)
    if layout.moving is not None:
        limits = dataclasses.replace(layout, moving=None).flatten(layout.unflatten(limits))

    def of_run(k: int) -> tuple[Any, ...]:
        held = start.leaves if start.count is None else map_arrays(lambda a: a[k], start.leaves)
        x = dataclasses.replace(start, leaves=held, count=None).whole(layout.unflatten(xs[k]))
        leaves = (leaf[k] if own else leaf for leaf, own in zip(args.leaves, args.own, strict=True))
        return x, *args.treedef.unflatten(leaves)

    return limits, map(of_run, failures.to_try(len(xs)))


def _on_host(
    function: _Function, start: Start, examples: Iterator[Any], error: Exception
) -> _Function:
    host = callback.HostFunction(*function[:3], dataclasses.replace(start.layout, moving=None))
    try:
        found = failures.first_success(lambda example: host.tried(*example), examples)
    except Exception as own:
        error = failures.users_error(error, own)
    else:
        failures.announce(function.plain, error)
        return function._replace(on_host=found)
    raise error


def _with_integers(fun: Any, start: Start, args: Arguments, options: Any) -> Traced:
    """Without float64, JAX cuts int64 to 32 bits. Data that this could wrap around become floats.

    That is unless `fun` needs integers, as an index does.
    """
    if jax.enable_x64.value or not any(map(_is_int64, args.leaves)):
        return _with_numbers(fun, start, args, options)

    def with_floats(wanted: Callable[[np.ndarray], bool]) -> Arguments:
        leaves = [a.astype(float) if _is_int64(a) and wanted(a) else a for a in args.leaves]
        return dataclasses.replace(args, leaves=leaves)

    args = with_floats(lambda array: not np.array_equal(array, array.astype(np.int32)))
    found = _with_numbers(fun, start, args, options)
    if widths.multiplies_integers(found.program.jaxpr):
        for array in filter(_is_int64, args.leaves):
            with contextlib.suppress(failures.Untraced):
                changed = with_floats(functools.partial(operator.is_, array))
                found, args = _with_numbers(fun, start, changed, options), changed
    return found


def _is_int64(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.dtype == np.int64


def _with_numbers(fun: Any, start: Start, args: Arguments, options: Any) -> Traced:
    """Python numbers count as data, so that a new value compiles nothing.

    That is unless `fun` needs to know them while it is traced, as in `range(n)`.
    """
    arrays = [k for k, leaf in enumerate(args.leaves) if args.own[k] or _is_data(leaf)]
    kinds = int | float | complex | np.number | np.bool_
    numbers = [k for k, leaf in enumerate(args.leaves) if isinstance(leaf, kinds)]
    if numbers:
        with contextlib.suppress(failures.Untraced, TypeError):
            return _trace(fun, start, args, sorted(arrays + numbers), *options)
    return _trace(fun, start, args, arrays, *options)


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUMm" and not np.ma.isMaskedArray(leaf)
    return isinstance(leaf, jax.Array)


def _trace(
    fun: Callable[..., Any],
    start: Start,
    args: Arguments,
    moving: list[int],
    functions: list[_Function],
    limits: np.ndarray | None,
    maximize: bool,
    constraints: Constraints | None,
) -> Traced:
    """The leaves of `args` at the positions `moving` are data, and the others are compiled in."""
    has_aux = functions[0].has_aux
    given, own = [args.leaves[k] for k in moving], [args.own[k] for k in moving]
    if constraints is not None:
        given, own = given + constraints.limits, own + [False] * len(constraints.limits)
    n_data = len(start.held) + len(given)
    if limits is not None:
        given, own = [*given, limits], [*own, limits.ndim == 3]
    layout, n_held = start.layout, len(start.held)
    inputs = [*start.data, *given]
    types = list(map(_type, inputs, [start.count is not None] * n_held + own))

    def call(variables: list[Any], data: list[Any]) -> tuple[Scalar, Any, Any, Any]:
        data = list(map(_unbits, data, inputs))
        x = start.whole(layout.tree(variables), data[:n_held])
        values = dict(zip(moving, data[n_held:], strict=False))
        rest = args.treedef.unflatten(values.get(k, leaf) for k, leaf in enumerate(args.leaves))
        room = None if limits is None else data[-1]
        output, *found = (function(k, room, x, *rest) for k, function in enumerate(functions))
        limited = constraints and constraints.spread(found, data[n_held + len(moving) : n_data])
        if not isinstance(fun, LeastSquares):
            return *_split(output, has_aux), None, limited
        residuals, aux = _pair(output, has_aux)
        roots = fun.roots(residuals)
        return _split(half_square(roots), False)[0], aux, roots, limited

    def traced() -> _Trace:
        closed, shapes = conversions.make_jaxpr(call, variables, types)
        closed = opened(closed)
        embedded = [const if embeds(const) else None for const in closed.consts]
        signature = Signature(closed.jaxpr, (c if c is None else content(c) for c in embedded))
        captured = [own_copy(const) for const in closed.consts if not embeds(const)]
        return closed.jaxpr, embedded, captured, shapes, signature

    with no_mesh():
        variables = list(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes))
        is_bare = not (n_held or constraints or any(own)) and len(moving) == len(args.leaves)
        is_bare &= limits is None and isinstance(fun, JITTED)
        if is_bare and not under_transform():
            example = layout.tree(variables), *args.treedef.unflatten(given)
            found = _as_jit_has_it(fun, example, (layout, types, functions[0][1:]), traced)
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
    data, marks = (*map(_bits, given), *captured), (*own, *[False] * len(captured))
    return Traced(
        program, data, marks, has_equalities=bool(constraints and constraints.has_equalities)
    )


def _as_jit_has_it(fun: Any, example: Any, context: Any, traced: Callable[[], _Trace]) -> _Trace:
    """Reuse our last trace of a jitted function for as long as JAX reuses its own."""
    key = weakref.ref(_Function(fun.trace)(0, None, *example).jaxpr), context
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


def _pair(output: Any, has_aux: bool) -> tuple[Any, Any]:
    return callback.pair(output, callback.WITH_AUX) if has_aux else (output, None)


def _split(output: Any, has_aux: bool) -> tuple[Scalar, Any]:
    value, aux = _pair(output, has_aux)
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if type(value) is list and len(value) == 1:
        value = value[0]
    if isinstance(value, int | np.integer):  # A constant, as when only a feasible point is sought.
        value = float(value)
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
