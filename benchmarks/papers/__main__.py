"""Rerun the tables of the five papers."""

import argparse
import time
from functools import partial

import jax

from benchmarks.papers import curvature, population, random_steps, scaled_gradients
from benchmarks.report import choices, save, show

PAPERS = {
    "liu2015": partial(curvature.section, "liu-2015", curvature.ROWS_2015),
    "liu2014": partial(curvature.section, "liu-2014", curvature.ROWS_2014),
    "johari": scaled_gradients.sections,
    "kiran": random_steps.sections,
    "jabeen": population.sections,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("--papers", type=choices(PAPERS), help=f"any of {','.join(PAPERS)}")
    parser.add_argument(
        "--all-trials", action="store_true", help="15 trials of PSDM on the costly problems too"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    papers = PAPERS | {"jabeen": partial(population.sections, options.all_trials)}
    for paper in options.papers or papers:
        began, used = time.perf_counter(), time.process_time()
        show(findings := papers[paper]())
        save("papers", findings)
        seconds, cpu = time.perf_counter() - began, time.process_time() - used
        print(f"{paper}: {seconds:.0f} s, {cpu:.0f} s of CPU\n", flush=True)


if __name__ == "__main__":
    main()
