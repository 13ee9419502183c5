"""Time whole jobs, from the call to the answer in a new process."""

import argparse
import os

import jax

from benchmarks.jobs import compiling, whole
from benchmarks.jobs.models import JOBS
from benchmarks.report import choices, save, show

PARTS = ("jobs", "compiling")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.jobs", description=__doc__)
    parser.add_argument("--parts", type=choices(PARTS), default=PARTS, help=",".join(PARTS))
    parser.add_argument("--jobs", type=choices(JOBS), help=f"only print these: {','.join(JOBS)}")
    parser.add_argument("--repeats", type=int, default=3, help="processes for each (default: 3)")
    parser.add_argument("--no-save", action="store_true", help="only print the results")
    options = parser.parse_args()
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    found = {}
    if "jobs" in options.parts:
        found |= whole.compare(options.jobs or list(JOBS), options.repeats)
    if "compiling" in options.parts and not options.jobs:
        found |= compiling.compare(options.repeats)
    version = ".".join(jax.__version__.split(".")[:2])
    show(found)
    if not (options.no_save or options.jobs):
        save("jobs", {f"{name}-{version}": each for name, each in found.items()}, "scipy")


if __name__ == "__main__":
    main()
