"""Write the list of names in docs/api.md from the signatures and the docstrings."""

import dataclasses
import enum
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jaxdescent as jd
from jaxdescent.lane.method import Method

PAGE = Path(__file__).resolve().parent.parent / "docs" / "api.md"
START, END = "<!-- written by python -m tools.reference -->", "<!-- end -->"

_GROUPS = {
    "Solving": "minimize minimize_batch Bounds Constraint LeastSquares",
    "Searching": "multistart global_minimize psdm",
    "Fitting": "curve_fit xarray.curve_fit covariance profile",
    "Results": "Result Status Diagnosis History Fit Covariance Profile Survey Minima Effort load "
    "Interrupted ObjectiveError",
    "Optax": "from_optax to_optax",
    "Parts of a method": "pytree static",
}
_MODULES = {
    "directions": "Parts of a method",
    "steps": "Parts of a method",
    "plot": "Plots",
    "problems": "Test problems",
}
_BASES = jd.directions.Direction, jd.steps.Step
# A name on the page is kept for good, so what serves only the library's own parts is left off.
_UNLISTED = "holding", "waits", "iterate"
_PARTLY_INTERNAL = jd.directions.Point, jd.steps.Line, jd.steps.Trial


def public() -> dict[str, Any]:
    """Every exported function and class, by its path from `jd`."""
    found = {}
    for name in jd.__all__:
        if inspect.ismodule(item := getattr(jd, name)):
            found |= {f"{name}.{member}": getattr(item, member) for member in item.__all__}
        else:
            found[name] = item
    return found


def groups() -> dict[str, dict[str, Any]]:
    """The same by section. A name that is in none raises `KeyError`."""
    left, titles = public(), [*_GROUPS, "Plots", "Test problems"]
    titles.insert(titles.index("Optax"), "Methods")
    found = {t: {name: left.pop(name) for name in _GROUPS.get(t, "").split()} for t in titles}
    for name, item in left.items():
        is_method = inspect.isclass(item) and issubclass(item, Method)
        found["Methods" if is_method else _MODULES[name.partition(".")[0]]][name] = item
    return found


def is_record(item: Any) -> bool:
    """Whether it is a class that users read, and do not construct."""
    return inspect.isclass(item) and "\nAttributes:" in inspect.getdoc(item)


def members(item: Any) -> Iterator[tuple[str, Any]]:
    """The documented methods and properties of a record or a base class."""
    for name, member in vars(item).items() if is_record(item) or item in _BASES else ():
        is_public = name == "__call__" or not (name.startswith("_") or name in _UNLISTED)
        is_code = isinstance(member, property) or inspect.isfunction(member)
        if is_public and is_code and member.__doc__:
            yield name, member


def fields(item: Any) -> list[str]:
    if issubclass(item, enum.Enum):
        return [member.name for member in item]
    if dataclasses.is_dataclass(item):
        return [field.name for field in dataclasses.fields(item)]
    return list(inspect.signature(item).parameters)


def call(name: str, item: Any) -> str:
    """The name, with its parameters but without their types."""
    if isinstance(item, property) or is_record(item) or item in _BASES:
        return name
    own = [p for p in inspect.signature(item).parameters.values() if p.name != "self"]
    plain = [p.replace(annotation=p.empty) for p in own]
    plain = [p.replace(default=...) if p.default is dataclasses.MISSING else p for p in plain]
    return f"{name}{inspect.Signature(plain)}".replace("Ellipsis", "...")


def _summary(item: Any) -> str:
    return " ".join(inspect.getdoc(item).partition("\n\n")[0].split())


def _entry(name: str, item: Any) -> str:
    lines = [f"- `{call(name, item)}`", f"  {_summary(item)}"]
    if is_record(item) and item not in _PARTLY_INTERNAL:
        lines.append(f"  It has {', '.join(f'`{field}`' for field in fields(item))}.")
    lines += [f"    - `{call(key, member)}`: {_summary(member)}" for key, member in members(item)]
    return "\n".join(lines)


def page(entry: Callable[[str, Any], str] = _entry) -> str:
    """The text of docs/api.md, with an `entry` for each name."""
    text, sections = PAGE.read_text(encoding="utf-8"), []
    for title, items in groups().items():
        sections += [f"## {title}", "\n".join(entry(*pair) for pair in items.items())]
    return "\n\n".join([text.partition(START)[0] + START, *sections, END + text.partition(END)[2]])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
