"""Ways to propose new starts from local minima.

Points are rows in the unit cube. A move gives one child for each of its `parents`, and may learn
from all the `members`, which are sorted best first.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

_FLOOR = 0.2  # The part of a round that is shared out evenly, whatever has worked.


class MoveInputs(NamedTuple):
    """What the moves draw on. A step of size `stride` leaves a basin half the time."""

    members: np.ndarray
    stride: float
    rng: Generator

    def selected(self, count: int) -> np.ndarray:
        """Draw members, the better ones more often."""
        return self.members[(len(self.members) * self.rng.random(count) ** 2).astype(int)]

    def sizes(self, low: float, high: float, count: int) -> np.ndarray:
        return np.exp(self.rng.uniform(np.log(low), np.log(high), (count, 1)))


def hop(parents: np.ndarray, inputs: MoveInputs) -> np.ndarray:
    """Add Gaussian noise that is just large enough to reach a neighbouring basin."""
    sizes = inputs.stride * inputs.sizes(0.9, 1.1, len(parents))
    return parents + sizes * inputs.rng.standard_normal(parents.shape)


def mutate(parents: np.ndarray, inputs: MoveInputs) -> np.ndarray:
    """Add Gaussian noise whose size is log-uniform from 0.001 to 0.2."""
    return parents + inputs.sizes(1e-3, 0.2, len(parents)) * inputs.rng.standard_normal(
        parents.shape
    )


def difference(parents: np.ndarray, inputs: MoveInputs) -> np.ndarray:
    """Add the difference of two members. On a lattice of minima, that reaches another."""
    share = np.minimum(inputs.rng.uniform(0.3, 1.5, (len(parents), 1)), 1)
    return parents + share * (inputs.selected(len(parents)) - inputs.selected(len(parents)))


def recombine(parents: np.ndarray, inputs: MoveInputs) -> np.ndarray:
    """Sample the members' weighted mean and covariance. The mean averages out local minima."""
    members, count = inputs.members, len(parents)
    weights = np.log((len(members) + 1) / np.arange(1, len(members) + 1))
    weights /= weights.sum()
    mean = weights @ members
    mix = inputs.rng.standard_normal((count, len(members))) * np.sqrt(weights)
    return mean + inputs.sizes(0.1, 1, count) * (mix @ (members - mean))


def crossover(parents: np.ndarray, inputs: MoveInputs) -> np.ndarray:
    """Take some coordinates from another member."""
    taken = inputs.rng.random(parents.shape) < inputs.rng.uniform(0.1, 0.5, (len(parents), 1))
    return np.where(taken, inputs.selected(len(parents)), parents)


def resample(parents: np.ndarray, inputs: MoveInputs) -> np.ndarray:
    """Draw up to three adjacent coordinates afresh."""
    (count, n), rng = parents.shape, inputs.rng
    taken = (np.arange(n) - rng.integers(n, size=(count, 1))) % n < rng.integers(1, 4, (count, 1))
    return np.where(taken, rng.random((count, n)), parents)


MOVES = hop, mutate, difference, recombine, crossover, resample


def propose(
    parents: np.ndarray, inputs: MoveInputs, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw a move for each parent, by its reward rate. Return each child and its move."""
    shares = _FLOOR / len(MOVES) + (1 - _FLOOR) * (rates + 1e-12) / np.sum(rates + 1e-12)
    used, children = inputs.rng.choice(len(MOVES), len(parents), p=shares), np.empty_like(parents)
    for index, move in enumerate(MOVES):
        children[used == index] = move(parents[used == index], inputs)
    return reflected(children), used


def reflected(points: np.ndarray) -> np.ndarray:
    """Reflect points back into the cube."""
    return np.abs(points - 2 * np.rint(points / 2))
