"""Refine each answer by the quasi-Newton steps of `jac=True`, for `polish=True`.

These steps set no termination status of their own, except where they reach the target.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from rpss_jax._base.arrays import AnyArray, array_module, is_traced, rows_of, select
from rpss_jax._base.derivatives import NoDerivative, natural_unit, value_and_slope
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.objective import Objective, merged
from rpss_jax._problem.space import Space
from rpss_jax._result import History, Result, Runs, answering_start, charged
from rpss_jax._solvers.lane import code
from rpss_jax._solvers.quasi_newton.step import Steps, stepped
from rpss_jax._status import Status

_BUDGET_SHARE = 5  # at most 1 / this of the budget is reserved for the polish
_FIRST_STEP = 1e-2  # the length of the first step, in units of the variables
_PROBLEMS_AT_ONCE = 256
# Problems that ended with one of these statuses are not polished.
_LEFT_ALONE = (Status.UNBOUNDED, Status.INVALID_INPUT, Status.STOPPED, Status.INTERRUPTED)

_value_and_slope = jax.jit(value_and_slope, static_argnums=0)  # `jit` caches its traces


class _Task(NamedTuple):
    """The inputs for polishing one problem."""

    x: AnyArray
    value: AnyArray
    allowed: AnyArray  # the most evaluations that may be used
    lower: AnyArray
    upper: AnyArray
    scale: AnyArray
    operands: tuple  # with None in place of those that all problems share


class _PolishState(NamedTuple):
    """The loop state of one problem's polish."""

    steps: Steps
    x: Array  # the best point
    value: Array
    spent: Array  # the evaluations taken
    is_over: Array


def leave_room_to_polish(batch: Batch) -> Batch:
    """Return `batch` with part of its budget reserved for the polish.

    A `fun` without a gradient is refused here, before the search, rather than at the end.
    """
    if not isinstance(batch.objective, Objective):
        raise ValueError(
            "`polish` needs JAX's gradient of `fun`, so it cannot go with `host` or `workers`."
        )
    pairs = zip(batch.operands, batch.objective.mapped, strict=True)
    shapes = tuple(_shape(np.shape(each)[mapped:], each.dtype) for each, mapped in pairs)
    _require_gradient(batch.objective, _shape((batch.layout.size,), batch.layout.dtype), shapes)
    return batch.keeping(min(batch.sizes.max_evals // _BUDGET_SHARE, _most_evaluations(batch)))


def polish(flat: Result, batch: Batch) -> Result:
    """Return `flat` with each problem's best start refined, within the budget that is left."""
    objective = batch.objective
    space = batch.region.space
    assert isinstance(objective, Objective)
    module = array_module([flat.fun])
    left = min(batch.sizes.max_evals, np.iinfo(flat.nfev.dtype).max) - flat.nfev
    wanted = module.isfinite(flat.fun)
    for status in _LEFT_ALONE:
        wanted &= flat.status != code(status)
    allowed = module.where(wanted, module.minimum(left, _most_evaluations(batch)), 0)
    own, common = objective.split(batch.operands)
    lower, upper, scale = (
        module.broadcast_to(each, flat.x.shape) for each in (space.lower, space.upper, space.scale)
    )
    tasks = _Task(flat.x, flat.fun, allowed.astype(np.int32), lower, upper, scale, own)
    if is_traced(flat.fun):
        refined = _refine_all(objective, tasks, common)
    elif allowed.any():
        refined = _refine_in_blocks(objective, tasks, common)
    else:
        return flat
    return _with_refined(flat, batch, *refined)


def _most_evaluations(batch: Batch) -> int:
    return 200 + 20 * batch.layout.size


def _shape(shape: tuple[int, ...], dtype: DTypeLike) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))


def _require_gradient(objective: Objective, x: jax.ShapeDtypeStruct, operands: tuple) -> None:
    """Raise a `TypeError` if JAX cannot differentiate the objective."""
    try:
        _value_and_slope.eval_shape(objective, x, x, operands)
    except NoDerivative as error:
        raise TypeError("`polish` needs a gradient, but JAX cannot differentiate `fun`.") from error


