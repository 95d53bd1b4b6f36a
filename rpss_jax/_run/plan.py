"""The plan of a search: its stages, its layout, and whether `fun` is compiled into the loop.

A search is a list of stages. Each solver takes the starts on which the one before it stalled.

A *team* is a few starts of one problem that advance in step and share what they find. A *block* is
the lanes that run at once. A *shard* is the part of the queue that one block works through, on one
device or thread. Teams depend only on the call, so the answers do not depend on the machine; blocks
and shards are chosen for speed.

A *fused* search compiles `fun` into the loop, which takes seconds. A search that runs *apart* calls
`fun` from Python. Only sizes and counts decide between them, never the clock or the contents of a
cache, so that repeating a call gives bitwise the same result.
"""

import collections
import contextlib
import dataclasses
import functools
import math
import os
import weakref
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from rpss_jax._base.arrays import AnyArray, Numeric
from rpss_jax._base.caches import Cache
from rpss_jax._base.hooks import default_platform, hooks_for
from rpss_jax._base.warn import warn
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.objective import Objective
from rpss_jax._run.history import MARKS
from rpss_jax._run.outcomes import Outcomes
from rpss_jax._solvers.lane import code
from rpss_jax._solvers.solver import Solver
from rpss_jax._status import Status


class Task(NamedTuple):
    """A search to run: the solvers, the problems, and the options that affect the layout."""

    # The solvers, in order. All propose the same number of points per tick, since that sets the
    # marks of a history.
    stages: tuple[Solver, ...]
    batch: Batch
    history: bool = False  # whether to record each start's best value over time
    mesh: Mesh | None = None
    fuse: bool | None = None  # whether to compile `fun` into the loop; None chooses by size


def unfinished_problems(table: Outcomes, problems: int) -> AnyArray:
    """Return, for each problem, whether a start is still running and none has met the target."""
    status = table.status.reshape(problems, -1)
    if status.shape[1] == 1:
        return status[:, 0] == code(Status.RUNNING)
    reached = (status == code(Status.TARGET_REACHED)).any(axis=1)
    return (status == code(Status.RUNNING)).any(axis=1) & ~reached


# Python's overhead in this many ticks takes about as long as compiling a fused search.
_TICKS_WORTH_FUSING = 100_000
_MANY_STARTS = 2048  # on a CPU, a search with this many starts in all is fused
_MANY_EVALUATIONS = 400_000  # several starts are fused if they are expected to use this many
# An accelerator waits for the host at every step that runs apart. With this many starts, or this
# many points in one start's step, the waiting wastes most of its time.
_MANY_ON_AN_ACCELERATOR = 256
_MANY_LEFT = 16  # a later stage runs apart if at most this many problems reach it
# The typical number of ticks that a start takes, per variable.
_USUAL_TICKS = 50
_USUAL_TICKS_WITH_RESTARTS = 1000
_COSTLY_TICK = 1_000_000  # if a tick computes this many numbers, Python's overhead is negligible
_LONG_LOOP = 10  # the fewest calls with the same `fun` after which `fuse=True` is suggested
_TICKS_IN_A_CALL = 1000  # the fixed overhead of one call, expressed in ticks

# For each objective, the calls and ticks that have run apart.
_loops: weakref.WeakKeyDictionary[Objective, collections.Counter] = weakref.WeakKeyDictionary()
_has_advised = False


def runs_apart(solver: Solver, batch: Batch, fuse: bool | None, left: int | None) -> bool:
    """Return whether a plain call on one device keeps `fun` out of the solver's program.

    `left` is the number of problems that reach a later stage, or None in the first stage.
    """
    if not isinstance(batch.objective, Objective):
        return True
    if fuse is not None:
        return not fuse
    if not jax.sharding.get_abstract_mesh().empty:  # `fun` may spread itself over that mesh
        return False
    starts = batch.sizes.problems * batch.sizes.starts
    is_cpu = default_platform() == "cpu"
    are_few = starts < (_MANY_STARTS if is_cpu else _MANY_ON_AN_ACCELERATOR)
    if not is_cpu and solver._width >= _MANY_ON_AN_ACCELERATOR:
        return False
    if left is not None:
        return left <= _MANY_LEFT or are_few
    ticks = _USUAL_TICKS_WITH_RESTARTS if solver._restarts else _USUAL_TICKS * solver._regroups
    each = min(
        ticks * batch.layout.size * solver._width, batch.sizes.max_evals / batch.sizes.starts
    )
    return are_few and (starts == 1 or starts * each < _MANY_EVALUATIONS)


