"""Time batches beside optimistix, optax and SciPy."""

import argparse
import os
from collections.abc import Iterator
from importlib.metadata import version

import jax

from benchmarks.report import Findings, choices, environment, path, save, show
from benchmarks.speed import (
    agreement,
    awkward,
    chart,
    constrained,
    defaults,
    growth,
    latency,
    long_runs,
    population,
    scaling,
    throughput,
)
from benchmarks.speed.research import JOBS
from benchmarks.speed.workloads import GTOL, WORKLOADS, use_dtype

PORTABLE = [
    "agreement",
    "defaults",
    "constrained",
    "throughput",
    "single",
    "straggler",
    "nested",
    "scaling",
]
PARTS = [*PORTABLE, "awkward", "long", "growth", "cores", "psdm"]
PEERS = ("optimistix", "optax", "scipy", "numpy")


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    for flag, names in (
        ("--parts", PARTS),
        ("--workloads", [*JOBS, *WORKLOADS]),
        ("--dtype", GTOL),
    ):
        parser.add_argument(flag, type=choices(names), help=f"any of {','.join(names)}")
    parser.add_argument(
        "--ours-only",
        action="store_true",
        help="leave out the peers; implies --no-save and, unless they are given, "
        "--parts throughput --dtype float64",
    )
    parser.add_argument("--no-save", action="store_true", help="only print the results")
    parser.add_argument(
        "--report", action="store_true", help="print a report to send in, as from a GPU"
    )
    options = parser.parse_args()
    options.no_save |= options.report or jax.default_backend() != "cpu"
    options.parts = options.parts or (PORTABLE if options.report else None)
    options.publish = not (options.ours_only or options.no_save or options.workloads)
    options.parts = options.parts or (["throughput"] if options.ours_only else PARTS[1:])
    options.dtype = options.dtype or (["float64"] if options.ours_only else list(GTOL))
    options.workloads = options.workloads or [*JOBS, *WORKLOADS]
    return options


def run(options: argparse.Namespace) -> Iterator[Findings]:
    jobs, names = (
        [name for name in options.workloads if name in kind] for kind in (JOBS, WORKLOADS)
    )
    if "agreement" in options.parts:
        yield agreement.compare(options.workloads)
    if "defaults" in options.parts and jobs:
        yield defaults.compare(jobs)
    for dtype in options.dtype if "throughput" in options.parts and names else []:
        rows = throughput.measure(names, dtype, options.ours_only)
        yield throughput.findings(rows, dtype)
        if options.publish and dtype == "float64":
            chart.draw(rows, path("speed/rates", ".png"))
    use_dtype("float64")
    others = {
        "constrained": constrained.compare,
        "awkward": awkward.compare,
        "long": long_runs.compare,
        "growth": growth.compare,
        "single": latency.single,
        "straggler": latency.straggler,
        "nested": latency.nested,
        "scaling": scaling.starts,
        "cores": lambda: scaling.cores(names),
        "psdm": population.psdm,
    }
    yield from (part() for name, part in others.items() if name in options.parts)


def main() -> None:
    # Child processes must find room on the same GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    options = parse_options()
    print(f"# jaxdescent {version('jaxdescent')}\n\n{environment(*PEERS)}")
    for findings in run(options):
        show(findings)
        if options.publish and "agreement" not in findings:  # On a CPU it compares like with like.
            save("speed", findings, *PEERS)


if __name__ == "__main__":
    main()
