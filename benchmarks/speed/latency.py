"""The time of one solve, of a batch that waits for one start, and of a batch of batches."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxdescent as jd
from benchmarks.report import Findings, table
from benchmarks.speed import ours
from benchmarks.speed.measurement import duration
from benchmarks.speed.peers import for_scipy
from benchmarks.speed.timing import in_turns
from benchmarks.speed.workloads import WORKLOADS

CLASSIC_START = np.array([-1.2, 1.0])


def single() -> Findings:
    fun = WORKLOADS["rosenbrock2"].fun
    bfgs = functools.partial(scipy.optimize.minimize, x0=CLASSIC_START, method="BFGS")
    calls = {
        "`jd.minimize`": functools.partial(jd.minimize, fun, jnp.asarray(CLASSIC_START)),
        "`jd.minimize` of a jitted function": functools.partial(
            jd.minimize, jax.jit(fun), jnp.asarray(CLASSIC_START)
        ),
        "SciPy BFGS, compiled JAX gradient": functools.partial(bfgs, for_scipy(fun), jac=True),
        "SciPy BFGS, `rosen` and `rosen_der`": functools.partial(
            bfgs, scipy.optimize.rosen, jac=scipy.optimize.rosen_der
        ),
    }
    times = in_turns({label: lambda call=call: call().x for label, call in calls.items()})
    rows = [
        [label, duration(times[label]), f"{np.linalg.norm(np.asarray(call().x) - 1):.0e}"]
        for label, call in calls.items()
    ]
    return {"single": table(["Solver", "Time", "Distance from (1, 1)"], rows)}


def straggler() -> Findings:
    solve = ours.engine(WORKLOADS["rosenbrock10"].fun, "float64")
    hard = jnp.tile(CLASSIC_START, (1024, 5))
    batches = {"1,024 hard starts": hard, "1,023 at the optimum, one hard": hard.at[:-1].set(1)}
    times = in_turns({label: functools.partial(solve, x) for label, x in batches.items()})
    return {"straggler": table(["Batch", "Time"], [[k, duration(t)] for k, t in times.items()])}


def nested() -> Findings:
    """Many data sets with many starts each, as a batch of batches and as one flat batch."""
    t, rng = np.linspace(0, 4, 32), np.random.default_rng(0)
    data = 2 * np.exp(-rng.uniform(0.5, 2, (128, 1)) * t) + 0.05 * rng.normal(size=(128, 32))
    starts = rng.uniform(0.1, 3, (32, 2))

    def misfit(p: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) - y) ** 2)

    def flat(data: jax.Array) -> jax.Array:
        own = jnp.repeat(data, len(starts), axis=0)
        return jd.minimize_batch(misfit, np.tile(starts, (128, 1)), args=(own,), args_axes=0).x

    calls = {
        "`jit(vmap(minimize_batch))`": jax.jit(
            jax.vmap(lambda y: jd.minimize_batch(misfit, starts, args=(y,)).x)
        ),
        "One flat batch, in `jit`": jax.jit(flat),
        "One flat batch, on every core": flat,
    }
    times = in_turns({label: functools.partial(call, data) for label, call in calls.items()})
    return {"nested": table(["Call", "Time"], [[k, duration(t)] for k, t in times.items()])}
