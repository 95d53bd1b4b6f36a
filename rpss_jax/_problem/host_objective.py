"""Evaluation of an objective outside JAX, which may be any Python function of NumPy values.

The function is called once for each point, perhaps by a pool of workers. With `vectorized=True` it
takes many points in one call.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rpss_jax._base import modes
from rpss_jax._base.arrays import PyTree
from rpss_jax._problem import seeds
from rpss_jax._problem.arguments import Arguments
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.layout import Layout, arrays_on_device, is_array_like
from rpss_jax._problem.options import Options
from rpss_jax._problem.records import Gradients, Record


def check(fun: Callable[..., Any], options: Options) -> None:
    """Raise `ValueError` if `vectorized=True` conflicts with the other options."""
    if not options.vectorized:
        return
    if not options.on_host:
        raise ValueError("`vectorized` needs `host=True`. JAX vectorizes its functions by itself.")
    if options.workers is not None:
        raise ValueError(
            "`vectorized` makes one call for all the points, so it takes no `workers`."
        )
    if options.noisy and any(map(seeds.takes_key, (fun, *options.record.functions))):
        raise ValueError("`vectorized` cannot give each point a `key`. Let `fun` keep a generator.")


def evaluations(
    fun: Callable[..., Any], record: Record, layout: Layout, points: np.ndarray, args: tuple
) -> list[tuple[Evaluation, Any]]:
    """Evaluate a vectorized `fun` at one problem's `points` (p, n).

    Each of the user's functions is called only once, with all the points. The result is a list with
    the pair (evaluation, aux) of each point.
    """
    returned: dict[int, Any] = {}

    def call(function: Callable[..., Any], row: int) -> Any:
        if id(function) not in returned:
            whole = function(layout.unflatten(points.copy()), *args)
            returned[id(function)] = jax.tree.map(checked, whole, is_leaf=is_array_like)
        return jax.tree.map(lambda leaf: leaf[row], returned[id(function)])

    def checked(leaf: Any) -> np.ndarray:
        if np.shape(leaf)[:1] != (len(points),):
            raise ValueError(
                "With `vectorized=True`, the points lie along the first axis, and so must all "
                f"that is returned. For {len(points)} points it has shape {np.shape(leaf)}."
            )
        return np.array(leaf)  # `fun` may fill the same array at its next call

    return [
        record.of(fun, lambda function, _, row=row: call(function, row), x)  # type: ignore[misc]
        for row, x in enumerate(points)
    ]


_SCALAR = Evaluation(np.float64(0))  # type: ignore[arg-type]


class Early(NamedTuple):
    """An evaluation of the first problem that was made before the search, to learn its shapes."""

    x: np.ndarray
    evaluation: Evaluation

    def is_at(self, x: np.ndarray, problem: int) -> bool:
        """Return whether this is the evaluation of that `problem` at `x`."""
        return problem == 0 and np.array_equal(x, self.x)


class Lowest(NamedTuple):
    """The lowest value found so far for one problem, with its point and its aux."""

    value: Any
    x: np.ndarray
    aux: PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class HostObjective:
    """A Python `fun` with its `args`, which is evaluated on the host.

    Compiled programs never see it, so a new function needs no new compilation.
    """

    fun: Callable[..., Any]
    layout: Layout
    given: Arguments
    options: Options
    map: Callable[..., Any] = map  # the built-in `map`, or that of a pool of workers
    # Each problem's best evaluation so far. It is kept only with `has_aux`.
    lowest: dict[int, Lowest] = dataclasses.field(default_factory=dict)
    shapes: Evaluation = _SCALAR  # an evaluation filled with zeros, which shows the shapes
    # The evaluation that `measured` made, kept until the search asks for that point.
    early: list[Early] = dataclasses.field(default_factory=list)
    units: np.ndarray | None = None  # the factor by which each problem's residuals are multiplied

    def evaluate(
        self,
        points: np.ndarray,
        problems: Sequence[int],
        found: list[Evaluation],
        words: np.ndarray | None = None,
    ) -> None:
        """Evaluate `fun` at each point, and append the results to `found`.

        Args:
            points: The flat points, of shape (m, n).
            problems: The index of the problem to which each point belongs.
            found: The list to append to. If `fun` raises, it keeps the evaluations made so far.
            words: The raw data (m, 2) of the random keys for a noisy `fun`.
        """
        pairs = list(zip(points.astype(self.layout.dtype), problems, strict=True))
        if self.early and pairs and self.early[0].is_at(*pairs[0]):
            found.append(self._in_units(self.early.pop().evaluation, 0))
            del pairs[0]
        own: Any = [seeds.ANY_WORDS if self.options.noisy else None] * len(pairs)
        own = own if words is None else words[len(points) - len(pairs) :]
        calls = [
            (self._task, x, self._args_of(problem), two)
            for (x, problem), two in zip(pairs, own, strict=True)
        ]
        count = 0
        with modes.under(self._modes):
            for returned in (
                self._in_groups(pairs) if self.options.vectorized else self.map(_call, calls)
            ):
                if isinstance(returned, _Stopped):
                    raise returned.error
                evaluation, aux = returned
                if count < len(calls):
                    evaluation = self._in_units(evaluation, pairs[count][1])
                found.append(evaluation)
                if self.options.has_aux and count < len(calls):
                    x, problem = pairs[count]
                    self._keep(problem, Lowest(evaluation.value, x, aux))
                count += 1
        if count != len(calls):
            raise ValueError(f"`workers` returned {count} values for {len(calls)} points.")

    def measured(self, x: np.ndarray) -> "HostObjective":
        """Return this objective with `shapes` filled in.

        If the shapes depend on `fun`, the first problem is evaluated at `x`. That evaluation is
        kept, so that the search need not repeat it.
        """
        record = self.options.record
        if type(record) is Record:
            return self
        if isinstance(record, Gradients) and type(record.values) is Record:
            zeros: Any = np.zeros(x.size)
            return dataclasses.replace(self, shapes=_SCALAR._replace(gradient=zeros))
        found: list[Evaluation] = []
        self.evaluate(x[None], [0], found)
        shapes = jax.tree.map(np.zeros_like, found[0])
        return dataclasses.replace(self, shapes=shapes, early=[Early(x, found[0])])

    @functools.cached_property
    def _task(self) -> "_Task":
        return _Task(self.fun, self.layout, self.options.record, self.options.eager)

    @functools.cached_property
    def _modes(self) -> dict[str, Any]:
        """The user's debugging modes, without the transfer guards: a host call must move data."""
        return {name: mode for name, mode in self.options.modes.items() if "guard" not in name}

    def _in_groups(self, pairs: list[tuple[np.ndarray, int]]) -> Iterator[Any]:
        """Yield each point's (evaluation, aux) from a vectorized `fun`.

        Consecutive points of one problem go in one call, since they have the same `args`.
        """
        for problem, group in itertools.groupby(pairs, key=lambda pair: pair[1]):
            points = np.stack([x for x, _ in group])
            args = self._args_of(problem)
            try:
                found = evaluations(self.fun, self.options.record, self.layout, points, args)
            except StopIteration as error:
                yield _Stopped(error)
            else:
                yield from found

    def _in_units(self, evaluation: Evaluation, problem: int) -> Evaluation:
        return evaluation if self.units is None else evaluation.scaled(self.units[problem])

    def _keep(self, problem: int, found: Lowest) -> None:
        """Record `found` if it is the problem's lowest value so far."""
        known = self.lowest.get(problem)
        if known is None or found.value < known.value or np.isnan(known.value):
            # `fun` may fill the same array at its next call.
            aux = jax.tree.map(lambda a: a.copy() if type(a) is np.ndarray else a, found.aux)
            self.lowest[problem] = found._replace(aux=aux)

    def _args_of(self, problem: int) -> tuple:
        """Return the `args` of one problem.

        An argument with no axis of problems is passed as the user's own object, not a rebuilt one.
        """
        if not self._varying:
            return self.given.args
        args = list(self.given.args)
        for position, structure, leaves in self._varying:
            args[position] = structure.unflatten(
                leaf[problem] if mapped else leaf for leaf, mapped in leaves
            )
        return tuple(args)

    @functools.cached_property
    def _varying(self) -> list[tuple[int, Any, list[tuple[Any, bool]]]]:
        """The position, structure and leaves of each argument that differs between problems."""
        varying = []
        pairs = zip(self.given.leaves, self.given.mapped, strict=True)
        for position, structure in enumerate(self.given.structure.children()):
            own = [next(pairs) for _ in range(structure.num_leaves)]
            if any(mapped for _, mapped in own):
                leaves = [(_on_host(leaf) if mapped else leaf, mapped) for leaf, mapped in own]
                varying.append((position, structure, leaves))
        return varying


