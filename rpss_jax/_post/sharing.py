"""Compute the errors of curves that share some parameters, and the functions to profile for them.

The normal matrix of such a fit is a block arrowhead. For given shared parameters each curve is a
fit by itself, and what is left for the shared ones is a Schur complement. So the cost grows only in
proportion to the number of curves, except in `Joint`, which is meant for a few.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from rpss_jax._base.arrays import AnyArray, Numeric, array_module
from rpss_jax._post.joint import common_lengths, total_rounding
from rpss_jax._post.quadratic import (
    Box,
    Errors,
    Inverse,
    Quadratic,
    Surface,
    diagonal,
    dot,
    errors_of,
    inverted,
    on_a_bound,
    products,
    times,
)
from rpss_jax._run.evaluator import rows

# A model is measured again if its finite-difference steps were off by this factor or more.
_RESIZED = 8
# The most that a curve's own fit may have left to gain, as a fraction of its sum of squares.
_SLIGHT = 1e-3


class Blocks(NamedTuple):
    """The quadratic model of each curve, with the curve's own parameters eliminated."""

    x: np.ndarray  # (curves, n)
    model: Quadratic  # scaled so that all curves have the same lengths for the shared parameters
    held: np.ndarray  # which parameters are on a bound
    own: Inverse  # the inverse curvature of each curve's own parameters
    tangent: np.ndarray  # (curves, n, shared): how all parameters follow the shared ones
    reduced: Quadratic  # each curve's part of the model of the shared parameters

    @property
    def total(self) -> Quadratic:
        """The model of the shared parameters, summed over the curves into one lane."""
        parts = self.reduced
        return Quadratic(
            value=parts.value.sum(keepdims=True),
            gradient=parts.gradient.sum(axis=0, keepdims=True),
            curvature=parts.curvature.sum(axis=0, keepdims=True),
            lengths=parts.lengths[:1],
            steps=parts.lengths[:1],
            rounding=total_rounding(parts)[None],
            floor=parts.floor.sum(axis=0, keepdims=True),
        )


def eliminated(x: AnyArray, model: Quadratic, box: Box, shared: np.ndarray) -> Blocks:
    """Return the curves' models at `x`, with each curve's own parameters eliminated."""
    module = array_module([x, *model])
    held = on_a_bound(model, x, box)
    model = model.per(common_lengths(model, shared))
    (own,) = np.nonzero(~shared)
    identity = np.eye(len(shared), dtype=model.curvature.dtype)
    inverse = Inverse(0 * model.curvature, model.curvature[:, :, :0])
    if len(own):
        found = inverted(model.curvature[:, own][:, :, own], held[:, own], model.floor[:, own])
        places = np.where(shared, len(own), np.cumsum(~shared) - 1)  # The last is a row of zeros.
        matrix, null = (module.pad(each, ((0, 0), (0, 1), (0, 1)))[:, places] for each in found)
        inverse = Inverse(matrix[:, :, places], null[:, :, :-1])
    tangent = identity[None, :, shared] - products(inverse.matrix, model.curvature[:, :, shared])
    promise = dot(model.gradient, times(inverse.matrix, model.gradient))
    reduced = model._replace(
        value=model.value - module.where(promise < _SLIGHT * model.value, promise, 0),
        gradient=times(tangent.swapaxes(1, 2), model.gradient),
        curvature=products(model.curvature[:, shared], tangent),
        lengths=model.lengths[:, shared],
        steps=model.steps[:, shared],
        floor=times(tangent.swapaxes(1, 2) ** 2, model.floor * diagonal(model.curvature)),
    )
    return Blocks(x, model, held, inverse, tangent, reduced)


def shared_part(box: Box, shared: np.ndarray) -> Box:
    """Return the box of the shared parameters, as one lane."""
    return Box(*(each[:1, shared] for each in box))


