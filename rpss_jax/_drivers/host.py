"""The engine of an objective outside JAX: Python calls it, and compiled steps do the rest."""

import concurrent.futures
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._drivers import compiler, serial
from rpss_jax._drivers.engine import Advance, Program, Windows, awaited, cached_program, shapes_of
from rpss_jax._drivers.jobs import Window
from rpss_jax._drivers.outcomes import Outcomes
from rpss_jax._drivers.plan import Block, Plan
from rpss_jax._drivers.pool import Pool, Roster, Shift, free_pool
from rpss_jax._drivers.rounds import report
from rpss_jax._drivers.steps import Steps
from rpss_jax._inputs.batch import Batch
from rpss_jax._inputs.host_objective import HostObjective
from rpss_jax._methods.lane import NEED_REGROUP
from rpss_jax._methods.solver import Solver, serve_fully
from rpss_jax._trees import AnyArray, array_module, flatten, setting

_SECONDS_PER_CALL = 0.2
_PAUSE, _EVALUATE, _SERVE = range(3)  # what is to follow a tick

Held = tuple[Solver, Shift, Window]


class _Compiled(NamedTuple):
    """Two programs, since a call takes time for all of a program's reductions, run or not."""

    tick: Any
    serve: Any


class HostEngine:
    """Lanes regroup, restart and refill after every tick, so that none is ever idle."""

    def __init__(self, solver: Solver, batch: Batch, plan: Plan, sample: Window) -> None:
        assert isinstance(batch.objective, HostObjective)
        self._objective, self._solver, self._block = batch.objective, solver, plan.block
        self._shape = (plan.block.lanes, solver._width, batch.layout.size)
        with jax.enable_x64(True):
            name = ("host", plan.block, shapes_of((solver, sample.jobs.space)))
            self.program = cached_program(name, lambda: self._build(sample))

    def free_pools(self) -> list[Pool]:
        return [self.program.free_pool]

    def advance(self, pools: list[Pool], windows: Windows) -> Advance:
        window = windows(0)
        assert window is not None
        lanes, width, size = self._shape
        points, wanted = np.zeros((0, size)), np.zeros(0, np.intp)
        state = self._state(pools[0], window)
        packed, view = self._step(self.program.run.serve, _pack(state))
        ticks_per_round = self._solver._ticks_per_regroup(size)
        ticks, deadline = 0, time.monotonic() + _SECONDS_PER_CALL
        found: list[float] = []
        error = None
        try:
            while ticks < window.orders[2] * ticks_per_round and time.monotonic() < deadline:
                rows = view[1:].reshape(lanes * width, size + 2)
                (wanted,) = rows[:, 0].nonzero()
                points = rows[wanted, 2:]
                if len(wanted):
                    self._objective.evaluate(points, rows[wanted, 1].astype(int).tolist(), found)
                values = np.zeros(lanes * width)
                values[wanted] = found
                (packed, view), found = self._step(self.program.run.tick, packed, values), []
                ticks += 1
                if view[0] == _PAUSE:
                    break
        except BaseException as caught:  # the run saves what it has, and raises it again
            error = caught
        shift = _unpack(np.asarray(packed), state)[1]
        said = report(shift, np.int32(ticks // ticks_per_round + 1), np)
        # The lanes stay at the start of a broken tick, so that a resumed run repeats it whole.
        for index, x, value in zip(wanted.tolist(), points, found, strict=False):
            said.outcomes.count_in(index // width - lanes, x, value)
        return Advance([shift.pool], [said], error)

    def to_numpy(self, pools: list[Pool]) -> list[Pool]:
        return [serial.unpack(pool) for pool in pools]

    def from_numpy(self, pools: list[Pool]) -> list[Pool]:
        return [serial.pack(pool) for pool in pools]

    def _step(self, first: Any, *arguments: AnyArray) -> tuple[Array, np.ndarray]:
        """Call the `first` program, and then serve the lanes until none waits."""
        with jax.enable_x64(True):
            packed, view = first(*arguments)
            # A lane that ends as it is served makes room for another, which must be served too.
            while (seen := awaited(view, 5e-4))[0] == _SERVE:
                packed, view = self.program.run.serve(packed)
        return packed, seen

    def _state(self, pool: Pool, window: Window) -> Held:
        evicted = None
        if self._block.window:
            numbers = 1 + pool.lane.best_x.shape[1] + pool.history.shape[1]
            evicted = Outcomes.blank(len(window.jobs.x), numbers, np.dtype(np.float64))
        return jax.tree.map(np.asarray, self._solver), Shift(pool, np.int32(0), evicted), window  # type: ignore[arg-type]

    def _build(self, sample: Window) -> Program:
        pool = serial.pack(free_pool(self._solver, self._block, sample.jobs))
        state, block = self._state(pool, sample), self._block
        cpu = jax.local_devices(backend="cpu")[0] if _has_cpu() else None

        def compiled(step: Callable[..., Any], *more: np.ndarray) -> Any:
            with jax.enable_x64(True), jax.default_device(cpu):  # a thread inherits neither
                return compiler.compile_program(
                    lambda packed, *more: step(block, _unpack(packed, state), *more),
                    (_pack(state), *more),
                    one_function=_has_cpu(),
                )

        with concurrent.futures.ThreadPoolExecutor(2) as threads:
            serve = threads.submit(compiled, _serve)
            tick = threads.submit(compiled, _tick, np.zeros(block.lanes * self._solver._width))
        return Program(_Compiled(tick.result(), serve.result()), pool)


def _tick(block: Block, state: Held, values: Array) -> tuple[Array, Array]:
    """Tell each lane its `values`."""
    solver, shift, window = state
    roster = Roster(solver._in_dtype(np.float64), block)
    alone = Steps(roster.solver, None)

    def turn(lane: Pool, values: Array) -> tuple[Pool, Array]:
        lane = alone.record(alone.tell(lane, alone.points(lane), alone.wanted(lane), values))
        return lane, alone.points(lane)

    pool, points = serial.one_by_one(turn, shift.pool, values.reshape(block.lanes, -1))
    return _handed_back(roster, (solver, shift._replace(pool=pool), window), points)


def _serve(block: Block, state: Held) -> tuple[Array, Array]:
    """Give free lanes new jobs, and bring every lane to where it needs values."""
    solver, shift, window = state
    roster = Roster(solver._in_dtype(np.float64), block)

    def turn(pool: Pool, _: None) -> tuple[Pool, Array]:
        lane = serve_fully(roster.solver, pool.lane, pool.job.space, pool.job.persists)
        pool = pool._replace(lane=lane)
        return pool, Steps(roster.solver, None).points(pool)

    shift = roster.rotate(shift, window)
    pool, points = serial.one_by_one(turn, shift.pool, None)
    return _handed_back(roster, (solver, shift._replace(pool=pool), window), points)


def _handed_back(roster: Roster, state: Held, points: Array) -> tuple[Array, Array]:
    """The packed state, and a view that says what is to follow, and which points are wanted."""
    solver, shift, window = state
    shift = shift._replace(pool=roster.halt_teammates(shift.pool))
    wanted = Steps(roster.solver, 0).wanted(shift.pool)
    problems = jnp.broadcast_to(shift.pool.job.problem[:, None], wanted.shape)
    columns = [wanted[..., None].astype(float), problems[..., None].astype(float), points]
    waits = jnp.any(shift.pool.lane.need >= NEED_REGROUP) | roster.has_vacancy(shift, window)
    follows = jnp.where(waits, _SERVE, jnp.where(roster.has_work(shift, window), _EVALUATE, _PAUSE))
    rows = jnp.concatenate(columns, axis=-1).reshape(-1)
    return _pack((solver, shift, window)), jnp.concatenate([follows[None].astype(float), rows])


def _pack(tree: Any) -> AnyArray:
    """One float64 vector, which holds 32-bit integers exactly. Each array passed costs time."""
    leaves = jax.tree.leaves(tree)
    return array_module(leaves).concatenate([leaf.reshape(-1).astype(float) for leaf in leaves])


def _unpack(packed: AnyArray, like: Any) -> Any:
    leaves, structure = flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves]).tolist()
    return structure.unflatten(
        packed[end - leaf.size : end].reshape(leaf.shape).astype(leaf.dtype)
        for leaf, end in zip(leaves, ends, strict=True)
    )


def _has_cpu() -> bool:
    return "cpu" in (setting("jax_platforms") or "cpu")
