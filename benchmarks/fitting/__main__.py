"""Run the least-squares benchmarks."""

import argparse

from benchmarks.fitting import differential, hard, rough, spots, workflows
from benchmarks.report import choices, save, show

PARTS = {
    "spots": spots,
    "workflows": workflows,
    "rough": rough,
    "hard": hard,
    "differential": differential,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fitting", description=__doc__)
    parser.add_argument("--parts", type=choices(PARTS), default=list(PARTS), help=",".join(PARTS))
    for part in parser.parse_args().parts:
        show(findings := PARTS[part].compare())
        save("fitting", findings, "scipy", "optimistix")


if __name__ == "__main__":
    main()
