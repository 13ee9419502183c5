"""Draw docs/images/constraints.png from the example on that page."""

import re
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import jaxdescent as jd
from benchmarks.report import DOCS


def main() -> None:
    example: dict[str, Any] = {}
    exec(
        re.findall(r"```python\n(.*?)```", (DOCS / "constraints.md").read_text(), re.S)[0], example
    )
    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    ax = jd.plot.basins(example["survey"], ax=figure.subplots())
    for centre in np.asarray(example["centres"]):
        ax.add_patch(Circle(centre, 0.9, color="0.85", zorder=0))
    ax.fill([-2, 0.8, -2], [-0.8, 2, 2], color="0.85", zorder=0)
    ax.set(aspect="equal", xlim=(-2, 2), ylim=(-2, 2))
    figure.savefig(DOCS / "images" / "constraints.png", dpi=100)


if __name__ == "__main__":
    main()
