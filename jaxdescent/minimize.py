"""`minimize` and `minimize_batch`: check the input, then call the engine."""

import dataclasses
import os
import re
import time
from collections.abc import Callable, Mapping
from typing import Any

import chex
import jax
import numpy as np
from jax.sharding import Mesh

from jaxdescent import finish, from_scipy, single_solve
from jaxdescent.base.checks import as_count
from jaxdescent.base.modes import relaxed
from jaxdescent.base.precision import with_dtype
from jaxdescent.base.pytree import on_host, under_transform
from jaxdescent.derivatives.inverse_hessian import Solved
from jaxdescent.engine.drivers import devices, host, traced
from jaxdescent.engine.drivers.job import Job
from jaxdescent.engine.drivers.placement import Placement, fetched
from jaxdescent.engine.drivers.progress import bar
from jaxdescent.engine.plan import Request
from jaxdescent.inputs import as_mesh, host_options, make_task
from jaxdescent.lane.method import Method
from jaxdescent.lane.task import Batched, Task, first_only, take
from jaxdescent.methods.names import for_size, require_method
from jaxdescent.objective.program import Program
from jaxdescent.objective.tracing.trace import Traced, trace
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.labels import like_start
from jaxdescent.objective.variables.start import Start
from jaxdescent.results.interrupt import Interrupted, ObjectiveError
from jaxdescent.results.result import Result
from jaxdescent.results.status import RUNNING, Status
from jaxdescent.verdict.stopping import Stop

MAX_STEPS = 10_000


