"""Labels that are neither numbers nor strings, as plain parts and back: dates, times and bins."""

import datetime
import decimal
import fractions
import pathlib
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any

# Each of these is rebuilt from its `str`.
_FROM_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "fraction": (fractions.Fraction, fractions.Fraction),
    "uuid": (uuid.UUID, uuid.UUID),
    "path": (pathlib.PurePath, pathlib.Path),
}


def describe(label: Any) -> tuple[Any, ...] | None:
    """Its kind and its parts, or None if it is of no such kind."""
    kind = type(label).__name__ if type(label).__module__.startswith("pandas") else None
    if kind == "Timestamp":
        return kind, label.isoformat(), _zone(label), label.unit
    if kind == "Timedelta":
        return kind, label.to_timedelta64()
    if kind == "Period":
        return kind, label.ordinal, label.freqstr
    if kind == "Interval":
        ends = (end.item() if hasattr(end, "item") else end for end in (label.left, label.right))
        return kind, *ends, label.closed
    if isinstance(label, datetime.datetime):
        return "datetime", label.isoformat(), _zone(label)
    if isinstance(label, datetime.timedelta):
        return "timedelta", label.days, label.seconds, label.microseconds
    kinds = (name for name, (cls, _) in _FROM_TEXT.items() if isinstance(label, cls))
    return next(((name, str(label)) for name in kinds), None)


def build(kind: str, *parts: Any) -> Any:
    if kind in _FROM_TEXT:
        return _FROM_TEXT[kind][1](*parts)
    if kind == "datetime":
        moment = datetime.datetime.fromisoformat(parts[0])
        return moment.astimezone(zoneinfo.ZoneInfo(parts[1])) if parts[1] else moment
    if kind == "timedelta":
        return datetime.timedelta(*parts)
    import pandas as pd

    if kind == "Timestamp":
        moment = pd.Timestamp(parts[0]).as_unit(parts[2])
        return moment.tz_convert(parts[1]) if parts[1] else moment
    if kind == "Period":
        return pd.Period(ordinal=parts[0], freq=parts[1])
    return {"Timedelta": pd.Timedelta, "Interval": pd.Interval}[kind](*parts)


def _zone(moment: Any) -> str | None:
    """Its name, in `zoneinfo` or in pytz. The offset from UTC is part of the text."""
    return getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)
