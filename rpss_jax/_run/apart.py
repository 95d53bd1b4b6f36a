"""The launcher that compiles the solver apart from `fun`, and calls the two in turn from Python.

The solver's programs do not depend on `fun`, so they are cached on disk and reused. A new `fun`
then compiles only itself, or nothing at all if it is written outside JAX.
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
from rpss_jax._base.arrays import Numeric, PyTree, on_host, setting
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


class Request(NamedTuple):
    """The points that the lanes want evaluated in the next tick."""

    asked: Asked  # with a leading axis of lanes
    problems: Numeric  # (lanes,): the index of each lane's problem


class Caller(Protocol):
    """An evaluator of each tick's points, for a solver that was compiled apart from `fun`."""

    def __call__(self, request: Request, was_served: bool) -> Evaluation:
        """Return the evaluations of every lane's points.

        `was_served` says that lanes may have taken new jobs since the last call. If it is False,
        every lane still has the same problem.
        """

    def credit(self, outcomes: Outcomes) -> None:
        """Add the evaluations that an interrupted tick completed to `outcomes`, in place.

        The last rows of `outcomes` are those of the lanes.
        """


def blank_evaluations(shapes: Evaluation, lanes: int, width: int) -> Evaluation:
    """Return an `Evaluation` of zeros, with leading axes (lanes, width)."""
    return jax.tree.map(lambda part: np.zeros((lanes, width, *part.shape), part.dtype), shapes)


class PythonCaller:
    """The `Caller` for an objective outside JAX. It evaluates only the wanted points."""

    def __init__(self, solver: Solver, objective: HostObjective, block: Block) -> None:
        self._objective = objective
        self._is_noisy = isinstance(solver, Noisy)
        self._shape = block.lanes, solver._width
        self._lanes: Any = np.zeros(0, np.intp)
        self._points: Any = np.zeros(0)
        self._found: list[Evaluation] = []

    def __call__(self, request: Request, was_served: bool) -> Evaluation:
        asked = request.asked
        shapes = self._objective.shapes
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
            # Only the solver can judge whether a point is feasible, or is low merely through noise.
            # In those cases the evaluation is counted, but cannot become the best.
            is_plain = told.inequalities is None and not self._is_noisy
            outcomes.count_in(lane - self._shape[0], x, told.value if is_plain else np.inf)


class CompiledFun:
    """A JAX objective, compiled by itself to evaluate all the points of one tick."""

    def __init__(self, solver: Solver, batch: Batch, block: Block, home: Any) -> None:
        """Compile the objective, for the solver's device `home` if the two may share it."""
        objective = batch.objective
        assert isinstance(objective, Objective)
        hooks = hooks_for(default_platform())
        self.batch = batch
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
    """The `Caller` for a `CompiledFun`. It fetches data anew only if a lane's problem changes."""

    def __init__(self, fun: CompiledFun) -> None:
        self._fun = fun
        self._problems = b""
        self._is_mapped = any(fun.batch.objective.mapped)  # type: ignore[union-attr]
        self._own: tuple = (None,) * len(fun.common)

    def __call__(self, request: Request, was_served: bool) -> Evaluation:
        fun = self._fun
        (points, wanted, words) = request.asked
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
        """Do nothing, since a compiled program returns either all its values or none."""


def _evaluate(
    objective: Objective, block: Block, asked: Asked, own: tuple, common: tuple
) -> Evaluation:
    """Evaluate every lane's points, given the per-problem (`own`) and `common` operands."""
    loop = Loop(None, block, objective, common)  # type: ignore[arg-type]
    if objective.observable:
        return loop.evaluate(asked, own)
    return each_of(block.lanes, loop.evaluate_lane)(asked, own)


_SECONDS_PER_CALL = 0.2  # after which `ApartLauncher.call` starts no further tick
# What Python must do after a step: return, evaluate `fun`, run `_serve`, or run `_regroup`.
_PAUSE, _EVALUATE, _SERVE, _REGROUP = range(4)


class _State(NamedTuple):
    """The state that the solver's compiled steps pass from one to the next."""

    solver: Solver
    pool: Pool
    queue: Queue
    window: Window


class _Steps(NamedTuple):
    """The solver's compiled steps.

    They are separate programs because those compile in parallel, and because the cost of calling a
    program grows with everything that it contains.
    """

    tick: Program
    serve: Program
    regroup: Program | None = None


