"""Several devices. Their number is fixed at start-up, so the checks run in a new process."""

import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent.engine import host


def test_on_four_virtual_devices():
    command = [sys.executable, "-m", "pytest", __file__, "-q", "-o", "python_functions=check_*"]
    env = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4", "PYTEST_ADDOPTS": ""}
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def bowl(x, centre, weight):
    return jnp.sum(jnp.cosh(x - weight * centre)), {"gap": x - centre}


def solve(starts, centres, weight, method="bb", **options):
    return jd.minimize_batch(
        bowl,
        starts,
        method,
        args=(centres, weight),
        args_axes=(0, None),
        bounds=jd.Bounds(-9, 9),
        has_aux=True,
        **{"gtol": 1e-10} | options,
    )


def data(count):
    return np.random.default_rng(count).normal(size=(2, count, 2))


def grid(kind):
    return jax.make_mesh((2, 2), ("a", "b"), (kind, kind))


def check_a_mesh_gives_the_results_of_one_device_in_order():
    options = {"method": "random-step", "key": jax.random.key(1), "history": True, "max_steps": 3}
    shared = solve(*data(7), 2.0, mesh=grid(AxisType.Auto), **options)
    assert len(shared.x.devices()) == 4
    chex.assert_trees_all_close(
        *jax.tree.map(np.nan_to_num, (shared, solve(*data(7), 2.0, **options))), rtol=1e-10
    )


def check_fewer_starts_than_devices_and_inputs_committed_to_one():
    starts, centres = jax.device_put(tuple(data(1)), jax.devices()[2])
    r = solve(starts, centres, 2.0, mesh=jax.make_mesh((4,), ("starts",)))
    assert r.success.all()
    assert_allclose(r[int(jnp.argmin(r.fun))].x, 2 * centres[0], atol=1e-6)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def check_sharded_inputs_under_jit_and_grad(kind):
    mesh, (starts, centres) = grid(kind), data(6)

    def loss(centres, weight, starts):
        return jnp.sum(solve(starts, centres, weight, mesh=mesh).x ** 2) / 2

    placed = jax.device_put((centres, starts), NamedSharding(mesh, PartitionSpec("a", "b")))
    with jax.set_mesh(mesh):
        value, slopes = jax.jit(jax.value_and_grad(loss, (0, 1)))(placed[0], 2.0, placed[1])
    assert_allclose(value, 2 * np.sum(centres**2))
    assert_allclose(slopes[0], 4 * centres)
    assert_allclose(slopes[1], 2 * np.sum(centres**2))


def check_a_derivative_with_no_mesh_in_context():
    mesh, (starts, centres) = jax.make_mesh((4,), ("starts",)), data(5)
    slope = jax.grad(lambda weight: solve(starts, centres, weight, mesh=mesh).x.sum())
    assert_allclose(jax.jit(slope)(2.0), centres.sum())


def check_the_mesh_in_context_is_the_default():
    mesh, (starts, centres) = grid(AxisType.Explicit), data(6)
    with jax.set_mesh(mesh):
        placed = jax.device_put((starts, centres), PartitionSpec("a"))
        assert_allclose(solve(*placed, jnp.asarray(2.0)).x, 2 * centres, atol=1e-9)


def check_a_search_whose_objective_is_first_traced_under_a_mesh_and_captures_its_arrays():
    p, mesh = jd.problems.get("himmelblau"), jax.make_mesh((4,), ("starts",))
    with jax.set_mesh(mesh):
        shift = jax.device_put(np.full(4, 0.01), PartitionSpec("starts"))
        s = jd.multistart(
            lambda x: p.fun(x - shift.sum()), p.box, 101, key=jax.random.key(0), gtol=1e-8
        )
    assert len(s.minima) == 4
    assert s.minima.count.sum() == 101


def check_every_local_accelerator_is_a_worker(monkeypatch):
    class Gpu:
        platform = "gpu"

    gpus = [Gpu(), Gpu(), Gpu()]
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: gpus)
    assert list(host._workers()) == gpus


def check_the_host_layer_feeds_several_devices(monkeypatch):
    used, put = set(), jax.device_put

    def noting(tree, device=None, **options):
        used.add(device)
        return put(tree, device, **options)

    monkeypatch.setattr(host, "_workers", lambda: tuple(jax.devices()[2:]))
    monkeypatch.setattr(jax, "device_put", noting)
    starts, centres = data(9)
    r = solve(starts, centres, put(2.0, jax.devices()[0]))
    assert used >= set(jax.devices()[2:])
    assert_allclose(r.x, 2 * centres, atol=1e-9)
    assert_allclose(r.aux["gap"], centres, atol=1e-9)
