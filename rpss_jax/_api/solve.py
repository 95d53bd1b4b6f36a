"""The driver of one call: it checks the inputs, runs the search, and presents the answer.

Internally a result is "flat": it has a leading axis of problems, and each point is one vector.
`present` turns that into the result that the user sees.
"""

import contextlib
import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from rpss_jax._base import devices, modes
from rpss_jax._base.arrays import is_traced
from rpss_jax._base.warn import warn
from rpss_jax._jax import interfaces
from rpss_jax._post.aux import with_aux
from rpss_jax._post.estimate import estimated, fresh_calls
from rpss_jax._post.implicit import with_derivatives
from rpss_jax._post.polish import leave_room_to_polish, polish
from rpss_jax._problem import host_objective
from rpss_jax._problem.batch import Batch, read_batch, unscaled
from rpss_jax._problem.host_objective import HostObjective
from rpss_jax._problem.layout import arrays_on_device
from rpss_jax._problem.objective import Objective
from rpss_jax._problem.options import Options
from rpss_jax._result import Result, charged
from rpss_jax._result.fit import Fit
from rpss_jax._run import interrupts
from rpss_jax._run.mesh import read_mesh, unsharded
from rpss_jax._run.plan import Task
from rpss_jax._run.processes import with_workers
from rpss_jax._run.programs import placed
from rpss_jax._run.runner import Runner
from rpss_jax._run.traced import run_traced
from rpss_jax._run.watch import Watch
from rpss_jax._solvers.names import read_method
from rpss_jax._solvers.solver import Solver, Traits
from rpss_jax._status import Status


def present(flat: Result, batch: Batch, batched: bool) -> Result:
    """Convert a flat result into the one that the user sees.

    Points are reshaped like `x0`, and the axis of problems is dropped unless the call is `batched`.
    """
    if not batched:
        flat = jax.tree.map(lambda leaf: leaf[0], flat)
    x = batch.layout.unflatten(flat.x)
    fun = flat.fun
    status = flat.status
    objective = batch.objective
    if not is_traced(fun) and (isinstance(objective, Objective) or objective.options.eager):
        x, fun = arrays_on_device((x, fun))
    if not batched and not is_traced(status):
        status = Status(int(status))
    runs = dataclasses.replace(flat.runs, x=batch.layout.unflatten(flat.runs.x))
    is_flat = batch.layout.unflatten(flat.flat, cast=False)
    if isinstance(flat, Fit):
        floats = batch.layout.of_floats
        ends = flat.interval and tuple(map(floats.unflatten, flat.interval))
        flat = dataclasses.replace(flat, stderr=floats.unflatten(flat.stderr), interval=ends)
    return dataclasses.replace(
        flat, flat=is_flat, x=x, fun=fun, status=status, runs=runs, _spread=None
    )


# The keywords that are refused under `jit`, `vmap` and `grad`.
_PLAIN_ONLY = ("host", "workers", "callback", "progress", "checkpoint", "max_time")


@dataclasses.dataclass(frozen=True)
class Kind:
    """The hooks by which a kind of problem, such as a fit, extends the search.

    This base class is plain minimization, and adds nothing.
    """

    spent: int = 0  # The calls of the user's function already made to inspect the first problem.

    def scaled(self, batch: Batch, runner: Runner) -> Batch:
        """Return `batch` in the units that the search and the later stages work in."""
        return batch

    def stages(self, method: Solver, batch: Batch) -> tuple[Solver, ...]:
        """Return the solvers to run, in order, when the user asks for `method`."""
        return (method,)

    def reserve(self, batch: Batch, options: Options) -> int:
        """Return how many evaluations of each problem to keep for `finish`."""
        return 0

    def finish(self, flat: Result, batch: Batch, options: Options, runner: Runner) -> Result:
        """Return the result after the stages that follow the search, which `runner` runs."""
        return flat