class _Stopped(NamedTuple):
    """A `StopIteration` that `fun` raised, wrapped so that a `map` does not take it for its end."""

    error: StopIteration


class _Task(NamedTuple):
    """The parts of a call that are the same for every point, in a form that a worker can take."""

    fun: Callable[..., Any]
    layout: Layout
    record: Record
    in_jax: bool  # whether `fun` takes JAX arrays rather than NumPy arrays


def _call(call: tuple[_Task, np.ndarray, tuple, Any]) -> Any:
    """Evaluate one point, and return (evaluation, aux), or `_Stopped` after a `StopIteration`.

    It is defined at module level so that a process pool can pickle it.
    """
    task, x, args, words = call

    def at(fun: Callable[..., Any], x: np.ndarray) -> Any:
        variables = task.layout.unflatten(x.copy())  # so that `fun` may change or keep them
        variables = arrays_on_device(variables) if task.in_jax else variables
        return seeds.call(fun, (variables, *args), words)

    try:
        return task.record.of(task.fun, at, x)
    except StopIteration as error:
        return _Stopped(error)


def _on_host(leaf: Any) -> Any:
    """Convert a JAX array to NumPy, unless it is a random key. Return other leaves unchanged."""
    is_plain = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)  # not a key
    return np.asarray(leaf) if is_plain else leaf
