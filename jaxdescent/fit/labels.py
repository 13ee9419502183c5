"""Align the Series and DataFrames that `curve_fit` is given, by their labels."""

from collections.abc import Sequence
from typing import Any

from jaxdescent.fit.groups import Groups, keys_of
from jaxdescent.objective.variables.labels import reordered
from jaxdescent.objective.variables.tables import is_labelled

_LOWER_NAMES = "lower", "low", "lo", "lb", "min"
_UPPER_NAMES = "upper", "high", "hi", "ub", "max"


def of_rows(xdata: Any, ydata: Any, groups: Any) -> Any:
    """The index to which the others are aligned: ydata's, or else that of xdata or of groups."""
    if is_labelled(ydata):
        return ydata.index
    shape = getattr(ydata, "shape", None) or (len(ydata) if isinstance(ydata, list) else 0,)
    others = xdata, *(() if groups is None else keys_of(groups))
    return next((a.index for a in others if is_labelled(a) and len(a) == shape[-1]), None)


def xdata_with(rows: Any, xdata: Any) -> Any:
    """An x with other labels than y's may be meant by position, as the last step's value is."""
    if type(xdata) in (list, tuple) and any(map(is_labelled, xdata)):
        return type(xdata)(xdata_with(rows, entry) for entry in xdata)
    if type(xdata) is dict:
        return {name: xdata_with(rows, entry) for name, entry in xdata.items()}
    if rows is None or not is_labelled(xdata) or xdata.index.equals(rows):
        return xdata
    is_shuffled = len(xdata) == len(rows) and rows.isin(xdata.index).all()
    is_shuffled = is_shuffled and xdata.index.isin(rows).all()
    return reordered(xdata, rows, "xdata", "ydata") if is_shuffled else xdata


def groups_with(rows: Any, groups: Any) -> Any:
    if rows is None:
        return groups
    keys = keys_of(groups)
    if not any(map(is_labelled, keys)):
        return groups
    return [reordered(k, rows, "groups", "the data") if is_labelled(k) else k for k in keys]


def sigma_with(rows: Any, ydata: Any, sigma: Any, table: Groups | None) -> Any:
    """The errors of the points or of each group, or a covariance matrix."""
    if not is_labelled(sigma):
        return sigma
    if table and len(sigma) == len(table.labels) != table.length:
        each = reordered(sigma, table.labels, "sigma", "groups").to_numpy(float)
        return table.spread(each)
    if rows is None:
        return sigma
    is_wide = is_labelled(ydata) and ydata.ndim == 2
    points = ydata.columns if is_wide and ydata.shape[1] > 1 else rows
    if sigma.ndim == 1:
        return reordered(sigma, points, "sigma", "the data")
    is_matrix = len(sigma) == sigma.shape[1] and sigma.index.isin(sigma.columns).all()
    is_matrix = is_matrix and not (is_wide and sigma.shape == ydata.shape)
    sigma = reordered(sigma, points if is_matrix else rows, "sigma", "the data")
    if is_wide and not is_matrix and not sigma.columns.isin(ydata.columns).any():
        return sigma  # The errors have columns of their own.
    return reordered(
        sigma, ydata.columns if is_wide and not is_matrix else points, "sigma", "the data", axis=1
    )


def of_curves(ydata: Any, table: Groups | None) -> Sequence[Any] | None:
    """The label of each curve, if they have any."""
    if table:
        return table.labels
    return ydata.index if is_labelled(ydata) and ydata.ndim == 2 and ydata.shape[1] > 1 else None


def by_parameter(option: Any, name: str, curves: Sequence[Any] | None) -> Any:
    """Turn what is labelled by parameter into a dict, and put each entry in the curves' order.

    The labels that pandas gives by default, 0, 1, 2, ..., stand for positions.
    """
    if isinstance(option, dict):
        return {key: by_curve(entry, name, curves) for key, entry in option.items()}
    if not is_labelled(option):
        return option
    if option.ndim == 2:
        option = by_curve(option, name, curves)
    labels = option.axes[-1]
    if not labels.is_unique:
        raise ValueError(f"{name} has the label {labels[labels.duplicated()][0]!r} more than once.")
    if labels.inferred_type == "string":
        return dict(option.items())
    return reordered(option, range(len(labels)), name, "the parameters", axis=option.ndim - 1)


def by_curve(entry: Any, name: str, curves: Sequence[Any] | None) -> Any:
    if type(entry) in (tuple, list) and any(map(is_labelled, entry)):  # A pair of limits.
        return [by_curve(limit, name, curves) for limit in entry]
    if curves is None or not is_labelled(entry):
        return entry
    return reordered(entry, curves, name, "the curves")


def bounds_by_parameter(bounds: Any, curves: Sequence[Any] | None) -> Any:
    """The same for each form of bounds. A DataFrame has a row or a column for each side."""
    if is_labelled(bounds) and bounds.ndim == 2:
        bounds = _sides(bounds)
    if type(bounds) in (tuple, list):
        return [by_parameter(side, "bounds", curves) for side in bounds]
    return by_parameter(bounds, "bounds", curves)


def _sides(table: Any) -> list[Any]:
    for oriented in (table, table.T):
        sides = {str(name).lower(): side for name, side in oriented.items()}
        lower = [sides[name] for name in _LOWER_NAMES if name in sides]
        upper = [sides[name] for name in _UPPER_NAMES if name in sides]
        if len(lower) == len(upper) == 1:
            return lower + upper
    is_by_rows = table.index.inferred_type == "string" and table.shape[1] == 2
    return [side for _, side in (table if is_by_rows else table.T).items()]
