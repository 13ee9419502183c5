"""What the pictures share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxdescent.objective.variables.start import is_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


GREY = "0.65"
STAR: dict[str, Any] = {"marker": "*", "edgecolors": "black", "linewidths": 0.8, "zorder": 4}


def flatten(tree: Any, leading: int) -> np.ndarray:
    """Join the leaves into one array of variables, keeping the first `leading` axes."""
    leaves = [np.asarray(leaf, dtype=float) for leaf in jax.tree.leaves(tree) if is_number(leaf)]
    flat = [a.reshape(*a.shape[:leading], int(np.prod(a.shape[leading:]))) for a in leaves]
    return np.concatenate(flat, axis=-1)


def finish_counting_plot(ax: Axes) -> None:
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.25)
    legend(ax)


def legend(ax: Axes) -> None:
    """Add a legend if anything has a label, with solid samples even for faint lines."""
    if ax.get_legend_handles_labels()[0]:
        for handle in ax.legend(loc="best", framealpha=0.9).legend_handles:
            if handle is not None:
                handle.set_alpha(1)


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib, which the `plot` extra installs: "
            "pip install 'jaxdescent[plot]'"
        ) from error
    return pyplot.subplots(layout="constrained")[1]
