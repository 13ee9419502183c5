"""How a batch is cut into chunks. That is fixed beforehand, so no result depends on the worker."""

import math
from typing import NamedTuple

import jax

from jaxdescent.base.jaxprs import nbytes
from jaxdescent.engine.backends import sizing
from jaxdescent.engine.backends.tuning import Tuning
from jaxdescent.engine.backends.work import Shapes
from jaxdescent.lane.task import Batched, Task, batch_size, example
from jaxdescent.objective.program import Program

_SIZES = (1, 16, 256, 1024, 4096)
_MAX_PADDED = 2**22  # Bytes.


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

    def for_fewer(self, total: int) -> "Plan":
        """The same chunks, with no more padding than so many starts need."""
        most = math.ceil(total / self.stride)
        return self._replace(size=min([self.size, *(s for s in _SIZES[1:] if s >= most)]))


def plan(program: Program, batched: Batched, task: Task, workers: int, settings: Tuning) -> Plan:
    total, one = max(batch_size(task, batched), task.capacity), example(task, batched)
    workers = min(workers, total)
    sizing.require_memory(program, one, lanes=workers, runs=total)
    own = [leaf for leaf, has_axis in zip(jax.tree.leaves(one), batched, strict=True) if has_axis]
    each = nbytes((own, Shapes.of(program, one)[1:3]))
    most = max(1, min(settings.chunk_starts, settings.chunk_bytes // each))
    length = math.ceil(total / (workers * math.ceil(total / (workers * most))))
    # Chunks are padded to a few sizes, which share their code. Only a pool works on the padding.
    size = 2 ** math.ceil(math.log2(length))
    if settings.kernel:
        rounded = next((s for s in _SIZES if s >= max(length, min(total, 2))), size)
        size = rounded if rounded * each <= _MAX_PADDED else size
    return Plan(workers, length, min(size, most))
