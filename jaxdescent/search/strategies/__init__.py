"""The ways in which a global search spends its work, one in each file."""

from typing import Protocol

from jaxdescent.search.context import SearchContext
from jaxdescent.search.population import Ends


class Strategy(Protocol):
    """A series of independent attempts.

    Its attributes are numbers and arrays, which it replaces and never writes to. So a shallow copy
    of them is a checkpoint.
    """

    def step(self, context: SearchContext) -> Ends | None:
        """Do one round of work. If that ends an attempt, return its best minimum."""
