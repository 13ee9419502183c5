"""The problems, and the test of having found their optimum."""

import functools
from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxdescent import problems

TOLERANCE = 1e-4


@dataclass(eq=False)
class Case:
    """A problem with its compiled evaluations."""

    label: str
    problem: problems.Problem

    def __post_init__(self) -> None:
        fun = self.problem.fun
        self.lower, self.upper = np.array(self.problem.box).T
        self.value = jax.jit(fun)
        self.values = jax.jit(jax.vmap(fun))
        self.value_and_grad = jax.jit(jax.value_and_grad(fun))

    @functools.cached_property
    def target(self) -> float:
        return self.problem.minimum + TOLERANCE

    def judge(self, x: ArrayLike) -> float:
        """Return f(x), recomputed, or infinity if x is outside the box."""
        x = np.asarray(x)
        return float(self.value(x)) if np.all((self.lower <= x) & (x <= self.upper)) else np.inf


def _moved(name: str, n: int) -> Case:
    problem = problems.shifted_rotated(problems.get(name, n), seed=0)
    return Case(f"{name.capitalize()} n = {n}", problem)


CASES = {
    "rastrigin10": _moved("rastrigin", 10),
    "rastrigin20": _moved("rastrigin", 20),
    "ackley": _moved("ackley", 10),
    "griewank": _moved("griewank", 10),
    "schwefel": Case("Schwefel 2.26 n = 10", problems.get("schwefel_2_26", 10)),
    "lj13": Case("Lennard-Jones, 13 atoms", problems.get("lennard_jones", 3 * 13)),
    "lj38": Case("Lennard-Jones, 38 atoms", problems.get("lennard_jones", 3 * 38)),
}