def is_costly(objective: Objective, points: int) -> bool:
    """Return whether evaluating `points` points takes long enough to hide Python's overhead."""
    return objective.work * points >= _COSTLY_TICK


def ticks_before_fusing(batch: Batch, points: int, fuse: bool | None) -> float:
    """Return the ticks after which a search that began apart is fused, or inf for never.

    `points` is the number of points that the search evaluates in one tick.
    """
    return _TICKS_WORTH_FUSING if _would_gain(batch, points, fuse) else math.inf


def advise_a_long_loop(batch: Batch, points: int, fuse: bool | None, ticks: int) -> None:
    """Count a call that ran apart, and suggest `fuse=True` once if there have been many.

    A fused call may round differently, so the choice is left to the user.
    """
    global _has_advised
    if _has_advised or not _would_gain(batch, points, fuse):
        return
    assert isinstance(batch.objective, Objective)
    loop = _loops.setdefault(batch.objective, collections.Counter())
    loop.update(calls=1, ticks=ticks + _TICKS_IN_A_CALL)
    if loop["calls"] >= _LONG_LOOP and loop["ticks"] >= _TICKS_WORTH_FUSING:
        _has_advised = True
        warn(
            f"The same `fun` has been solved {loop['calls']} times. `fuse=True` would compile it "
            "into the solver, once, and make each call quicker; one call with a batch is quicker "
            "still. `fuse=False` keeps things as they are, without this message."
        )


def _would_gain(batch: Batch, points: int, fuse: bool | None) -> bool:
    """Return whether the user left `fuse` unset, and fusing would speed up the search."""
    objective = batch.objective
    if fuse is not None or not isinstance(objective, Objective):
        return False
    return not (objective.observable or is_costly(objective, points))


REFERENCE = "reference"  # the name of the plain form of the loop
_TEAM = 8  # the most starts in a team, unless they must stop together at a target
_ACCELERATOR_LANES = 2**17  # the most lanes in a fused block
_APART_LANES = 256  # the most lanes in a block that runs apart
# Few problems reach a later stage, so its block is narrower.
_LATER_SHARE = 16  # if their number is unknown, one in this many is assumed to reach it
_LEAST_LATER_LANES = 256  # the lowest limit on the lanes of a fused later stage
_LATER_LANES_APART = 4  # the lanes of a later stage that runs apart, with `fun` on a CPU
_LATER_LANES_ON_AN_ACCELERATOR = 16  # the same, with `fun` on an accelerator
_STANDARD_WIDTHS = (2**11, 2**14, 2**17)  # the lane counts to which an accelerator pads a block
_LEAST_WIDENED = 256  # a block with fewer lanes is not padded
_SMALL_LANE_BYTES = 2**14  # a block whose lanes each take more memory is not padded
# A block narrows once for each of these lane counts that it reaches.
_NARROWED_ON_A_CPU = (256, 1024, 8192)
_NARROWED_ELSEWHERE = (8192,)
# The standard numbers of jobs in a window.
_SHORT_WINDOW = 128
_WINDOW = 4096
_LONG_WINDOW = 16384
_WINDOW_BYTES = 2**25  # a window is shortened to about this much memory
# A state is held several times over: old and new, and within a regroup.
_STATE_COPIES = 6
_NUMBERS_FOR_A_POINT = 8  # stored per point besides its variables: value, rank, weight and so on
_SMALL = 64  # up to this many variables, the size of a state is estimated rather than traced

