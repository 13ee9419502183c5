"""Code that differs by platform, without tracing it for platforms that are never used."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxdescent.base.modes import inherited


class _ByPlatform(Primitive):
    def is_high(self, *_: Any, **__: Any) -> bool:
        """JAX 0.12 would expand its high-level operations early. Lowering a branch does that."""
        return False


_primitive = _ByPlatform("by_platform")
_primitive.multiple_results = True


def defaults() -> list[Any]:
    """JAX's default device if one is set, and else all the local ones of the default kind."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    is_kind = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen) if is_kind else [chosen]


def device() -> Any:
    """The device whose settings apply: JAX's default, unless a driver has chosen another."""
    return defaults()[0]


def by_platform(function: Callable[..., Any], *args: Any) -> Any:
    """Return `function(platform, *args)`, where that is "cpu", or "gpu" for any accelerator.

    `jax.lax.platform_dependent` traces every branch at once. This traces that of the default
    platform, and the other only if it is lowered, as by `jax.export`. It has no derivative.
    """
    home = "cpu" if device().platform == "cpu" else "gpu"
    closed, shapes = jax.make_jaxpr(functools.partial(function, home), return_shape=True)(*args)
    treedef: Any
    (leaves, treedef), jaxpr, count = jax.tree.flatten(args), closed.jaxpr, len(closed.consts)

    @inherited
    def branch(platform: str, *operands: Any) -> list[Any]:
        if platform == home:
            return jax.core.eval_jaxpr(jaxpr, operands[:count], *operands[count:])
        with jax.default_device("cpu") if platform == "cpu" else contextlib.nullcontext():
            return jax.tree.leaves(function(platform, *treedef.unflatten(operands[count:])))

    outputs = _primitive.bind(*closed.consts, *leaves, jaxpr=jaxpr, home=home, branch=branch)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _run(platform: str | None, *operands: Any, jaxpr: Any, home: str, branch: Any) -> list[Any]:
    return branch(platform or home, *operands)


def _types(*_: Any, jaxpr: Any, **__: Any) -> tuple[list[Any], Any]:
    return [variable.aval for variable in jaxpr.outvars], jaxpr.effects


_primitive.def_impl(functools.partial(_run, None))
_primitive.def_effectful_abstract_eval(_types)
mlir.register_lowering(_primitive, mlir.lower_fun(functools.partial(_run, "gpu")))
mlir.register_lowering(_primitive, mlir.lower_fun(functools.partial(_run, "cpu")), platform="cpu")
