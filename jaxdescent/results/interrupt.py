"""What a batch raises when it cannot finish, with the runs that it has."""

from typing import Any

import jax
import numpy as np


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a call. The runs that had ended are kept.

    Attributes:
        result: What the call would have returned for those runs alone: a `Result` from
            `minimize_batch`, a `Survey` from a search. None if a search had no finished run. From
            `minimize`, the point that it had reached.
        indices: The positions of those runs among the starts.
    """

    def __init__(self, result: Any, indices: np.ndarray) -> None:
        super().__init__(result, indices)
        self.result = result
        self.indices = indices

    def holding(self, result: Any, indices: np.ndarray) -> "Interrupted":
        """Return the same exception with other finished work."""
        return Interrupted(result, indices)

    def __str__(self) -> str:
        return (
            f"Stopped with {len(self.indices):,} finished runs. The work so far is in this "
            "exception's .result (in an interactive session, sys.last_value.result)."
        )


class ObjectiveError(jax.errors.JaxRuntimeError):
    """The objective raised an error in one run of a batch. The runs that had ended are kept.

    Attributes:
        result: As for `Interrupted`.
        indices: The positions of the finished runs among the starts.
        start: The position of the run that raised.
        reason: What it raised.
    """

    def __init__(self, result: Any, indices: np.ndarray, start: int, reason: str) -> None:
        super().__init__(reason)
        self.result, self.indices, self.start, self.reason = result, indices, start, reason

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.result, self.indices, self.start, self.reason)

    def holding(self, result: Any, indices: np.ndarray) -> "ObjectiveError":
        """Return the same exception with other finished work."""
        return ObjectiveError(result, indices, self.start, self.reason)

    def __str__(self) -> str:
        return (
            f"The objective raised an error in the run from start {self.start}: {self.reason}\n"
            f"The {len(self.indices):,} finished runs are in this exception's .result. To let "
            "such a run fail alone and the others finish, pass on_error='skip'."
        )