def joint_errors(blocks: Blocks, box: Box, shared: np.ndarray) -> Errors:
    """Return for each curve the errors of its own parameters and of the shared ones."""
    module = array_module([blocks.x, *blocks.model])
    total = blocks.total
    tangent = blocks.tangent
    held = on_a_bound(total, blocks.x[:1, shared], shared_part(box, shared))
    common = inverted(total.curvature, held, total.floor)
    common = Inverse(*(module.broadcast_to(a, (len(tangent), *a.shape[1:])) for a in common))
    matrix = blocks.own.matrix + products(products(tangent, common.matrix), tangent.swapaxes(1, 2))
    # A curve's parameter follows the shared ones in proportion to the curve's share of their
    # curvature.
    parts = module.sqrt(diagonal(blocks.model.curvature)[:, shared].max(axis=1))
    parts = module.where(shared[None, :] | (parts == 0)[:, None], 1, parts[:, None])
    null = products(tangent, common.null) / parts[..., None]
    null = module.concatenate([blocks.own.null, null], axis=2)
    all_held = module.where(shared[None, :], held[:, np.cumsum(shared) - 1], blocks.held)
    return errors_of(Inverse(matrix, null), blocks.model, all_held, box)


@dataclasses.dataclass(frozen=True)
class Curves:
    """The curves that take part in a global fit."""

    surface: Surface  # the sum of squares of a single curve
    problems: np.ndarray  # the curves' indices among the problems of `surface`
    box: Box  # (curves, n)
    shared: np.ndarray  # (n,): whether each parameter is shared

    @property
    def shared_box(self) -> Box:
        return shared_part(self.box, self.shared)

    def measured(self, x: np.ndarray, steps: np.ndarray) -> tuple[Quadratic, int]:
        """Return each curve's model at `x`, and the evaluations taken.

        It tries up to three times, until the finite-difference steps are of a suitable size.
        """
        for attempt in (1, 2, 3):
            model = self.surface.measure(x, steps, self.box, self.problems)
            spent = attempt * len(x)
            ratios = (model.steps / steps)[self.box.lower < self.box.upper]
            steps = model.steps
            if np.all((ratios < _RESIZED) & (_RESIZED * ratios > 1)):
                break
        return model, spent * self.surface.cost


@dataclasses.dataclass
class Projected:
    """A `Surface` of the shared parameters, which refits each curve's own at every point."""

    curves: Curves
    # A function that refits each curve's own parameters, starting from points (curves, n).
    refit: Callable[[np.ndarray], np.ndarray]
    charge: Callable[[int], None]  # counts evaluations
    best: Blocks  # the models at the lowest point so far
    # The last few points, each with its finite-difference steps, from which to start refits.
    recent: list[tuple[np.ndarray, np.ndarray]] = dataclasses.field(default_factory=list)

    cost = 1  # `refit` and `charge` do the counting
    convex: ClassVar[bool] = True

    @property
    def dtype(self) -> np.dtype:
        return self.curves.surface.dtype

    def measure(self, x: np.ndarray, steps: np.ndarray, box: Box, problems: Numeric) -> Quadratic:
        totals = [self.at(point).total for point in x]
        model = jax.tree.map(lambda *leaves: np.concatenate(leaves), *totals)
        # Along a valley of equal minima the gradient is noise, which a step would follow far.
        null = inverted(model.curvature, box.lower >= box.upper, model.floor).null
        noise = times(null, times(null.swapaxes(1, 2), model.gradient))
        return model._replace(gradient=model.gradient - noise, steps=steps)

    def at(self, point: np.ndarray) -> Blocks:
        """Refit the curves with the shared parameters at `point`, and return their models.

        The curves' own parameters start from their values at the nearest point that was kept.
        """
        shared = self.curves.shared
        best = self.best
        if np.array_equal(point, best.x[0, shared]):
            return best
        x, steps = min(
            [(best.x, best.model.steps), *self.recent],
            key=lambda pair: abs((pair[0][0, shared] - point) / best.reduced.lengths[0]).sum(),
        )
        x = x.copy()
        x[:, shared] = point
        x = self.refit(x)
        model, spent = self.curves.measured(x, steps)
        self.charge(spent)
        blocks = eliminated(x, model, self.curves.box, shared)
        if np.isfinite(value := blocks.total.value[0]):
            self.recent = [(x, model.steps), *self.recent[: 2 * len(point)]]
            # As in a descent, a point is accepted if it is lower to within rounding.
            self.best = blocks if value < (best.total.value + best.total.rounding)[0] else best
        return blocks


