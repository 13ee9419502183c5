"""From the `method` argument to a checked method."""

import dataclasses
import difflib
from typing import Any

import jax

from jaxdescent.directions import TruncatedGaussNewton
from jaxdescent.lane.method import Direction, Method, Step
from jaxdescent.methods.curvature import GOA, MSDM, OA, SDM
from jaxdescent.methods.line_search import DFP, GASDM, RRM, SD, ZMRI, Armijo, RandomStep
from jaxdescent.methods.secant import BB, BFGS, CG, LBFGS
from jaxdescent.methods.squares import LM
from jaxdescent.methods.truncated import MatrixFreeLM, NewtonCG
from jaxdescent.objective.program import MAX_JACOBIAN, Program

MAX_DENSE = 64
_MAX_ENTRIES = 2**22  # Of a Jacobian that "lm" forms.

#: The methods for any objective.
METHODS: dict[str, Method] = {
    "sd": SD(),
    "armijo": Armijo(),
    "sdm": SDM(),
    "msdm": MSDM(),
    "zmri": ZMRI(),
    "rrm": RRM(),
    "random-step": RandomStep(),
    "gasdm": GASDM(),
    "oa": OA(),
    "goa": GOA(),
    "oa-bfgs": OA(variant="bfgs"),
    "oa-bfgs1": OA(variant="bfgs1"),
    "goa-bfgs1": GOA(variant="bfgs1"),
    "oa-bfgs2": OA(variant="bfgs2"),
    "goa-bfgs2": GOA(variant="bfgs2"),
    "dfp": DFP(),
    "bb": BB(),
    "cg": CG(),
    "bfgs": BFGS(),
    "lbfgs": LBFGS(),
    "newton-cg": NewtonCG(),
}
_NAMED = METHODS | {"lm": LM(), "lm-cg": MatrixFreeLM()}
_SCIPY_NAMES = {"l-bfgs-b": "lbfgs", "trust-ncg": "newton-cg"}
# SciPy's other methods, by what to do in their place.
_REMEDIES = {
    (
        "slsqp",
        "trust-constr",
        "cobyla",
        "cobyqa",
    ): "Leave out method: the default takes constraints.",
    ("tnc", "trust-krylov"): "Use 'newton-cg', which takes bounds too.",
    ("dogleg", "trust-exact"): "Use 'bfgs'. The default rule checks the exact Hessian at the end.",
    ("nelder-mead", "powell"): (
        "Use 'bfgs', which needs no gradient from you. If f has jumps or noise, use "
        "jd.global_minimize."
    ),
}


def require_method(method: Any) -> None:
    if method is not None and not isinstance(method, str | Method):
        raise TypeError(
            "method must be a name such as 'bfgs' or an object such as jd.BFGS(), not "
            f"{method!r:.60}. Data goes in args=(...), an optax optimiser in jd.from_optax, and a "
            "rule of your own in jd.Descent."
        )


def for_size(method: Any, program: Program, max_steps: Any) -> Any:
    """The default and "lm" become matrix-free for a large problem.

    For the default, products must be exact and quick to compile, and f must be smooth.
    Twice `max_steps` of them keep the work near that of L-BFGS on a problem that neither solves.
    """
    if (n := program.layout.size) <= MAX_JACOBIAN:
        return method
    if isinstance(method, str) and method.lower() == "lm":
        return "lm-cg" if n * max(n, program.residual_count) > _MAX_ENTRIES else method
    if method is not None or program.constraints or program.has_loops:
        return method
    if program.has_custom_rule or program.factorises or program.has_kinks:
        return None
    kind = MatrixFreeLM if program.is_squares and program.sign == 1 else NewtonCG
    return kind(lbfgs_first=True, max_products=2.0 * max_steps)


def resolve(method: Any, n: int, squares: bool = False) -> Method:
    """Return the method for an object, a name, or None: the default for n variables.

    `squares` says whether the objective is a sum of squares that is to be minimised.
    """
    require_method(method)
    if method is None:
        method = "lm" if squares and n <= MAX_JACOBIAN else "bfgs" if n <= MAX_DENSE else "lbfgs"
    if isinstance(method, str):
        name = method.lower().replace("_", "-")
        name = _SCIPY_NAMES.get(name, name)
        for names, remedy in _REMEDIES.items():
            if name in names:
                raise ValueError(f"jaxdescent does not have SciPy's method {method!r}. {remedy}")
        if name not in _NAMED:
            nearest = difflib.get_close_matches(name, _NAMED, n=1, cutoff=0.5)
            hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
            raise ValueError(
                f"Unknown method {method!r}.{hint} The names are: {', '.join(_NAMED)}."
            )
        method = _NAMED[name]
    for part, kind in zip(method.parts(), (Direction, Step), strict=True):
        if not isinstance(part, kind):
            raise TypeError(
                f"Descent needs an instance of a subclass of {kind.__name__}, not {part!r:.60}."
            )
        if not dataclasses.is_dataclass(part) or jax.tree_util.all_leaves([part]):
            raise TypeError(f"Decorate the class {type(part).__name__} with @jd.pytree.")
        part.check()
    direction = method.parts()[0]
    if (direction.needs_residuals or isinstance(direction, TruncatedGaussNewton)) and not squares:
        raise TypeError(
            "Levenberg-Marquardt minimises a sum of squares. Pass jd.LeastSquares(residuals) "
            "itself as the objective, with any jax.jit on the residuals."
        )
    return method
