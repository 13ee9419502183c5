"""Tables of results, and the CSV files in `results/` that hold them."""

import argparse
import csv
import os
import platform
import subprocess
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jax

ROOT = Path(__file__).resolve().parent.parent
DOCS, RESULTS = ROOT / "docs", ROOT / "benchmarks" / "results"


class Table(NamedTuple):
    """It prints as Markdown."""

    header: list[str]
    rows: list[list[str]]

    def column(self, title: str) -> list[str]:
        return [row[self.header.index(title)] for row in self.rows]

    def __str__(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "\n".join(
            "| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines
        )


#: The tables of one part of a benchmark, by the names of their files.
Findings = dict[str, Table]


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> Table:
    """Cells go through `str`, so format numbers first."""
    return Table(list(map(str, header)), [list(map(str, row)) for row in rows])


def path(name: str, suffix: str = ".csv") -> Path:
    """Return the file for a name such as "speed/cores", in a folder that exists."""
    file = RESULTS / f"{name}{suffix}"
    file.parent.mkdir(parents=True, exist_ok=True)
    return file


def read(name: str) -> Table:
    with path(name).open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    return Table(header, rows)


def save(benchmark: str, findings: Findings, *packages: str, merge: bool = False) -> None:
    """Write each table, and record its commit, machine and `packages` in `provenance.csv`.

    With `merge`, the file keeps those of its rows whose first cell is not among the new ones.
    """
    for name, found in findings.items():
        _write(f"{benchmark}/{name}", found, merge)
    origin = _commit(), environment(*packages)
    rows = [[f"{benchmark}/{name}.csv", *origin] for name in findings]
    _write("provenance", table(["File", "Commit of the library", "Machine"], rows), merge=True)


def show(findings: Findings) -> None:
    for name, found in findings.items():
        print(f"\n## {name}\n\n{found}", flush=True)


def _write(name: str, new: Table, merge: bool) -> None:
    rows = new.rows
    if merge and path(name).exists() and (old := read(name)).header == new.header:
        rows = list({row[0]: row for row in old.rows + rows}.values())
    with path(name).open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([new.header, *rows])


def _commit() -> str:
    """The last commit that changed the library."""

    def git(*words: str) -> str:
        command = ["git", *words, "--", "jaxdescent"]
        return subprocess.check_output(command, cwd=ROOT, text=True, stderr=subprocess.DEVNULL)

    try:
        changed = bool(git("status", "--porcelain"))
        return git("log", "-1", "--format=%h").strip() + " with changes" * changed
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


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


def _cpu_model() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        for line in cpuinfo.read_text().splitlines():
            if line.startswith("model name"):
                return " ".join(line.partition(":")[2].split())
    return platform.processor() or platform.machine()
