"""`global_minimize`: check the input, run the strategies, and survey the best points."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdescent.base.checks import as_count, require
from jaxdescent.base.modes import relaxed
from jaxdescent.base.precision import with_dtype
from jaxdescent.base.pytree import map_arrays, on_device, on_host, pick
from jaxdescent.engine.backends import tuning
from jaxdescent.engine.checkpoints import identity
from jaxdescent.engine.checkpoints.folder import opened
from jaxdescent.engine.drivers import threads
from jaxdescent.engine.drivers.placement import Placement, fetched
from jaxdescent.engine.drivers.progress import bar
from jaxdescent.inputs import host_options, make_task
from jaxdescent.lane.method import Method
from jaxdescent.minimize import MAX_STEPS, minimize_batch
from jaxdescent.objective.tracing.trace import Traced
from jaxdescent.objective.variables.start import Start
from jaxdescent.results.interrupt import Interrupted, ObjectiveError
from jaxdescent.results.result import Result
from jaxdescent.results.status import Status
from jaxdescent.search.classifier import Classifier
from jaxdescent.search.context import GRACE_SECONDS, OutOfTimeError, SearchContext
from jaxdescent.search.options import aligned, batch_options, given_arrays, has_rule
from jaxdescent.search.portfolio import Portfolio
from jaxdescent.search.starts import Region, generator, require_concrete
from jaxdescent.search.survey import Survey
from jaxdescent.verdict.stopping import Stop

_LEAST_ROUNDS = 16  # Rounds grow to fill an accelerator only while `max_runs` allows so many.


@with_dtype(given_arrays)
@relaxed()
def global_minimize(
    fun: Callable[..., Any],
    bounds: Any,
    population: int = 16,
    method: Method | str | None = None,
    *,
    key: Any = None,
    f_target: float | None = None,
    max_runs: int | None = None,
    max_seconds: float | None = None,
    confine: bool = True,
    progress: bool | None = None,
    starts: Any = None,
    checkpoint: Any = None,
    **options: Any,
) -> Survey:
    """Seek the lowest minimum in a box, among however many local ones.

    Two strategies share the work, and the one that is ahead gets more. One is basin hopping on a
    population of local minima. The other is CMA-ES, which learns the large-scale shape from values
    alone. The search has settled when three independent attempts end on the same
    best value, or five in a row fail to beat it. That is evidence, not proof, that it is global.

    The survey's `runs` are a last descent from the best points seen, and `effort` tells the work
    done and the `reason` for stopping. Ctrl-C raises `Interrupted`, which holds a survey of the
    best runs so far.

    Args:
        population: The number of members. A round has eight runs for each, or 256 on an
            accelerator. Raise it for a more thorough search.
        f_target: Stop after the first round that reaches it. With `max_runs` or `max_seconds`,
            the search does not settle for less.
        max_runs: The most runs, apart from the last descent.
        max_seconds: Stop exploring after this time, which includes compiling.
        starts: Your own points, as for `minimize_batch`. They are tried first.
        progress: Whether to show a bar, as for `minimize`.
        checkpoint: A folder from which the same call goes on after a kill.

    The other arguments are those of `multistart`.

    Examples:
        >>> import jax, jaxdescent as jd
        >>> rastrigin = jd.problems.get("rastrigin", 5)
        >>> s = jd.global_minimize(rastrigin.fun, rastrigin.box, key=jax.random.key(0))
        >>> round(float(s.fun), 3), s.effort.reason
        (0.0, 'settled')
    """
    began = time.monotonic()
    size, (region, seeds) = as_count(population, "population", 2), _seeded(bounds, starts, options)
    options = batch_options("global_minimize", options, region, confine, method, key, starts)
    options["progress"] = False
    if f_target is not None:
        require("f_target", f_target, lambda v: v == v, "a number")
    if options.get("args_axes") is not None:
        raise ValueError(
            "global_minimize compares runs of one objective, so it takes no args_axes. Call it "
            "once for each data set, which compiles only once."
        )
    seconds = host_options(options.get("on_error", "raise"), checkpoint, max_seconds)[1]
    most = math.inf if max_runs is None else as_count(max_runs, "max_runs")
    classifier = Classifier.of(
        fun, region, region.starts(region.from_unit(np.full((1, 1), 0.5))), options
    )
    rng = generator(key, "global_minimize")
    placement = classifier.tests.job.placement
    least = int(min(tuning.CPU.runs_per_member * size, most))
    region.require_room(least)
    runs_per_member = min(
        tuning.of(placement.devices[0].platform).runs_per_member * size, most / _LEAST_ROUNDS
    )
    context = SearchContext(classifier, size, max(least, int(runs_per_member)), rng, options)
    context.job = dataclasses.replace(context.job, began=began, seconds=seconds)
    search = Portfolio(context, seeds, f_target is not None and min(most, seconds) < math.inf)

    def describe() -> dict[str, Any]:
        own: dict[str, Any] = {
            "population": size,
            "max_runs": max_runs,
            "target": f_target,
            "starts": seeds,
        }
        own |= {
            "box": (region.lower, region.upper),
            "key of the search": generator(key, "").random(),
        }
        return _identity(context, options, own) | {"round": context.batch}

    try:
        with opened(checkpoint, placement, describe) as context.store:
            if context.store:  # It may come from another kind of device.
                context.batch = context.store.call.get("round", least)
            _begin_compiling(context, options)
            with bar(progress, None, "run") as report, threads.own_blas():
                reason = _explore(search, placement, f_target, most, report)
            return _conclude(context, options, reason, f_target, seconds)
    except KeyboardInterrupt:
        raise Interrupted(*_so_far(context)) from None
    except ObjectiveError as error:
        raise error.holding(*_so_far(context)) from error.__cause__


def _seeded(bounds: Any, starts: Any, options: dict[str, Any]) -> tuple[Region, np.ndarray]:
    """Return the region, and the user's points in its unit cube."""
    bounds = aligned(bounds, starts, options)
    if starts is None:
        region = Region.of(bounds)
        return region, np.zeros((0, len(region.lower)))
    require_concrete(starts)
    given = Start.of(on_host(fetched(starts)), "starts", options.get("fixed"), batch=True)
    first = map_arrays(lambda leaf: leaf[0], given.tree)
    region = Region.of(bounds, Start.of(first, "starts", options.get("fixed")))
    if not np.isfinite(rows := region.flatten(given.tree)).all():
        raise ValueError("starts holds a NaN or an infinity. Leave that point out.")
    return region, region.to_unit(rows)


