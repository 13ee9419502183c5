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
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent.engine.drivers.placement import Placement


@pytest.mark.slow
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
    assert list(Placement.of(None, ()).devices) == gpus


def check_committed_arrays_are_solved_where_they_are():
    starts, centres = data(9)
    there = jax.devices()[3]
    assert set(Placement.of(None, jax.device_put(centres, there)).devices) == {there}
    r = solve(starts, jax.device_put(centres, there), 2.0)
    assert r.x.devices() == r.aux["gap"].devices() == {there}
    assert_allclose(r.x, 2 * centres, atol=1e-9)
    one = jd.minimize(bowl, jax.device_put(starts[0], there), args=(centres[0], 2.0), has_aux=True)
    assert one.x.devices() == {there}


def check_sharded_inputs_bring_their_mesh_and_a_checkpoint_moves_off_it(tmp_path):
    mesh, (starts, centres) = grid(AxisType.Explicit), data(8)
    placed = jax.device_put((starts, centres), NamedSharding(mesh, PartitionSpec(("a", "b"))))
    r = solve(*placed, 2.0, checkpoint=tmp_path)
    assert len(r.x.devices()) == 4
    assert_allclose(r.x, 2 * centres, atol=1e-9)
    assert_array_equal(solve(starts, centres, 2.0, checkpoint=tmp_path, max_seconds=0).x, r.x)


def check_under_jit_a_device_holds_only_its_own_data():
    mesh, (starts, centres) = jax.make_mesh((4,), ("starts",), (AxisType.Auto,)), data(64)
    placed = jax.device_put((starts, centres), NamedSharding(mesh, PartitionSpec("starts")))
    text = jax.jit(lambda *a: solve(*a, 2.0, mesh=mesh).fun).lower(*placed).compile().as_text()
    assert "f64[16,2]" in text and "f64[64,2]" not in text
