"""A fit's residuals at points of our choosing, outside the search."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rpss_jax._base import unstable
from rpss_jax._base.hooks import default_platform, hooks_for
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.host_objective import HostObjective
from rpss_jax._problem.objective import Objective, merged
from rpss_jax._running.jobs import common_operands, own_operands
from rpss_jax._running.loop import each_of
from rpss_jax._running.plan import power_of_two_below
from rpss_jax._running.programs import cached, placed

_NUMBERS_AT_ONCE, _MOST_POINTS = 2**20, 4096


class Evaluator:
    """For a plain call. `spent` counts each problem's evaluations, even through an interrupt."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self.spent = batch, np.zeros(batch.sizes.problems, np.int64)

    def __call__(self, points: np.ndarray, problems: np.ndarray, part: str = "residuals") -> Any:
        """That `part` of the evaluation at each of `points` (p, n), for its problem."""
        objective = self._batch.objective
        if isinstance(objective, HostObjective):
            found: list[Evaluation] = []
            try:
                dataclasses.replace(objective, lowest={}).evaluate(points, problems.tolist(), found)
            finally:
                np.add.at(self.spent, problems[: len(found)], 1)
            return np.array([getattr(each, part) for each in found])
        program, width = self._program(objective, part)
        pieces = []
        for first in range(0, len(points), width):
            rows = np.minimum(np.arange(first, first + width), len(points) - 1)
            own = own_operands(self._batch, problems[rows])
            pieces.append(program(points[rows], own, self._common))
        values = np.concatenate(pieces)[: len(points)]
        self.spent += np.bincount(problems, minlength=len(self.spent))
        return values

    @functools.cached_property
    def _common(self) -> tuple:
        return tuple(map(placed, common_operands(self._batch)))

    def _program(self, objective: Objective, part: str) -> tuple[Any, int]:
        layout, problems = self._batch.layout, self._batch.sizes.problems
        most = min(_MOST_POINTS, _NUMBERS_AT_ONCE // objective.largest_array, 8 * problems)
        width = 1 if objective.observable or problems == 1 else power_of_two_below(max(1, most))

        def evaluate(points: Any, own: tuple, common: tuple) -> Any:
            def at(x: Any, own: tuple) -> Any:
                return getattr(objective.evaluate(x, merged(own, common)), part)

            return each_of(width, at)(points, own)

        def build() -> Any:
            points = np.zeros((width, layout.size), layout.dtype)
            given = points, own_operands(self._batch, np.zeros(width, np.intp)), self._common
            return hooks_for(default_platform()).compile_fun(evaluate, given)

        return cached((objective, part, width, jax.sharding.get_abstract_mesh()), build), width


def sizes_at_the_start(batch: Batch) -> Any:
    """Each problem's largest residual at its first point, which takes one evaluation."""
    objective, problems = batch.objective, np.arange(batch.sizes.problems, dtype=np.int32)
    assert isinstance(objective, Objective)
    if unstable.is_transformed(batch):
        return _sizes_of_all(
            objective, problems, *lax.stop_gradient((batch.region.points, batch.operands))
        )
    points = batch.region.points[:, 0].take(problems, axis=0, mode="clip")
    return Evaluator(batch)(points, problems, "largest_residual")


@functools.partial(jax.jit, static_argnums=0)
def _sizes_of_all(objective: Objective, problems: Any, points: Any, operands: tuple) -> Any:
    def of_one(problem: Any) -> Any:
        x = points[jnp.minimum(problem, len(points) - 1), 0]
        return objective.evaluate(x, objective.of_problem(operands, problem)).largest_residual

    at_once = min(len(problems), _NUMBERS_AT_ONCE // objective.largest_array)
    return lax.map(
        of_one, problems, batch_size=None if objective.observable or at_once < 2 else at_once
    )
