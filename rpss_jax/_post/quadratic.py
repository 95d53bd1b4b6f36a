"""Build and solve quadratic models of a χ², or of twice a negative log-likelihood.

The module has the model, its Newton step within bounds, and the errors that follow from it. The
code runs on NumPy arrays and on traced ones, with a leading axis of lanes.
"""

import dataclasses
from typing import ClassVar, NamedTuple, Protocol

import jax
import numpy as np
from jax import lax

from rpss_jax._base import algebra
from rpss_jax._base.arrays import AnyArray, PyTree, array_module, is_traced
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._result.parameters import FIXED, FREE, ON_A_BOUND, UNDETERMINED
from rpss_jax._run.evaluator import Evaluator

_NEAR_A_BOUND = 1e-3  # a parameter within this many of its lengths of a bound counts as on it
# A parameter is undetermined if it has a larger component than this in an undetermined direction.
_SHARE = 1e-3
# The most solves for one Newton step. After each, the variables that would leave the box are pinned
# to its bounds.
_PASSES = 3


class Box(NamedTuple):
    """The bounds and typical sizes of the variables, each of shape (lanes, n)."""

    lower: AnyArray
    upper: AnyArray
    sizes: AnyArray  # how large a variable is taken to be while it is near zero

    def sizes_at(self, x: AnyArray) -> AnyArray:
        """Return the magnitude of each variable at `x`, which is at least `sizes`."""
        return array_module([x, self.sizes]).maximum(abs(x), self.sizes)

    def clip(self, x: AnyArray, dtype: np.dtype) -> AnyArray:
        """Return the nearest point that is in the box and that `dtype` can represent."""
        return (
            array_module([x, *self]).clip(x, self.lower, self.upper).astype(dtype).astype(x.dtype)
        )


class Quadratic(NamedTuple):
    """A quadratic model of a function around a point x, in scaled variables.

    At x + d · lengths the model is value + 2 gradient · d + d · curvature · d.
    """

    value: AnyArray  # +inf where there is no model
    gradient: AnyArray
    curvature: AnyArray  # at most 1 on the diagonal, whatever the units
    lengths: AnyArray  # the unit in which each variable's step d is measured
    steps: AnyArray  # the finite-difference steps to use at the next point
    rounding: AnyArray  # the rounding error of `value`
    floor: AnyArray  # per variable: a curvature below this cannot be told from zero

    @classmethod
    def normalized(cls, raw: "Quadratic", sizes: AnyArray) -> "Quadratic":
        """Return `raw` rescaled so that the diagonal of its curvature has magnitude 1.

        A variable without curvature gets its entry of `sizes` as its length. A model that is not
        finite gets the value +inf.
        """
        module = array_module(raw)
        is_finite = module.isfinite(raw.value + raw.gradient.sum(1) + raw.curvature.sum((1, 2)))
        curvature = module.where(is_finite[:, None, None], raw.curvature, 0)
        roots = module.sqrt(abs(diagonal(curvature)))
        factors = module.where(
            roots > 0, 1 / module.where(roots > 0, roots, 1), sizes / raw.lengths
        )
        return raw._replace(
            value=module.where(is_finite, raw.value, np.inf),
            gradient=module.where(is_finite[:, None], raw.gradient, 0) * factors,
            curvature=curvature * factors[:, :, None] * factors[:, None, :],
            lengths=raw.lengths * factors,
            rounding=module.where(is_finite, raw.rounding, 0),
        )

    def per(self, lengths: AnyArray) -> "Quadratic":
        """Return the same model, expressed in other `lengths`."""
        ratios = lengths / self.lengths
        curvature = self.curvature * ratios[:, :, None] * ratios[:, None, :]
        return self._replace(gradient=self.gradient * ratios, curvature=curvature, lengths=lengths)

    def gain(self, step: AnyArray) -> AnyArray:
        """Return the predicted reduction for a `step` that is given in the model's lengths."""
        return -dot(step, 2 * self.gradient + times(self.curvature, step))


class Surface(Protocol):
    """A function that can be modelled, scaled so that it rises by 1 at one standard error."""

    convex: ClassVar[bool]  # whether a model's curvature is never negative

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the points that the function is given."""

    @property
    def cost(self) -> int:
        """The number of evaluations that one model takes."""

    def measure(self, x: AnyArray, steps: AnyArray, box: Box, problems: AnyArray) -> Quadratic:
        """Return the models of these `problems` at `x`, with these finite-difference `steps`."""


class Step(NamedTuple):
    """A Newton step, in the model's lengths."""

    move: AnyArray
    tangent: AnyArray  # how the minimum follows a unit move of the variables that are held


