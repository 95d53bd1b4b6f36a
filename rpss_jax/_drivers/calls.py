"""A block compiled for one device, and the form in which its arrays are handed to and fro."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._drivers import rounds, serial
from rpss_jax._drivers.engine import Program, awaited, on_host
from rpss_jax._drivers.jobs import Window
from rpss_jax._drivers.outcomes import Outcomes
from rpss_jax._drivers.packing import Packing
from rpss_jax._drivers.plan import Block
from rpss_jax._drivers.pool import Pool, free_pool
from rpss_jax._drivers.rounds import Report
from rpss_jax._inputs.objective import Objective
from rpss_jax._methods.solver import Solver


class Reply(NamedTuple):
    """What a call brings back."""

    pool: Any  # as its call holds it
    report: Report  # in NumPy
    answer: list[Array]  # what the program was asked to leave on the device

    @property
    def ended(self) -> bool:
        return not self.report.tally[2]


@dataclasses.dataclass(frozen=True)
class PlainCall:
    """Each array goes as it is."""

    compiled: Any

    def __call__(
        self, solver: Solver, common: tuple, pool: Pool, window: Window, poll: float
    ) -> Reply:
        pool, report = self.compiled(solver, common, pool, window)
        awaited(report.tally, poll)
        return Reply(pool, on_host(report), [])

    def to_numpy(self, pool: Pool) -> Pool:
        return on_host(pool)

    def from_numpy(self, pool: Pool) -> Pool:
        return pool


class _Bundle(NamedTuple):
    floats: Array
    integers: Array
    operands: tuple  # the jobs' own data, which may be large, and of any dtype


@dataclasses.dataclass(frozen=True)
class PackedCall:
    """For lanes that take turns, where passing thirty arrays takes longer than a brief search."""

    block: Block
    given: Packing  # of the solver and the window
    held: Packing  # of the pool
    compiled: Any = None

    def __call__(
        self, solver: Solver, common: tuple, pool: _Bundle, window: Window, poll: float
    ) -> Reply:
        return self.send(self.bundled(_leaves(solver, window), window), common, pool, poll)

    def send(self, given: _Bundle, common: tuple, pool: _Bundle, poll: float) -> Reply:
        pool, numbers, counts, answer = self.compiled(given, common, pool)
        counts = awaited(counts, poll)
        outcomes = Outcomes(np.asarray(numbers), counts[:-3].reshape(len(numbers), -1))
        return Reply(pool, Report(outcomes, counts[-3:]), answer)

    def to_numpy(self, pool: _Bundle) -> Pool:
        return serial.unpack(self._opened(on_host(pool)))

    def from_numpy(self, pool: Pool) -> _Bundle:
        return self._closed(serial.as_held(pool, self.block))

    def bundled(self, leaves: list, window: Window) -> _Bundle:
        """`leaves` are the solver's and the window's, without its jobs' operands."""
        return _Bundle(*self.given.pack(leaves), window.jobs.operands)

    def packing(self, answer: Callable[[Pool], list], advance: Callable[..., Any]) -> Callable:
        """`advance`, as it is compiled for this call."""

        def packed(given: _Bundle, common: tuple, held: _Bundle) -> tuple:
            solver, window = self.given.unpack(given.floats, given.integers)
            window = _with_own(window, given.operands)
            pool, (outcomes, tally) = advance(solver, common, self._opened(held), window)
            counts = jnp.concatenate([outcomes.counts.reshape(-1), tally])
            return self._closed(pool), outcomes.numbers, counts, answer(pool)

        return packed

    def _closed(self, pool: Pool) -> _Bundle:
        return _Bundle(*self.held.pack(jax.tree.leaves(_pool_with(pool, ()))), pool.job.operands)

    def _opened(self, pool: _Bundle) -> Pool:
        return _pool_with(self.held.unpack(pool.floats, pool.integers), pool.operands)


def build(
    objective: Objective,
    block: Block,
    solver: Solver,
    common: tuple,
    sample: Window,
    answer: Callable[[Pool], list] = lambda _: [],
) -> Program:
    """The program for windows like `sample`. A packed call returns its pool's `answer` too."""
    free = free_pool(solver, block, sample.jobs)
    if not block.serial:
        pool: Any = jax.device_put(free)
        compiled = rounds.compiled(objective, block, (solver, common, pool, sample))
        return Program(PlainCall(compiled), pool)
    dtype = free.lane.best_x.dtype
    given = Packing.of((solver, _with_own(sample, ())), dtype)
    held = Packing.of(_pool_with(serial.as_held(free, block), ()), dtype)
    call = PackedCall(block, given, held)
    pool = jax.device_put(call.from_numpy(free))
    arguments = (call.bundled(_leaves(solver, sample), sample), common, pool)
    within = functools.partial(call.packing, answer)
    compiled = rounds.compiled(objective, block, arguments, within=within)
    return Program(dataclasses.replace(call, compiled=compiled), pool)


def _leaves(solver: Solver, window: Window) -> list:
    return jax.tree.leaves((solver, _with_own(window, ())))


def _with_own(window: Window, operands: tuple) -> Window:
    return Window(window.jobs._replace(operands=operands), window.orders)


def _pool_with(pool: Pool, operands: tuple) -> Pool:
    return pool._replace(job=pool.job._replace(operands=operands))
