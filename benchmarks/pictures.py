"""Draw the pictures of docs/tutorial.md and docs/constraints.md from their own examples."""

import re
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import jaxdescent as jd
from benchmarks.report import DOCS


def _run(page: str) -> dict[str, Any]:
    """Return the variables that a page's examples leave."""
    variables: dict[str, Any] = {}
    for block in re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.S):
        exec(block, variables)
    return variables


def main() -> None:
    matplotlib.use("Agg")
    tutorial = _run("tutorial.md")
    tutorial["ax"].figure.savefig(DOCS / "images" / "tutorial-fit.png", dpi=90)
    tutorial["figure"].savefig(DOCS / "images" / "tutorial-maps.png", dpi=90)
    example = _run("constraints.md")
    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    ax = jd.plot.basins(example["survey"], ax=figure.subplots())
    for centre in np.asarray(example["centres"]):
        ax.add_patch(Circle(centre, 0.9, color="0.85", zorder=0))
    ax.fill([-2, 0.8, -2], [-0.8, 2, 2], color="0.85", zorder=0)
    ax.set(aspect="equal", xlim=(-2, 2), ylim=(-2, 2))
    figure.savefig(DOCS / "images" / "constraints.png", dpi=100)


if __name__ == "__main__":
    main()