def newton_step(
    model: Quadratic, x: AnyArray, box: Box, held: AnyArray, damping: AnyArray, convex: bool
) -> Step:
    """Return a Newton step towards the model's minimum within the box.

    Args:
        model: The model at `x`.
        x: The current points (lanes, n).
        box: The bounds.
        held: A mask of the variables that must not move.
        damping: What to add to the diagonal of the curvature (lanes, n).
        convex: Whether the curvature is known to have no negative eigenvalue.

    Returns:
        The move, and how the minimum follows a move of the `held` variables.
    """
    module = array_module([x, *model])
    identity = np.eye(x.shape[1], dtype=bool)[None]
    least, most = ((side - x) / model.lengths for side in (box.lower, box.upper))
    pinned = held | ((least >= 0) & (model.gradient >= 0)) | ((most <= 0) & (model.gradient <= 0))
    ridge = damping + max(1e-12, 4 * float(np.finfo(x.dtype).eps))
    driven = held.astype(x.dtype)

    def solved(passes: _Passes) -> _Passes:
        pinned = passes.pinned
        forced = passes.forced
        matrix = module.where(pinned[:, :, None] | pinned[:, None, :], identity, model.curvature)
        given = module.stack([forced, driven], axis=-1)
        pulls = products(model.curvature, given) + module.stack([model.gradient, 0 * x], axis=-1)
        found = linear_solution(matrix, ridge, module.where(pinned[..., None], 0, -pulls), convex)
        wanted, tangent = module.moveaxis(module.where(pinned[..., None], given, found), -1, 0)
        move = module.clip(wanted, least, most)
        leaves = move != wanted
        left = module.where(leaves.any(), passes.left - 1, 0)
        return _Passes(
            pinned | leaves, module.where(leaves, move, forced), Step(move, tangent), left
        )

    zeros = module.zeros_like(x)
    passes = _Passes(pinned, zeros, Step(zeros, zeros), np.int32(_PASSES))
    if module is not np:
        return lax.while_loop(lambda passes: passes.left > 0, solved, passes).step
    while passes.left:
        passes = solved(passes)
    return passes.step


class _Passes(NamedTuple):
    """The state of `newton_step`, which pins to the box the variables that would leave it."""

    pinned: AnyArray
    forced: AnyArray  # the move of each pinned variable
    step: Step
    left: AnyArray  # the number of passes left


class Inverse(NamedTuple):
    """The pseudo-inverse of a curvature matrix, and its null space."""

    matrix: AnyArray  # the inverse in the determined directions, and zero for held variables
    null: AnyArray  # each column is an undetermined direction, or zero


def inverted(curvature: AnyArray, held: AnyArray, floor: AnyArray) -> Inverse:
    """Invert `curvature` in the variables that are not `held`.

    A direction whose eigenvalue is below the noise `floor` counts as undetermined.
    """
    module = array_module([curvature])
    identity = np.eye(held.shape[1], dtype=bool)[None]
    is_out = held[:, :, None] | held[:, None, :]
    values, vectors = module.linalg.eigh(module.where(is_out, identity, curvature))
    floors = times(vectors.swapaxes(1, 2) ** 2, module.where(held, 0, floor))
    is_null = values < floors + 30 * float(np.finfo(curvature.dtype).eps)
    weights = module.where(is_null, 0, 1 / module.where(is_null, 1, values))
    matrix = products(vectors * weights[:, None, :], vectors.swapaxes(1, 2))
    return Inverse(module.where(is_out, 0, matrix), module.where(is_null[:, None, :], vectors, 0))


def on_a_bound(model: Quadratic, x: AnyArray, box: Box) -> AnyArray:
    """Return a mask of the variables that lie on a bound, or negligibly far from one."""
    room = array_module([x, *box]).minimum(x - box.lower, box.upper - x)
    return room <= _NEAR_A_BOUND * array_module(model).minimum(model.lengths, box.sizes_at(x))


