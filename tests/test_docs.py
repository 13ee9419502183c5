"""The examples of the README, the manual and the docstrings run, in JAX's default float32 mode.

The Python blocks of a page share a namespace. A block that cannot run here has the line
`<!-- not run: the reason -->` above it, and is only parsed.
"""

import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest

import jaxdescent as jd

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run: .+ -->\n+)?```python\n((?s:.*?))^```", re.MULTILINE)
API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")


def blocks(page):
    """Each block's code, padded so that a traceback has the page's line numbers, and its marker."""
    text = page.read_text(encoding="utf-8")
    return [("\n" * text.count("\n", 0, m.start(2)) + m[2], m[1]) for m in BLOCK.finditer(text)]


def docstrings():
    modules = [module.name for module in pkgutil.walk_packages(jd.__path__, "jaxdescent.")]
    for name in ["jaxdescent", *modules]:
        found = doctest.DocTestFinder().find(importlib.import_module(name), globs={})
        yield from (docstring for docstring in found if docstring.examples)


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)  # Not a context, so that a page can turn it on.
    yield
    jax.config.update("jax_enable_x64", before)
    plt.close("all")


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_a_page_runs(page, as_a_user):
    namespace = {"__name__": "__main__"}
    for source, not_run in blocks(page):
        code = compile(source, str(page), "exec")
        if not not_run:
            exec(code, namespace)


@pytest.mark.parametrize("docstring", list(docstrings()), ids=lambda docstring: docstring.name)
def test_a_docstring_shows_what_happens(docstring, as_a_user):
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(docstring, out=report.append)
    assert not outcome.failed, "".join(report)


def test_links_between_pages_lead_somewhere():
    broken = [
        f"{page.name}: {target}"
        for page in PAGES
        for target in re.findall(r"\]\(([\w./-]+\.\w+)(?:#[^)]*)?\)", page.read_text("utf-8"))
        if not (page.parent / target).exists()
    ]
    assert not broken


def public():
    """Every exported name, with its object."""
    for name in jd.__all__:
        item = getattr(jd, name)
        yield name, item
        if inspect.ismodule(item):
            yield from ((member, getattr(item, member)) for member in item.__all__)


def test_the_reference_has_every_public_name():
    assert not [name for name, _ in public() if not re.search(rf"`(\w+\.)?{name}[`(]", API)]


def test_the_reference_has_every_argument_and_field():
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", API))))
    internal = (jd.directions.Point, jd.steps.Line, jd.steps.Trial)  # Told in their docstrings.
    missing = [status.name for status in jd.Status if status.name not in words]
    for name, item in public():
        if inspect.isfunction(item) or (dataclasses.is_dataclass(item) and item not in internal):
            missing += [f"{name}.{p}" for p in inspect.signature(item).parameters if p not in words]
    assert not missing
