"""A plain call's search, from one stage to the next. A stage is compiled only when it is due."""

import math
import time

import numpy as np

from rpss_jax._result import Result
from rpss_jax._running import fusing, history
from rpss_jax._running.device_table import DeviceTable
from rpss_jax._running.outcomes import Outcomes
from rpss_jax._running.plain import Stage, stays_on_the_device
from rpss_jax._running.plan import Plan, make_plan
from rpss_jax._running.stages import Task, unfinished_problems
from rpss_jax._running.summary import summarize
from rpss_jax._status import Status


class Run:
    """A search in progress. `table` holds every start's best so far, after each `advance`.

    Given the table of an `earlier` run, each unfinished start goes on from its best point there.
    """

    def __init__(self, task: Task, earlier: Outcomes | None = None) -> None:
        self.task, self.batch, self.seconds = task, task.batch, 0.0  # of searching
        self.stage: Stage | None = None
        self.is_new = earlier is None
        # It refuses a size that cannot fit, before the table takes any memory.
        self._first_plan = make_plan(task, 0, traced=False) if earlier is None else None
        self._table = earlier if earlier is not None else _blank_table(task, self._first_plan)

    @property
    def table(self) -> Outcomes:
        return self._table.read() if isinstance(self._table, DeviceTable) else self._table

    @property
    def must_compile(self) -> bool:
        """Whether `prepare` has a program to find."""
        return self.stage is None or self.stage.finished or self.stage.is_worth_fusing

    @property
    def finished(self) -> bool:
        if self.stage is None:
            return not (self.is_new or self._problems_left().any())
        is_last = self.stage.number + 1 == len(self.task.stages)
        return self.stage.finished and (is_last or not self._problems_left().any())

    def result(self, unfinished: Status) -> Result:
        """The flat result so far, in which the starts that still run are `unfinished`."""
        table = self.table if self.finished else self.table.copy()
        first = self.task.stages[0]
        return summarize(table, self.batch, first._width, unfinished, first._shares)

    def prepare(self) -> Stage:
        """The stage that is due."""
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
        if number and isinstance(self._table, DeviceTable):  # few problems reach a later stage
            self._table = self.table.copy()
        self.stage = Stage(self.task, number, plan, self._table, only)
        return self.stage

    def advance(
        self, one_round: bool = False, to_the_end: bool = False, seconds: float = math.inf
    ) -> None:
        """See `Stage.advance`."""
        stage, began = self.prepare(), time.monotonic()
        stage.advance(one_round, to_the_end, seconds)
        self.seconds += time.monotonic() - began
        if stage.finished and stage.plan.block.apart and not stage.number:
            fusing.advise_a_long_loop(
                self.batch, stage.points, self.task.fuse, stage.position.ticks
            )

    def _problems_left(self) -> np.ndarray:
        return unfinished_problems(self.table, self.batch.sizes.problems)


def _blank_table(task: Task, plan: Plan | None) -> Outcomes | DeviceTable:
    solver, sizes, layout = task.stages[0], task.batch.sizes, task.batch.layout
    marks = history.marks_within(sizes, solver._width) if task.history else 0
    if plan is not None and stays_on_the_device(task, plan):
        return DeviceTable(task, marks)
    table = Outcomes.blank(
        sizes.problems * sizes.starts, layout.size, marks, solver._kept, layout.dtype
    )
    by_problem = table.numbers.reshape(sizes.problems, sizes.starts, -1)
    by_problem[..., 1 : 1 + layout.size] = task.batch.region.points
    return table
