"""Search directions, to pair with any step rule in `Descent`."""

from jaxdescent.directions.barzilai_borwein import BarzilaiBorwein
from jaxdescent.directions.conjugate import PolakRibiere
from jaxdescent.directions.damped import LevenbergMarquardt
from jaxdescent.directions.limited_memory import Lbfgs
from jaxdescent.directions.optimal import Optimal
from jaxdescent.directions.quasi_newton import Bfgs, Dfp
from jaxdescent.directions.steepest import Rrm, Steepest, Zmri
from jaxdescent.directions.truncated import TruncatedGaussNewton, TruncatedNewton
from jaxdescent.lane.method import Direction, Point

__all__ = [
    "BarzilaiBorwein",
    "Bfgs",
    "Dfp",
    "Direction",
    "Lbfgs",
    "LevenbergMarquardt",
    "Optimal",
    "Point",
    "PolakRibiere",
    "Rrm",
    "Steepest",
    "TruncatedGaussNewton",
    "TruncatedNewton",
    "Zmri",
]
