"""`multistart` and `psdm`: independent runs from starts that cover a box."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdescent.base.checks import as_count
from jaxdescent.base.modes import relaxed
from jaxdescent.base.precision import with_dtype
from jaxdescent.base.pytree import pick
from jaxdescent.lane.method import Method
from jaxdescent.methods.line_search import GASDM
from jaxdescent.minimize import minimize_batch
from jaxdescent.objective.variables.start import Start
from jaxdescent.results.interrupt import Interrupted, ObjectiveError
from jaxdescent.search.classifier import Classifier
from jaxdescent.search.options import aligned, batch_options, given_arrays, has_rule
from jaxdescent.search.starts import Region, generator, require_concrete
from jaxdescent.search.survey import Survey

_PSDM_GTOL = 1e-6


@with_dtype(given_arrays)
@relaxed()
def multistart(
    fun: Callable[..., Any],
    bounds: Any,
    n_starts: int = 1024,
    method: Method | str | None = None,
    *,
    key: Any = None,
    sampler: str = "sobol",
    confine: bool = True,
    starts: Any = None,
    log_scale: Any = None,
    **options: Any,
) -> Survey:
    """Descend from `n_starts` points of a box, and list the distinct minima that they reach.

    Ctrl-C raises `Interrupted`, which holds a `Survey` of the finished runs.

    Args:
        fun: The objective, `fun(x, *args)`.
        bounds: A finite box, in any form that `minimize` takes. It gives x its structure, shape and
            dtype: a list of (low, high) pairs makes a vector, and `Bounds` of pytrees a pytree.
        n_starts: The number of runs.
        method: A method or its name, as for `minimize`.
        key: A JAX random key, for the starts and for a random method.
        sampler: "sobol" (scrambled), "lhs" (Latin hypercube) or "uniform".
        confine: Whether the runs must stay in the box. If not, it only supplies the starts.
        starts: Your own starts, as for `minimize_batch`, in place of drawn ones.
        log_scale: The variables to draw evenly in their logarithm, as suits rates: names, True for
            all, or True and False in the structure of x.
        **options: Those of `minimize_batch`, such as `args`, `maximize`, `gtol` and `progress`.

    Examples:
        >>> import jax, jaxdescent as jd
        >>> wells = lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 2
        >>> s = jd.multistart(wells, [(-2, 2)], 64, key=jax.random.key(0))
        >>> [round(float(x), 2) for x in s.minima.x[:, 0]]
        [-1.06, 0.93]
    """
    own = starts
    region, starts = _begin(
        "multistart", bounds, starts, n_starts, "n_starts", sampler, key, options, log_scale
    )
    options = batch_options("multistart", options, region, confine, method, key, own)
    classifier = Classifier.of(fun, region, starts, options)
    return _search(classifier, starts, options)


@with_dtype(given_arrays)
@relaxed()
def psdm(
    fun: Callable[..., Any],
    bounds: Any,
    population: int = 20,
    method: Method | str | None = None,
    *,
    key: Any = None,
    sampler: str = "uniform",
    confine: bool = False,
    starts: Any = None,
    max_steps: Any = 20_000,
    **options: Any,
) -> Survey:
    """Population-based steepest descent (Jabeen and Bhunia): `GASDM` from uniform starts.

    The box only supplies the starts, unless `confine` is true. With no stopping rule given, a
    member succeeds at ‖g‖ ≤ 1e-6, or where it stalls if the Hessian confirms a minimum there.
    Float32 cannot reach that gradient, so it has the default rule of `minimize`.

    Args:
        population: The number of members.
        method: A `GASDM` with other settings, such as `GASDM(individuals=10)`.
        max_steps: The most accepted steps of a member.

    The other arguments are those of `multistart`.

    Examples:
        >>> import jax, jaxdescent as jd
        >>> f = lambda x: (x[0] - 1) ** 2 + x[1] ** 2
        >>> s = jd.psdm(f, [(-5, 5)] * 2, key=jax.random.key(0))
        >>> s.success, round(float(s.x[0]), 3)
        (True, 1.0)
    """
    own = starts
    region, starts = _begin("psdm", bounds, starts, population, "population", sampler, key, options)
    method = GASDM() if method is None else method
    options = batch_options("psdm", options, region, confine, method, key, own)
    options["max_steps"] = max_steps
    classifier = Classifier.of(fun, region, starts, options)
    if classifier.objective.program.eps <= _PSDM_GTOL**2 and not has_rule(options):
        options = options | {"gtol": _PSDM_GTOL}
    return _search(classifier, starts, options)


def _begin(
    caller: str,
    bounds: Any,
    starts: Any,
    count: int,
    count_name: str,
    sampler: str,
    key: Any,
    options: dict[str, Any],
    log_scale: Any = None,
) -> tuple[Region, Any]:
    """Return the region, and the starts in the user's form."""
    bounds = aligned(bounds, starts, options)
    if starts is not None:
        require_concrete(starts)
        start = Start.of(starts, "starts", options.get("fixed"), batch=True)
        return Region.of(bounds, start), start.tree
    region = Region.of(bounds)
    require_concrete(key)
    rows = region.draw(sampler, as_count(count, count_name), generator(key, caller), log_scale)
    return region, region.starts(rows)


def _search(classifier: Classifier, starts: Any, options: dict[str, Any]) -> Survey:
    """Descend and survey. If that is stopped, the exception gets a survey of the runs done."""
    runs = None
    stop: Interrupted | ObjectiveError
    try:
        runs = minimize_batch(classifier.objective, starts, **options)
        return classifier.survey(runs, starts)
    except (Interrupted, ObjectiveError) as raised:
        stop = raised
    except KeyboardInterrupt:  # It came before the first run, or after the last.
        stop = Interrupted(runs, np.arange(0 if runs is None else len(runs.fun)))
    done = stop.indices
    survey = classifier.survey(stop.result, pick(starts, done), done) if len(done) else None
    raise stop.holding(survey, done) from stop.__cause__
