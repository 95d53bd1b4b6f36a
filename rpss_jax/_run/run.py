"""The search of a plain (untraced) call, from one solver stage to the next.

A stage is compiled only when it is reached. Within a stage, Python feeds jobs to the compiled loop,
in calls that are short enough to respond to Ctrl-C.
"""

import concurrent.futures
import dataclasses
import functools
import math
import os
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rpss_jax._base import modes
from rpss_jax._result import Result
from rpss_jax._run import history
from rpss_jax._run.apart import ApartLauncher
from rpss_jax._run.blocks import works_on_the_device
from rpss_jax._run.device_table import DeviceTable
from rpss_jax._run.jobs import Only, Window, cut_window, own_operands
from rpss_jax._run.launcher import DeviceLauncher, Launcher, Reply
from rpss_jax._run.loop import FORMS
from rpss_jax._run.mesh import MeshLauncher
from rpss_jax._run.outcomes import Outcomes
from rpss_jax._run.plan import (
    Plan,
    Task,
    advise_a_long_loop,
    ceil_divide,
    cores,
    make_plan,
    ticks_before_fusing,
    unfinished_problems,
)
from rpss_jax._run.pool import Pool
from rpss_jax._run.summary import summarize
from rpss_jax._status import Status

_SECONDS_PER_CALL = 0.1  # the intended duration of one call of the loop
_MOST_ROUNDS = 2**30  # in one call, so that the count fits an int32


class Position(NamedTuple):
    """The progress of a stage. It is replaced whole, so an interrupt never leaves it half made."""

    held: tuple  # the pools of each group of shards that are called together
    taken: tuple[int, ...]  # how many teams each shard has taken from its queue
    finished: tuple[bool, ...]  # whether each shard has finished all its jobs
    ticks: int = 0  # how many ticks have run with the solver compiled apart from `fun`


