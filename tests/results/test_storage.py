import collections
import datetime
import enum
import json
import re
import zipfile
from pathlib import Path

import chex
import equinox as eqx
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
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


class Band(enum.IntEnum):
    RED, BLUE = 1, 2


class Mode(enum.Enum):
    FAST, SLOW = "f", (1, 2)


def holding(aux):
    return jd.Result(**vars(jd.load(FIXTURES / "result.npz")) | {"aux": aux})


def assert_same(a, b):
    if isinstance(a, jax.Array | np.ndarray | np.number):
        assert (a.dtype, a.shape) == (b.dtype, b.shape)
        assert np.asarray(a).tobytes() == np.asarray(b).tobytes()
        return
    assert type(a) is type(b)
    if isinstance(a, dict):
        assert [(type(k), k) for k in a] == [(type(k), k) for k in b]
        a, b = list(a.values()), list(b.values())
    if isinstance(a, list | tuple):
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    else:
        assert repr(a) == repr(b)


WORDS = st.text(max_size=3) | st.sampled_from(["a.b", "a_b", "1", "manifest.json", "x~1"])
MEMBERS = st.sampled_from([*Band, *Mode, re.I | re.M, np.str_("k"), np.bytes_(b"k")])
ATOMS = st.none() | st.booleans() | st.integers() | WORDS | st.binary(max_size=2) | MEMBERS
KEYS = ATOMS | st.tuples(ATOMS, ATOMS) | st.sampled_from([np.int64(7), np.float32(0.5), 1.5])
DTYPES = st.sampled_from(["?", "i1", "u4", "i8", "f2", "f4", ">f8", "c16", "U2", "M8[s]", "m8[s]"])
ARRAYS = hnp.arrays(DTYPES, hnp.array_shapes(min_dims=0, min_side=0, max_side=3)).map(np.transpose)
TREES = st.recursive(
    ATOMS | ARRAYS | st.floats() | st.complex_numbers(),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(KEYS, inner, max_size=4)
        | st.dictionaries(KEYS, inner, max_size=4, dict_class=collections.OrderedDict)
    ),
    max_leaves=8,
)


@pytest.mark.slow
@hypothesis.settings(derandomize=True, database=None, deadline=None, max_examples=150)
@hypothesis.given(TREES)
def test_any_tree_comes_back_as_it_was(tmp_path_factory, tree):
    path = tmp_path_factory.getbasetemp() / "tree"
    holding(tree).save(path)
    assert_same(tree, jd.load(path).aux)


def test_keys_that_are_not_data_keep_their_entries(tmp_path):
    days = {datetime.date(2020, 1, k): k for k in (1, 2)}
    holding(days).save(tmp_path / "r")
    assert list(jd.load(tmp_path / "r").aux.values()) == [1, 2]
    assert jd.load(tmp_path / "r", like=days).aux == days


def test_a_damaged_or_truncated_file_opens_unchanged_or_says_so(tmp_path):
    whole, path = (FIXTURES / "fit.npz").read_bytes(), tmp_path / "fit"
    fit, rng, refused = jd.load(FIXTURES / "fit.npz"), np.random.default_rng(0), 0
    for place, bit in rng.integers([len(whole), 9], size=(600, 2)).tolist():
        flipped = bytes([whole[place] ^ (1 << bit & 255)]) + whole[place + 1 :]
        path.write_bytes(whole[:place] + flipped * (bit < 8))
        try:
            chex.assert_trees_all_equal(jd.load(path), fit)
        except ValueError as error:
            assert "is damaged" in str(error)
            refused += 1
    assert refused > 400


@pytest.mark.parametrize(
    ("uses", "shape", "packing"),
    [(300, 8, zipfile.ZIP_STORED), (1, 10**12, zipfile.ZIP_STORED), (1, 8, zipfile.ZIP_DEFLATED)],
)
def test_a_file_cannot_take_more_memory_than_its_size(tmp_path, uses, shape, packing):
    size = 10**6 if packing else 8
    tree = {"format": "jaxdescent", "version": 1, "tree": {"list": [{"array": "a"}] * uses}}
    with zipfile.ZipFile(tmp_path / "r", "w", packing) as archive:
        archive.writestr("manifest.json", json.dumps(tree))
        with archive.open("a.npy", "w") as member:
            header = {"descr": "|u1", "fortran_order": False, "shape": (max(shape, size),)}
            np.lib.format.write_array_header_1_0(member, header)
            member.write(bytes(size))
    with pytest.raises(ValueError, match="is damaged"):
        jd.load(tmp_path / "r")


def test_float64_keeps_its_digits_where_jax_has_none(tmp_path):
    def wells(x):
        return 1 + (x[0] ** 2 - 1) ** 2 - 1e-9 * x[0]

    jd.multistart(wells, [(-2, 2)], starts=np.array([[-1.5], [1.5]])).save(tmp_path / "s")
    with jax.enable_x64(False):
        survey = jd.load(tmp_path / "s")
        assert survey.runs.best().x[0] > 0
        assert survey.runs.best().fun == survey.runs[1].fun == survey.fun < 1
        assert survey.group_by_value().minima.fun[0] == survey.fun