@dataclasses.dataclass(frozen=True)
class Joint:
    """A `Surface` of all the parameters as one vector, for a few curves.

    The vector holds the shared parameters, and then each curve's own.
    """

    curves: Curves

    convex: ClassVar[bool] = True

    @property
    def dtype(self) -> np.dtype:
        return self.curves.surface.dtype

    @property
    def cost(self) -> int:
        return self.curves.surface.cost * len(self.curves.problems)

    @property
    def places(self) -> np.ndarray:
        """The index in the vector of each parameter of each curve, with shape (curves, n)."""
        shared = self.curves.shared
        count = len(self.curves.problems)
        places = np.empty((count, len(shared)), int)
        places[:, shared] = np.arange(shared.sum())
        places[:, ~shared] = shared.sum() + np.arange(count * (~shared).sum()).reshape(count, -1)
        return places

    def joined(self, table: np.ndarray) -> np.ndarray:
        """Return a `table` (curves, n) as one lane of the joint vector."""
        vector = np.zeros((1, self.places.max() + 1), table.dtype)
        vector[0, self.places] = table
        return vector

    def measure(self, x: np.ndarray, steps: np.ndarray, box: Box, problems: Numeric) -> Quadratic:
        places = self.places
        count, size = x.shape
        apart = jax.tree.map(lambda a: a[:, places].reshape(-1, places.shape[1]), (x, steps, box))
        rows = np.tile(self.curves.problems, count)
        each = self.curves.surface.measure(apart[0], apart[1], apart[2], rows)
        each = jax.tree.map(lambda a: a.reshape(count, -1, *a.shape[1:]), each.per(apart[1]))
        gradient = np.zeros((count, size))
        curvature = np.zeros((count, size, size))
        shortest = np.full((count, size), np.inf)
        for curve, own in enumerate(places):
            gradient[:, own] += each.gradient[:, curve]
            curvature[:, own[:, None], own] += each.curvature[:, curve]
            shortest[:, own] = np.minimum(shortest[:, own], each.steps[:, curve])
        value = each.value.sum(axis=1)
        rounding = each.rounding.sum(axis=1)
        raw = Quadratic(
            value,
            gradient,
            curvature,
            steps,
            shortest,
            rounding,
            each.floor.max(axis=(1, 2))[:, None] + 0 * x,
        )
        return Quadratic.normalized(raw, box.sizes_at(x))


@dataclasses.dataclass(frozen=True)
class AmongMany:
    """A `Surface` of one curve's parameters, in which all other curves are approximated.

    The others enter by their quadratic model of the shared parameters. One curve among many moves
    those parameters so little that the model holds.
    """

    curves: Curves
    blocks: Blocks
    total: Quadratic

    convex: ClassVar[bool] = True

    @property
    def dtype(self) -> np.dtype:
        return self.curves.surface.dtype

    @property
    def cost(self) -> int:
        return self.curves.surface.cost

    def measure(self, x: np.ndarray, steps: np.ndarray, box: Box, problems: Numeric) -> Quadratic:
        (shared,) = np.nonzero(self.curves.shared)
        own = rows(self.blocks.reduced, problems)
        model = self.curves.surface.measure(x, steps, box, self.curves.problems[problems])
        model = model.per(self.blocks.model.lengths[problems])
        gradient = self.total.gradient - own.gradient
        curvature = self.total.curvature - own.curvature
        moved = (x[:, shared] - self.blocks.x[0, shared]) / own.lengths
        model.gradient[:, shared] += gradient + times(curvature, moved)
        model.curvature[:, shared[:, None], shared] += curvature
        value = model.value + dot(moved, 2 * gradient + times(curvature, moved))
        return Quadratic.normalized(model._replace(value=value), box.sizes_at(x))
