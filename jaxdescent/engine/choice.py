"""Whether an objective runs as one CPU kernel, and the way back if XLA refuses it."""

import os
from collections.abc import Callable
from typing import Any

import jax

from jaxdescent.engine import compiler
from jaxdescent.kernel.fusion import REFUSALS
from jaxdescent.kernel.lowering import largest_operation
from jaxdescent.objective.program import Program

# Past this many numbers in one operation, launches cost little and XLA's libraries are faster.
_MAX_OPERATION = 2**13


def suits(program: Program) -> bool:
    """Whether the objective is cheap enough to gain from being run as one kernel, and may be."""
    if os.environ.get("JAXDESCENT_KERNEL") == "0" or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return False

    def small() -> bool:
        return not program.is_long and largest_operation(program.jaxpr) <= _MAX_OPERATION

    return program.cached(suits, small)


def call(
    program: Program, function: Callable[..., Any], plain: Callable[..., Any], *args: Any
) -> Any:
    """Return `function(program, *args)`, or that of `plain` off the CPU or if XLA refuses."""
    refused: set[Any] = program.cached(call, set)
    if jax.default_backend() == "cpu" and not (refused and jax.tree.structure(args) in refused):
        try:
            return program.jit(function, **compiler.for_kernel())(*args)
        except REFUSALS:
            refused.add(jax.tree.structure(args))
    return program.jit(plain)(*args)