_state_sizes = Cache("sizes of states")


@dataclasses.dataclass(frozen=True)
class Block:
    """The shape of one compiled program."""

    team: int  # lanes in a team
    teams: int  # teams that run at once
    window: int  # teams that one call can take from the queue; 0 if there is no queue
    coupled: bool  # every team serves one problem, and all stop when one reaches the target
    history: bool  # whether each lane records its best value over time
    form: str = REFERENCE  # the name of its form of the loop, a key of `FORMS`
    apart: bool = False  # whether it leaves the evaluations to Python
    narrowings: int = 0  # how many times its last few teams move into a narrower block

    @property
    def lanes(self) -> int:
        return self.team * self.teams


@dataclasses.dataclass(frozen=True)
class Plan:
    """The layout of one stage in blocks and shards.

    Shard s holds the teams numbered s, s + shards, s + 2 * shards, and so on.
    """

    block: Block
    shards: int
    teams_per_problem: int
    teams: int  # in all the shards together
    traced: bool  # the whole queue is one window, with no trip to Python
    on_mesh: bool  # each shard has a device; otherwise each has a thread

    def share_of(self, shard: Numeric, teams: Any = None) -> Any:
        """Return how many of `teams` teams, by default all of the plan's, belong to `shard`."""
        return ((self.teams if teams is None else teams) - shard + self.shards - 1) // self.shards


def make_plan(task: Task, stage: int, traced: bool, left: int | None = None) -> Plan:
    """Lay out one stage of a search for the device on which it will run.

    Args:
        task: The search.
        stage: The index of the solver in `task.stages`.
        traced: Whether the search is part of the caller's trace.
        left: How many problems are still unfinished, if that is known.

    Returns:
        The plan of the stage.

    Raises:
        ValueError: If the stage would not fit in memory.
    """
    solver = task.stages[stage]
    batch = task.batch
    mesh = task.mesh
    team = _team_size(solver, batch)
    problems = batch.sizes.problems
    teams_per_problem = ceil_divide(batch.sizes.starts, team)
    coupled = batch.sizes.has_target and teams_per_problem > 1
    apart = (
        not traced
        and mesh is None
        and runs_apart(solver, batch, task.fuse, left if stage else None)
    )
    plan = Plan(
        block=Block(team, 1, 0, coupled, task.history, apart=apart),
        shards=1 if mesh is None else mesh.size,
        teams_per_problem=teams_per_problem,
        teams=problems * teams_per_problem,
        traced=traced,
        on_mesh=mesh is not None,
    )
    platform = platform_of(mesh)
    if apart:
        lanes = _APART_LANES
        if stage and isinstance(batch.objective, Objective):
            lanes = _LATER_LANES_APART if platform == "cpu" else _LATER_LANES_ON_AN_ACCELERATOR
        platform = "cpu"  # where the solver runs, wherever `fun` does
    else:
        fitting = memory_of(platform) // (
            4 * _STATE_COPIES * lane_bytes(solver, batch, task.history)
        )
        lanes = min(_ACCELERATOR_LANES, fitting)
        if stage:
            lanes = min(lanes, _later_lanes(plan, left))
    plan = hooks_for(platform).replan(resized(plan, solver, batch, lanes), solver, batch)
    if platform != "cpu" and not (traced or solver._restarts):
        plan = _in_a_standard_width(plan, lane_bytes(solver, batch, task.history), lanes)
    block = dataclasses.replace(plan.block, narrowings=_narrowings(plan.block, platform))
    plan = dataclasses.replace(plan, block=block)
    if left is not None:
        teams = left * teams_per_problem
        shards = plan.shards if plan.on_mesh else min(plan.shards, max(1, teams))
        plan = dataclasses.replace(plan, teams=teams, shards=shards)
    _refuse_if_too_large(plan, solver, batch, memory_of(platform))
    return plan


def platform_of(mesh: Mesh | None) -> str:
    """Return the kind of device in `mesh`, or the default kind if there is no mesh."""
    return default_platform() if mesh is None else mesh.devices.flat[0].platform


