"""The user's function at points of our choosing, outside the search."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from rpss_jax._base import unstable
from rpss_jax._base.hooks import default_platform, hooks_for
from rpss_jax._base.trees import AnyArray, rows_of
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.host_objective import HostObjective
from rpss_jax._problem.objective import Objective, merged
from rpss_jax._problem.options import Options
from rpss_jax._running.jobs import common_operands, own_operands
from rpss_jax._running.loop import each_of
from rpss_jax._running.plan import power_of_two_below
from rpss_jax._running.processes import read_workers
from rpss_jax._running.programs import cached, placed

_NUMBERS_AT_ONCE, _MOST_POINTS = 2**20, 4096

# The name of a part of the evaluation, or what works one out from a point and its operands.
Part = str | Callable[[Objective, Array, Any], Array]


class Evaluator:
    """In a plain call, `spent` counts each problem's evaluations, even through an interrupt."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.spent = batch, np.zeros(batch.sizes.problems, np.int64)

    def __call__(self, points: AnyArray, problems: AnyArray, part: Part = "residuals") -> Any:
        """That `part` at each of `points` (p, n), for its problem."""
        objective, points = self.batch.objective, points.astype(self.batch.layout.dtype)
        if isinstance(objective, HostObjective):
            found: list[Evaluation] = []
            try:
                dataclasses.replace(objective, lowest={}).evaluate(points, problems.tolist(), found)
            finally:
                np.add.at(self.spent, problems[: len(found)], 1)
            return np.array([getattr(each, str(part)) for each in found])
        width = self._width(objective, part)
        if unstable.is_transformed((points, self.batch)):
            width = min(width, len(points))
            return _in_a_trace(objective, part, width, points, problems, self.batch.operands)
        program, pieces = self._program(objective, part, width, points.shape[1]), []
        for first in range(0, len(points), width):
            rows = np.minimum(np.arange(first, first + width), len(points) - 1)
            own = own_operands(self.batch, problems[rows])
            pieces.append(program(rows_of(points, rows), own, self._common))
        np.add.at(self.spent, problems, 1)
        return np.concatenate(pieces)[: len(points)]

    @functools.cached_property
    def _common(self) -> tuple:
        return tuple(map(placed, common_operands(self.batch)))

    def _width(self, objective: Objective, part: Part) -> int:
        """It depends on the batch alone, so that the errors and the intervals share a program."""
        problems = self.batch.sizes.problems
        if objective.observable or problems == 1:
            return 1
        copies = 1 if isinstance(part, str) else 2 * self.batch.layout.size  # for derivatives
        most = min(_MOST_POINTS, _NUMBERS_AT_ONCE // objective.largest_array, 8 * problems)
        return power_of_two_below(max(1, most // copies))

    def _program(self, objective: Objective, part: Part, width: int, size: int) -> Any:
        def evaluate(points: Any, own: tuple, common: tuple) -> Any:
            def at(x: Any, own: tuple) -> Any:
                return _part(objective, part, x, merged(own, common))

            return each_of(width, at)(points, own)

        def build() -> Any:
            points = np.zeros((width, size), self.batch.layout.dtype)
            given = points, own_operands(self.batch, np.zeros(width, np.intp)), self._common
            return hooks_for(default_platform()).compile_fun(evaluate, given)

        return cached((objective, part, width, jax.sharding.get_abstract_mesh()), build)


@contextlib.contextmanager
def evaluator_of(batch: Batch, options: Options) -> Iterator[Evaluator]:
    """With the call's `workers`, for as long as the context lasts."""
    with contextlib.ExitStack() as stack:
        if isinstance(batch.objective, HostObjective):
            workers = read_workers(options.workers, stack)
            objective = dataclasses.replace(batch.objective, map=workers, early=[])
            batch = dataclasses.replace(batch, objective=objective)
        yield Evaluator(batch)


def _part(objective: Objective, part: Part, x: Array, operands: Any) -> Array:
    if isinstance(part, str):
        return getattr(objective.evaluate(x, operands), part)
    return part(objective, x, operands)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _in_a_trace(
    objective: Objective, part: Part, width: int, points: Array, problems: Array, operands: tuple
) -> Array:
    def of_one(row: Array) -> Array:
        return _part(objective, part, points[row], objective.of_problem(operands, problems[row]))

    # Whole blocks, since a remainder would be compiled again.
    rows = np.resize(np.arange(len(points), dtype=np.int32), -(-len(points) // width) * width)
    return lax.map(of_one, rows, batch_size=None if width == 1 else width)[: len(points)]
