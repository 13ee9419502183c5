"""Pictures of the histories of runs."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.flatten_util import ravel_pytree

from jaxdescent.base.precision import with_dtype
from jaxdescent.base.pytree import pick
from jaxdescent.objective.tracing import conversions
from jaxdescent.objective.variables.start import Start
from jaxdescent.plot.canvas import STAR, axes, finish_counting_plot, flatten, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxdescent.results.result import Result

Quantity = Literal["fun", "grad_norm", "step", "a0", "s", "alpha"]

_AXIS_LABELS = {"fun": "$f$", "grad_norm": r"$\|\nabla f\|$", "a0": "$a_0$", "alpha": r"$\alpha$"}


def convergence(
    result: Result,
    quantity: Quantity = "fun",
    *,
    label: str | None = None,
    f_min: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a recorded quantity against the iteration, one line per run, all in one colour.

    The axis is logarithmic unless a value is negative; `"s"` is always linear, and `"alpha"` is
    logarithmic on both sides of zero. To compare methods, call it again with the same `ax`.

    Args:
        result: One run or a batch, made with `history=True`.
        quantity: `"fun"`, `"grad_norm"` or `"step"`; or `"a0"`, `"s"` or `"alpha"`, for the
            methods that record them.
        label: The legend entry.
        f_min: If given, `"fun"` is drawn as the gap f − f_min.
        ax: Where to draw.

    Examples:
        >>> import jaxdescent as jd
        >>> problem = jd.problems.get("himmelblau")
        >>> r = jd.minimize(problem.fun, [0.0, 0.0], gtol=1e-2, max_steps=50, history=True)
        >>> jd.plot.convergence(r, "grad_norm").get_yscale()
        'log'
    """
    if quantity not in get_args(Quantity):
        raise ValueError(f"quantity must be one of {get_args(Quantity)}, got {quantity!r}.")
    history = _history(result)
    recorded = {"fun": history.fun, "grad_norm": history.grad_norm, "step": history.step}
    recorded.update(history.diagnostics)
    if quantity not in recorded:
        raise ValueError(f"This method does not record {quantity!r}, only {list(recorded)}.")
    nit = np.reshape(np.asarray(history.nit), (-1, history.nit.shape[-1]))
    values = np.asarray(recorded[quantity], dtype=float).reshape(nit.shape)
    ylabel = _AXIS_LABELS.get(quantity, quantity)
    if quantity == "fun" and f_min is not None:
        values, ylabel = np.maximum(values - float(f_min), 0), r"$f - f_{\min}$"

    ax = axes(ax)
    style: dict[str, Any] = {"lw": 1.8 if len(nit) == 1 else 1.0, "alpha": _opacity(len(nit))}
    for i, (x, y) in enumerate(zip(nit, values, strict=True)):
        (line,) = ax.plot(x[x >= 0], y[x >= 0], label=label if i == 0 else None, **style)
        style["color"] = line.get_color()

    # Earlier calls count too: a log axis would hide their negative values.
    drawn = np.concatenate([[], *(np.ravel(line.get_ydata()) for line in ax.lines)])
    if quantity == "alpha":
        ax.set_yscale("symlog", linthresh=1e-3)
    elif quantity != "s" and (drawn > 0).any() and not (drawn < 0).any():
        # An exact zero is a plunge off the axis, except for the step before the first update.
        ax.set_yscale("log", nonpositive="mask" if quantity == "step" else "clip")
    else:
        ax.set_yscale("linear")
    ax.set(xlabel="iteration", ylabel=ylabel)
    finish_counting_plot(ax)
    return ax