def resized(plan: Plan, solver: Solver, batch: Batch, lanes: int, quick: bool = False) -> Plan:
    """Return `plan` with its block and its window sized for a limit of `lanes` lanes.

    The block exceeds the limit if one team does, or if its teams must stop together. `quick` says
    that jobs are so short that Python's overhead per call matters, so a long queue gets longer
    windows and fewer calls.
    """
    block = plan.block
    each = ceil_divide(plan.teams, plan.shards)
    most = power_of_two_below(max(1, lanes // block.team))
    most = max(most, each) if block.coupled else most  # teams that stop together are held at once
    # Rounding sizes up lets batches of similar size share one compiled program.
    at_once = min(most, each if each <= 8 else power_of_two_below(2 * each - 1))
    rows = _SHORT_WINDOW if each * block.team <= _SHORT_WINDOW else _WINDOW
    rows = _LONG_WINDOW if quick and each >= 2 * _LONG_WINDOW else rows
    rows = min(rows, _WINDOW_BYTES // lane_bytes(solver, batch, block.history))
    if block.apart:
        rows = 0  # its step copies its window at every tick, so it is kept short
    window = max(2 * at_once, rows // block.team) if each > at_once else 0
    return dataclasses.replace(plan, block=dataclasses.replace(block, teams=at_once, window=window))


@functools.cache
def cores() -> int:
    """Return how many cores this process may use, within its affinity and any CPU quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    count = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return min(count, cores_in_quota(Path("/sys/fs/cgroup")) or count)


def cores_in_quota(cgroup: Path) -> int | None:
    """Return the cores that a container's control group allows, or None if it sets no quota."""
    # Version 2 has the quota and the period in one file, and version 1 has a file for each.
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((cgroup / a).read_text() for a in names).split())
            return ceil_divide(quota, period) if quota > 0 else None
    return None


def lane_bytes(solver: Solver, batch: Batch, history: bool) -> int:
    """Estimate the bytes of memory that one lane touches in a round."""
    objective = batch.objective
    numbers = _state_numbers(solver, batch) + history * len(MARKS)
    if isinstance(objective, Objective):
        numbers += 2 * solver._width * objective.largest_array
        operands = zip(batch.operands, objective.mapped, strict=True)
        numbers += sum(operand.size // len(operand) for operand, mapped in operands if mapped)
    else:
        numbers += solver._width * sum(each.size for each in objective.shapes if each is not None)
    return numbers * batch.layout.dtype.itemsize


def ceil_divide(count: int, divisor: int) -> int:
    return -(-count // divisor)


def power_of_two_below(count: int) -> int:
    """Return the largest power of two that is at most `count`."""
    return 1 << (count.bit_length() - 1)


def _in_a_standard_width(plan: Plan, bytes_per_lane: int, most_lanes: int) -> Plan:
    """Pad a block of short, small jobs to one of a few widths, so that batches share programs.

    Compiling for an accelerator takes many seconds, which is far more than the idle lanes cost.
    """
    block = plan.block
    if block.window or block.lanes < _LEAST_WIDENED or bytes_per_lane > _SMALL_LANE_BYTES:
        return plan
    widths = [width for width in _STANDARD_WIDTHS if block.lanes <= width <= most_lanes]
    teams = max(block.teams, power_of_two_below(min(widths, default=block.lanes) // block.team))
    return dataclasses.replace(plan, block=dataclasses.replace(block, teams=teams))


def _narrowings(block: Block, platform: str) -> int:
    """Return how many times `block` moves its last teams into a narrower block.

    Each narrowing compiles the round again, and pays off only while the time of a step still
    depends on the number of lanes.
    """
    widths = _NARROWED_ON_A_CPU if platform == "cpu" else _NARROWED_ELSEWHERE
    return 0 if block.coupled else sum(block.lanes >= width for width in widths)


def _later_lanes(plan: Plan, left: int | None) -> int:
    """Return the limit on a later stage's lanes, with room for the `left` problems.

    It is a power of 4, so that other data seldom need a new compilation.
    """
    if left is None:  # as under `jit`
        lanes = plan.teams * plan.block.team // _LATER_SHARE
    else:
        lanes = left * plan.teams_per_problem * plan.block.team
    return max(_LEAST_LATER_LANES, 4 ** ceil_divide((lanes // plan.shards).bit_length(), 2))


def _team_size(solver: Solver, batch: Batch) -> int:
    """Return how many starts of one problem form a team."""
    sizes = batch.sizes
    if sizes.has_target and sizes.problems > 1:
        return sizes.starts  # they stop together, so they must start together
    if not solver._shares:
        return 1
    return ceil_divide(sizes.starts, ceil_divide(sizes.starts, _TEAM))


def _refuse_if_too_large(plan: Plan, solver: Solver, batch: Batch, limit: int) -> None:
    """Raise a ValueError if the estimated memory of `plan` exceeds `limit` bytes."""
    size = batch.layout.size
    itemsize = batch.layout.dtype.itemsize
    sizes = batch.sizes
    lanes = plan.block.lanes * (1 if plan.on_mesh else plan.shards)
    starts = sizes.problems * sizes.starts
    ticks = lanes * _tick_numbers(solver, batch) * itemsize
    if ticks > limit:
        raise ValueError(
            f"A step evaluates {lanes * solver._width:,} points of {size:,} variables at once. "
            f"That needs about {ticks / 2**30:,.1f} GiB of memory, but the limit is "
            f"{limit / 2**30:,.1f} GiB. Use fewer `candidates` or, in a fit, fewer parameters or "
            "residuals."
        )
    results = 2 * starts * (size + 10 + plan.block.history * len(MARKS))
    needed = ticks + (_STATE_COPIES * lanes * _state_numbers(solver, batch) + results) * itemsize
    if needed > limit:
        most = int((limit / (_STATE_COPIES * itemsize)) ** 0.5)
        raise ValueError(
            f"`x0` has {size:,} variables, and {starts:,} `starts` in all "
            f"need about {needed / 2**30:,.1f} GiB of memory, but the limit is "
            f"{limit / 2**30:,.1f} GiB. One simplex fits up to {most:,} variables, "
            "though beyond a few hundred `jac=True` is the better tool."
        )


def _tick_numbers(solver: Solver, batch: Batch) -> int:
    """Estimate the array elements in one lane's tick: its points, and what `fun` computes."""
    objective = batch.objective
    if isinstance(objective, Objective):
        each = 2 * objective.largest_array
    else:
        each = sum(part.size for part in objective.shapes if part is not None)
    return solver._width * (each + _STATE_COPIES * (batch.layout.size + _NUMBERS_FOR_A_POINT))


def _state_numbers(solver: Solver, batch: Batch) -> int:
    """Estimate the array elements in one lane's solver state."""
    size = batch.layout.size
    if size <= _SMALL:  # not worth a trace
        return (size + 16) * (size + 4)

    def traced() -> int:
        x, space = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype),
            (batch.region.space.lower, batch.region.space),
        )
        state = jax.eval_shape(
            lambda solver, x, space: solver._begin(x, space, jnp.asarray(False)), solver, x, space
        )
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    return _state_sizes.get((jax.tree.structure((solver, batch.region.space)), size), traced)


@functools.cache
def memory_of(platform: str) -> int:
    """Return the bytes of memory on one device of `platform`.

    If the device reports no limit, return the memory that this process may use on the host.
    """
    with contextlib.suppress(RuntimeError):
        statistics = jax.local_devices(backend=platform)[0].memory_stats()
        if statistics and statistics.get("bytes_limit"):
            return statistics["bytes_limit"]
    if not hasattr(os, "sysconf"):
        return 2**34
    import resource  # imported here since Windows lacks it, as it lacks `sysconf`

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with contextlib.suppress(OSError, ValueError):  # a container's limit; "max" if it has none
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)
