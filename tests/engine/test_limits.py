"""What cannot fit is refused before anything is compiled."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent.base import memory

WIDE, KEY = np.ones(100_000, np.float32), jax.random.key(0)
MANY = np.broadcast_to(np.zeros(2), (10**9, 2))


def square(x):
    return jnp.sum(x * x)


def line(t, slope):
    return slope * t


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jd.minimize(jd.LeastSquares(jnp.sin), WIDE, jd.LM()), "LM for n = 100,000.*lm-cg"),
        (lambda: jax.jit(lambda x: jd.minimize(square, x, "bfgs"))(WIDE), "BFGS.*lbfgs"),
        (
            lambda: jd.minimize(square, WIDE, constraints=jd.Constraint(jnp.diff, 0)),
            "99,999 constr",
        ),
        (lambda: jd.minimize_batch(square, MANY), "1,000,000,000 starts"),
        (lambda: jd.multistart(square, [(0, 1)], 10**9, key=KEY), "1,000,000,000 starts"),
        (lambda: jd.psdm(square, [(0, 1)], 10**9, key=KEY), "1,000,000,000 starts"),
        (lambda: jd.global_minimize(square, [(0, 1)], 10**9, key=KEY), "000,000,000 starts"),
        (
            lambda: jd.curve_fit(line, WIDE, WIDE, bounds=(0, 2), n_starts=10**6),
            "1,000,000 starts",
        ),
        (lambda: jd.curve_fit(lambda t, *p: p[0] * t, WIDE, WIDE, WIDE), "covariance of 100,000"),
    ],
)
def test_a_refusal_gives_the_size_and_the_remedy(monkeypatch, compilations, call, words):
    monkeypatch.setattr(memory, "available", lambda: 16e9)
    with pytest.raises(MemoryError, match=words) as caught:
        call()
    assert "GB, but 16.0 GB are available" in str(caught.value)
    assert len(compilations) <= 2  # A search reads its key.


LIMITED = """
import resource, sys, numpy as np, jaxdescent as jd
resource.setrlimit(getattr(resource, sys.argv[1]), (6 * 10**9, 6 * 10**9))
try:
    jd.minimize(lambda x: x @ x, np.ones(20_000, np.float32), "bfgs")
except MemoryError as error:
    print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Other systems ignore these limits.")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_an_rlimit_counts(kind):
    printed = subprocess.check_output([sys.executable, "-c", LIMITED, kind], text=True)
    assert "BFGS for n = 20,000 would need about 6.4 GB" in printed


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_any_enclosing_cgroup_counts(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    for name, text in ((file, "12345\n"), ("memory.max", "max\n"), ("cgroup", f"{line}\n")):
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN", tmp_path)
    assert memory._of_cgroups.__wrapped__() == 12345
