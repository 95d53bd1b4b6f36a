"""From the outcomes of all starts to one answer for each problem."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from rpss_jax._drivers import counter, history
from rpss_jax._drivers.calls import Reply
from rpss_jax._drivers.outcomes import Outcomes
from rpss_jax._inputs.batch import Batch
from rpss_jax._inputs.objective import Objective
from rpss_jax._methods.lane import code
from rpss_jax._result import History, Result, Runs
from rpss_jax._status import Status
from rpss_jax._transfer import to_device
from rpss_jax._trees import AnyArray, array_module, is_traced


def summarize(table: Outcomes, batch: Batch, width: int, unfinished: Status) -> Result:
    """A result with flat points and an axis of problems. Running starts are `unfinished`."""
    sizes, size = batch.sizes, batch.layout.size
    module = array_module(table)
    table = Outcomes(*(part.reshape(sizes.problems, sizes.starts, -1) for part in table))
    nfev = table.nfev
    status, converged = _of_starts(table.status, table.converged, table.fun, nfev, unfinished)
    runs = Runs(table.x(size), table.fun, nfev, status, converged)

    best = _best_start(runs)
    status, success = _of_problems(status[best], converged[best], sizes.has_target)
    if sizes.starts > 1 and (unfinished != Status.STOPPED or not sizes.has_target):
        cut_short = (table.status == code(Status.RUNNING)).any(axis=1)
        status = module.where(cut_short, code(unfinished), status)
    recorded = table.history(size)
    return Result(
        x=runs.x[best],
        fun=runs.fun[best],
        nfev=counter.total(nfev),
        nit=counter.total(table.nit),
        success=success,
        status=status,
        runs=runs,
        history=History(*history.read(recorded, nfev, width)) if recorded.shape[-1] else None,
        _scale=module.broadcast_to(batch.region.space.scale, (sizes.problems, size)),
    )


def present(flat: Result, batch: Batch, batched: bool) -> Result:
    """The result as the user sees it: points shaped like `x0`, and no axis for one problem."""
    if not batched:
        flat = jax.tree.map(lambda leaf: leaf[0], flat)
    x, fun, status = batch.layout.unflatten(flat.x), flat.fun, flat.status
    if not is_traced(fun) and isinstance(batch.objective, Objective):
        x, fun = to_device((x, fun), batch.objective, batch.sizes.problems)
    if not batched and not is_traced(status):
        status = Status(int(status))
    runs = dataclasses.replace(flat.runs, x=batch.layout.unflatten(flat.runs.x))
    return dataclasses.replace(flat, x=x, fun=fun, status=status, runs=runs)


def present_lone(reply: Reply, batch: Batch) -> Result:
    """What `summarize` and `present` make of one start that has ended, in far less time."""
    layout, (table, _) = batch.layout, reply.report
    own_status, converged, nfev, nit = table.only_row()
    value = table.fun.item()
    own_status, converged, status, success = _of_lone(
        own_status,
        converged,
        0.0 if math.isfinite(value) else value,
        nfev > 0,
        batch.sizes.has_target,
    )
    numbers, leaves = table.numbers.copy(), iter(reply.answer)
    x = [detail if shape is None else next(leaves) for shape, detail in layout.leaves]
    runs = Runs(
        layout.unflatten(numbers[:, 1:]),
        numbers[:, 0],
        np.array([nfev], np.int64),
        own_status.copy(),
        converged.copy(),
    )
    return Result(
        x=layout.structure.unflatten(x),
        fun=next(leaves),
        nfev=np.int64(nfev),
        nit=np.int64(nit),
        success=success,
        status=status,
        runs=runs,
        history=None,
        _scale=batch.region.space.scale[0],
    )


def _of_starts(
    status: AnyArray, converged: AnyArray, fun: AnyArray, nfev: AnyArray, unfinished: Status
) -> tuple[AnyArray, AnyArray]:
    """Each start's status and `converged` as they are reported, from those that its lane held."""
    module = array_module([status])
    converged = (converged | (status == code(Status.CONVERGED))) & module.isfinite(fun)
    converged &= status != code(Status.UNBOUNDED)
    ended = (status != code(Status.RUNNING)) & (nfev > 0)
    status = module.where(ended & (fun == np.inf), code(Status.NO_FINITE_VALUE), status)
    return module.where(status == code(Status.RUNNING), code(unfinished), status), converged


def _of_problems(
    status: AnyArray, converged: AnyArray, has_target: bool
) -> tuple[AnyArray, AnyArray]:
    """Each problem's status and `success`, from its best start's."""
    if not has_target:
        return status, converged
    missed = status == code(Status.CONVERGED)
    reached = status == code(Status.TARGET_REACHED)
    return array_module([status]).where(missed, code(Status.TARGET_MISSED), status), reached


@functools.cache
def _of_lone(status: int, converged: bool, fun: float, evaluated: bool, has_target: bool) -> tuple:
    codes, flags = np.array([status], np.int32), np.array([converged])
    start = _of_starts(codes, flags, np.array([fun]), np.array([evaluated]), Status.STOPPED)
    reported, success = _of_problems(*start, has_target)
    return *start, Status(int(reported[0])), success[0]


def _best_start(runs: Runs) -> tuple[AnyArray, Any]:
    """An index of each problem's lowest start; among equals, of one that converged."""
    problems, starts = runs.fun.shape
    if starts == 1:
        return slice(None), 0
    lowest = runs.fun == runs.fun.min(axis=1, keepdims=True)
    merit = lowest.astype(np.int8) * (1 + runs.converged.astype(np.int8))
    return np.arange(problems), merit.argmax(axis=1)
