"""The examples of the README, the manual and the docstrings run, in JAX's default float32 mode.

The Python blocks of a page share a namespace. A block that cannot run here has the line
`<!-- not run: the reason -->` above it, and is only parsed.
"""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest

import jaxdescent as jd
from benchmarks import summary

ROOT = Path(__file__).parent.parent
PAGES = [
    page for folder in (".", "docs", "benchmarks") for page in sorted((ROOT / folder).glob("*.md"))
]
BLOCK = re.compile(r"^(<!-- not run: .+ -->\n+)?```python\n((?s:.*?))^```", re.MULTILINE)


def blocks(page):
    """Each block's code, padded so that a traceback has the page's line numbers, and its marker."""
    text = page.read_text(encoding="utf-8")
    return [("\n" * text.count("\n", 0, m.start(2)) + m[2], m[1]) for m in BLOCK.finditer(text)]


def case(page):
    is_first = page.name in ("README.md", "tutorial.md")
    return pytest.param(page, id=page.name, marks=() if is_first else pytest.mark.slow)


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


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("page", list(map(case, filter(blocks, PAGES))))
def test_a_page_runs(page, as_a_user):
    namespace = {"__name__": "__main__"}
    for source, not_run in blocks(page):
        code = compile(source, str(page), "exec")
        if not not_run:
            exec(code, namespace)


@pytest.mark.slow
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


def test_the_summary_is_that_of_the_data_files():
    assert summary.page() == summary.PAGE.read_text(encoding="utf-8")


def test_every_status_that_is_a_failure_has_its_remedy():
    page = (ROOT / "docs" / "failures.md").read_text(encoding="utf-8")
    assert not [s for s in jd.Status if s > jd.Status.F_TARGET and f"| `{s.name}` |" not in page]
