"""A quadratic model of a χ², or of twice a negative log-likelihood, in each lane."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np
from jax import lax

from rpss_jax._base import algebra
from rpss_jax._base.arrays import AnyArray, array_module, is_traced
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._result.parameters import FIXED, FREE, ON_A_BOUND, UNDETERMINED
from rpss_jax._run.evaluator import Evaluator

_NEAR_A_BOUND = 1e-3  # lengths
_SHARE = 1e-3  # a parameter with more than this part in an undetermined direction is so too
_PASSES = 3  # in each, the variables that a step would take out of the box are pinned to it


class Box(NamedTuple):
    """Each is (lanes, n)."""

    lower: AnyArray
    upper: AnyArray
    sizes: AnyArray  # how large a variable is taken to be while it is near zero

    def sizes_at(self, x: AnyArray) -> AnyArray:
        return array_module([x, self.sizes]).maximum(abs(x), self.sizes)

    def clip(self, x: AnyArray, dtype: np.dtype) -> AnyArray:
        """The nearest point that the user's function can be given."""
        return (
            array_module([x, *self]).clip(x, self.lower, self.upper).astype(dtype).astype(x.dtype)
        )


class Quadratic(NamedTuple):
    """At x + d · lengths it is value + 2 gradient · d + d · curvature · d."""

    value: AnyArray  # +inf where there is no model
    gradient: AnyArray
    curvature: AnyArray  # at most 1 on the diagonal, whatever the units
    lengths: AnyArray
    steps: AnyArray  # for the differences at the next point
    rounding: AnyArray  # of the value
    floor: AnyArray  # for each variable: a curvature along it below this may be zero

    @classmethod
    def normalized(cls, raw: "Quadratic", sizes: AnyArray) -> "Quadratic":
        """`raw` in the lengths over which each variable adds 1, or else in its `sizes`."""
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
        """The same model in other lengths."""
        ratios = lengths / self.lengths
        curvature = self.curvature * ratios[:, :, None] * ratios[:, None, :]
        return self._replace(gradient=self.gradient * ratios, curvature=curvature, lengths=lengths)

    def gain(self, step: AnyArray) -> AnyArray:
        """The predicted reduction, for a step in lengths."""
        return -dot(step, 2 * self.gradient + times(self.curvature, step))


class Surface(Protocol):
    """The function that is modelled. A rise of 1 is one standard error."""

    convex: ClassVar[bool]  # whether a model's curvature is never negative

    @property
    def dtype(self) -> np.dtype:
        """Of the points that it can be given."""

    @property
    def cost(self) -> int:
        """Evaluations for one model."""

    def measure(self, x: AnyArray, steps: AnyArray, box: Box, problems: AnyArray) -> Quadratic: ...


class Step(NamedTuple):
    """In the model's lengths."""

    move: AnyArray
    tangent: AnyArray  # how the minimum follows a unit move of the variables that are held


def newton_step(
    model: Quadratic, x: AnyArray, box: Box, held: AnyArray, damping: AnyArray, convex: bool
) -> Step:
    """Towards the model's minimum in the box. `damping` (lanes, n) is added to the diagonal."""
    module, identity = array_module([x, *model]), np.eye(x.shape[1], dtype=bool)[None]
    least, most = ((side - x) / model.lengths for side in (box.lower, box.upper))
    pinned = held | ((least >= 0) & (model.gradient >= 0)) | ((most <= 0) & (model.gradient <= 0))
    ridge = damping + max(1e-12, 4 * float(np.finfo(x.dtype).eps))
    driven = held.astype(x.dtype)

    def solved(passes: _Passes) -> _Passes:
        pinned, forced = passes.pinned, passes.forced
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
    left: AnyArray  # passes


class Inverse(NamedTuple):
    matrix: AnyArray  # of the determined directions, and zero for the variables that are held
    null: AnyArray  # its columns are the other directions, or zero


