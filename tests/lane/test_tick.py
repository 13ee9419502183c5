"""With its safeguard and the default rule, no method climbs, gives NaN or claims too much."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd
from tests.precisions import working_in

KINKED = [jd.problems.get(name) for name in ("schwefel_2_21", "schwefel_2_22", "shifted_abs")]
# Each has a start that defeats an unguarded model step, and its minimum.
SMOOTH = {
    "beside a maximum": (lambda x: jnp.sum(jnp.cos(x)), (0.1, -0.2), -2),
    "beside a saddle": (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, (1.0, 0.01), 0),
    "nearly no curvature": (lambda x: jnp.sum(jnp.sqrt(1 + x**2)), (30.0, -4.0), 2),
    "no curvature": (lambda x: jnp.sum(x**4 / 4 - x), (0.0, 0.0), -1.5),
    "overflow ahead": (lambda x: jnp.sum(jnp.exp(x) - x), (-20.0, -15.0), 2),
    "NaN ahead": (lambda x: jnp.sum(x - jnp.log(x)), (9.0, 5.0), 2),
}
FUNCTIONS = [fun for fun, _, _ in SMOOTH.values()] + [problem.fun for problem in KINKED]
# Between them these have every step rule. Each costs a compilation, so it runs in one dtype.
IN_FLOAT64 = ["armijo", "gasdm", "msdm", "oa", "cg"]
IN_FLOAT32 = ["rrm", "random-step", "oa-bfgs2", "bb"]


def objective(x, k):
    return jax.lax.switch(k, FUNCTIONS, x)


def solve(k, x0, method):
    x0 = np.array(x0, jnp.result_type(float))
    r = jd.minimize(objective, x0, method, args=(k,), key=jax.random.key(0), max_steps=500)
    r, rounding = jax.device_get(r), 8 * float(np.finfo(x0.dtype).eps)
    assert r.x.dtype == x0.dtype and np.isfinite(r.x).all()
    assert r.fun == pytest.approx(float(FUNCTIONS[k](r.x)), rel=rounding, abs=rounding)
    assert r.fun <= FUNCTIONS[k](x0)
    return r


@pytest.mark.slow
@pytest.mark.parametrize("method", IN_FLOAT64 + IN_FLOAT32)
def test_traps_are_survived_and_kinks_are_no_false_success(method):
    tolerance = 1e-10 if method in IN_FLOAT64 else 1e-5
    with working_in("float64" if method in IN_FLOAT64 else "float32"):
        for k, (trap, (_, x0, minimum)) in enumerate(SMOOTH.items()):
            r = solve(k, x0, method)
            assert r.success and r.fun == pytest.approx(minimum, abs=tolerance), trap
        for k, problem in enumerate(KINKED, len(SMOOTH)):
            r = solve(k, problem.starts[0], method)
            assert not r.success or r.fun < tolerance, problem.name


def test_without_the_safeguard_the_model_step_climbs_or_fails():
    def unguarded(trap):
        k, x0 = list(SMOOTH).index(trap), np.array(SMOOTH[trap][1])
        return jd.minimize(objective, x0, jd.SDM(safeguard=False), args=(k,), gtol=1e-8)

    assert unguarded("beside a maximum").fun == pytest.approx(2)
    assert unguarded("no curvature").status == jd.Status.NO_STEP
    r = unguarded("NaN ahead")
    assert r.status == jd.Status.NONFINITE and np.isfinite(r.fun)


@pytest.mark.slow
def test_a_run_stops_soon_where_a_term_underflows():
    def fun(x):
        return jnp.log(jnp.exp(x[0]) ** 2) + jnp.cosh(x[1] - x[0] / 100) + jnp.cosh(x[2])

    r = jd.minimize_batch(fun, np.random.default_rng(0).uniform(0, 3, (64, 3)))
    assert r.nfev.max() < 20_000
