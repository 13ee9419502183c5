"""Write the tables and the picture of docs/benchmarks.md from the files in `results/`."""

import argparse
import re
from statistics import geometric_mean

from matplotlib.figure import Figure

from benchmarks.report import DOCS, Table, read, table

PAGE = DOCS / "benchmarks.md"
Ratios = dict[tuple[str, str], list[float]]  # By benchmark and peer.


def _number(cell: str) -> float:
    """The cell's factor, as in "2.5×", or else its first number."""
    return float((re.findall(r"([\d.]+)×", cell) or re.findall(r"[\d.]+", cell))[0])


def _column(name: str, title: str) -> list[float]:
    found = read(name)
    rows = zip(found.rows, found.column(title), strict=True)
    return [_number(cell) for row, cell in rows if row[0] != "Geometric mean"]


def ratios() -> dict[str, Ratios]:
    """Our speed over the peer's in each row of each benchmark, for a first call and a later one."""
    fits, faster = (
        ("8 fits and likelihoods", "optimistix or a SciPy loop"),
        "Against the faster peer",
    )
    jobs = {(f"10 whole jobs, JAX {v}", "A SciPy loop"): f"jobs/jobs-{v}" for v in ("0.10", "0.12")}
    first = {key: _column(name, "Gain") for key, name in jobs.items()}
    first[fits] = _column("speed/defaults-first", faster)
    warm = {key: _column(name, "Gain, warm") for key, name in jobs.items()}
    warm[fits] = _column("speed/defaults-warm", faster)
    functions = _column("speed/gains-float64", "minimize_batch")
    warm["6 test functions", "optimistix or optax, tuned"] = functions
    warm["3 constrained problems", "An SLSQP loop"] = _column("speed/constrained", "Ratio")
    warm["7 large problems", "SciPy's best method"] = _column("large/times", "SciPy's best")
    workflows = _column("fitting/workflows", "Warm speed")
    warm["3 fits with a shared parameter", "SciPy's sparse `least_squares`"] = workflows[:3]
    warm["3 models in NumPy", "SciPy's `curve_fit`"] = workflows[-3:]
    return {"First call": first, "Once compiled": warm}


def speed(groups: dict[str, Ratios]) -> Table:
    rows = []
    for when, group in groups.items():
        for (name, peer), values in group.items():
            figures = geometric_mean(values), geometric_mean(sorted(values)[:-1]), min(values)
            rows.append([when, name, peer, *(f"{float(f'{v:.2g}'):g}×" for v in figures)])
    return table(["", "Benchmark", "Peer", "Mean", "Without its best row", "Worst row"], rows)


def reliability() -> Table:
    def row(label: str, name: str, solved: str, first_cell: str | None = None) -> list[str]:
        found = read(name)
        records = [dict(zip(found.header, cells, strict=True)) for cells in found.rows]
        ours, *peers = (r for r in records if first_cell in (None, r[found.header[0]]))
        best = max(peers, key=lambda record: _number(record[solved]))
        counts = [record[solved].partition(" (")[0] for record in (ours, best)]
        false = [record.get("False successes", "") for record in (ours, best)]
        return [label, counts[0], false[0], best["Solver"], counts[1], false[1]]

    kinds = "unconstrained", "bounded", "constrained"
    rows = [row(f"CUTEst, {kind}", f"cutest/{kind}", "Solved", "standard") for kind in kinds]
    rows.append(row("Moré-Garbow-Hillstrom least squares", "fitting/hard-fits", "Solved"))
    for n in ("5", "20"):
        rows.append(row(f"BBOB's 24, n = {n}", "bbob/solved", "Solved of 24 (each instance)", n))
    counts = "Solved", "False successes"
    return table(["Problems", *counts, "Best peer", *counts], rows)


def page() -> str:
    """The page, with the present table between each `<!-- name -->` and `<!-- /name -->`."""
    text = PAGE.read_text(encoding="utf-8")
    for name, found in {"speed": speed(ratios()), "reliability": reliability()}.items():
        start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
        text = f"{text.partition(start)[0]}{start}\n\n{found}\n\n{end}{text.partition(end)[2]}"
    return text


def draw(groups: dict[str, Ratios]) -> None:
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    heights = [len(group) for group in groups.values()]
    panels = figure.subplots(len(groups), sharex=True, height_ratios=heights)
    for ax, (when, group) in zip(panels, groups.items(), strict=True):
        for k, values in enumerate(group.values()):
            ax.plot(values, [k] * len(values), "o", color="#0b5cad", alpha=0.45)
            ax.plot(geometric_mean(values), k, "|", color="#d9730d", markersize=16, mew=2.5)
        ax.axvline(1, color="0.3", linewidth=1)
        ax.set_yticks(range(len(group)), [name for name, _ in group])
        ax.set(xscale="log", ylim=(len(group) - 0.5, -0.5), title=when)
        ax.xaxis.set_major_formatter("{x:g}×")
        ax.grid(color="0.92")
    panels[-1].set_xlabel("speed relative to the peer: each row (dots) and their mean (bar)")
    figure.savefig(DOCS / "images" / "speed.png", dpi=110)


def main() -> None:
    argparse.ArgumentParser(prog="python -m benchmarks.summary", description=__doc__).parse_args()
    PAGE.write_text(page(), encoding="utf-8")
    draw(ratios())


if __name__ == "__main__":
    main()