def inverted(curvature: AnyArray, held: AnyArray, floor: AnyArray) -> Inverse:
    module, identity = array_module([curvature]), np.eye(held.shape[1], dtype=bool)[None]
    is_out = held[:, :, None] | held[:, None, :]
    values, vectors = module.linalg.eigh(module.where(is_out, identity, curvature))
    floors = times(vectors.swapaxes(1, 2) ** 2, module.where(held, 0, floor))
    is_null = values < floors + 30 * float(np.finfo(curvature.dtype).eps)
    weights = module.where(is_null, 0, 1 / module.where(is_null, 1, values))
    matrix = products(vectors * weights[:, None, :], vectors.swapaxes(1, 2))
    return Inverse(module.where(is_out, 0, matrix), module.where(is_null[:, None, :], vectors, 0))


def on_a_bound(model: Quadratic, x: AnyArray, box: Box) -> AnyArray:
    room = array_module([x, *box]).minimum(x - box.lower, box.upper - x)
    return room <= _NEAR_A_BOUND * array_module(model).minimum(model.lengths, box.sizes_at(x))


class Errors(NamedTuple):
    """As a `Fit` holds them, with an axis of problems."""

    stderr: AnyArray
    covariance: AnyArray
    raw_correlation: AnyArray  # which holds only between two different, free parameters
    marks: AnyArray

    @property
    def correlation(self) -> AnyArray:
        """The matrices in full, with NaN for the parameters that have no error."""
        is_free, module = self.marks == FREE, array_module(self)
        factors, own = (
            module.where(is_kept, 1, np.nan).astype(self.stderr.dtype)
            for is_kept in (is_free, is_free | (self.marks == UNDETERMINED))
        )
        return _scaled_with_diagonal(self.raw_correlation, factors, own)


def errors_of(inverse: Inverse, model: Quadratic, held: AnyArray, box: Box) -> Errors:
    """`inverse` is in the lengths of `model`. Where that has no value, all is NaN."""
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
    module, factors = array_module([stderr, correlation, marks]), stderr
    if is_traced(marks) or marks.any():
        factors = module.where(marks == FREE, stderr, np.nan)
        stderr = module.where(marks == UNDETERMINED, np.inf, factors)
    covariance = _scaled_with_diagonal(correlation, factors, stderr * stderr)
    return Errors(stderr, covariance, correlation, marks)


def _scaled_with_diagonal(matrices: AnyArray, factors: AnyArray, own: AnyArray) -> AnyArray:
    """Multiply each lane's rows and columns by its `factors`, and put `own` on the diagonal."""
    module, (count, size) = array_module([matrices, factors, own]), factors.shape
    if module is np:  # which is slow to broadcast along such short axes
        scaled = np.einsum("ki,kij,kj->kij", factors, matrices, factors, order="C")
        scaled.reshape(count, -1)[:, :: size + 1] = own
        return scaled
    # Without the barriers, XLA would work these out again for every entry.
    factors, own = fusion_barrier(factors), fusion_barrier(own)
    scaled = factors[:, :, None] * matrices * factors[:, None, :]
    return module.where(np.eye(size, dtype=bool)[None], own[:, :, None], scaled)


def diagonal(matrices: AnyArray) -> AnyArray:
    return array_module([matrices]).diagonal(matrices, axis1=1, axis2=2)


def dot(first: AnyArray, second: AnyArray) -> AnyArray:
    if is_traced(first) or is_traced(second):
        return (first * second).sum(axis=-1)
    return np.einsum("...i,...i->...", first, second)  # far quicker than `sum` over a short axis


def times(matrices: AnyArray, vectors: AnyArray) -> AnyArray:
    return dot(matrices, vectors[:, None, :])


def products(first: AnyArray, second: AnyArray) -> AnyArray:
    """Return the matrix product in each lane, in full precision."""
    if array_module([first, second]) is np:
        return first @ second
    return jax.vmap(algebra.small_product)(first, second)


