"""Pictures of where many runs ended."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdescent.plot.canvas import GREY, STAR, axes, finish_counting_plot, flatten

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxdescent.results.result import Result
    from jaxdescent.search.survey import Survey


def basins(
    survey: Survey, coordinates: tuple[int, int] = (0, 1), *, ax: Axes | None = None
) -> Axes:
    """Colour each start by the minimum it reached, and mark the minima with stars.

    Runs that failed or ended on a saddle are grey. The best minimum has the largest star. Colours
    repeat after 18 minima.

    Args:
        survey: What `multistart` or another search returned.
        coordinates: The two variables to show, as indices into the flattened `x`.
        ax: Where to draw.

    Examples:
        >>> import jax, jaxdescent as jd
        >>> problem = jd.problems.get("himmelblau")
        >>> survey = jd.multistart(problem.fun, problem.box, 256, key=jax.random.key(0))
        >>> ax = jd.plot.basins(survey)
        >>> ax.figure.savefig("basins.png")
    """
    starts, minima = flatten(survey.starts, 1), flatten(survey.minima.x, 1)
    n, pair = starts.shape[1], list(coordinates)
    if len(pair) != 2 or not all(-n <= i < n for i in pair) or pair[0] % n == pair[1] % n:
        raise ValueError(f"coordinates must pick two of the {n} variables, got {coordinates}.")
    starts, minima = starts[:, pair], minima[:, pair]
    labels = np.asarray(survey.labels)
    reached = labels >= 0

    ax = axes(ax)
    colors = _palette(len(minima))
    dots: dict[str, Any] = {"s": np.clip(4e4 / len(starts), 1, 30), "linewidths": 0}
    ax.scatter(*starts[reached].T, color=colors[labels[reached]], gid="starts", **dots)
    if not reached.all():
        text = f"no minimum reached ({np.sum(~reached)})"
        ax.scatter(*starts[~reached].T, color=GREY, label=text, gid="failed", **dots)
    sizes = np.full(len(minima), 200 if len(minima) <= 20 else 50)
    sizes[:1] = 340
    ax.scatter(minima[:, 0], minima[:, 1], s=sizes, color=colors, gid="minima", **STAR)
    ax.set(xlabel=f"x[{pair[0]}]", ylabel=f"x[{pair[1]}]")
    ax.margins(0.01)
    if not reached.all():
        # The starts fill the frame, so the legend goes above it.
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, frameon=False)
    return ax


def waterfall(runs: Survey | Result, *, ax: Axes | None = None) -> Axes:
    """Draw the final values of many runs in ascending order.

    Each plateau is a minimum (or several of equal value), and its width is how often it was
    found. Failed runs are crosses; those without a finite value sit on the top edge, at the right.

    Args:
        runs: A survey or a batched result.
        ax: Where to draw.

    Examples:
        >>> import jax, jaxdescent as jd
        >>> problem = jd.problems.get("himmelblau")
        >>> survey = jd.multistart(problem.fun, problem.box, 256, key=jax.random.key(0))
        >>> ax = jd.plot.waterfall(survey)
        >>> ax.figure.savefig("waterfall.png")
    """
    batch: Any = getattr(runs, "runs", runs)
    values = np.asarray(batch.fun, dtype=float).ravel()
    order = np.argsort(np.where(np.isfinite(values), values, np.inf), kind="stable")
    values, success = values[order], np.ravel(np.asarray(batch.success))[order]
    rank, finite = np.arange(1, len(values) + 1), np.isfinite(values)

    ax = axes(ax)
    for name, chosen, marks, size, layer in (
        ("converged", finite & success, "oC0", 3, 3),
        ("failed", finite & ~success, "xC3", 5, 2),
    ):
        if chosen.any():
            text = f"{name} ({chosen.sum()})"
            ax.plot(rank[chosen], values[chosen], marks, ms=size, zorder=layer, label=text)
    if lost := np.sum(~finite):
        edge: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(rank[~finite], np.ones(lost), "^", color=GREY, label=f"not finite ({lost})", **edge)
    if finite.any():
        # A few diverged runs would flatten every plateau on a linear axis.
        typical = max(1.0, float(np.median(np.abs(values[finite]))))
        if np.abs(values[finite]).max() > 100 * typical:
            ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(typical)), linscale=4)
    ax.set(xlabel="runs, lowest value first", ylabel="final $f$")
    finish_counting_plot(ax)
    return ax


def _palette(count: int) -> np.ndarray:
    """Distinct colours, strong ones first, leaving grey to mean failure."""
    from matplotlib import colormaps

    order = [i for i in (*range(0, 20, 2), *range(1, 20, 2)) if i not in (14, 15)]
    return colormaps["tab20"](np.resize(order, count))
