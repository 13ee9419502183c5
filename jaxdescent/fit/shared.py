"""Fit parameters θ that all the curves share, by variable projection (Golub and Pereyra, 1973).

At each θ the curves are fitted alone, and F(θ) is the sum of their χ². Levenberg-Marquardt
minimises F, with the Jacobian from which `schur` has eliminated the curves' own parameters.
"""

import contextlib
import dataclasses
import functools
import itertools
import time
from typing import Any, NamedTuple

import numpy as np

from jaxdescent.engine.checkpoints import migrations
from jaxdescent.engine.checkpoints.folder import Checkpoint, opened
from jaxdescent.engine.drivers.progress import bar
from jaxdescent.engine.plan import MANY_FITS
from jaxdescent.fit import gram, robust, solving
from jaxdescent.fit.gram import ScaledCovariance
from jaxdescent.fit.problem import Problem, Solution
from jaxdescent.fit.schur import Reduced
from jaxdescent.fit.solving import Search
from jaxdescent.fit.source import Source
from jaxdescent.objective.kinds.squares import LeastSquares, Linearised
from jaxdescent.objective.tracing.trace import Traced
from jaxdescent.results.result import Result
from jaxdescent.results.status import Diagnosis, Status

_MAX_STEPS = 500
_MAX_DAMPING = 1e6
_NEGLIGIBLE = 1e-4  # A gain of so many s² moves θ by a hundredth of its standard error.
_LEAST_CURVATURE = 0.01  # As a share of what the Jacobian alone gives.
_MANY = 256  # Curves, whose repeated solves make a kernel worth compiling.


class Point(NamedTuple):
    """The curves at their best for one θ. `chi2` is in `reduced.unit`, and 0 unless `counted`."""

    runs: Result
    theta: np.ndarray
    counted: np.ndarray
    chi2: np.ndarray
    reduced: Reduced
    dof: int
    free: np.ndarray

    @property
    def isolated(self) -> np.ndarray:
        diagnosis = self.runs.diagnosis
        return np.asarray(self.runs.success) & (
            diagnosis is None or diagnosis == Diagnosis.ISOLATED
        )

    @property
    def determined(self) -> np.ndarray:
        return np.diagonal(self.reduced.factor) > 0

    @property
    def gain(self) -> float:
        """What the Gauss-Newton step should take off F."""
        return float(np.sum(self.reduced.factor[:, -1] ** 2))

    @property
    def gradient(self) -> np.ndarray:
        """That of F/2."""
        factor = self.reduced.factor
        return factor[:, -1] @ factor[:, :-1]

    def fall_to(self, other: "Point") -> float:
        """The decrease of F, which is -∞ if `other` has lost a curve."""
        if np.any(self.counted & ~other.counted):
            return -np.inf
        share = other.reduced.unit / self.reduced.unit
        return float(np.sum(self.chi2 - other.chi2 * share * share, where=self.counted))


@dataclasses.dataclass
class _Descent:
    """The state between two steps, which is all that a checkpoint keeps beside the point."""

    scale: np.ndarray
    was_determined: np.ndarray
    damping: float = 1e-3
    last_gain: float = np.inf
    verdict: tuple[int, int] | None = None


class _Piece(NamedTuple):
    """One part of the curves.

    Attributes:
        alone: Its problem with θ held, and that problem's `objective`. With no parameter of their
            own, the curves are only evaluated.
        roots: The sum of squares that is F, in all the parameters.
    """

    problem: Problem
    members: np.ndarray
    alone: Problem
    objective: Traced
    roots: Traced

    @classmethod
    def of(cls, problem: Problem, members: np.ndarray, shared: np.ndarray) -> "_Piece":
        held, cost, starts = problem.fixed | shared, problem.cost, problem.parameters.start
        alone = problem if held.all() else dataclasses.replace(problem, fixed=held)
        capacity = MANY_FITS * (len(starts) >= _MANY and not held.all())
        objective = dataclasses.replace(alone.traced(starts), capacity=capacity)
        roots = LeastSquares(lambda *args: cost.roots(cost.residuals(*args)))
        return cls(problem, members, alone, objective, problem.traced(starts, roots))


