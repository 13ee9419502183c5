"""What a trace computes, as a value that can key compiled code.

Two signatures are equal only if the traces have the same operations, in the same order, on the same
constants. In doubt they differ, which costs a compilation and never a wrong answer.
"""

import dataclasses
import enum
import functools
import hashlib
import inspect
import os
import types
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jax.extend.linear_util import WrappedFun

from jaxdescent.base.checks import PACKAGE
from jaxdescent.base.jaxprs import is_closed
from jaxdescent.base.pytree import is_array, is_key, is_traced
from jaxdescent.objective import differentiation
from jaxdescent.objective.host import callback

# Parameters that hold Python code for derivatives and batches. The gradient's trace stands for it.
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"})
_BY_VALUE = (type(None), bool, int, str, bytes, np.dtype, enum.Enum, type)
# Where JAX defines mathematical functions. Its other files hold wrappers of the user's code.
_LIBRARY = tuple(
    os.path.join(os.path.dirname(jax.__file__), "_src", *part.split("/"))
    for part in ("nn/", "numpy/", "scipy/", "lax/other.py")
)
_FIXED_RULES = (*_LIBRARY, differentiation.__file__, callback.__file__)
# The packages that wrap a callback anew at every trace, in closures that they never change.
_WRAPPERS = (
    PACKAGE,
    *(os.path.join(os.path.dirname(jax.__path__[0]), name, "") for name in ("jax", "equinox")),
)
_MAX_DEPTH = 24

_of_jit: "weakref.WeakKeyDictionary[Any, Signature]" = weakref.WeakKeyDictionary()


class Signature:
    """The signature of a jaxpr whose constants are given by `consts`.

    Attributes:
        loose: Whether it holds a custom derivative, outside any `jit`, that may have changed.
        holders: Weak references to the `jit` traces that hold the other custom derivatives. While
            JAX reuses such a trace, the derivatives in it stay as they are.
    """

    def __init__(self, jaxpr: Any, consts: Any) -> None:
        self.loose = False
        self.holders: tuple[Any, ...] = ()
        self.parts = self._jaxpr(jaxpr), tuple(consts)
        self._hash = hash(self.parts)

    @classmethod
    def of(cls, closed: Any) -> "Signature":
        return cls(closed.jaxpr, map(content, closed.consts))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Signature) and self.parts == other.parts)

    def _jaxpr(self, jaxpr: Any) -> tuple[Any, ...]:
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> tuple[Any, ...]:
            for variable in variables:
                numbers[variable] = len(numbers)
            return tuple(variable.aval for variable in variables)

        def use(variables: Any) -> tuple[Any, ...]:
            return tuple(
                (content(v.val), v.aval) if isinstance(v, Literal) else numbers[v]
                for v in variables
            )

        parts: list[Any] = [define(jaxpr.constvars), define(jaxpr.invars)]
        for e in jaxpr.eqns:
            parts.append((e.primitive, use(e.invars), self._params(e), define(e.outvars)))
        return (*parts, use(jaxpr.outvars))

    def _params(self, equation: Any) -> tuple[Any, ...]:
        params = dict(equation.params)
        if equation.primitive.name == "jit":
            params["jaxpr"] = self._jitted(params["jaxpr"])
        elif equation.primitive.name.startswith("custom_") and _RULES & params.keys():
            self.loose |= not _is_fixed(params.get("jvp_jaxpr_fun"))
            params = {name: value for name, value in params.items() if name not in _RULES}
        return tuple(
            (name, Opaque(value, live=True) if name == "callback" else self._value(value))
            for name, value in params.items()
        )

    def _jitted(self, closed: Any) -> "Signature":
        if (inner := _of_jit.get(closed)) is None:
            inner = _of_jit[closed] = Signature.of(closed)
        if inner.loose or inner.holders:
            self.holders += (weakref.ref(closed),)
        return inner

    def _value(self, value: Any) -> Any:
        if isinstance(value, (*_BY_VALUE, Signature)):
            return value
        if isinstance(value, tuple | list):
            return tuple(map(self._value, value))
        if is_closed(value):
            return self._jaxpr(value.jaxpr), tuple(map(content, value.consts))
        if isinstance(value, Jaxpr):
            return self._jaxpr(value)
        if is_array(value) or isinstance(value, float | complex):
            return content(value)
        return Opaque(value, live=False)


