"""A batch's large arrays do not make XLA give up a kernel."""

import os
import re
import subprocess
import sys

import pytest

BATCHES = """
import jax, jax.numpy as jnp, numpy as np, jaxdescent as jd
t, rates = np.linspace(0, 4, 30, dtype="float32"), np.linspace(1, 2, 20_000, dtype="float32")
fit = jd.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), t, np.exp(-rates[:, None] * t), [2, 1])
np.testing.assert_allclose(fit.x[:, 1], rates, rtol=1e-4)
starts = np.random.default_rng(0).normal(size=(20_000, 4))
options = dict(gtol=1e-4, max_steps=40, history=10)
r = jax.jit(lambda x: jd.minimize_batch(lambda x: jnp.sum(jnp.cosh(x - 1)), x, **options))(starts)
np.testing.assert_allclose(r.x, 1, rtol=1e-3)
np.testing.assert_allclose(r.history.x[:, 0], starts, rtol=1e-6)
"""


@pytest.mark.slow
def test_large_batches_stay_in_kernels():
    """Only XLA's log tells. Versions that never give one up do not write that line."""
    verbose = {"TF_CPP_MIN_LOG_LEVEL": "0", "TF_CPP_VMODULE": "thunk_emitter=3"}
    command = [sys.executable, "-c", BATCHES]
    done = subprocess.run(command, env=os.environ | verbose, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    assert not re.findall(r"small call jit_whole.* as a call thunk.*", done.stderr)
