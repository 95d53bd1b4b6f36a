"""The queue: a batch cut into one job for each lane."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from rpss_jax._drivers.counter import BASE, Count
from rpss_jax._drivers.plan import Plan
from rpss_jax._inputs.batch import Batch, Sizes
from rpss_jax._inputs.objective import Objective
from rpss_jax._simplex.space import Space
from rpss_jax._trees import AnyArray, array_module

_ROW, _PROBLEM, _START, _STREAM, _KEEP, _PERSIST, _HIGH, _LOW, _VALID, _SEED = range(10)
_LANES_KEPT = 256  # the longest window whose places are worth a cache
_ALL_VALID = np.array([True])  # a plain call has raised by now for any fault


class Job(NamedTuple):
    """What one lane is to do. Small things are packed, as each array costs time in each call."""

    labels: AnyArray  # integers, read through the properties below
    x: AnyArray
    target: AnyArray
    space: Space
    operands: tuple[AnyArray | None, ...]  # None where one is common to all problems

    @property
    def row(self) -> AnyArray:
        """Its place among all the starts of all the problems, or -1 if it only fills a lane."""
        return self.labels[..., _ROW]

    @property
    def problem(self) -> AnyArray:
        return self.labels[..., _PROBLEM]

    @property
    def start(self) -> AnyArray:
        return self.labels[..., _START]

    @property
    def stream(self) -> AnyArray:
        """What sets its problem's random numbers apart from the others'."""
        return self.labels[..., _STREAM]

    @property
    def keeps_x(self) -> AnyArray:
        """Whether it begins at `x` itself."""
        return self.labels[..., _KEEP] > 0

    @property
    def persists(self) -> AnyArray:
        """Whether a target was given."""
        return self.labels[..., _PERSIST] > 0

    @property
    def budget(self) -> Count:
        return Count(self.labels[..., _HIGH], self.labels[..., _LOW])

    @property
    def valid(self) -> AnyArray:
        return self.labels[..., _VALID] > 0

    @property
    def seed(self) -> AnyArray:
        return self.labels[..., _SEED:].astype(np.uint32)


class Window(NamedTuple):
    """The next stretch of a worker's queue, and the orders for one call."""

    jobs: Job  # with a leading axis of lanes, team by team
    orders: AnyArray  # how many teams wait here, whether they are the last, and the most rounds


class _Places(NamedTuple):
    """What the sizes alone say of a window's lanes."""

    problem: AnyArray
    start: AnyArray
    labels: AnyArray  # with no seed yet
    orders: tuple  # with no rounds yet


def cut_window(
    batch: Batch, plan: Plan, worker: Any, taken: int, length: int, rounds: int
) -> Window:
    """The `length` teams that follow the `taken` ones in the queue of `worker`."""
    module, region = array_module([worker, batch.seed]), batch.region
    # A brief call takes no longer than it would to label its first window again.
    kept = module is np and taken == 0 and length * plan.block.team <= _LANES_KEPT
    where = (batch.sizes, plan, region.points.shape[1] > 1, worker, taken, length)
    problem, start, labels, orders = (
        _kept_places(*where) if kept else _places(*where, region.valid, module)
    )

    def own(leaf: AnyArray) -> AnyArray:
        if len(leaf) == 1 and module is np:
            return leaf.repeat(len(problem), axis=0)
        return leaf.take(problem, axis=0, mode="clip")

    points = region.points
    jobs = Job(
        labels=module.concatenate([labels, own(batch.seed.astype(np.int32))], axis=1),
        x=own(points[:, 0])
        if points.shape[1] == 1
        else points[module.minimum(problem, len(points) - 1), start],
        target=own(batch.target),
        space=jax.tree.map(own, region.space),
        operands=tuple(own(operand) if mapped else None for operand, mapped in _operands(batch)),
    )
    return Window(jobs, module.array([*orders, rounds], np.int32))


def lone_window(batch: Batch) -> Window:
    """What `cut_window` gives for a plain call's only start, in a tenth of the time."""
    labels = _labels(batch.sizes, 0, 0, True, True, False) + batch.seed[0].tolist()
    region, operands = batch.region, (None,) * len(batch.operands)
    job = Job(
        np.array([labels]).astype(np.int32), region.points[0], batch.target, region.space, operands
    )
    return Window(job, np.array([1, 1, 1], np.int32))


def common_operands(batch: Batch) -> tuple[AnyArray | None, ...]:
    """The operands that no job carries, with None in place of the others."""
    return tuple(None if mapped else operand for operand, mapped in _operands(batch))


def _operands(batch: Batch) -> list[tuple[AnyArray, bool]]:
    if not isinstance(batch.objective, Objective):
        return []
    return list(zip(batch.operands, batch.objective.mapped, strict=True))


def _places(
    sizes: Sizes,
    plan: Plan,
    explicit: bool,
    worker: Any,
    taken: int,
    length: int,
    valid: AnyArray = _ALL_VALID,
    module: Any = np,
) -> _Places:
    team = plan.block.team
    teams = worker + plan.workers * (taken + module.arange(length, dtype=np.int32))
    lanes = teams[:, None] * team + module.arange(team, dtype=np.int32)[None]
    problem, start = module.divmod(lanes.reshape(-1), plan.teams_per_problem * team)
    real = (problem < sizes.problems) & (start < sizes.starts)
    problem = module.minimum(problem, sizes.problems - 1)
    valid = module.take(valid, problem, axis=0, mode="clip")
    labels = [
        each.astype(np.int32) for each in _labels(sizes, problem, start, real, valid, explicit)
    ]
    # Every lane gets a job, if only one without a budget, so that all hold a point in the box.
    left = module.maximum(plan.share_of(worker), plan.block.teams) - taken
    orders = (module.minimum(left, length), module.where(left <= length, 1, 0))
    start = module.minimum(start, sizes.starts - 1)
    return _Places(problem, start, module.stack(labels, axis=1), orders)


_kept_places = functools.lru_cache(maxsize=64)(_places)


def _labels(sizes: Sizes, problem: Any, start: Any, real: Any, valid: Any, explicit: bool) -> list:
    """All but the seed, for arrays of lanes or for one lane's Python numbers."""
    share, extra = divmod(sizes.max_evals, sizes.starts)

    def count(flag: Any) -> Any:
        return int(flag) if isinstance(flag, bool) else flag.astype(np.int32)

    spends = count(real & valid)
    return [
        count(real) * (problem * sizes.starts + start + 1) - 1,
        problem,
        start,
        problem * int(not sizes.own_seeds),
        start >= 0 if explicit else start < int(sizes.anchored),
        real & sizes.has_target,
        spends * (share // BASE),
        spends * (share % BASE + count(start < extra)),
        valid,
    ]
