"""The launcher for a solver that knows nothing of `fun`. Python calls the two in turn.

So a new `fun` compiles only itself, or nothing if it is outside JAX, and the solver stays on disk.
"""

import concurrent.futures
import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import modes
from rpss_jax._base.hooks import hooks_for
from rpss_jax._base.trees import setting
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.host_objective import HostObjective
from rpss_jax._running import disk
from rpss_jax._running import pool as lanes
from rpss_jax._running.callers import (
    Caller,
    CompiledCaller,
    CompiledFun,
    PythonCaller,
    Request,
    blank_evaluations,
)
from rpss_jax._running.jobs import Window
from rpss_jax._running.launcher import Kept, Reply
from rpss_jax._running.loop import FORMS, Loop, Queue, report
from rpss_jax._running.plan import Block, Plan
from rpss_jax._running.pool import Asked, Pool, free_pool
from rpss_jax._running.programs import Program, Turn, cached, shapes_of
from rpss_jax._solvers.lane import NEED_BEGIN, NEED_REGROUP, NEED_RESTART
from rpss_jax._solvers.solver import Solver, serve_fully

_SECONDS_PER_CALL = 0.2
_PAUSE, _EVALUATE, _SERVE, _REGROUP = range(4)  # what is to follow a step


class _State(NamedTuple):
    solver: Solver
    pool: Pool
    queue: Queue
    window: Window


class _Steps(NamedTuple):
    """Several programs compile side by side, and a call takes time for all that one holds."""

    tick: Program
    serve: Program
    regroup: Program | None = None


