"""Evaluation of the user's function, and loops over lanes, for the stages after the search.

A stage is written once, against the `Evaluator` protocol. With a `PlainEvaluator` its arithmetic
runs in NumPy and only `fun` is compiled. With a `TracedEvaluator` all of it is one JAX program.

A stage's loop repeats a step until every lane is done. The same step runs either in NumPy, on the
unfinished lanes only (`repeat_in_numpy`), or in a JAX loop (`repeat_in_jax`).
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from rpss_jax._base.arrays import AnyArray, PyTree, array_module, is_traced, rows_of
from rpss_jax._base.hooks import default_platform, hooks_for
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.host_objective import HostObjective
from rpss_jax._problem.objective import Objective, merged
from rpss_jax._run.jobs import common_operands, own_operands
from rpss_jax._run.plan import power_of_two_below
from rpss_jax._run.programs import cached, placed

# A loop's state is a named tuple of arrays with a leading axis of lanes. It has the fields `done`,
# `ticks` (the steps that each lane has made) and `allowed` (the most that it may make).
State = TypeVar("State", bound=Any)
Repeat = Callable[[Callable[[State], State], State], State]


def where(condition: AnyArray, chosen: State, otherwise: State) -> State:
    """Return `chosen` in the lanes where `condition` holds, and `otherwise` in the rest."""
    if not is_traced(condition) and (condition.all() or not condition.any()):
        return chosen if condition.all() else otherwise

    def of(new: AnyArray, old: AnyArray) -> AnyArray:
        shape = (-1,) + (1,) * (old.ndim - 1)
        return array_module([condition, new, old]).where(condition.reshape(shape), new, old)

    return jax.tree.map(of, chosen, otherwise)


def rows(tree: State, places: Any) -> State:
    """Index every array of `tree` by `places`, along the axis of lanes."""
    return jax.tree.map(lambda leaf: leaf[places], tree)


def repeat_in_numpy(
    step: Callable[[State], State], state: State, after_step: Callable[[State], None] | None = None
) -> State:
    """Apply `step` to the unfinished lanes until none is left.

    `after_step` sees all the lanes after every step, in arrays that later steps overwrite.
    """
    state = jax.tree.map(np.array, state)
    places = np.flatnonzero(_is_live(state))
    part = rows(state, places)
    while len(places):
        part = _counted(step, part)
        is_live = _is_live(part)
        is_written = ~is_live | (after_step is not None)
        if is_written.any():
            for whole, own in zip(jax.tree.leaves(state), jax.tree.leaves(part), strict=True):
                whole[places[is_written]] = own[is_written]
        if not is_live.all():
            places = places[is_live]
            part = rows(part, is_live)
        if after_step is not None:
            after_step(state)
    return state


def repeat_in_jax(step: Callable[[State], State], state: State, width: int) -> State:
    """Apply `step` to at most `width` unfinished lanes at a time, until none is left.

    This way a few slow lanes do not force all the finished ones to keep computing.
    """
    state = jax.tree.map(jnp.asarray, state)
    count = len(state.done)
    if width >= count:
        return lax.while_loop(
            lambda state: _is_live(state).any(),
            lambda state: where(_is_live(state), _counted(step, state), state),
            state,
        )

    # Packed into one matrix, the lanes move with one gather and one scatter, rather than dozens.
    # Their integers are lane indices or step counts, small enough for a float to hold exactly.
    unravel = jax.vmap(ravel_pytree(rows(state, 0))[1])
    ravel = jax.vmap(lambda lane: ravel_pytree(lane)[0])

    def turn(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        matrix, is_live = carry
        (places,) = jnp.nonzero(is_live, size=width, fill_value=count)
        # Spare places repeat a live lane, and their results are dropped.
        part = _counted(step, unravel(matrix[jnp.where(places < count, places, places[0])]))
        matrix = matrix.at[places].set(ravel(part), mode="drop")
        return matrix, is_live.at[places].set(_is_live(part), mode="drop")

    first = ravel(state), _is_live(state)
    return unravel(lax.while_loop(lambda carry: carry[1].any(), turn, first)[0])


def _is_live(state: PyTree) -> AnyArray:
    """Return, for each lane, whether it is unfinished and may make another step."""
    return ~state.done & (state.ticks < state.allowed)


def _counted(step: Callable[[State], State], state: State) -> State:
    """Apply `step`, add one to `ticks`, and cast the new state to the dtypes of the old."""
    new = step(state)._replace(ticks=state.ticks + 1)
    return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype, copy=False), new, state)


_MOST_POINTS = 4096  # in one call of a `PlainEvaluator`'s compiled program
# A traced loop steps 1 / `_SHARE_OF_LANES` of its lanes at a time, but at least `_LEAST_LANES`.
_SHARE_OF_LANES = 16
_LEAST_LANES = 256

# What to evaluate: the name of a field of `Evaluation`, or a function `(objective, x, operands)`.
Part = str | Callable[[Objective, Array, Any], Array]


class Evaluator(Protocol):
    """A stage's only access to a block of problems, which are numbered from 0."""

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
        """Apply `step` until every lane is done.

        `evenly` says that all the lanes need about as many steps, so they may be stepped together.
        """


