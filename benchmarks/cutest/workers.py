"""Run solves in worker processes, since only a process can be stopped inside compiled code."""

import multiprocessing
import os
import queue
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from multiprocessing.connection import Connection

import numpy as np
from tqdm import tqdm

from benchmarks.cutest.problems import MOVED, load
from benchmarks.cutest.runs import TIME_LIMIT, Results, Run
from benchmarks.cutest.solvers import SOLVERS

# Compiled code piles up in a process, so a worker is replaced after this many problems.
PROBLEMS_PER_WORKER = 40


def run_all(plan: dict[str, list[str]], workers: int, time_limit: float) -> Results:
    """Run the solvers that `plan` lists for each problem."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # BLAS threads would fight over the cores.
    results: Results = {solver: {} for solvers in plan.values() for solver in solvers}
    pool = [_Worker() for _ in range(workers)]
    idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
    for worker in pool:
        idle.put(worker)

    def run_problem(names: list[str]) -> None:
        worker = idle.get()
        try:
            for name, solver in [(n, s) for n in names for s in plan[n]]:
                results[solver][name] = run = worker.solve(name, solver, time_limit)
                if run.status.startswith((TIME_LIMIT, "error")):
                    tqdm.write(f"{name}, {solver}: {run.status}")
            if len(worker.problems) >= PROBLEMS_PER_WORKER:
                worker.stop()
        finally:
            idle.put(worker)

    # Both starts of a problem go to one worker, which has its code compiled.
    names = [name for name, solvers in plan.items() if solvers]
    groups = [list(both) for _, both in groupby(names, lambda name: name.removesuffix(MOVED))]
    try:
        with ThreadPoolExecutor(workers) as threads:
            list(tqdm(threads.map(run_problem, groups), total=len(groups), mininterval=5))
    finally:
        for worker in pool:
            worker.stop()
    return results


class _Worker:
    """A process that starts on demand and is killed when a solve overruns."""

    def __init__(self) -> None:
        self.process: multiprocessing.process.BaseProcess | None = None
        self.problems: set[str] = set()

    def solve(self, name: str, solver: str, time_limit: float) -> Run:
        if self.process is None:
            self._start()
        self.problems.add(name.removesuffix(MOVED))
        start = time.perf_counter()
        self.pipe.send((name, solver))
        try:
            if self.pipe.poll(time_limit):
                return self.pipe.recv()
            status = f"{TIME_LIMIT} of {time_limit:g} s"
        except EOFError:
            status = "error: the process died"
        self.stop()
        return Run(status, time.perf_counter() - start)

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.join()
            self.pipe.close()
        self.process = None
        self.problems.clear()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,), daemon=True)
        self.process.start()
        far_end.close()
        self.pipe.recv()  # Imports do not count against the time limit.


def _serve(pipe: Connection) -> None:
    warnings.simplefilter("ignore")  # Overflow at trial points is routine.
    pipe.send("ready")
    while True:
        pipe.send(_solve(*pipe.recv()))


def _solve(name: str, solver: str) -> Run:
    problem = load(name)
    start = time.perf_counter()
    try:
        answer = SOLVERS[solver].solve(problem)
    except Exception as error:
        reason = str(error).partition("\n")[0]
        return Run(f"error: {type(error).__name__}: {reason}", time.perf_counter() - start)
    seconds = time.perf_counter() - start
    x = np.asarray(answer.x)
    f, feasible = float(problem.value(x)), problem.is_feasible(x)
    tolerance = 1e-6 if problem.constraint is None else 1e-5
    counts = answer.nit, answer.nfev
    return Run(answer.status, seconds, f, feasible, answer.success, *counts, tolerance)
