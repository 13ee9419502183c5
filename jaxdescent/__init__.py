"""Minimise a JAX function from thousands of starting points at once."""

import sys as _sys

from jaxdescent import compatibility, directions, plot, problems, steps, xarray
from jaxdescent.base.pytree import pytree, static
from jaxdescent.fit.covariance import Covariance, covariance
from jaxdescent.fit.curve_fit import curve_fit
from jaxdescent.fit.fit import Fit
from jaxdescent.fit.profile import Profile, profile
from jaxdescent.methods.curvature import GOA, MSDM, OA, SDM
from jaxdescent.methods.descent import Descent
from jaxdescent.methods.line_search import DFP, GASDM, RRM, SD, ZMRI, Armijo, RandomStep
from jaxdescent.methods.optax.as_method import from_optax
from jaxdescent.methods.optax.as_optimiser import to_optax
from jaxdescent.methods.secant import BB, BFGS, CG, LBFGS
from jaxdescent.methods.squares import LM
from jaxdescent.methods.truncated import MatrixFreeLM, NewtonCG
from jaxdescent.minimize import minimize, minimize_batch
from jaxdescent.objective.kinds.constraints import Constraint
from jaxdescent.objective.kinds.squares import LeastSquares
from jaxdescent.objective.variables.bounds import Bounds
from jaxdescent.results.history import History
from jaxdescent.results.interrupt import Interrupted, ObjectiveError
from jaxdescent.results.result import Result
from jaxdescent.results.status import Diagnosis, Status
from jaxdescent.results.storage import load
from jaxdescent.search.global_minimize import global_minimize
from jaxdescent.search.multistart import multistart, psdm
from jaxdescent.search.survey import Effort, Minima, Survey

__all__ = [
    "BB",
    "BFGS",
    "CG",
    "DFP",
    "GASDM",
    "GOA",
    "LBFGS",
    "LM",
    "MSDM",
    "OA",
    "RRM",
    "SD",
    "SDM",
    "ZMRI",
    "Armijo",
    "Bounds",
    "Constraint",
    "Covariance",
    "Descent",
    "Diagnosis",
    "Effort",
    "Fit",
    "History",
    "Interrupted",
    "LeastSquares",
    "MatrixFreeLM",
    "Minima",
    "NewtonCG",
    "ObjectiveError",
    "Profile",
    "RandomStep",
    "Result",
    "Status",
    "Survey",
    "covariance",
    "curve_fit",
    "directions",
    "from_optax",
    "global_minimize",
    "load",
    "minimize",
    "minimize_batch",
    "multistart",
    "plot",
    "problems",
    "profile",
    "psdm",
    "pytree",
    "static",
    "steps",
    "to_optax",
    "xarray",
]

compatibility.install(_sys.modules[__name__])
