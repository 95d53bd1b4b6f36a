"""A sum of squares, modelled by Gauss and Newton from central differences of its residuals."""

import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np

from rpss_jax._base.trees import AnyArray, array_module, is_traced
from rpss_jax._inference.quadratic import Box, Quadratic, diagonal, dot, products, times
from rpss_jax._running.evaluator import Evaluator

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
            return self._measure(*given)
        like: Any = self.evaluate.objective.shapes.residuals  # None if not yet called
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
