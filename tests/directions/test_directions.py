"""Each direction against its formula in NumPy, on points of a quadratic."""

from itertools import pairwise
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdescent import directions
from jaxdescent.directions.optimal import Matrices

N = 5
rng = np.random.RandomState(0)
ROOT = rng.standard_normal((N, N))
A = ROOT @ ROOT.T + np.eye(N)
XS = rng.standard_normal((7, N))
GS, SS, YS = XS @ A, np.diff(XS, axis=0), np.diff(XS @ A, axis=0)
IDENTITY = np.eye(N)


def point(x, previous=None, age=0, hessian=A, safeguard=False):
    """The point x of the quadratic x·Hx/2, reached from `previous`."""
    x, h = jnp.asarray(x), jnp.asarray(hessian)
    s = jnp.zeros_like(x) if previous is None else x - previous
    objective = SimpleNamespace(hvp=lambda x, v, times: h @ v, eps=np.finfo(float).eps)
    return directions.Point(
        x=x,
        fun=x @ h @ x / 2,
        grad=h @ x,
        s=s,
        y=h @ s,
        age=jnp.asarray(age),
        measured=jnp.ones_like(x),
        free=None,
        safeguard=safeguard,
        key=None,
        objective=objective,
        notes={},
    )


def walk(direction, xs=XS, **options):
    """Return the direction at each of the points `xs`, and the state after the last."""
    turn = jax.jit(lambda x, before, age, state: direction(point(x, before, age, **options), state))
    state, found = direction.init(point(xs[0], **options)), []
    for age, x in enumerate(xs):
        heading, state = turn(x, xs[max(age - 1, 0)], age, state)
        found.append(heading)
    return np.array(found), state


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-10)


def test_zmri_and_rrm():
    zmri, rrm = [-GS[0]], [-GS[0]]
    for before, g in pairwise(GS):
        theta = rrm[-1] @ (g - before) / (before @ before)
        zmri.append(-g - np.linalg.norm(g) * before)
        rrm.append(-theta * g - np.linalg.norm(g) * before)
    close(walk(directions.Zmri())[0], zmri)
    close(walk(directions.Rrm())[0], rrm)


def test_barzilai_borwein_steps():
    ss, sy, yy = (np.sum(a * b, axis=1, keepdims=True) for a, b in [(SS, SS), (SS, YS), (YS, YS)])
    close(walk(directions.BarzilaiBorwein("long"))[0][1:], -ss / sy * GS[1:])
    close(walk(directions.BarzilaiBorwein("short"))[0][1:], -sy / yy * GS[1:])


def test_polak_ribiere_never_has_a_negative_beta():
    xs = np.vstack([XS, XS[-1] / 2])  # The last step halves the gradient.
    expected, betas = [-GS[0]], []
    for before, g in pairwise(xs @ A):
        betas.append(g @ (g - before) / (before @ before))
        expected.append(-g + max(betas[-1], 0) * expected[-1])
    assert min(betas) < 0 < max(betas)
    close(walk(directions.PolakRibiere(), xs)[0], expected)


@pytest.mark.parametrize("direction", [directions.Bfgs(), directions.Dfp()])
def test_quasi_newton_matrices_meet_the_secant_condition(direction):
    found, h = walk(direction)
    close(h @ YS[-1], SS[-1])
    close(h, h.T)
    close(found[-1], -h @ GS[-1])
    assert np.linalg.eigvalsh(h).min() > 0


@pytest.mark.parametrize("initial", ["scaled", "identity", "hessian"])
def test_bfgs2_keeps_mutual_inverses_and_so_is_bfgs(initial):
    found, (m, n) = walk(directions.Optimal("bfgs2", initial))
    close(m @ SS[-1], YS[-1])
    close(m @ n, IDENTITY)
    close(found[-1], -n @ GS[-1])


@pytest.mark.parametrize("memory", [3, 10])
def test_lbfgs_equals_the_two_loop_recursion(memory):
    pairs = list(zip(SS, YS, strict=True))[-memory:]
    q, alphas = GS[-1], []
    for s, y in reversed(pairs):
        alphas.append(s @ q / (s @ y))
        q = q - alphas[-1] * y
    r = q * (SS[-1] @ YS[-1]) / (YS[-1] @ YS[-1])
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        r = r + (alpha - y @ r / (s @ y)) * s
    close(walk(directions.Lbfgs(memory))[0][-1], -r)


def test_lbfgs_forgets_its_pairs_at_a_restart_even_if_their_products_overflow():
    direction, first, second = directions.Lbfgs(3), point(XS[0]), point(XS[1], XS[0], 1)
    clean, huge = direction.init(first), np.full((3, N), 1e308)
    stale = direction._afresh(first, clean._replace(s=huge, y=huge, sy=np.ones(3)))
    for here in (first, second):
        (wanted, clean), (found, stale) = direction(here, clean), direction(here, stale)
        close(found, wanted)


@pytest.mark.parametrize("variant", [None, "bfgs1"])
def test_optimal_equals_the_closed_forms_of_both_oa_and_goa(variant):
    descent = A if variant is None else np.diag(np.arange(1.0, N + 1))
    here, g = point(XS[0]), GS[0]
    heading, _ = directions.Optimal(variant)(here, Matrices(None, variant and descent))
    v = descent @ g
    p, q, a, b, c = g @ g, g @ v, g @ A @ g, g @ A @ v, v @ A @ v
    kappa = (a * c - b**2) / (p**2 * c - 2 * p * q * b + q**2 * a)
    for alpha in ((q * a - p * b) / (p * c - q * b), (kappa * p * q - b) / (c - kappa * q**2)):
        u = g + alpha * v
        close(here.notes["alpha"], alpha)
        close(heading, -(g @ u) / (u @ A @ u) * u)


def optimal(x, hessian, safeguard=False):
    return walk(directions.Optimal(), np.array([x]), hessian=hessian, safeguard=safeguard)[0][0]


def test_one_optimal_step_is_two_of_conjugate_gradients():
    x, g, d = XS[0], GS[0], -GS[0]
    for _ in range(2):
        x = x - (g @ d) / (d @ A @ d) * d
        g, d = A @ x, -A @ x + (x @ A @ A @ x) / (g @ g) * d
    close(XS[0] + optimal(XS[0], A), x)


def test_optimal_is_the_cauchy_step_where_the_closed_forms_are_undefined():
    close(optimal(XS[0], 3 * IDENTITY), -XS[0])
    close(optimal([2.0], [[3.0]]), [-2.0])


def test_optimal_is_newton_in_two_variables_unless_that_heads_for_a_saddle():
    x, saddle = np.array([1.0, 2.0]), np.diag([1.0, -3.0])
    close(optimal(x, saddle), -x)
    g = saddle @ x
    close(optimal(x, saddle, safeguard=True), -g * (g @ g) / abs(g @ saddle @ g))


@pytest.mark.parametrize(
    "direction",
    [
        directions.BarzilaiBorwein(),
        directions.Bfgs(),
        directions.Dfp(),
        directions.Lbfgs(),
        directions.Optimal("bfgs"),
        directions.Optimal("bfgs2"),
    ],
)
def test_safeguarded_directions_descend_under_negative_curvature(direction):
    found, _ = walk(direction, hessian=-A, safeguard=True)
    assert np.all(np.sum(found * -GS, axis=1) < 0)
