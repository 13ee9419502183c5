"""The rules that end a run with success."""

from typing import Any

import jax.numpy as jnp

from jaxdescent.base.checks import require
from jaxdescent.base.linalg import Scalar, Vector, largest, norm
from jaxdescent.base.pytree import pytree
from jaxdescent.results.status import Status


@pytree
class Stop:
    """The user's rules. One that is None is not compiled; with none, the default rule applies."""

    gtol: Any = None
    gtol_rel: Any = None
    ftol: Any = None
    xtol: Any = None
    f_target: Any = None
    max_steps: Any = None

    @property
    def default(self) -> bool:
        rules = (self.gtol, self.gtol_rel, self.ftol, self.xtol, self.f_target)
        return all(rule is None for rule in rules)

    def check(self) -> None:
        for name in ("gtol", "gtol_rel", "ftol", "xtol"):
            if (value := getattr(self, name)) is not None:
                require(name, value, lambda v: v >= 0, "zero or more")
        if self.f_target is not None:
            require("f_target", self.f_target, lambda v: v == v, "a number")
        require(
            "max_steps",
            self.max_steps,
            lambda v: 0 <= v < 2**31 and v == int(v),
            "a whole number from 0 to 2**31 - 1",
        )

    def met(
        self, sign: int, fun: Scalar, grad: Vector, step: Vector, previous: Scalar, stepped: Scalar
    ) -> list[tuple[Any, int]]:
        """Return (whether it holds, status) for each of the user's rules.

        `previous` is f before `step`, if the run has `stepped`. `sign` is -1 when maximising.
        """
        rules: list[tuple[Scalar, int]] = []
        if self.f_target is not None:
            rules.append((fun <= sign * self.f_target, Status.F_TARGET))
        if self.gtol is not None:
            rules.append((norm(grad) <= self.gtol, Status.GTOL))
        if self.gtol_rel is not None:
            rules.append((norm(grad) <= self.gtol_rel * (1 + jnp.abs(fun)), Status.GTOL_REL))
        # With no gradient left, any step would be null, and so would meet these two.
        if self.ftol is not None:
            small = jnp.abs(fun - previous) <= self.ftol * jnp.abs(previous)
            rules.append(((stepped & small) | (largest(grad) == 0), Status.FTOL))
        if self.xtol is not None:
            small = norm(step) <= self.xtol
            rules.append(((stepped & small) | (largest(grad) == 0), Status.XTOL))
        return rules
