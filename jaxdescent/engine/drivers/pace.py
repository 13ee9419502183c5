"""How much work to ask of one compiled call, so that the host can check the deadline."""

import dataclasses

from jaxdescent.objective.program import Program


@dataclasses.dataclass
class Pace:
    """The ticks that fill a slice of `seconds`, as last measured."""

    seconds: float
    budget: int = 1

    def note(self, ticks: int, seconds: float) -> None:
        fitting = self.seconds * ticks / seconds
        self.budget = int(max(1, min(fitting, 32 * ticks, 2**30)))

    def for_call(self, program: Program) -> "Pace":
        """What earlier calls measured holds only if no data can make the objective slower."""
        return self if program.has_fixed_cost else Pace(self.seconds)