def _refine_in_blocks(objective: Objective, tasks: _Task, common: tuple) -> list[np.ndarray]:
    """Polish the problems in blocks of equal width, which share one compiled program.

    Blocks limit both the memory and the wait for the slowest problem.
    """
    problems = len(tasks.x)
    width = min(_PROBLEMS_AT_ONCE, 1 << (problems - 1).bit_length())
    common = jax.device_put(common)
    blocks = []
    for first in range(0, problems, width):
        rows = np.arange(first, first + width)
        block = jax.tree.map(lambda leaf, rows=rows: rows_of(leaf, rows), tasks)
        block = block._replace(allowed=block.allowed * (rows < problems))
        blocks.append(_refine_all(objective, block, common))
    return [np.concatenate(parts)[:problems] for parts in zip(*blocks, strict=True)]


@functools.partial(jax.jit, static_argnums=0)
def _refine_all(objective: Objective, tasks: _Task, common: tuple) -> tuple[Array, Array, Array]:
    def refine(task: _Task) -> tuple[Array, Array, Array]:
        return _refine(objective, task._replace(operands=merged(task.operands, common)))

    return objective.map(refine, tasks)


def _refine(objective: Objective, task: _Task) -> tuple[Array, Array, Array]:
    """Polish one problem, and return the best point, its value and the evaluations taken.

    Each pass of the loop makes one evaluation.
    """
    unit = natural_unit(task.x, task.scale)
    zero = jnp.zeros_like(task.value)
    space = Space(task.lower, task.upper, unit, unit, xtol=None, ftol=zero, bounded=True)

    def advance(walk: _PolishState) -> _PolishState:
        # Under `vmap` a finished problem is still evaluated, so it must stay at a valid point.
        x = jnp.where(walk.is_over, walk.x, walk.steps.trial(space))
        value, slope = value_and_slope(objective, x, unit, task.operands)
        steps, is_over = stepped(walk.steps, x, value, slope / unit, jnp.asarray(True), space)
        gains = (walk.spent > 0) & (value < walk.value) & jnp.isfinite(value)
        best = select(gains, (x, value), (walk.x, walk.value))
        return _PolishState(
            steps, *best, walk.spent + 1, is_over | ~jnp.isfinite(steps.trial(space)).all()
        )

    steps = Steps.at(task.x, jnp.where(space.free, unit, 0), zero + _FIRST_STEP)
    # The first evaluation only fetches the gradient, so one alone is of no use.
    walk = _PolishState(steps, task.x, task.value, jnp.int32(0), task.allowed < 2)
    walk = lax.while_loop(lambda walk: ~walk.is_over & (walk.spent < task.allowed), advance, walk)
    return walk.x, walk.value, walk.spent


def _with_refined(
    flat: Result, batch: Batch, x: AnyArray, value: AnyArray, spent: AnyArray
) -> Result:
    """Return `flat` with the refined points as its answers, and in the starts they came from."""
    flat = charged(flat, spent)
    module = array_module([flat.fun])
    runs = flat.runs
    best = answering_start(flat)
    reached = (value <= batch.scaled_target) & (spent > 0)
    on_target = code(Status.TARGET_REACHED)
    runs = Runs(
        x=module.where(best[..., None], x[:, None], runs.x),
        fun=module.where(best, value[:, None], runs.fun),
        nfev=runs.nfev,
        status=module.where(best & reached[:, None], on_target, runs.status),
        converged=runs.converged,
    )
    history = flat.history
    if history is not None:
        marks = history.fun.shape[-1]
        last = module.arange(marks)[None, None, :] == marks - 1
        history = History(
            module.where(last, runs.nfev[..., None], history.nfev),
            module.where(last, runs.fun[..., None], history.fun),
        )
    return dataclasses.replace(
        flat,
        x=x,
        fun=value,
        success=flat.success | reached,
        status=module.where(reached, on_target, flat.status),
        runs=runs,
        history=history,
    )
