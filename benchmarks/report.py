"""Write benchmark results into the documentation."""

import argparse
import os
import platform
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

import jax

DOCS = Path(__file__).resolve().parent.parent / "docs"


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    """Return a Markdown table. Cells go through `str`, so format numbers first."""
    titles = list(header)
    lines = [titles, ["---"] * len(titles), *rows]
    return "\n".join(
        "| " + " | ".join(str(cell).replace("|", r"\|") for cell in line) + " |" for line in lines
    )


def usable_cores() -> int:
    """Return the number of cores this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def environment(*packages: str) -> str:
    """Describe the hardware and the versions of Python, JAX and `packages` in one line."""
    cores = usable_cores()
    versions = ", ".join(f"{name} {version(name)}" for name in dict.fromkeys(("jax", *packages)))
    device = "" if jax.default_backend() == "cpu" else f" ({jax.devices()[0].device_kind})"
    return (
        f"{_cpu_model()}, {cores} core{'s' if cores > 1 else ''}, "
        f"JAX backend {jax.default_backend()}{device}; "
        f"Python {platform.python_version()}, {versions}."
    )


def write_section(doc: Path, name: str, text: str) -> None:
    """Replace what stands between `<!-- name -->` and `<!-- /name -->` in the page `doc`."""
    before, _, after = _split(doc, name)
    doc.write_text(f"{before}\n\n{text.strip()}\n\n{after}", encoding="utf-8")


def update_rows(
    doc: Path, name: str, header: Iterable[object], rows: Iterable[Sequence[object]]
) -> None:
    """In the table that fills a section, replace or add `rows`, matched by their first cell."""
    old, new = _split(doc, name)[1].strip().splitlines(), table(header, rows).splitlines()
    kept = old[2:] if old[:1] == new[:1] else []
    merged = {line.partition(" | ")[0]: line for line in kept + new[2:]}
    write_section(doc, name, "\n".join([*new[:2], *merged.values()]))


def choices(known: Iterable[str]) -> Callable[[str], list[str]]:
    """Return an argparse type that reads "a,b" as a subset of `known`, in the order of `known`."""
    names = list(known)

    def parse(text: str) -> list[str]:
        given = {name.strip() for name in text.split(",")}
        if unknown := given - set(names):
            raise argparse.ArgumentTypeError(
                f"unknown {sorted(unknown)}; choose from {','.join(names)}"
            )
        return [name for name in names if name in given]

    return parse


def _split(doc: Path, name: str) -> tuple[str, str, str]:
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = doc.read_text(encoding="utf-8").partition(start)
    inside, found, after = rest.partition(end)
    if not found:
        raise ValueError(f"{doc.name} needs the marker {start} followed by {end}.")
    return before + start, inside, end + after


def _cpu_model() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        for line in cpuinfo.read_text().splitlines():
            if line.startswith("model name"):
                return " ".join(line.partition(":")[2].split())
    return platform.processor() or platform.machine()
