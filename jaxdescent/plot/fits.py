"""Pictures of a fit and of its uncertainty."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdescent.base.modes import relaxed
from jaxdescent.fit.curves import numbers
from jaxdescent.fit.fit import Fit
from jaxdescent.fit.inference import Estimates
from jaxdescent.fit.profile import Profile
from jaxdescent.plot.canvas import GREY, axes, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@relaxed()
def fit(
    model: Callable[..., Any] | Fit,
    xdata: Any = None,
    ydata: Any = None,
    result: Fit | None = None,
    sigma: Any = None,
    *,
    curve: Any = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw the data, the fitted curve with its band of two standard errors, and the residuals.

    Args:
        model: The model, or only a `Fit`, which knows its model and data.
        xdata: As given to `curve_fit`.
        ydata: The same.
        result: What `curve_fit` returned for the other arguments.
        sigma: The errors of the points, to draw as bars.
        curve: The index of the curve to draw, if there are many.
        ax: Where to draw. The residuals take the bottom of its place.

    Examples:
        >>> import jaxdescent as jd
        >>> line = lambda t, base, slope: base + slope * t
        >>> ax = jd.plot.fit(jd.curve_fit(line, [0, 1, 2, 3, 4], [1.1, 2.9, 5.2, 6.8, 9.0]))
        >>> ax.figure.savefig("fit.png")
    """
    whole = model if isinstance(model, Fit) else result
    if whole is None:
        raise TypeError("fit needs a Fit, alone or after its model, xdata and ydata.")
    one = whole.curve(curve) if np.ndim(whole.success) else whole
    if isinstance(model, Fit):
        function, x, y, errors = _data(one)
    else:
        function, errors = model, None
        x, y = numbers(xdata, "xdata", wide=True), numbers(ydata, "ydata", wide=True)
        if y.ndim == np.ndim(whole.success) + 1 and x.shape in (y.shape, y.shape[-1:]):
            errors = (
                sigma if sigma is None else np.broadcast_to(numbers(sigma, "sigma"), y.shape)[curve]
            )
            x, y = np.broadcast_to(x, y.shape)[curve], y[curve]
    if np.ndim(one.success) or np.ndim(y) != 1 or np.shape(x) != y.shape:
        raise ValueError("fit draws one curve over one variable. Pick one of many with curve=.")
    is_log = ax is not None and ax.get_xscale() == "log"
    ends = np.nanmin(x[x > 0] if is_log else x), np.nanmax(x)
    grid = (np.geomspace if is_log else np.linspace)(*ends, 300)
    places = np.concatenate([grid, x]).astype(one.x.dtype)

    @functools.wraps(function)
    def values(p: Any) -> Any:
        return function(places, *p) + 0 * places

    found = Estimates.of(one, one._source).evaluate(values, ((), None), True)
    (line, fitted), (band, _) = (np.split(a[0], [grid.size]) for a in found)

    ax = axes(ax)
    dots: dict[str, Any] = {"fmt": "o", "ms": 3.5, "color": "0.25", "ecolor": GREY, "lw": 1}
    ax.errorbar(x, y, errors, label="data", **dots)
    (drawn,) = ax.plot(grid, line, label="fit", zorder=3)
    if np.isfinite(band := 2 * band).all():
        shade: dict[str, Any] = {"color": drawn.get_color(), "alpha": 0.25, "lw": 0}
        ax.fill_between(grid, line - band, line + band, label="± 2 standard errors", **shade)
    ax.legend()
    below = ax.inset_axes((0, -0.3, 1, 0.27), sharex=ax)
    below.axhline(0, color=drawn.get_color(), lw=1)
    below.errorbar(x, y - fitted, errors, **dots)
    below.set(xlabel="x", ylabel="residual")
    ax.set_ylabel("y")
    ax.tick_params(labelbottom=False)
    return ax


def _data(one: Fit) -> tuple[Any, ...]:
    """The model, x, y and sigma of a fit's first curve."""
    problem = one._call.problems[0]
    curves = problem.curves
    x, y = curves.first_x, curves.y[0]
    y = y if curves.used is None else np.where(curves.used[0], y, np.nan)
    if curves.weights is None or curves.whitens:
        return problem.model.function, x, y, None
    with np.errstate(divide="ignore"):
        return problem.model.function, x, y, 1 / np.broadcast_to(curves.weights, curves.y.shape)[0]


def profiles(result: Profile, *, ax: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Draw each variable's profile and its interval.

    Args:
        result: What `profile` returned.
        ax: One Axes for each variable.

    Examples:
        >>> import jax.numpy as jnp, jaxdescent as jd
        >>> poisson = lambda rate: rate - 3 * jnp.log(rate)
        >>> len(jd.plot.profiles(jd.profile(poisson, jd.minimize(poisson, 1.0))))
        1
    """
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
