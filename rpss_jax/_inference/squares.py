"""A sum of squares, modelled by Gauss and Newton from central differences of its residuals."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from rpss_jax._base.trees import AnyArray, array_module, is_traced
from rpss_jax._inference import evaluator
from rpss_jax._inference.quadratic import Box, Quadratic, diagonal, dot, products, times

_NUMBERS_AT_ONCE = 2**18  # they stay in the processor's cache
_WIDEST = 0.04  # of a variable's size
_NOISE = 10  # a change in the residuals counts if it is so many times their rounding


@dataclasses.dataclass(frozen=True)
class SumOfSquares:
    evaluate: evaluator.Evaluator
    deviations: AnyArray  # (problems,): the size of a residual that adds 1

    convex: ClassVar[bool] = True

    @property
    def dtype(self) -> np.dtype:
        return self.evaluate.batch.layout.dtype

    @property
    def cost(self) -> int:
        return 2 * self.evaluate.batch.layout.size + 1

    def measure(self, x: AnyArray, steps: AnyArray, box: Box, problems: AnyArray) -> Quadratic:
        given = x, steps, box, problems
        if is_traced(x):
            return self._measure(*given)
        like: Any = self.evaluate.batch.objective.shapes.residuals  # None if not yet called
        width = max(1, _NUMBERS_AT_ONCE // (self.cost * np.size(like)))
        parts = [
            self._measure(*jax.tree.map(lambda each, at=first: each[at : at + width], given))
            for first in range(0, len(x), width)
        ]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def _measure(self, x: AnyArray, steps: AnyArray, box: Box, problems: AnyArray) -> Quadratic:
        module, size, eps = array_module([x]), x.shape[1], float(np.finfo(self.dtype).eps)
        steps = module.maximum(steps, 4 * eps * abs(x))
        above, below = (box.clip(x + side * steps, self.dtype) for side in (1, -1))
        axes = np.eye(size, dtype=bool)[None]
        points = [module.where(axes, each[:, None, :], x[:, None, :]) for each in (above, below)]
        points = module.concatenate([x[:, None, :], *points], axis=1).reshape(-1, size)
        found = self.evaluate(evaluator.residuals, module.repeat(problems, self.cost), points)
        found = found.reshape(len(x), self.cost, -1)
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


class Scatter(NamedTuple):
    """Sums over each problem's residuals, from which a robust loss's variance follows too."""

    unit: AnyArray  # the largest residual, in which the squares are measured
    squares: AnyArray  # of ψ, the half of the loss's derivative
    curvature: AnyArray  # ψ′
    weights: AnyArray  # what stands for ψ′ in the Gauss-Newton model
    points: AnyArray

    @classmethod
    def of(cls, residuals: AnyArray, points: AnyArray, loss: str, f_scale: Any) -> "Scatter":
        """`residuals` (problems, m) are as the loss rescaled them, and zero where left out."""
        module, left_out = array_module([residuals]), residuals.shape[1] - points
        unit = abs(residuals).max(axis=1)
        squares = (residuals / module.where(unit > 0, unit, 1)[:, None]) ** 2
        if loss == "linear":
            return cls(unit, squares.sum(axis=1), points, points, points)
        rho = module.clip((residuals / f_scale) ** 2, 1e-4, 80 if loss == "cauchy" else 1e30)
        if loss == "huber":
            weights, curvature = 1 / module.maximum(rho, 1), 1.0 * (rho <= 1)
        elif loss == "soft_l1":
            weights, curvature = (1 + rho / 4) / (1 + rho / 2) ** 2, (1 + rho / 2) ** -3
        else:
            inverse = module.exp(-rho)
            weights, curvature = -module.expm1(-rho) * inverse / rho, inverse * (2 * inverse - 1)
        squares = (squares * weights).sum(axis=1)
        curvature, weights = (each.sum(axis=1) - left_out for each in (curvature, weights))
        return cls(unit, squares, curvature, weights, points)

    def pooled(self) -> "Scatter":
        unit = self.unit.max(keepdims=True)
        squares = self.squares * (self.unit / np.where(unit > 0, unit, 1)) ** 2
        return Scatter(unit, *(each.sum(keepdims=True) for each in (squares, *self[2:])))

    def deviation(self, dof: AnyArray) -> AnyArray:
        """Its square is the rise of the sum at one standard error: Huber's E ψ² / E ψ′."""
        module = array_module([*self, dof])
        mean = module.maximum(self.curvature, 1) / module.maximum(self.points, 1)
        return self.unit * module.sqrt(self.squares / module.maximum(dof, 1) / mean)
