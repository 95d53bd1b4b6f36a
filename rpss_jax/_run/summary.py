"""The reduction of the outcomes of all starts to one result for each problem."""

from typing import Any

import jax
import numpy as np

from rpss_jax._base.arrays import AnyArray, array_module, rows_of
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.space import Space
from rpss_jax._result import History, Result, Runs
from rpss_jax._run import history, outcomes
from rpss_jax._run.outcomes import Outcomes
from rpss_jax._solvers import feasibility
from rpss_jax._solvers.lane import code
from rpss_jax._solvers.tolerances import SAME_MINIMUM
from rpss_jax._status import Status


def summarize(
    table: Outcomes, batch: Batch, width: int, unfinished: Status, has_hits: bool
) -> Result:
    """Return the result of a search, from the best start of each problem.

    Args:
        table: The outcome of every start of every problem.
        batch: The problems.
        width: The number of points in a tick, which converts history marks to evaluations.
        unfinished: The status to report for starts that are still running.
        has_hits: Whether to report the counts of descents, and of those that hit the best minimum.

    Returns:
        A result with flat points and a leading axis of problems.
    """
    sizes = batch.sizes
    size = batch.layout.size
    module = array_module(table)
    spread = table.spread  # this may be on a device, while the rest is in NumPy
    table = jax.tree.map(
        lambda part: part.reshape(sizes.problems, sizes.starts, -1), table._replace(spread=None)
    )
    nfev = table.nfev
    status, converged = _of_starts(table.status, table.converged, table.fun, nfev, unfinished)
    violation = None
    if (shapes := batch.objective.shapes).inequalities is not None:
        violation = feasibility.violation(table.values, shapes.is_equality)
        status = _infeasible(status, table.fun, violation)
    runs = Runs(table.x(size), table.fun, nfev, status, converged)

    best = _best_start(runs, violation)
    fun = runs.fun[best]
    if spread is not None and sizes.starts > 1:
        spread = rows_of(spread, (best[0] * sizes.starts + best[1]).astype(np.int32))
    if violation is not None:
        violation = violation[best]
        fun = module.where(violation < np.inf, feasibility.value(table.values[best]), fun)
    flat = table.flat[best] & converged[best][:, None]
    is_flat = status[best] == code(Status.FLAT)
    if module is not np or is_flat.any():
        flat |= is_flat[:, None] & batch.region.space.free
    status, success = _of_problems(status[best], converged[best], sizes.has_target)
    if sizes.starts > 1 and (unfinished != Status.STOPPED or not sizes.has_target):
        cut_short = (table.status == code(Status.RUNNING)).any(axis=1)
        status = module.where(cut_short, code(unfinished), status)
    recorded = table.history(size)
    return Result(
        x=runs.x[best],
        fun=fun,
        violation=violation,
        nfev=outcomes.total(nfev),
        nit=outcomes.total(table.nit),
        success=success,
        status=status,
        runs=runs,
        history=History(*history.read(recorded, nfev, width)) if recorded.shape[-1] else None,
        flat=flat,
        **(_tallies(table, runs.fun[best]) if has_hits else {}),
        _spread=spread,
        _scale=module.broadcast_to(
            _scale(batch.region.space, runs.x[best]), (sizes.problems, size)
        ),
    )


def _of_starts(
    status: AnyArray, converged: AnyArray, fun: AnyArray, nfev: AnyArray, unfinished: Status
) -> tuple[AnyArray, AnyArray]:
    """Return each start's reported status and `converged` flag, from those that its lane held."""
    module = array_module([status])
    converged = (converged | (status == code(Status.CONVERGED))) & module.isfinite(fun)
    converged &= status != code(Status.UNBOUNDED)
    ended = (status != code(Status.RUNNING)) & (nfev > 0)
    status = module.where(ended & (fun == np.inf), code(Status.NO_FINITE_VALUE), status)
    return module.where(status == code(Status.RUNNING), code(unfinished), status), converged


def _of_problems(
    status: AnyArray, converged: AnyArray, has_target: bool
) -> tuple[AnyArray, AnyArray]:
    """Return each problem's status and `success`, from those of its best start."""
    if not has_target:
        return status, converged
    missed = status == code(Status.CONVERGED)
    reached = status == code(Status.TARGET_REACHED)
    return array_module([status]).where(missed, code(Status.TARGET_MISSED), status), reached


def _tallies(table: Outcomes, lowest: AnyArray) -> dict[str, AnyArray]:
    """Sum the starts' counts of descents, and the hits of those that reached the `lowest` value."""
    module = array_module(table)
    rounding = max(1e-12, 8 * float(np.finfo(lowest.dtype).eps))
    level = lowest + SAME_MINIMUM * rounding * module.where(module.isfinite(lowest), abs(lowest), 0)
    is_lowest = table.fun <= level[:, None]
    counts = {
        "hits": module.where(is_lowest, table.hits, 0),
        "_descents": table.descents,
        "_independent_hits": module.where(is_lowest, table.independent_hits, 0),
        "_independent_descents": table.independent_descents,
    }
    return {name: each.sum(axis=1, dtype=np.int32) for name, each in counts.items()}


def _infeasible(status: AnyArray, fun: AnyArray, violation: AnyArray) -> AnyArray:
    """Change `NO_FINITE_VALUE` to `INFEASIBLE` for starts whose violation is finite.

    A start that ends with no feasible point has an infinite best value, even if `fun` was finite.
    """
    lacks = (status == code(Status.NO_FINITE_VALUE)) & (fun == np.inf) & (violation < np.inf)
    return array_module([status]).where(lacks, code(Status.INFEASIBLE), status)


def _scale(space: Space, x: AnyArray) -> AnyArray:
    """Return each variable's typical scale. That of a logarithmic one is proportional to `x`."""
    if not space.log.any():
        return space.scale
    module = array_module([x, space.scale])
    return module.where(space.log[None, :], space.searched.fine * x, space.scale)


def _best_start(runs: Runs, violation: AnyArray) -> tuple[AnyArray, Any]:
    """Return an index into the (problems, starts) axes that selects each problem's best start.

    The best start has the lowest value or, if none is feasible, the least violation. Among equals,
    one that converged is preferred.
    """
    if runs.fun.shape[1] == 1:
        return slice(None), 0
    lowest = runs.fun == runs.fun.min(axis=1, keepdims=True)
    if violation is not None:
        lowest &= (runs.fun < np.inf) | (violation == violation.min(axis=1, keepdims=True))
    merit = lowest.astype(np.int8) * (1 + runs.converged.astype(np.int8))
    return np.arange(len(runs.fun)), merit.argmax(axis=1)
