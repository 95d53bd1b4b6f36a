"""The user's function at any number of points, each of some problem, by one compiled program."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from rpss_jax._base.trees import AnyArray, is_traced
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.host_objective import HostObjective
from rpss_jax._problem.objective import Objective
from rpss_jax._problem.options import Options
from rpss_jax._running.processes import read_workers

_NUMBERS_AT_ONCE, _MOST_POINTS = 2**18, 8192

# What to work out from the objective, one problem's operands and one row of the inputs.
Job = Callable[..., Any]


def value(objective: Objective, operands: list, x: Array) -> Array:
    return objective.evaluate(x, operands).value


def residuals(objective: Objective, operands: list, x: Array) -> Any:
    return objective.evaluate(x, operands).residuals


@dataclasses.dataclass(frozen=True)
class Evaluator:
    batch: Batch

    def __call__(self, job: Job, problems: AnyArray, *inputs: AnyArray, copies: int = 1) -> Any:
        """`job` for each row. It computes about `copies` times as many numbers as the objective."""
        objective, dtype = self.batch.objective, self.batch.layout.dtype
        rows = [problems.astype(np.int32), *(each.astype(dtype) for each in inputs)]
        if isinstance(objective, HostObjective):
            found: list[Evaluation] = []
            objective.evaluate(rows[1], problems.tolist(), found)
            return np.array([getattr(each, job.__name__) for each in found])
        width = self._width(objective, copies)
        if any(map(is_traced, rows)):
            return _of_rows(job, objective, min(width, len(problems)), self.batch.operands, rows)
        count, blocks = len(problems), []
        for first in range(0, count, width):
            places = np.minimum(np.arange(first, first + width), count - 1)
            block = [each[places] for each in rows]
            blocks.append(_of_rows(job, objective, width, self._operands, block))
        if len(blocks) == 1:  # with no copy
            return jax.tree.map(lambda part: np.asarray(part)[:count], blocks[0])
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)

    def _width(self, objective: Objective, copies: int) -> int:
        if objective.observable:  # then a point that only fills a block would be seen
            return 1
        is_costly = "while" in objective.operations or "scan" in objective.operations
        numbers = max(objective.largest_array, objective.work // 8 if is_costly else 1) * copies
        wanted = self.batch.sizes.problems * 4 * self.batch.layout.size**2 // copies
        return max(1, min(_NUMBERS_AT_ONCE // numbers, _MOST_POINTS, wanted))

    @functools.cached_property
    def _operands(self) -> tuple:
        return jax.device_put(self.batch.operands)


@contextlib.contextmanager
def evaluator_of(batch: Batch, options: Options) -> Iterator[Evaluator]:
    """With the call's `workers`, for as long as the context lasts."""
    with contextlib.ExitStack() as stack:
        if isinstance(batch.objective, HostObjective):
            workers = read_workers(options.workers, stack)
            objective = dataclasses.replace(batch.objective, map=workers, lowest={}, early=[])
            batch = dataclasses.replace(batch, objective=objective)
        yield Evaluator(batch)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _of_rows(job: Job, objective: Objective, width: int, operands: tuple, rows: list) -> Any:
    def of_one(row: list) -> Any:
        return job(objective, objective.of_problem(operands, row[0]), *row[1:])

    if width == len(rows[0]) > 1:
        return jax.vmap(of_one)(rows)
    return lax.map(of_one, rows, batch_size=None if width == 1 else width)