class Projection:
    """The fit of the curves of `source`, with the parameters that `shared` marks."""

    def __init__(self, source: Source, shared: np.ndarray, search: Search | None) -> None:
        problem, (_, starts, lower, upper) = source.common, source.parameters
        self.lower, self.upper = (
            np.atleast_2d(lower).max(0)[shared],
            np.atleast_2d(upper).min(0)[shared],
        )
        if np.any(self.lower > self.upper):
            raise ValueError("The curves' bounds on a shared parameter have no value in common.")
        assert problem.job is not None
        self.source, self.problem, self.shared, self.eps = source, problem, shared, problem.eps
        self.points = source.joined([part.curves.points for part in source.parts])
        self.job = dataclasses.replace(problem.job, checkpoint=None, seconds=np.inf)
        self.deadline = problem.job.began + problem.job.seconds
        self.search, self.solves, self.steps, self.interrupted = search, 0, 0, False
        self.store: Checkpoint | None = None
        self.evaluations: Any = 0
        self.pieces = source.each(lambda own, part: _Piece.of(own, part.members, shared))
        self.starts = np.asarray(starts)

    def solve(self) -> Solution:
        """`interrupted` says afterwards whether Ctrl-C has cut it short."""
        path = self.problem.options.get("checkpoint")
        path = None if self._old_folder(0) else path
        names = np.array(self.source.parameters.names)[self.shared].tolist()
        describe = functools.partial(solving.identity, self.source, self.search, shared=names)
        with opened(path, self.job.placement, describe) as self.store:
            point, state = self._restored() or self._begun()
            try:
                with bar(self.problem.options.get("progress"), None, "step") as report:
                    # However long compiling took, a call takes a step, so that repeated calls end.
                    goes_on = state is not None and self.deadline > self.job.began
                    while goes_on and state.verdict is None:
                        point = self._step(point, state)
                        self._save(point, state)
                        report(self.steps)
                        is_replay = bool(self._old_folder(self.solves))
                        goes_on = time.monotonic() < self.deadline or is_replay
            except KeyboardInterrupt:
                self.interrupted = True
        status, diagnosis = (state and state.verdict) or (Status.UNFINISHED, Diagnosis.UNEXAMINED)
        return self._solution(point, Status(status), Diagnosis(diagnosis))

    def _begun(self) -> tuple[Point, Any]:
        """The first point, and the state there unless the deadline has cut the search short."""
        is_whole = True
        if self.search:
            own, common = self.store and self.store.within("round-starts"), self.problem
            job = common.job and dataclasses.replace(common.job, checkpoint=own)
            common = dataclasses.replace(
                common, job=job, options=common.options | {"checkpoint": own}
            )
            runs = solving.solve(dataclasses.replace(self.source, common=common), self.search).runs
            self.starts = np.where(runs.success[:, None], runs.x, self.starts)
            is_whole = Status.UNFINISHED not in runs.status
        if not is_whole:
            self.store = None
        point = self._at(np.nanmedian(self.starts[:, self.shared], axis=0), self.starts)
        state = _Descent(0 * point.theta, point.determined)
        self._save(point, state)
        return point, state if is_whole else None

    def _save(self, point: Point, state: _Descent) -> None:
        if self.store is None or self.job.placement.rank:
            return
        own = {"solves": self.solves, "steps": self.steps, "evaluations": self.evaluations}
        own |= {"starts": self.starts}
        saved = {"runs": point.runs, "theta": point.theta, "state": vars(state), "own": own}
        self.store.write("search", saved)
        self.store.discard("round-*")

    def _restored(self) -> tuple[Point, _Descent] | None:
        if not (self.store and (saved := self.store.read("search"))):
            return None
        vars(self).update(saved["own"])
        return self._point(saved["runs"], saved["theta"]), _Descent(**saved["state"])

    def _old_folder(self, solve: int) -> str | None:
        return migrations.folder_of_solve(self.problem.options.get("checkpoint"), solve)

    def _step(self, point: Point, state: _Descent) -> Point:
        """Try one step or audit the point, and bring the `state` up to date."""
        if self.steps >= self.problem.options.get("max_steps", _MAX_STEPS):
            state.verdict = Status.MAX_STEPS.value, Diagnosis.UNEXAMINED.value
            return point
        rounding, state.was_determined = (
            self._rounding(point),
            state.was_determined | point.determined,
        )
        is_small = point.gain <= rounding
        is_settled = is_small and not 1e-4 * rounding < point.gain < state.last_gain
        if is_settled or state.damping > _MAX_DAMPING:
            lower, verdict = self._audit(point, state.was_determined)
            if lower is None:
                state.verdict = int(verdict[0]), int(verdict[1])
                return point
            state.damping, state.last_gain = 1e-3, np.inf
            return self._accepted(point, lower)
        unit = point.reduced.shared_units / point.reduced.unit
        lengths = np.linalg.norm(point.reduced.factor[:, :-1], axis=0) / unit
        state.scale = np.maximum(0.9 * state.scale, lengths)
        step, gain = self._damped(point, np.sqrt(state.damping) * state.scale * unit)
        trial = self._moved(point, step) if gain > 0 else point
        fall = point.fall_to(trial)
        if gain > 0 and (fall > 0 or (is_small and fall > -rounding)):
            ratio = 1 if is_small else fall / gain
            state.damping *= float(np.clip(1 - (2 * ratio - 1) ** 3, 0.01, 2))
            state.last_gain = point.gain * 0.9
            return self._accepted(point, trial)
        is_spent = point.gain <= self._negligible(point)
        state.damping = np.inf if is_spent else max(10 * state.damping, 0.1)
        return point

    def _accepted(self, old: Point, new: Point) -> Point:
        """A curve that has lost its isolated minimum begins again from its start."""
        self.steps += 1
        return self._moved(new, 0 * new.theta) if np.any(old.isolated & ~new.isolated) else new

    def _rounding(self, point: Point) -> float:
        """That of F: each residual has an error of eps times the size of its model."""
        eps, sizes, total = self.eps, point.reduced.sizes, point.chi2.sum()
        return 4 * eps * (total + np.sqrt(point.chi2 @ sizes**2)) + (8 * eps) ** 2 * (sizes @ sizes)

    def _negligible(self, point: Point) -> float:
        return max(self._rounding(point), _NEGLIGIBLE * point.chi2.sum() / max(point.dof, 1))

    def _damped(self, point: Point, roots: np.ndarray) -> tuple[np.ndarray, float]:
        """The v that minimises ‖Qᵀr + R v‖² + ‖`roots` v‖², cut to the bounds, and its gain."""
        factor, units, moves = point.reduced.factor, point.reduced.shared_units, point.determined
        matrix, v = np.vstack([factor[:, :-1], np.diag(roots)])[:, moves], 0 * point.theta
        lengths = np.linalg.norm(matrix, axis=0)
        v[moves] = -np.linalg.lstsq(matrix / lengths, np.append(factor[:, -1], 0 * v))[0] / lengths
        step = np.clip(point.theta + v * units, self.lower, self.upper) - point.theta
        return step, point.gain - float(np.sum((factor @ np.append(step / units, 1)) ** 2))

    def _audit(self, point: Point, was_determined: np.ndarray) -> tuple[Point | None, Any]:
        """Return a lower point, or else the verdict.

        θ is a minimum if the gain is negligible, and differences of the gradient show that the
        Hessian of F is positive definite. Along an undetermined parameter F must be level.
        """
        reduced, sure, least = point.reduced, point.determined, self._negligible(point)
        length = np.sqrt(max(64 * self._rounding(point), least))
        basis = np.zeros((len(sure), sure.sum()))  # Along each column, F/2 should have curvature 1.
        basis[sure] = np.linalg.inv(reduced.factor[:, :-1][sure][:, sure])
        ways, changes = basis.T * reduced.shared_units, []
        for way in ways:
            ahead = point.theta + length * way
            own = length if np.all((self.lower <= ahead) & (ahead <= self.upper)) else -length
            probe = self._moved(point, own * way)
            if point.fall_to(probe) > 4 * least:
                return probe, None
            share = (probe.reduced.unit / reduced.unit) ** 2 * reduced.shared_units
            gradient = probe.gradient * share / probe.reduced.shared_units
            changes.append((gradient - point.gradient) @ basis / own)
        hessian = np.nan_to_num(np.reshape(changes, (len(ways),) * 2))
        curvatures, vectors = np.linalg.eigh(hessian / 2 + hessian.T / 2)
        weak = vectors.T[curvatures < _LEAST_CURVATURE] @ ways * length
        loose = point.free & ~sure
        sizes = np.where(point.theta == 0, 1, np.abs(point.theta))
        for way, share in itertools.product(
            [*weak, *np.diag(sizes / 128)[loose]], (8, -8, 64, -64)
        ):
            if point.fall_to(probe := self._moved(point, share * way)) > 4 * least:
                return probe, None
        effects = reduced.lengths * sizes / reduced.shared_units
        has_no_effect = effects**2 <= self.eps**0.5 * point.chi2.sum()
        is_exact_fit = point.chi2.sum() <= self._rounding(point)
        if np.any(loose & (was_determined | has_no_effect)) and not is_exact_fit:
            return None, (Status.STALLED, Diagnosis.PLATEAU)
        if len(weak) or point.gain > least:
            return None, (Status.STALLED, Diagnosis.NOISE)
        return None, (Status.CONVERGED, Diagnosis.FLAT if loose.any() else Diagnosis.ISOLATED)

    def _moved(self, point: Point, step: np.ndarray) -> Point:
        """Each curve starts where the Jacobian predicts, if it had an isolated minimum."""
        x, moves = point.runs.x, self.problem.layout.unflatten(point.reduced.following(step))
        longest = np.nanmax(np.abs(moves) / (np.abs(x) + np.abs(self.starts)), axis=1, initial=1)
        starts = np.where(point.isolated[:, None], x + moves / longest[:, None], self.starts)
        return self._at(point.theta + step, starts)

    def _at(self, theta: np.ndarray, starts: np.ndarray) -> Point:
        problem, shared = self.problem, self.shared
        starts = np.array(starts, problem.parameters.start.dtype)
        starts[:, shared] = np.clip(theta, self.lower, self.upper)
        return self._point(self._each_alone(starts), starts[0, shared].astype(float))

    def _point(self, runs: Result, theta: np.ndarray) -> Point:
        problem, shared = self.problem, self.shared
        known, counted = self._linearised(runs, for_errors=False)[:2]
        moving, on_bound = problem.layout.flatten, runs.at_bound & ~shared
        given = known, moving(runs.x), moving(shared) != 0
        held = moving(on_bound | runs.fixed) != 0
        reduced, free = Reduced.of(*given, held, self.eps), self.lower < self.upper
        lower, upper = (side.astype(runs.x.dtype) for side in (self.lower, self.upper))
        slope = reduced.factor[:, -1] @ reduced.factor[:, :-1]
        if (active := np.where(slope > 0, theta <= lower, theta >= upper) & free).any():
            held[:, given[2]] |= active
            reduced, free = Reduced.of(*given, held, self.eps), free & ~active
        chi2: Any = (
            2 * known.fun.astype(float) * (known.units.residual.astype(float) / reduced.unit) ** 2
        )
        own = np.sum(~(runs.fixed | shared), axis=1)
        dof = np.sum(self.points - own, where=counted) - np.sum(self.lower < self.upper)
        return Point(runs, theta, counted, chi2, reduced, int(dof), free)

    def _each_alone(self, starts: np.ndarray) -> Result:
        runs = self.source.joined([self._alone(own, starts[own.members]) for own in self.pieces])
        self.evaluations = self.evaluations + runs.nfev
        return runs

    def _alone(self, piece: _Piece, starts: np.ndarray) -> Result:
        problem = piece.problem
        options: dict[str, Any] = {"progress": False, "max_seconds": None, "history": False}
        options["checkpoint"] = self.store and self.store.within(
            f"round-{self.solves}", if_long=True
        )
        if piece.alone is problem:
            options |= {"gtol": np.inf, "max_steps": 0}
        solve = functools.partial(piece.alone.solve, starts, piece.objective, **options)
        runs, folder = None, self._old_folder(self.solves)
        if folder:  # The first shows whose they are. The later ones serve if rounding allows.
            with contextlib.suppress(*[ValueError] * (self.solves > 0)):
                runs = solve(checkpoint=folder)
        runs, self.solves = runs or solve(), self.solves + 1
        _, _, lower, upper = problem.parameters
        fixed = np.broadcast_to(problem.fixed | (lower == upper), starts.shape)
        runs = problem.screened(dataclasses.replace(runs, fixed=fixed | self.shared, aux=None))[0]
        at_bound = (runs.x <= lower.astype(starts.dtype)) | (runs.x >= upper.astype(starts.dtype))
        return dataclasses.replace(runs, fixed=fixed, at_bound=at_bound & ~problem.fixed)

    def _linearised(self, runs: Result, for_errors: bool) -> tuple[Linearised, Any, Any]:
        """Each curve's factor, or zeros unless it is counted, and any influence of a loss."""
        usable = (runs.status <= Status.STALLED) & ~np.isnan(runs.fun)
        status: Any = np.where(usable, Status.CONVERGED, runs.status)
        runs = dataclasses.replace(runs, status=status)

        def factors(piece: _Piece) -> tuple[Linearised, Any]:
            own = runs[piece.members] if self.pieces[1:] else runs
            return piece.problem.estimator(own, None if for_errors else piece.roots).factors(
                self.job
            )

        known, influence = self.source.joined(list(map(factors, self.pieces)))
        counted = usable & np.isfinite(known.triangle).all(axis=(1, 2))
        for rows in (known.triangle, known.fun, known.units.residual, *influence):
            rows[~counted] = 0
        return known, counted, influence

    def _solution(self, point: Point, status: Status, diagnosis: Diagnosis) -> Solution:
        problem, shared, runs = self.problem, self.shared, point.runs
        moving, dtype, count = problem.layout.flatten, runs.x.dtype, len(runs.x)
        known, _, influence = self._linearised(runs, for_errors=problem.loss != "linear")
        held = moving(runs.fixed) != 0
        reduced = Reduced.of(known, moving(runs.x), moving(shared) != 0, held, self.eps)
        points, dof = self.points[point.counted].sum(), max(point.dof, 0)
        total = np.sqrt(point.chi2.sum()) * point.reduced.unit
        noise = level = 1.0 if problem.absolute else total / np.sqrt(dof) if dof else np.inf
        if influence:
            pooled = robust.pooled(robust.Influence(*influence), point.counted)
            (noise,), (slope,) = robust.scatter(pooled, [points], [dof], problem.absolute)
            level = noise * slope**0.5
        runs = self._judged(point, Status.TOO_FEW_POINTS if point.dof < 0 else status, diagnosis)
        given = np.full(count, noise / reduced.unit), held[:, reduced.order], runs.status, self.eps
        shape, unit, root = gram.spread(reduced.joined(), *given)
        back = np.argsort(reduced.order)
        spread = ScaledCovariance(
            shape[:, back][:, :, back].astype(dtype),
            unit[:, back].astype(dtype),
            root[:, back].astype(dtype),
        )
        totals = (level, dtype), (points, np.int32), (dof, np.int32), (total * total, dtype)
        return Solution(runs, problem.whole(spread, runs), *(np.full(count, *t) for t in totals))

    def _judged(self, point: Point, status: Status, diagnosis: Diagnosis) -> Result:
        """A curve succeeds if it counts, and both its own parameters and θ are at a minimum."""
        runs, shape = point.runs, point.runs.x.shape
        alone = runs.status <= Status.F_TARGET
        found = np.where(alone, np.where(point.counted, status, Status.NONFINITE), runs.status)
        own = np.where(alone, Diagnosis.ISOLATED, 0) if runs.diagnosis is None else runs.diagnosis
        own = np.where(alone & (diagnosis != Diagnosis.ISOLATED), diagnosis, own)
        x, loose = (
            np.array(runs.x),
            np.zeros(shape, bool) | (runs.undetermined is not None and runs.undetermined),
        )
        x[:, self.shared], loose[:, self.shared] = point.theta, point.free & ~point.determined
        changes = {"nit": np.full_like(runs.nit, self.steps), "undetermined": loose, "x": x}
        changes |= {"status": found.astype(np.int32), "diagnosis": own.astype(np.int32)}
        changes |= dict.fromkeys(("nfev", "njev"), self.evaluations)
        return dataclasses.replace(runs, success=found == Status.CONVERGED, **changes)