def solve(fun: Callable[..., Any], options: Options, kind: Kind = Kind()) -> Any:
    """Check a call, run its search and the later stages, and return the result.

    Args:
        fun: The user's objective or residuals.
        options: The call's keywords.
        kind: What the kind of problem adds to the search.

    Returns:
        The `Result` or `Fit` as the user sees it.
    """
    method = read_method(options.method)
    mesh = None if options.mesh is None else read_mesh(options.mesh)
    check_the_ways_to_run(options, mesh)
    host_objective.check(fun, options)
    transformed = interfaces.is_transformed((options.x0, options.args))
    debugging = modes.debugging()
    options = dataclasses.replace(options, modes={} if transformed else debugging)
    with modes.ordinary(), contextlib.ExitStack() as stack:
        whole = read_batch(fun, options, transformed)
        whole, early = _with_shapes_measured(whole, options)
        early += kind.spent
        traits = Traits.of(whole.objective.shapes, whole.region.space, options.noisy)
        _refuse_what_cannot_work(options, traits, transformed)
        stages = tuple(
            stage._in_dtype(whole.layout.dtype)
            for solver in kind.stages(method, whole)
            for stage in solver._stages(traits)
        )
        reserve = (
            fresh_calls(whole.sizes.max_evals) if options.noisy else kind.reserve(whole, options)
        )
        if transformed:
            whole = unsharded(whole, mesh)
        elif isinstance(whole.objective, HostObjective):
            whole = _with_workers(whole, stages[0], options, stack)
        else:
            stack.enter_context(devices.following((whole.operands, whole.region.points)))
            whole = on_the_device(whole, mesh)
        runner = Runner(transformed, mesh, options.fuse)
        whole = kind.scaled(whole, runner)
        batch = whole.keeping(reserve + options.has_aux + early)
        searched = leave_room_to_polish(batch) if options.polish else batch
        task = Task(stages, searched, bool(options.history), mesh, options.fuse)
        if transformed:
            flat = _solved_in_a_trace(task, batch, whole, options)
        else:
            watch = stack.enter_context(Watch(fun, task, options))
            runner = dataclasses.replace(runner, supervisor=watch)
            flat = _solved_plainly(watch, batch, whole, options, kind.spent)
        flat = kind.finish(flat, whole.keeping(options.has_aux), options, runner)
        flat, aux = with_aux(flat, batch, options.batched) if options.has_aux else (flat, None)
        return dataclasses.replace(_unscaled_and_presented(flat, batch, options.batched), aux=aux)


def _unscaled_and_presented(flat: Result, batch: Batch, batched: bool) -> Result:
    """Undo any scaling of the objective's values, and return the result as the user sees it."""
    if (units := batch.units) is not None:
        runs, history = (
            part and dataclasses.replace(part, fun=unscaled(part.fun, units))
            for part in (flat.runs, flat.history)
        )
        flat = dataclasses.replace(flat, fun=unscaled(flat.fun, units), runs=runs, history=history)  # type: ignore[arg-type]
    return present(flat, batch, batched)


def check_the_ways_to_run(options: Options, mesh: Mesh | None) -> None:
    """Raise if `mesh`, `callback`, `fuse` or `max_time` is invalid, or if they conflict."""
    if options.on_host and mesh is not None:
        raise ValueError("`mesh` shards a JAX objective. With `host=True`, use `workers`.")
    if options.callback is not None and not callable(options.callback):
        raise TypeError(f"`callback` must be callable, but it is {options.callback!r}.")
    if not (options.fuse is None or isinstance(options.fuse, bool | np.bool_)):
        raise TypeError(f"`fuse` must be True, False or None, but it is {options.fuse!r}.")
    if options.fuse and options.on_host:
        raise ValueError("`fuse=True` compiles `fun`, so it cannot go with `host` or `workers`.")
    if options.fuse is not None and not options.fuse and mesh is not None:
        raise ValueError("`mesh` needs `fun` inside the loop, so it cannot go with `fuse=False`.")
    if (seconds := options.max_time) is not None:
        if isinstance(seconds, bool) or not (isinstance(seconds, numbers.Real) and seconds > 0):
            raise ValueError(f"`max_time` must be a positive number of seconds, not {seconds!r}.")
        if mesh is not None and mesh.is_multi_process:
            raise ValueError("`max_time` cannot stop a `mesh` that spans several processes.")


def _with_shapes_measured(batch: Batch, options: Options) -> tuple[Batch, int]:
    """Let a host objective learn the shapes of its outputs, which show only when it is called.

    Returns the batch, and the number of such calls whose result the search will not reuse.
    """
    if not isinstance(batch.objective, HostObjective):
        return batch, 0
    objective = batch.objective.measured(batch.region.points[0, 0])
    is_asked_for = _begins_at_the_first_point(batch) and options.checkpoint is None
    unused = bool(objective.early) and not is_asked_for
    return dataclasses.replace(batch, objective=objective), int(unused)


def refuse_under_a_trace(options: Options) -> None:
    """Raise a `ValueError` if an option is set that does not work under a JAX transformation."""
    for name in _PLAIN_ONLY:
        if options[name]:
            raise ValueError(f"`{name}` needs a plain call, outside `jit`, `vmap` and `grad`.")


