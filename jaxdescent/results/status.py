"""Why a run ended."""

import enum


class Status(enum.IntEnum):
    """The values of `Result.status`. Those up to `F_TARGET` are successes."""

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

    @property
    def message(self) -> str:
        """What happened and, after a failure, what to try."""
        return _MESSAGES[self]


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
        "No further progress is possible, but the stopping rule is not met. The tolerance may be "
        "too tight for the dtype (loosen it or use float64), or the objective may have a kink, "
        "noise or a wrong gradient here."
    ),
    Status.NONFINITE: (
        "The objective or its gradient is NaN or infinite at the start, or after a step with no "
        "safeguard. Check the start and the data, or keep x in the domain with bounds."
    ),
    Status.DIVERGED: (
        "The objective keeps falling as x runs away, so it seems to have no minimum. Check its "
        "sign, or add bounds."
    ),
    Status.NO_STEP: (
        "The step rule found no positive step along the direction. Use safeguard=True, which "
        "resets the direction."
    ),
    Status.RAISED: (
        "The objective raised an error during this run. jd.minimize from the same start shows it. "
        "Keep x in the domain with bounds, or return NaN there, which only shortens the step."
    ),
}
