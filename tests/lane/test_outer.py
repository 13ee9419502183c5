"""General constraints: the solver, its verdicts and its derivatives."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxdescent as jd

KEY = jax.random.key(0)
RNG = np.random.default_rng


def hs71(x, units=(1.0, 1.0, 1.0)):
    """Problem 71 of Hock and Schittkowski, with f and each constraint in other units."""
    return units[0] * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])


def hs71_limits(x, units=(1.0, 1.0, 1.0)):
    return {"product": units[1] * (jnp.prod(x) - 25), "sphere": units[2] * (x @ x - 40)}


HS71 = {
    "bounds": jd.Bounds(1, 5),
    "constraints": jd.Constraint(hs71_limits, 0, {"product": None, "sphere": 0}),
}


@pytest.mark.parametrize("kernel", ["1", "0"])
def test_the_units_of_f_and_of_each_constraint_do_not_matter(dtype, kernel, monkeypatch):
    monkeypatch.setenv("JAXDESCENT_KERNEL", kernel)
    units = 10 ** RNG(0).uniform(-6, 6, (64, 3))
    r = jd.minimize_batch(
        hs71, np.tile([1.0, 5, 5, 1], (64, 1)), args=(units,), args_axes=0, **HS71
    )
    assert r.success.all() and r.feasible.all()
    assert_allclose(r.fun / units[:, 0], 17.0140173, rtol=1e-5 if dtype == "float32" else 1e-8)
    found = np.stack([r.multipliers["product"], r.multipliers["sphere"]], axis=1)
    assert_allclose(found * units[:, 1:] / units[:, :1], [[-0.552294, 0.161469]] * 64, rtol=0.02)


@pytest.mark.slow
def test_every_success_is_a_feasible_kkt_point():
    r = jd.minimize_batch(hs71, RNG(0).uniform(-2, 8, (200, 4)), history=5, max_steps=500, **HS71)
    assert r.success.mean() > 0.98 and r.violation[r.success].max() <= 1e-8
    r, normals = r[r.success], jax.vmap(jax.jacobian(hs71_limits))(r.x[r.success])
    residual = r.jac + sum(r.multipliers[name][:, None] * normals[name] for name in normals)
    assert np.abs(np.where(r.at_bound, 0, residual)).max() < 1e-4
    assert np.all(r.multipliers["product"] <= 0) and np.nanmin(r.history.x) >= 1
    assert_allclose(r.history.fun[:, 1], jax.vmap(hs71)(r.history.x[:, 1]))


def test_scipys_forms_have_scipys_meaning():
    def distance(x, target):
        return jnp.sum((x - target) ** 2)

    forms = [
        scipy.optimize.LinearConstraint([[1, 1, 1]], 1, 1),
        scipy.optimize.NonlinearConstraint(lambda x: [x[0] ** 2, x[1]], -np.inf, [0.25, 9]),
        {"type": "ineq", "fun": lambda x, least: x[2] - least, "args": (0.1,)},
    ]
    options = {"args": (np.array([2.0, 1, -1]),), "constraints": forms}
    r = jd.minimize(distance, np.zeros(3), **options)
    assert r.success and jax.tree.map(np.shape, r.multipliers) == [(1,), (2,), ()]
    assert_allclose(r.x, scipy.optimize.minimize(distance, np.zeros(3), **options).x, atol=1e-6)


def test_redundant_and_degenerate_constraints(dtype):
    limits = [
        jd.Constraint(lambda x: jnp.array([1.0, 2, -3]) * (x[0] + x[1] - 1), 0, 0),
        jd.Constraint(lambda x: [x[0] + x[1], 0 * x[0], x[2] ** 2], upper=[1, 0, 0]),
    ]
    r = jd.minimize(lambda x: x @ x + x[2], np.ones(3), constraints=limits)
    assert r.success
    assert_allclose(r.x, [0.5, 0.5, 0], atol=2e-3)


def test_a_start_at_the_centre_of_a_sphere_and_a_maximum(dtype):
    matrix, sphere = np.diag([1.0, 2, 3]), jd.Constraint(lambda x: x @ x, 1, 1)
    r = jd.minimize(lambda x: x @ matrix @ x, np.zeros(3), constraints=sphere, maximize=True)
    assert r.success and r.isolated
    assert_allclose([r.fun, r.multipliers], [3, -3], rtol=1e-3)


def test_constraints_that_cannot_be_met_are_named_soon(dtype):
    limits = [jd.Constraint(lambda x: x[1], 0, 1), jd.Constraint(lambda x: x @ x, upper=-1)]
    r = jd.minimize(lambda x: x[0], np.ones(2), constraints=limits)
    assert (r.status, r.feasible) == (jd.Status.INFEASIBLE, False) and r.nfev < 1000
    assert "constraints[1]" in r.message and r.violation == pytest.approx(1, abs=1e-3)


def test_a_run_that_falls_to_where_the_constraints_are_flat_begins_again():
    def cost(x):  # Problem 33 of Hock and Schittkowski.
        return (x[0] - 1) * (x[0] - 2) * (x[0] - 3) + x[2]

    cone = jd.Constraint(lambda x: [x[2] ** 2 - x[0] ** 2 - x[1] ** 2, x @ x - 4], 0)
    r = jd.minimize(cost, np.array([0.0, 0, 3]), bounds=jd.Bounds(0, 5), constraints=cone)
    assert r.success
    assert_allclose(r.fun, 2**0.5 - 6)


def test_a_rule_of_the_users_holds_only_where_feasible():
    options = {"constraints": jd.Constraint(jnp.sum, lower=2)}
    r = jd.minimize(lambda x: x @ x, np.zeros(2), f_target=1.0, gtol=1e-3, **options)
    assert r.status == jd.Status.GTOL and r.violation < 1e-8 and r.isolated is None


def test_least_squares_with_weights_that_sum_to_one(dtype):
    table = RNG(0).normal(size=(30, 4))
    cost = jd.LeastSquares(lambda p: table @ (p["w"] - np.array([0.9, 0.6, -0.4, 0.0])))
    options = {"bounds": jd.Bounds(0), "constraints": jd.Constraint(lambda p: p["w"].sum(), 1, 1)}
    r, other = (jd.minimize(cost, {"w": np.ones(4)}, m, **options) for m in (None, "bfgs"))
    assert r.success and other.success and r.x["w"][2] == 0
    assert_allclose(r.x["w"], other.x["w"], atol=2e-3)
    with pytest.raises(ValueError, match="constraints"):
        jd.covariance(cost, r)


@pytest.mark.slow
def test_derivatives_follow_the_kkt_conditions():
    def solve(target, radius):
        ball = [jd.Constraint(lambda x: x @ x, upper=radius**2)] * 2  # One is redundant.
        r = jd.minimize(lambda x: jnp.sum((x - target) ** 2), jnp.zeros(2), constraints=ball)
        return r.x, r.fun, sum(r.multipliers)

    def exact(target, radius):
        beyond = jnp.maximum(jnp.linalg.norm(target) / radius, 1)
        return target / beyond, (radius * (beyond - 1)) ** 2, beyond - 1

    targets = jnp.array([[3.0, 4.0], [0.3, 0.1]])
    found, wanted = (
        jax.jit(jax.vmap(jax.jacrev(f, (0, 1)), (0, None)))(targets, 2.0) for f in (solve, exact)
    )
    chex.assert_trees_all_close(found, wanted, atol=1e-6)


def test_a_survey_lists_each_feasible_minimum_once(dtype, tmp_path):
    def ends(x):  # Two islands are feasible. Far from them, the constraint is flat.
        return jnp.minimum((x[0] ** 2 - 1) ** 2 + x[1] ** 2, 3)

    options = {"constraints": jd.Constraint(ends, upper=0.1), "key": KEY}
    fun, box = lambda x: 0.1 * x[0] + x[1], [(-4, 4)] * 2
    s = jd.multistart(fun, box, 128, checkpoint=tmp_path, **options)
    assert s.success and len(s.minima) == 2 and 0 < s.infeasible < 0.5
    assert "were infeasible" in repr(s)
    again = jd.multistart(fun, box, 128, checkpoint=tmp_path, max_seconds=0, **options)
    chex.assert_trees_all_equal(again.runs, s.runs)
    best = jd.global_minimize(fun, box, max_runs=256, **options)
    assert_allclose(best.x, s.x, atol=2e-3 if dtype == "float32" else 1e-6)


def test_new_limits_compile_nothing(compilations):
    def solve(total):
        return jd.minimize(lambda x: x @ x, np.ones(2), constraints=jd.Constraint(jnp.sum, total))

    solve(1.0)
    compilations.clear()
    r = solve(4.0)
    assert not compilations
    assert_allclose(r.x, 2)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jd.Constraint(jnp.sum), "needs a lower limit"),
        (lambda: jd.Constraint(jnp.sum, 2, 1), "lower <= upper"),
        (lambda: jd.Constraint(jnp.sin, np.zeros(3)), "shape"),
        (lambda: jd.Constraint(lambda x: x > 0, 0), "floating-point"),
        (lambda: {"type": "less", "fun": jnp.sum}, "'eq' or 'ineq'"),
        (lambda: jnp.sum, "must be a jd.Constraint"),
        (lambda: scipy.optimize.LinearConstraint(np.ones((1, 3)), 0, 1), "3 columns"),
    ],
)
def test_a_bad_constraint_is_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jd.minimize(jnp.sum, np.ones(2), constraints=make())


def cubics(x):
    return jnp.stack([x[1] - 8 * x[0] ** 3, x[1] - (1 - x[0]) ** 3])


ROOT = {"bounds": [(-0.5, 1), (0, 8)], "constraints": jd.Constraint(cubics, 0, 0)}


def root(x):
    return jnp.sqrt(x[1])


@pytest.mark.slow
def test_a_run_begins_again_after_an_infinite_slope_has_held_it_on_a_bound(dtype):
    r = jd.minimize(root, [8, 0.25], **ROOT)
    assert r.success
    assert_allclose(r.x, [1 / 3, 8 / 27], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bfgs", "cg"])
def test_at_every_exit_the_value_gradient_and_violations_belong_to_x(method):
    starts, seen = RNG(0).uniform([-0.5, 0], [1, 2], (12, 2)), set()
    for steps in (0, 1, 2, 5, *range(30, 60), 10_000):
        r = jd.minimize_batch(root, starts, method, max_steps=steps, **ROOT)
        x = np.asarray(r.x)
        with np.errstate(divide="ignore"):
            assert_allclose([r.fun, r.jac[:, 1]], [x[:, 1] ** 0.5, 0.5 / x[:, 1] ** 0.5])
        assert_allclose(r.violations, np.abs(cubics(x.T).T), atol=1e-12)
        seen |= set(r.status.tolist())
    assert {jd.Status.CONVERGED, jd.Status.MAX_STEPS} <= seen


@pytest.mark.slow
def test_a_run_leaves_a_bound_on_which_the_constraints_are_flat(float32):
    """Lootsma's problem. At the origin no constraint has a gradient, and f holds x there."""
    r = jd.minimize(
        lambda x: x[0] ** 3 - 6 * x[0] ** 2 + 11 * x[0] + x[2],
        np.zeros(3),
        bounds=jd.Bounds(0, 5),
        constraints=jd.Constraint(lambda x: [2 * x[2] ** 2 - x @ x, x @ x - 4], 0),
    )
    assert r.success
    assert_allclose(r.x, [0, 2**0.5, 2**0.5], atol=1e-4)