def _refuse_what_cannot_work(options: Options, traits: Traits, transformed: bool) -> None:
    """Raise a `ValueError` if the options conflict with the problem or with a transformation."""
    if transformed:
        refuse_under_a_trace(options)
    if traits.gradient and traits.noisy:
        raise ValueError("`jac` cannot go with `noisy`, since no noisy gradient can be checked.")
    others = [name for name in traits.keywords if name not in ("log", "jac")]
    if options.polish and others:
        raise ValueError(
            f"`polish` follows the gradient of `fun`, so it cannot go with `{others[0]}`."
        )
    if options.ctol is not None and not traits.is_constrained:
        raise ValueError("`ctol` is given, but neither `inequalities` nor `equalities`.")


def _solved_in_a_trace(task: Task, batch: Batch, whole: Batch, options: Options) -> Result:
    """Run the search under a JAX transformation, and return a differentiable flat result.

    The three batches differ in their budgets. `task.batch` has the search's, `batch` includes that
    of the polish, and `whole` has all of it.
    """
    stages, searched = jax.lax.stop_gradient((task.stages, task.batch))
    flat = run_traced(task._replace(stages=stages, batch=searched))
    if options.polish:
        flat = polish(flat, jax.lax.stop_gradient(batch))
    if options.noisy:
        flat = estimated(*jax.lax.stop_gradient((flat, whole)))
    return with_derivatives(flat, whole)


def _solved_plainly(
    watch: Watch, batch: Batch, whole: Batch, options: Options, spent: int
) -> Result:
    """Run the search in a plain call, and return its flat result.

    With a host objective, the first problem is also charged for the calls `spent` on inspecting it.
    """
    flat = watch.search(
        functools.partial(_unscaled_and_presented, batch=batch, batched=options.batched)
    )
    if isinstance(objective := whole.objective, HostObjective) and (spent or objective.early):
        # The run that wrote a checkpoint has already counted the call at the first point.
        is_counted = watch.is_resumed and _begins_at_the_first_point(whole)
        unused = spent + (0 if is_counted else len(objective.early))
        objective.early.clear()
        flat = charged(flat, unused * (np.arange(len(flat.fun)) == 0))
    if not (options.polish or options.noisy):
        return flat
    with interrupts.catching():
        flat = polish(flat, batch) if options.polish else flat
        return estimated(flat, whole) if options.noisy else flat
    # This is reached only if Ctrl-C interrupted the block above.
    watch.stopped = Status.INTERRUPTED
    flat = dataclasses.replace(flat, status=np.full_like(flat.status, Status.INTERRUPTED))
    return estimated(flat, whole) if options.noisy else flat


def _begins_at_the_first_point(batch: Batch) -> bool:
    """Return whether the search evaluates the first starting point exactly as it was given."""
    return batch.sizes.anchored and batch.region.space.coding is None


def _with_workers(
    batch: Batch, solver: Solver, options: Options, stack: contextlib.ExitStack
) -> Batch:
    """Attach any `workers` to a host objective, and warn if they cannot run in parallel."""
    batch = with_workers(batch, options.workers, stack)
    assert isinstance(batch.objective, HostObjective)
    points = batch.sizes.problems * batch.sizes.starts * solver._width
    if batch.objective.map is not map and points == 1:
        # Widening the search unasked would make its answer depend on the machine.
        warn(
            "`workers` gets one point at a time, so nothing runs in parallel. "
            "Give several `starts`, or a method such as `RPSS(candidates=4)`."
        )
    return batch


def on_the_device(batch: Batch, mesh: Mesh | None) -> Batch:
    """Keep large JAX arrays on the call's device, and convert small per-problem ones to NumPy.

    With a mesh, all the per-problem arrays go to the host, which distributes the problems among the
    devices.
    """
    assert isinstance(batch.objective, Objective)

    def place(rows: Any) -> Any:
        if not isinstance(rows, jax.Array):
            return rows
        return placed(rows) if mesh is None and devices.is_device_data(rows) else np.asarray(rows)

    pairs = zip(batch.operands, batch.objective.mapped, strict=True)
    operands = tuple(place(each) if mapped else each for each, mapped in pairs)
    region = batch.region
    if isinstance(region.points, jax.Array):
        region = jax.tree.map(place, region)
    return dataclasses.replace(batch, operands=operands, region=region)