class ApartLauncher:
    """The launcher that alternates between the solver's programs and `fun`.

    Lanes regroup, restart and take new jobs after every tick, so that none is ever idle.
    """

    shards_per_call = 1

    def __init__(self, solver: Solver, batch: Batch, plan: Plan, sample: Window) -> None:
        self._solver = solver
        self._block = plan.block
        self._size = batch.layout.size
        objective = batch.objective
        self._device = hooks_for("cpu").home()
        self._x64 = isinstance(objective, HostObjective) or setting("jax_enable_x64")
        self.most_ticks = math.inf  # the limit on the ticks of one call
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
        """Run ticks until the window's work is done, or a limit on ticks or time is reached."""
        (window,) = windows
        (tick, serve, _) = self.kept.program
        evaluate = self._caller()
        step = self._step if self._x64 == setting("jax_enable_x64") else self._step_in_float64
        state, request, _, _ = step(serve, serve.hold(self._state(held, window)), None)
        ticks_per_round = self._solver._ticks_per_regroup(self._size)
        most = min(int(window.most_rounds) * ticks_per_round, self.most_ticks)
        ticks = 0
        deadline = time.monotonic() + _SECONDS_PER_CALL
        was_served = True
        is_mid_tick = False
        error = None
        try:
            while ticks < most and time.monotonic() < deadline:
                is_mid_tick = True
                told = evaluate(request, was_served)
                state, request, follows, was_served = step(tick, state, told)
                ticks = ticks + 1
                is_mid_tick = False
                if follows == _PAUSE:
                    break
        except BaseException as caught:  # the run saves its progress, then re-raises this
            error = caught
        _, pool, queue, _ = serve.release(state)
        progress = report(pool, queue, ticks // ticks_per_round + 1)
        # The lanes stay as they were before an interrupted tick, so a resumed run repeats all of
        # it.
        if is_mid_tick:
            evaluate.credit(progress.outcomes)
        return Reply(pool, [progress], error, ticks)

    def hold(self, pools: list[Pool]) -> Pool:
        return pools[0]

    def release(self, held: Pool) -> list[Pool]:
        return [held]

    def _step(self, first: Program, state: PyTree, told: PyTree) -> tuple[Any, Request, int, bool]:
        """Call the `first` program, and then serve or regroup the lanes until none is waiting.

        Return the new state, the next request, the next action (`_PAUSE` or `_EVALUATE`), and
        whether `_serve` ran after `first`.
        """
        state, (follows, request) = first.step(told, state)
        was_served = False
        steps = self.kept.program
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
        """Compile the solver's steps in parallel, or load them from the disk cache."""
        block = self._block
        pool = free_pool(self._solver, self._block, sample.jobs)
        form = FORMS[block.form]
        for_a_regroup = functools.partial(form.compiled_regroup, pool)

        def compiled(step: Callable[..., Any], turn: Turn) -> Program:
            keep = functools.partial(disk.stored, (step, name), self._device)
            compile_step = for_a_regroup if step is _regroup else form.compiled
            run = functools.partial(step, block)
            given = told if step is _tick else None
            try:
                with self._at_home():
                    state = self._state(pool, sample)
                    return compile_step(run, given, state, None, keep=keep, turn=turn)
            finally:
                turn.over.set()  # a program loaded from disk never enters its turn

        longest_first: list[Callable[..., Any]] = [_regroup] if self._solver._regroups else []
        longest_first += [_serve, _tick]
        turn = None
        programs = []
        # A new thread inherits neither the caller's JAX modes nor its call stack, which would
        # otherwise be recorded in the program.
        with concurrent.futures.ThreadPoolExecutor(len(longest_first)) as threads:
            for step in longest_first:
                turn = Turn(turn)
                programs.append(threads.submit(compiled, step, turn))
        return Kept(_Steps(*(each.result() for each in reversed(programs))), pool)

    @contextlib.contextmanager
    def _at_home(self) -> Iterator[None]:
        """Use the solver's device and precision, and JAX's ordinary modes, in this context."""
        with jax.enable_x64(self._x64), jax.default_device(self._device), modes.ordinary():
            yield


def _tick(block: Block, form: type[Loop], told: Evaluation, state: _State, _: None) -> tuple:
    """Give each lane the evaluations of its points, and propose its next points."""
    solver = state.solver
    loop = form(state.solver, block)
    dtype = state.pool.job.x.dtype

    def tell(pool: Pool, told: Evaluation) -> tuple[Pool, Array]:
        pool = lanes.tell(solver, pool, lanes.ask(solver, pool), told)
        return lanes.record(solver, pool), lanes.ask(solver, pool).points

    pool, points = loop.each(tell)(state.pool, jax.tree.map(lambda part: part.astype(dtype), told))
    return _step_outputs(loop, state._replace(pool=pool), points)


def _regroup(block: Block, form: type[Loop], told: None, state: _State, _: None) -> tuple:
    """Regroup the lanes that are waiting for a regroup."""
    return _served(form(state.solver, block), state, (NEED_REGROUP,))


def _serve(block: Block, form: type[Loop], told: None, state: _State, _: None) -> tuple:
    """Give free lanes new jobs, and begin or restart those that need it."""
    loop = form(state.solver, block)
    pool, queue = loop.between_rounds(*state[1:])
    needs = (NEED_RESTART, NEED_BEGIN) if state.solver._restarts else (NEED_BEGIN,)
    return _served(loop, state._replace(pool=pool, queue=queue), needs)


def _served(loop: Loop, state: _State, needs: tuple) -> tuple:
    """Carry out any of these `needs` that a lane has, and propose each lane's next points."""

    def serve(pool: Pool) -> tuple[Pool, Array]:
        job = pool.job
        pool = pool._replace(
            lane=serve_fully(state.solver, pool.lane, job.space, job.persists, needs)
        )
        return pool, lanes.ask(state.solver, pool).points

    pool, points = loop.each(serve)(state.pool)
    return _step_outputs(loop, state._replace(pool=pool), points)


def _step_outputs(loop: Loop, state: _State, points: Array) -> tuple[_State, tuple[Array, Request]]:
    """Return a step's outputs: the state, Python's next action, and the points to evaluate."""
    pool = loop.halt_teammates(state.pool)
    queue = state.queue
    window = state.window
    wanted = jax.vmap(functools.partial(lanes.wanted, state.solver))(pool)
    words = jax.vmap(functools.partial(lanes.key_words, state.solver))(pool)
    vacant = (queue.taken < window.waiting) & loop.free_teams(pool).any()
    follows = jnp.where(loop.has_work(pool, queue, window), _EVALUATE, _PAUSE)
    follows = jnp.where(jnp.any(pool.lane.need > NEED_REGROUP) | vacant, _SERVE, follows)
    follows = jnp.where(jnp.any(pool.lane.need == NEED_REGROUP), _REGROUP, follows)
    request = Request(Asked(points, wanted, words), pool.job.problem)
    return state._replace(pool=pool), (follows.astype(np.int32), request)