def test_a_retry_that_begins_outside_the_domain_leaves_the_others_their_turn():
    seen = []

    def cost(x):
        jax.debug.callback(lambda x: seen.append(tuple(x.tolist())), x)
        return jnp.where(jnp.all(x == 1), jnp.sum(0 * x), jnp.nan)

    apart = jd.Constraint(lambda x: 0 * x[0], 1, 1)
    r = jd.minimize(cost, np.ones(2), constraints=apart, gtol=1e-8)
    assert r.status == jd.Status.INFEASIBLE and r.fun == 0 and (r.x == 1).all()
    assert len({x for x in seen if not np.allclose(x, 1, atol=1e-2)}) == 3


def test_a_start_where_f_is_flat_does_not_make_a_line_infeasible():
    line = jd.Constraint(jnp.sum, 1, 1)
    r = jd.minimize(lambda x: -jnp.exp(-x @ x), np.array([5.0, -4.5]), constraints=line)
    assert r.success
    assert_allclose(r.x, 0.5, rtol=1e-6)


def test_a_level_set_of_minima_inside_the_constraints_is_no_plateau():
    limits = jd.Constraint(lambda x: x, 1)
    r = jd.minimize(lambda x: 1 + (x[0] - 2) ** 2, np.array([0.0, 3, 4]), constraints=limits)
    assert r.success and not r.isolated


@pytest.mark.slow
def test_a_projection_onto_thousands_of_half_spaces_converges(float32):
    rng = RNG(1)
    normals, target = rng.normal(size=(3000, 30)), 3 * rng.normal(size=30)
    limits = jd.Constraint(lambda x: normals @ x, upper=1)
    r = jd.minimize(lambda x: jnp.sum((x - target) ** 2) / 2, np.zeros(30), constraints=limits)
    assert r.success and r.violation < 1e-5 and np.all(r.multipliers >= 0)
    assert_allclose(r.x + r.multipliers @ normals, target, atol=1e-2)
    assert r.multipliers @ np.abs(normals @ r.x - 1) < 1e-3


def test_the_other_variables_converge_beside_a_jump():
    def tariff(x):
        return jnp.where(x[0] < 1, 0, 5e3) + (x[0] - 2) ** 2 + (x[1] - x[0]) ** 2 + (x[2] + 1) ** 2

    r = jd.minimize(tariff, np.array([0.5, 4, -2.5]), constraints=jd.Constraint(jnp.sum, 2, 2))
    assert_allclose(r.x, [1, 1.5, -0.5], atol=1e-3)
