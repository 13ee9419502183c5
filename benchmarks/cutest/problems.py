"""The small CUTEst problems, as ported to JAX by sif2jax."""

import dataclasses
import functools
import importlib
import importlib.util
import json
import pkgutil
import sys
import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.report import ROOT

CACHE = ROOT / "benchmarks" / ".cache"

KINDS = ("unconstrained", "bounded", "constrained")
MAX_VARIABLES = {"unconstrained": 100, "bounded": 100, "constrained": 30}
MAX_CONSTRAINTS = 60
MOVED = " moved"  # After a name, it stands for the same problem from a moved start.


@dataclasses.dataclass(frozen=True)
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

    def moved(self, seed: int = 0) -> "Problem":
        """From x0 + (1 + |x0|) z with normal z, clipped to the bounds, where f is finite."""
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), seed])
        for attempt in range(400):
            move = 0.9**attempt * (1 + np.abs(self.x0)) * rng.normal(size=self.x0.shape)
            x0 = np.clip(self.x0 + move, *(self.bounds or (-np.inf, np.inf)))
            values = self.value_and_grad(x0), self.constraint and self.constraint_values(x0)
            if all(np.all(np.isfinite(value)) for value in jax.tree.leaves(values)):
                break
        return dataclasses.replace(self, x0=x0)

    @functools.cached_property
    def constraint_values(self) -> Callable[[Any], jax.Array]:
        return jax.jit(self.constraint)

    def is_feasible(self, x: np.ndarray) -> bool:
        lower, upper = self.bounds or (-np.inf, np.inf)
        if self.constraint is None:
            return bool(np.all((lower <= x) & (x <= upper)))
        c, (least, most) = np.asarray(self.constraint_values(x)), self.limits
        return bool(np.all(np.concatenate([lower - x, x - upper, least - c, c - most]) <= 1e-6))


def catalogue() -> dict[str, str]:
    """Return the kind of every problem that is small enough, by name, from both starts."""
    return {name + start: kind for name, (kind, _) in _index().items() for start in ("", MOVED)}


@functools.cache
def load(name: str) -> Problem:
    """Return one problem, in float64. Only its own module is imported."""
    if name.endswith(MOVED):
        return load(name.removesuffix(MOVED)).moved()
    kind, path = _index()[name]
    _skip("sif2jax", "sif2jax.cutest", f"sif2jax.cutest._{kind}_minimisation")
    return _problem(kind, pkgutil.resolve_name(path)())


def _problem(kind: str, source: Any) -> Problem:
    args, x0, bounds = source.args, np.asarray(source.y0, float), None
    if kind != "unconstrained" and source.bounds is not None:
        sides = zip(source.bounds, (-np.inf, np.inf), strict=True)
        bounds = tuple(np.full(x0.shape, open_ if s is None else s, float) for s, open_ in sides)
    problem = source.name, lambda x: source.objective(x, args), x0, bounds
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


def _skip(*packages: str) -> None:
    """Register packages without running their `__init__`, which takes minutes to import all."""
    jax.config.update("jax_enable_x64", True)
    for package in packages:
        if package not in sys.modules:
            spec = importlib.util.find_spec(package)
            if spec is None:
                raise ModuleNotFoundError("This benchmark needs: pip install 'jaxdescent[bench]'")
            sys.modules[package] = importlib.util.module_from_spec(spec)


@functools.cache
def _index() -> dict[str, list[str]]:
    """The kind and the class of each problem. Listing them is slow, so it is done once."""
    file = CACHE / "cutest-problems.json"
    if not file.exists():
        _skip("sif2jax", "sif2jax.cutest")
        found = {}
        for kind in KINDS:
            module = importlib.import_module(f"sif2jax.cutest._{kind}_minimisation")
            for source in getattr(module, f"{kind}_minimisation_problems"):
                if _size(source) <= MAX_VARIABLES[kind] and (
                    kind != "constrained"
                    or len(_problem(kind, source).limits[0]) <= MAX_CONSTRAINTS
                ):
                    found[source.name] = kind, f"{type(source).__module__}:{type(source).__name__}"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(found, sort_keys=True))
    return json.loads(file.read_text())
