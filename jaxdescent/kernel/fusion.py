"""Compile a whole loop as one native function on the CPU.

XLA's CPU runtime launches each fused operation on its own, at some 50 ns a launch and tens of
milliseconds of compiling. It makes an exception for tiny loops, which it marks and hands to LLVM
whole. `fused` puts the same mark on a loop of ours, through JAX's public `set_xla_metadata`.

The mark is a hint that XLA does not promise to keep, and its code generator lacks some operations.
So a loop is marked only if every operation in it is known to work (see `lowering`), a refusal
is always met where it can be caught, and there is always another way to run it.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from jaxdescent.base.cache import LRUCache
from jaxdescent.base.jaxprs import abstract, bind, equations
from jaxdescent.kernel.lowering import Unsupported, is_always_native, simplified

REFUSALS = (Unsupported, jax.errors.JaxRuntimeError)

# Without our compiler options, as in a user's `jit`, XLA gives longer sums to a library.
_MAX_PLAIN_SUM = 4095
_MIN_STATE = 256  # Numbers. A smaller array costs nothing to copy.
_accepted = LRUCache(1024)


def fused(function: Callable[..., Any], foreign: bool = False) -> Callable[..., Any]:
    """Return `function`, marked as one kernel. Tracing it may raise one of the `REFUSALS`.

    Large matrices in its second argument must be a loop's state, which is then updated in place.
    `foreign` says that someone else will compile it, too late for us to catch a refusal.
    """
    simple = simplified(function, _MAX_PLAIN_SUM if foreign else math.inf)

    def marked(*args: Any) -> Any:
        leaves, treedef = jax.tree.flatten(args)
        is_state = [k == 1 for k, arg in enumerate(args) for _ in jax.tree.leaves(arg)]
        is_large = [jnp.ndim(x) > 1 and jnp.size(x) > _MIN_STATE for x in leaves]
        looped = list(map(operator.and_, is_state, is_large))

        # XLA aborts the process on a kernel with an operand that it does not read. So empty arrays
        # are made inside, every operand is read once, and barriers keep it that way. A loop reads
        # its state anyway, and a second read would make XLA copy it.
        @jax.jit
        def whole(operands: list[Any]) -> tuple[jax.Array, Any]:
            given = iter(operands)
            inputs = [next(given) if jnp.size(x) else jnp.zeros(x.shape, x.dtype) for x in leaves]
            read = [_peek(x) for x, own in zip(inputs, looped, strict=True) if x.size and not own]
            return functools.reduce(jax.lax.add, read), simple(*jax.tree.unflatten(treedef, inputs))

        operands = jax.lax.optimization_barrier([x for x in leaves if jnp.size(x)])
        if foreign:
            _try_doubtful(whole.trace(operands).jaxpr.jaxpr)
        read, outputs = whole(operands)
        # Marking one output marks the call that made it. Without the second attribute XLA would
        # dissolve the call, and the mark with it.
        read = set_xla_metadata(read, xla_cpu_small_call="true", inlineable="false")
        return jax.lax.optimization_barrier((read, outputs))[1]

    return marked


def _peek(array: jax.Array) -> jax.Array:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    corner = jax.lax.slice(array, (0,) * array.ndim, (1,) * array.ndim)
    return jax.lax.convert_element_type(jax.lax.reshape(corner, ()), jnp.float32)


def _try_doubtful(jaxpr: Any) -> None:
    """Compile a kernel of just those operations that XLA might hand to a library."""
    doubtful = {
        (e.primitive, *(v.aval for v in e.invars), str(e.params)): e
        for e in equations(jaxpr)
        if not is_always_native(e)
    }
    new = list(doubtful.values())

    def compile_trial() -> None:
        types = [[abstract(v.aval) for v in equation.invars] for equation in new]
        trial = fused(lambda inputs: list(map(bind, new, inputs)))
        with jax.core.eval_context(), jax.default_device("cpu"):
            jax.jit(trial).lower(types).compile()

    if new:
        _accepted.get(frozenset(doubtful), compile_trial)
