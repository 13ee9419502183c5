"""The chart of solved starts per second."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.speed.throughput import SOLVERS, Row

STYLES = [
    ("o", "#0b5cad"),
    ("s", "#6fb1e8"),
    ("P", "#8a63c7"),
    ("D", "#d9730d"),
    ("^", "#2a9160"),
    ("v", "#777777"),
]


def draw(rows: dict[str, Row], path: Path) -> None:
    """Use dots, not bars: a logarithmic axis has no zero for a bar to start from."""
    figure = Figure(figsize=(9, 4), layout="constrained")
    ax = figure.subplots()
    for solver, (marker, colour) in zip(SOLVERS, STYLES, strict=True):
        rates = [row[solver].rate for row in rows.values()]
        ax.plot(rates, list(rows), marker, color=colour, markersize=8, alpha=0.8, label=solver)
    ax.set(xscale="log", xlabel="solved starts per second, float64", ylim=(len(rows) - 0.5, -0.5))
    ax.grid(color="0.9")
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=130)
