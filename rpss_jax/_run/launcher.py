"""The `Launcher` protocol, and the launcher for one device.

A launcher compiles the loop, and calls it on behalf of a plain (untraced) run.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from rpss_jax._base.arrays import PyTree, on_host
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.objective import Objective
from rpss_jax._run.jobs import Window, common_operands
from rpss_jax._run.loop import FORMS, Loop, Report
from rpss_jax._run.plan import Block, Plan
from rpss_jax._run.pool import Pool, free_pool
from rpss_jax._run.programs import cached, on_disk, placed, shapes_of
from rpss_jax._solvers.solver import Solver

_SMALL_BYTES = 2**14  # an operand up to this size stays in NumPy between calls


class Reply(NamedTuple):
    """The result of one call of a launcher."""

    held: PyTree  # the pools, in the launcher's own form
    reports: list[Report]  # one per pool, in NumPy, except that outcomes may stay on the device
    error: BaseException | None = None  # what cut the call short; the other fields are still valid
    ticks: int = 0  # how many ticks ran; only `ApartLauncher` counts them


@dataclasses.dataclass
class Kept:
    """What a launcher caches for the next run with the same shapes."""

    program: Any
    free: Any  # the empty pools with which a run begins, in the launcher's own form
    rounds_per_call: int = 1  # adjusted from the measured time of earlier calls


class Launcher(Protocol):
    """The interface through which a plain run calls the compiled loop."""

    kept: Kept
    shards_per_call: int

    def call(self, held: PyTree, windows: list[Window]) -> Reply:
        """Advance `shards_per_call` shards together, each with its own window.

        Several threads may call this at once, each for its own shards.
        """

    def hold(self, pools: list[Pool]) -> PyTree:
        """Convert the NumPy pools of one call's shards to the form that `call` takes."""

    def release(self, held: PyTree) -> list[Pool]:
        """Convert held pools back to NumPy. This is the inverse of `hold`."""


def run_block(
    objective: Objective, block: Block, loop: type[Loop], common: tuple, pool: Pool, given: tuple
) -> tuple[Pool, Report]:
    """Run `loop` on one block's `pool`. `given` is the pair (solver, window)."""
    solver, window = given
    return loop(solver, block, objective, common).run(pool, window)


class DeviceLauncher:
    """The launcher for one device, with `fun` compiled into the loop."""

    shards_per_call = 1

    def __init__(
        self, solver: Solver, batch: Batch, plan: Plan, sample: Window, fetches: bool = True
    ) -> None:
        """Compile the loop for windows shaped like `sample`, or find it in a cache.

        If `fetches` is False, the outcomes of each call stay on the device.
        """
        self._fetches = fetches
        objective = batch.objective
        block = plan.block
        assert isinstance(objective, Objective)
        self._solver = solver
        self._common = tuple(map(_placed, common_operands(batch)))

        name = objective, block, shapes_of((solver, sample))

        def build() -> Kept:
            run = functools.partial(run_block, objective, block)
            form = FORMS[block.form]
            pool = free_pool(solver, block, sample.jobs)
            keep = on_disk((run_block, name))
            program = form.compiled(run, self._common, pool, (solver, sample), keep=keep)
            return Kept(program, jax.device_put(program.hold(pool)))

        self.kept = cached(name, build)

    def call(self, held: PyTree, windows: list[Window]) -> Reply:
        given = self._solver, *windows
        held, report = self.kept.program(self._common, held, given)
        if self._fetches:
            return Reply(held, [on_host(report)])
        return Reply(held, [Report(report.outcomes, *on_host(report[1:]))])

    def hold(self, pools: list[Pool]) -> PyTree:
        return self.kept.program.hold(*pools)

    def release(self, held: PyTree) -> list[Pool]:
        return [self.kept.program.release(held)]


def _placed(operand: Any) -> Any:
    """Put a large operand on the device once. For a small one that costs more than it saves."""
    is_small = isinstance(operand, np.ndarray) and operand.nbytes <= _SMALL_BYTES
    return operand if is_small else placed(operand)
