"""Models as x0, and parts of x0 that are held."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd

KEY = jax.random.key(0)
INPUTS = np.linspace(-1, 1, 8)[:, None]


def network(key):
    return eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=key)


def loss(model):
    return jnp.mean((jax.vmap(model)(INPUTS) - np.tanh(2 * INPUTS)) ** 2)


@pytest.mark.slow
def test_an_equinox_model_is_fitted_alone_and_in_a_batch():
    r = jd.minimize(loss, network(KEY), f_target=1e-6, history=1000)
    assert r.success and r.x.activation is jnp.tanh and loss(r.x) <= 1e-6
    assert "layers[0].weight" in repr(r) and "x.layers[1].bias[0]" in r.to_dict()
    models = eqx.filter_vmap(network)(jax.random.split(KEY, 3))
    assert loss(jd.minimize_batch(loss, models, f_target=1e-6)[1].x) <= 1e-6
    assert (
        loss(eqx.filter_jit(lambda m: jd.minimize(loss, m, f_target=1e-6).x)(network(KEY))) <= 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("search", [jd.multistart, jd.psdm, jd.global_minimize])
def test_other_leaves_ride_through_a_search(search):
    lower, upper = ({"w": w, "link": jnp.tanh, "name": "a", "key": KEY} for w in (-2.0, 2.0))
    s = search(
        lambda p: (p["link"](p["w"]) - 0.5) ** 2, jd.Bounds(lower, upper), 4, "bfgs", key=KEY
    )
    assert s.success and s.x["link"] is jnp.tanh and s.x["key"] == KEY and len(s.minima) == 1
    assert_allclose(s.x["w"], np.arctanh(0.5), rtol=1e-5)
    assert "['w']" in repr(s)


def bowl(p):
    return jnp.sum((p["a"] - p["b"]) ** 2) + (p["b"] - 5) ** 2


@pytest.mark.parametrize("fixed", ["b", ["b"], {"b": True}, {"a": False, "b": True}])
def test_a_leaf_is_held(fixed):
    r = jd.minimize(bowl, {"a": np.zeros(2), "b": 1.0}, fixed=fixed)
    assert r.success and r.x["b"] == 1 and r.jac["b"] is None
    assert_allclose(r.x["a"], 1)


def test_entries_are_held_at_each_starts_own_value():
    starts = {"a": np.array([[0.0, 1.0], [0.0, 3.0]]), "b": np.zeros(2)}
    options = {"fixed": {"a": [False, True]}, "bounds": jd.Bounds(-9, 9), "history": 100}
    r = jd.minimize_batch(bowl, starts, **options)
    assert_allclose(r.x["a"], [[3, 1], [4, 3]])
    assert_array_equal(r.history.x["a"][:, 0], starts["a"])


def test_a_held_value_has_a_derivative():
    def solve(b):
        return jd.minimize(bowl, {"a": 0.0, "b": b}, fixed="b").x["a"]

    assert_allclose(jax.grad(solve)(2.0), 1)


def held_or_warned_of(apply, x0, fixed):
    def fun(x):
        return jnp.mean((apply(x, INPUTS) - 3 * INPUTS - 1) ** 2)

    found = jd.minimize(fun, x0, fixed=fixed, gtol=1e-4).x
    assert fun(found) < 1e-7
    with pytest.warns(UserWarning, match="batch statistics"):
        jd.minimize(fun, x0, gtol=1e-4)
    return found


def test_batch_statistics_of_linen_are_held_or_warned_of():
    layer = linen.BatchNorm(use_running_average=True)
    found = held_or_warned_of(layer.apply, layer.init(KEY, INPUTS), "batch_stats")
    assert found["batch_stats"]["var"] == 1


def test_batch_statistics_of_nnx_are_held_or_warned_of(nnx):
    model = nnx.Sequential(nnx.BatchNorm(1, rngs=nnx.Rngs(0)), nnx.Dropout(0.5, rngs=nnx.Rngs(1)))
    model.eval()
    assert held_or_warned_of(type(model).__call__, model, nnx.BatchStat).layers[0].var[...] == 1


@pytest.mark.parametrize(
    ("fixed", "words"),
    [
        ("c", "no part of x0. Its leaves are a, b"),
        (True, "no variable"),
        ({"a": [True] * 3}, "shape"),
        ({"a": 1.5}, "True and False"),
    ],
)
def test_a_wrong_fixed_is_named(fixed, words):
    with pytest.raises(ValueError, match=words):
        jd.minimize(bowl, {"a": np.zeros(2), "b": 1.0}, fixed=fixed)
