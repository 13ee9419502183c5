"""Fit along the dimensions of a DataArray. It needs xarray, and dask for lazy arrays."""

import functools
import math
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np

from jaxdescent.base import precision
from jaxdescent.base.modes import relaxed
from jaxdescent.fit import curve_fit as fitting
from jaxdescent.fit.curves import abscissa
from jaxdescent.fit.parameters import Parameters
from jaxdescent.objective.kinds.squares import LeastSquares
from jaxdescent.objective.tracing.trace import try_precision
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.start import Start

__all__ = ["curve_fit"]

_SUMMARY = {"reduced_chi2": None, "dof": np.int32, "status": np.int32, "success": bool}
# A fit uses every core, and the chunks that come later find its code compiled.
_one_at_a_time = threading.Lock()


def curve_fit(
    model: Callable[..., Any],
    data: Any,
    dim: Hashable | list[Hashable],
    p0: Any = None,
    *,
    sigma: Any = None,
    bounds: Any = None,
    **options: Any,
) -> Any:
    """Fit `model(x, *p)` along `dim`, at each point of the other dimensions of `data`.

    It returns a Dataset with each parameter, its `<name>_stderr`, `reduced_chi2`, `dof`, `status`
    and `success`. On dask chunks that is lazy. By default, NaNs are left out. The numbers have the
    dtype of the computation, for which the coordinate counts as data.

    Args:
        model: As for `jd.curve_fit`.
        data: A DataArray.
        dim: The coordinate that is x. With a list of them, x has a row for each.
        p0: As for `jd.curve_fit`. Its entries may be DataArrays, which are broadcast by the names
            of their dimensions. It may be a Dataset, such as an earlier fit.
        sigma: The error of each point, which may be a DataArray.
        bounds: As for `jd.curve_fit`. Each limit may be a DataArray.
        **options: Those of `jd.curve_fit`. With `shared`, all the chunks are fitted as one.

    Examples:
        >>> import xarray as xr, jaxdescent as jd
        >>> data = xr.DataArray([[2.0, 4, 6], [3, 6, 9]], {"t": [1, 2, 3]}, ("pixel", "t"))
        >>> maps = jd.xarray.curve_fit(lambda t, slope: slope * t, data, "t")
        >>> maps.slope.round(3).values.tolist()
        [2.0, 3.0]
    """
    import xarray as xr

    if not isinstance(data, xr.DataArray):
        raise TypeError(f"data must be a DataArray, not {type(data).__name__}.")
    fitted = list(dim) if isinstance(dim, list | tuple) else [dim]
    x, along = _abscissa(data, fitted)
    if isinstance(p0, xr.Dataset):  # Such as an earlier fit.
        p0 = {name: p0[name] for name in Parameters.of(model, None, None).names if name in p0}
    order = list(p0) if isinstance(p0, Mapping) else None  # JAX sorts the keys of a dict.
    leaves, treedef = jax.tree.flatten((p0 if order is None else dict(p0), bounds))
    places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, xr.DataArray)]
    labelled = [leaves[k] for k in places]
    for array in (*labelled, *[sigma] * isinstance(sigma, xr.DataArray)):
        allowed = set(data.dims) - (set() if array is sigma else set(along))
        if unknown := set(array.dims) - allowed:
            raise ValueError(
                f"A start, a bound or sigma cannot have the dimension {unknown.pop()!r}."
            )
    leaves = [math.nan if k in places else leaf for k, leaf in enumerate(leaves)]
    parameters = Parameters.of(model, *_restored(treedef, leaves, order))
    names = parameters.holding(model, options.get("fixed"), True)[0].names
    if clash := set(names) & {*_SUMMARY, *data.coords, *data.dims} - {*along, *fitted}:
        raise ValueError(f"The result already has a {clash.pop()!r}. Rename that parameter.")

    arrays = [x, sigma, p0, data]  # Those that set the precision. A lazy one is not computed.
    arrays = jax.tree.map(_type_if_lazy, arrays)
    wide = _precision(model, x, len(names), arrays, dtype=options.get("dtype"))
    options = {"nan_policy": "omit"} | options | {"dtype": wide}
    cores = [data, sigma.broadcast_like(data)] if isinstance(sigma, xr.DataArray) else [data]
    if cores[1:]:
        options["sigma_kind"] = "errors"
    else:
        options["sigma"] = sigma
        if np.shape(sigma) == x.shape[-1:] * 2 and np.size(sigma) != data.size:
            options.setdefault("sigma_kind", "covariance")  # Whatever the size of a chunk.
    inputs, capacity = [*cores, *labelled], 0
    if any(array.chunks for array in inputs):
        options = {"progress": False} | options
        if options.get("checkpoint") is not None:
            raise ValueError("Chunks cannot share a checkpoint. Write the lazy result to disk.")
        whole = data.dims if options.get("shared") else along
        inputs = [a.chunk({d: -1 for d in whole if d in a.dims}) for a in inputs]
        inputs = list(xr.unify_chunks(*inputs))
        capacity = math.prod(max(own) for d, own in inputs[0].chunksizes.items() if d not in along)
    given = model, x, (treedef, leaves, places, order), capacity
    found = xr.apply_ufunc(
        functools.partial(_fit_block, *given, len(along), options),
        *inputs,
        input_core_dims=[along] * len(cores) + [[]] * len(labelled),
        output_core_dims=[[]] * (2 * len(names) + len(_SUMMARY)),
        dask="parallelized",
        output_dtypes=[wide] * 2 * len(names) + [dtype or wide for dtype in _SUMMARY.values()],
        keep_attrs=False,
    )
    labels = (*(name + end for name in names for end in ("", "_stderr")), *_SUMMARY)
    result = xr.Dataset(dict(zip(labels, found, strict=True)))
    kept = {name: coord for name, coord in data.coords.items() if name in result.coords}
    return result.assign_coords(kept)


