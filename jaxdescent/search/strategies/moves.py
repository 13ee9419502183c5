"""Ways to propose new starts from local minima.

Points are rows in the unit cube. A move gives one child for each of its `parents`, and may learn
from all the `members`, which are sorted best first.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

_FLOOR = 0.2  # The part of a round that is shared out evenly, whatever has worked.


class Stock(NamedTuple):
    """What the moves draw on. `stride` is the size of kick that leaves a basin half the time."""

    members: np.ndarray
    stride: float
    rng: Generator

    def mates(self, count: int) -> np.ndarray:
        """Draw members, the better ones more often."""
        return self.members[(len(self.members) * self.rng.random(count) ** 2).astype(int)]

    def sizes(self, low: float, high: float, count: int) -> np.ndarray:
        return np.exp(self.rng.uniform(np.log(low), np.log(high), (count, 1)))


def hop(parents: np.ndarray, stock: Stock) -> np.ndarray:
    """Kick just hard enough to reach a neighbouring basin."""
    sizes = stock.stride * stock.sizes(0.9, 1.1, len(parents))
    return parents + sizes * stock.rng.standard_normal(parents.shape)


def kick(parents: np.ndarray, stock: Stock) -> np.ndarray:
    """Kick at any scale."""
    return parents + stock.sizes(1e-3, 0.2, len(parents)) * stock.rng.standard_normal(parents.shape)


def differ(parents: np.ndarray, stock: Stock) -> np.ndarray:
    """Add the difference of two members. Where minima repeat, all of it leads to another one."""
    share = np.minimum(stock.rng.uniform(0.3, 1.5, (len(parents), 1)), 1)
    return parents + share * (stock.mates(len(parents)) - stock.mates(len(parents)))


def recombine(parents: np.ndarray, stock: Stock) -> np.ndarray:
    """Sample the members' weighted mean and covariance. The mean sees a funnel through ripples."""
    members, count = stock.members, len(parents)
    weights = np.log((len(members) + 1) / np.arange(1, len(members) + 1))
    weights /= weights.sum()
    mean = weights @ members
    mix = stock.rng.standard_normal((count, len(members))) * np.sqrt(weights)
    return mean + stock.sizes(0.1, 1, count) * (mix @ (members - mean))


def cross(parents: np.ndarray, stock: Stock) -> np.ndarray:
    """Take some coordinates from another member."""
    taken = stock.rng.random(parents.shape) < stock.rng.uniform(0.1, 0.5, (len(parents), 1))
    return np.where(taken, stock.mates(len(parents)), parents)


def redraw(parents: np.ndarray, stock: Stock) -> np.ndarray:
    """Draw up to three adjacent coordinates afresh."""
    (count, n), rng = parents.shape, stock.rng
    taken = (np.arange(n) - rng.integers(n, size=(count, 1))) % n < rng.integers(1, 4, (count, 1))
    return np.where(taken, rng.random((count, n)), parents)


MOVES = hop, kick, differ, recombine, cross, redraw


def propose(parents: np.ndarray, stock: Stock, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Share the parents among the moves by what each earns. Return each's child, and its move."""
    shares = _FLOOR / len(MOVES) + (1 - _FLOOR) * (rates + 1e-12) / np.sum(rates + 1e-12)
    used, children = stock.rng.choice(len(MOVES), len(parents), p=shares), np.empty_like(parents)
    for index, move in enumerate(MOVES):
        children[used == index] = move(parents[used == index], stock)
    return mirrored(children), used


def mirrored(points: np.ndarray) -> np.ndarray:
    """Reflect points back into the cube."""
    return np.abs(points - 2 * np.rint(points / 2))
