"""Everyday cases that cost more than their descents: flat minima, doubts, and uneven loops."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd
from benchmarks.jobs import models, solvers
from benchmarks.report import Findings, table
from benchmarks.speed.measurement import duration
from benchmarks.speed.timing import in_fresh_process, in_turns, timed


def _circuit() -> Callable[[jax.Array], jax.Array]:
    """The energy of an Ising chain of four qubits, after four layers of rotations."""
    import qujax

    turns, links = [[k] for k in range(4)], [[k, k + 1] for k in range(3)]
    gates, qubits = (["CZ"] * 3 + ["Ry"] * 4) * 4, (links + turns) * 4
    angles = [row for layer in range(4) for row in [[]] * 3 + [[4 * layer + k] for k in range(4)]]
    state = qujax.get_params_to_statetensor_func(gates[3:], qubits[3:], angles[3:], 4)
    terms = [["Z", "Z"]] * 3 + [["X"]] * 4
    energy = qujax.get_statetensor_to_expectation_func(terms, links + turns, [1] * 7)
    return lambda p: energy(state(p))


def flat_minima() -> list[list[str]]:
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 50)
    y, cluster = 3 * np.exp(-t) + rng.normal(0, 0.05, 50), jd.problems.get("lennard_jones", 21)
    redundant = jd.LeastSquares(lambda p: p[0] * p[1] * jnp.exp(-p[2] * t) - y)
    cases = {
        "Circuit of 16 angles": (_circuit(), rng.uniform(0, 2, (256, 16))),
        "Lennard-Jones, 7 atoms": (cluster.fun, rng.uniform(*np.array(cluster.box).T, (512, 21))),
        "Fit with a redundant product": (redundant, rng.uniform(0.5, 2, (4096, 3))),
    }
    rows = []
    for name, case in cases.items():
        solve = functools.partial(jd.minimize_batch, *case, progress=False)
        audited, plain = in_turns({"audit": solve, "ftol": lambda s=solve: s(ftol=1e-12)}).values()
        rows.append([name, duration(audited), duration(plain), f"{audited / plain:.1f}"])
    return rows


def light_curves(data: models.Data, is_doubtful: bool) -> tuple[float, int]:
    """The first call, and the moves of the audits. An impact of 0 leads to a saddle."""
    job, (starts, seen) = models.load("transit"), data
    starts[0, 2] *= not is_doubtful
    bounds = jd.Bounds(*map(np.array, job.bounds))
    seconds, fit = timed(lambda: jd.curve_fit(job.fun, job.xdata, seen, starts, bounds=bounds))
    return seconds, int(fit.result.counts["audit_moves"].sum())


def _reaction() -> tuple[models.Job, models.Data]:
    """A → B → C, of which the first step is reversible, from rates that span five e-folds."""

    def change(t: Any, y: jax.Array, k: jax.Array) -> jax.Array:
        first, second = k[0] * y[0] - k[1] * y[1], k[2] * y[1]
        return jnp.stack([-first, first - second, second])

    path = models.trajectory(change, [1.0, 0.0, 0.0])
    rng = np.random.default_rng(0)
    seen = np.asarray(jax.jit(path)(np.log([1.0, 0.3, 0.5]))) + rng.normal(0, 0.01, (20, 3))
    job = models.Job("scalar", lambda p, seen: jnp.sum((path(p) - seen) ** 2), None)
    return job, (rng.uniform(-3, 2, (40, 3)), np.tile(seen, (40, 1, 1)))


def adaptive_loops() -> list[list[str]]:
    job, (starts, seen) = _reaction()
    ours = functools.partial(jd.minimize_batch, job.fun, starts, args=(seen[0],), progress=False)
    scipy_loop = solvers.scipy_loop(job)
    calls = {
        "jaxdescent": lambda: ours().fun,
        "with max_lanes=1": lambda: ours(max_lanes=1).fun,
        "SciPy loop": lambda: scipy_loop((starts, seen))[0],
    }
    rows = []
    for name, seconds in in_turns(calls).items():
        began, ends = time.process_time(), np.asarray(calls[name]())
        best = np.sum(ends < 1.001 * np.nanmin(ends))
        rows.append([name, duration(seconds), duration(time.process_time() - began), str(best)])
    return rows


def compare() -> Findings:
    data = in_fresh_process(models.simulated, "transit")
    firsts = {
        name: in_fresh_process(light_curves, data, is_doubtful)
        for name, is_doubtful in (("As simulated", False), ("One begins on a saddle", True))
    }
    doubts = [[name, duration(s), str(moves)] for name, (s, moves) in firsts.items()]
    return {
        "flat": table(["Problem", "Default", "With ftol", "Ratio"], flat_minima()),
        "doubtful": table(["Curves", "First call", "Moves of the audit"], doubts),
        "adaptive": table(["Solver", "Time", "CPU time", "At the minimum"], adaptive_loops()),
    }