class Stage:
    """One solver's run over the problems, which writes its outcomes into `table`.

    If `only` lists some problems, the stage runs on those alone, and each of their starts continues
    from its best point in `table`.
    """

    def __init__(
        self,
        task: Task,
        number: int,
        plan: Plan,
        table: Outcomes | DeviceTable,
        only: np.ndarray | None,
    ) -> None:
        self.task = task
        self.number = number
        self.plan = plan
        self.table = table
        self.only = only
        solver = task.stages[number]
        batch = task.batch
        self._earlier = None
        if only is not None:
            assert isinstance(table, Outcomes)
            self._earlier = table.as_kept(solver._kept).copy()
        self._on_device = stays_on_the_device(task, plan)
        self._first: Window | None = None
        self._first = first = self._cut(0, 0, 1)
        self._launcher: Launcher
        if plan.block.apart:
            self._launcher = ApartLauncher(solver, batch, plan, first)
        elif task.mesh is not None:
            self._launcher = MeshLauncher(solver, batch, plan, first, task.mesh)
        else:
            fetches = isinstance(table, Outcomes)
            self._launcher = DeviceLauncher(solver, batch, plan, first, fetches)
        size = self._launcher.shards_per_call
        self._groups = [range(first, first + size) for first in range(0, plan.shards, size)]
        held = (self._launcher.kept.free,) * len(self._groups)
        self.position = Position(held, (0,) * plan.shards, (False,) * plan.shards)
        self._lock = threading.Lock()
        self.points = plan.block.lanes * solver._width  # evaluated in one tick of a block
        self._most_ticks = math.inf
        # A stage with a queue is never fused later, since many lanes share Python's overhead.
        if plan.block.apart and plan.shards == 1 and not plan.block.window:
            self._most_ticks = ticks_before_fusing(batch, self.points, task.fuse)

    @property
    def finished(self) -> bool:
        return all(self.position.finished)

    @property
    def is_worth_fusing(self) -> bool:
        """Return whether the stage has run apart for so long that fusing `fun` would pay."""
        return self.position.ticks >= self._most_ticks

    def fused(self) -> "Stage":
        """Return a stage that continues these same lanes, with `fun` compiled into the loop."""
        task = self.task._replace(fuse=True)
        block = self.plan.block
        form = make_plan(task, self.number, traced=False).block.form
        block = dataclasses.replace(block, apart=False, form=FORMS[form].for_any_block())
        plan = dataclasses.replace(self.plan, block=block)
        stage = Stage(task, self.number, plan, self.table, self.only)
        (pool,) = self.pools()
        job = pool.job._replace(operands=own_operands(task.batch, pool.job.problem))
        stage.move_to([pool._replace(job=job)], self.position._replace(ticks=0))
        return stage

    def advance(self, one_round: bool, to_the_end: bool, seconds: float) -> None:
        """Run the stage for about a tenth of a second. The duration never changes an answer.

        Args:
            one_round: Whether to stop sooner, once there has been a round for every team.
            to_the_end: Whether each thread goes on until its shards have finished. That spares the
                threads from waiting for each other, as cores seldom keep the same pace.
            seconds: The time that is left. The call is shortened if this is under a tenth of a
                second.
        """
        plan = self.plan
        stop = threading.Event()
        # Blocks that stop together must check for a reached target after every round.
        in_step = plan.block.coupled and plan.shards > 1
        most = ceil_divide(plan.share_of(0), plan.block.teams) if one_round else _MOST_ROUNDS

        share = min(1.0, seconds / _SECONDS_PER_CALL)

        def work(group: int) -> None:
            while not all(self.position.finished[shard] for shard in self._groups[group]):
                rounds = min(most, math.ceil(share * self._launcher.kept.rounds_per_call))
                self._call(group, 1 if in_step else rounds)
                if in_step or not to_the_end or stop.is_set() or self.is_worth_fusing:
                    break

        on_threads(work, len(self._groups), stop)
        if in_step:
            assert isinstance(self.table, Outcomes)
            if (self.table.status == Status.TARGET_REACHED).any():
                self.position = self.position._replace(finished=(True,) * plan.shards)

    def pools(self) -> list[Pool]:
        """Return each shard's pool of lanes, in NumPy."""
        return [pool for held in self.position.held for pool in self._launcher.release(held)]

    def move_to(self, pools: list[Pool], position: Position) -> None:
        """Continue from `position`, with each shard's lanes given by the NumPy `pools`."""
        held = [self._launcher.hold([pools[shard] for shard in group]) for group in self._groups]
        self.position = position._replace(held=tuple(held))

    def _call(self, group: int, rounds: int) -> None:
        """Run up to `rounds` rounds for a group of shards, and size the next call from its time."""
        began = time.perf_counter()
        position = self.position
        windows = [self._cut(shard, position.taken[shard], rounds) for shard in self._groups[group]]
        if isinstance(self._launcher, ApartLauncher):
            self._launcher.most_ticks = self._most_ticks - position.ticks
        reply = self._launcher.call(position.held[group], windows)
        with self._lock:
            self._note(group, reply)
        ran = max(1, *(int(report.rounds) for report in reply.reports))
        pace = 1 + ran * _SECONDS_PER_CALL / (time.perf_counter() - began)
        self._launcher.kept.rounds_per_call = int(min(_MOST_ROUNDS, pace))
        if reply.error is not None:
            raise reply.error

    def _note(self, group: int, reply: Reply) -> None:
        """Write a call's outcomes into the table, and update the position."""
        held, taken, finished = map(list, self.position[:3])
        hands_on = self.number + 1 < len(self.task.stages)
        hands_on &= isinstance(self.table, Outcomes)  # a `DeviceTable` reopens starts itself
        held[group] = reply.held
        for shard, report in zip(self._groups[group], reply.reports, strict=True):
            self.table.enter(report.outcomes.reopened() if hands_on else report.outcomes)
            taken[shard] += int(report.taken)
            finished[shard] = not report.busy and taken[shard] >= self.plan.share_of(shard)
        ticks = self.position.ticks + reply.ticks
        self.position = Position(tuple(held), tuple(taken), tuple(finished), ticks)

    def _cut(self, shard: int, taken: int, rounds: int) -> Window:
        """Return the window of jobs that follows the first `taken` teams of `shard`."""
        if shard == 0 and taken == 0 and self._first is not None:
            return self._first._replace(most_rounds=np.asarray(rounds, np.int32))
        only = None if self.only is None else Only(self.only, len(self.only))
        return cut_window(
            self.task.batch, self.plan, shard, taken, rounds, self._earlier, only, self._on_device
        )


def stays_on_the_device(task: Task, plan: Plan) -> bool:
    """Return whether a stage's jobs and outcomes are handled on the device, and not by NumPy."""
    if plan.block.apart or plan.on_mesh or (plan.block.coupled and plan.shards > 1):
        return False
    region = task.batch.region
    return isinstance(region.points, jax.Array) or works_on_the_device(plan.teams * plan.block.team)


