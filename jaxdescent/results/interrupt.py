"""What Ctrl-C raises."""

from typing import Any

import numpy as np


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a batch. The runs that had ended are kept.

    Attributes:
        result: What the call would have returned for those runs alone: a `Result` from
            `minimize_batch`, a `Survey` from a search. None if a search had no finished run.
        indices: The positions of those runs among the starts.
    """

    def __init__(self, result: Any, indices: np.ndarray) -> None:
        super().__init__(result, indices)
        self.result = result
        self.indices = indices

    def __str__(self) -> str:
        return (
            f"Stopped with {len(self.indices):,} finished runs, which are in this exception's "
            ".result (in an interactive session, sys.last_value.result)."
        )
