"""What a user's own direction or step can ask of `point.objective`."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.tracing.trace import trace
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.start import Start


def test_the_jacobians_and_the_second_derivative_of_the_residuals():
    x, v = np.array([2.0, 3.0]), np.array([1.0, -2.0])
    cost = jd.LeastSquares(lambda x: jnp.stack([x[0] * x[1], x[0] ** 3, x[1]]))
    circle = jd.Constraint(lambda x: jnp.sum(x**2), upper=1)
    traced = trace(cost, Start.of(x, "x0"), Arguments.of(()), False, False, circle)
    objective = Objective(traced.program, traced.data)

    residuals, columns = objective.linearised(x)
    assert_allclose(residuals, [6, 8, 3])
    assert_allclose(columns, [[3, 12, 0], [2, 0, 1]])
    assert_allclose(objective.second_derivative(x, v), [-4, 12, 0])
    limited, normals = objective.normals(x)
    assert_allclose(limited.values, [13])
    assert_allclose(normals, [[4, 6]])