def on_threads(work: Callable[[int], None], count: int, stop: threading.Event) -> None:
    """Call `work(i)` for each i below `count`, on threads if there is more than one.

    After an error or Ctrl-C, the event `stop` is set to tell the other threads to return.
    """
    if count == 1:
        return work(0)
    work = modes.carried_over(work)
    futures: list[Any] = []
    try:
        futures += (_threads(os.getpid()).submit(work, number) for number in range(count))
        ended, _ = concurrent.futures.wait(futures, return_when="FIRST_EXCEPTION")
    finally:
        stop.set()
        concurrent.futures.wait(futures)
    for future in ended:
        future.result()
    return None


@functools.cache
def _threads(process: int) -> concurrent.futures.Executor:
    """Return the thread pool for this `process` id, since threads do not survive a fork."""
    return concurrent.futures.ThreadPoolExecutor(cores(), thread_name_prefix="rpss")


class Run:
    """A search in progress. After each `advance`, `table` holds every start's best so far.

    Given the table of an `earlier` run, each unfinished start continues from its best point there.
    """

    def __init__(self, task: Task, earlier: Outcomes | None = None) -> None:
        self.task = task
        self.batch = task.batch
        self.seconds = 0.0  # the time spent searching, without compilation
        self.stage: Stage | None = None
        self.is_new = earlier is None
        # Plan first, so that a search too large for memory is refused before the table is made.
        self._first_plan = make_plan(task, 0, traced=False) if earlier is None else None
        self._table = earlier if earlier is not None else _blank_table(task, self._first_plan)

    @property
    def table(self) -> Outcomes:
        return self._table.read() if isinstance(self._table, DeviceTable) else self._table

    @property
    def must_compile(self) -> bool:
        """Return whether the next `prepare` must compile a program or find it in a cache."""
        return self.stage is None or self.stage.finished or self.stage.is_worth_fusing

    @property
    def finished(self) -> bool:
        if self.stage is None:
            return not (self.is_new or self._problems_left().any())
        is_last = self.stage.number + 1 == len(self.task.stages)
        return self.stage.finished and (is_last or not self._problems_left().any())

    def result(self, unfinished: Status) -> Result:
        """Return the result so far, with flat points. Running starts get status `unfinished`."""
        table = self.table if self.finished else self.table.copy()
        first = self.task.stages[0]
        return summarize(table, self.batch, first._width, unfinished, first._shares)

    def prepare(self) -> Stage:
        """Return the stage to advance next, after beginning or fusing it if that is due."""
        stage = self.stage
        if stage is None and self._first_plan is not None:
            return self.begin(0, self._first_plan, None)
        if stage is None or stage.finished:
            number = 0 if stage is None else stage.number + 1
            only = np.flatnonzero(self._problems_left()).astype(np.int32)
            return self.begin(number, make_plan(self.task, number, False, len(only)), only)
        if stage.is_worth_fusing:
            self.stage = stage = stage.fused()
        return stage

    def begin(self, number: int, plan: Plan, only: np.ndarray | None) -> Stage:
        """Begin stage `number` with this `plan`, on all the problems or on `only` some."""
        if number and isinstance(self._table, DeviceTable):  # few problems reach a later stage
            self._table = self.table.copy()
        self.stage = Stage(self.task, number, plan, self._table, only)
        return self.stage

    def advance(
        self, one_round: bool = False, to_the_end: bool = False, seconds: float = math.inf
    ) -> None:
        """Advance the current stage, and add up its time. `Stage.advance` lists the arguments."""
        stage = self.prepare()
        began = time.monotonic()
        stage.advance(one_round, to_the_end, seconds)
        self.seconds += time.monotonic() - began
        if stage.finished and stage.plan.block.apart and not stage.number:
            advise_a_long_loop(self.batch, stage.points, self.task.fuse, stage.position.ticks)

    def _problems_left(self) -> np.ndarray:
        return unfinished_problems(self.table, self.batch.sizes.problems)


def _blank_table(task: Task, plan: Plan | None) -> Outcomes | DeviceTable:
    """Return the table of a new run, in which no start has been evaluated."""
    solver = task.stages[0]
    sizes = task.batch.sizes
    layout = task.batch.layout
    marks = history.marks_within(sizes, solver._width) if task.history else 0
    if plan is not None and stays_on_the_device(task, plan):
        return DeviceTable(task, marks)
    table = Outcomes.blank(
        sizes.problems * sizes.starts, layout.size, marks, solver._kept, layout.dtype
    )
    by_problem = table.numbers.reshape(sizes.problems, sizes.starts, -1)
    by_problem[..., 1 : 1 + layout.size] = task.batch.region.points
    return table