class ApartLauncher:
    """Lanes regroup, restart and refill after every tick, so that none is ever idle."""

    shards_per_call = 1

    def __init__(self, solver: Solver, batch: Batch, plan: Plan, sample: Window) -> None:
        self._solver, self._block, self._size = solver, plan.block, batch.layout.size
        objective, self._device = batch.objective, hooks_for("cpu").home()
        self._x64 = isinstance(objective, HostObjective) or setting("jax_enable_x64")
        self.most_ticks = math.inf  # in one call
        self._caller: Callable[[], Caller]
        told = blank_evaluations(objective.shapes, plan.block.lanes, solver._width).condensed()
        with self._at_home():
            name = dataclasses.astuple(plan.block), shapes_of((solver, sample, told)), self._x64
            self.kept = cached(name, lambda: self._build(name, sample, told))
        if isinstance(objective, HostObjective):
            self._caller = functools.partial(PythonCaller, solver, objective, plan.block)
        else:
            fun = CompiledFun(solver, batch, plan.block, self._device)
            self._caller = functools.partial(CompiledCaller, fun)

    def call(self, held: Pool, windows: list[Window]) -> Reply:
        (window,), (tick, serve, _), evaluate = windows, self.kept.program, self._caller()
        step = self._step if self._x64 == setting("jax_enable_x64") else self._step_in_float64
        state, request, _, _ = step(serve, serve.hold(self._state(held, window)), None)
        ticks_per_round = self._solver._ticks_per_regroup(self._size)
        most = min(int(window.most_rounds) * ticks_per_round, self.most_ticks)
        ticks, deadline = 0, time.monotonic() + _SECONDS_PER_CALL
        was_served, is_broken, error = True, False, None
        try:
            while ticks < most and time.monotonic() < deadline:
                is_broken = True
                told = evaluate(request, was_served)
                state, request, follows, was_served = step(tick, state, told)
                ticks, is_broken = ticks + 1, False
                if follows == _PAUSE:
                    break
        except BaseException as caught:  # the run saves what it has, and raises it again
            error = caught
        _, pool, queue, _ = serve.release(state)
        said = report(pool, queue, ticks // ticks_per_round + 1)
        if is_broken:  # the lanes stay at its start, so that a resumed run repeats the tick whole
            evaluate.credit(said.outcomes)
        return Reply(pool, [said], error, ticks)

    def hold(self, pools: list[Pool]) -> Pool:
        return pools[0]

    def release(self, held: Pool) -> list[Pool]:
        return [held]

    def _step(self, first: Program, state: Any, told: Any) -> tuple[Any, Request, int, bool]:
        """Call the `first` program, and then serve the lanes until none waits."""
        state, (follows, request) = first.step(told, state)
        was_served, steps = False, self.kept.program
        # A lane that ends as it is served makes room for another, which must be served too.
        while (follows := np.asarray(follows).item()) >= _SERVE:
            was_served |= follows == _SERVE
            program = steps.serve if follows == _SERVE else steps.regroup
            state, (follows, request) = program.step(None, state)
        return state, request, follows, was_served

    def _step_in_float64(self, *arguments: Any) -> tuple[Any, Request, int, bool]:
        with jax.enable_x64(True):
            return self._step(*arguments)

    def _state(self, pool: Pool, window: Window) -> _State:
        queue = Loop(self._solver, self._block).new_queue(pool, window)
        return _State(self._solver, pool, queue, window)

    def _build(self, name: tuple, sample: Window, told: Evaluation) -> Kept:
        block, pool = self._block, free_pool(self._solver, self._block, sample.jobs)
        form = FORMS[block.form]
        for_a_regroup = functools.partial(form.compiled_regroup, pool)

        def compiled(step: Callable[..., Any], turn: Turn) -> Program:
            keep = functools.partial(disk.stored, (step, name), self._device)
            compile_step = for_a_regroup if step is _regroup else form.compiled
            run, given = functools.partial(step, block), told if step is _tick else None
            try:
                with self._at_home():
                    state = self._state(pool, sample)
                    return compile_step(run, given, state, None, keep=keep, turn=turn)
            finally:
                turn.over.set()  # one that comes from the disk never takes its turn

        longest_first: list[Callable[..., Any]] = [_regroup] if self._solver._regroups else []
        longest_first += [_serve, _tick]
        turn, programs = None, []
        # A thread inherits none of the caller's modes, nor its stack, which a program would record.
        with concurrent.futures.ThreadPoolExecutor(len(longest_first)) as threads:
            for step in longest_first:
                turn = Turn(turn)
                programs.append(threads.submit(compiled, step, turn))
        return Kept(_Steps(*(each.result() for each in reversed(programs))), pool)

    @contextlib.contextmanager
    def _at_home(self) -> Iterator[None]:
        with jax.enable_x64(self._x64), jax.default_device(self._device), modes.ordinary():
            yield


def _tick(block: Block, form: type[Loop], told: Evaluation, state: _State, _: None) -> tuple:
    """Tell each lane what was found at its points."""
    solver, loop, dtype = state.solver, form(state.solver, block), state.pool.job.x.dtype

    def tell(pool: Pool, told: Evaluation) -> tuple[Pool, Array]:
        pool = lanes.tell(solver, pool, lanes.ask(solver, pool), told)
        return lanes.record(solver, pool), lanes.ask(solver, pool).points

    pool, points = loop.each(tell)(state.pool, jax.tree.map(lambda part: part.astype(dtype), told))
    return _handed_back(loop, state._replace(pool=pool), points)


def _regroup(block: Block, form: type[Loop], told: None, state: _State, _: None) -> tuple:
    return _served(form(state.solver, block), state, (NEED_REGROUP,))


def _serve(block: Block, form: type[Loop], told: None, state: _State, _: None) -> tuple:
    """Give free lanes new jobs, and begin or restart those that need it."""
    loop = form(state.solver, block)
    pool, queue = loop.between_rounds(*state[1:])
    needs = (NEED_RESTART, NEED_BEGIN) if state.solver._restarts else (NEED_BEGIN,)
    return _served(loop, state._replace(pool=pool, queue=queue), needs)


def _served(loop: Loop, state: _State, needs: tuple) -> tuple:
    def serve(pool: Pool) -> tuple[Pool, Array]:
        job = pool.job
        pool = pool._replace(
            lane=serve_fully(state.solver, pool.lane, job.space, job.persists, needs)
        )
        return pool, lanes.ask(state.solver, pool).points

    pool, points = loop.each(serve)(state.pool)
    return _handed_back(loop, state._replace(pool=pool), points)


def _handed_back(loop: Loop, state: _State, points: Array) -> tuple[_State, tuple[Array, Request]]:
    """The state, what is to follow, and which points are wanted."""
    pool, queue, window = loop.halt_teammates(state.pool), state.queue, state.window
    wanted = jax.vmap(functools.partial(lanes.wanted, state.solver))(pool)
    words = jax.vmap(functools.partial(lanes.key_words, state.solver))(pool)
    vacant = (queue.taken < window.waiting) & loop.free_teams(pool).any()
    follows = jnp.where(loop.has_work(pool, queue, window), _EVALUATE, _PAUSE)
    follows = jnp.where(jnp.any(pool.lane.need > NEED_REGROUP) | vacant, _SERVE, follows)
    follows = jnp.where(jnp.any(pool.lane.need == NEED_REGROUP), _REGROUP, follows)
    request = Request(Asked(points, wanted, words), pool.job.problem)
    return state._replace(pool=pool), (follows.astype(np.int32), request)
