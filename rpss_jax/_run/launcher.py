"""What a plain run needs of whatever calls the loop, and the launcher for one device."""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from rpss_jax._base.arrays import on_host
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.objective import Objective
from rpss_jax._run.jobs import Window, common_operands
from rpss_jax._run.loop import FORMS, Loop, Report
from rpss_jax._run.plan import Block, Plan
from rpss_jax._run.pool import Pool, free_pool
from rpss_jax._run.programs import cached, on_disk, placed, shapes_of
from rpss_jax._solvers.solver import Solver

_SMALL_BYTES = 2**14


class Reply(NamedTuple):
    held: Any  # the pools, in the launcher's own form
    reports: list[Report]  # one for each pool; in NumPy, but for outcomes that stay on the device
    error: BaseException | None = None  # what cut the call short; the rest is still valid
    ticks: int = 0  # that were made apart from `fun`


@dataclasses.dataclass
class Kept:
    """What a launcher keeps for the next run of the same shapes."""

    program: Any
    free: Any  # the pools of one call before any job, as they are held
    rounds_per_call: int = 1  # learnt from the clock


class Launcher(Protocol):
    kept: Kept
    shards_per_call: int

    def call(self, held: Any, windows: list[Window]) -> Reply:
        """Advance so many shards together. Threads may call it at once, each for its own."""

    def hold(self, pools: list[Pool]) -> Any:
        """The pools of one call, from NumPy."""

    def release(self, held: Any) -> list[Pool]:
        """The reverse of `hold`."""


def run_block(
    objective: Objective, block: Block, loop: type[Loop], common: tuple, pool: Pool, given: tuple
) -> tuple[Pool, Report]:
    solver, window = given
    return loop(solver, block, objective, common).run(pool, window)


class DeviceLauncher:
    shards_per_call = 1

    def __init__(
        self, solver: Solver, batch: Batch, plan: Plan, sample: Window, fetches: bool = True
    ) -> None:
        """Unless it `fetches` them, the outcomes of each call stay on the device."""
        self._fetches = fetches
        objective, block = batch.objective, plan.block
        assert isinstance(objective, Objective)
        self._solver = solver
        self._common = tuple(map(_placed, common_operands(batch)))

        name = objective, block, shapes_of((solver, sample))

        def build() -> Kept:
            run, form = functools.partial(run_block, objective, block), FORMS[block.form]
            pool = free_pool(solver, block, sample.jobs)
            keep = on_disk((run_block, name))
            program = form.compiled(run, self._common, pool, (solver, sample), keep=keep)
            return Kept(program, jax.device_put(program.hold(pool)))

        self.kept = cached(name, build)

    def call(self, held: Any, windows: list[Window]) -> Reply:
        given = self._solver, *windows
        held, report = self.kept.program(self._common, held, given)
        if self._fetches:
            return Reply(held, [on_host(report)])
        return Reply(held, [Report(report.outcomes, *on_host(report[1:]))])

    def hold(self, pools: list[Pool]) -> Any:
        return self.kept.program.hold(*pools)

    def release(self, held: Any) -> list[Pool]:
        return [self.kept.program.release(held)]


def _placed(operand: Any) -> Any:
    """Large data go to the device once; for small ones that would cost more than it saves."""
    is_small = isinstance(operand, np.ndarray) and operand.nbytes <= _SMALL_BYTES
    return operand if is_small else placed(operand)
