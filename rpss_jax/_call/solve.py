"""One call from end to end: read it, launch it, and present the answer."""

import contextlib
import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from rpss_jax._base import modes, unstable
from rpss_jax._base.warn import warn
from rpss_jax._call.aux import with_aux
from rpss_jax._call.estimate import estimated, fresh_calls
from rpss_jax._call.present import present
from rpss_jax._derivatives.implicit import with_derivatives
from rpss_jax._derivatives.polish import leave_room_to_polish, polish
from rpss_jax._problem import vectorized
from rpss_jax._problem.batch import Batch, read_batch
from rpss_jax._problem.host_objective import HostObjective
from rpss_jax._problem.objective import Objective
from rpss_jax._problem.options import Options
from rpss_jax._problem.units import unscaled
from rpss_jax._result import Result
from rpss_jax._result.charging import charged
from rpss_jax._running.mesh import read_mesh, unsharded
from rpss_jax._running.processes import read_workers
from rpss_jax._running.stages import Task
from rpss_jax._running.traced import run_traced
from rpss_jax._saving.watch import insists, run_watched
from rpss_jax._solvers.names import read_method
from rpss_jax._solvers.solver import Solver
from rpss_jax._solvers.traits import Traits
from rpss_jax._status import Status

_PLAIN_ONLY = ("host", "workers", "callback", "progress", "checkpoint", "max_time")


@dataclasses.dataclass(frozen=True)
class Kind:
    """What a kind of problem adds to a search. A plain one adds nothing."""

    spent: int = 0  # calls that were made to read the first problem

    def scaled(self, batch: Batch) -> Batch:
        """`batch` in the units in which it is searched, and finished."""
        return batch

    def stages(self, method: Solver, batch: Batch) -> tuple[Solver, ...]:
        return (method,)

    def reserve(self, batch: Batch, options: Options) -> int:
        """How many evaluations of each problem to keep for `finish`."""
        return 0

    def finish(self, flat: Result, batch: Batch, options: Options) -> Result:
        return flat


def solve(fun: Callable[..., Any], options: Options, kind: Kind = Kind()) -> Any:
    method = read_method(options.method)
    mesh = None if options.mesh is None else read_mesh(options.mesh)
    _check_the_ways_to_run(options, mesh)
    vectorized.check(fun, options)
    transformed, debugging = unstable.is_transformed((options.x0, options.args)), modes.debugging()
    options = dataclasses.replace(options, modes={} if transformed else debugging)
    with modes.ordinary():
        whole = read_batch(fun, options, transformed)
        whole, early = _measured(whole, options)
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
        whole = kind.scaled(unsharded(whole, mesh) if transformed else whole)
        batch = whole.keeping(reserve + options.has_aux + early)
        launch = _solve_traced if transformed else _solve_plainly
        flat = launch(fun, Task(stages, batch, bool(options.history), mesh, options.fuse), options)
        if isinstance(whole.objective, HostObjective) and (early or whole.objective.early):
            unused = kind.spent + len(whole.objective.early)
            whole.objective.early.clear()
            flat = charged(flat, unused * (np.arange(len(flat.fun)) == 0))
        if options.noisy:
            flat = _estimated(flat, whole, options, transformed)
        if transformed:
            flat = with_derivatives(flat, whole)
        flat = kind.finish(flat, whole.keeping(options.has_aux), options)
        flat, aux = with_aux(flat, batch, options.batched) if options.has_aux else (flat, None)
        return dataclasses.replace(_shown(flat, batch, options.batched), aux=aux)


def _shown(flat: Result, batch: Batch, batched: bool) -> Result:
    if (units := batch.units) is not None:
        runs, history = (
            part and dataclasses.replace(part, fun=unscaled(part.fun, units))
            for part in (flat.runs, flat.history)
        )
        flat = dataclasses.replace(flat, fun=unscaled(flat.fun, units), runs=runs, history=history)  # type: ignore[arg-type]
    return present(flat, batch, batched)


def _check_the_ways_to_run(options: Options, mesh: Mesh | None) -> None:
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