class Errors(NamedTuple):
    """The error bars as a `Fit` holds them, with a leading axis of problems."""

    stderr: AnyArray
    covariance: AnyArray
    raw_correlation: AnyArray  # valid only between two different, free parameters
    marks: AnyArray  # per parameter: FREE, FIXED, ON_A_BOUND or UNDETERMINED

    @property
    def correlation(self) -> AnyArray:
        """The full correlation matrices, with NaN for the parameters that have no error."""
        is_free = self.marks == FREE
        module = array_module(self)
        factors, own = (
            module.where(is_kept, 1, np.nan).astype(self.stderr.dtype)
            for is_kept in (is_free, is_free | (self.marks == UNDETERMINED))
        )
        return _scaled_with_diagonal(self.raw_correlation, factors, own)


def errors_of(inverse: Inverse, model: Quadratic, held: AnyArray, box: Box) -> Errors:
    """Return the errors that follow from `inverse`, which is in the lengths of `model`.

    They are NaN in a lane whose model has no finite value.
    """
    module = array_module([*inverse, held])
    is_known = module.isfinite(model.value)[:, None]
    parts = module.sqrt((inverse.null**2).sum(axis=2))
    is_null = is_known & (
        parts > module.clip(module.sqrt(model.floor.max(axis=1)), _SHARE, 0.1)[:, None]
    )
    marks = module.where(held & is_known, ON_A_BOUND, module.where(is_null, UNDETERMINED, FREE))
    marks = module.where(box.lower < box.upper, marks, FIXED).astype(np.int8)
    roots = module.where((marks == FREE) & is_known, module.sqrt(diagonal(inverse.matrix)), np.nan)
    correlation = inverse.matrix / roots[:, :, None] / roots[:, None, :]
    return marked_errors(roots * model.lengths, correlation, marks)


def marked_errors(stderr: AnyArray, correlation: AnyArray, marks: AnyArray) -> Errors:
    """Build the covariances, with NaN or +inf for each parameter whose mark is not `FREE`."""
    module = array_module([stderr, correlation, marks])
    factors = stderr
    if is_traced(marks) or marks.any():
        factors = module.where(marks == FREE, stderr, np.nan)
        stderr = module.where(marks == UNDETERMINED, np.inf, factors)
    covariance = _scaled_with_diagonal(correlation, factors, stderr * stderr)
    return Errors(stderr, covariance, correlation, marks)


def _scaled_with_diagonal(matrices: AnyArray, factors: AnyArray, own: AnyArray) -> AnyArray:
    """Multiply each lane's rows and columns by its `factors`, and put `own` on the diagonal."""
    module = array_module([matrices, factors, own])
    count, size = factors.shape
    if module is np:  # NumPy is slow to broadcast along such short axes
        scaled = np.einsum("ki,kij,kj->kij", factors, matrices, factors, order="C")
        scaled.reshape(count, -1)[:, :: size + 1] = own
        return scaled
    # Without the barriers, XLA would work these out again for every entry.
    factors = fusion_barrier(factors)
    own = fusion_barrier(own)
    scaled = factors[:, :, None] * matrices * factors[:, None, :]
    return module.where(np.eye(size, dtype=bool)[None], own[:, :, None], scaled)


def diagonal(matrices: AnyArray) -> AnyArray:
    return array_module([matrices]).diagonal(matrices, axis1=1, axis2=2)


def dot(first: AnyArray, second: AnyArray) -> AnyArray:
    """Return the dot products along the last axis."""
    if is_traced(first) or is_traced(second):
        return (first * second).sum(axis=-1)
    return np.einsum("...i,...i->...", first, second)  # far quicker than `sum` over a short axis


def times(matrices: AnyArray, vectors: AnyArray) -> AnyArray:
    """Return the product of each lane's matrix and vector."""
    return dot(matrices, vectors[:, None, :])


def products(first: AnyArray, second: AnyArray) -> AnyArray:
    """Return the matrix product in each lane, in full precision."""
    if array_module([first, second]) is np:
        return first @ second
    return jax.vmap(algebra.small_product)(first, second)


def linear_solution(matrix: AnyArray, ridge: AnyArray, sides: AnyArray, convex: bool) -> AnyArray:
    """Solve each lane's symmetric system, with `ridge` added to its diagonal."""
    module = array_module([matrix, ridge, sides])
    if not convex:  # the step must go downhill along a negative curvature too
        values, vectors = module.linalg.eigh(matrix)
        matrix = products(vectors * abs(values)[:, None, :], vectors.swapaxes(1, 2))
    identity = np.eye(ridge.shape[1], dtype=matrix.dtype)[None]
    matrix = matrix + identity * ridge[:, None, :]
    if module is np:
        return np.linalg.solve(matrix, sides)
    # Plain arithmetic fuses, where a factorization would be a call of a library for each lane.
    return products(jax.vmap(algebra.inverted)(matrix), sides)


