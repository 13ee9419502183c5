"""Wrap a function that JAX cannot trace in a callback that it can trace and differentiate.

The function gets x in float64, and so its data if it is differenced. What it returns is rounded to
the precision of the call. Arrays cross as 32-bit words, since XLA's threads do not share the
caller's float64 setting.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.modes import as_the_user_set
from jaxdescent.base.pytree import is_traced, map_arrays, on_host
from jaxdescent.objective.host import differences, failures
from jaxdescent.objective.variables.layout import Layout

#: The `jax.named_scope` of such a callback, by the source of its derivative.
GIVEN, DIFFERENCED = "host_given_slopes", "host_differenced_slopes"
WITH_JAC = "With jac=True, fun must return a pair (value, gradient)."
WITH_AUX = "With has_aux=True, fun must return a pair (value, aux)."
_Type = tuple[tuple[int, ...], np.dtype]


def as_jac(jac: Any) -> Any:
    """A function, True, or None for differences, which all of SciPy's schemes mean."""
    if jac is True or callable(jac):
        return jac
    if (
        jac is None
        or jac is False
        or (isinstance(jac, str) and jac in ("2-point", "3-point", "cs"))
    ):
        return None
    raise TypeError(f"jac must be a function, True or None, not {jac!r:.60}.")


def limits(x: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    """What `differences.jacobian` needs to know of starts `x`: the bounds and the typical sizes."""
    typical = np.where((x == 0) | ~np.isfinite(x), 1, np.minimum(np.abs(x), 1))
    return np.stack(np.broadcast_arrays(lower, upper, typical), -2).astype(float)


@dataclasses.dataclass(frozen=True)
class HostFunction:
    """`function(x, *rest)` for an x with that `layout`.

    Attributes:
        jac: A function that gives the derivative, True if `function` returns it second, or None.
        takes_jax: Whether the function needs JAX's arrays, and not NumPy's.
        outputs: The layout of what it returns, apart from any aux.
        aux: The structure and the types of that.
        scalars: The Python type of each leaf of the arguments, if it is a number.
    """

    function: Callable[..., Any]
    jac: Any
    has_aux: bool
    layout: Layout
    takes_jax: bool = False
    outputs: Any = None
    aux: Any = None
    scalars: tuple[Any, ...] = ()

    def tried(self, *example: Any) -> "HostFunction":
        """Call it once, to learn what it returns. Any error is raised as it is."""
        example, own = map_arrays(lambda leaf: leaf.copy(), on_host(example)), self
        leaves, treedef = jax.tree.flatten(example)
        for slot in self.layout.slots:
            leaves[slot] = _in_float64(leaves[slot])
        example = jax.tree.unflatten(treedef, map(self.widened, leaves))
        with as_the_user_set(), jax.enable_x64(True):
            try:
                value, aux, slopes = own._plain(example, True)
            except AttributeError as error:
                if not isinstance(error.obj, np.ndarray | np.generic):
                    raise
                own = dataclasses.replace(self, takes_jax=True)
                value, aux, slopes = own._plain(example, True)
        leaves, treedef = jax.tree.flatten(jax.tree.map(np.asarray, aux))
        aux_types = tuple((a.shape, jax.dtypes.canonicalize_dtype(a.dtype)) for a in leaves)
        own = dataclasses.replace(
            own,
            outputs=Layout.of(value),
            aux=(treedef, aux_types),
            scalars=tuple(
                type(leaf) if type(leaf) in (bool, int, float, complex) else None
                for leaf in jax.tree.leaves(example)
            ),
        )
        if self.jac is not None:
            own._matrix(slopes)
        return own

    def widened(self, leaf: Any) -> Any:
        """A Python number times float32 data is float32, whose rounding swamps a difference."""
        is_float = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "fc"
        return _in_float64(leaf) if is_float and self.jac is None else leaf

    def __call__(self, limits: Any, *args: Any) -> Any:
        """Return what `function(*args)` would, under a trace."""
        leaves, treedef = jax.tree.flatten(args)
        places = [k for k, a in enumerate(leaves) if is_traced(a) and k not in self.layout.slots]
        given = [limits, *(leaves[k] for k in places)]
        known = tuple(None if is_traced(leaf) else leaf for leaf in leaves)
        types = tuple((leaf.shape, np.dtype(leaf.dtype)) for leaf in given)
        call = _Call(self, treedef, known, tuple(places), types)
        x, data = self.layout.flatten(args[0]), list(map(_words, given))
        with jax.named_scope(DIFFERENCED if self.jac is None else GIVEN):
            value = self.outputs.with_precision(x.dtype).unflatten(_value(call, x, data))
        if not self.has_aux:
            return value
        aux = _callback(call.aux, self.aux[1], [jax.lax.stop_gradient(x)], data)
        return value, self.aux[0].unflatten(aux)

    def _plain(self, args: Any, with_slopes: bool = False) -> tuple[Any, Any, Any]:
        """Its value in floating-point arrays, its aux, and what `jac` gives."""
        args = map_arrays(jnp.asarray, args) if self.takes_jax else args
        found, aux, slopes = self.function(*args), None, None
        if self.jac is True:
            found, slopes = pair(found, WITH_JAC)
        elif self.jac is not None and with_slopes:
            slopes = self.jac(*args)
        if self.has_aux:
            found, aux = pair(found, WITH_AUX)
        return _floats(found), aux, slopes

    def _matrix(self, slopes: Any) -> np.ndarray:
        slopes = _floats(slopes.toarray() if hasattr(slopes, "toarray") else slopes)
        shape = self.outputs.size, self.layout.size
        if not isinstance(slopes, np.ndarray):
            return self.layout.with_precision(np.float64).flatten(slopes).reshape(shape)
        if slopes.dtype.kind == "c":
            slopes = np.stack([slopes.real, slopes.imag])
        is_turned = min(shape) > 1 and slopes.shape[-1:] != shape[1:]
        if slopes.size != math.prod(shape) or is_turned:
            wanted = shape[1:] if shape[0] == 1 else shape
            raise ValueError(f"jac must return the shape {wanted}, not {slopes.shape}.")
        return slopes.reshape(shape)


def pair(output: Any, message: str) -> tuple[Any, Any]:
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(message)
    return output[0], output[1]


def _floats(value: Any) -> Any:
    """A list of numbers is one array."""
    if isinstance(value, dict):
        return {name: _floats(item) for name, item in value.items()}
    if isinstance(value, tuple | list) and len({np.shape(item) for item in value}) > 1:
        return tuple(map(_floats, value))
    array = np.ma.filled(value, np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"The function must return numbers, but it returned {value!r:.60}.")
    return _in_float64(array)


def _in_float64(array: Any) -> np.ndarray:
    return array.astype(complex if array.dtype.kind == "c" else float)


@dataclasses.dataclass(frozen=True)
class _Call:
    """The host's side. The arguments are the `known` leaves, x, and data at those `places`."""

    host: HostFunction
    treedef: Any
    known: tuple[Any, ...]
    places: tuple[int, ...]
    types: tuple[_Type, ...]

    def _bound(self, data: list[Any]) -> tuple[np.ndarray, Callable[..., tuple[Any, Any, Any]]]:
        """The limits, and the function of x alone."""
        host, leaves = self.host, list(self.known)
        limits, *arrays = map(_array, data, self.types)
        layout = host.layout.with_precision(np.float64)
        for k, array in zip(self.places, arrays, strict=True):
            leaves[k] = array.item() if host.scalars[k] else host.widened(array)

        def at(x: np.ndarray, with_slopes: bool = False) -> tuple[Any, Any, Any]:
            parts = layout.leaves(layout.unflatten(x.copy()))
            for k, part in zip(host.layout.slots, parts, strict=True):
                leaves[k] = part
            try:
                value, aux, slopes = host._plain(self.treedef.unflatten(leaves), with_slopes)
            except (ValueError, OverflowError) as error:
                if not failures.is_out_of_domain(error):
                    raise
                return np.full(host.outputs.size, np.nan), None, None
            if (shapes := tuple(a.shape for a in jax.tree.leaves(value))) != host.outputs.shapes:
                if math.prod(map(math.prod, (*shapes, *host.outputs.shapes))) != 1:
                    raise ValueError(
                        f"The function returned {shapes}, after {host.outputs.shapes}."
                    )
                return np.ravel(value), aux, slopes
            return host.outputs.flatten(value), aux, slopes

        return limits.astype(float), at

    def value(self, x: np.ndarray, data: list[Any]) -> list[np.ndarray]:
        return [self._bound(data)[1](x)[0]]

    def aux(self, x: np.ndarray, data: list[Any]) -> list[np.ndarray]:
        found = jax.tree.leaves(self._bound(data)[1](x)[1])
        return found or [np.zeros(*type_) for type_ in self.host.aux[1]]

    def linearised(self, x: np.ndarray, data: list[Any]) -> list[np.ndarray]:
        limits, at = self._bound(data)
        value, _, slopes = at(x, True)
        if slopes is not None:
            return [value, self.host._matrix(slopes)]
        if self.host.jac is not None or not np.isfinite(value).any():
            return [value, np.full((value.size, x.size), np.nan)]
        return [value, differences.jacobian(lambda x: at(x)[0], x, value, limits)]

    def second_derivative(
        self, x: np.ndarray, way: np.ndarray, data: list[Any]
    ) -> list[np.ndarray]:
        """The change of the Jacobian along `way`: a central difference, moved inside the bounds."""
        lower, upper, typical = _array(data[0], self.types[0]).astype(float)
        accuracy = differences.ACCURACY if self.host.jac is None else np.finfo(float).eps
        relative = np.max(np.abs(way) / np.maximum(np.abs(x), typical)) or 1
        step = accuracy ** (1 / 3) / relative / 16
        behind = np.clip(np.clip(x + step / 2 * way, lower, upper) - step * way, lower, upper)
        ends = np.clip(behind + step * way, lower, upper), behind
        return [np.subtract(*(self.linearised(end, data)[1] for end in ends)) / step]

    def shapes(self) -> tuple[_Type, _Type]:
        m, n, dtype = self.host.outputs.size, self.host.layout.size, self.host.layout.dtype
        return ((m,), dtype), ((m, n), dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(call: _Call, x: jax.Array, data: list[Any]) -> jax.Array:
    return _callback(call.value, call.shapes()[:1], [x], data)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _linearised(call: _Call, x: jax.Array, data: list[Any]) -> list[jax.Array]:
    return _callback(call.linearised, call.shapes(), [x], data)


@_value.defjvp
def _value_jvp(call: _Call, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value, matrix = _linearised(call, *primals)
    return value, matrix @ tangents[0]


@_linearised.defjvp
def _linearised_jvp(call: _Call, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (x, data), found = primals, _linearised(call, *primals)
    second = _callback(call.second_derivative, call.shapes()[1:], [x, tangents[0]], data)
    return found, [found[1] @ tangents[0], *second]


def _callback(method: Any, types: Any, vectors: list[Any], data: list[Any]) -> list[jax.Array]:
    shapes = [jax.eval_shape(_words, jax.ShapeDtypeStruct(*type_)) for type_ in types]
    function = functools.partial(_on_host, method, tuple(types))
    found = jax.pure_callback(
        function, shapes, list(map(_words, vectors)), data, vmap_method="sequential"
    )
    return list(map(_numbers, found, (dtype for _, dtype in types)))


def _on_host(method: Any, types: Any, vectors: list[Any], data: list[Any]) -> list[np.ndarray]:
    dtype = np.dtype(np.float32 if vectors[0].ndim == 1 else float)  # The latter has two words.
    given = [_array(words, (words.shape[:1], dtype)).astype(float) for words in vectors]
    with jax.enable_x64(True), np.errstate(all="ignore"):
        found = failures.keeping_errors(lambda: method(*given, data))

    def words(array: Any, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        array = np.array(array, dtype, order="C")
        if dtype.kind == "c":
            return words(np.stack([array.real, array.imag], -1), (*shape, 2), array.real.dtype)
        return (
            array.reshape(-1).view(np.uint32).reshape(*shape, 2) if dtype.itemsize == 8 else array
        )

    return [words(array, *type_) for array, type_ in zip(found, types, strict=True)]


def _words(array: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag], -1)
    return jax.lax.bitcast_convert_type(array, np.uint32) if array.dtype.itemsize == 8 else array


def _numbers(words: jax.Array, dtype: np.dtype) -> jax.Array:
    """The inverse of `_words`."""
    if dtype.kind == "c":
        parts = _numbers(words, np.finfo(dtype).dtype)
        return jax.lax.complex(parts[..., 0], parts[..., 1])
    return jax.lax.bitcast_convert_type(words, dtype) if dtype.itemsize == 8 else words


def _array(words: Any, type_: _Type) -> np.ndarray:
    """The same on the host."""
    return np.array(words, order="C").reshape(-1).view(type_[1]).reshape(type_[0])
