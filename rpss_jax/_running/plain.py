"""A stage of a plain call: Python feeds the loop, in calls short enough to answer Ctrl-C."""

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
from rpss_jax._running import fusing
from rpss_jax._running.apart import ApartLauncher
from rpss_jax._running.blocks import works_on_the_device
from rpss_jax._running.device_table import DeviceTable
from rpss_jax._running.jobs import Only, Window, cut_window, own_operands
from rpss_jax._running.launcher import DeviceLauncher, Launcher, Reply
from rpss_jax._running.loop import FORMS
from rpss_jax._running.mesh import MeshLauncher
from rpss_jax._running.outcomes import Outcomes
from rpss_jax._running.plan import Plan, ceil_divide, cores, make_plan
from rpss_jax._running.pool import Pool
from rpss_jax._running.stages import Task
from rpss_jax._status import Status

_SECONDS_PER_CALL = 0.1
_MOST_ROUNDS = 2**30


class Position(NamedTuple):
    """How far a stage has come. It is replaced whole, so an interrupt never finds it half made."""

    held: tuple  # the pools of each group of shards that are called together
    taken: tuple[int, ...]  # how many teams each shard has taken from its queue
    finished: tuple[bool, ...]
    ticks: int = 0  # that were made apart from `fun`


class Stage:
    """One solver at work, on all the problems or on `only` some. It fills in the `table`.

    With `only`, each start goes on from its best point there.
    """

    def __init__(
        self,
        task: Task,
        number: int,
        plan: Plan,
        table: Outcomes | DeviceTable,
        only: np.ndarray | None,
    ) -> None:
        self.task, self.number, self.plan, self.table, self.only = task, number, plan, table, only
        solver, batch = task.stages[number], task.batch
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
        self.points = plan.block.lanes * solver._width  # in a tick
        self._most_ticks = math.inf
        # With a queue, Python's part is shared among many lanes.
        if plan.block.apart and plan.shards == 1 and not plan.block.window:
            self._most_ticks = fusing.ticks_before_fusing(batch, self.points, task.fuse)

    @property
    def finished(self) -> bool:
        return all(self.position.finished)

    @property
    def is_worth_fusing(self) -> bool:
        return self.position.ticks >= self._most_ticks

    def fused(self) -> "Stage":
        """The same lanes, as they stand, in a loop with `fun` inside it."""
        task, block = self.task._replace(fuse=True), self.plan.block
        form = make_plan(task, self.number, traced=False).block.form
        block = dataclasses.replace(block, apart=False, form=FORMS[form].for_any_block())
        plan = dataclasses.replace(self.plan, block=block)
        stage, (pool,) = Stage(task, self.number, plan, self.table, self.only), self.pools()
        job = pool.job._replace(operands=own_operands(task.batch, pool.job.problem))
        stage.move_to([pool._replace(job=job)], self.position._replace(ticks=0))
        return stage

    def advance(self, one_round: bool, to_the_end: bool, seconds: float) -> None:
        """Run for about a tenth of a second, or for fewer `seconds`. How long changes no answer.

        With `one_round`, stop sooner if by then there has been a round for every team. Going
        `to_the_end` spares threads from waiting for each other, as cores seldom keep one pace.
        """
        plan, stop = self.plan, threading.Event()
        # Blocks that stop together must compare notes after every round.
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
        """Each shard's lanes, in NumPy."""
        return [pool for held in self.position.held for pool in self._launcher.release(held)]

    def move_to(self, pools: list[Pool], position: Position) -> None:
        held = [self._launcher.hold([pools[shard] for shard in group]) for group in self._groups]
        self.position = position._replace(held=tuple(held))

    def _call(self, group: int, rounds: int) -> None:
        began, position = time.perf_counter(), self.position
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
        held, taken, finished = map(list, self.position[:3])
        hands_on = self.number + 1 < len(self.task.stages)
        hands_on &= isinstance(self.table, Outcomes)  # a table on the device sees to that itself
        held[group] = reply.held
        for shard, report in zip(self._groups[group], reply.reports, strict=True):
            self.table.enter(report.outcomes.reopened() if hands_on else report.outcomes)
            taken[shard] += int(report.taken)
            finished[shard] = not report.busy and taken[shard] >= self.plan.share_of(shard)
        ticks = self.position.ticks + reply.ticks
        self.position = Position(tuple(held), tuple(taken), tuple(finished), ticks)

    def _cut(self, shard: int, taken: int, rounds: int) -> Window:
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
    """`work` for each number below `count`. After an error or Ctrl-C, `stop` tells the rest."""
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
    """One pool for each `process`, since threads do not survive a fork."""
    return concurrent.futures.ThreadPoolExecutor(cores(), thread_name_prefix="rpss")
