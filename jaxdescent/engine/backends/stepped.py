"""The objective's half of the stepped back end, whose other half is `serial.sweep`."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.pytree import zeros_for
from jaxdescent.engine.backends.packing import Packed, pack, packed_shapes, unpack
from jaxdescent.engine.backends.work import Pending, stacked
from jaxdescent.kernel.rows import read, updated
from jaxdescent.lane import protocol
from jaxdescent.objective.program import Params, Program


def evaluate_all(
    program: Program,
    jacobian: bool,
    own: tuple[bool, ...],
    block: int,
    params: Params,
    pending: Pending,
) -> Packed:
    """Evaluate the `pending` queries, of which there is at least one, `block` at a time.

    `own` marks the params with a row for each start.
    """
    queries, slots, count = pending.queries, pending.slots, pending.total

    def one(data: Params, query: Packed) -> Packed:
        return pack(
            protocol.evaluate(program, jacobian, data, unpack(query), unroll=False, on_cpu=True)
        )

    def some(first: Any) -> Packed:
        # A block that is not full repeats its last query.
        rows = first if block == 1 else jnp.minimum(first + jnp.arange(block), count - 1)
        pick = read if block == 1 else operator.getitem
        query, slot = jax.tree.map(lambda leaf: pick(leaf, rows), (queries, slots))
        data = tuple(pick(p, slot) if mine else p for p, mine in zip(params, own, strict=True))
        if block == 1:
            return jax.tree.map(lambda leaf: leaf[None], one(data, query))
        return jax.vmap(one, (tuple(0 if mine else None for mine in own), 0))(data, query)

    if block == slots.size:
        return some(np.int32(0))

    def fill(k: Any, found: Packed) -> Packed:
        def write(rows: jax.Array, new: jax.Array) -> jax.Array:
            return updated(
                lambda a: jax.lax.dynamic_update_slice_in_dim(a, new, k * block, 0), rows, k
            )

        return jax.tree.map(write, found, some(k * block))

    return jax.lax.fori_loop(0, -(-count // block), fill, blank(program, jacobian, slots.size, jnp))


def blank(program: Program, jacobian: bool, width: int, xp: Any) -> Packed:
    """Room for the evaluations of `width` lanes."""
    return zeros_for(stacked(packed_shapes(program.shapes(jacobian)), width), xp)
