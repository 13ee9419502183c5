"""The small CUTEst problems, as ported to JAX by sif2jax."""

import functools
import importlib
import importlib.util
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

KINDS = ("unconstrained", "bounded", "constrained")
MAX_VARIABLES = {"unconstrained": 100, "bounded": 100, "constrained": 30}
MAX_CONSTRAINTS = 60


@dataclass(frozen=True)
class Problem:
    """Minimise `fun(x)` from `x0`, within `bounds = (lower, upper)` if there are any.

    The first `equalities` entries of `constraint(x)` must be zero, and the rest at least zero.
    """

    name: str
    fun: Callable[[Any], jax.Array]
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None
    constraint: Callable[[Any], jax.Array] | None = None
    equalities: int = 0

    @functools.cached_property
    def value(self) -> Callable[[Any], jax.Array]:
        return jax.jit(self.fun)

    @functools.cached_property
    def value_and_grad(self) -> Callable[[Any], tuple[jax.Array, jax.Array]]:
        return jax.jit(jax.value_and_grad(self.fun))

    @functools.cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        count = jax.eval_shape(self.constraint, self.x0).size
        return np.zeros(count), np.where(np.arange(count) < self.equalities, 0, np.inf)

    def is_feasible(self, x: np.ndarray) -> bool:
        lower, upper = self.bounds or (-np.inf, np.inf)
        if self.constraint is None:
            return bool(np.all((lower <= x) & (x <= upper)))
        c, (least, most) = np.asarray(jax.jit(self.constraint)(x)), self.limits
        return bool(np.all(np.concatenate([lower - x, x - upper, least - c, c - most]) <= 1e-6))


@functools.cache
def catalogue() -> dict[str, str]:
    """Return the kind of every problem that is small enough, by name."""
    return {
        name: kind
        for name, (kind, source) in sources().items()
        if _size(source) <= MAX_VARIABLES[kind]
        and (kind != "constrained" or len(load(name).limits[0]) <= MAX_CONSTRAINTS)
    }


@functools.cache
def load(name: str) -> Problem:
    """Return one problem, in float64."""
    kind, source = sources()[name]
    args, x0, bounds = source.args, np.asarray(source.y0, float), None
    if kind != "unconstrained" and source.bounds is not None:
        sides = zip(source.bounds, (-np.inf, np.inf), strict=True)
        bounds = tuple(np.full(x0.shape, open_ if s is None else s, float) for s, open_ in sides)
    problem = name, lambda x: source.objective(x, args), x0, bounds
    if kind != "constrained":
        return Problem(*problem)

    def constraint(x: Any) -> jax.Array:
        return ravel_pytree(source.constraint(jnp.asarray(x)))[0]

    equalities = jax.tree.leaves(jax.eval_shape(source.constraint, x0)[0])
    return Problem(*problem, constraint, sum(leaf.size for leaf in equalities))


def _size(source: Any) -> int:
    try:
        return jax.eval_shape(lambda: source.y0).size  # Spares building the large starts.
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return source.y0.size


@functools.cache
def sources() -> dict[str, tuple[str, Any]]:
    jax.config.update("jax_enable_x64", True)
    # These two packages import every problem, which takes minutes. Registering them without
    # running their `__init__` lets the subpackages load alone.
    for package in ("sif2jax", "sif2jax.cutest"):
        if package not in sys.modules:
            spec = importlib.util.find_spec(package)
            if spec is None:
                raise ModuleNotFoundError("This benchmark needs: pip install 'jaxdescent[bench]'")
            sys.modules[package] = importlib.util.module_from_spec(spec)
    found = {}
    for kind in KINDS:
        module = importlib.import_module(f"sif2jax.cutest._{kind}_minimisation")
        for source in getattr(module, f"{kind}_minimisation_problems"):
            found[source.name] = kind, source
    module = importlib.import_module("sif2jax.cutest._quadratic_problems")
    found |= {
        source.name: ("constrained", source) for source in module.constrained_quadratic_problems
    }
    return dict(sorted(found.items()))
