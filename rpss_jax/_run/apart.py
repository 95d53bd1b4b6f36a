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
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import modes
from rpss_jax._base.arrays import on_host, setting
from rpss_jax._base.hooks import default_platform, hooks_for
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.host_objective import HostObjective
from rpss_jax._problem.objective import Objective
from rpss_jax._run import disk
from rpss_jax._run import pool as lanes
from rpss_jax._run.jobs import Window, common_operands, own_operands
from rpss_jax._run.launcher import Kept, Reply
from rpss_jax._run.loop import FORMS, Loop, Queue, each_of, report
from rpss_jax._run.outcomes import Outcomes
from rpss_jax._run.plan import Block, Plan
from rpss_jax._run.pool import Asked, Pool, free_pool
from rpss_jax._run.programs import Program, Turn, cached, placed, shapes_of
from rpss_jax._solvers.lane import NEED_BEGIN, NEED_REGROUP, NEED_RESTART
from rpss_jax._solvers.noisy.search import Noisy
from rpss_jax._solvers.solver import Solver, serve_fully

# What evaluates a tick's points for a solver that was compiled apart from `fun`.


class Request(NamedTuple):
    """What the lanes want."""

    asked: Asked  # with an axis of lanes
    problems: Any  # (lanes,)


class Caller(Protocol):
    def __call__(self, request: Request, was_served: bool) -> Evaluation:
        """For each lane. Only a lane that `was_served` can have taken another problem."""

    def credit(self, outcomes: Outcomes) -> None:
        """Enter what it found in a tick that was cut short. The lanes are the last rows."""


def blank_evaluations(shapes: Evaluation, lanes: int, width: int) -> Evaluation:
    """Zeros, for each point of a tick."""
    return jax.tree.map(lambda part: np.zeros((lanes, width, *part.shape), part.dtype), shapes)


class PythonCaller:
    """For an objective outside JAX, which is called only at the points that are wanted."""

    def __init__(self, solver: Solver, objective: HostObjective, block: Block) -> None:
        self._objective, self._is_noisy = objective, isinstance(solver, Noisy)
        self._shape = block.lanes, solver._width
        self._lanes: Any = np.zeros(0, np.intp)
        self._points: Any = np.zeros(0)
        self._found: list[Evaluation] = []

    def __call__(self, request: Request, was_served: bool) -> Evaluation:
        asked, shapes = request.asked, self._objective.shapes
        wanted = np.asarray(asked.wanted).nonzero()
        self._lanes, self._points, self._found = wanted[0], np.asarray(asked.points)[wanted], []
        words = None if asked.words is None else np.asarray(asked.words)[wanted]
        problems = np.asarray(request.problems)[self._lanes].tolist()
        self._objective.evaluate(self._points, problems, self._found, words)
        told = blank_evaluations(shapes, *self._shape)
        for name, blank, part, *rows in zip(
            shapes._fields, shapes, told, *self._found, strict=True
        ):
            if blank is not None and rows:
                if blank.ndim and any(np.shape(row) != blank.shape for row in rows):
                    raise ValueError(f"The number of {name} must be {blank.size} at every call.")
                part[wanted] = rows
        return told.condensed()

    def credit(self, outcomes: Outcomes) -> None:
        for lane, x, told in zip(self._lanes.tolist(), self._points, self._found, strict=False):
            # Only a lane can tell whether a point is feasible, or just lucky.
            is_plain = told.inequalities is None and not self._is_noisy
            outcomes.count_in(lane - self._shape[0], x, told.value if is_plain else np.inf)


class CompiledFun:
    """A JAX objective at all the points of a tick, as a program of its own."""

    def __init__(self, solver: Solver, batch: Batch, block: Block, home: Any) -> None:
        """`home` is the solver's device."""
        objective = batch.objective
        assert isinstance(objective, Objective)
        hooks, self.batch = hooks_for(default_platform()), batch
        self.device = home if hooks.may_share_a_device(objective) else None
        self.common = tuple(placed(each, self.device) for each in common_operands(batch))
        shape = block.lanes, solver._width
        blanks: list[Any] = [
            np.zeros((*shape, batch.layout.size), batch.layout.dtype),
            np.zeros(shape, bool) if objective.observable else None,
            np.zeros((*shape, 2), np.uint32) if isinstance(solver, Noisy) else None,
        ]
        asked = Asked(*blanks)
        self.needs_wanted = objective.observable

        def build() -> Any:
            own = own_operands(batch, np.zeros(block.lanes, np.intp))
            evaluate = functools.partial(_evaluate, objective, block)
            if self.device is None:
                return jax.jit(evaluate).lower(asked, own, self.common).compile()
            with jax.default_device(self.device):
                return hooks.compile_fun(evaluate, (asked, own, self.common))

        self.program = cached((objective, shapes_of(asked), self.device), build)


class CompiledCaller:
    def __init__(self, fun: CompiledFun) -> None:
        self._fun, self._problems = fun, b""
        self._is_mapped = any(fun.batch.objective.mapped)  # type: ignore[union-attr]
        self._own: tuple = (None,) * len(fun.common)

    def __call__(self, request: Request, was_served: bool) -> Evaluation:
        fun, (points, wanted, words) = self._fun, request.asked
        if was_served and self._is_mapped:
            problems = np.asarray(request.problems)
            if problems.tobytes() != self._problems:
                self._problems = problems.tobytes()
                self._own = tuple(
                    placed(one, fun.device) for one in own_operands(fun.batch, problems)
                )
        asked = Asked(points, wanted if fun.needs_wanted else None, words)  # type: ignore[arg-type]
        if fun.device is not None:
            return fun.program(asked, self._own, fun.common)
        return on_host(fun.program(on_host(asked), self._own, fun.common))

    def credit(self, outcomes: Outcomes) -> None:
        """A program gives all its values or none."""


def _evaluate(
    objective: Objective, block: Block, asked: Asked, own: tuple, common: tuple
) -> Evaluation:
    loop = Loop(None, block, objective, common)  # type: ignore[arg-type]
    if objective.observable:
        return loop.evaluate(asked, own)
    return each_of(block.lanes, loop.evaluate_lane)(asked, own)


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
