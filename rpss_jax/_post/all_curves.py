"""Evaluate all the curves of a global fit together, and differentiate the fit's answer.

The shared parameters are an operand of the objective here, rather than part of its variables. So
under `vmap`, whatever depends only on them and on common `xdata` is computed once for all curves.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from rpss_jax._base.arrays import AnyArray, PyTree, on_host, rows_of
from rpss_jax._post.joint import arrowhead_solution
from rpss_jax._post.quadratic import Box, Quadratic, SumOfSquares, diagonal
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.objective import Objective, merged
from rpss_jax._run.evaluator import PlainEvaluator
from rpss_jax._run.programs import abstract, at_once, cached, on_disk, placed, shapes_of

# The most array elements in one block of curves, so that they stay in the processor's cache.
_NUMBERS_AT_ONCE = 2**19


@dataclasses.dataclass(frozen=True)
class Split:
    """An objective of one curve's own parameters, in which one operand holds the shared ones."""

    objective: Objective
    shared: tuple[bool, ...]  # per parameter: whether all curves share it
    position: int  # the index of the operand that holds the shared parameters

    def evaluate(self, own: Array, common: Array, operands: Sequence[AnyArray]) -> Evaluation:
        """Evaluate one curve at its `own` parameters and the shared ones, `common`."""
        operands = [*operands[: self.position], common, *operands[self.position + 1 :]]
        # An objective needs a variable, so with no own parameters it is given one to ignore.
        return self.objective.evaluate(own if own.size else jnp.zeros(1, own.dtype), operands)

    def parts(self, x: Array) -> tuple[Array, Array]:
        """Return the own and the shared parameters of points (..., n)."""
        is_shared = np.array(self.shared)
        return x[..., np.flatnonzero(~is_shared)], x[..., np.flatnonzero(is_shared)]


@dataclasses.dataclass(frozen=True)
class _SplitEvaluator:
    """An evaluator of points (curves, p, n) whose shared parameters are equal in all curves."""

    split: Split
    operands: tuple

    @property
    def dtype(self) -> np.dtype:
        return self.split.objective.variables.dtype

    def __call__(self, points: Array, problems: Array) -> Array:
        objective = self.split.objective
        own, shared = self.split.parts(points)
        data, common = objective.split(self.operands)

        def of_a_curve(own: Array, data: tuple) -> Array:
            def at(own: Array, shared: Array) -> Any:
                return self.split.evaluate(own, shared, merged(data, common)).residuals

            return objective.map(at, own, shared[0])

        return objective.map(of_a_curve, own, jax.tree.map(lambda a: rows_of(a, problems), data))


def _models(
    evaluate: _SplitEvaluator, unit: Array, rows: Array, x: Array, steps: Array, box: Box
) -> Quadratic:
    """Return the Gauss-Newton model of each curve in `rows`, from central differences."""
    squares = SumOfSquares(
        lambda points, _: evaluate(points, rows),  # type: ignore[arg-type]
        unit[None],
    )
    return squares.measure_at_once(x, steps, box, 0 * rows, evaluate.dtype)


def _residuals(evaluate: _SplitEvaluator, unit: Array, rows: Array, x: Array) -> Array:
    """Return the residuals of the curves in `rows`, divided by `unit`."""
    return evaluate(x[:, None], rows)[:, 0] / unit


def _values(evaluate: _SplitEvaluator, unit: Array, rows: Array, x: Array) -> Array:
    """Return the sum of squared residuals of each curve in `rows`."""
    return jnp.sum(_residuals(evaluate, unit, rows, x) ** 2, axis=1)


def _in_blocks(
    work: Callable[..., Any],
    split: Split,
    mesh: Mesh | None,
    operands: tuple,
    unit: Array,
    *given: PyTree,
) -> Any:
    """Apply `work` to one block of curves after another, on each device of the `mesh`."""
    count, size = given[0].shape
    devices = 1 if mesh is None else mesh.size
    most = max(1, _NUMBERS_AT_ONCE // ((2 * size + 1) * split.objective.largest_array))
    blocks = devices * -(-count // (devices * most))
    width = -(-count // blocks)
    places = jnp.minimum(jnp.arange(blocks * width, dtype=np.int32), count - 1)

    def on_a_device(places: Array, operands: tuple, unit: Array, given: tuple) -> Any:
        def on_a_block(rows: Array) -> Any:
            own = jax.tree.map(lambda leaf: rows_of(leaf, rows), given)
            return work(_SplitEvaluator(split, operands), unit, rows, *own)

        return lax.map(on_a_block, places)

    run = on_a_device
    if mesh is not None:
        dealt = PartitionSpec(mesh.axis_names)
        whole = PartitionSpec()
        specs = dealt, whole, whole, whole
        run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=dealt, check_vma=False)
    found = run(places.reshape(blocks, width), operands, unit, given)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], found)


