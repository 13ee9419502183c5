"""What `curve_fit` returns."""

import dataclasses
import os
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxdescent.base.modes import relaxed
from jaxdescent.base.pytree import is_traced, pytree, static
from jaxdescent.results import storage, summary
from jaxdescent.results.result import Result
from jaxdescent.results.status import Diagnosis, Status


@storage.stored
@pytree
class Fit:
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

    @property
    def message(self) -> Any:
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
        """Unpacking drops `success`, so a single fit that failed speaks up, as in SciPy."""
        if not is_traced(self.success) and not np.ndim(self.success) and not self.success:
            if self.result.status != Status.STALLED:
                raise RuntimeError(f"Optimal parameters not found: {self.message}")
            warnings.warn(self.message, RuntimeWarning, stacklevel=4)
        if not is_traced(self.stderr) and (loose := np.isinf(self.stderr)).any():
            from scipy.optimize import OptimizeWarning  # It takes a tenth of a second to import.

            names = np.array(self.names)[loose.reshape(-1, len(self.names)).any(axis=0)].tolist()
            words = "Covariance of the parameters could not be estimated: the data do not determine"
            warnings.warn(f"{words} {summary.listing(names)}.", OptimizeWarning, stacklevel=4)
        return self.x, self.covariance

    def __iter__(self) -> Iterator[jax.Array]:
        return iter(self._pair())

    def __getitem__(self, index: int | slice) -> Any:
        return self._pair()[index]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one file of plain arrays, for `jd.load`."""
        storage.write(path, self)

    @relaxed()
    def to_dict(self) -> dict[str, np.ndarray]:
        """Return columns for `pandas.DataFrame`, with a row for each curve."""
        x, errors = (np.reshape(a, (-1, len(self.names))).T for a in (self.x, self.stderr))
        columns = dict(zip(self.names, map(np.asarray, x), strict=True))
        columns |= {f"{n}_stderr": np.asarray(e) for n, e in zip(self.names, errors, strict=True)}
        return columns | {n: np.ravel(getattr(self, n)) for n in ("reduced_chi2", "dof", "success")}

    @relaxed()
    def _table(self) -> tuple[str, list[tuple[str, ...]]]:
        if is_traced(self):
            return "Fit", [("x", repr(self.x))]
        if np.ndim(self.success):
            good = np.asarray(self.success)
            title = f"Fit of {good.size:,} curves, of which {np.count_nonzero(good):,} succeeded"
            columns = [*np.asarray(self.x)[good].T, np.asarray(self.reduced_chi2)[good]]
            pairs = zip((*self.names, "reduced χ²"), columns, strict=True)
            return title, [(name, summary.spread(column)) for name, column in pairs]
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
