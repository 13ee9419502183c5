"""Draw the basins of two functions: `python -m benchmarks.basins` writes docs/images/basins.png."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxdescent as jd

STARTS = 2**18
TARGET = Path(__file__).parent.parent / "docs" / "images" / "basins.png"
PROBLEMS = {"himmelblau": "Himmelblau", "six_hump_camel": "Six-hump camel"}


def main() -> None:
    figure, panels = plt.subplots(1, len(PROBLEMS), figsize=(10, 4.6), layout="constrained")
    for ax, (name, title) in zip(panels, PROBLEMS.items(), strict=True):
        problem = jd.problems.get(name)
        survey = jd.multistart(problem.fun, problem.box, STARTS, key=jax.random.key(0))
        jd.plot.basins(survey, ax=ax)
        for dots in ax.collections:  # Close the gaps between the starts.
            dots.set_sizes(np.maximum(dots.get_sizes(), 2))
        ax.axvspan(*problem.box[0], color="white", alpha=0.4, zorder=3)  # Under the stars.
        ax.set(xlim=problem.box[0], ylim=problem.box[1])
        ax.set_title(f"{title}: {len(survey.minima)} minima from {STARTS:,} starts")
    figure.savefig(TARGET, dpi=110)


if __name__ == "__main__":
    main()