class PlainEvaluator:
    """The `Evaluator` that calls `fun` from Python, and returns NumPy arrays.

    Its problems are the given `rows` of the batch, or by default all of them. `spent` counts each
    problem's evaluations, and stays correct if Ctrl-C interrupts a call.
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
        return repeat_in_numpy(step, state)

    def _on_the_host(self, points: np.ndarray, problems: np.ndarray, part: Part) -> np.ndarray:
        """Evaluate an objective that is written outside JAX."""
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
        """Evaluate a JAX objective in chunks of one width. The last chunk is padded."""
        width = self._width(part)
        program = self._program(part, width)
        pieces = []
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
        """Return how many points one call of the compiled program evaluates.

        The width does not depend on the block of problems, so different stages share a program.
        """
        assert isinstance(self.objective, Objective)
        problems = self._batch.sizes.problems
        if self.objective.observable or problems == 1:
            return 1
        copies = 1 if isinstance(part, str) else 2 * self.size  # derivatives take more memory
        most = min(_MOST_POINTS, self.objective.points_at_once, 8 * problems)
        return power_of_two_below(max(1, most // copies))

    def _program(self, part: Part, width: int) -> Any:
        """Return the cached program that evaluates `part` at `width` points."""
        objective = self.objective
        assert isinstance(objective, Objective)

        def evaluate(points: Array, own: tuple, common: tuple) -> Array:
            def at(x: Array, own: tuple) -> Array:
                return _part(objective, part, x, merged(own, common))

            return objective.map(at, points, own)

        def build() -> Any:
            # A part that takes derivatives gets rows of length 2n: the point, then their units.
            columns = self.size if isinstance(part, str) else 2 * self.size
            points = np.zeros((width, columns), self.dtype)
            given = points, own_operands(self._batch, np.zeros(width, np.intp)), self._common
            with self._compiling():
                return hooks_for(default_platform()).compile_fun(evaluate, given)

        return cached((objective, part, width, jax.sharding.get_abstract_mesh()), build)


@dataclasses.dataclass(frozen=True)
class TracedEvaluator:
    """The `Evaluator` that evaluates `fun` inside a JAX trace.

    `own` holds the per-problem operands and `common` the shared ones, as from `Objective.split`.
    """

    objective: Objective
    own: tuple
    common: tuple
    x64: bool  # whether `fun` was traced in 64-bit mode; a stage may use float64 even if not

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
        # If `fun` has side effects, an idle lane must not call it, so lanes are stepped one by one.
        return repeat_in_jax(step, state, 1 if self.objective.observable else width)


def _part(objective: Objective, part: Part, x: Array, operands: Any) -> Array:
    """Return the requested `part` of the evaluation at the point `x`."""
    if isinstance(part, str):
        return getattr(objective.evaluate(x, operands), part)
    return part(objective, x, operands)
