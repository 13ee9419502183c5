import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent.engine import histories


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


X0 = np.full(80, -1.2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "newton-cg"])
def test_a_stopped_run_goes_on_from_its_checkpoint_to_the_same_bits(method, tmp_path):
    seen = []

    def watch(intermediate_result):
        seen.append(int(intermediate_result.nit))
        if seen[-1] in stops:
            raise stops[seen[-1]]

    def solve(**options):
        return jd.minimize(rosenbrock, X0, method, callback=watch, history=True, **options)

    stops = {}
    whole = solve()
    assert whole.success and seen == list(range(1, int(whole.nit) + 1))
    stops, seen[:] = {5: StopIteration, 9: KeyboardInterrupt}, []
    first = solve(checkpoint=tmp_path)
    assert first.status == jd.Status.UNFINISHED and first.nit == 5
    with pytest.raises(jd.Interrupted) as caught:
        solve(checkpoint=tmp_path)
    assert caught.value.result.fun == whole.history.fun[9]
    assert solve(checkpoint=tmp_path, max_seconds=0).status == jd.Status.UNFINISHED
    for _ in range(2):
        jax.tree.map(np.testing.assert_array_equal, solve(checkpoint=tmp_path), whole)
    assert seen == list(range(1, int(whole.nit) + 1))
    with pytest.raises(ValueError, match="another call"):
        jd.minimize(rosenbrock, 2 * X0, method, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_large_history_has_the_rows_of_its_steps_alone(capsys):
    x0, options = np.full(16_384, -1.2), {"gtol": 0, "max_steps": 100, "method": "lbfgs"}
    r = jd.minimize(rosenbrock, x0, history=True, progress=True, **options)
    assert "step" in capsys.readouterr().err
    np.testing.assert_array_equal(r.history.nit, np.arange(101))
    np.testing.assert_allclose(jax.vmap(rosenbrock)(r.history.x), r.history.fun, rtol=1e-12)
    bare = jd.minimize(rosenbrock, x0, history=True, history_x=False, **options)
    assert bare.history.x is None
    np.testing.assert_allclose(bare.history.fun[:20], r.history.fun[:20], rtol=1e-9)


VALLEY = jd.LeastSquares(lambda x: (1e4 * (x[1] - x[0] ** 2), 1 - x[0]))


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "fun"), [("1", rosenbrock), ("0", rosenbrock), ("1", VALLEY)])
def test_a_batch_keeps_all_the_steps_of_runs_that_outgrow_their_rings(monkeypatch, kernel, fun):
    monkeypatch.setenv("JAXDESCENT_KERNEL", kernel)
    monkeypatch.setattr(histories, "_RING_BYTES", 1)
    monkeypatch.setattr(histories, "_LEAST_ROWS", (16, 16))
    starts = np.linspace([1, 1], [-30, 2], 12)
    r = jd.minimize_batch(fun, starts, history=True, max_steps=20_000)
    assert r.nit.min() < 16 < r.nit.max() == r.history.nit.shape[1] - 1
    steps = np.arange(r.nit.max() + 1)
    np.testing.assert_array_equal(r.history.nit, np.where(steps <= r.nit[:, None], steps, -1))
    np.testing.assert_array_equal(r.history.x[np.arange(12), r.nit], r.x)


def test_a_tiny_objective_gives_the_same_bits_however_it_is_watched(dtype):
    def solve(**options):
        return jd.minimize(rosenbrock, X0[:3], bounds=jd.Bounds(-2, 0.9), history=True, **options)

    plain = solve()
    assert plain.success and plain.x.dtype == dtype
    for watched in (solve(max_seconds=1e6), solve(callback=lambda x: None)):
        jax.tree.map(np.testing.assert_array_equal, *map(jax.tree.leaves, (plain, watched)))


def test_a_callback_sees_each_step_once_though_the_run_needs_units(float32):
    seen, t = [], np.linspace(0, 4, 20)
    cost = jd.LeastSquares(lambda p: p[0] * jnp.exp(-p[1] * t) - 3e25 * np.exp(-t))
    r = jd.minimize(
        cost, [1e25, 2.0], callback=lambda intermediate_result: seen.append(intermediate_result.nit)
    )
    assert r.success and seen == list(range(1, int(r.nit) + 1))


def test_an_error_in_a_callback_is_raised_as_it_is():
    def fail(x):
        raise ValueError("mine")

    with pytest.raises(ValueError, match=r"^mine$"):
        jd.minimize(rosenbrock, X0[:2], callback=fail)
