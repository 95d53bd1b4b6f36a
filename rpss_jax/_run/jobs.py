"""The queue of jobs: a batch, divided into one job for each start of each problem.

The loop receives the queue one *window* at a time. `_run/plan.py` defines teams and shards. An
*operand* is an array that `fun` reads. It is either a problem's *own* or *common* to all problems.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rpss_jax._base.arrays import AnyArray, Numeric, array_module, on_host, rows_of
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.objective import Objective, merged
from rpss_jax._problem.space import Space
from rpss_jax._run.blocks import own_rows
from rpss_jax._run.outcomes import BASE, Count, Outcomes
from rpss_jax._run.plan import Plan
from rpss_jax._run.programs import run_compiled

# The columns of `Job.labels`. The seed takes the last two.
_ROW, _PROBLEM, _START, _STREAM, _KEEP, _PERSIST, _HIGH, _LOW, _VALID, _SEED = range(10)
_SLICE_BYTES = 2**25  # roughly the most per-problem data that `by_slices` passes in one call


class Job(NamedTuple):
    """One start of one problem, with all that a lane needs to run it.

    Its integers are packed into one array, so that refilling a lane copies few arrays.
    """

    labels: AnyArray  # read through the properties below
    x: AnyArray
    target: AnyArray
    space: Space
    operands: tuple[AnyArray | None, ...]  # None where one is common to all problems
    # The start's outcome so far, if it continues from an earlier stage or run without the solver's
    # working state.
    earlier: Outcomes | None

    @property
    def row(self) -> AnyArray:
        """The job's index among all the starts of all the problems, or -1 if it is padding."""
        return self.labels[..., _ROW]

    @property
    def problem(self) -> AnyArray:
        return self.labels[..., _PROBLEM]

    @property
    def start(self) -> AnyArray:
        return self.labels[..., _START]

    @property
    def stream(self) -> AnyArray:
        """The number that makes this problem's random numbers differ from other problems'."""
        return self.labels[..., _STREAM]

    @property
    def keeps_x(self) -> AnyArray:
        """Return whether the start begins exactly at `x`, rather than at a random point."""
        return self.labels[..., _KEEP] > 0

    @property
    def persists(self) -> AnyArray:
        """Return whether a target was given, which the search should keep trying to reach."""
        return self.labels[..., _PERSIST] > 0

    @property
    def budget(self) -> Count:
        """The most evaluations that this start may use."""
        return Count(self.labels[..., _HIGH], self.labels[..., _LOW])

    @property
    def valid(self) -> AnyArray:
        """Return whether the inputs are valid. If not, the start ends as `INVALID_INPUT`."""
        return self.labels[..., _VALID] > 0

    @property
    def seed(self) -> AnyArray:
        return self.labels[..., _SEED:].astype(np.uint32)


class Window(NamedTuple):
    """The next jobs in a shard's queue, and the limit on one call of the loop."""

    jobs: Job  # with a leading axis of lanes, team by team
    waiting: AnyArray  # how many of its teams are to be run
    is_last: AnyArray  # whether the queue ends with them
    most_rounds: AnyArray  # the most rounds that the call may run, or 0 for no limit


class Only(NamedTuple):
    """The subset of the problems on which a later stage runs."""

    problems: AnyArray  # their indices; entries after the first `count` are padding
    count: AnyArray


class _Settings(NamedTuple):
    """The settings of a call that determine `Job.labels`.

    They are arrays rather than static values, so that changing them compiles nothing.
    """

    starts: AnyArray
    starts_kept: AnyArray  # how many starts begin at the point that they are given
    has_target: AnyArray
    numbers_streams: AnyArray  # 1 if a problem's index is its random stream; 0 if it has a seed
    high: AnyArray  # the two words of each start's budget
    low: AnyArray
    extra: AnyArray  # how many starts get one more evaluation


class _Source(NamedTuple):
    """The arrays from which a window's jobs are made. One of length 1 is common to all jobs."""

    problem: AnyArray
    start: AnyArray
    is_real: AnyArray  # False for a job that is only padding
    valid: AnyArray
    seed: AnyArray
    x: AnyArray
    target: AnyArray
    space: Space


