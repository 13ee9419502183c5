"""Write more files with release 00629aa: `python -m tests.release.write_checkpoints3`.

That release kept a single solve in a form of its own, and repeated some runs of a batch in parts of
their own. These stand for files that users hold, so they are never written again.
"""

import shutil
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxdescent as jd
from tests.release.write_checkpoints2 import CURVES, STARTS, T, decay, valley

ARCHIVE = Path(__file__).parent / "checkpoints3.zip"  # The unused rows of a history are megabytes.
ROOTS = np.sqrt(2 * T + 0.1, dtype=np.float32)


def single(**options):
    return jd.minimize(valley, np.float32([-1.2, 1]), history=True, max_steps=100, **options)


def long_history(**options):
    return jd.minimize(valley, np.float32([-1.2, 1]), history=True, max_steps=10**6, **options)


def single_with_safe_slopes(**options):
    t = np.float32(T)
    return jd.minimize(lambda k: jnp.sum((jnp.sqrt(k * t) - ROOTS) ** 2), np.float32(1), **options)


def histories(**options):
    return jd.minimize_batch(valley, np.float32(STARTS), history=True, max_steps=10**4, **options)


def some_with_units(**options):
    sizes = np.resize(np.float32([1, 1e25, 1]), 24)[:, None]
    cost = jd.LeastSquares(lambda p, y: decay(np.float32(T), *p) - y)
    starts, y = np.float32(np.c_[sizes, 2 + 0 * sizes]), np.float32(CURVES * sizes)
    return jd.minimize_batch(cost, starts, args=(y,), args_axes=0, **options)


def some_with_differences(**options):
    cost = jd.LeastSquares(lambda p: p[0] * jnp.sqrt(np.float32(T) + p[1]) - ROOTS)
    starts = np.float32([[1, 1], [1, 0], [2, 1], [2, 0]])
    return jd.minimize_batch(cost, starts, bounds=jd.Bounds(0, 9), **options)


FINISHED = {
    call.__name__: call
    for call in (
        single,
        long_history,
        single_with_safe_slopes,
        histories,
        some_with_units,
        some_with_differences,
    )
}


def main():
    def stop(intermediate_result):
        if intermediate_result.nit == 20:
            raise StopIteration

    folder = Path(tempfile.mkdtemp())
    for name, call in FINISHED.items():
        call(checkpoint=folder / name).save(folder / f"{name}.npz")
    single(checkpoint=folder / "stopped", callback=stop).save(folder / "stopped.npz")
    shutil.make_archive(ARCHIVE.with_suffix(""), "zip", folder)


if __name__ == "__main__":
    main()
