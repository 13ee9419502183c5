"""What `curve_fit` returns."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.checks import require, warn
from jaxdescent.base.modes import relaxed
from jaxdescent.base.pytree import is_traced, map_arrays, on_device_exactly, on_host, pytree, static
from jaxdescent.fit import inference, prediction
from jaxdescent.fit.inference import Estimates
from jaxdescent.fit.parameters import require_known
from jaxdescent.fit.profile import Profile
from jaxdescent.fit.source import Source
from jaxdescent.results import storage, summary
from jaxdescent.results.attached import Attached
from jaxdescent.results.result import Result
from jaxdescent.results.status import Diagnosis, Status


@storage.stored
@pytree
@final
class Fit(Attached):
    """A fit of one curve, or of many along leading axes. It unpacks as SciPy's `popt, pcov`.

    Attributes:
        x: The parameters, in the order of `names`.
        stderr: Their standard errors: infinite where the data do not determine one, and zero
            for one that is fixed.
        covariance: Their covariance matrix.
        success: Whether `x` is a minimum.
        reduced_chi2: The sum of the squared, weighted residuals over `dof`.
        dof: The number of points used, less the number of free parameters.
        at_bound: True for a parameter on a bound, where its error bar misleads.
        result: The solver's `Result`.
        names: The names of the parameters. `fit[name]` is the value of one.
        points: The number of points used.
        noise: The scatter s of a weighted residual, which is 1 under `absolute_sigma`.
        absolute_sigma: Whether the noise was given, and not estimated.
        shared: The names of the shared parameters. If there are any, `reduced_chi2`, `dof`,
            `points` and `noise` are those of all the curves together.
        groups: The label of each curve, if `groups` was given.
        group_names: The names of the columns that those labels came from.
        correlation_factor: F such that `correlation` is F Fᵀ. Derived errors and bands come from
            it, since sums over the covariance would cancel.

    Examples:
        >>> import jaxdescent as jd
        >>> line = lambda t, base, slope: base + slope * t
        >>> fit = jd.curve_fit(line, [0, 1, 2, 3, 4], [1.1, 2.9, 5.2, 6.8, 9.0])
        >>> round(float(fit["slope"]), 2), int(fit.dof)
        (1.97, 3)
        >>> [round(float(end[1]), 2) for end in fit.conf_int(0.95)]
        [1.79, 2.15]
        >>> [round(float(v), 2) for v in fit.propagate(lambda slope: 2 * slope)]
        [3.94, 0.11]
        >>> round(float(fit.predict([10.0])[0]), 2)
        20.76
    """

    x: jax.Array
    stderr: jax.Array
    covariance: jax.Array
    success: jax.Array
    reduced_chi2: jax.Array
    dof: jax.Array
    at_bound: jax.Array
    result: Result
    names: tuple[str, ...] = static()
    points: Any = None
    noise: Any = None
    absolute_sigma: Any = None
    shared: tuple[str, ...] = static(default=())
    groups: Any = static(default=None)
    group_names: Any = static(default=None)
    correlation_factor: Any = None

    @property
    def message(self) -> Any:
        """Why each fit ended and what to try, with the parameters' names."""
        result = self.result
        if result.undetermined is not None:  # The Jacobian resolves more than values of f can.
            loose = np.asarray(result.undetermined) & ~(np.asarray(self.stderr) < np.abs(self.x))
            found = np.asarray(result.diagnosis)
            found = np.where(
                np.asarray(self.success) & ~loose.any(axis=-1), Diagnosis.ISOLATED, found
            )
            result = dataclasses.replace(result, undetermined=loose, diagnosis=found)
        return result.explained(self.names)

    @relaxed()
    def _pair(self) -> tuple[jax.Array, jax.Array]:
        """Unpacking drops `success`, so a single fit that failed raises, as in SciPy."""
        if not is_traced(self.success) and not np.ndim(self.success) and not self.success:
            if self.result.status != Status.STALLED:
                raise RuntimeError(f"Optimal parameters not found: {self.message}")
            warn(self.message, RuntimeWarning)
        if not is_traced(self.stderr) and (loose := np.isinf(self.stderr)).any():
            from scipy.optimize import OptimizeWarning  # It takes a tenth of a second to import.

            names = np.array(self.names)[loose.reshape(-1, len(self.names)).any(axis=0)].tolist()
            words = "Covariance of the parameters could not be estimated: the data do not determine"
            warn(f"{words} {summary.listing(names)}.", OptimizeWarning)
        return self.x, self.covariance

    def __iter__(self) -> Iterator[jax.Array]:
        return iter(self._pair())

    def __getitem__(self, index: int | slice | str) -> Any:
        """A parameter by its name, or else an entry of (`x`, `covariance`)."""
        return self.x[..., self._place(index)] if isinstance(index, str) else self._pair()[index]

    def _place(self, name: str) -> int:
        require_known([name], self.names, "The call")
        return self.names.index(name)

    def _full_output(self) -> tuple[Any, ...]:
        details = {"nfev": self.result.nfev, "njev": self.result.njev, "fvec": -self.residuals}
        return *self._pair(), details, self.message, np.where(self.success, 1, 0)[()]

    def covariance_of(self, first: str, second: str) -> Any:
        """Return one entry of `covariance`, for each curve.

        Args:
            first: The name of a parameter.
            second: That of another, or the same.
        """
        return self.covariance[..., self._place(first), self._place(second)]

    @property
    @relaxed()
    @np.errstate(all="ignore")
    def correlation(self) -> Any:
        """The correlation matrix. It is NaN for a parameter that is fixed or undetermined."""
        factor = Estimates.of(self, None).factor
        return inference.correlations(factor).reshape(self.covariance.shape)

    @property
    def aic(self) -> Any:
        """Akaike's criterion, N ln(χ²/N) + 2k. If the noise was given, it is χ² + 2k."""
        return self._criterion(lambda log_points: 2)

    @property
    def bic(self) -> Any:
        """Schwarz's criterion, with k ln N in the place of 2k."""
        return self._criterion(lambda log_points: log_points)

    @relaxed()
    @np.errstate(all="ignore")
    def _criterion(self, penalty: Callable[[Any], Any]) -> Any:
        if self.points is None:
            raise ValueError("This fit was stored without its number of points. Fit it again.")
        xp: Any = jnp if is_traced(self) else np
        points, dof, noise = (xp.asarray(a, float) for a in (self.points, self.dof, self.noise))
        reduced = xp.asarray(self.reduced_chi2)
        in_range = (reduced > xp.finfo(reduced.dtype).tiny ** 0.8) & (reduced < xp.inf)
        log = xp.where(in_range, xp.log(reduced.astype(float)), 2 * xp.log(noise))
        misfit = xp.where(self.absolute_sigma, reduced * dof, points * (log + xp.log(dof / points)))
        return misfit + (points - dof) * penalty(xp.log(points))

    @relaxed()
    def conf_int(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the ends x ± q·stderr of each parameter's interval, each shaped like `x`.

        q is Student's quantile for `dof` if the noise was estimated, and else the normal one.

        Args:
            level: The probability that the interval holds the true value.
        """
        factor = inference.quantile(level, self.dof, self.absolute_sigma)[..., None]
        x, stderr = np.asarray(self.x), np.asarray(self.stderr)
        half = (np.where(stderr == 0, 0, factor) * stderr).astype(x.dtype)
        return x - half, x + half

    @relaxed()
    def propagate(self, function: Callable[..., Any]) -> tuple[Any, Any]:
        """Return a derived quantity g and its standard error √(∇gᵀ C ∇g), for each curve.

        Args:
            function: Takes any of the parameters by name, and returns a number or an array.
        """
        function = inference.by_name(function, self.names)
        value, error = Estimates.of(self, self._source).evaluate(function, ((), None), True)
        shape = np.shape(self.success) + value.shape[1:]
        return value.reshape(shape)[()], error.reshape(shape)[()]

    @relaxed()
    def predict(
        self, x: Any = None, interval: str | None = None, level: float = 0.95, sigma: Any = None
    ) -> Any:
        """Return each curve's model or, with an `interval`, the triple (values, low, high).

        Args:
            x: Where to evaluate the model. By default it is each curve's own xdata, and the
                values are shaped like ydata, with NaN where x is missing.
            interval: "confidence" for a band that holds the true curve at each point, or
                "prediction" for one that holds a new measurement.
            level: The probability that it does.
            sigma: The error of that new measurement, in the units of the fit's `sigma`.
        """
        return prediction.predicted(self, self._call, x, interval, level, sigma)

    @property
    @relaxed()
    def residuals(self) -> Any:
        """(y - model) / sigma, shaped like ydata, with NaN for a point that was left out.

        For counts, they are the deviance residuals.
        """
        return prediction.residuals(self, self._call)

    @relaxed()
    def curve(self, index: Any = None, *, group: Any = None) -> "Fit":
        """Return one curve, or several, as a `Fit` of its own.

        Args:
            index: A position, a slice or a mask. A string is taken as `group`.
            group: One of the labels in `groups`.
        """
        batch = np.shape(self.success)
        if not batch:
            raise TypeError("This Fit holds one curve, so there is none to pick.")
        if (label := index if isinstance(index, str) else group) is not None:
            if label not in (self.groups or ()):
                raise KeyError(f"{label!r} is not among the groups of this fit.")
            index = self.groups.index(label)
        rows = np.arange(math.prod(batch)).reshape(batch)[
            np.s_[:] if index is None else on_host(index)
        ]

        def taken(leaf: Any) -> Any:
            if is_traced(leaf):
                return leaf.reshape(-1, *leaf.shape[len(batch) :])[rows]
            own = np.asarray(np.asarray(leaf).reshape(-1, *leaf.shape[len(batch) :])[rows])
            return on_device_exactly(own) if isinstance(leaf, jax.Array) else own

        groups = self.groups and tuple(self.groups[k] for k in rows.flat)
        fit = dataclasses.replace(map_arrays(taken, self), groups=groups)
        return fit if self._source is None else fit._attach(self._source.take(np.asarray(rows)))

    @relaxed()
    def profile(self, level: float | None = None, *, sigma: float = 1.0, **options: Any) -> Profile:
        """Return the profile of each parameter of one curve, and its interval.

        If the noise was estimated, the interval ends where χ²/s² has risen by the quantile of
        F(1, dof). The other curves of a shared parameter count to second order.

        Args:
            level: The probability that an interval holds the true value.
            sigma: With no `level`, that of so many normal deviations.
            **options: Those of `jd.profile`.
        """
        if np.ndim(self.success):
            raise ValueError(
                "profile takes one curve. Pick it first, as in fit.curve(0).profile()."
            )
        require("sigma", sigma, lambda v: 0 < v < 8, "between 0 and 8")
        level = math.erf(sigma / 2**0.5) if level is None else level
        deviations = float(inference.quantile(level, self.dof, self.absolute_sigma))
        return inference.profiled(self, self._call.problems[0], deviations, options)

    @property
    def _call(self) -> Source:
        if self._source is None:
            raise ValueError(
                "This Fit has lost its model and data, as it does in a file, a pickle or a JAX "
                "transform. Use the Fit that curve_fit returned, or fit.propagate(lambda *p: "
                "model(x, *p))."
            )
        return self._source

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one file of plain arrays, for `jd.load`.

        Args:
            path: The file, usually with the suffix `.npz`.
        """
        storage.write(path, self)

    @relaxed()
    def to_dict(self) -> dict[str, np.ndarray]:
        """Return columns for `pandas.DataFrame`, with a row for each curve."""
        x, errors = (np.reshape(a, (-1, len(self.names))).T for a in (self.x, self.stderr))
        columns = dict(zip(self.names, map(np.asarray, x), strict=True))
        columns |= {f"{n}_stderr": np.asarray(e) for n, e in zip(self.names, errors, strict=True)}
        return columns | {n: np.ravel(getattr(self, n)) for n in ("reduced_chi2", "dof", "success")}

    def to_pandas(self, level: float | None = None) -> Any:
        """Return a DataFrame with a row for each curve, indexed by any groups.

        Args:
            level: If given, each parameter also has the ends of that confidence interval.
        """
        import pandas as pd

        columns, batch = self.to_dict(), np.shape(self.success)
        if level is not None:
            for end, table in zip(("low", "high"), self.conf_int(level), strict=True):
                own = zip(self.names, table.reshape(-1, len(self.names)).T, strict=True)
                columns |= {f"{name}_{end}": column for name, column in own}
        ends = ("", "_stderr", "_low", "_high")
        order = [name + end for name in self.names for end in ends if name + end in columns]
        index = pd.MultiIndex.from_product(list(map(range, batch))) if batch[1:] else None
        if self.groups is not None and self.group_names[1:]:
            index = pd.MultiIndex.from_tuples(self.groups, names=self.group_names)
        elif self.groups is not None:
            index = pd.Index(self.groups, name=self.group_names[0])
        return pd.DataFrame({name: columns[name] for name in order} | columns, index)

    @relaxed()
    def _table(self) -> tuple[str, list[tuple[str, ...]]]:
        if is_traced(self):
            return "Fit", [("x", repr(self.x))]
        if np.ndim(self.success):
            good = np.asarray(self.success)
            title = f"Fit of {good.size:,} curves, of which {np.count_nonzero(good):,} succeeded"
            columns = [*np.asarray(self.x)[good].T, np.asarray(self.reduced_chi2)[good]]
            pairs = zip((*self.names, "reduced χ²"), columns, strict=True)
            rows = {name: summary.spread(column) for name, column in pairs}
            for k in map(self._place, self.shared if good.any() else ()):
                x, error = (np.asarray(a)[good][0, k] for a in (self.x, self.stderr))
                rows[self.names[k]] = f"{summary.number(x)} ± {error:.3g}, shared"
            return title, list(rows.items())
        title = (
            f"Fit: reduced χ² = {float(self.reduced_chi2):.4g} with {self.dof} degrees of freedom"
        )
        if not self.success or not np.isfinite(np.asarray(self.stderr)).all():
            title += f". {'' if self.success else 'It failed. '}{self.message}"
        columns = [np.asarray(a) for a in (self.x, self.stderr, self.at_bound)]
        return title, [
            (name, summary.number(x), f"± {error:.3g}", "on a bound" * bool(held))
            for name, x, error, held in zip(self.names, *columns, strict=True)
        ]

    def __repr__(self) -> str:
        return summary.text(*self._table())

    def _repr_html_(self) -> str:
        return summary.html(*self._table())
