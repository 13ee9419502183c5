"""Two real processes on JAX's distributed runtime, both on this machine's loopback address."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd

# After a whole search, process 1 dies, and leaves process 0 alone in a second one.
WORKER = """
import json, os, signal, sys, threading
import jax
import jaxdescent as jd

address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address,
    num_processes=2,
    process_id=rank,
    cluster_detection_method="deactivate",
    coordinator_bind_address=address,
    shutdown_timeout_seconds=3,
)
mesh = jax.make_mesh((jax.device_count(),), ("starts",))
problem = jd.problems.get("himmelblau")

def search(**options):
    key = jax.random.key(0)
    return jd.multistart(problem.fun, problem.box, 33, "bb", key=key, gtol=1e-3, **options)

# Ctrl-C reaches one process, and stops both. Only the runs from zero ever end.
def crawl(**options):
    starts, method = [0.0] * 6 + [1.0] * 2, jd.Armijo(initial=1e-13, safeguard=False)
    options |= {"gtol": 0.0, "max_steps": 2**31 - 1, "checkpoint": sys.argv[3] + "/crawl"}
    return jd.minimize_batch(lambda x: x**2, starts, method, mesh=mesh, **options)

before = crawl(max_seconds=0.2).nit
if rank == 1:
    threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    crawl()
except jd.Interrupted as stop:
    assert stop.indices.tolist() == list(range(6))
assert (crawl(max_seconds=0).nit[6:] > before[6:]).all()

search(mesh=mesh, checkpoint=sys.argv[3] + "/search")
s = search(mesh=mesh, checkpoint=sys.argv[3] + "/search", max_seconds=0)
found = {"devices": mesh.size, "x": s.x.tolist(), "minima": s.minima.x.tolist()}
print("FOUND", json.dumps(found | {"count": s.minima.count.tolist()}), flush=True)
if rank == 1:
    os._exit(3)
search(mesh=mesh)
print("SURVIVED", flush=True)
"""


@pytest.mark.slow
def test_both_processes_get_the_minima_and_neither_outlives_the_other(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("proxy")}
    env |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    logs = [tmp_path / f"{rank}.log" for rank in range(2)]
    workers = []
    try:
        for rank, log in enumerate(logs):
            with log.open("w") as file:
                command = [sys.executable, "-c", WORKER, address, str(rank), str(tmp_path)]
                workers.append(subprocess.Popen(command, env=env, stdout=file, stderr=file))
        codes = [worker.wait(timeout=600) for worker in workers]  # Only a hang gets that far.
    finally:
        for worker in workers:
            worker.kill()
    outputs = [log.read_text() for log in logs]
    assert all("FOUND" in output for output in outputs), "\n".join(outputs)

    first, second = (json.loads(text.split("FOUND")[1].splitlines()[0]) for text in outputs)
    assert first == second
    assert first["devices"] == 2
    assert sum(first["count"]) == 33
    assert first["x"] == first["minima"][0]
    expected = jd.problems.get("himmelblau").minimizers
    assert_allclose(np.sort(first["minima"], axis=0), np.sort(expected, axis=0), atol=1e-3)

    assert codes[1] == 3
    assert codes[0] != 0
    assert "SURVIVED" not in outputs[0]
