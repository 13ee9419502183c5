"""Ways to propose new starts from a population of local minima.

Points are rows in the unit cube, and the members are sorted best first.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

Move = Callable[[np.ndarray, int, Generator], np.ndarray]

_FLOOR = 0.3  # The part of a round that is shared out evenly, whatever has worked.


def _parents(members: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    """Draw members, the better ones more often."""
    return members[(len(members) * rng.random(count) ** 2).astype(int)]


def _sizes(low: float, high: float, count: int, rng: Generator) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), (count, 1)))


def differ(members: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    """Add the difference of two members. Where minima repeat, all of it leads to another one."""
    a, b = (_parents(members, count, rng) for _ in range(2))
    share = np.minimum(rng.uniform(0.3, 1.5, (count, 1)), 1)
    return _parents(members, count, rng) + share * (a - b)


def recombine(members: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    """Sample the members' weighted mean and covariance. The mean sees a funnel through ripples."""
    weights = np.log((len(members) + 1) / np.arange(1, len(members) + 1))
    weights /= weights.sum()
    mean = weights @ members
    mix = rng.standard_normal((count, len(members))) * np.sqrt(weights)
    return mean + _sizes(0.1, 1, count, rng) * (mix @ (members - mean))


def cross(members: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    """Take some coordinates from another member."""
    taken = rng.random((count, members.shape[1])) < rng.uniform(0.1, 0.5, (count, 1))
    return np.where(taken, rng.choice(members, count), _parents(members, count, rng))


def redraw(members: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    """Draw up to three adjacent coordinates afresh."""
    n = members.shape[1]
    taken = (np.arange(n) - rng.integers(n, size=(count, 1))) % n < rng.integers(1, 4, (count, 1))
    return np.where(taken, rng.random((count, n)), _parents(members, count, rng))


def _kick(low: float, high: float) -> Move:
    def kick(members: np.ndarray, count: int, rng: Generator) -> np.ndarray:
        noise = rng.standard_normal((count, members.shape[1]))
        return _parents(members, count, rng) + _sizes(low, high, count, rng) * noise

    return kick


MOVES: tuple[Move, ...] = (
    differ,
    recombine,
    cross,
    redraw,
    _kick(1e-3, 1e-2),
    _kick(1e-2, 0.05),
    _kick(0.05, 0.2),
)


def propose(
    members: np.ndarray, count: int, rates: np.ndarray, rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Share `count` points among the moves by what each earns. Return them, and each's move."""
    shares = _FLOOR / len(MOVES) + (1 - _FLOOR) * (rates + 1e-12) / np.sum(rates + 1e-12)
    counts = rng.multinomial(count, shares)
    points = [move(members, k, rng) for move, k in zip(MOVES, counts, strict=True)]
    return mirrored(np.concatenate(points)), np.repeat(np.arange(len(MOVES)), counts)


def mirrored(points: np.ndarray) -> np.ndarray:
    """Reflect points back into the cube."""
    return np.abs(points - 2 * np.rint(points / 2))
