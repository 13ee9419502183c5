"""Step rules, to pair with any direction in `Descent`."""

from jaxdescent.lane.method import Line, Step, Trial
from jaxdescent.steps.exact import Exact
from jaxdescent.steps.genetic import Genetic
from jaxdescent.steps.halving import Halving
from jaxdescent.steps.model import Cauchy, Nonmonotone, Relaxed
from jaxdescent.steps.random_lengths import RandomLengths
from jaxdescent.steps.trusting import Trusting
from jaxdescent.steps.wolfe import Wolfe

__all__ = [
    "Cauchy",
    "Exact",
    "Genetic",
    "Halving",
    "Line",
    "Nonmonotone",
    "RandomLengths",
    "Relaxed",
    "Step",
    "Trial",
    "Trusting",
    "Wolfe",
]
