"""A lane's arrays come out of their packed form as they went in."""

import jax
import numpy as np
from numpy.testing import assert_array_equal

from jaxdescent.engine.backends import packing

TREE = {
    "flag": np.array([True, False]),
    "count": np.array(7, np.int32),
    "matrix": np.arange(6.0).reshape(2, 3),
    "value": np.array(np.nan),
    "large": np.arange(5000.0),
}


def assert_same(found, expected):
    jax.tree.map(lambda a, b: assert_array_equal(np.asarray(a), b, strict=True), found, expected)


def test_small_arrays_of_a_kind_share_one_array():
    packed = jax.jit(packing.pack)(TREE)
    assert sorted(array.size for array in packed.arrays) == [3, 7, 5000]
    assert_same(packing.unpack(packed), TREE)


def test_packing_again_keeps_what_has_not_changed():
    def change(packed):
        old = packing.unpack(packed)
        return packing.packed_like(packed, old | {"count": old["count"] + 1}, old)

    changed = packing.unpack(jax.jit(change)(packing.pack(TREE)))
    assert_same(changed, TREE | {"count": np.array(8, np.int32)})
