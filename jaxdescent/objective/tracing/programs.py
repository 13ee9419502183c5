"""Find the `Program` that computes what a new trace computes, so that its code is used again."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxdescent.base.cache import LRUCache
from jaxdescent.base.linalg import Scalar, Vector
from jaxdescent.base.modes import numerics
from jaxdescent.base.pytree import is_inexact, is_traced, under_transform
from jaxdescent.objective.program import Params, Program, release
from jaxdescent.objective.tracing.signature import Signature

_programs = LRUCache(32, release)
_derivatives = LRUCache(32)
#: The solver's compiled code, which depends on no objective.
solvers = LRUCache(256)


def forget() -> None:
    """Drop all compiled code, so that the next call is a first one."""
    _programs.clear()
    solvers.clear()


def find(signature: Signature, context: Any, build: Callable[[], Program]) -> Program:
    """Return the program for `signature` in `context`. `build` makes one, and compiles nothing."""
    key = signature, context, tuple(numerics().values())
    if not (signature.loose or signature.holders):
        return _programs.get(key, build)
    # A custom derivative is Python code that the trace of the value has not run.
    build, nested = functools.cache(build), under_transform()
    if signature.loose or nested:
        rules = _rules(build(), nested)
    else:
        rules = _derivatives.get((key, signature.holders), lambda: _rules(build(), False))
    return build() if rules is None else _programs.get((key, rules), build)


def _rules(program: Program, of_params: bool) -> tuple[Any, ...] | None:
    """The signatures of the derivatives that may be asked for, or None if they hold a tracer."""

    def by_params(x: Vector, params: Params) -> Any:
        def value(smooth: dict[int, Any]) -> Scalar:
            return program.value(x, tuple(smooth.get(k, p) for k, p in enumerate(params)))

        return jax.grad(value)({k: p for k, p in enumerate(params) if is_inexact(p)})

    traces = [program.derivative]
    if of_params and program.example[1]:
        traces += filter(None, [program.traced(by_params)])
    if is_traced([closed.consts for closed in traces]):
        return None
    return tuple(map(Signature.of, traces))
