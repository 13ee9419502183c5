"""Pictures of a fit and of its uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxdescent.base.modes import relaxed
from jaxdescent.fit.curves import numbers
from jaxdescent.fit.fit import Fit
from jaxdescent.fit.profile import Profile
from jaxdescent.objective.differentiation import defined
from jaxdescent.plot.canvas import GREY, axes, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@relaxed()
def fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    result: Fit,
    sigma: Any = None,
    *,
    curve: Any = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw the data, the fitted curve with its band of two standard errors, and the residuals.

    Args:
        result: What `curve_fit` returned for the other arguments.
        curve: The index of the curve to draw, if there are many.
        ax: Where to draw. The residuals take the bottom of its place.
    """
    x, y, batch = numbers(xdata, "xdata"), numbers(ydata, "ydata"), np.shape(result.success)
    p, spread = np.asarray(result.x)[curve], np.asarray(result.covariance)[curve]
    if p.ndim != 1 or y.ndim != len(batch) + 1 or x.shape not in (y.shape, y.shape[-1:]):
        raise ValueError("fit draws one curve over one variable. Pick one of many with curve=.")
    errors = None if sigma is None else np.broadcast_to(numbers(sigma, "sigma"), y.shape)[curve]
    x, y = np.broadcast_to(x, y.shape)[curve], y[curve]
    grid = np.linspace(np.nanmin(x), np.nanmax(x), 300, dtype=x.dtype)
    line = np.broadcast_to(model(grid, *p), grid.shape)
    values, pull = jax.vjp(lambda p: model(grid, *p) + 0 * grid, p)
    slopes = np.asarray(jax.vmap(defined(pull, values))(np.eye(grid.size, dtype=values.dtype))[0])

    ax = axes(ax)
    dots: dict[str, Any] = {"fmt": "o", "ms": 3.5, "color": "0.25", "ecolor": GREY, "lw": 1}
    ax.errorbar(x, y, errors, label="data", **dots)
    (drawn,) = ax.plot(grid, line, label="fit", zorder=3)
    if np.isfinite(spread).all():
        band = 2 * np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", slopes, spread, slopes), 0))
        shade: dict[str, Any] = {"color": drawn.get_color(), "alpha": 0.25, "lw": 0}
        ax.fill_between(grid, line - band, line + band, label="± 2 standard errors", **shade)
    ax.legend()
    below = ax.inset_axes((0, -0.3, 1, 0.27), sharex=ax)
    below.axhline(0, color=drawn.get_color(), lw=1)
    below.errorbar(x, y - np.asarray(model(x, *p)), errors, **dots)
    below.set(xlabel="x", ylabel="residual")
    ax.set_ylabel("y")
    ax.tick_params(labelbottom=False)
    return ax


def profiles(result: Profile, *, ax: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Draw each variable's profile and its interval. `ax` holds one Axes for each variable."""
    count = len(result.names)
    if ax is None:
        first = axes(None)
        figure, across = first.get_figure(root=True), min(count, 4)
        first.remove()
        assert figure is not None
        down = -(-count // across)
        figure.set_size_inches(2.9 * across, 2.6 * down)
        ax = [figure.add_subplot(down, across, k + 1) for k in range(count)]
    if len(ax) != count:
        raise ValueError(f"profiles needs one Axes for each of the {count} variables.")
    level = result.sigma**2 / 2
    for panel, name, values, rise in zip(ax, result.names, result.values, result.rise, strict=True):
        panel.plot(values, rise, marker=".")
        panel.axhline(level, color=GREY, ls="--", label=f"{result.sigma:g}σ")
        panel.set(xlabel=name, ylim=(-0.1 * level, 3 * level))
    ax[0].set_ylabel("rise of f")
    legend(ax[0])
    return ax
