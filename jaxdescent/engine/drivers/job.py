"""What every stage of a call on the host shares: threads, a deadline, Ctrl-C and a checkpoint.

XLA runs a loop of small operations on one core, and a compiled call releases the GIL, so threads
scale. The calling thread watches them, and saves their partial results. A single worker needs no
thread: the calling one then watches between two slices.
"""

import concurrent.futures
import contextlib
import dataclasses
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxdescent.base.modes import inherited
from jaxdescent.engine.checkpoints.folder import Checkpoint
from jaxdescent.engine.drivers import errors, threads
from jaxdescent.engine.drivers.placement import Placement
from jaxdescent.engine.drivers.uploads import Uploads
from jaxdescent.objective.program import Program

_POLL_SECONDS = 0.1


@dataclasses.dataclass(frozen=True)
class Job:
    """How a call is to be run.

    Attributes:
        skip: Whether to go on after the objective has raised an error in a run.
        checkpoint: A path, a checkpoint that is open already, or None.
        began: When the call began, on the monotonic clock.
        seconds: The time that it may take.
        max_lanes: The most evaluations at once on a device.
        uploads: The call's shared data on each device.
    """

    placement: Placement
    skip: bool = False
    checkpoint: Any = None
    began: float = 0.0
    seconds: float = math.inf
    max_lanes: int | None = None
    uploads: Uploads = dataclasses.field(default_factory=dict)

    def left(self, share: float = 1.0) -> float:
        """The seconds until that `share` of the time is spent.

        However long compiling took, a stage gets a minimum time, so that repeated calls make
        progress.
        """
        rest = self.began + share * self.seconds - time.monotonic()
        return max(rest, min(self.seconds, _POLL_SECONDS))


@dataclasses.dataclass(kw_only=True)
class Control:
    """What passes between the workers of a stage and the thread that watches them.

    Attributes:
        ended: The rows that are done, in each piece of the work that has begun.
        advanced: Whether enough has been done for the deadline to apply.
        unsaved: The parts that wait to be saved, by name.
        interval: The seconds between two parts from one worker. None if there is no checkpoint.
        stop: Set to make the workers return their partial results.
        interrupted: Whether Ctrl-C cut the work short.
    """

    ended: dict[int, int] = dataclasses.field(default_factory=dict)
    advanced: bool = False
    unsaved: dict[str, Any] = dataclasses.field(default_factory=dict)
    interval: float | None = None
    stop: threading.Event = dataclasses.field(default_factory=threading.Event)
    interrupted: bool = False

    def interrupt(self) -> None:
        self.interrupted = True


def supervise(
    program: Program,
    work: Callable[[Any], Iterator[None]],
    devices: Sequence[Any],
    control: Control,
    job: Job,
    store: Checkpoint | None,
    report: Callable[[int], None],
) -> None:
    """Run `work(device)`, which yields after each slice, for all `devices`, up to any stop."""
    deadline, is_cut_short = time.monotonic() + job.left(), True

    def save(must: bool = False) -> None:
        while store is not None and control.unsaved and (must or store.is_due):
            store.write(*control.unsaved.popitem())
            control.interval = store.interval * max(len(devices) / 2, 1)

    def look(working: int) -> bool:
        """Agree with the other processes on a stop, and say if any has a worker that runs."""
        stops = control.stop.is_set() or (control.advanced and time.monotonic() >= deadline)
        news = np.array([sum(list(control.ended.values())), working, stops, control.interrupted])
        ended, working, stopping, interrupted = job.placement.gather(news).sum(axis=0)
        report(int(ended))
        control.interrupted |= bool(interrupted)
        if stopping or interrupted:
            control.stop.set()
        return bool(working)

    def work_here() -> None:
        with contextlib.closing(work(devices[0])) as slices:  # type: ignore[type-var]
            for _ in slices:
                look(working=1)
                save()
        look(working=0)

    def watch_threads() -> None:
        def each(worker: int) -> None:
            for _ in work(devices[worker]):
                pass

        pending = stack.enter_context(threads.running(inherited(each), len(devices)))
        stack.callback(control.stop.set)  # Leaving the block waits for the workers' runs.
        while True:
            left = deadline - time.monotonic()
            wait = _POLL_SECONDS if control.stop.is_set() else min(max(left, 1e-3), _POLL_SECONDS)
            for future in concurrent.futures.wait(pending, wait)[0]:
                pending.remove(future)
                future.result()
            if not look(working=len(pending)):
                return
            save()

    is_here = len(devices) == 1 and not job.placement.is_multiprocess
    # Ctrl-C in the middle of a slice would lose a state that has been donated.
    must_finish_slices = is_here and not program.calls_back
    with contextlib.ExitStack() as stack:
        if program.factorises and not is_here:
            stack.enter_context(threads.own_blas())
        if store is not None or job.placement.is_multiprocess or must_finish_slices:
            stack.enter_context(job.placement.deferring_ctrl_c(control.interrupt))
        stack.enter_context(errors.translated())
        stack.callback(lambda: save(is_cut_short))
        try:
            work_here() if is_here else watch_threads()
            is_cut_short = control.stop.is_set()
        except KeyboardInterrupt:
            control.interrupt()