def linear_solution(matrix: AnyArray, ridge: AnyArray, sides: AnyArray, convex: bool) -> AnyArray:
    """Solve each lane's symmetric system, with `ridge` added to its diagonal."""
    module = array_module([matrix, ridge, sides])
    if not convex:  # along a negative curvature too, the step must go downhill
        values, vectors = module.linalg.eigh(matrix)
        matrix = products(vectors * abs(values)[:, None, :], vectors.swapaxes(1, 2))
    identity = np.eye(ridge.shape[1], dtype=matrix.dtype)[None]
    matrix = matrix + identity * ridge[:, None, :]
    if module is np:
        return np.linalg.solve(matrix, sides)
    # Plain arithmetic fuses, where a factorization would be a call of a library for each lane.
    return products(jax.vmap(algebra.inverted)(matrix), sides)


# A sum of squares, modelled by Gauss and Newton from central differences of its residuals.


_NUMBERS_AT_ONCE = 2**18  # they stay in the processor's cache
_WIDEST = 0.04  # of a variable's size
_NOISE = 10  # a change in the residuals counts if it is so many times their rounding


@dataclasses.dataclass(frozen=True)
class SumOfSquares:
    evaluate: Evaluator
    deviations: AnyArray  # (problems,): the size of a residual that adds 1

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
        like: Any = self.evaluate.objective.shapes.residuals  # None if not yet called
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
        module, size, eps = array_module([x]), x.shape[1], float(np.finfo(dtype).eps)
        steps = module.maximum(steps, 4 * eps * abs(x))
        above, below = (box.clip(x + side * steps, dtype) for side in (1, -1))
        axes = np.eye(size, dtype=bool)[None]
        points = [module.where(axes, each[:, None, :], x[:, None, :]) for each in (above, below)]
        points = module.concatenate([x[:, None, :], *points], axis=1)
        found = self.evaluate(points, problems)
        centre, ahead, behind = found[:, :1], found[:, 1 : size + 1], found[:, size + 1 :]
        if is_traced(found) or not np.isfinite(found).all():  # at a wall, one side must do
            fine = [module.isfinite(each).all(axis=2) for each in (ahead, behind)]
            ahead, behind = (
                module.where(a[..., None], b, centre)
                for a, b in zip(fine, (ahead, behind), strict=True)
            )
            above, below = module.where(fine[0], above, x), module.where(fine[1], below, x)
        deviations = module.asarray(self.deviations)[problems][:, None]
        centre, rows = centre[:, 0] / deviations, (ahead - behind) / deviations[..., None]
        widths = module.where(above > below, above - below, steps)
        value, normal = dot(centre, centre), products(rows, rows.swapaxes(1, 2))

        changes = module.sqrt(diagonal(normal))
        # The residuals' terms, which set their rounding. An offset overstates them.
        terms = module.maximum(module.sqrt(value), (changes * (abs(x) / widths)).max(axis=1))
        noise, share = eps * terms, max(eps ** (1 / 3), 1e-4)
        is_felt = changes > _NOISE * noise[:, None]
        wanted = module.minimum(share * terms, module.maximum(value**0.5 / 30, eps**0.6 * terms))
        steps = module.where(changes > 0, widths * (wanted[:, None] / changes), np.inf)
        error = noise[:, None] / module.where(is_felt, changes, np.inf) + share**2
        raw = Quadratic(
            value=value,
            gradient=module.where(is_felt, times(rows, centre), 0),
            curvature=module.where(is_felt[:, :, None] & is_felt[:, None, :], normal, 0),
            lengths=widths,
            steps=module.fmin(steps, _WIDEST * box.sizes_at(x)),
            rounding=noise * (noise + 2 * module.sqrt(value / centre.shape[1])) + eps * value**0.5,
            floor=(3 * error) ** 2,
        )
        return Quadratic.normalized(raw, box.sizes_at(x))
