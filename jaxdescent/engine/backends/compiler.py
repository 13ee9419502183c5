"""XLA's options for the CPU programs that we compile ourselves, outside any `jit` of the user's."""

import functools
from typing import Any

import jax

from jaxdescent.objective.program import Program

# Leave `xla_cpu_copy_insertion_use_region_analysis` off: it miscompiles some nested loops.

# XLA hands large sums to a library that a kernel cannot call, and that is slow on the many short
# sums of a pool. This leaves it the matrix products only.
_OWN_SUMS = ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT")
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
# Summing in blocks of 32 prevents vectorising. A kernel's sums are too short to need it.
_PLAIN_SUMS = ("xla_disable_hlo_passes", "tree_reduction_rewriter")
# The default code generator can take minutes over the Hessian of an unrolled loop.
_QUICK_CODE = ("xla_cpu_use_fusion_emitters", False)
# It takes a sixth off the compiling, and can add a third to the running.
_LIGHT_PASSES = ("xla_backend_optimization_level", 1)


def for_brief_use() -> dict[str, Any]:
    """What to add for code that runs too little to repay more care: an audit, or a single run."""
    return dict(_known(_LIGHT_PASSES))


def for_kernel() -> dict[str, Any]:
    return dict(_known(_OWN_SUMS, _WIDE_VECTORS, _PLAIN_SUMS))


def for_turns() -> dict[str, Any]:
    return dict(_known(_OWN_SUMS, _QUICK_CODE))


def for_pool(program: Program) -> dict[str, Any]:
    return dict(_known(_OWN_SUMS)) | for_one_run(program) if jax.default_backend() == "cpu" else {}


def for_one_run(program: Program) -> dict[str, Any]:
    return dict(_known(_QUICK_CODE)) if program.is_long and jax.default_backend() == "cpu" else {}


@functools.cache
def _known(*options: tuple[str, Any]) -> tuple[tuple[str, Any], ...]:
    """Those of `options` that this version of XLA accepts."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return () if len(options) == 1 else sum(map(_known, options), ())
    return options
