"""An objective that raises at one start costs that run alone."""

import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd


def fragile(x):
    x = eqx.error_if(x, x > 50, "x is too large")
    return (x - 1) ** 2, x + 1


STARTS = np.linspace(-3, 3, 1000)
STARTS[[700, 701, 999]] = 99


def test_the_error_names_the_start_and_holds_the_finished_runs(capfd):
    with pytest.raises(jd.ObjectiveError, match=r"start 70[01]: .*x is too large") as caught:
        jd.minimize_batch(fragile, STARTS, has_aux=True, gtol=1e-8)
    error = pickle.loads(pickle.dumps(caught.value))
    assert STARTS[error.start] == 99 and len(error.indices) > 300
    assert_allclose(error.result.x, np.ones(len(error.indices)))
    assert capfd.readouterr() == ("", "")


def test_with_skip_the_rest_finish():
    r = jd.minimize_batch(fragile, STARTS, has_aux=True, gtol=1e-8, on_error="skip")
    assert_array_equal(r.status, np.where(STARTS == 99, jd.Status.RAISED, jd.Status.GTOL))
    assert_allclose(r.aux, np.where(STARTS == 99, np.nan, 2))
    assert r.x[700] == 99 and np.isnan(r.fun[700])


def test_a_search_keeps_its_minima():
    options = {"starts": STARTS, "has_aux": True, "gtol": 1e-8, "confine": False}
    with pytest.raises(jd.ObjectiveError) as caught:
        jd.multistart(fragile, jd.Bounds(-3, 3), **options)
    assert_allclose(caught.value.result.minima.x, [1])
    assert jd.multistart(fragile, jd.Bounds(-3, 3), on_error="skip", **options).minima.count == 997


def test_skip_is_refused_where_it_cannot_work():
    with pytest.raises(ValueError, match="throw=False"):
        jax.jit(lambda x: jd.minimize_batch(fragile, x, has_aux=True, on_error="skip"))(STARTS)
