"""Write checkpoints with release 1692a8f: `python -m tests.release.write_checkpoints1`.

Each holds finished runs and runs in progress. They stand for files that users hold, so they are
never written again.
"""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd

FOLDER = Path(__file__).parent / "checkpoints1"
STARTS = np.linspace([-2, 2], [2, -1], 24)
T = np.linspace(0, 4, 12)


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def audited(**options):
    return jd.minimize_batch(valley, STARTS, history=50, max_steps=200, **options)


def constrained(**options):
    disc = jd.Constraint(lambda x: x @ x, upper=1)
    return jd.minimize_batch(valley, STARTS, bounds=jd.Bounds(0, 2), constraints=disc, **options)


def fitted(**options):
    curves = np.arange(1, 25)[:, None] * np.exp(-T) + 0.01 * np.cos(7 * T)
    return jd.curve_fit(decay, T, curves, [1, 2], bounds=(0, 50), **options)


CALLS = {call.__name__: call for call in (audited, constrained, fitted)}


def main():
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir()
    for name, call in CALLS.items():
        while not 0 < np.mean(done := call(checkpoint=FOLDER / name, max_seconds=1e-4).success) < 1:
            if done.all():
                shutil.rmtree(FOLDER / name)
        call(checkpoint=FOLDER / name, max_seconds=0).save(FOLDER / f"{name}.npz")


if __name__ == "__main__":
    main()