def cut_window(
    batch: Batch,
    plan: Plan,
    shard: Numeric,
    taken: int,
    rounds: int,
    earlier: Outcomes | None = None,
    only: Only | None = None,
    on_device: bool = False,
) -> Window:
    """Return the next window of jobs in the queue of one shard.

    Args:
        batch: The problems.
        plan: Their layout in teams, blocks and shards.
        shard: The index of the shard, which may be traced.
        taken: How many teams the shard has already taken from its queue.
        rounds: The most rounds that the call may run, or 0 for no limit.
        earlier: The table of outcomes from which the starts continue, if any.
        only: The problems to run, if not all of them.
        on_device: Whether a compiled program lays out the jobs, while the host only numbers them.

    Returns:
        The window, padded to a length that is fixed by the plan.
    """
    module = array_module([shard, batch.seed])
    region = batch.region
    sizes = batch.sizes
    block = plan.block
    count = sizes.problems if only is None else only.count
    share = plan.share_of(shard, count * plan.teams_per_problem)
    length = max(plan.share_of(0), block.teams) if plan.traced else block.window or block.teams
    teams = shard + plan.shards * (taken + module.arange(length, dtype=np.int32))
    lanes = (teams[:, None] * block.team + module.arange(block.team, dtype=np.int32)[None]).ravel()
    problem = lanes // (plan.teams_per_problem * block.team)
    start = lanes - problem * (plan.teams_per_problem * block.team)
    is_real = (problem < count) & (start < sizes.starts)
    problem = module.minimum(problem, sizes.problems - 1)
    if only is not None:
        problem = module.take(only.problems, problem, mode="clip")

    points = region.points
    given = region.points.shape[1]
    if given > 1:
        first = module.minimum(problem, len(points) - 1) * given
        x = rows_of(points.reshape(-1, points.shape[2]), first + start % given)
    else:
        x = own_rows(points, problem).reshape(-1, points.shape[2])
    valid, seed, target, space = own_rows(
        (region.valid, batch.seed, batch.scaled_target, region.space), problem
    )
    source = _Source(problem, start, is_real, valid, seed, x, target, space)
    each, extra = divmod(sizes.max_evals, sizes.starts)
    kept = sizes.starts if given > 1 else sizes.anchored
    numbers = sizes.starts, kept, sizes.has_target, not sizes.own_seeds, *divmod(each, BASE), extra
    settings = _Settings(*map(np.int32, numbers))
    if on_device:
        jobs = run_compiled(_laid_out, (), source, settings)
    else:
        jobs = _laid_out(source if module is not np else on_host(source), settings)
    if earlier is not None:
        row = module.where(is_real, problem * sizes.starts + start, -1)
        jobs = jobs._replace(earlier=jax.tree.map(lambda part: rows_of(part, row), earlier))
    jobs = jobs._replace(operands=() if block.apart else own_operands(batch, problem))
    # Every lane gets a job, even if it is padding with no budget, so that every lane holds a point
    # within the bounds.
    left = module.where(count > 0, module.maximum(share, block.teams), 0) - taken
    waiting = module.asarray(module.minimum(left, length), np.int32)
    return Window(jobs, waiting, module.asarray(left <= length), module.asarray(rounds, np.int32))


def _laid_out(source: _Source, settings: _Settings) -> Job:
    """Return the jobs of a window, without their operands."""
    module = array_module(jax.tree.leaves(source))
    length = len(source.problem)

    def for_each_job(leaf: AnyArray) -> AnyArray:
        return leaf if len(leaf) == length else module.repeat(leaf, length, axis=0)

    problem, start, is_real, valid, seed, x, target, space = jax.tree.map(for_each_job, source)
    spends = (is_real & valid).astype(np.int32)
    labels = [
        module.where(is_real, problem * settings.starts + start, -1),
        problem,
        start,
        seed[:, 2] if seed.shape[1] > 2 else problem * settings.numbers_streams,
        start < settings.starts_kept,
        is_real & (settings.has_target > 0),
        spends * settings.high,
        spends * (settings.low + (start < settings.extra).astype(np.int32)),
        valid,
        seed[:, 0],
        seed[:, 1],
    ]
    stacked = module.stack([label.astype(np.int32) for label in labels], axis=1)
    return Job(stacked, x, target, space, (), None)


def own_operands(batch: Batch, problems: AnyArray) -> tuple[AnyArray | None, ...]:
    """Return the per-problem operands of `problems`, with None in place of the common ones."""
    return jax.tree.map(lambda leaf: rows_of(leaf, problems), _split_operands(batch)[0])


def by_slices(function: Callable[..., Any], batch: Batch, *rows: AnyArray) -> Any:
    """Return `function(*rows, operands)` for all the problems.

    Large data on the host are passed a slice of problems at a time, to limit the device's memory.
    """
    problems = batch.sizes.problems
    (own, common) = _split_operands(batch)
    size = sum(each.size * each.dtype.itemsize for each in own if each is not None)
    if size <= _SLICE_BYTES or array_module([*rows, *batch.operands]) is not np:
        return function(*rows, batch.operands)
    step = max(1, problems * _SLICE_BYTES // size)
    found = []
    for first in range(0, problems, step):
        *some, mine = jax.tree.map(lambda leaf, at=first: leaf[at : at + step], (*rows, own))
        found.append(jax.block_until_ready(function(*some, merged(mine, common))))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)


def common_operands(batch: Batch) -> tuple[AnyArray | None, ...]:
    """Return the operands that all problems share, with None in place of the per-problem ones."""
    return _split_operands(batch)[1]


def _split_operands(batch: Batch) -> tuple[tuple, tuple]:
    objective = batch.objective
    return objective.split(batch.operands) if isinstance(objective, Objective) else ((), ())
