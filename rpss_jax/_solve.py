"""One call from end to end: read it, choose its driver, and present the answer."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.sharding import Mesh

from rpss_jax._checkpoint import Checkpoint
from rpss_jax._derivative import with_derivatives
from rpss_jax._drivers.calls import Reply
from rpss_jax._drivers.engine import on_host
from rpss_jax._drivers.lone import first_reply
from rpss_jax._drivers.mesh import read_mesh, unsharded
from rpss_jax._drivers.plain import Run
from rpss_jax._drivers.plan import cores, make_plan
from rpss_jax._drivers.traced import run_traced
from rpss_jax._inputs.batch import Batch, read_batch
from rpss_jax._inputs.host_objective import HostObjective
from rpss_jax._inputs.objective import Objective, as_arguments
from rpss_jax._inputs.region import Axes, is_count, warn
from rpss_jax._methods.names import read_method
from rpss_jax._methods.solver import Solver
from rpss_jax._polish import leave_room_to_polish, polish
from rpss_jax._processes import Processes
from rpss_jax._progress import Progress
from rpss_jax._result import Result
from rpss_jax._status import Status
from rpss_jax._summary import present, present_lone, summarize
from rpss_jax._trees import is_traced
from rpss_jax._watch import Watch, insists

_PLAIN_ONLY = ("host", "workers", "callback", "progress", "checkpoint")


def solve(fun: Callable[..., Any], given: Mapping[str, Any], axes: Axes) -> Result:
    """Minimize with the keywords in `given`. Empty `axes` mean a single problem."""
    solver = read_method(given["method"])
    host = bool(given["host"]) or given["workers"] is not None
    mesh = None if given["mesh"] is None else read_mesh(given["mesh"])
    if host and mesh is not None:
        raise ValueError("`mesh` shards a JAX objective. With `host=True`, use `workers`.")
    if given["callback"] is not None and not callable(given["callback"]):
        raise TypeError(f"`callback` must be callable, but it is {given['callback']!r}.")
    whole = read_batch(fun, given, axes, solver._default_starts, host)
    traced = _is_transformed()
    whole = unsharded(whole, mesh) if traced and not host else whole
    batch = leave_room_to_polish(whole) if given["polish"] else whole

    if traced:
        flat = _solve_traced(*jax.lax.stop_gradient((solver, batch)), given, mesh)
    elif host:
        flat = _solve_on_host(solver, batch, given, bool(axes))
    else:
        reply = first_reply(solver, batch) if _is_bare(given, axes, batch) else None
        if reply is not None and reply.ended:
            return present_lone(reply, batch)
        flat = _solve_plainly(solver, _with_rows_in_numpy(batch), given, bool(axes), mesh, reply)
    if given["polish"]:
        flat = (
            polish(flat, jax.lax.stop_gradient(whole)) if traced else _polish_plainly(flat, whole)
        )
    return present(with_derivatives(flat, batch) if traced else flat, batch, batched=bool(axes))


def _is_bare(given: Mapping[str, Any], axes: Axes, batch: Batch) -> bool:
    """Whether it is one start with no extras, which may well end within its first call."""
    return (
        batch.sizes.starts == 1
        and not (axes or given["history"] or given["polish"] or given["progress"])
        and all(given[name] is None for name in ("mesh", "callback", "checkpoint"))
    )


def _is_transformed() -> bool:
    """Whether a transformation is tracing us. It may be, though no argument is traced."""
    return type(core.find_top_trace(())).__name__ != "EvalTrace"


def _solve_traced(
    solver: Solver, batch: Batch, given: Mapping[str, Any], mesh: Mesh | None
) -> Result:
    for name in _PLAIN_ONLY:
        if given[name]:
            raise ValueError(f"`{name}` needs a plain call, outside `jit`, `vmap` and `grad`.")
    workers = 1 if mesh is None else mesh.size
    plan = make_plan(solver, batch, bool(given["history"]), workers, traced=True)
    table = run_traced(solver, batch, plan, mesh)
    if not is_traced(table.numbers):  # as under `grad` without `jit`
        return summarize(on_host(table), batch, solver._width, Status.STOPPED)
    return _summarize_traced(table, batch, solver._width, Status.STOPPED)


# Under `vmap` without `jit`, each of its operations would be compiled apart.
_summarize_traced = jax.jit(summarize, static_argnums=(2, 3))


def _solve_plainly(
    solver: Solver,
    batch: Batch,
    given: Mapping[str, Any],
    batched: bool,
    mesh: Mesh | None,
    first: Reply | None = None,
) -> Result:
    plan = make_plan(solver, batch, bool(given["history"]), None if mesh is None else mesh.size)
    checkpoint = None if given["checkpoint"] is None else Checkpoint(given, solver, batch)
    run = Run(solver, batch, plan, mesh) if checkpoint is None else checkpoint.open(plan, mesh)
    if first is not None:
        run.note([first.pool], [first.report])
    progress = Progress(run, batched, given["max_evals"] is not None) if given["progress"] else None
    return Watch(batched, given["callback"], progress, checkpoint).see_through(run)


def _solve_on_host(solver: Solver, batch: Batch, given: Mapping[str, Any], batched: bool) -> Result:
    assert isinstance(batch.objective, HostObjective)
    args = as_arguments(given["args"])
    with contextlib.ExitStack() as stack:
        function = _read_workers(given["workers"], stack)
        if function is not map and batch.sizes.problems * batch.sizes.starts * solver._width == 1:
            # Widening the search unasked would make its answer depend on the machine.
            warn(
                "`workers` gets one point at a time, so nothing runs in parallel. "
                "Give several `starts`, or a method such as `RPSS(candidates=4)`."
            )
        objective = dataclasses.replace(batch.objective, args=args, map=function)
        batch = dataclasses.replace(batch, objective=objective)
        return _solve_plainly(solver, batch, given, batched, None)


def _polish_plainly(flat: Result, batch: Batch) -> Result:
    try:
        return polish(flat, batch)
    except KeyboardInterrupt as interrupt:
        if insists(interrupt):
            raise
        return dataclasses.replace(flat, status=np.full_like(flat.status, Status.INTERRUPTED))


def _read_workers(workers: Any, stack: contextlib.ExitStack) -> Callable[..., Any]:
    """The `map` that `workers` stands for. Any processes live as long as `stack`."""
    if callable(workers):
        return workers
    if workers is not None and not (is_count(workers) and (workers >= 1 or workers == -1)):
        raise ValueError(f"`workers` must be a count, -1 or a `map` function, not {workers!r}.")
    if workers is None or workers == 1:
        return map
    return stack.enter_context(Processes(cores() if workers == -1 else int(workers))).map


def _with_rows_in_numpy(batch: Batch) -> Batch:
    """Per-problem data are cut into windows on the host, where that is far quicker."""
    assert isinstance(batch.objective, Objective)
    if not any(batch.objective.mapped):
        return batch
    pairs = zip(batch.operands, batch.objective.mapped, strict=True)
    operands = tuple(np.asarray(each) if mapped else each for each, mapped in pairs)
    return dataclasses.replace(batch, operands=operands)