def _identity(
    context: SearchContext, options: dict[str, Any], own: dict[str, Any]
) -> dict[str, Any]:
    tests, rules = context.classifier.tests, ("gtol", "gtol_rel", "ftol", "xtol", "f_target")
    given: dict[str, Any] = {rule: options.get(rule) for rule in rules}
    stop = Stop(max_steps=options.get("max_steps", MAX_STEPS), **given)
    rest = options["method"], options["bounds"], stop, options["key"], options.get("history", False)
    task = make_task(tests.program, tests.params, *rest)
    x0: Any = context.region.from_unit(np.linspace(0.2, 0.9, 4)[:, None])
    task = dataclasses.replace(task, x0=x0.astype(tests.program.layout.dtype))
    batched = tuple(leaf is task.x0 for leaf in jax.tree.leaves(task))
    return identity.of(tests.program, batched, task, "global_minimize", **own)


def _begin_compiling(context: SearchContext, options: dict[str, Any]) -> None:
    """XLA can then compile the last descent, which takes it longest, while the search explores."""
    start = context.starts(np.full((1, context.n), 0.5))
    batches = (context.objective, context.options), (_last_objective(context, options), options)
    for objective, own in batches:
        minimize_batch(dataclasses.replace(objective, is_to_come=True), start, **own, max_seconds=0)


def _last_objective(context: SearchContext, options: dict[str, Any]) -> Traced:
    objective, is_audited = context.classifier.objective, not has_rule(options)
    return dataclasses.replace(objective, capacity=2 * context.size, for_search=is_audited)


