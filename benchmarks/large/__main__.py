"""Run the benchmark of large problems, and write its table into the docs."""

import argparse

from benchmarks.large import timing
from benchmarks.large.problems import CASES
from benchmarks.report import DOCS, choices, update_rows
from benchmarks.speed.timing import in_fresh_process


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.large", description=__doc__)
    parser.add_argument("--problems", type=choices(CASES), default=list(CASES))
    for name in parser.parse_args().problems:
        print(*(row := in_fresh_process(timing.row, name)), sep=" | ", flush=True)
        update_rows(DOCS / "performance.md", "large", timing.HEADER, [row])


if __name__ == "__main__":
    main()
