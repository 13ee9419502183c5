"""Read the checkpoints of releases 1692a8f and 00629aa as if today's engine had written them.

Their finished runs are kept. The state of a run in progress fits no later engine, so that begins
again.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxdescent.base.linalg import Vector
from jaxdescent.engine.backends.work import Shapes
from jaxdescent.engine.checkpoints import folder, identity
from jaxdescent.engine.checkpoints.folder import Checkpoint
from jaxdescent.engine.checkpoints.parts import Part, named
from jaxdescent.engine.plan import Chunks
from jaxdescent.lane.task import Batched, Task, batch_size, example, take
from jaxdescent.objective.program import Params, Program
from jaxdescent.results.status import RUNNING, Diagnosis, Status

Runs = dict[str, np.ndarray]
_CHECKED = 4  # The runs of a chunk whose constraints are evaluated.


def saved_parts(
    store: Checkpoint, program: Program, batched: Batched, task: Task, fresh: Chunks
) -> tuple[Chunks, dict[int, Part]]:
    """Return the chunks to go on with, and what has been saved of each."""
    total = batch_size(task, batched)
    chunks = _saved_chunks(store, fresh, total)
    if chunks is None:
        return fresh, {}
    slices = chunks.slices(total)
    parts = _parts(store, chunks, total)
    old = {chunk: part for chunk, part in parts.items() if "form" not in part}
    if len(old) == len(slices):
        _take_repeats(store, program, chunks, old, total)
    for chunk, part in old.items():
        runs = part["runs"] = (
            _missing(program, batched, task, len(part["runs"]["nit"])) | part["runs"]
        )
        if not part.get("is_final"):
            runs["status"][_is_out_of_range(runs) | _lost_slope(program, runs)] = RUNNING
        # Release 1692a8f kept no values of the constraints, so its answers must show them.
        is_unknown = program.constraints and "constraints" not in store.call
        if is_unknown and not _are_feasible(
            program, take(task, batched, slices[chunk]), batched, runs
        ):
            raise folder.foreign_call(store.folder, ["constraints"])
    return chunks, parts


def is_of_first_release(path: Any) -> bool:
    """Whether release 00629aa, or one before it, wrote a checkpoint at `path`."""
    if not isinstance(path, str | os.PathLike):
        return False
    parts = map(folder.read_file, Path(path).expanduser().glob("**/call-0.npz"))
    return any(identity.is_of_first_release(part["call"]) for part in parts if part)


def folder_of_solve(path: Any, solve: int) -> str | None:
    """With shared parameters, release 00629aa kept each solve in a folder, and replayed them."""
    if not isinstance(path, str | os.PathLike):
        return None
    own = os.path.join(os.path.expanduser(path), f"solve-{solve}")
    return own if os.path.isdir(own) else None


def _saved_chunks(store: Checkpoint, fresh: Chunks, total: int) -> Chunks | None:
    """None if the saved parts are not known to follow any."""
    if "plan" in store.call:
        return Chunks(*store.call["plan"])
    names = store.names("chunk-[0-9]*")
    if (part := next(filter(None, map(store.read, names)), None)) and "plan" in part:
        return Chunks(*part["plan"])
    # Release 1692a8f kept none for the rounds of a search. The number of chunks then tells.
    fits = set(names) == {f"chunk-{k}" for k in range(len(fresh.slices(total)))}
    return fresh if fits or total == 1 else None


def _parts(store: Checkpoint, chunks: Chunks, total: int, attempt: str = "") -> dict[int, Part]:
    """`attempt` names one at which a release repeated some runs."""
    prefix = f"chunk-{attempt}-" if attempt else ""
    found = {k: store.read(f"{prefix}chunk-{k}") for k in range(len(chunks.slices(total)))}
    if total == 1 and found[0] is None:
        found[0] = _of_single_solve(store.read(f"{prefix or 'chunk-'}run"))
    cut = [chunks.stride, chunks.length]
    return {k: part for k, part in found.items() if part and part.get("plan", cut)[:2] == cut}


def _of_single_solve(part: Part | None) -> Part | None:
    """`minimize` kept its outcome among its state, and a large history apart."""
    if part is None:
        return None
    state = part["engine"]
    runs = {
        k.removeprefix("done."): a for k, a in state.items() if k.startswith(("done.", "history."))
    }
    runs |= {f"history.{name}": rows for name, rows in (part["history"] or {}).items()}
    return {
        "runs": {k.replace("feasibility", "standing"): a for k, a in runs.items()},
        "engine": None,
    }


def _take_repeats(
    store: Checkpoint, program: Program, chunks: Chunks, parts: dict[int, Part], total: int
) -> None:
    """Release 00629aa repeated some runs with units, and then some with safer slopes."""
    slices = chunks.slices(total)
    places = sorted(
        (start, chunk, row)
        for chunk, own in enumerate(slices)
        for row, start in enumerate(range(total)[own])
    )
    for attempt in ("scaled", "careful"):
        marks = {
            chunk: _is_out_of_range(part["runs"])
            if attempt == "scaled"
            else _lost_slope(program, part["runs"])
            for chunk, part in parts.items()
        }
        again = [(chunk, row) for _, chunk, row in places if marks[chunk][row]]
        repeats = _parts(store, chunks, len(again), attempt) if again else {}
        for k, repeat in repeats.items():
            for source, (chunk, row) in enumerate(again[chunks.slices(len(again))[k]]):
                _replace_run(parts[chunk]["runs"], row, repeat["runs"], source)
        if again and len(repeats) < len(chunks.slices(len(again))):
            return
    for part in parts.values():
        part["is_final"] = True


def _replace_run(runs: Runs, row: int, other: Runs, source: int) -> None:
    for name, column in other.items():
        if len(runs[name]) == 1:  # The history of a single solve may have another length.
            runs[name] = column
        else:  # Integers have been narrowed.
            runs[name] = runs[name].astype(np.result_type(runs[name], column), copy=False)
            runs[name][row] = column[source]


def _is_out_of_range(runs: Runs) -> np.ndarray:
    return runs["status"] == Status.UNFINISHED


def _lost_slope(program: Program, runs: Runs) -> np.ndarray:
    """Whether a run failed where f is finite and its slope is not."""
    failed = runs["status"] == Status.NONFINITE
    if "diagnosis" in runs:
        failed |= runs["diagnosis"] == Diagnosis.NAN_SLOPE
        failed |= program.is_squares & (runs["diagnosis"] == Diagnosis.POLE)
    return failed & np.isfinite(runs["fun"]) & (program.is_squares or program.may_be_singular)


def _missing(program: Program, batched: Batched, task: Task, count: int) -> Runs:
    """The fields that a release did not keep. Whoever needs a factor that is NaN computes it."""
    like = Shapes.of(program, example(task, batched)).outcome
    factors = named({"factor": like.factor}).items()
    fields = {name: np.full((count, *a.shape), np.nan, a.dtype) for name, a in factors}
    return fields | {
        f"counts.{name}": np.zeros(count, np.int32) for name in ("restarts", "audit_moves")
    }


def _are_feasible(program: Program, task: Task, batched: Batched, runs: Runs) -> bool:
    """Whether a few of the runs that succeeded are feasible, and at a limit where λ ≠ 0."""
    succeeded = np.flatnonzero(runs["status"] <= Status.F_TARGET)
    for row in succeeded[:: len(succeeded) // _CHECKED + 1]:
        found = program.jit(_limited)(runs["x"][row], take(task, batched, row).params)
        values, lower, upper = map(np.asarray, found)
        room = np.minimum(values - lower, upper - values) / (1 + np.abs(values))
        gaps = np.where(runs["standing.multipliers"][row] == 0, -room, np.abs(room))
        if np.any(gaps > runs["standing.excess"][row] + program.eps ** (1 / 3)):
            return False
    return True


def _limited(program: Program, x: Vector, params: Params) -> Any:
    return program.guarded(program.limited, x, params)
