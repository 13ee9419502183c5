"""One solver on one instance, against the CPU clock."""

import contextlib
import functools
import math
import os
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import bbobax
import cma
import jax
import numpy as np
import scipy.optimize

FUNCTIONS = list(bbobax.BBOB_PROBLEMS)
TARGETS = 10.0 ** np.linspace(2, -6, 41)  # Of f - f*, five to a decade, as in COCO.
OURS = "jaxdescent"


class _OverError(Exception):
    """The time is up, or the last target has been reached."""


class Objective:
    """One function in one dimension. The instance is an argument, so it compiles only once."""

    def __init__(self, name: str, n: int) -> None:
        problem = bbobax.BBOB_PROBLEMS[name](num_dims=n)

        def gap(x: jax.Array, instance: Any) -> jax.Array:
            return problem.evaluate(instance.key, x, instance).fitness - instance.f_opt

        self.n, self.box, self.sample, self.gap = n, [(-5.0, 5.0)] * n, problem.sample, gap
        self.value, self.value_and_grad = jax.jit(gap), jax.jit(jax.value_and_grad(gap))
        self.values = jax.jit(jax.vmap(gap, (0, None)))


class Trial:
    """Notes the CPU seconds and the evaluations at which each target is first reached."""

    def __init__(self, objective: Objective, seed: int, seconds: float) -> None:
        self.objective, self.seed, self.seconds = objective, seed, seconds
        self.instance = objective.sample(jax.random.key(seed))
        self.rng, self.best, self.nfev = np.random.default_rng(seed), math.inf, 0
        self.hits: list[tuple[float, int]] = []
        self.began = time.process_time()

    def offer(self, f: float, nfev: int) -> None:
        spent, self.nfev = time.process_time() - self.began, self.nfev + nfev
        if spent > self.seconds:
            raise _OverError
        if f < self.best:
            self.best = f
            self.hits += [(spent, self.nfev)] * (np.count_nonzero(f < TARGETS) - len(self.hits))
        if len(self.hits) == len(TARGETS):
            raise _OverError

    def value(self, x: np.ndarray) -> float:
        self.offer(f := float(self.objective.value(x, self.instance)), 1)
        return f

    def values(self, points: np.ndarray) -> np.ndarray:
        f = np.array(self.objective.values(points, self.instance))
        self.offer(float(np.nanmin(f)), len(f))
        return f

    def polish(self, x: np.ndarray) -> Any:
        """Descend by L-BFGS-B with exact gradients."""

        def both(x: np.ndarray) -> tuple[float, np.ndarray]:
            f, grad = self.objective.value_and_grad(x, self.instance)
            self.offer(float(f), 1)
            return float(f), np.array(grad)

        options = {"ftol": 1e-14, "gtol": 1e-9}
        return scipy.optimize.minimize(
            both, x, method="L-BFGS-B", jac=True, bounds=self.objective.box, options=options
        )


def _ours(trial: Trial) -> None:
    import jaxdescent as jd
    from jaxdescent.search.portfolio import Portfolio

    def watched(search: Portfolio, step: Callable[..., None] = Portfolio.step) -> None:
        before = search.context.effort.nfev
        step(search)
        trial.offer(float(search.context.lowest.costs[0]), search.context.effort.nfev - before)

    with mock.patch.object(Portfolio, "step", watched):
        options = {"f_target": 0.0, "max_seconds": 1e6, "progress": False}
        objective, key = trial.objective, jax.random.key(trial.rng.integers(2**31))
        jd.global_minimize(objective.gap, objective.box, key=key, args=(trial.instance,), **options)


def _sizes(n: int) -> list[int]:
    return [(4 + int(3 * math.log(n))) * 2**k for k in range(10)]


def _ipop_cma(trial: Trial) -> None:

    for size in _sizes(trial.objective.n):
        options = {"popsize": size, "seed": int(trial.rng.integers(1, 2**31)), "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(trial.rng.uniform(-4, 4, trial.objective.n), 2, options)
        while not strategy.stop():  # Unbounded, as BBOB means it to be run.
            points = strategy.ask()
            strategy.tell(points, trial.values(np.array(points)).tolist())


def _differential_evolution(trial: Trial) -> None:
    found = scipy.optimize.differential_evolution(
        lambda columns: trial.values(columns.T),
        trial.objective.box,
        maxiter=10**6,
        vectorized=True,
        updating="deferred",
        polish=False,  # Its own polish would use finite differences.
        rng=trial.rng,
    )
    trial.polish(found.x)


def _dual_annealing(trial: Trial) -> None:
    local = {"method": lambda fun, x0, **_: trial.polish(x0)}
    box = trial.objective.box
    scipy.optimize.dual_annealing(trial.value, box, minimizer_kwargs=local, rng=trial.rng)


SOLVERS = {
    OURS: _ours,
    "IPOP-CMA-ES": _ipop_cma,
    "differential_evolution": _differential_evolution,
    "dual_annealing": _dual_annealing,
}


@functools.lru_cache(1)
def _objective(name: str, n: int) -> Objective:
    jax.clear_caches()
    return Objective(name, n)


def _compile(solver: str, objective: Objective) -> None:
    trial, n = Trial(objective, 0, math.inf), objective.n
    if solver == OURS:
        offers = iter(range(3))
        trial.offer = lambda *_: next(offers)
        with contextlib.suppress(StopIteration):
            _ours(trial)
        for thread in threading.enumerate():  # XLA may still be at work on the last descent.
            if thread.name.startswith("jaxdescent-compiler"):
                thread.join()
        return
    for size in _sizes(n)[:7] if solver == "IPOP-CMA-ES" else [15 * n]:
        objective.values(np.zeros((size, n)), trial.instance)
    if solver != "IPOP-CMA-ES":
        objective.value(np.zeros(n), trial.instance)
        objective.value_and_grad(np.zeros(n), trial.instance)


def keep_to_one_core(cores: Any) -> None:
    os.sched_setaffinity(0, {cores.get()})


def run(solver: str, name: str, n: int, seeds: list[int], seconds: float) -> list[dict[str, Any]]:
    """Compile, and then restart the solver on each instance until it wins or the time is up."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    _compile(solver, objective := _objective(name, n))
    records = []
    for seed in seeds:
        trial = Trial(objective, seed, seconds)
        with contextlib.suppress(_OverError):
            while True:
                SOLVERS[solver](trial)
        place = {"function": name, "n": n, "seed": seed}
        records.append(place | {"best": trial.best, "nfev": trial.nfev, "hits": trial.hits})
    return records
