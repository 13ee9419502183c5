"""Follow each profile outwards, to a solved point at the level.

√(2·rise), the *root*, is nearly linear in the distance, so the secant method soon finds that. Any
point below the level shows that the profile is below it too. A point above it shows something only
if it is a minimum: after a trial that fails, the next is nearer.

Each trial has two starts. The secant through the last points follows a long valley, but may leap
over a pole of f, as to a negative shape or scale. The last point itself stays on its own branch.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxdescent.fit.gram import ScaledCovariance
from jaxdescent.fit.profile_solver import Pinned, ProfileSolver

_ROUNDS = 100
_FAR = 1e6  # In first steps. A profile that is still low there has no end but its bound.
_DRAWN = 30  # In first steps: the furthest that a profile is tabulated.
_NEAR = 1 / 8  # Of its distance. From so near a good point, a solve that stalls counts too.
_LEVEL = 0.02  # In sigma: the change of the root that noise may explain.


class Point(NamedTuple):
    distance: float
    root: float
    x: np.ndarray


@dataclasses.dataclass
class Side:
    """One side of one variable's profile.

    Attributes:
        first: The first distance, and `room` that to the bound.
        resolution: The least change of the variable at the minimum.
        slope: That of x along the profile, by the distance.
        low: The furthest point below the level, and `high` the nearest minimum above it.
        failed: The distance of the nearest trial beyond `low` that showed nothing.
        has_left_domain: Whether f was not finite in some trial.
        end: The distance of the level: infinite if it is not reached, and NaN if it is not found.
    """

    first: float
    room: float
    resolution: float
    slope: np.ndarray
    low: Point
    distance: float
    path: np.ndarray
    high: Point | None = None
    failed: float = math.inf
    has_left_domain: bool = False
    end: float | None = None
    at_bound: bool = False

    @property
    def starts(self) -> tuple[np.ndarray, np.ndarray]:
        return self.low.x + (self.distance - self.low.distance) * self.slope, self.low.x

    def is_level(self, sigma: float) -> bool:
        return self.low.root <= _LEVEL * sigma and self.low.distance > self.first

    def record(self, new: Point, is_minimum: bool, has_stalled: bool, sigma: float) -> bool:
        """Take in a trial, and return whether it lies on the profile."""
        step = new.distance - self.low.distance
        is_solved = is_minimum or (has_stalled and step <= _NEAR * new.distance)
        counts = new.root < sigma or (is_solved and new.root < math.inf)
        is_at_edge = self.has_left_domain and self.failed <= (1 + _NEAR) * new.distance
        if self.is_level(sigma) and (is_at_edge or not is_minimum):  # f rises as it overflows.
            counts = new.root <= _LEVEL * sigma
        has_fallen = new.root < self.low.root - _LEVEL * sigma  # Perhaps into a pole.
        if not counts or (has_fallen and not is_minimum):
            self.failed = new.distance
            return False
        if step > new.distance / 100:  # Over less, the secant could be noise.
            self.slope = (new.x - self.low.x) / step
        if new.distance <= _DRAWN * self.first:
            self.path = new.x
        if new.root >= sigma:
            self.high = new
        else:
            self.low = new
            if self.high and self.high.distance <= new.distance:  # That was another branch.
                self.high = None
            if self.failed <= new.distance:
                self.failed = math.inf
        return is_solved

    def conclude(self, sigma: float, eps: float) -> None:
        """End the search if `low` has met a bound, a point above the level or one that fails."""
        low, high = self.low, self.high
        if low.distance >= self.room:
            self.end, self.at_bound = self.room, True
        elif low.distance >= _FAR * self.first and self.room == math.inf:
            self.end = math.inf
        elif high and high.distance <= self.failed:
            is_continuous = high.root - low.root <= _LEVEL * sigma
            if (
                is_continuous
                and high.distance - low.distance <= 1e-6 * low.distance + self.resolution
            ):
                self.end = low.distance / 2 + high.distance / 2
            elif high.distance - low.distance <= 4 * eps * low.distance:
                self.give_up(sigma)
        elif self.failed < math.inf:
            share = 1e-3 if low.root <= _LEVEL * sigma else 4 * eps
            if self.failed - low.distance <= share * max(low.distance, eps * self.first):
                self.give_up(sigma)

    def give_up(self, sigma: float) -> None:
        """A profile that stays level for as far as f can be computed has no end but its bound."""
        if self.is_level(sigma) and self.has_left_domain:
            self.end, self.at_bound = self.room, self.room < math.inf
        else:
            self.end = math.nan

    def aim(self, sigma: float, round_: int) -> None:
        """Every eighth round tries the far end of the bracket again, from a nearer start."""
        low, high = self.low, self.high
        if high:
            share = (sigma - low.root) / (high.root - low.root) if round_ % 4 < 3 else 0.5
            share = 1 if round_ % 8 == 5 else share
            guess = low.distance + share * (high.distance - low.distance)
        elif low.distance >= _FAR * self.first:
            guess = self.room
        else:
            growth = np.clip(1.02 * sigma / low.root, 1, 8) if low.root else 8
            guess = low.distance * growth or self.first
        if guess >= self.failed:
            is_retried = round_ % 4 == 3 and self.distance < self.failed
            guess = self.failed if is_retried else (low.distance + self.failed) / 2
        self.distance = min(guess, self.room)


def find(solver: ProfileSolver, spread: ScaledCovariance, sigma: float) -> tuple[np.ndarray, ...]:
    """Return where each profile reaches sigma²/2, or a bound before that, and which of the two.

    Also returns a finite move and a point that far. Each holds every left side, and then the right.
    """
    x, which, signs = solver.x, solver.which, np.repeat([-1, 1], solver.x.size)
    bounds, eps = np.concatenate([solver.lower, solver.upper]), solver.program.eps
    sides = _sides(x, spread, sigma, np.abs(bounds.astype(float) - x[which]), eps)
    firsts = np.array([side.first for side in sides])
    tolerance = sigma * min(max(1e-6, eps**0.5 / 4, 8 * eps * abs(solver.least)), _LEVEL)
    for round_ in range(_ROUNDS):
        open_ = np.flatnonzero([side.end is None for side in sides])
        if not open_.size:
            break
        distances = np.array([sides[k].distance for k in open_])
        values = solver.inside(which[open_], x[which[open_]] + signs[open_] * distances)
        starts = np.concatenate([sides[k].starts for k in open_])
        twice = np.repeat(open_, 2)
        solved = solver.solve(which[twice], np.repeat(values, 2), starts, firsts[twice])
        if solver.is_cut_short:
            break
        lasts = np.array([sides[k].low.x for k in twice])
        for k in twice[~np.isfinite(solved.rise)]:
            sides[k].has_left_domain = True
        moves = (solved.x - lasts) / firsts[: x.size]
        flips = (solved.x * lasts < 0) & (np.arange(x.size) != which[twice, None])
        solved = _better(solved, np.abs(moves).max(axis=1), flips.any(axis=1), sigma)
        roots = np.sqrt(2 * np.fmax(solved.rise, 0))
        for row, k in enumerate(open_):
            side, new = sides[k], Point(distances[row], roots[row], solved.x[row])
            is_solved = side.record(new, solved.is_minimum[row], solved.has_stalled[row], sigma)
            if is_solved and abs(new.root - sigma) <= tolerance:
                side.end = new.distance
                continue
            side.conclude(sigma, eps)
            if side.end is None:
                side.aim(sigma, round_)
    for side in sides:
        if side.end is None and not solver.is_cut_short:
            side.give_up(sigma)
    found = np.array([side.end for side in sides], float)
    at_bound = np.array([side.at_bound for side in sides])
    reached = np.where(np.isnan(found), [side.low.distance or side.first for side in sides], found)
    ends = np.where(at_bound, bounds, x[which] + signs * found)
    paths = np.array([side.path for side in sides])
    return ends, at_bound, signs * np.minimum(reached, _DRAWN * firsts), paths


def _better(pairs: Pinned, moves: np.ndarray, flips: np.ndarray, sigma: float) -> Pinned:
    """Of two minima, the one that `moves` less from the last point, and else the lower point.

    A run may have left the domain if it failed far below the minimum, or if it alone `flips` the
    sign of a variable. Its rise is then infinite.
    """
    with np.errstate(invalid="ignore"):
        agree = np.repeat(np.abs(pairs.rise[::2] - pairs.rise[1::2]) <= _LEVEL * sigma**2, 2)
    is_valid = np.isfinite(pairs.rise) & (pairs.is_minimum | (pairs.rise > -(sigma**2)))
    is_valid &= agree | ~flips
    rise, is_minimum = np.where(is_valid, pairs.rise, np.inf), pairs.is_minimum & is_valid
    are_minima = np.repeat(is_minimum[::2] & is_minimum[1::2], 2)
    costs = np.where(are_minima, moves, rise - is_minimum * (_LEVEL * sigma) ** 2)
    chosen = np.arange(0, rise.size, 2) + (costs[1::2] < costs[::2])
    return Pinned(rise[chosen], pairs.x[chosen], is_minimum[chosen], pairs.has_stalled[chosen])


def _sides(
    x: np.ndarray, spread: ScaledCovariance, sigma: float, rooms: np.ndarray, eps: float
) -> list[Side]:
    """Each sets out along the tangent that the covariance gives."""
    with np.errstate(all="ignore"):
        error, guess = spread.stderr, np.where(x == 0, 1, abs(x)) / 10
        firsts = np.where((error > 0) & (error < np.inf), sigma * error, guess)
        tangents = spread.shape / np.diag(spread.shape)[:, None]
        tangents = np.nan_to_num(tangents * spread.unit / spread.unit[:, None], False, 0, 0, 0)
    centre = Point(0.0, 0.0, x.astype(float))
    return [
        Side(
            first=firsts[j],
            room=rooms[k],
            resolution=2 * eps * abs(float(x[j])),
            slope=tangents[j] * (-1 if k < x.size else 1),
            low=centre,
            distance=min(firsts[j], rooms[k]),
            path=centre.x,
        )
        for k, j in enumerate(np.tile(np.arange(x.size), 2))
    ]
