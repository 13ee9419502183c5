"""Uploads and dispatches under an accelerator's settings, counted on several CPU devices."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd

SCRIPT = """
import collections, json
import jax, jax.numpy as jnp, numpy as np, jaxdescent as jd
from jaxdescent.engine.drivers.rows import RowMap

T = np.linspace(0, 4, 40_000, dtype=np.float32)
Y, MESH = 2 * np.exp(-T) + 0.01 * np.cos(7 * T), jax.make_mesh((3,), ("starts",))
uploads, blocks, put, block = collections.Counter(), [], jax.device_put, RowMap._block

def counted(tree, device=None, **options):
    arrays = [a for a in jax.tree.leaves(tree) if isinstance(a, np.ndarray)]
    uploads[str(device)] += sum(np.shares_memory(a, T) for a in arrays)
    return put(tree, device, **options)

jax.device_put = counted
RowMap._block = lambda *args: blocks.append(len(args[3])) or block(*args)
decay = lambda t, height, rate: height * jnp.exp(-rate * t)
coarse = lambda t, *p: decay(t[::4000], *p)
few = lambda p, t: jnp.mean((coarse(t, *p) - Y[::4000]) ** 2)
waves = lambda x, t: jnp.sum(jnp.cos(x)) + 0 * t[0]
options = {"key": jax.random.key(0), "args": (T,), "mesh": MESH, "gtol": 1e-3}
curves = np.linspace(1, 2, 5000, dtype=np.float32)[:, None] * Y[::4000]
calls = {
    "fit": lambda: jd.curve_fit(coarse, T, curves, [1, 2], loss="huber", mesh=MESH).success,
    "multistart": lambda: jd.multistart(waves, [(0, 900)] * 2, 3000, **options).success,
    "global": lambda: jd.global_minimize(few, [(0, 3)] * 2, f_target=1, **options).effort,
}
found = {}
for name, call in calls.items():
    uploads.clear(), blocks.clear()
    last = call()
    found[name] = {"uploads": sorted(filter(None, uploads.values())), "blocks": list(blocks)}
    assert name == "global" or np.all(last)
print(json.dumps(found | {"runs": last.runs, "rounds": last.rounds}))
"""


@pytest.fixture(scope="module")
def counts():
    settings = {"JAX_NUM_CPU_DEVICES": "3", "JAXDESCENT_ACCELERATOR": "1"}
    return json.loads(
        subprocess.check_output([sys.executable, "-c", SCRIPT], env=os.environ | settings)
    )


@pytest.mark.slow
def test_data_goes_to_each_device_once_and_blocks_fill_it(counts):
    for name in ("fit", "multistart", "global"):
        assert counts[name]["uploads"] == [1, 1, 1], name
    assert counts["fit"]["blocks"] == [5000]
    assert max(counts["multistart"]["blocks"]) > 2000 and len(counts["multistart"]["blocks"]) < 12
    assert counts["runs"] >= 4096 > 500 * counts["rounds"]


def test_settings_follow_the_device_and_not_the_default_backend(monkeypatch):
    def cost(x):
        return jnp.linalg.cholesky(jnp.eye(2) + jnp.outer(x, x))[1, 1] + x @ x

    def traced():
        return str(jax.make_jaxpr(lambda x: jd.minimize_batch(cost, x, gtol=1e-3))(np.ones((4, 2))))

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert "one_at_a_time" in traced() and "home=cpu" in traced()
