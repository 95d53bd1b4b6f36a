"""The user's function at points of our choosing, for the stages after the search.

A stage is written once, against the `Evaluator` protocol. With a `PlainEvaluator` its arithmetic is
NumPy's and only `fun` is compiled. With a `TracedEvaluator` all of it is one JAX program.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from rpss_jax._base.hooks import default_platform, hooks_for
from rpss_jax._base.trees import AnyArray, rows_of
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.host_objective import HostObjective
from rpss_jax._problem.objective import Objective, merged
from rpss_jax._running import lanes
from rpss_jax._running.jobs import common_operands, own_operands
from rpss_jax._running.lanes import State
from rpss_jax._running.plan import power_of_two_below
from rpss_jax._running.programs import cached, placed

_MOST_POINTS = 4096
# A traced loop steps one lane in so many at a time, but never fewer lanes than the second number.
_SHARE_OF_LANES, _LEAST_LANES = 16, 256

# The name of a part of the evaluation, or a function that computes one from a point and operands.
Part = str | Callable[[Objective, Array, Any], Array]


class Evaluator(Protocol):
    """All that a stage knows of a block of problems, which it numbers from 0."""

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the points that `fun` is given."""

    @property
    def size(self) -> int:
        """The number of variables."""

    @property
    def objective(self) -> Objective | HostObjective: ...

    def __call__(self, points: AnyArray, problems: AnyArray, part: Part = "residuals") -> AnyArray:
        """Return `part` (k, p, ...) at `points` (k, p, n), whose rows belong to `problems` (k,)."""

    def repeat(self, step: Callable[[State], State], state: State, evenly: bool = False) -> State:
        """Apply `step` until every lane is done. `evenly` says that all take about as long."""


class PlainEvaluator:
    """Evaluates from Python. `spent` counts each problem's evaluations, even through Ctrl-C.

    Its problems are those `rows` of the batch, or else all of them.
    """

    def __init__(
        self,
        batch: Batch,
        rows: np.ndarray | None = None,
        compiling: Callable[[], contextlib.AbstractContextManager] = contextlib.nullcontext,
    ) -> None:
        self.objective = batch.objective
        self.dtype = batch.layout.dtype
        self.size = batch.layout.size
        self._batch = batch
        self._rows = np.arange(batch.sizes.problems) if rows is None else rows
        self._compiling = compiling
        self._users_errors = np.geterr()  # a stage silences NumPy's warnings, but not for `fun`
        self.spent = np.zeros(len(self._rows), np.int64)

    def __call__(self, points: AnyArray, problems: AnyArray, part: Part = "residuals") -> AnyArray:
        count, each, size = points.shape
        flat = points.reshape(-1, size).astype(self.dtype)
        on_the_host = isinstance(self.objective, HostObjective)
        evaluate = self._on_the_host if on_the_host else self._by_a_program
        found = evaluate(flat, np.repeat(problems, each), part)
        return found.reshape(count, each, *found.shape[1:])

    def repeat(self, step: Callable[[State], State], state: State, evenly: bool = False) -> State:
        return lanes.repeat_in_numpy(step, state)

    def _on_the_host(self, points: np.ndarray, problems: np.ndarray, part: Part) -> np.ndarray:
        assert isinstance(self.objective, HostObjective)
        # These points must not count as candidates for the answer's `aux`.
        objective = dataclasses.replace(self.objective, lowest={}, early=[])
        found: list[Evaluation] = []
        try:
            with np.errstate(**self._users_errors):
                objective.evaluate(points, self._rows[problems].tolist(), found)
        finally:
            np.add.at(self.spent, problems[: len(found)], 1)
        return np.array([getattr(each, str(part)) for each in found])

    def _by_a_program(self, points: np.ndarray, problems: np.ndarray, part: Part) -> np.ndarray:
        width = self._width(part)
        program, pieces = self._program(part, width), []
        for first in range(0, len(points), width):
            places = np.minimum(np.arange(first, first + width), len(points) - 1)
            own = own_operands(self._batch, self._rows[problems[places]])
            pieces.append(program(rows_of(points, places), own, self._common))
        found = np.concatenate(pieces)[: len(points)]
        self.spent += np.bincount(problems, minlength=len(self.spent))
        return found

    @functools.cached_property
    def _common(self) -> tuple:
        return tuple(map(placed, common_operands(self._batch)))

    def _width(self, part: Part) -> int:
        """Return the points in one call. The batch alone decides, so stages share a program."""
        assert isinstance(self.objective, Objective)
        problems = self._batch.sizes.problems
        if self.objective.observable or problems == 1:
            return 1
        copies = 1 if isinstance(part, str) else 2 * self.size  # for derivatives
        most = min(_MOST_POINTS, self.objective.points_at_once, 8 * problems)
        return power_of_two_below(max(1, most // copies))

    def _program(self, part: Part, width: int) -> Any:
        objective = self.objective
        assert isinstance(objective, Objective)

        def evaluate(points: Array, own: tuple, common: tuple) -> Array:
            def at(x: Array, own: tuple) -> Array:
                return _part(objective, part, x, merged(own, common))

            return objective.map(at, points, own)

        def build() -> Any:
            # A part that takes derivatives is given their units after the point.
            columns = self.size if isinstance(part, str) else 2 * self.size
            points = np.zeros((width, columns), self.dtype)
            given = points, own_operands(self._batch, np.zeros(width, np.intp)), self._common
            with self._compiling():
                return hooks_for(default_platform()).compile_fun(evaluate, given)

        return cached((objective, part, width, jax.sharding.get_abstract_mesh()), build)


@dataclasses.dataclass(frozen=True)
class TracedEvaluator:
    """Evaluates within a trace. `own` and `common` are the operands, from `Objective.split`."""

    objective: Objective
    own: tuple
    common: tuple
    x64: bool  # the mode in which `fun` was traced; a stage's own arithmetic may be wider

    @property
    def dtype(self) -> np.dtype:
        return self.objective.variables.dtype

    @property
    def size(self) -> int:
        return self.objective.variables.size

    def __call__(self, points: AnyArray, problems: AnyArray, part: Part = "residuals") -> AnyArray:
        def of_a_problem(points: Array, own: tuple) -> Array:
            operands = merged(own, self.common)
            return self.objective.map(lambda x: _part(self.objective, part, x, operands), points)

        own = jax.tree.map(lambda operand: rows_of(operand, problems), self.own)
        points = points.astype(self.dtype)
        with jax.enable_x64(self.x64):
            return self.objective.map(of_a_problem, points, own)

    def repeat(self, step: Callable[[State], State], state: State, evenly: bool = False) -> State:
        count = len(state.done)
        width = count if evenly else max(_LEAST_LANES, count // _SHARE_OF_LANES)
        # Where calls of `fun` can be seen, an idle lane must make none.
        return lanes.repeat_in_jax(step, state, 1 if self.objective.observable else width)


def _part(objective: Objective, part: Part, x: Array, operands: Any) -> Array:
    if isinstance(part, str):
        return getattr(objective.evaluate(x, operands), part)
    return part(objective, x, operands)
