"""Compile a whole loop as one native function on the CPU.

XLA's CPU runtime launches each fused operation on its own, at some 50 ns a launch and tens of
milliseconds of compiling. It makes an exception for tiny loops, which it marks and hands to LLVM
whole. `fused` puts the same mark on a loop of ours, through JAX's public `set_xla_metadata`.

The mark is a hint that XLA does not promise to keep, and its code generator lacks some operations.
So a loop is marked only if every operation in it is known to work (see `lowering`), it is always
compiled where a refusal can be caught, and there is always another way to run it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from jaxdescent.base.jaxprs import abstract
from jaxdescent.kernel.lowering import Unsupported, simplified

REFUSALS = (Unsupported, jax.errors.JaxRuntimeError)

# Without our compiler options, as in a user's `jit`, XLA gives longer sums to a library.
_MAX_PLAIN_SUM = 4095


def fused(function: Callable[..., Any], max_sum: float = math.inf) -> Callable[..., Any]:
    """Return `function`, marked as one kernel. Tracing it may raise `Unsupported`."""
    simple = simplified(function, max_sum)

    def marked(*args: Any) -> Any:
        leaves, treedef = jax.tree.flatten(args)

        # XLA aborts the process on a kernel with an operand that it does not read. So empty arrays
        # are made inside, every operand is read once, and barriers keep it that way.
        @jax.jit
        def whole(operands: list[Any]) -> tuple[jax.Array, Any]:
            given = iter(operands)
            inputs = [next(given) if jnp.size(x) else jnp.zeros(x.shape, x.dtype) for x in leaves]
            return jnp.stack([_peek(x) for x in operands]), simple(
                *jax.tree.unflatten(treedef, inputs)
            )

        read, outputs = whole(jax.lax.optimization_barrier([x for x in leaves if jnp.size(x)]))
        # Marking one output marks the call that made it. Without the second attribute XLA would
        # dissolve the call, and the mark with it.
        read = set_xla_metadata(read, xla_cpu_small_call="true", inlineable="false")
        return jax.lax.optimization_barrier((read, outputs))[1]

    return marked


def _peek(array: jax.Array) -> jax.Array:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return array.ravel()[0].astype(jnp.float32)


def tried(function: Callable[..., Any], *args: Any) -> Callable[..., Any] | None:
    """Return `function` with `fused` as its first argument, if that compiles for `args`.

    Inside the user's `jit` a refusal would come too late to catch, hence this trial.
    """
    marked = functools.partial(function, functools.partial(fused, max_sum=_MAX_PLAIN_SUM))
    try:
        with jax.core.eval_context(), jax.default_device("cpu"):
            jax.jit(marked).lower(*jax.tree.map(abstract, args)).compile()
    except REFUSALS:
        return None
    return marked
