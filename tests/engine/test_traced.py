"""What can be checked for accelerators without one: the code lowers, and stays on the device."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdescent as jd
from jaxdescent.engine.backends import sizing
from jaxdescent.methods.names import METHODS
from tests.precisions import working_in

PLATFORMS = ("cuda", "tpu")
# The names that start with "goa" run the code of those that start with "oa".
EVERY = {name: method for name, method in METHODS.items() if not name.startswith("goa")} | {
    "oa from the Hessian": jd.OA(variant="bfgs2", initial="hessian"),
    "adam": jd.from_optax(optax.adam(0.1)),
}


@pytest.fixture(autouse=True)
def no_cpu_kernel(monkeypatch):
    """Saves tracing a kernel, which an export for accelerators drops."""
    monkeypatch.setenv("JAXDESCENT_KERNEL", "0")


def fun(x, centre=1.0):
    """It holds no matrix product, so any in the lowered code is the solver's."""
    return jnp.sum(jnp.cosh(x - centre)) + x[0] * x[1]


def faults(function, *args):
    """Lower `function` in float32. `jax.export` itself refuses a host callback."""
    with working_in("float32"):
        text = jax.export.export(jax.jit(function), platforms=PLATFORMS)(*args).mlir_module()
    assert "stablehlo.while" in text
    transfers = re.findall(
        r"stablehlo\.(?:send|recv|infeed|outfeed)\b|@\w*callback|xla_cpu_\w+", text
    )
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    return transfers + [line for line in products if "HIGHEST, HIGHEST" not in line]


def starts(n):
    return np.zeros((5, n), np.float32)


@pytest.mark.parametrize("name", EVERY)
def test_every_method_on_the_engine(name):
    def solve(x, key):
        return jd.minimize_batch(fun, x, EVERY[name], key=key, gtol=1e-3).x

    assert not faults(solve, starts(3), jax.random.key(0))


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 300])
def test_the_default_rule_with_bounds_a_history_and_a_derivative(n):
    def solve(centre, x):
        options = {"bounds": jd.Bounds(-1, 2), "history": True, "max_steps": 20}
        r = jd.minimize_batch(fun, x, args=(centre,), **options)
        return r.x.sum(), r.history

    assert not faults(jax.grad(solve, has_aux=True), np.float32(1), starts(n))


def test_a_single_solve():
    assert not faults(lambda x: jd.minimize(fun, x).x, starts(3)[0])


def test_the_cpu_kernel_stays_out_of_an_export(monkeypatch):
    monkeypatch.delenv("JAXDESCENT_KERNEL")
    assert not faults(lambda x: jd.minimize_batch(fun, x, "bb", gtol=1e-3).x, starts(3))


def test_these_checks_notice_a_product_and_a_callback():
    def solve(objective):
        return lambda x: jd.minimize(objective, x, "bb", gtol=1e-3).x

    def calling(x):
        fixed = jax.lax.stop_gradient(x)
        return fun(x, jax.pure_callback(np.sign, fixed, fixed, vmap_method="sequential"))

    assert faults(solve(lambda x: x @ x), starts(3)[0])
    with pytest.raises(NotImplementedError, match="callback"):
        faults(solve(calling), starts(3)[0])


def test_an_accelerator_gets_a_wider_pool(monkeypatch):
    widths, width = {}, sizing.width

    def noting(*args):
        return widths.setdefault(args[-1], width(*args))

    monkeypatch.setattr(sizing, "width", noting)
    assert not faults(lambda x: jd.minimize_batch(fun, x, gtol=1e-3).x, np.zeros((10**5, 3)))
    assert widths["gpu"] >= 16 * widths["cpu"]
