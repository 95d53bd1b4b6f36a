"""A plain call: the host feeds the workers, in calls short enough to answer Ctrl-C."""

import threading
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from rpss_jax._drivers import history
from rpss_jax._drivers.engine import Engine
from rpss_jax._drivers.host import HostEngine
from rpss_jax._drivers.jobs import Window, cut_window
from rpss_jax._drivers.mesh import MeshEngine
from rpss_jax._drivers.outcomes import Outcomes
from rpss_jax._drivers.plan import Plan
from rpss_jax._drivers.rounds import Report
from rpss_jax._drivers.threads import ThreadEngine
from rpss_jax._inputs.batch import Batch
from rpss_jax._inputs.host_objective import HostObjective
from rpss_jax._methods.solver import Solver
from rpss_jax._status import Status

_SECONDS_PER_CALL = 0.1
_MOST_ROUNDS = 2**30


class Position(NamedTuple):
    """How far a run has come. It is replaced whole, so an interrupt never finds it half made."""

    pools: Any
    taken: tuple[int, ...]  # how many teams each worker has taken from its queue
    finished: tuple[bool, ...]


class Run:
    """A search in progress. `table` holds every start's best so far, after each `advance`."""

    def __init__(self, solver: Solver, batch: Batch, plan: Plan, mesh: Mesh | None) -> None:
        self.solver, self.batch, self.plan = solver, batch, plan
        self._first = cut_window(batch, plan, 0, 0, plan.block.window or plan.block.teams, 1)
        self.engine: Engine
        if isinstance(batch.objective, HostObjective):
            self.engine = HostEngine(solver, batch, plan, self._first)
        elif mesh is not None:
            self.engine = MeshEngine(solver, batch, plan, self._first, mesh)
        else:
            self.engine = ThreadEngine(solver, batch, plan, self._first)
        workers = plan.workers
        self.position = Position(self.engine.free_pools(), (0,) * workers, (False,) * workers)
        self.table = _blank_table(solver, batch, plan)

    @property
    def finished(self) -> bool:
        return all(self.position.finished)

    def advance(self, one_round: bool = False) -> None:
        """Run for about a tenth of a second. How long changes no answer.

        With `one_round`, stop sooner if by then there has been a round for every team.
        """
        plan, position, program = self.plan, self.position, self.engine.program
        rounds = 1 if self._in_step else program.rounds_per_call
        if one_round:
            rounds = min(rounds, -(-plan.share_of(0) // plan.block.teams))

        def window(worker: int) -> Window | None:
            if position.finished[worker]:
                return None
            return self._cut(worker, position.taken[worker], rounds)

        began = time.perf_counter()
        pools, reports, error = self.engine.advance(position.pools, window)
        self._learn_pace(self.note(pools, reports), time.perf_counter() - began)
        if error is not None:
            raise error

    def finish(self) -> None:
        """Advance to the end, with nobody looking on in between."""
        engine = self.engine
        if isinstance(engine, ThreadEngine) and self.plan.workers > 1 and not self._in_step:
            lock = threading.Lock()

            def call(worker: int) -> bool:
                began, position = time.perf_counter(), self.position
                window = self._cut(worker, position.taken[worker], engine.program.rounds_per_call)
                pool, report = engine.call(position.pools[worker], window)
                with lock:
                    pools = list(self.position.pools)
                    pools[worker] = pool
                    reports = [report if each == worker else None for each in range(len(pools))]
                    self._learn_pace(self.note(pools, reports), time.perf_counter() - began)
                return not self.position.finished[worker]

            # Cores seldom keep the same pace, so none should wait for another after each call.
            engine.repeat_on_threads(call)
        while not self.finished:
            self.advance()

    def note(self, pools: Any, reports: Sequence[Report | None]) -> int:
        """Take in what a call brought. Returns the most rounds that any worker ran."""
        taken, finished = list(self.position.taken), list(self.position.finished)
        rounds_run, reached = 1, False
        for worker, report in enumerate(reports):
            if report is not None:
                self.table.enter(report.outcomes)
                took, ran, unfinished = report.tally.tolist()
                taken[worker] += took
                finished[worker] = not unfinished and taken[worker] >= self.plan.share_of(worker)
                rounds_run = max(rounds_run, ran)
                reached |= self._in_step and (report.outcomes.status == Status.TARGET_REACHED).any()
        self.position = Position(pools, tuple(taken), tuple(reached or each for each in finished))
        return rounds_run

    @property
    def _in_step(self) -> bool:
        """Blocks that stop together must compare notes after every round."""
        return self.plan.block.coupled and self.plan.workers > 1

    def _learn_pace(self, rounds: int, seconds: float) -> None:
        pace = int(min(_MOST_ROUNDS, 1 + rounds * _SECONDS_PER_CALL / seconds))
        self.engine.program.rounds_per_call = pace

    def _cut(self, worker: int, taken: int, rounds: int) -> Window:
        block, first = self.plan.block, self._first
        # Without a queue a worker's jobs never change, and the first one's are at hand.
        if worker == 0 and not block.window:
            return first._replace(orders=np.array([block.teams - taken, 1, rounds], np.int32))
        if worker == 0 and taken == 0:
            return first._replace(orders=np.array([*first.orders[:2], rounds], np.int32))
        return cut_window(self.batch, self.plan, worker, taken, block.window or block.teams, rounds)


def _blank_table(solver: Solver, batch: Batch, plan: Plan) -> Outcomes:
    sizes, layout = batch.sizes, batch.layout
    marks = history.marks_within(sizes, solver._width) if plan.block.history else 0
    table = Outcomes.blank(sizes.problems * sizes.starts, 1 + layout.size + marks, layout.dtype)
    by_problem = table.numbers.reshape(sizes.problems, sizes.starts, -1)
    by_problem[..., 1 : 1 + layout.size] = batch.region.points
    return table
