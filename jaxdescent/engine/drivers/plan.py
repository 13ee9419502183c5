"""How a batch is cut into chunks. That is fixed beforehand, so who runs one changes no result."""

import math
from typing import NamedTuple

import jax

from jaxdescent.engine.backends import choice, sizing
from jaxdescent.engine.backends.tuning import Tuning
from jaxdescent.lane.task import Batched, Task, batch_size, take
from jaxdescent.objective.program import Program

_LEAST_CHUNK = 256
SMALL_LEAF = 2**15  # Numbers.


class Plan(NamedTuple):
    """Chunks of `length` starts, `stride` apart, which are padded to `size`.

    The workers' chunks interleave, so that sorted starts still share the hard ones out evenly.
    """

    stride: int
    length: int
    size: int

    def chunks(self, total: int) -> list[slice]:
        block = self.stride * self.length
        return [
            slice(start, min(first + block, total), self.stride)
            for first in range(0, total, block)
            for start in range(first, min(first + self.stride, total))
        ]


def plan(program: Program, batched: Batched, task: Task, workers: int, settings: Tuning) -> Plan:
    total, one = batch_size(task, batched), jax.eval_shape(lambda t: take(t, batched, 0), task)
    total = max(total, task.room)
    workers = min(workers, total)
    sizing.require_memory(program, one, lanes=workers, runs=total)
    own = [leaf for leaf, has_axis in zip(jax.tree.leaves(one), batched, strict=True) if has_axis]
    each = sizing.nbytes(own) + 2 * sizing.nbytes(one.x0) + sizing.footprint(program, one)[1]
    most = max(1, min(settings.chunk_starts, settings.chunk_bytes // each))
    size = length = math.ceil(total / (workers * math.ceil(total / (workers * most))))
    # Powers of two let batches of similar size share one compilation. A kernel skips the padding.
    if settings.kernel and choice.suits(program):
        size = max(size, min(_LEAST_CHUNK, SMALL_LEAF // each))
    return Plan(workers, length, min(2 ** math.ceil(math.log2(size)), most))
