import collections
import json
import zipfile
from pathlib import Path

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd

FIXTURES = Path(__file__).parents[1] / "release/arrays1"


def test_files_of_version_1_open_whole():
    r, s, fit = (jd.load(FIXTURES / f"{name}.npz") for name in ("result", "survey", "fit"))
    assert (
        r.success and r.at_bound["x"].tolist() == [True, False] and r.history.nit[1] == r.nit == 7
    )
    assert_allclose([r.x["x"], r.aux], [[0.5, 0.25], [1.5, 1.25]], atol=1e-8)
    assert s.success and s.minima.count.tolist() == [8] and "8 reached a minimum" in repr(s)
    assert fit.names == ("a",) and fit.x[0] == pytest.approx(27.9 / 14)


def test_a_file_is_plain_arrays_and_keeps_every_bit(tmp_path):
    r = jd.load(FIXTURES / "result.npz")
    aux = {1: (jnp.ones(2, jnp.bfloat16), jax.random.key(3)), 2: [None, 1j, "word", np.int8(3)]}
    r = jd.Result(**vars(r) | {"aux": aux})
    r.save(tmp_path / "r")
    with np.load(tmp_path / "r", allow_pickle=False) as arrays:
        assert_array_equal(arrays["x.x"], r.x["x"])
    with jax.enable_x64(False):
        back = jd.load(tmp_path / "r")
    assert back.x["x"].dtype == np.float64 and back.aux[1][0].dtype == jnp.bfloat16
    assert back.aux[1][1] == aux[1][1] and back.aux[2] == aux[2]
    assert_array_equal(back.history.fun, r.history.fun)


def test_the_users_classes_come_back_with_an_example(tmp_path):
    pair = collections.namedtuple("Pair", "model shift")
    x = pair(eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0)), np.arange(2.0))
    jd.Result(**vars(jd.load(FIXTURES / "result.npz")) | {"x": x}).save(tmp_path / "r")
    assert_array_equal(jd.load(tmp_path / "r").x["shift"], x.shift)
    like = pair(eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(1)), np.zeros(2))
    back = jd.load(tmp_path / "r", like=like).x
    chex.assert_trees_all_equal(back.model(jnp.ones(1)), x.model(jnp.ones(1)))


def test_other_files_are_refused(tmp_path):
    (tmp_path / "short").write_bytes((FIXTURES / "result.npz").read_bytes()[:999])
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "jaxdescent", "version": 2}))
    for name, words in (("short", "damaged"), ("newer", "newer"), (".", "repeat the call")):
        with pytest.raises(ValueError, match=words):
            jd.load(tmp_path / name)
