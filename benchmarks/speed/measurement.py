"""The records that the benchmark passes around, and how their numbers are shown."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple


class Measurement(NamedTuple):
    """One solver on one workload. `seconds` is a warm call; `first_call` also compiles."""

    starts: int
    solved: int
    seconds: float
    first_call: float = math.nan
    setting: str = ""

    @property
    def rate(self) -> float:
        return self.solved / self.seconds

    @property
    def share(self) -> float:
        return self.solved / self.starts


#: A first call, whose `seconds` are yet to be replaced by timing the call that comes with it.
Prepared = tuple[Measurement, Callable[[], object]]


def geometric_mean(values: Iterable[float]) -> float:
    factors = list(values)
    return math.prod(factors) ** (1 / len(factors))


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def rounded(rate: float) -> str:
    """Format a rate to three significant figures."""
    return f"{float(f'{rate:.3g}'):,.10g}"
