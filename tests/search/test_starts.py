import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_array_equal

import jaxdescent as jd
from jaxdescent.search.starts import SAMPLERS, Region, generator

UNIT = [(0, 1)] * 3


def draw(bounds, sampler, count, seed=0):
    return Region.of(bounds).draw(sampler, count, generator(jax.random.key(seed), "test"))


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("count", [1, 7, 256])
def test_starts_lie_in_the_box_and_follow_the_key(sampler, count):
    box = [(-3, 5), (1e-6, 2e-6), (2, 2)]
    rows, (lower, upper) = draw(box, sampler, count), np.transpose(box)
    assert rows.shape == (count, 3)
    assert np.all((lower <= rows) & (rows <= upper))
    assert_array_equal(rows, draw(box, sampler, count))
    assert not np.array_equal(rows, draw(box, sampler, count, seed=1))


@pytest.mark.parametrize(("sampler", "count"), [("lhs", 50), ("Sobol", 64)])
def test_each_stratum_of_each_variable_holds_one_start(sampler, count):
    rows = draw(UNIT, sampler, count)
    assert_array_equal(np.sort((rows * count).astype(int), axis=0).T, [np.arange(count)] * 3)
    assert abs(np.corrcoef(rows.T)[0, 1]) < 0.4


def test_sobol_starts_fill_every_square():
    squares = (draw(UNIT, "sobol", 64)[:, :2] * 8).astype(int)
    assert len(np.unique(squares, axis=0)) == 64


def test_a_raw_key_draws_like_a_typed_one():
    keys = jax.random.PRNGKey(3), jax.random.key(3)
    assert len({generator(key, "test").random() for key in keys}) == 1


@pytest.mark.parametrize(
    ("bounds", "shapes"),
    [
        ([(0, 1), (2, 3)], (2,)),
        (np.array([[0, 1], [2, 3], [4, 5]]), (3,)),
        (scipy.optimize.Bounds([0, 0], [1, 2]), (2,)),
        (jd.Bounds(0, 1), ()),
        (jd.Bounds([0, 0, 0], 1), (3,)),
        (jd.Bounds(np.zeros((2, 1)), np.ones(3)), (2, 3)),
        (jd.Bounds(-1, {"a": 1.0, "b": np.ones(2)}), {"a": (), "b": (2,)}),
        (jd.Bounds({"a": np.zeros(2)}, {"a": 1}), {"a": (2,)}),
    ],
)
def test_the_box_gives_x_its_shape_and_the_default_dtype(bounds, shapes, dtype):
    region = Region.of(bounds)
    assert jax.tree.map(np.shape, region.layout.unflatten(region.lower)) == shapes
    assert set(region.layout.dtypes) == {dtype}


def test_the_dtype_follows_the_box():
    assert Region.of(jd.Bounds(0.0, jnp.ones(2, "float32"))).layout.dtypes == (np.float32,)
    assert Region.of(np.array(UNIT, "float32")).layout.dtypes == (np.float32,)
    mixed = jd.Bounds(0, {"a": np.ones(2, "float32"), "b": np.ones(2)})
    assert Region.of(mixed).layout.dtypes == (np.float32, np.float64)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (None, "finite lower and upper"),
        ([(0, 1), (0, None)], r"variable 1 has \(0.0, inf\).*confine=False"),
        (jd.Bounds(lower=np.zeros(2)), "finite lower and upper"),
        (jd.Bounds({"a": 0, "b": None}, 1), "finite lower and upper"),
        ([], "bounds is empty"),
        ([(1, 0)], "lower <= upper"),
        (jd.Bounds(np.zeros(2), np.ones(3)), r"shapes \(2,\) and \(3,\)"),
    ],
)
def test_a_box_that_cannot_be_sampled_is_explained(bounds, message):
    with pytest.raises(ValueError, match=message):
        Region.of(bounds)


def test_too_many_variables_for_sobol_names_the_cure():
    with pytest.raises(ValueError, match="sampler='lhs'"):
        draw(jd.Bounds(0, np.ones(30_000)), "sobol", 2)
