"""Put what pandas has labelled in the order of other labels."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxdescent.objective.variables.bounds import Bounds
from jaxdescent.objective.variables.tables import is_labelled


def reordered(data: Any, labels: Sequence[Any], name: str, owner: str, axis: int = 0) -> Any:
    """The entries of `data` that have the `owner`'s labels, in their order."""
    import pandas as pd

    own, wanted = data.axes[axis], labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if own.equals(wanted):
        return data
    remedy = "To match them by position, pass its .to_numpy()."
    if not own.is_unique:
        raise ValueError(
            f"{name} cannot be aligned with {owner}: its labels differ from those, and it has "
            f"{own[own.duplicated()].tolist()[0]!r} more than once. {remedy}"
        )
    places = own.get_indexer_for(wanted)
    if (places < 0).any():
        raise ValueError(
            f"{name} is aligned with {owner} by its labels, but it lacks the label "
            f"{wanted[places < 0].tolist()[0]!r}. {remedy}"
        )
    return data.take(places, axis=axis)


def like_start(option: Any, start: Any, name: str) -> Any:
    """Align the Series in `bounds` or `fixed` with the labels or the keys of the start."""
    if isinstance(option, Bounds):
        start = option.lower if start is None else start
        return Bounds(*(like_start(side, start, name) for side in (option.lower, option.upper)))
    if not is_labelled(option) or option.ndim != 1:
        return option
    if is_labelled(start):
        return reordered(option, start.axes[-1], name, "the start").tolist()
    if isinstance(start, Mapping) and option.index.inferred_type == "string":
        option = reordered(option, sorted(start), name, "the start")
        return option.tolist() if option.dtype == object else option.to_dict()
    return option