def content(value: Any) -> Any:
    """A constant's type and bits. A tracer is only left over: its value comes as an operand."""
    if is_traced(value):
        return jax.typeof(value)
    if is_key(value):
        with jax.ensure_compile_time_eval():
            return value.dtype, content(jax.random.key_data(value))
    array = np.asarray(value)
    bits = array.tobytes()
    return array.dtype, array.shape, bits if len(bits) <= 64 else hashlib.sha256(bits).digest()


def _is_fixed(rule: Any) -> bool:
    """Whether a rule is a fixed one, as for `relu`. That of `custom_root` runs the user's code."""
    file = getattr(getattr(rule, "debug_info", None), "func_filename", None) or ""
    if not file.endswith("custom_derivatives.py"):
        return file.startswith(_FIXED_RULES)
    # `defjvps` wraps the rules that it is given. Unless they are found, they count as the user's.
    wrappers = (f for f in _enclosed(rule, 0) if f.__qualname__.endswith("defjvps.<locals>.jvp"))
    given = [f for w in wrappers for f in inspect.getclosurevars(w).nonlocals.get("jvps", ())]
    files = [getattr(getattr(f, "__code__", None), "co_filename", "") for f in given if f]
    return bool(files) and all(file.startswith(_LIBRARY) for file in files)


def _enclosed(item: Any, depth: int) -> Iterator[types.FunctionType]:
    """The functions that one of JAX's wrappers holds."""
    if isinstance(item, types.FunctionType) and depth < 4:
        yield item
        for cell in item.__closure__ or ():
            if cell != types.CellType():
                yield from _enclosed(cell.cell_contents, depth + 1)
    elif isinstance(item, WrappedFun):
        yield from _enclosed(item.f, depth)


@dataclasses.dataclass(frozen=True, eq=False)
class Opaque:
    """A parameter that is a Python object. It is `live` if the compiled code calls it."""

    value: Any
    live: bool

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and _alike(self.value, other.value, self.live, 0)


def _alike(a: Any, b: Any, live: bool, depth: int) -> bool:
    """Whether `a` can stand for `b`. Libraries make such objects anew at every trace."""
    if a is b:
        return True
    if type(a) is not type(b) or depth > _MAX_DEPTH:
        return False
    if isinstance(a, _BY_VALUE):
        return a == b
    if isinstance(a, float | complex | np.generic):
        return content(a) == content(b)
    if is_closed(a):
        return Signature.of(a) == Signature.of(b)
    if isinstance(a, Jaxpr):
        return Signature(a, ()) == Signature(b, ())
    if isinstance(a, jax.core.Tracer):  # Left over in a closure, only its type matters.
        return jax.typeof(a) == jax.typeof(b)
    if is_array(a):
        return not live and content(a) == content(b)
    live &= not isinstance(a, jax.tree_util.PyTreeDef)  # Its lists of keys never change.
    ours, theirs = _parts(a, live), _parts(b, live)
    if ours is None or theirs is None:
        return a.__hash__ is not None and (a == b) is True
    return len(ours) == len(theirs) and all(
        _alike(p, q, live, depth + 1) for p, q in zip(ours, theirs, strict=True)
    )


def _parts(item: Any, live: bool) -> tuple[Any, ...] | None:
    """What `item` is made of. A callback may write to what can change, so that stays whole."""
    if isinstance(item, tuple) or (isinstance(item, list) and not live):
        return tuple(item)
    if isinstance(item, dict) and not live:
        return tuple(item.items())
    if isinstance(item, types.FunctionType):
        # The user may bind a variable again, so that stands for no other of the same value.
        by_identity = live and not item.__code__.co_filename.startswith(_WRAPPERS)
        try:
            cells = [id(c) if by_identity else c.cell_contents for c in item.__closure__ or ()]
        except ValueError:  # A cell is empty.
            return None
        keywords = tuple((item.__kwdefaults__ or {}).items())
        return id(item.__code__), id(item.__globals__), item.__defaults__, keywords, *cells
    if isinstance(item, functools.partial):
        return item.func, item.args, *item.keywords.items()
    if isinstance(item, types.MethodType):
        return item.__func__, item.__self__
    if isinstance(item, jax.tree_util.PyTreeDef):
        return item.num_leaves, item.node_data(), *item.children()
    frozen = getattr(getattr(item, "__dataclass_params__", None), "frozen", False)
    if frozen or not (live or type(item).__module__.startswith(("jax.", "jaxlib"))):
        slots = [name for kind in type(item).__mro__ for name in vars(kind).get("__slots__", ())]
        fields = {name: getattr(item, name, None) for name in slots if not name.startswith("__")}
        return tuple((fields | getattr(item, "__dict__", {})).items()) or None
    return None