@from_scipy.in_either_order
@with_dtype(lambda given: (given.get("x0"), given.get("args")))
@relaxed()
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    method: Method | str | None = None,
    *,
    args: Any = (),
    bounds: Any = None,
    has_aux: bool = False,
    maximize: bool = False,
    gtol: Any = None,
    gtol_rel: Any = None,
    ftol: Any = None,
    xtol: Any = None,
    f_target: Any = None,
    max_steps: Any = MAX_STEPS,
    key: Any = None,
    history: bool | int = False,
    fixed: Any = None,
    constraints: Any = None,
    jac: Any = None,
    dtype: Any = None,
    callback: Callable[..., Any] | None = None,
    tol: Any = None,
    options: Mapping[str, Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    history_x: bool = True,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_seconds: float | None = None,
) -> Result:
    """Minimise `fun(x, *args)` from `x0`. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    With no stopping rule given, a run succeeds when the Hessian confirms a minimum to the working
    precision, whatever the units of f and x. Rules that are given end the run sooner, at the first
    that holds. A run that cannot meet its tolerance succeeds if it stands at a minimum. Under
    bounds, g is the projected gradient.

    Args:
        fun: A function written with `jax.numpy` that returns a real scalar. One that JAX cannot
            trace, as with NumPy, runs on the host.
        x0: A scalar, an array or a pytree, real or complex. Leaves that are not numbers, such as a
            model's activation, are left unchanged.
        method: A method or its name. None is BFGS for small problems. For large ones it is L-BFGS,
            which gives way to truncated Newton if it converges slowly.
        args: Further arguments of `fun`. New values compile nothing.
        bounds: A `Bounds`, a `scipy.optimize.Bounds`, or a list of (low, high) pairs. `fun` is
            never evaluated outside them, and a start outside is projected in.
        has_aux: Whether `fun` returns a pair (value, aux).
        maximize: Seek a maximum. The result has `fun`'s own sign.
        gtol: Succeed once ‖g‖₂ ≤ gtol.
        gtol_rel: Succeed once ‖g‖₂ ≤ gtol_rel · (1 + |f|).
        ftol: Succeed once a step changes f by at most ftol · |f|.
        xtol: Succeed once a step is at most this long.
        f_target: Succeed once f ≤ f_target (≥ when maximising).
        max_steps: The most accepted steps.
        key: A JAX random key, for the random methods.
        history: True records every iterate in `Result.history`, and an int k every k-th.
        fixed: The parts of `x0` to hold as they are: names of fields or keys, classes of nodes, or
            True and False in the structure of `x0`.
        constraints: A `Constraint`, one of SciPy's forms, or a list of them. `x0` need not meet
            them, and a run succeeds only where it does.
        jac: The gradient `jac(x, *args)`, or True if `fun` returns (value, gradient). It is used
            only if JAX cannot trace `fun`. Without it, differences then serve.
        dtype: "float64" or "float32", for this call alone. The default is float64, unless the
            arrays in `x0` and `args` are float32. Float64 results are NumPy arrays, unless JAX's
            own float64 is on.
        callback: Called after each step with x or, if its parameter is named
            `intermediate_result`, with the result so far. `StopIteration` ends the run.
        tol: SciPy's name for `gtol`. One below √eps gives way to the default rule.
        options: SciPy's, such as "maxiter" and "gtol".
        hess: Ignored. Products with the Hessian come from the gradient.
        hessp: Ignored too.
        history_x: False leaves x out of the history.
        progress: Whether to show a bar. None shows one on long calls in a terminal or a notebook.
        checkpoint: A folder in which the work is saved every few seconds. The same call goes on
            from there, and returns what an unbroken run would.
        max_seconds: Return after about this time. A run that has not ended is `UNFINISHED`.

    Returns:
        The `Result` of the run. A failure raises nothing, so check its `success`.

    Raises:
        Interrupted: On Ctrl-C. Its `result` has the point reached.

    Examples:
        >>> import jax.numpy as jnp, jaxdescent as jd
        >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> r = jd.minimize(rosenbrock, jnp.array([-1.2, 1.0]))
        >>> bool(r.success), [round(float(v), 3) for v in r.x]
        (True, [1.0, 1.0])
    """
    began = time.monotonic()
    require_method(method)  # Before tracing, since SciPy has args in that place.
    bounds, fixed = like_start(bounds, x0, "bounds"), like_start(fixed, x0, "fixed")
    rest = Arguments.of(args), has_aux, maximize, constraints, bounds, jac
    try:
        objective = trace(fun, start := Start.of(x0, "x0", fixed), *rest)
    except IndexError:
        if not np.isscalar(x0):
            raise
        objective = trace(fun, start := Start.of([x0], "x0", fixed), *rest)  # As SciPy reads it.
    program, params = objective.program, objective.params(start)[0]
    stop = Stop(gtol, gtol_rel, ftol, xtol, f_target, max_steps)
    stop.check()
    method = for_size(method, program, max_steps)
    task = make_task(program, params, method, bounds, stop, key, history, history_x)
    if tol is not None or options:
        method, stop = from_scipy.with_options(task.method, stop, tol, options, program.eps)
        task = make_task(program, params, method, bounds, stop, key, history, history_x)
    seconds = host_options("raise", checkpoint, max_seconds)[1]
    if under_transform():
        if callback is not None:
            raise ValueError("callback cannot work under jit, vmap or grad. Pass history=True.")
        found = program.jit(_one)(task, start.variables)
        finish.expose(program, None, task, found)
        return _marked(objective, finish.whole(start, found))
    watch = None if callback is None else from_scipy.as_callback(callback)
    placement = Placement.of(devices.in_context(), (start.leaves, params))
    job = Job(placement, False, checkpoint, began, seconds)
    found = single_solve.solve(program, task, start, job, watch, progress)
    finish.expose(program, None, task, found)
    found = _marked(objective, finish.whole(start, found))
    if options and options.get("disp"):
        print(found)
    return found._attach(Solved(objective.program, params, task.box))