def paths(
    fun: Callable[..., Any],
    result: Result,
    bounds: Any,
    args: tuple[Any, ...] = (),
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each run's iterates over the contours of a function of two variables.

    Circles mark the starts, stars the ends of successful runs and crosses the other ends. To
    compare methods, call it again with the same `ax`: the contours are drawn once.

    Args:
        fun: The objective, `fun(x, *args)`.
        result: One run or a batch, made with `history=True`.
        bounds: The finite region to show: two `(low, high)` pairs or a `Bounds`.
        args: Further arguments of `fun`.
        label: The legend entry.
        ax: Where to draw.

    Examples:
        >>> import jaxdescent as jd
        >>> problem = jd.problems.get("himmelblau")
        >>> r = jd.minimize(problem.fun, [0.0, 0.0], gtol=1e-2, max_steps=50, history=True)
        >>> ax = jd.plot.paths(problem.fun, r, problem.box)
        >>> ax.figure.savefig("paths.png")
    """
    history = _history(result)
    if history.x is None:
        raise ValueError("This history has no x. Leave out history_x=False when you minimise.")
    points = flatten(history.x, history.nit.ndim)
    if points.shape[-1] != 2:
        raise ValueError(f"paths needs a problem with 2 variables, got {points.shape[-1]}.")
    used = np.reshape(np.asarray(history.nit) >= 0, (-1, history.nit.shape[-1]))
    runs = [run[keep] for run, keep in zip(points.reshape(*used.shape, 2), used, strict=True)]
    x, y = flatten(result.x, history.nit.ndim - 1).reshape(-1, 2).T
    success = np.ravel(np.asarray(result.success))
    window = _window(bounds)

    ax = axes(ax)
    if not any(artist.get_gid() == "contours" for artist in ax.collections):
        _contours(ax, *_sampled(fun, pick(result.x, (0,) * np.ndim(result.fun)), args, window))
    style: dict[str, Any] = {"lw": 1.3, "marker": ".", "ms": 3.5, "alpha": _opacity(len(runs))}
    for i, run in enumerate(runs):
        (line,) = ax.plot(*run.T, label=label if i == 0 else None, **style)
        style["color"] = line.get_color()
    color = style["color"]
    starts = np.concatenate([run[:1] for run in runs])
    ax.scatter(
        starts[:, 0], starts[:, 1], s=24, color="white", edgecolors=color, zorder=3, gid="starts"
    )
    ax.scatter(x[success], y[success], s=170, color=color, gid="converged", **STAR)
    ax.scatter(x[~success], y[~success], s=40, color="black", marker="x", zorder=4, gid="failed")
    ax.set(xlim=window[0], ylim=window[1], xlabel="x[0]", ylabel="x[1]")
    legend(ax)
    return ax


def _history(result: Result) -> Any:
    if result.history is None:
        raise ValueError("This result has no history: pass history=True when you minimise.")
    return result.history


def _window(bounds: Any) -> np.ndarray:
    """Any form of bounds on two variables as rows of (low, high)."""
    if hasattr(bounds, "lb"):
        window = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub, np.zeros(2))[:2])
    elif hasattr(bounds, "lower"):
        sides = [np.nan if side is None else side for side in (bounds.lower, bounds.upper)]
        window = np.column_stack([np.broadcast_to(flatten(side, 0), 2) for side in sides])
    else:
        window = np.array(bounds, dtype=float)
    if window.shape != (2, 2) or not np.isfinite(window).all() or (np.diff(window) <= 0).any():
        raise ValueError(f"bounds must give a finite low < high for both variables, got {bounds}.")
    return window


@with_dtype(lambda given: given["point"])
def _sampled(fun: Callable[..., Any], point: Any, args: Any, window: np.ndarray) -> tuple[Any, ...]:
    """A grid over the window and `fun` on it, in the structure and the precision of `point`."""
    example = Start.of(point, "x", False)
    flat, unravel = ravel_pytree(example.variables)
    x, y = np.meshgrid(*(np.linspace(low, high, 241) for low, high in window))
    grid = jnp.asarray(np.c_[x.ravel(), y.ravel()], flat.dtype)

    def value(row: Any) -> Any:
        """It is the first leaf, whether or not the objective also returns auxiliary data."""
        return jax.tree.leaves(fun(example.whole(unravel(row)), *args))[0]

    closed = conversions.make_jaxpr(jax.vmap(value), grid)[0]
    (values,) = jax.jit(jaxpr_as_fun(closed))(grid)
    return x, y, np.asarray(values, dtype=float).reshape(x.shape)


def _contours(ax: Axes, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> None:
    if not np.isfinite(z).any():
        raise ValueError("The objective is not finite anywhere inside the bounds.")
    # Levels at quantiles, denser near the bottom, resolve a valley whatever the scale of f.
    levels = np.unique(np.quantile(z[np.isfinite(z)], np.linspace(0, 1, 17) ** 2))
    if len(levels) > 1:
        greys = [str(shade) for shade in np.linspace(0.7, 1, len(levels) - 1)]
        ax.contourf(x, y, z, levels, colors=greys, zorder=0).set_gid("contours")
        ax.contour(x, y, z, levels, colors="0.55", linewidths=0.4, linestyles="solid", zorder=1)


def _opacity(lines: int) -> float:
    return float(np.clip(3 / np.sqrt(lines), 0.08, 1))
