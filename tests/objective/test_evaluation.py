"""What a user's own direction or step can ask of `point.objective`."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.tracing.trace import trace
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.start import Start


def test_the_jacobian_of_the_residuals():
    x = np.array([2.0, 3.0])
    cost = jd.LeastSquares(lambda x: jnp.stack([x[0] * x[1], x[0] ** 3, x[1]]))
    traced = trace(cost, Start.of(x, "x0"), Arguments.of(()), False, False)
    objective = Objective(traced.program, traced.data)

    residuals, columns = objective.linearised(x)
    assert_allclose(residuals, [6, 8, 3])
    assert_allclose(columns, [[3, 12, 0], [2, 0, 1]])