_NUMBERS_AT_ONCE = 2**18  # the most residuals in one block, so that they stay in the cache
_WIDEST = 0.04  # the longest finite-difference step, as a fraction of the variable's size
_NOISE = 10  # a change in the residuals counts if it is this many times their rounding error


@dataclasses.dataclass(frozen=True)
class SumOfSquares:
    """A `Surface` for a sum of squares, with Gauss-Newton models from central differences."""

    evaluate: Evaluator
    deviations: AnyArray  # (problems,): the size of a residual that adds 1 to the sum

    convex: ClassVar[bool] = True

    @property
    def dtype(self) -> np.dtype:
        return self.evaluate.dtype

    @property
    def cost(self) -> int:
        return 2 * self.evaluate.size + 1

    def measure(self, x: AnyArray, steps: AnyArray, box: Box, problems: AnyArray) -> Quadratic:
        given = x, steps, box, problems
        if is_traced(x):
            return self.measure_at_once(*given, self.dtype)
        like: PyTree = self.evaluate.objective.shapes.residuals  # None if not yet called
        width = max(1, _NUMBERS_AT_ONCE // (self.cost * np.size(like)))
        parts = [
            self.measure_at_once(
                *jax.tree.map(lambda each, at=first: each[at : at + width], given), dtype=self.dtype
            )  # type: ignore[misc]
            for first in range(0, len(x), width)
        ]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def measure_at_once(
        self, x: AnyArray, steps: AnyArray, box: Box, problems: AnyArray, dtype: np.dtype
    ) -> Quadratic:
        """Return the models of a block of points, for a function of this `dtype`."""
        module = array_module([x])
        size = x.shape[1]
        eps = float(np.finfo(dtype).eps)
        steps = module.maximum(steps, 4 * eps * abs(x))
        above, below = (box.clip(x + side * steps, dtype) for side in (1, -1))
        axes = np.eye(size, dtype=bool)[None]
        points = [module.where(axes, each[:, None, :], x[:, None, :]) for each in (above, below)]
        points = module.concatenate([x[:, None, :], *points], axis=1)
        found = self.evaluate(points, problems)
        centre = found[:, :1]
        ahead = found[:, 1 : size + 1]
        behind = found[:, size + 1 :]
        # Where the residuals are not finite on one side, the difference is one-sided.
        if is_traced(found) or not np.isfinite(found).all():
            fine = [module.isfinite(each).all(axis=2) for each in (ahead, behind)]
            ahead, behind = (
                module.where(a[..., None], b, centre)
                for a, b in zip(fine, (ahead, behind), strict=True)
            )
            above, below = module.where(fine[0], above, x), module.where(fine[1], below, x)
        deviations = module.asarray(self.deviations)[problems][:, None]
        centre = centre[:, 0] / deviations
        rows = (ahead - behind) / deviations[..., None]
        widths = module.where(above > below, above - below, steps)
        value = dot(centre, centre)
        normal = products(rows, rows.swapaxes(1, 2))

        changes = module.sqrt(diagonal(normal))
        # The size of the terms that make up the residuals, which sets their rounding error. A
        # variable with a large offset overstates it.
        terms = module.maximum(module.sqrt(value), (changes * (abs(x) / widths)).max(axis=1))
        noise = eps * terms
        share = max(eps ** (1 / 3), 1e-4)
        is_above_noise = changes > _NOISE * noise[:, None]
        wanted = module.minimum(share * terms, module.maximum(value**0.5 / 30, eps**0.6 * terms))
        steps = module.where(changes > 0, widths * (wanted[:, None] / changes), np.inf)
        error = noise[:, None] / module.where(is_above_noise, changes, np.inf) + share**2
        raw = Quadratic(
            value=value,
            gradient=module.where(is_above_noise, times(rows, centre), 0),
            curvature=module.where(
                is_above_noise[:, :, None] & is_above_noise[:, None, :], normal, 0
            ),
            lengths=widths,
            steps=module.fmin(steps, _WIDEST * box.sizes_at(x)),
            rounding=noise * (noise + 2 * module.sqrt(value / centre.shape[1])) + eps * value**0.5,
            floor=(3 * error) ** 2,
        )
        return Quadratic.normalized(raw, box.sizes_at(x))
