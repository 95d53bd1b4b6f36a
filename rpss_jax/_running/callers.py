"""What evaluates a tick's points for a solver that was compiled apart from `fun`."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from rpss_jax._base.hooks import default_platform, hooks_for
from rpss_jax._base.trees import on_host
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.host_objective import HostObjective
from rpss_jax._problem.objective import Objective
from rpss_jax._running.jobs import common_operands, own_operands
from rpss_jax._running.loop import Loop, each_of
from rpss_jax._running.outcomes import Outcomes
from rpss_jax._running.plan import Block
from rpss_jax._running.pool import Asked
from rpss_jax._running.programs import cached, placed, shapes_of
from rpss_jax._solvers.noisy.search import Noisy
from rpss_jax._solvers.solver import Solver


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
