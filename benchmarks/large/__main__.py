"""Time single problems of up to a million variables."""

import argparse

from benchmarks.large import timing
from benchmarks.large.problems import CASES
from benchmarks.report import choices, save, table
from benchmarks.speed.timing import in_fresh_process


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.large", description=__doc__)
    parser.add_argument("--problems", type=choices(CASES), default=list(CASES))
    for name in parser.parse_args().problems:
        print(*(row := in_fresh_process(timing.row, name)), sep=" | ", flush=True)
        save("large", {"times": table(timing.HEADER, [row])}, "scipy", "optax", merge=True)


if __name__ == "__main__":
    main()
