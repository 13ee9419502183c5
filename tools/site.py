"""MkDocs hooks: add the pages and data outside docs/, and expand the reference."""

import inspect
import posixpath
import re
import sys
import textwrap
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))

from tools import reference  # noqa: E402

_OUTSIDE = "*.md", "benchmarks/README.md", "benchmarks/results/**/*.*", "notebooks/*.ipynb"
_LINK = re.compile(r"(?<=\]\()[\w./-]+\.\w+(?=[#)])")


def _on_site(path: str) -> str:
    """The place of one of the repository's files."""
    return path.removeprefix("docs/")


def on_files(files: Files, config: Any) -> Files:
    for file in (file for pattern in _OUTSIDE for file in sorted(ROOT.glob(pattern))):
        place = file.relative_to(ROOT).as_posix()
        files.append(File.generated(config, place, abs_src_path=str(file)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for the repository, where the manual is one folder down."""
    if page.file.src_uri == reference.PAGE.name:
        markdown = reference.page(_entry)
    source = Path(page.file.abs_src_path).resolve().relative_to(ROOT).as_posix()

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        return posixpath.relpath(_on_site(target), posixpath.dirname(_on_site(source)) or ".")

    return _LINK.sub(moved, markdown)


def _entry(name: str, item: Any) -> str:
    """The whole docstrings of an item and its members, for mkdocstrings to lay out."""
    path = f"{_module(item)}.{item.__name__}"
    parts = [_block("###", name, item, path)]
    for key, member in reference.members(item):
        parts.append(_block("####", f"{item.__name__}.{key}", member, f"{path}.{key}"))
    return "\n".join(parts)


def _block(level: str, name: str, item: Any, path: str) -> str:
    call = textwrap.fill(reference.call(name, item), 80, subsequent_indent="    ")
    return (
        f"{level} `{name}`\n\n" + f"```python\n{call}\n```\n\n" * (call != name) + f"::: {path}\n"
    )


def _module(item: Any) -> str:
    """Where it is defined. `__module__` is the public one, which pickles name."""
    if inspect.isfunction(item):
        return inspect.unwrap(item).__globals__["__name__"]
    return next(
        name
        for name, module in sys.modules.items()
        if name.startswith("jaxdescent.")
        and vars(module).get(item.__name__) is item
        and hasattr(module, "__file__")
        and re.search(rf"^class {item.__name__}\b", inspect.getsource(module), re.MULTILINE)
    )
