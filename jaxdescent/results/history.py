"""The optional record of a run's iterates."""

from typing import Any

import jax

from jaxdescent.base.pytree import pytree
from jaxdescent.results import storage


@storage.stored
@pytree
class History:
    """The iterates of a run with `history=k`: the start, every k-th step, and the result.

    Rows past the end of the run have `nit` = -1 and NaN elsewhere. So have those of the steps
    between kinks. Outside `jit`, a history that would exceed 4 MB ends with the longest run.

    Attributes:
        nit: The number of steps taken to reach the row's iterate.
        x: The iterate, with the structure of x0 and a leading axis of rows. None if left out.
        fun: f there.
        grad_norm: The Euclidean norm of the projected gradient.
        step: The multiple of the direction that led there; NaN at the start and after a step of
            the default rule's audit.
        diagnostics: What the method reports about the step *from* there: "a0", "s", "alpha".
    """

    nit: jax.Array
    x: Any
    fun: jax.Array
    grad_norm: jax.Array
    step: jax.Array
    diagnostics: dict[str, jax.Array]