@dataclasses.dataclass
class InJax:
    """An evaluator of all the curves, for a model written in JAX.

    It runs within the caller's trace if there is one, and otherwise by cached compiled programs.
    """

    split: Split
    operands: tuple
    unit: AnyArray  # The residuals are divided by it, so that their squares stay within range.
    traced: bool
    mesh: Mesh | None = None
    compiling: Callable[[], contextlib.AbstractContextManager] = contextlib.nullcontext
    spent: int = 0  # The number of single-curve evaluations so far, counted only in a plain call.

    def __post_init__(self) -> None:
        if not self.traced and self.mesh is None:
            self.operands = tuple(map(placed, self.operands))

    def models(self, x: AnyArray, steps: AnyArray, box: Box) -> Quadratic:
        """Return each curve's Gauss-Newton model, from central differences."""
        return self._run(_models, 2 * x.shape[1] + 1, x, steps, box)

    def residuals(self, x: AnyArray) -> AnyArray:
        """Return each curve's residuals at `x` (curves, n), divided by `unit`."""
        return self._run(_residuals, 1, x)

    def values(self, x: AnyArray) -> AnyArray:
        """Return each curve's sum of squares of those scaled residuals."""
        return self._run(_values, 1, x)

    def _run(self, work: Callable[..., Any], cost: int, *given: PyTree) -> Any:
        """Apply `work` to all the curves. It takes `cost` evaluations of each."""
        objective = self.split.objective
        dtype = objective.variables.dtype
        given = jax.tree.map(lambda leaf: leaf.astype(dtype), (self.unit, *given))
        whole = functools.partial(_in_blocks, work, self.split, self.mesh)
        if self.traced:
            return whole(self.operands, *given)

        def build() -> Any:
            with self.compiling():
                return keep(lambda: jax.jit(whole).lower(*abstract(arguments)).compile())

        arguments = self.operands, *given
        name = work, objective, self.split.shared, self.split.position, shapes_of(arguments)
        keep = on_disk(name) if self.mesh is None else at_once
        found = on_host(cached((name, self.mesh), build)(*arguments))
        self.spent += cost * len(given[1])
        return found


@dataclasses.dataclass
class OnTheHost:
    """An evaluator with the same methods as `InJax`, for a model in plain Python."""

    evaluate: PlainEvaluator
    unit: AnyArray

    @property
    def spent(self) -> int:
        return int(self.evaluate.spent.sum())

    def models(self, x: np.ndarray, steps: np.ndarray, box: Box) -> Quadratic:
        squares = SumOfSquares(self.evaluate, np.full(len(x), self.unit))
        return squares.measure(x, steps, box, np.arange(len(x)))

    def residuals(self, x: np.ndarray) -> np.ndarray:
        return self.evaluate(x[:, None], np.arange(len(x)))[:, 0] / self.unit

    def values(self, x: np.ndarray) -> np.ndarray:
        return (self.residuals(x) ** 2).sum(axis=1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(
    split: Split, x: Array, fun: Array, is_used: Array, box: Box, operands: tuple
) -> tuple[Array, Array]:
    """Return `x` and `fun` unchanged, with derivatives by the implicit function theorem.

    Args:
        split: The objective of one curve.
        x: The fitted parameters (curves, n).
        fun: The sum of squares of all curves at `x`.
        is_used: Whether each curve takes part in the fit.
        box: The bounds, with respect to which the answer can be differentiated.
        operands: The data, with respect to which it can be differentiated too.

    Returns:
        The pair `(x, fun)`.
    """
    return x, fun


@with_derivatives.defjvp
def _answer_jvp(split: Split, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Solve the arrowhead Newton system for the change in `x` that keeps the gradient zero.

    A parameter on a bound moves with that bound.
    """
    x, fun = with_derivatives(split, *primals)
    is_used, box, operands = primals[2:]
    moved_box, changes = tangents[3:]
    # A curve that is left out takes the place of one that is used, since 0 * NaN is not zero.
    rows = jnp.where(is_used, jnp.arange(len(x)), jnp.argmax(is_used))
    sizes = box.sizes_at(x)
    held = (x <= box.lower) | (x >= box.upper)
    carried = jnp.where(x <= box.lower, moved_box.lower, jnp.where(held, moved_box.upper, 0))

    def value_and_slopes(x: Array, operands: tuple) -> tuple[Array, Array]:
        def value(x: Array, row: Array) -> Array:
            return split.evaluate(*split.parts(x), split.objective.of_problem(operands, row)).value

        values = jax.vmap(value)(x[rows], rows)
        slopes = jax.vmap(jax.jacfwd(value))(x[rows], rows) * sizes
        return jnp.where(is_used, values, 0).sum(), jnp.where(is_used[:, None], slopes, 0)

    def column(axis: Array) -> Array:
        return jax.jvp(lambda x: value_and_slopes(x, operands)[1], (x,), (sizes * axis[None],))[1]

    change, slope_change = jax.jvp(value_and_slopes, (x, operands), (carried, changes))[1]
    hessian = jax.vmap(column, out_axes=2)(jnp.eye(x.shape[1], dtype=x.dtype))
    is_shared = np.array(split.shared)
    own = diagonal(hessian)
    own = jnp.where(is_shared[None, :], own.sum(axis=0, keepdims=True), own)
    weights = lax.stop_gradient(lax.rsqrt(jnp.where(own > 0, own, 1)))
    matrices = hessian * weights[:, :, None] * weights[:, None, :]
    pinned = held | (own <= 0)
    move = arrowhead_solution(matrices, -slope_change * weights, pinned, 0 * own, is_shared)[0]
    return (x, fun), (move * weights * sizes + carried, change)