def _explore(
    search: Portfolio, placement: Placement, f_target: float | None, most: float, report: Any
) -> str:
    """Take steps until there is a reason to stop. Only the state between two steps is saved."""
    context, store = search.context, search.context.store
    if store and (saved := store.read("search")):
        search.restore(saved)
    state, due = None, store and time.monotonic() + store.interval
    # However long compiling and restoring took, a call takes one step, so that repeated calls make
    # progress.
    deadline = None if context.job.seconds else -math.inf

    def save() -> None:
        if state is not None and placement.rank == 0:
            store.write("search", state)
            for round_ in {file.name.split("-")[1] for file in store.folder.glob("round-*")}:
                if round_.isdigit() and int(round_) < state["effort"]["rounds"]:
                    store.discard(f"round-{round_}-*")

    try:
        while not (reason := _reason(search, placement, f_target, most, deadline or math.inf)):
            search.step()
            deadline = deadline or time.monotonic() + context.job.left()
            report(context.effort.runs)
            state = store and search.state()
            if store and time.monotonic() >= due:
                save()
                due = time.monotonic() + store.interval
    except OutOfTimeError:
        reason = "max_seconds"
    finally:
        save()
    return reason


def _reason(
    search: Portfolio, placement: Placement, f_target: float | None, most: float, deadline: float
) -> str | None:
    context = search.context
    if (best := context.records[0].members) is None:
        return None
    runs, lowest = best.data[0], context.lowest.costs[0]
    failure = (
        "infeasible" if np.isfinite(runs.fun).any() and runs.feasible is not None else "nonfinite"
    )
    reasons = {
        "diverged": runs.status[0] == Status.DIVERGED and np.isfinite(lowest),
        "f_target": f_target is not None
        and lowest <= context.classifier.objective.program.sign * f_target,
        "settled" if np.isfinite(lowest) else failure: search.phase == "settled",
        "max_runs": context.effort.runs + context.batch > most,
        "max_seconds": placement.gather(np.array(time.monotonic() >= deadline)).any(),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _conclude(
    context: SearchContext,
    options: dict[str, Any],
    reason: str,
    f_target: float | None,
    seconds: float,
) -> Survey:
    """Descend once more from the best points, by the user's stopping rule or the default one."""
    ends, classifier = context.best(), context.classifier
    found, starts, _ = ends.data
    if reason == "diverged":  # From so far out, a run could not tell that it diverges.
        return _survey(context, on_device(found), starts, reason, 0)
    starts, count = found.x, len(found.fun)
    if context.sample.costs[0] < ends.costs[0]:
        joined = context.starts(context.sample.points), starts
        starts = map_arrays(lambda a, b: np.concatenate([a, b])[:count], *joined)
    store = context.store and context.store.within("round-last")
    limits = {"max_seconds": max(GRACE_SECONDS, seconds / 10), "checkpoint": store}
    if reason == "max_seconds":  # The next call will go further.
        limits["checkpoint"] = None
    objective = _last_objective(context, options)
    runs = pick(minimize_batch(objective, starts, **options, **limits), slice(None))
    if f_target is not None:  # It is a stopping rule too, and holds even at a kink.
        met = classifier.costs(runs) <= classifier.objective.program.sign * f_target
        status = np.where(met & ~np.asarray(runs.success), Status.F_TARGET.value, runs.status)
        changes = {"status": status, "success": met | np.asarray(runs.success)}
        runs = dataclasses.replace(runs, **jax.device_put(changes))
    return _survey(context, runs, starts, reason, int(np.asarray(runs.nfev).sum()))


def _so_far(context: SearchContext) -> tuple[Survey | None, np.ndarray]:
    """Return a survey of the best runs, and their places among all the runs."""
    if any(record.members is None for record in context.records):
        return None, np.zeros(0, int)
    runs, starts, indices = context.best().data
    return _survey(context, on_device(runs), starts, "interrupted", 0), indices


def _survey(context: SearchContext, runs: Result, starts: Any, reason: str, nfev: int) -> Survey:
    effort = dataclasses.replace(context.effort, reason=reason, nfev=context.effort.nfev + nfev)
    return dataclasses.replace(context.classifier.survey(runs, starts), effort=effort)
