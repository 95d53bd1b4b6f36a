"""The engine of one device: a compiled block, called from a thread for each core."""

import concurrent.futures
import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import jax

from rpss_jax._drivers import calls, lone
from rpss_jax._drivers.engine import Advance, Windows, cached_program, placed, shapes_of
from rpss_jax._drivers.jobs import Window, common_operands
from rpss_jax._drivers.plan import Plan, cores
from rpss_jax._drivers.pool import Pool
from rpss_jax._drivers.rounds import Report
from rpss_jax._inputs.batch import Batch
from rpss_jax._inputs.objective import Objective
from rpss_jax._methods.solver import Solver
from rpss_jax._trees import flatten, setting


class ThreadEngine:
    def __init__(self, solver: Solver, batch: Batch, plan: Plan, sample: Window) -> None:
        objective, block = batch.objective, plan.block
        assert isinstance(objective, Objective)
        common = tuple(map(placed, common_operands(batch)))
        build = functools.partial(calls.build, objective, block, solver, common, sample)
        if lone.is_lone(plan, batch):
            name = lone.name(batch, block.history, *flatten((solver, sample)))
            build = functools.partial(build, functools.partial(lone.answer, batch.layout))
        else:
            name = (objective, block, shapes_of((solver, sample.jobs.space)))
        self.program = cached_program(name, build)
        self._fixed, self._workers = (solver, common), plan.workers

    def free_pools(self) -> list:
        return [self.program.free_pool] * self._workers

    def call(self, pool: Any, window: Window) -> tuple[Any, Report]:
        # To poll would keep Python's lock from another worker.
        reply = self.program.run(*self._fixed, pool, window, poll=1e-3 * (self._workers == 1))
        return reply.pool, reply.report

    def advance(self, pools: list, windows: Windows) -> Advance:
        def call(worker: int) -> tuple[Any, Report | None]:
            window = windows(worker)
            return (pools[worker], None) if window is None else self.call(pools[worker], window)

        if self._workers == 1:
            results = [call(0)]
        else:
            results = [future.result() for future in self._on_threads(call)]
        return Advance([pool for pool, _ in results], [report for _, report in results])

    def repeat_on_threads(self, call: Callable[[int], bool]) -> None:
        """Make each worker's `call` until it returns False, or until there is an interrupt."""
        stop = threading.Event()

        def repeat(worker: int) -> None:
            while not stop.is_set() and call(worker):
                pass

        futures = []
        try:
            futures = self._on_threads(repeat)
            ended, _ = concurrent.futures.wait(futures, return_when="FIRST_EXCEPTION")
        finally:
            stop.set()
            concurrent.futures.wait(futures)
        for future in ended:
            future.result()

    def to_numpy(self, pools: list) -> list[Pool]:
        return [self.program.run.to_numpy(pool) for pool in pools]

    def from_numpy(self, pools: list[Pool]) -> list:
        return [self.program.run.from_numpy(pool) for pool in pools]

    def _on_threads(self, call: Callable[[int], Any]) -> list[concurrent.futures.Future]:
        x64 = setting("jax_enable_x64")

        def call_in_mode(worker: int) -> Any:
            with jax.enable_x64(x64):  # a thread does not inherit it
                return call(worker)

        threads = _threads(os.getpid())
        return [threads.submit(call_in_mode, worker) for worker in range(self._workers)]


@functools.cache
def _threads(process: int) -> concurrent.futures.Executor:
    """One pool for each `process`, since threads do not survive a fork."""
    return concurrent.futures.ThreadPoolExecutor(cores(), thread_name_prefix="rpss")