@with_dtype(lambda given: (given.get("starts"), given.get("args")))
@relaxed()
def minimize_batch(
    fun: Callable[..., Any] | Traced,
    starts: Any,
    method: Method | str | None = None,
    *,
    args: Any = (),
    args_axes: Any = None,
    bounds: Any = None,
    has_aux: bool = False,
    maximize: bool = False,
    gtol: Any = None,
    gtol_rel: Any = None,
    ftol: Any = None,
    xtol: Any = None,
    f_target: Any = None,
    max_steps: Any = MAX_STEPS,
    key: Any = None,
    history: bool | int = False,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    fixed: Any = None,
    constraints: Any = None,
    on_error: str = "raise",
    checkpoint: str | os.PathLike[str] | None = None,
    max_seconds: float | None = None,
    max_lanes: int | None = None,
    jac: Any = None,
    dtype: Any = None,
    history_x: bool = True,
) -> Result:
    """Run `minimize` from every start, on all cores or all local accelerators.

    The result has a leading axis, in the order of `starts`. Start i draws its random numbers from
    `jax.random.fold_in(key, i)`. Ctrl-C raises `Interrupted`, which holds the finished runs. Inside
    `jax.jit` the call uses one core or device, unless it has a `mesh`.

    Args:
        starts: Like `minimize`'s `x0`, with a leading axis on every leaf.
        args_axes: Like `vmap`'s `in_axes` for `args`, to give each start its own data.
        mesh: A `jax.sharding.Mesh` whose devices share the starts.
        on_error: What happens if `fun` raises an error as it is evaluated. "raise" stops with an
            `ObjectiveError`, which holds the finished runs. "skip" gives that run alone the status
            `RAISED`.
        max_lanes: The most runs that a device evaluates at once, to cap the memory.

    The other arguments are those of `minimize`.

    Examples:
        >>> import jax.numpy as jnp, jaxdescent as jd
        >>> centres = jnp.array([1.0, 2.0, 3.0])
        >>> f = lambda x, centre: (x - centre) ** 2
        >>> r = jd.minimize_batch(f, jnp.zeros(3), args=(centres,), args_axes=0)
        >>> [round(float(v), 3) for v in r.x]
        [1.0, 2.0, 3.0]
    """
    began = time.monotonic()
    require_method(method)
    bounds, fixed = like_start(bounds, starts, "bounds"), like_start(fixed, starts, "fixed")
    start = Start.of(starts, "starts", fixed, batch=True)
    mesh = as_mesh(mesh)
    arguments = Arguments.of(args, args_axes, start.count)
    objective = trace(fun, start, arguments, has_aux, maximize, constraints, bounds, jac)
    program, (params, own) = objective.program, objective.params(start)
    stop = Stop(gtol, gtol_rel, ftol, xtol, f_target, max_steps)
    if stop.has_tolerance:  # A search explores by tolerances so as to spare the audit.
        stop = dataclasses.replace(
            stop, unit_free=objective.for_fit, confirms=not objective.for_search
        )
    stop.check()
    method = method if objective.for_fit else for_size(method, program, max_steps)
    task = make_task(program, params, method, bounds, stop, key, history, history_x)
    index = None if task.key is None else np.arange(start.count or 0, dtype=np.uint32)
    shared = jax.tree.map(lambda _: False, task)
    if task.box is not None and task.box.lower.ndim > 1:
        shared = dataclasses.replace(shared, box=jax.tree.map(lambda _: True, task.box))
    factored = objective.for_fit and task.needs_jacobian
    marks = dataclasses.replace(shared, x0=True, params=own, index=None if index is None else True)
    task = dataclasses.replace(task, index=index, keeps_factor=factored)
    batched = tuple(jax.tree.leaves(marks))
    if max_lanes is not None:
        max_lanes = as_count(max_lanes, "max_lanes")
    skip, seconds = host_options(on_error, checkpoint, max_seconds)
    if not under_transform():
        placement = Placement.of(mesh or devices.in_context(), (start.leaves, params))
        with devices.outside_mesh(), placement.active():
            job = Job(placement, skip, checkpoint, began, seconds, max_lanes, objective.uploads)
            found = _from_host(objective, batched, task, start, job, progress)
            return _marked(objective, found)

    def solve(inputs: tuple[Task, Any]) -> Result:
        found = program.jit(_many, batched, max_lanes)(*inputs)
        finish.expose(program, batched, dataclasses.replace(inputs[0], x0=found.fun), found)
        return found

    inputs = task, start.variables
    if mesh is None:
        return _marked(objective, finish.whole(start, solve(inputs)))
    split = batched[1:], jax.tree.map(lambda _: True, start.variables)
    return _marked(objective, finish.whole(start, devices.spread(mesh, solve, split, inputs)))


