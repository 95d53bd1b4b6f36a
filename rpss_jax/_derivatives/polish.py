"""Refining the answer with optax's L-BFGS, projected onto the box.

optax's own line searches know nothing of bounds or budgets, so only its direction is used.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base.trees import AnyArray, array_module, is_traced, select
from rpss_jax._derivatives.gradient import NoDerivative, natural_unit, value_and_slope
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.objective import Objective, merged
from rpss_jax._result import History, Result, Runs
from rpss_jax._result.charging import answering_start, charged
from rpss_jax._solvers.lane import code
from rpss_jax._status import Status

_BUDGET_SHARE = 5  # at most one part in so many is kept from the search
_FIRST_STEP = 1e-2  # in units of the variables
_MOST_MISSES = 10
_PROBLEMS_AT_ONCE = 256
_LEFT_ALONE = (Status.UNBOUNDED, Status.INVALID_INPUT, Status.STOPPED, Status.INTERRUPTED)

_value_and_slope = jax.jit(value_and_slope, static_argnums=0)  # which keeps its traces


class _Task(NamedTuple):
    """One problem's share of the work."""

    x: AnyArray
    value: AnyArray
    allowed: AnyArray  # evaluations
    lower: AnyArray
    upper: AnyArray
    scale: AnyArray
    operands: tuple  # None where one is common to all problems


class _Walk(NamedTuple):
    x: Array
    value: Array
    slope: Array
    held: Array  # the variables that a bound blocks
    memory: Any  # optax's state
    step: Array  # to try next, in units of the variables
    norm: Array  # of the first slope
    misses: Array
    spent: Array
    done: Array


