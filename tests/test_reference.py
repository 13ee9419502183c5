"""The docstrings describe every public name, and docs/api.md follows them."""

import inspect
import re

import pytest

from jaxdescent.lane.method import Method
from tools import reference

PUBLIC = reference.public()
ITEMS = PUBLIC | {
    f"{name}.{key}": member
    for name, item in PUBLIC.items()
    for key, member in reference.members(item)
    if inspect.isfunction(member) and not name.startswith(("directions.", "steps."))
}


def listed(item):
    """The names under Args or Attributes."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: .*\n?)+)", inspect.getdoc(item), re.M)
    return set(re.findall(r"^    \**(\w+):", "".join(sections), re.M))


def described(item):
    """Also those of the function that it refers to, or of which it says to repeat them."""
    text = " ".join(inspect.getdoc(item).split())
    others = re.findall(r"arguments are those of `(\w+)`", text)
    repeated = re.findall(r"`(\w+)`", "".join(re.findall(r"Give the (.*?) of that call", text)))
    return listed(item).union(repeated, *(described(PUBLIC[other]) for other in others))


def test_every_argument_and_field_is_described_and_no_other():
    wrong = {}
    for name, item in ITEMS.items():
        own = (
            reference.fields(item) if inspect.isclass(item) else inspect.signature(item).parameters
        )
        own = set(own) - {"self"}
        if names := (own - described(item)) | (listed(item) - own):
            wrong[name] = names
    assert not wrong


def test_every_function_and_method_has_an_example():
    def needs_one(item):
        return inspect.isfunction(item) or issubclass(item, Method)

    docs = {name: inspect.getdoc(item) for name, item in PUBLIC.items() if needs_one(item)}
    assert not [name for name, text in docs.items() if "\nExamples:\n    >>> " not in text]


def test_the_list_of_names_is_up_to_date():
    if reference.page() != reference.PAGE.read_text(encoding="utf-8"):
        pytest.fail("Run python -m tools.reference.")
