import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdescent.base.factorisations import normal_equations, triangle


@pytest.mark.slow
def test_the_triangle_is_that_of_qr_at_any_condition_and_in_any_units(dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    rows = rng.normal(size=(4, 13, 40))
    rows[:, 5] = rows[:, 2] + np.array([1, eps**0.1, eps**0.25, eps**0.5])[:, None] * rows[:, 5]
    rows = (rows * 2.0 ** rng.integers(-20, 20, (13, 1))).astype(dtype)
    found = np.asarray(jax.vmap(lambda rows: triangle(rows, 12))(rows), float)
    exact = np.linalg.qr(rows.swapaxes(1, 2).astype(float), "r")[:, :12]
    exact *= np.sign(np.diagonal(exact, axis1=1, axis2=2))[..., None]
    lengths = np.linalg.norm(rows.astype(float), axis=2)[:, None]
    assert_allclose(found / lengths, exact / lengths, atol=8 * eps**0.5)
    assert_allclose(found[:, 5, 5], exact[:, 5, 5], rtol=8 * eps**0.5)


def test_a_column_of_zeros_gives_a_row_of_zeros():
    rows = np.random.default_rng(0).normal(size=(11, 30)) * (np.arange(11) != 3)[:, None]
    found = np.asarray(triangle(rows, 10))
    assert not found[3].any()
    assert_allclose(found.T @ found[:, :10], rows @ rows[:10].T, atol=1e-12)


@pytest.mark.parametrize("apart", [1, 1e-4])
def test_the_normal_equations_say_when_they_are_accurate(apart):
    rows = np.random.default_rng(0).normal(size=(11, 30))
    rows[4] = rows[1] + apart * rows[4]
    solution, is_accurate = normal_equations(rows, 10)
    assert is_accurate == (apart == 1)
    assert_allclose(solution, np.linalg.lstsq(rows[:10].T, rows[10])[0], rtol=1e-13 / apart**2)
