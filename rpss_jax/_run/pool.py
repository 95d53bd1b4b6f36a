"""The state of a block's lanes, each with its job and its counts, and the steps of one lane."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.arrays import PyTree, array_module, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._run import history
from rpss_jax._run.jobs import Job
from rpss_jax._run.outcomes import Count, Outcomes
from rpss_jax._run.plan import Block
from rpss_jax._solvers.lane import (
    NEED_NOTHING,
    NEED_VALUES,
    Lane,
    Step,
    ask_lane,
    code,
    new_lane,
    tell_lane,
)
from rpss_jax._solvers.noisy.search import Noisy
from rpss_jax._solvers.solver import Solver, begin_lane
from rpss_jax._solvers.starts import place_start, start_key
from rpss_jax._status import Status


class Asked(NamedTuple):
    """The points that one lane proposes in a tick."""

    points: Array  # (width, n)
    wanted: Array  # (width,): which points the lane needs, and has the budget for
    words: Array | None = None  # (width, 2): a raw random key for each point, if `fun` is noisy


class Pool(NamedTuple):
    """The state of one lane or, with a leading axis, of all the lanes in a block.

    A pool that is all zeros has only free lanes.
    """

    job: Job
    lane: Lane
    spent: Count  # the evaluations used so far
    limit: Array  # the value of `spent.low` at which the budget is gone
    iterations_high: Array  # the high word of the iteration count; `lane` has the low word
    history: Array  # the best value at each mark; empty if no history is kept

    @property
    def outcomes(self) -> Outcomes:
        iterations = Count(self.iterations_high, self.lane.iterations)
        # A lane that never held a job has no status.
        unused = (self.lane.need == NEED_NOTHING) & (self.lane.status == code(Status.RUNNING))
        row = array_module([unused]).where(unused, -1, self.job.row)
        return Outcomes.of(row, self.lane, self.spent, iterations, self.history)

    @property
    def allowed(self) -> Array:
        """How many evaluations the lane may have now."""
        return jnp.where(self.lane.need == NEED_VALUES, self.limit - self.spent.low, 0)

    def with_search(self, search: PyTree) -> "Pool":
        """Return the pool with the solver's own state replaced by `search`."""
        return self._replace(lane=self.lane._replace(search=search))

    def carried(self) -> "Pool":
        """Return the pool with its counts' low words carried, so a round cannot overflow them."""
        spent = self.spent.carried()
        high, low = Count(self.iterations_high, self.lane.iterations).carried()
        lane = self.lane._replace(iterations=low)
        return Pool(self.job, lane, spent, _limit(self.job, spent), high, self.history)


def fresh_lane(solver: Solver, job: Job, keeps_history: bool) -> Pool:
    """Return the state of a lane that has taken `job`, and has yet to begin its search."""
    x, key = place_start(job.x, job.space, job.seed, job.stream, job.start, job.keeps_x)
    zero = jnp.int32(0)
    marks = len(history.MARKS) * keeps_history
    recorded = jnp.full(marks, jnp.inf, x.dtype)
    pool = Pool(
        job,
        new_lane(fusion_barrier(x), key, solver._kept),
        Count(zero, zero),
        zero,
        zero,
        recorded,
    )
    if job.earlier is not None:
        pool = _continued(pool, job.earlier)
    pool = pool._replace(limit=_limit(job, pool.spent))
    return _finish_if_spent(pool)


def ask(solver: Solver, pool: Pool) -> Asked:
    """Return one lane's next points, which of them it wants, and any random keys for them."""
    points = ask_lane(solver, pool.lane, pool.job.space)
    return Asked(points, wanted(solver, pool), key_words(solver, pool))


def key_words(solver: Solver, pool: Pool) -> Array | None:
    """Return a raw random key for each point of a tick, or None if `fun` is not noisy.

    The keys derive from the start's count of evaluations, so no two evaluations share one.
    """
    if not isinstance(solver, Noisy):
        return None
    job = pool.job
    key = random.fold_in(start_key(job.seed, job.stream, job.start), pool.spent.high)
    return random.counted_words(key, pool.spent.low, solver._width)


