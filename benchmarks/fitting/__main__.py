"""Run the least-squares benchmarks and write their results into the docs."""

import argparse

from benchmarks.fitting import differential, hard, spots, workflows
from benchmarks.report import DOCS, choices, write_section

PARTS = {
    "spots": (spots.compare, "performance.md"),
    "workflows": (workflows.compare, "performance.md"),
    "hard": (hard.compare, "reliability.md"),
    "differential": (differential.compare, "reliability.md"),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fitting", description=__doc__)
    parser.add_argument("--parts", type=choices(PARTS), default=list(PARTS), help=",".join(PARTS))
    for part in parser.parse_args().parts:
        compare, page = PARTS[part]
        for name, text in compare().items():
            print(f"\n{name}\n\n{text}", flush=True)
            write_section(DOCS / page, name, text)


if __name__ == "__main__":
    main()
