"""Check what the user passed, and turn it into a program and a task."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
from jax.sharding import Mesh

from jaxdescent.base.checks import as_count, as_key, require
from jaxdescent.base.modes import debugs_nans
from jaxdescent.base.pytree import under_transform
from jaxdescent.engine.checkpoints import identity
from jaxdescent.engine.drivers import devices
from jaxdescent.engine.drivers.job import Job
from jaxdescent.engine.drivers.placement import Placement, fetched
from jaxdescent.lane.task import Task
from jaxdescent.methods.names import resolve
from jaxdescent.nonsmooth import search
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.variables.bounds import make_box
from jaxdescent.verdict.curvature import MAX_DENSE
from jaxdescent.verdict.stopping import Stop


def make_task(
    program: Program,
    params: tuple[Any, ...],
    method: Any,
    bounds: Any,
    stop: Stop,
    key: Any,
    history: bool | int,
    history_x: bool = True,
) -> Task:
    """Return the task, as yet without its start."""
    method = resolve(method, program.layout.size, program.is_squares and program.sign == 1)
    random = any(part.random for part in method.parts())
    key = as_key(key, f"The method {type(method).__name__}") if random else None
    stop.check()
    rows, stride = 0, 1
    if history and debugs_nans() and under_transform():
        raise ValueError(
            "A history fills its unused rows with NaN, which jax.debug_nans would report when the "
            "transformed function returns. Turn off one of the two, or call this outside jit."
        )
    if history:
        stride = as_count(history, "history")
        rows = 1 - (-as_count(stop.max_steps, "With a history, max_steps", 0) // stride)
    box = make_box(bounds, program.layout)
    nothing: Any = None
    kinks = stop.default and method.safeguard and program.layout.size <= search.MAX_VARIABLES
    return Task(
        x0=nothing,
        params=params,
        box=box,
        method=method,
        stop=stop,
        key=key,
        rows=rows,
        stride=stride,
        keeps_x=bool(history_x),
        kinks=kinks and not (program.is_squares or program.constraints) and program.has_kinks,
        skips_differences=method.parts()[0].iterates and program.layout.size > MAX_DENSE,
    )


def make_job(inputs: Any, began: float, options: Mapping[str, Any]) -> Job:
    """`options` are any of `minimize_batch`'s. The devices follow the arrays among `inputs`."""
    checkpoint, mesh, most = map(options.get, ("checkpoint", "mesh", "max_lanes"))
    skip, seconds = host_options(
        options.get("on_error", "raise"), checkpoint, options.get("max_seconds")
    )
    placement = Placement.of(as_mesh(mesh) or devices.in_context(), inputs)
    return Job(
        placement,
        skip,
        checkpoint,
        began,
        seconds,
        most if most is None else as_count(most, "max_lanes"),
    )


def as_mesh(mesh: Any) -> Mesh | None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh, not {mesh!r:.60}."
        )
    return mesh


def described(
    kind: str, program: Program, data: tuple[Params, Any], x: Any, bounds: Any, /, **more: Any
) -> dict[str, Any]:
    """The identity, for a checkpoint, of a call that examines the objective at the rows of `x`."""
    task = make_task(program, data[0], None, bounds, Stop(max_steps=0), None, False)
    marks = dataclasses.replace(jax.tree.map(lambda _: False, task), x0=True, params=data[1])
    task = dataclasses.replace(fetched(task), x0=x)
    return identity.of(program, tuple(jax.tree.leaves(marks)), task, kind, **more)


def host_options(on_error: Any, checkpoint: Any, max_seconds: Any) -> tuple[bool, float]:
    """Check the options that need the host driver. Return whether to skip errors, and the time."""
    if on_error not in ("raise", "skip"):
        raise ValueError(f"on_error must be 'raise' or 'skip', not {on_error!r:.60}.")
    if under_transform():
        if on_error == "skip":
            raise ValueError(
                "on_error='skip' cannot work under jit, vmap or grad, where an error ends the "
                "whole computation. Make the objective return NaN in place of raising, as diffrax "
                "does with throw=False."
            )
        if checkpoint is not None or max_seconds is not None:
            raise ValueError(
                "checkpoint and max_seconds cannot work under jit, vmap or grad, where the batch "
                "is one compiled call. Call it outside, or limit it with max_steps."
            )
    if max_seconds is not None:
        require("max_seconds", max_seconds, lambda v: v >= 0, "zero or more")
    return on_error == "skip", math.inf if max_seconds is None else float(max_seconds)
