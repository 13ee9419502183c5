import types

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxdescent as jd

X0 = [-1.2, 1.0]
T = np.linspace(0, 4, 12)
Y = 2 * T + 1 + np.sin(7 * T) / 10


def rosenbrock(x, a=100):
    return a * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


CALLS = {
    "order": (((10.0,), "L-BFGS-B"), {}),
    "tol": ((), {"tol": 1e-30}),
    "options": ((), {"options": {"gtol": 1e-6, "maxiter": 500, "disp": False}}),
    "one pair": ((), {"bounds": [(-2, 0.5)]}),
    "None": ((), {"bounds": np.array([[None, 0.5], [None, None]])}),
    "iterable": ((), {"constraints": {0: {"type": "eq", "fun": lambda x: x[0] - 0.5}}.values()}),
    "no rows": ((), {"constraints": {"type": "ineq", "fun": lambda x: x[:0]}}),
}


@pytest.mark.slow
@pytest.mark.parametrize(("given", "named"), CALLS.values(), ids=CALLS)
def test_minimize_takes_scipys_call(given, named):
    ours, theirs = (
        f(rosenbrock, X0, *given, **named) for f in (jd.minimize, scipy.optimize.minimize)
    )
    assert ours["success"]
    np.testing.assert_allclose(ours["x"], theirs.x, atol=5e-3)


def test_a_constant_objective_asks_for_a_feasible_point():
    r = jd.minimize(lambda x: 0, X0, constraints={"type": "eq", "fun": lambda x: x @ x - 9})
    assert r.success and r.x @ r.x == pytest.approx(9)


def test_a_callback_sees_every_step_and_may_stop_the_run():
    seen = []
    r = jd.minimize(rosenbrock, X0, callback=seen.append, options={"maxiter": 9}, history=True)
    np.testing.assert_array_equal(seen, r.history.x[1:])

    def stop(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    r = jd.minimize(rosenbrock, X0, callback=stop)
    assert r.status == jd.Status.UNFINISHED
    np.testing.assert_allclose(r.x, seen[2])


def test_hess_inv_is_the_inverse_hessian():
    expected = np.linalg.inv(scipy.optimize.rosen_hess([1, 1]))
    np.testing.assert_allclose(jd.minimize(rosenbrock, X0).hess_inv, expected)


@pytest.mark.parametrize(("name", "ours"), [("Nelder-Mead", "bfgs"), ("SLSQP", "Leave out")])
def test_a_method_that_we_lack_names_its_replacement(name, ours):
    with pytest.raises(ValueError, match=ours):
        jd.minimize(rosenbrock, X0, method=name)


FITS = {
    "list": (lambda x, a, b: [a * t + b for t in x], T, Y),
    "mask": (lambda x, a, b: jnp.concatenate([a * x[x < 2], b * x[x >= 2]]), T, Y),
    "scalar y": (lambda x, a, b: a * x + b - Y, T, 0),
    "table": (lambda x, a, b: a * x["t"] + b, pd.DataFrame({"t": T, "name": "a"}), Y),
    "attribute": (lambda x, a, b: a * x.t.values + b, pd.DataFrame({"t": T}), Y),
    "integers": (lambda x, a, b: a * x["t"][x["k"]] + b, {"t": T, "k": np.arange(12)}, Y),
    "object": (lambda x, a, b: a * np.sqrt(x.t**2) + b, types.SimpleNamespace(t=T), Y),
}


@pytest.mark.slow
@pytest.mark.parametrize(("model", "x", "y"), FITS.values(), ids=FITS)
def test_curve_fit_takes_scipys_call(model, x, y):
    options = {"f": model, "xdata": x, "ydata": y, "method": "trf", "x_scale": "jac"}
    ours, theirs = (
        f(**options, full_output=True) for f in (jd.curve_fit, scipy.optimize.curve_fit)
    )
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-6)
    np.testing.assert_allclose(ours[2]["fvec"], theirs[2]["fvec"], atol=1e-6)
    if np.ndim(y):  # SciPy counts a scalar as one point.
        np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-5, atol=1e-12)


def test_a_number_is_a_vector_of_one_if_the_objective_indexes_it():
    r = jd.minimize(lambda x: (x[0] - 2) ** 2, 0.5)
    np.testing.assert_allclose(r.x, np.array([2.0]), strict=True)
