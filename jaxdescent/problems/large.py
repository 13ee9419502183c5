"""Three functions of Jabeen and Bhunia, "Population based steepest descent method".

The boxes and default sizes are the paper's; it draws its starts at random. Its other two
functions, Schwefel 1.2 and Rosenbrock, are in `valleys`.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdescent.problems.problem import Problem, define

_SOURCE = "Jabeen and Bhunia"


def griewank(x: Array) -> Array:
    scale = jnp.asarray(np.arange(1, len(x) + 1) ** -0.5, jnp.result_type(x, float))
    return jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(scale * x)) + 1


def levy_montalvo(x: Array) -> Array:
    # The usual form has y = 1 + z. Since sin²(πy) = sin²(πz), the 1 would only cost digits.
    z = (x - 1) / 4
    ripple = 10 * jnp.sin(jnp.pi * z) ** 2
    return jnp.pi / len(x) * (ripple[0] + jnp.sum(z[:-1] ** 2 * (1 + ripple[1:])) + z[-1] ** 2)


def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


SCALABLE: dict[str, Callable[..., Problem]] = {
    "griewank": lambda n=1000: define(griewank, n, (-1000, 1000), at=[0], source=_SOURCE),
    "levy_montalvo": lambda n=10: define(levy_montalvo, n, (-10, 10), at=[1], source=_SOURCE),
    "sphere": lambda n=30: define(sphere, n, (-100, 100), at=[0], source=_SOURCE),
}