def _measured(batch: Batch, options: Options) -> tuple[Batch, int]:
    """A host objective shows its constraints' shapes only when it is called.

    Also returns how many such calls the search will not ask for again.
    """
    if not isinstance(batch.objective, HostObjective):
        return batch, 0
    objective = batch.objective.measured(batch.region.points[0, 0])
    is_asked_for = batch.sizes.anchored and options.checkpoint is None
    is_asked_for &= batch.region.space.coding is None
    unused = bool(objective.early) and not is_asked_for
    return dataclasses.replace(batch, objective=objective), int(unused)


def _refuse_what_cannot_work(options: Options, traits: Traits, transformed: bool) -> None:
    for name in _PLAIN_ONLY if transformed else ():
        if options[name]:
            raise ValueError(f"`{name}` needs a plain call, outside `jit`, `vmap` and `grad`.")
    if traits.gradient and traits.noisy:
        raise ValueError("`jac` cannot go with `noisy`, since no noisy gradient can be checked.")
    others = [name for name in traits.keywords if name not in ("log", "jac")]
    if options.polish and others:
        raise ValueError(
            f"`polish` follows the gradient of `fun`, so it cannot go with `{others[0]}`."
        )
    if options.ctol is not None and not traits.is_constrained:
        raise ValueError("`ctol` is given, but neither `inequalities` nor `equalities`.")


def _estimated(flat: Result, batch: Batch, options: Options, transformed: bool) -> Result:
    if transformed:
        return estimated(*jax.lax.stop_gradient((flat, batch)))
    with contextlib.ExitStack() as stack:
        if isinstance(batch.objective, HostObjective):
            objective = dataclasses.replace(
                batch.objective, map=read_workers(options.workers, stack)
            )
            batch = dataclasses.replace(batch, objective=objective)
        try:
            return estimated(flat, batch)
        except KeyboardInterrupt as interrupt:
            return estimated(_interrupted(flat, interrupt), batch)


def _solve_traced(fun: Callable[..., Any], task: Task, options: Options) -> Result:
    whole = task.batch
    batch = leave_room_to_polish(whole) if options.polish else whole
    stages, batch = jax.lax.stop_gradient((task.stages, batch))
    flat = run_traced(task._replace(stages=stages, batch=batch))
    return polish(flat, jax.lax.stop_gradient(whole)) if options.polish else flat


def _solve_plainly(fun: Callable[..., Any], task: Task, options: Options) -> Result:
    whole = task.batch
    batch = leave_room_to_polish(whole) if options.polish else whole
    show = functools.partial(_shown, batch=batch, batched=options.batched)
    with contextlib.ExitStack() as stack:
        if isinstance(batch.objective, HostObjective):
            batch = _with_workers(batch, task.stages[0], options, stack)
        else:
            batch = _with_rows_in_numpy(batch)
        flat = run_watched(fun, task._replace(batch=batch), options, show)
    try:
        return polish(flat, whole) if options.polish else flat
    except KeyboardInterrupt as interrupt:
        return _interrupted(flat, interrupt)


def _interrupted(flat: Result, interrupt: KeyboardInterrupt) -> Result:
    if insists(interrupt):
        raise interrupt
    return dataclasses.replace(flat, status=np.full_like(flat.status, Status.INTERRUPTED))


def _with_workers(
    batch: Batch, solver: Solver, options: Options, stack: contextlib.ExitStack
) -> Batch:
    assert isinstance(batch.objective, HostObjective)
    function = read_workers(options.workers, stack)
    if function is not map and batch.sizes.problems * batch.sizes.starts * solver._width == 1:
        # Widening the search unasked would make its answer depend on the machine.
        warn(
            "`workers` gets one point at a time, so nothing runs in parallel. "
            "Give several `starts`, or a method such as `RPSS(candidates=4)`."
        )
    objective = dataclasses.replace(batch.objective, map=function)
    return dataclasses.replace(batch, objective=objective)


def _with_rows_in_numpy(batch: Batch) -> Batch:
    """Per-problem data are cut into windows on the host, where that is far quicker."""
    assert isinstance(batch.objective, Objective)
    pairs = zip(batch.operands, batch.objective.mapped, strict=True)
    operands = tuple(np.asarray(each) if mapped else each for each, mapped in pairs)
    return dataclasses.replace(batch, operands=operands)
