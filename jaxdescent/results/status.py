"""Why a run ended."""

import enum


class Status(enum.IntEnum):
    """The values of `Result.status`. Those up to `F_TARGET` are successes.

    Attributes:
        CONVERGED: The audit has confirmed a minimum: by default, or short of a tolerance.
        GTOL: ‖g‖₂ ≤ `gtol`.
        GTOL_REL: ‖g‖₂ ≤ `gtol_rel` · (1 + |f|).
        FTOL: A step changed f by at most `ftol` · |f|.
        XTOL: A step was at most `xtol` long.
        F_TARGET: f has reached `f_target`.
        MAX_STEPS: The run took `max_steps` steps.
        STALLED: It cannot progress, and no rule holds. The `Diagnosis` tells why.
        NONFINITE: f or g is NaN or infinite at the start, or after a step with no safeguard.
        DIVERGED: f keeps falling as x runs away or nears a pole.
        NO_STEP: A method with no safeguard found no step.
        RAISED: The objective raised an error, with `on_error="skip"`.
        UNFINISHED: `max_seconds`, Ctrl-C or a callback ended the run.
        INFEASIBLE: The constraints cannot be met near x.
        TOO_FEW_POINTS: In `curve_fit`, the curve has fewer points than free parameters.
        INVALID_SIGMA: In `curve_fit`, the curve's `sigma` is not positive (definite).
        UPHILL: The method took no step, since its direction does not descend.
        NAN_DIRECTION: It took none, since its direction is NaN.
        ZERO_STEP: It took none, since its direction is zero or its step length not positive.
    """

    CONVERGED = 0
    GTOL = 1
    GTOL_REL = 2
    FTOL = 3
    XTOL = 4
    F_TARGET = 5
    MAX_STEPS = 10
    STALLED = 11
    NONFINITE = 12
    DIVERGED = 13
    NO_STEP = 14
    RAISED = 15
    UNFINISHED = 16
    INFEASIBLE = 17
    TOO_FEW_POINTS = 18
    INVALID_SIGMA = 19
    UPHILL = 20
    NAN_DIRECTION = 21
    ZERO_STEP = 22

    @property
    def message(self) -> str:
        """What happened and, after a failure, what to try."""
        return _MESSAGES[self]


class Diagnosis(enum.IntEnum):
    """The values of `Result.diagnosis`: what the default rule's audit found at the last point.

    Attributes:
        UNEXAMINED: The audit did not run.
        ISOLATED: A minimum with curvature in every free direction.
        FLAT: A minimum with none along the `undetermined` variables.
        IMPROVABLE: A lower point, which the run had no steps left to take.
        POLE: f is unbounded there.
        KINK: The gradient jumps there, as it may at a minimum.
        GRADIENT: f rises where its gradient says that it falls.
        NOISE: f departs from the integral of its gradient.
        PLATEAU: f has stopped responding to the `undetermined` variables, and is not 0.
        NAN_SLOPE: The run failed after it met a lower point whose gradient is not finite.
    """

    UNEXAMINED = 0
    ISOLATED = 1
    FLAT = 2
    IMPROVABLE = 3
    POLE = 4
    KINK = 5
    GRADIENT = 6
    NOISE = 7
    PLATEAU = 8
    NAN_SLOPE = 9


def explain(status: Status, diagnosis: Diagnosis, names: str, worst: str | None) -> str:
    """The message for a run with the undetermined variables `names`, and a violated constraint."""
    words = _FINDINGS.get((status, diagnosis), status.message).replace("{names}", names)
    return words if worst is None else f"{words} The most violated is {worst}."


# Not a `Status`, because no result ever holds it.
RUNNING = 100