def _marked(objective: Traced, found: Result) -> Result:
    return dataclasses.replace(found, has_equalities=objective.has_equalities)


def _one(program: Program, task: Task, x0: Any) -> Result:
    task = dataclasses.replace(task, x0=program.layout.flatten(x0))
    chex.assert_shape(task.x0, (program.layout.size,))
    batch = jax.lax.stop_gradient(dataclasses.replace(task, x0=task.x0[None]))
    done = jax.tree.map(lambda leaf: leaf[0], traced.run(program, first_only(task), batch))
    return finish.differentiable(program, task, done)


def _many(
    program: Program, batched: Batched, max_lanes: int | None, task: Task, starts: Any
) -> Result:
    task = dataclasses.replace(task, x0=program.layout.flatten(starts))
    chex.assert_shape(task.x0, (None, program.layout.size))
    done = traced.run(program, batched, jax.lax.stop_gradient(task), max_lanes)
    return finish.differentiable_batch(program, batched, task, done)


def _from_host(
    objective: Traced, batched: Batched, task: Task, start: Start, job: Job, progress: bool | None
) -> Result:
    program = objective.program
    request = Request(
        max_lanes=job.max_lanes, capacity=objective.capacity, for_search=objective.for_search
    )
    start = dataclasses.replace(start, leaves=fetched(start.leaves))
    task = dataclasses.replace(fetched(task), x0=program.layout.flatten(on_host(start.variables)))
    with bar(progress if job.placement.rank == 0 else False, len(task.x0), "run") as report:
        batch = host.run(program, batched, task, job, request, report)
    if objective.is_to_come:
        host.begin_compiling(program, batched, task, job.placement, request)
    done = batch.done
    raised = np.flatnonzero((done.status == Status.RAISED) & (not job.skip))
    if not (batch.interrupted or raised.size):
        batch.ledger.cut_off()
        try:
            found = finish.from_host(program, batched, task, done, job)
        except Interrupted as stop:
            raise stop.holding(
                job.placement.deliver(finish.whole(start, stop.result)), stop.indices
            ) from None
        if not (job.skip and program.has_checks):
            finish.expose(program, batched, task, found)
        found = finish.whole(start, found)
        return found if objective.on_host else job.placement.deliver(found)

    def some(index: np.ndarray) -> tuple[Task, Result]:
        part, rows = take(task, batched, index), jax.tree.map(lambda leaf: leaf[index], done)
        return part, finish.from_host(program, batched, part, rows, job)

    ended = np.setdiff1d(np.flatnonzero(done.status != RUNNING), raised)
    result = job.placement.deliver(finish.whole(start.take(ended), some(ended)[1]))
    if batch.interrupted:
        raise Interrupted(result, ended)
    error = batch.errors.get(raised[0])
    if error is None:  # A check failed. Eager JAX raises its message.
        try:
            finish.expose(program, batched, *some(raised[:1]))
        except ValueError as failure:
            error = failure
    raise ObjectiveError(result, ended, int(raised[0]), _own_message(error)) from error


def _own_message(error: Exception | None) -> str:
    """The objective's own message, without the traceback that XLA wraps it in."""
    if error is None:
        return "It was raised in another process."
    return re.split(r"\n(?=[\w.]*(?:Error|Exception): )", str(error))[-1].split("\n\n")[0].strip()
