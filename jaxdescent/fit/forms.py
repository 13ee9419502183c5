"""Find the form in which a model can be called: see `Model`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdescent.fit.curves import abscissa
from jaxdescent.fit.groups import Groups, gathered
from jaxdescent.fit.model import Model, as_given
from jaxdescent.objective.host.failures import Untraced, to_try
from jaxdescent.objective.variables import tables

T = TypeVar("T")


def first_that_works(
    fit: Callable[[Model], T],
    model: Model,
    xdata: Any,
    shape: tuple[int, ...],
    p: Any,
    table: Groups | None,
) -> T:
    """Nearly every model can be traced with xdata as numbers, so that is tried first.

    `shape` is that of ydata, and p is one start.
    """
    error: Exception
    try:
        return fit(model)
    except (Untraced, tables.NotNumbers) as failure:
        error = failure.error if isinstance(failure, Untraced) else failure
    if table:
        longest = np.flatnonzero(table.sizes == table.sizes.max())
        longest = longest[to_try(len(longest))]
        xdata = gathered(xdata, table.rows(longest[:, None], np.arange(table.sizes.max())))
    try:
        x = abscissa(xdata, bool(table))
    except tables.NotNumbers:
        x = None
    pairs = zip(getattr(x, "shape", ())[:-1], shape[:-1], strict=False)
    common = np.cumprod([own == theirs for own, theirs in pairs], dtype=int).sum()
    peels = range(1, 2) if table else range(1 + common)
    try:
        adapted = model.adapted(xdata, x, p, peels, error)
    except Exception as own:
        raise _about_dates(model, xdata, p) or own from own.__cause__
    try:
        return fit(adapted)
    except Untraced as failure:
        error = failure.error
    raise error


def _about_dates(model: Model, xdata: Any, p: Any) -> TypeError | None:
    """The error to raise if the model fails only because xdata holds dates."""
    columns = tables.columns_of(xdata)
    if not columns:
        has_dates = any(map(tables.holds_dates, jax.tree.leaves(xdata)))
        return tables.refusal_of_dates("xdata") if has_dates else None

    def runs(counted: list[Any]) -> bool:
        """With those columns as plain numbers."""
        changed = {name: np.arange(1.0, 1 + len(columns[name])) for name in counted}
        given = tables.with_columns(xdata, changed)
        as_arrays = tables.Columns.of if tables.is_table(xdata) else as_given
        forms = (
            Model(model.function, constant=(given,), read=read, on_host=True)
            for read in (as_given, as_arrays)
        )
        return any(form.runs(None, 0, p) for form in forms)

    dates = [name for name, column in columns.items() if tables.holds_dates(column)]
    for name in dates if dates and runs(dates) else ():
        if not runs([other for other in dates if other != name]):
            return tables.refusal_of_dates(f"The column {name!r}")
    return None
