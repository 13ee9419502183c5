"""Values of the objective, with no derivative, for any number of points by one compilation."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.engine.backends import compiler, sizing
from jaxdescent.engine.drivers.slices import RAISED, quiet
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Params, Program
from jaxdescent.search.terrain import Terrain

_LANES, _GROUPS = 16, 16


class Sampler:
    """Gives infinity where the objective is not finite, or raises an error."""

    def __init__(self, terrain: Terrain, max_lanes: int | None) -> None:
        self._program = program = terrain.program
        with jax.set_mesh(None):
            self._params = jax.device_put(terrain.params)
        most = _LANES if jax.default_backend() == "cpu" else _LANES * _GROUPS
        self._lanes = sizing.evaluations(program, min(most, max_lanes or most))
        options = compiler.options(jax.default_backend(), effort=compiler.Effort.FULL)
        self._values = program.jit(_values, **options)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        size = _GROUPS * self._lanes
        with jax.set_mesh(None), quiet():
            parts = [self._part(rows[k : k + size]) for k in range(0, len(rows), size)]
        values = np.concatenate(parts).astype(float)
        return np.where(np.isfinite(values), values, np.inf)

    def _part(self, rows: np.ndarray) -> np.ndarray:
        block = np.empty((_GROUPS * self._lanes, rows.shape[1]), self._program.layout.dtype)
        block[: len(rows)], block[len(rows) :] = rows, rows[0]
        block, groups = block.reshape(_GROUPS, self._lanes, -1), -(-len(rows) // self._lanes)
        try:
            return np.asarray(self._values(self._params, block, groups)).ravel()[: len(rows)]
        except RAISED:
            if not self._program.calls_back:
                raise
        if len(rows) == 1:
            return np.full(1, np.inf)
        return np.concatenate([self._part(half) for half in np.array_split(rows, 2)])


def _values(program: Program, params: Params, block: jax.Array, groups: jax.Array) -> jax.Array:
    def fill(k: jax.Array, values: jax.Array) -> jax.Array:
        return values.at[k].set(jax.vmap(Objective(program, params).value)(block[k]))

    return jax.lax.fori_loop(0, groups, fill, jnp.zeros(block.shape[:2], block.dtype))