def _type_if_lazy(array: Any) -> Any:
    return np.zeros(0, array.dtype) if getattr(array, "chunks", None) else array


@precision.with_dtype(lambda given: given["arrays"])
@relaxed()
def _precision(model: Any, x: np.ndarray, count: int, arrays: Any, dtype: Any = None) -> str:
    """The dtype in which `jd.curve_fit` would compute, which a lazy result must know beforehand."""
    start = Start.of(np.ones(count), "p0")
    if precision.is_trial() and x.dtype.kind in "biuf":
        try_precision(LeastSquares(lambda p, x: model(x, *p)), start, Arguments.of(abscissa(x)))
    return start.layout.dtype.name


def _abscissa(data: Any, wanted: list[Hashable]) -> tuple[np.ndarray, list[Hashable]]:
    """The values of x, and the dimensions that they run along."""
    import xarray as xr

    for name in wanted:
        if name not in data.coords and name not in data.dims:
            known = ", ".join(map(repr, dict.fromkeys([*data.dims, *data.coords])))
            raise ValueError(f"data has no dimension or coordinate {name!r}. It has {known}.")
    coords = xr.broadcast(*(data[name] for name in wanted))
    rows = np.stack([np.ravel(coord.values) for coord in coords])
    return rows if wanted[1:] else rows[0], list(coords[0].dims)


def _restored(treedef: Any, leaves: list[Any], order: Any) -> tuple[Any, Any]:
    """p0 and the bounds. A list with an array among its entries gets the parameters' axis last."""
    p0, bounds = treedef.unflatten(leaves)

    def stacked(entries: Any) -> Any:
        is_mixed = isinstance(entries, list | tuple) and any(map(np.ndim, entries))
        return np.stack(np.broadcast_arrays(*entries), -1).astype(float) if is_mixed else entries

    p0 = {name: p0[name] for name in order} if isinstance(p0, Mapping) else stacked(p0)
    return p0, tuple(map(stacked, bounds)) if isinstance(bounds, list | tuple) else bounds


@relaxed()
def _fit_block(
    model: Any,
    x: np.ndarray,
    given: Any,
    capacity: int,
    axes: int,
    options: Any,
    *arrays: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """A smaller chunk is filled up to `capacity` curves, so that all share their compiled code."""
    treedef, leaves, places, order = given
    cores = len(arrays) - len(places)
    batch, size = arrays[0].shape[: arrays[0].ndim - axes], x.shape[-1]
    count = math.prod(batch)
    rows = np.minimum(np.arange(capacity), count - 1) if capacity > count else np.s_[:]
    y, *sigma = (array.reshape(count, size)[rows] for array in arrays[:cores])
    leaves = list(leaves)
    for k, array in zip(places, arrays[cores:], strict=True):
        leaves[k] = np.broadcast_to(array, batch).reshape(count)[rows]
    p0, bounds = _restored(treedef, leaves, order)
    options = options | ({"sigma": sigma[0]} if sigma else {})
    with _one_at_a_time:
        fit = fitting.curve_fit(model, x, y, p0, bounds=bounds, **options)
    both = np.stack([np.asarray(fit.x).T, np.asarray(fit.stderr).T], axis=1)
    summary = fit.reduced_chi2, fit.dof, fit.result.status, fit.success
    dtypes = [options["dtype"]] * (2 * len(both)) + [
        d or options["dtype"] for d in _SUMMARY.values()
    ]
    columns = zip((*both.reshape(-1, len(y)), *summary), dtypes, strict=True)
    return tuple(np.array(column, dtype)[:count].reshape(batch) for column, dtype in columns)
