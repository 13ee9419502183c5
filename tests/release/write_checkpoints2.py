"""Write files with release 00629aa: `python -m tests.release.write_checkpoints2`.

They are written at JAX's default settings, where that release computed in float32. Each checkpoint
holds finished runs and runs in progress. They stand for files that users hold, so they are never
written again.
"""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxdescent as jd

FOLDER = Path(__file__).parent / "checkpoints2"
STARTS = np.linspace([-2, 2], [2, -1], 24)
GROUPS = np.arange(24).repeat(5 + np.arange(24) % 3)
TABLE = pd.DataFrame({"t": np.arange(GROUPS.size) % 7 / 2, "k": GROUPS})
TABLE["y"] = (1 + TABLE.k) * np.exp(-TABLE.t) + 0.01 * np.cos(np.arange(GROUPS.size))
T = np.linspace(0, 4, 12)
CURVES = np.arange(1, 25)[:, None] * np.exp(-T) + 0.01 * np.cos(7 * T)


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def batch(**options):
    return jd.minimize_batch(valley, STARTS, **options)


def with_tolerance(**options):
    return jd.minimize_batch(valley, np.float32(STARTS), gtol=1e-2, **options)


def grouped(**options):
    def model(table, height, rate):
        return decay(table.t, height, rate)

    return jd.curve_fit(model, TABLE, TABLE.y, [1, 2], groups=TABLE.k, **options)


def shared(**options):
    return jd.curve_fit(decay, T, CURVES, [1, 2], shared="rate", **options)


CALLS = {call.__name__: call for call in (batch, with_tolerance, grouped)}


def main():
    from jaxdescent.engine.drivers.pace import Pace

    Pace.for_call = lambda *_: Pace(1e-9, 1)  # So that a deadline can fall between two runs.
    FOLDER.mkdir()
    for name, call in CALLS.items():
        while not 0 < np.mean(done := call(checkpoint=FOLDER / name, max_seconds=1e-4).success) < 1:
            if done.all():
                shutil.rmtree(FOLDER / name)
        call(checkpoint=FOLDER / name, max_seconds=0).save(FOLDER / f"{name}.npz")
    shared(checkpoint=FOLDER / "shared").save(FOLDER / "shared.npz")


if __name__ == "__main__":
    main()
