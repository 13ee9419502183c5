"""Frozen dataclasses that JAX can trace."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a field of a `pytree` class as a shape or a switch: changing it compiles again.

    Args:
        default: The field's default value. Any value must be hashable.

    Examples:
        >>> import jax, jaxdescent as jd
        >>> @jd.pytree
        ... class Window:
        ...     weight: float = 0.5
        ...     size: int = jd.static(default=3)
        >>> jax.tree.leaves(Window())
        [0.5]
    """
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass whose fields are pytree leaves, unless they are `static`.

    A leaf is data: a new value compiles nothing, and `jax.vmap` can sweep it.

    Args:
        cls: The class, such as a `Direction` or a `Step` of your own.

    Examples:
        >>> import jax, jaxdescent as jd
        >>> @jd.pytree
        ... class Options:
        ...     beta: float = 0.25
        >>> jax.tree.map(lambda value: 2 * value, Options()).beta
        0.5
    """
    record: Any = dataclasses.dataclass(frozen=True)(cls)
    if cls.__bases__ == (object,) or getattr(cls, "__final__", False):
        return jax.tree_util.register_dataclass(record)
    # JAX's faster registration makes two classes with like fields compare equal. Where one may
    # stand in for another, as methods do, `jit` would now and then run the other's code.
    fields = [field for field in dataclasses.fields(record) if field.init]
    statics = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in statics]
    keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in leaves], tuple(getattr(node, n) for n in statics)

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, fixed = flatten(node)
        return list(zip(keys, children, strict=True)), fixed

    def unflatten(fixed: Any, children: Any) -> Any:
        return record(**dict(zip((*statics, *leaves), (*fixed, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(record, flatten_with_keys, unflatten, flatten)
    return record


def select(condition: Any, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of one structure. The dtypes are those of `if_false`."""

    def one(a: Any, b: Any) -> Any:
        if a is b:
            return b
        if np.ndim(condition) == 0 and jax.typeof(a) == jax.typeof(b):  # Far quicker to trace.
            return jax.lax.select(condition, a, b)
        return jnp.where(condition, a, b).astype(jnp.result_type(b))

    return jax.tree.map(one, if_true, if_false)


@jax.jit
def once(condition: Any) -> Any:
    """Keep XLA from computing `condition` again for each use, which multiplies its compiling.

    JAX 0.10 drops a barrier before it fuses, but keeps a branch. `vmap` leaves only the barrier.
    """
    return jax.lax.optimization_barrier(jax.lax.cond(condition, lambda: True, lambda: False))


def choose(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`jax.lax.cond` without a branch: both are computed."""
    return select(once(condition), if_true(), if_false())


def first_of(cases: list[tuple[Any, Any]], default: Any) -> jax.Array:
    """The integer of the first case whose condition holds."""

    def number(value: Any) -> Any:
        return np.int32(value) if isinstance(value, int) else value

    for holds, value in reversed(cases):
        default = jax.lax.select(holds, number(value), number(default))
    return default


def like(tree: Any, model: T) -> T:
    """Give the leaves of `tree` the dtypes of those of `model`, as a loop's carry needs."""
    return jax.tree.map(lambda leaf, other: jnp.asarray(leaf, jnp.result_type(other)), tree, model)


def zeros_for(shapes: Any, xp: Any = jnp) -> Any:
    """A tree of zeros with those shapes and dtypes, in NumPy or JAX arrays."""
    return jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), shapes)


def under_transform() -> bool:
    """Whether the caller runs inside `jit`, `vmap`, `grad` or the like, even on concrete input."""
    state = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return state != jax.extend.core.get_opaque_trace_state()


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def is_inexact(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


def map_arrays(function: Callable[..., Any], tree: T, *others: Any) -> T:
    """`jax.tree.map` that passes over what is not an array, such as a model's activation."""
    return jax.tree.map(lambda a, *rest: function(a, *rest) if is_array(a) else a, tree, *others)


def on_host(tree: T) -> T:
    """Return `tree` in NumPy arrays. Random keys have no such form, and stay."""
    return map_arrays(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), tree)


_copied = jax.jit(lambda arrays: arrays)


def on_device(tree: T, recurs: bool = False) -> T:
    """`recurs` says that the same shapes will come again, as those of a single run do.

    Small arrays then go through one compiled call, which takes a tenth of `device_put`'s time.
    """
    treedef: Any
    leaves, treedef = jax.tree.flatten(tree)
    arrays = [leaf for leaf in leaves if is_array(leaf)]
    is_small = recurs and all(array.size <= 4096 for array in arrays)
    placed = iter(_copied(arrays) if is_small else jax.device_put(arrays, may_alias=True))
    return treedef.unflatten(next(placed) if is_array(leaf) else leaf for leaf in leaves)


def on_device_exactly(array: Any) -> Any:
    """Leave in NumPy what JAX would round or refuse, such as float64 while that is off."""
    if is_key(array):
        return array
    dtype = array.dtype
    is_number = dtype.kind == "b" or (jnp.issubdtype(dtype, jnp.number) and dtype.kind != "m")
    fits = is_number and dtype.isnative and dtype.char not in "gG"  # Not a long double.
    return (
        jax.device_put(array) if fits and jax.dtypes.canonicalize_dtype(dtype) == dtype else array
    )


def pick(tree: T, index: Any) -> T:
    """Index every array on the host, where a new shape compiles nothing."""
    return map_arrays(lambda leaf: on_device_exactly(leaf[index]), on_host(tree))