_MESSAGES = {
    Status.CONVERGED: "Found a minimum to working precision.",
    Status.GTOL: "The gradient norm is at most gtol.",
    Status.GTOL_REL: "The gradient norm is at most gtol_rel * (1 + |f|).",
    Status.FTOL: "The last step changed f by at most ftol * |f|.",
    Status.XTOL: "The last step was no longer than xtol.",
    Status.F_TARGET: "The objective reached f_target.",
    Status.MAX_STEPS: "Stopped at max_steps. Raise it, or start again from this x.",
    Status.STALLED: (
        "No further progress is possible, but the stopping rule is not met. The objective may have "
        "noise, a wrong gradient or a kink here, or the precision may be too low. At a kink, x may "
        "be the minimum of a nonsmooth function."
    ),
    Status.NONFINITE: (
        "The objective or its gradient is NaN or infinite at the start, or after a step with no "
        "safeguard. Check the start and the data, or keep x in the domain with bounds."
    ),
    Status.DIVERGED: (
        "The objective seems to be unbounded: it keeps falling, as x runs away or nears a pole. "
        "Check its sign, or add bounds."
    ),
    Status.NO_STEP: (
        "The step rule found no positive step along the direction. Use safeguard=True, which "
        "resets the direction."
    ),
    Status.UNFINISHED: (
        "Stopped by max_seconds, Ctrl-C or a callback. Start again from this x or, with a "
        "checkpoint, repeat the call."
    ),
    Status.INFEASIBLE: (
        "The constraints cannot all be met near here. Check their limits and the bounds, or try "
        "other starts."
    ),
    Status.TOO_FEW_POINTS: (
        "The curve has fewer points than free parameters, once those that are omitted or have an "
        "infinite sigma are left out."
    ),
    Status.INVALID_SIGMA: (
        "The curve's sigma is not positive or, as a covariance matrix, not positive definite."
    ),
    Status.UPHILL: (
        "The method took no step, since its direction does not descend: it points uphill, or is "
        "orthogonal to the gradient. Check its sign."
    ),
    Status.NAN_DIRECTION: (
        "The method took no step, since its direction is NaN. At a start, point.s and point.y are "
        "zero."
    ),
    Status.ZERO_STEP: (
        "The method took no step, since that has zero length: its direction is zero, or its step "
        "rule gave no positive length."
    ),
    Status.RAISED: (
        "The objective raised an error during this run. jd.minimize from the same start shows it. "
        "Keep x in the domain with bounds, or return NaN there, which only shortens the step."
    ),
}

_FINDINGS = {
    (Status.CONVERGED, Diagnosis.FLAT): (
        "Found a minimum to working precision, but the objective does not determine {names}: it "
        "is flat there, as with an unused variable, a symmetry or an asymptote. If it should not "
        "be, try other starts, centre the data or use float64."
    ),
    (Status.CONVERGED, Diagnosis.KINK): (
        "Found a minimum to working precision. It is at a kink, where the gradient jumps."
    ),
    (Status.DIVERGED, Diagnosis.POLE): (
        "The objective is unbounded here: it has a pole, as a likelihood does where a width "
        "shrinks to zero. Keep x away from it with bounds or a prior."
    ),
    (Status.STALLED, Diagnosis.PLATEAU): (
        "Stalled on a plateau, where the objective has stopped responding to {names}, as when a "
        "sigmoid saturates or an exponential dies out. Try other starts, or set bounds."
    ),
    (Status.STALLED, Diagnosis.NAN_SLOPE): (
        "Stalled, since at lower points the gradient is NaN or infinite although the objective is "
        "finite. Look for 0 * inf in a derivative, as of a root or a power at zero."
    ),
    (Status.STALLED, Diagnosis.KINK): (
        "Stalled at a kink, where the gradient jumps. The point may be the minimum of a nonsmooth "
        "function, but that cannot be confirmed. Compare other starts, or smooth the kink."
    ),
    (Status.STALLED, Diagnosis.GRADIENT): (
        "Stalled where the objective rises although its gradient says that it falls. Check custom "
        "derivatives and stop_gradient, look for a jump, or tighten an inner solver's tolerance."
    ),
    (Status.STALLED, Diagnosis.NOISE): (
        "Stalled where the objective strays from its gradient, through rounding noise, a kink or a "
        "wrong derivative. Use float64, centre the data, or rewrite terms that cancel. At a kink, "
        "the point may be the minimum of a nonsmooth function."
    ),
}
