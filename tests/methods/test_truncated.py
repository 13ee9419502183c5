import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxdescent as jd

N = 300
SIZES = np.geomspace(1e-3, 1e3, N)
MATRIX = 2.01 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
SIDE = np.sin(np.arange(N) / 20)


def quadratic(x, sizes):
    z = x * sizes
    return (jnp.sum(jnp.diff(jnp.pad(z, 1)) ** 2) + 0.01 * z @ z) / 2 - SIDE @ z


@pytest.mark.slow
def test_units_cost_newton_few_products(dtype):
    for sizes in (np.ones(N), SIZES):
        r = jd.minimize(quadratic, np.zeros(N), "Newton-CG", args=(sizes,))
        assert r.success and r.isolated and r.nit < 30 and r.nhev < 4 * N
        tolerance = 100 * np.finfo(dtype).eps ** 0.5
        np.testing.assert_allclose(r.x * sizes, np.linalg.solve(MATRIX, SIDE), atol=tolerance)


def test_an_exact_preconditioner_solves_a_quadratic_in_one_step():
    inverse = np.linalg.inv(MATRIX)
    method = jd.NewtonCG(lambda x, v: {"z": inverse @ v["z"]})
    r = jd.minimize(lambda x: quadratic(x["z"], 1.0), {"z": np.zeros(N)}, method, gtol=1e-9)
    assert r.success and (r.nit, r.nhev) == (1, 1)


def test_the_default_turns_to_products_and_meets_its_bounds():
    r = jd.minimize(quadratic, np.zeros(N), args=(np.ones(N),), bounds=(-30, 50), gtol=1e-9)
    root = np.linalg.cholesky(MATRIX)
    exact = scipy.optimize.lsq_linear(root.T, np.linalg.solve(root, SIDE), (-30, 50), "bvls")
    assert r.success and r.nhev > 0 and r.nfev < 100 and r.at_bound.any()
    np.testing.assert_allclose(r.x, exact.x, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("accelerator", ["0", "1"])
def test_negative_curvature_leads_down_on_each_back_end(accelerator, monkeypatch):
    monkeypatch.setenv("JAXDESCENT_ACCELERATOR", accelerator)
    problem = jd.problems.get("himmelblau")
    starts = np.random.default_rng(0).normal([-0.27, -0.92], 0.3, (12, 2))  # Around its maximum.
    r = jd.minimize_batch(problem.fun, starts, "trust-ncg")
    assert r.success.all() and r.fun.max() < 1e-20 and r.nit.max() < 30


def residuals(x):
    t = np.linspace(0, 1, N)
    smooth = jnp.diff(x * SIZES) - 0.01
    return jnp.concatenate([jnp.sinh(x * SIZES) - t - 0.1 * np.cos(40 * t * t), 3 * smooth])


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_the_matrix_free_fit_and_its_errors_are_the_dense_ones(loss):
    cost = jd.LeastSquares(residuals, loss, 0.05)
    r = jd.minimize(cost, np.zeros(N), jd.MatrixFreeLM())
    theirs = scipy.optimize.least_squares(
        jax.jit(residuals), r.x, jax.jit(jax.jacfwd(residuals)), loss=loss, f_scale=0.05
    )
    assert r.success and r.fun == pytest.approx(theirs.cost, rel=1e-12)
    chosen, whole = jd.covariance(cost, r, only=[-1, 7, 8]), jd.covariance(cost, r)
    picked = np.array([N - 1, 7, 8])
    np.testing.assert_allclose(chosen.stderr[picked], whole.stderr[picked], rtol=1e-8)
    np.testing.assert_allclose(chosen.matrix[1:, 1:], whole.matrix[7:9, 7:9], rtol=1e-8)
    assert np.isnan(chosen.stderr).sum() == N - 3


@pytest.mark.slow
def test_a_chosen_variable_that_is_not_determined_has_an_infinite_error():
    def fun(p):
        return jnp.sum((p["rest"] - 1) ** 2) + (p["a"] + p["b"]) ** 2 + 2 * (p["c"] - 1) ** 2

    r = jd.minimize(fun, {"rest": np.zeros(N), "a": 1.0, "b": 1.0, "c": 0.0}, gtol=1e-9)
    errors = jd.covariance(fun, r, only=["a", "c"]).stderr
    assert errors["a"] == np.inf and errors["c"] == pytest.approx(0.5)
    with pytest.raises(ValueError, match="only takes no checkpoint or max_seconds"):
        jd.covariance(fun, r, only="a", max_seconds=1)