def wanted(solver: Solver, pool: Pool) -> Array:
    """Return a mask of the tick's points that the solver needs and the budget allows."""
    most = solver._wanted(pool.lane, pool.job.space)
    count = pool.allowed if most is None else jnp.minimum(pool.allowed, most)
    return jnp.arange(solver._width, dtype=np.int32) < count


def tell(step: Step, pool: Pool, asked: Asked, told: Evaluation, ticks: Array | int = 1) -> Pool:
    """Hand a lane its evaluations, count them, and stop it at its budget or its target."""
    lane = tell_lane(step, pool.lane, asked.points, asked.wanted, told, pool.job.space, ticks)
    target = pool.job.target
    spent = Count(pool.spent.high, pool.spent.low + jnp.sum(asked.wanted, dtype=np.int32))
    pool = _finish_if_spent(pool._replace(lane=lane, spent=spent))
    reached = (lane.best_fun <= target) & (target > -jnp.inf) & (lane.best_fun < jnp.inf)
    lane = pool.lane.finish(asked.wanted[0] & reached, code(Status.TARGET_REACHED))
    return pool._replace(lane=lane)


def record(solver: Solver, pool: Pool) -> Pool:
    """Note a lane's best value in its history, if one is kept."""
    if not pool.history.size:
        return pool
    ticks = pool.spent.approximately() / solver._width
    return pool._replace(history=history.record(pool.history, ticks, pool.lane.best_fun))


def free_pool(solver: Solver, block: Block, jobs: Job) -> Pool:
    """Return a block's pool of free lanes, as NumPy zeros, for jobs shaped like `jobs`."""

    def fresh(solver: Solver, job: Job) -> Pool:
        pool = fresh_lane(solver, job, block.history)
        return pool._replace(lane=begin_lane(solver, pool.lane, job.space, job.persists))

    def one_row(leaf: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype))

    shapes = jax.eval_shape(fresh, solver, jax.tree.map(one_row, jobs))
    return jax.tree.map(lambda leaf: np.zeros((block.lanes, *leaf.shape), leaf.dtype), shapes)


def _continued(pool: Pool, earlier: Outcomes) -> Pool:
    """Return a fresh lane moved to the best point of an `earlier` run, with that run's counts.

    The lane is unchanged if its job is padding, or if the earlier run evaluated nothing.
    """
    size = len(pool.lane.best_x)
    recorded = pool.history
    lane = pool.lane._replace(
        best_x=earlier.x(size),
        best_fun=earlier.fun,
        converged=earlier.converged,
        flat=earlier.flat,
        values=earlier.values,
        spread=earlier.spread,
        hits=earlier.hits,
        descents=earlier.descents,
        independent_hits=earlier.independent_hits,
        independent_descents=earlier.independent_descents,
        iterations=earlier.iterations.low,
        # With its original key, the lane would repeat the restarts that it has already made.
        key=random.fold_in(pool.lane.key, earlier.spent.low),
    ).finish(earlier.status != code(Status.RUNNING), earlier.status)
    recorded = jnp.concatenate([earlier.history(size), recorded])[: len(recorded)]
    went_on = Pool(pool.job, lane, earlier.spent, pool.limit, earlier.iterations.high, recorded)
    has_begun = (earlier.spent.high > 0) | (earlier.spent.low > 0)
    return select(has_begun & (pool.job.row >= 0), went_on, pool)


def _finish_if_spent(pool: Pool) -> Pool:
    """Stop a lane whose budget is used up.

    Its status is `MAX_EVALS`, unless its input is invalid or all its variables are fixed.
    """
    job = pool.job
    status: Any = code(Status.MAX_EVALS)
    if job.space.bounded:
        status = jnp.where(job.space.free.any(), status, code(Status.CONVERGED))
    status = jnp.where(job.valid, status, code(Status.INVALID_INPUT))
    spent = (pool.spent.low >= pool.limit) & (pool.lane.need != NEED_NOTHING)
    return pool._replace(lane=pool.lane.finish(spent, status))


def _limit(job: Job, spent: Count) -> Array:
    """Return the value of `spent.low` at which the job's budget is used up."""
    limit = spent.low_at(job.budget)
    if not job.space.bounded:
        return limit
    # With every variable fixed there is one point, and the first start evaluates it.
    return jnp.where(
        job.space.free.any(axis=-1), limit, jnp.where(job.start == 0, jnp.minimum(limit, 1), 0)
    )
