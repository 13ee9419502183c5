"""Write the fixtures of version 1 of the array format: `python -m tests.release.write_arrays1`.

They stand for files that users hold, so they are never written again.
"""

from pathlib import Path

import jax
import numpy as np

import jaxdescent as jd
from jaxdescent.engine.drivers import slices

FOLDER = Path(__file__).parent / "arrays1"


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def checkpointed(path, **options):
    starts = np.array([[1.0, 1.0]] * 4 + [[-1.5, 2.0]] * 4)
    return jd.minimize_batch(valley, starts, gtol=1e-8, checkpoint=path, **options)


def main():
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir()
    options = {"has_aux": True, "history": 10, "max_steps": 100, "bounds": jd.Bounds(-2, 0.5)}
    r = jd.minimize(lambda p: (valley(p["x"]), p["x"] + 1), {"x": np.zeros(2)}, **options)
    r.save(FOLDER / "result.npz")
    jd.multistart(valley, [(-2, 2)] * 2, 8, key=jax.random.key(0)).save(FOLDER / "survey.npz")
    jd.curve_fit(lambda t, a: a * t, [1, 2, 3], [2.1, 3.9, 6.0]).save(FOLDER / "fit.npz")
    drain = slices.Engine.drain
    slices.Engine.drain = lambda *args: (
        step for _, step in zip(range(2), drain(*args), strict=False)
    )
    slices.Pace.__init__.__defaults__ = (12,)
    checkpointed(FOLDER / "checkpoint")


if __name__ == "__main__":
    main()
