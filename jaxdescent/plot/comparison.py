"""Pictures that compare solvers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxdescent.plot.canvas import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike


def performance_profile(
    costs: Mapping[str, ArrayLike], *, max_ratio: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the share of problems each solver finishes within a factor τ of the cheapest solver.

    The height at τ = 1 is how often a solver wins, ties included; the height at the far right is
    how often it succeeds. See Dolan and Moré (2002), doi:10.1007/s101070100263.

    Args:
        costs: For each solver, its cost (time, evaluations, ...) on the same problems in the same
            order. Infinity or NaN marks a failure. A cost of zero ties with another zero, and no
            positive cost is within any factor of it.
        max_ratio: Right end of the axis; by default just past the largest finite ratio.
        ax: Where to draw.

    Examples:
        >>> import jaxdescent as jd
        >>> ax = jd.plot.performance_profile({"ours": [1, 4, 2], "theirs": [2, 2, float("inf")]})
        >>> ax.get_legend_handles_labels()[1]
        ['ours', 'theirs']
    """
    ratios = _cost_ratios(costs)
    if max_ratio is None:
        max_ratio = max(2.0, ratios[np.isfinite(ratios)].max(initial=1.0) ** 1.08)
    elif not 1 < max_ratio < np.inf:
        raise ValueError(f"max_ratio must be finite and above 1, got {max_ratio}.")

    ax = axes(ax)
    dashes = ("-", "--", "-.", ":")
    for i, (name, row) in enumerate(zip(costs, ratios, strict=True)):
        tau = np.unique([1.0, *row[row <= max_ratio], max_ratio])
        share = np.searchsorted(np.sort(row), tau, side="right") / row.size
        ax.step(tau, share, where="post", label=name, lw=1.8, ls=dashes[i % len(dashes)])
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, max_ratio), ylim=(0, 1.02))
    ax.set(xlabel="cost relative to the best solver, τ", ylabel="share of problems solved within τ")
    ax.grid(alpha=0.25)
    ax.legend(loc="lower right")
    return ax


def _cost_ratios(costs: Mapping[str, ArrayLike]) -> np.ndarray:
    """Each cost over the lowest on its problem, shape (solvers, problems); failures are inf."""
    rows = [np.asarray(cost, dtype=float).ravel() for cost in costs.values()]
    sizes = {name: row.size for name, row in zip(costs, rows, strict=True)}
    if len(set(sizes.values())) != 1 or rows[0].size == 0:
        raise ValueError(f"Every solver needs one cost for each problem, got lengths {sizes}.")
    table = np.where(np.isfinite(rows), rows, np.inf)
    if (table < 0).any():
        raise ValueError("Costs cannot be negative; mark a failure with inf or NaN.")
    best = table.min(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(table == best, 1.0, table / best)
    return np.where(np.isfinite(table), ratios, np.inf)
