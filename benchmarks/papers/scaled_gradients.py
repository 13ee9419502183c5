"""Table 1 of Johari, Rivaie and Mamat (2018): SD, ZMRI and RRM from 56 starts."""

import collections
import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import jaxdescent as jd
from benchmarks.papers.runs import each, one_of, perturbed
from benchmarks.report import Findings, Table, path, table

METHODS = {"SD": jd.SD, "ZMRI": jd.ZMRI, "RRM": jd.RRM}
PERTURBATIONS = 8


class Cell(NamedTuple):
    """One run. `paper` and `reference` are a count, ">1000" or "Fail"."""

    function: str
    start: tuple[float, float]
    method: str
    paper: str
    reference: str
    stable: bool


def _read() -> list[Cell]:
    lines = (
        Path(__file__).with_name("scaled_gradients.csv").read_text(encoding="utf-8").splitlines()
    )
    _, *rows = csv.reader(line for line in lines if not line.startswith("#"))
    return [
        Cell(function, (float(x), float(y)), method, paper, reference, stable == "true")
        for function, x, y, method, paper, reference, stable in rows
    ]


CELLS = _read()
_NAMES = list(dict.fromkeys(cell.function for cell in CELLS))
_objective = one_of(_NAMES)


def run(
    cells: Sequence[Cell], gtol: float = 1e-5, safeguard: bool = False, first: bool = False
) -> list[str]:
    """Return the outcome of each cell, written as the paper writes it."""

    def solve(cell: Cell) -> jd.Result:
        method = METHODS[cell.method](first=first, safeguard=safeguard)
        x0, k = np.array(cell.start), _NAMES.index(cell.function)
        return jd.minimize(_objective, x0, method, args=(k,), gtol=gtol, max_steps=1000)

    runs = each(solve, cells)
    failures = np.where(runs.status == jd.Status.MAX_STEPS, ">1000", "Fail")
    return np.where(runs.success, runs.nit.astype(str), failures).tolist()


def sections() -> Findings:
    paper, ours = [cell.paper for cell in CELLS], run(CELLS)
    nearby = [
        cell._replace(start=tuple(start))
        for cell in CELLS
        for start in perturbed(np.array(cell.start), PERTURBATIONS, 1e-12)[1:]
    ]
    spreads = np.column_stack([ours, np.reshape(run(nearby), (len(CELLS), -1))]).tolist()
    verdicts = [verdict(*pair) for pair in zip(paper, spreads, strict=True)]
    readings = {
        "The paper": paper,
        "Best minimiser on the ray, `gtol=1e-5`": ours,
        "The same with `safeguard=True`": run(CELLS, safeguard=True),
        "Nearest minimiser, `first=True`": run(CELLS, first=True),
        "Best minimiser, the paper's stated `gtol=1e-6`": run(CELLS, gtol=1e-6),
    }
    _draw_profiles({"The paper's counts": paper, "Our counts": ours})
    stable = [got == cell.reference for cell, got in zip(CELLS, ours, strict=True) if cell.stable]
    tally = collections.Counter(verdicts).most_common()
    tally += [("stable in the reference program", len(stable)), ("and equal to it", sum(stable))]
    header = ["Reading", "Cells equal to the paper's", "Solved", "Fewest iterations, with ties"]
    summary = table(header, [[name, *_scores(got, paper)] for name, got in readings.items()])
    return {
        "johari-readings": summary,
        "johari-verdicts": table(["Verdict", "Cells"], tally),
        "johari-cells": _cells(spreads, verdicts),
    }


def verdict(paper: str, outcomes: Sequence[str]) -> str:
    """Judge the outcomes from the published start, which is first, and from those beside it."""
    if outcomes[0] == paper:
        return "equal"
    counts = [int(outcome) for outcome in outcomes if outcome.isdigit()]
    within = paper.isdigit() and counts and min(counts) <= int(paper) <= max(counts)
    return "inside the spread" if within or paper in outcomes else "not reproduced"


def _costs(outcomes: Sequence[str]) -> np.ndarray:
    """Iterations with a row for each method, and infinity for a failure."""
    costs = [float(outcome) if outcome.isdigit() else np.inf for outcome in outcomes]
    return np.reshape(costs, (-1, len(METHODS))).T


def _scores(outcomes: Sequence[str], paper: Sequence[str]) -> list[str]:
    costs = _costs(outcomes)
    equal = np.reshape(np.equal(outcomes, paper), (-1, len(METHODS))).T
    solved = np.isfinite(costs)
    marks = equal, solved, solved & (costs == costs.min(axis=0))
    return [" / ".join(map(str, mark.sum(axis=1))) for mark in marks]


def _cells(spreads: Sequence[Sequence[str]], verdicts: Sequence[str]) -> Table:
    rows: dict[Any, list[str]] = collections.defaultdict(list)
    for cell, outcomes, word in zip(CELLS, spreads, verdicts, strict=True):
        ours = outcomes[0]
        if len(set(outcomes)) > 1:
            counts = sorted(int(outcome) for outcome in outcomes if outcome.isdigit())
            ends = ["–".join(map(str, dict.fromkeys(counts[:1] + counts[-1:])))] if counts else []
            ours += f" ({', '.join(ends + sorted({o for o in outcomes if not o.isdigit()}))})"
        mark = {"equal": "=", "inside the spread": "≈", "not reproduced": "≠"}[word]
        rows[cell.function, cell.start].append(f"{cell.paper} {mark} {ours}")
    lines = [[f"`{name}`", f"{x:g}, {y:g}", *row] for (name, (x, y)), row in rows.items()]
    return table(["Function", "Start", *METHODS], lines)


def _draw_profiles(panels: dict[str, list[str]]) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for ax, (title, outcomes) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        costs = dict(zip(METHODS, _costs(outcomes), strict=True))
        jd.plot.performance_profile(costs, max_ratio=32, ax=ax).set_title(title)
    figure.savefig(path("papers/johari-profiles", ".png"), dpi=110)
