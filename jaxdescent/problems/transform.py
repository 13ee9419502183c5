"""Move and turn a problem, so that a solver gains nothing from its symmetry."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdescent.problems.problem import Problem


def shifted_rotated(problem: Problem, seed: int) -> Problem:
    """Return the problem f(x* + R(x − c)), with the same box and the same minimum.

    x* is the first minimiser, R a uniformly random rotation, and c, where x* ends up, a random
    point in the central 60% of each side of the box. The starts and the other minimisers move
    with the function; minimisers that leave the box are dropped.

    A `local` problem has lower values outside its box, which the move would bring into view. It
    is therefore evaluated at the nearest point of its box, plus the squared distance to that
    point. The result has kinks, and its minimum is global.

    Each call makes a new `fun`: keep the result to reuse compiled code.

    Args:
        problem: One whose minimiser is known.
        seed: Chooses R and c.

    Examples:
        >>> import jaxdescent as jd
        >>> moved = jd.problems.shifted_rotated(jd.problems.get("sphere", 2), seed=0)
        >>> round(float(moved.fun(moved.minimizers[0])), 3)
        0.0
    """
    if len(problem.minimizers) == 0:
        raise ValueError(f"{problem.name!r} with n={problem.n} has no known minimiser to move.")
    rng = np.random.RandomState(seed)
    low, high = np.array(problem.box).T
    origin = problem.minimizers[0].copy()
    centre = low + (high - low) * rng.uniform(0.2, 0.8, problem.n)
    q, r = np.linalg.qr(rng.standard_normal((problem.n, problem.n)))
    rotation = q * np.sign(np.diag(r))
    rotation[:, 0] *= np.linalg.slogdet(rotation).sign

    def fun(x: Array) -> Array:
        def cast(constant: np.ndarray) -> Array:
            return jnp.asarray(constant, jnp.result_type(x, float))

        z = cast(origin) + jnp.matmul(cast(rotation), x - cast(centre), precision="highest")
        if not problem.local:
            return problem.fun(z)
        inside = jnp.clip(z, cast(low), cast(high))
        return problem.fun(inside) + jnp.sum((z - inside) ** 2)

    minimizers = centre + (problem.minimizers - origin) @ rotation
    return dataclasses.replace(
        problem,
        name=f"{problem.name}_shifted_rotated",
        fun=fun,
        box=list(problem.box),
        starts=centre + (problem.starts - origin) @ rotation,
        minimizers=minimizers[np.all((low <= minimizers) & (minimizers <= high), axis=1)],
        smooth=problem.smooth and not problem.local,
        local=False,
    )