def leave_room_to_polish(batch: Batch) -> Batch:
    """`batch` with a smaller budget. A `fun` without a gradient is refused now, not at the end."""
    if not isinstance(batch.objective, Objective):
        raise ValueError(
            "`polish` needs JAX's gradient of `fun`, so it cannot go with `host` or `workers`."
        )
    pairs = zip(batch.operands, batch.objective.mapped, strict=True)
    shapes = tuple(_shape(np.shape(each)[mapped:], each.dtype) for each, mapped in pairs)
    _require_gradient(batch.objective, _shape((batch.layout.size,), batch.layout.dtype), shapes)
    return batch.keeping(min(batch.sizes.max_evals // _BUDGET_SHARE, _most_evaluations(batch)))


def polish(flat: Result, batch: Batch) -> Result:
    """`flat` with each problem's best start refined, within what is left of `batch`'s budget."""
    objective, space = batch.objective, batch.region.space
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
    return _entered(flat, batch, *refined)


def _most_evaluations(batch: Batch) -> int:
    return 200 + 20 * batch.layout.size


def _shape(shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))


def _require_gradient(objective: Objective, x: jax.ShapeDtypeStruct, operands: tuple) -> None:
    try:
        _value_and_slope.eval_shape(objective, x, x, operands)
    except NoDerivative as error:
        raise TypeError("`polish` needs a gradient, but JAX cannot differentiate `fun`.") from error


def _refine_in_blocks(objective: Objective, tasks: _Task, common: tuple) -> list[np.ndarray]:
    """Blocks bound the memory and the wait for the slowest, and share one compiled program."""
    problems = len(tasks.x)
    width = min(_PROBLEMS_AT_ONCE, 1 << (problems - 1).bit_length())
    common, blocks = jax.device_put(common), []
    for first in range(0, problems, width):
        rows = np.arange(first, first + width)
        block = jax.tree.map(lambda leaf, rows=rows: np.take(leaf, rows, 0, mode="clip"), tasks)
        block = block._replace(allowed=block.allowed * (rows < problems))
        blocks.append(_refine_all(objective, block, common))
    return [np.concatenate(parts)[:problems] for parts in zip(*blocks, strict=True)]


@functools.partial(jax.jit, static_argnums=0)
def _refine_all(objective: Objective, tasks: _Task, common: tuple) -> tuple[Array, Array, Array]:
    def refine(task: _Task) -> tuple[Array, Array, Array]:
        return _refine(objective, task._replace(operands=merged(task.operands, common)))

    # Where calls can be seen, a problem that is done must make none.
    in_turn = objective.observable or len(tasks.x) == 1
    return lax.map(refine, tasks) if in_turn else jax.vmap(refine)(tasks)


def _refine(objective: Objective, task: _Task) -> tuple[Array, Array, Array]:
    """The best point, its value, and the evaluations spent. Each pass of the loop makes one."""
    import optax  # slow to import, and seldom needed

    lbfgs, dtype = optax.scale_by_lbfgs(), task.x.dtype
    unit, zero = natural_unit(task.x, task.scale), jnp.zeros_like(task.x)
    blank = lbfgs.init(zero)
    blank = blank._replace(weights_memory=blank.weights_memory.astype(dtype))

    def arrive(walk: _Walk, x: Array, value: Array, slope: Array) -> _Walk:
        held = ((x <= task.lower) & ~(slope < 0)) | ((x >= task.upper) & ~(slope > 0))
        slope, moved = jnp.where(held, 0, slope), (x - walk.x) / unit
        first = walk.spent == 0
        # Slopes are taken relative to the first, so that the size of `fun` does not matter.
        norm = jnp.where(first, jnp.max(jnp.abs(slope)), walk.norm)
        # What was learnt holds only on the same face of the box, and where `fun` curves up.
        keeps = ~first & jnp.all(held == walk.held) & (jnp.sum((slope - walk.slope) * moved) > 0)
        memory = select(keeps, walk.memory, blank)
        with jax.default_matmul_precision("highest"):
            uphill, memory = lbfgs.update(slope / norm, memory, (x - task.x) / unit)
        length = jnp.where(first, _FIRST_STEP, 2 * jnp.max(jnp.abs(moved)))
        step = -jnp.where(keeps, uphill, length * (slope / jnp.max(jnp.abs(slope))))
        return _Walk(x, value, slope, held, memory, step, norm, jnp.int32(0), *walk[-2:])

    def back_off(walk: _Walk, value: Array) -> _Walk:
        fall = -jnp.sum(walk.slope * walk.step)
        to_vertex = fall / (2 * (value - walk.value + fall))  # of the parabola through both
        factor = jnp.where(to_vertex > 0.1, jnp.minimum(to_vertex, 0.5), 0.1)
        return walk._replace(step=factor * walk.step, misses=walk.misses + 1)

    def trial(walk: _Walk) -> Array:
        return jnp.clip(walk.x + unit * walk.step, task.lower, task.upper)

    def advance(walk: _Walk) -> _Walk:
        x, first = trial(walk), walk.spent == 0
        value, slope = value_and_slope(objective, x, unit, task.operands)
        gains = first | ((value < walk.value) & jnp.isfinite(value))
        arrived = arrive(walk, x, jnp.where(first, walk.value, value), slope)
        walk = select(gains, arrived, back_off(walk, value))
        promise = -jnp.sum(walk.slope * walk.step)
        worthwhile = (promise > jnp.finfo(dtype).eps * jnp.abs(walk.value)) & (
            jnp.all(jnp.isfinite(trial(walk))) & jnp.any(trial(walk) != walk.x)
        )
        done = ~worthwhile | (walk.misses >= _MOST_MISSES)
        # Under `vmap` a walk that is done is still evaluated, so it must stay at a real point.
        return walk._replace(step=jnp.where(done, 0, walk.step), spent=walk.spent + 1, done=done)

    count = jnp.int32(0)
    # The first evaluation only fetches the slope, so one alone is of no use.
    walk = _Walk(
        task.x, task.value, zero, zero > 0, blank, zero, zero[0], count, count, task.allowed < 2
    )
    walk = lax.while_loop(lambda walk: ~walk.done & (walk.spent < task.allowed), advance, walk)
    return walk.x, walk.value, walk.spent


def _entered(flat: Result, batch: Batch, x: AnyArray, value: AnyArray, spent: AnyArray) -> Result:
    """`flat` with the refined points credited to the starts that they came from."""
    flat = charged(flat, spent)
    module, runs, best = array_module([flat.fun]), flat.runs, answering_start(flat)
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
