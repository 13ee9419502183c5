"""The settings that differ between a CPU core and an accelerator."""

import dataclasses
import os

import jax


@dataclasses.dataclass(frozen=True)
class Tuning:
    """How work is cut up for one kind of device.

    Attributes:
        serial: Whether runs may take turns. If not, they always share a pool.
        kernel: Whether cheap objectives are compiled as one native function.
        chunk_starts: The most starts that a device holds at once.
        chunk_bytes: The most bytes of their data and results.
        state_bytes: The bytes of lane state to aim for in a pool.
        lanes: The least and the most lanes of a pool.
        working_bytes: The most that a pool's evaluations may take, if the device has room.
        ticks: The ticks between two tests of whether to go on.
        seconds: The length of a slice, between two looks at the progress and at Ctrl-C.
        blocks: The numbers of rows for which work beside the descent, as on covariances, is
            compiled. A search has `search_blocks`.
        block_bytes: The most bytes of such a block's data and results.
        runs_per_member: The most runs in a round of a global search, for each member of its
            population.
    """

    serial: bool
    kernel: bool
    chunk_starts: int
    chunk_bytes: int
    state_bytes: int
    lanes: tuple[int, int]
    working_bytes: float
    ticks: int
    seconds: float
    blocks: tuple[int, ...]
    search_blocks: tuple[int, ...]
    block_bytes: int
    runs_per_member: int


# A pool should stay in one core's cache.
CPU = Tuning(
    serial=True,
    kernel=True,
    chunk_starts=2**15,
    chunk_bytes=2**26,
    state_bytes=2**17,
    lanes=(8, 128),
    working_bytes=2**27,
    ticks=1,
    seconds=0.2,
    blocks=(1, 16, 256, 4096),
    search_blocks=(256,),
    block_bytes=2**22,
    runs_per_member=8,
)
# Many lanes hide the latency of a launch. The test of a `while` loop is read back to the host
# unless the trip count is static, so it is made only after several ticks.
ACCELERATOR = Tuning(
    serial=False,
    kernel=False,
    chunk_starts=2**20,
    chunk_bytes=2**29,
    state_bytes=2**28,
    lanes=(1, 2**16),
    working_bytes=float("inf"),
    ticks=4,
    seconds=0.5,
    blocks=(1, 16, 256, 4096, 2**16),
    search_blocks=(256, 4096, 2**16),
    block_bytes=2**29,
    runs_per_member=256,
)


def of(platform: str) -> Tuning:
    if platform != "cpu" or os.environ.get("JAXDESCENT_ACCELERATOR") == "1":
        return ACCELERATOR
    if os.environ.get("JAXDESCENT_KERNEL") == "0" or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return dataclasses.replace(CPU, kernel=False)
    return CPU
