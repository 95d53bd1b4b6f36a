"""The errors of a fit with a robust loss, by Huber's sandwich estimate (Robust Statistics, 1981).

The covariance is that of a plain fit to the unweighted residuals, with a variance of
mean(ψ²) / mean(ψ′)², where ψ is the slope of the loss.
"""

from typing import Any, NamedTuple

import numpy as np

from rpss_jax._base.trees import AnyArray, array_module

_NORMAL_POINTS = np.linspace(-6, 6, 241)
_NORMAL_WEIGHTS = np.exp(-(_NORMAL_POINTS**2) / 2) / np.exp(-(_NORMAL_POINTS**2) / 2).sum()


class Loss(NamedTuple):
    name: str
    scale: Any  # `f_scale`, in the units of the residuals, for each problem (k,)

    def unweighted(self, residuals: AnyArray) -> AnyArray:
        """The user's own (k, p, m), from those whose squares add up to the loss."""
        module = array_module([residuals, self.scale])
        rho = (residuals / self.scale[:, None, None]) ** 2
        if self.name == "soft_l1":
            return residuals * module.sqrt(1 + rho / 4)
        rho = module.maximum(rho, 1 if self.name == "huber" else float(np.finfo(rho.dtype).eps))
        squares = ((rho + 1) / 2) ** 2 if self.name == "huber" else module.expm1(rho)
        return residuals * module.sqrt(squares / rho)

    def deviation(self, residuals: AnyArray, points: AnyArray, dof: AnyArray) -> AnyArray:
        """For the user's own `residuals` (k, m), of which all but so many `points` are padding."""
        module = array_module([residuals, self.scale, points, dof])
        influence, slope = self._influence(residuals)
        # Padding is zero, where the slope is 1.
        mean, square = (1 + (each - 1).sum(axis=1) / points for each in (slope, slope * slope))
        small_sample = 1 + (points - dof) / points * (square - mean**2) / mean**2
        deviation = small_sample * module.sqrt((influence**2).sum(axis=1) / dof) / mean
        return module.where((mean > 0) & (dof > 0), deviation * self.scale, np.inf)

    def deviation_if_normal(self, sigma: AnyArray) -> AnyArray:
        """What `deviation` tends to, where the residuals are normal with this `sigma` (k,)."""
        points, weights = (
            each.astype(sigma.dtype)[None] for each in (_NORMAL_POINTS, _NORMAL_WEIGHTS)
        )
        influence, _ = self._influence(sigma[:, None] * points)
        # By Stein's lemma, since the slope itself may have a peak too narrow for these points.
        mean = (weights * influence * points).sum(axis=1)
        return sigma * (weights * influence**2).sum(axis=1) ** 0.5 / mean

    def _influence(self, residuals: AnyArray) -> tuple[AnyArray, AnyArray]:
        """ψ, in units of the scale, and ψ′."""
        module, r = array_module([residuals, self.scale]), residuals / self.scale[:, None]
        if self.name == "huber":
            return module.clip(r, -1, 1), (abs(r) <= 1).astype(r.dtype)
        weight = 1 / (1 + r * r)
        if self.name == "soft_l1":
            return r * weight**0.5, weight**1.5
        return r * weight, weight * (2 * weight - 1)
