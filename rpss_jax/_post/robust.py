"""Compute the errors of a fit with a robust loss (Huber, Robust Statistics, 1981).

If the scatter is even, the covariance is that of a plain fit to the unweighted residuals, with a
variance of mean(ψ²) / mean(ψ′)², where ψ is the slope of the loss. The sandwich estimate weights
each point by its own ψ and ψ′ instead, and so allows for uneven scatter. It is noisy with few
points, so its weights are shrunk towards their means.

The *rescaled* residuals are those whose squares add up to the loss, and the *unweighted* ones are
the user's own.
"""

from typing import NamedTuple

import numpy as np

from rpss_jax._base.arrays import AnyArray, PyTree, array_module
from rpss_jax._post.differences import norms
from rpss_jax._post.quadratic import diagonal, products

# The nodes and weights of a quadrature over the standard normal distribution.
_NORMAL_POINTS = np.linspace(-6, 6, 241)
_NORMAL_WEIGHTS = np.exp(-(_NORMAL_POINTS**2) / 2) / np.exp(-(_NORMAL_POINTS**2) / 2).sum()
_POINTS_TO_TRUST = 5  # With this many points for each parameter, the sandwich's weights count half.
_MOST_LEVERAGE = 0.9  # a cap, since a point's weight is divided by 1 - leverage
_CLEARLY_LESS = 0.7  # an observed scatter below this fraction of the stated one is not used
_FEW_DEGREES = 5  # fewer degrees of freedom than this cannot show the scatter


class Scatter(NamedTuple):
    """The scale factors for a quadratic model of the sum of squared rescaled residuals."""

    rise: AnyArray  # the square root of the sum's rise at one standard error
    error: AnyArray  # the factor that turns the errors from that model into standard errors


class Loss(NamedTuple):
    """A loss function: "linear", "huber", "soft_l1" or "cauchy", with its scale."""

    name: str
    scale: PyTree  # `f_scale`, in the units of the residuals, for each problem (k,)

    def unweighted(self, residuals: AnyArray) -> AnyArray:
        """Return the user's own residuals (k, p, m), given the rescaled ones."""
        module = array_module([residuals, self.scale])
        rho = (residuals / self.scale[:, None, None]) ** 2
        if self.name == "soft_l1":
            return residuals * module.sqrt(1 + rho / 4)
        rho = module.maximum(rho, 1 if self.name == "huber" else float(np.finfo(rho.dtype).eps))
        squares = ((rho + 1) / 2) ** 2 if self.name == "huber" else module.expm1(rho)
        return residuals * module.sqrt(squares / rho)

    def scatter(
        self, rescaled: AnyArray, points: AnyArray, dof: AnyArray, sigma: AnyArray
    ) -> Scatter:
        """Return the scale factors, given the `rescaled` residuals (k, m).

        The other arguments are those of `deviation`.
        """
        module = array_module([rescaled, self.scale, points, dof, sigma])
        if self.name == "linear":
            seen = norms(rescaled) / module.sqrt(module.maximum(dof, 1))
            return Scatter(*[module.where(module.isnan(sigma), seen, sigma)] * 2)
        residuals = self.unweighted(rescaled[:, None])[:, 0]
        influence, slope = self._influence(residuals)
        weights = module.where(rescaled == 0, 1, influence * self.scale[:, None] / rescaled) ** 2
        slope, weight = (1 + (each - 1).sum(axis=1) / points for each in (slope, weights))
        deviation = self.deviation(residuals, points, dof, sigma)
        return Scatter(deviation * module.sqrt(slope), deviation * module.sqrt(weight))

    def deviation(
        self, residuals: AnyArray, points: AnyArray, dof: AnyArray, sigma: AnyArray
    ) -> AnyArray:
        """Return the residual scale for robust errors.

        Outliers contradict a stated `sigma`, so it is used only if it implies a clearly larger
        scale than is observed, or if there are too few degrees of freedom to tell.

        Args:
            residuals: The unweighted residuals (k, m).
            points: How many of them are not padding.
            dof: The degrees of freedom.
            sigma: The stated standard deviation of a residual, or NaN if there is none.

        Returns:
            The scale for each problem (k,).
        """
        module = array_module([residuals, self.scale, points, dof, sigma])
        seen = self._seen(residuals, points, dof)
        stated = self._if_normal(sigma)
        stands = (seen < _CLEARLY_LESS * stated) | ((dof < _FEW_DEGREES) & ~module.isnan(stated))
        return module.where(stands, stated, seen)

    def sandwiched(
        self, spread: AnyArray, rows: AnyArray, residuals: AnyArray, points: AnyArray
    ) -> AnyArray:
        """Return the `spread` of a plain fit, corrected for scatter that differs between points.

        Args:
            spread: The standard deviations and correlations (k, n, n) for even scatter of 1.
            rows: The Jacobian (k, n, m) of the unweighted residuals.
            residuals: Those residuals (k, m).
            points: How many of them are not padding.
        """
        module = array_module([spread, rows, residuals])
        size = spread.shape[1]
        identity = np.eye(size, dtype=bool)[None]
        deviations = diagonal(spread)
        is_known = (deviations > 0) & (deviations < np.inf)
        is_pair = is_known[:, :, None] & is_known[:, None, :]
        correlation = module.where(identity, 1, module.where(is_pair, spread, 0))
        rows = module.where(is_known[..., None], rows * deviations[..., None], 0)
        inverse = products(correlation, rows)
        leverage = module.clip((inverse * rows).sum(axis=1), 0, _MOST_LEVERAGE)
        influence, slope = self._influence(residuals)
        trust = points / (points + _POINTS_TO_TRUST * size)

        def excess(weights: AnyArray, padding: float) -> AnyArray:
            mean = (padding + (weights - padding).sum(axis=1) / points)[:, None]
            return module.where(mean > 0, trust[:, None] * (weights / mean - 1), 0)[:, None, :]

        bread = identity + products(inverse * excess(slope, 1), rows.swapaxes(1, 2))
        squares = excess(influence**2 / (1 - leverage), 0)
        meat = correlation + products(inverse * squares, inverse.swapaxes(1, 2))
        bread = module.where(module.isfinite(bread), bread, identity)
        whole = module.linalg.solve(bread, module.linalg.solve(bread, meat).swapaxes(1, 2))
        factors = module.sqrt(diagonal(whole))
        correlation = whole / factors[:, :, None] / factors[:, None, :]
        corrected = module.where(identity, (deviations * factors)[:, None, :], correlation)
        return module.where(is_pair, corrected, spread)

    def _seen(self, residuals: AnyArray, points: AnyArray, dof: AnyArray) -> AnyArray:
        """Return the scale that the unweighted `residuals` (k, m) show.

        Only `points` of them are data, and the rest are padding.
        """
        module = array_module([residuals, self.scale, points, dof])
        influence, slope = self._influence(residuals)
        # Padding is zero, where the slope is 1.
        mean, square = (1 + (each - 1).sum(axis=1) / points for each in (slope, slope * slope))
        small_sample = 1 + (points - dof) / points * (square - mean**2) / mean**2
        deviation = small_sample * norms(influence) / module.sqrt(dof) / mean
        return module.where((mean > 0) & (dof > 0), deviation * self.scale, np.inf)

    def _if_normal(self, sigma: AnyArray) -> AnyArray:
        """Return the limit of `_seen` for many normal residuals with this `sigma` (k,)."""
        points, weights = (
            each.astype(sigma.dtype)[None] for each in (_NORMAL_POINTS, _NORMAL_WEIGHTS)
        )
        influence, _ = self._influence(sigma[:, None] * points)
        # The mean of ψ′ comes from Stein's lemma, since ψ′ itself may have a peak that is too
        # narrow for these nodes.
        mean = (weights * influence * points).sum(axis=1)
        return sigma * (norms(weights**0.5 * influence) / mean)

    def _influence(self, residuals: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the influence function ψ, in units of the scale, and its derivative ψ′."""
        module = array_module([residuals, self.scale])
        r = residuals / self.scale[:, None]
        if self.name == "huber":
            return module.clip(r, -1, 1), (abs(r) <= 1).astype(r.dtype)
        weight = 1 / (1 + r * r)
        if self.name == "soft_l1":
            return r * weight**0.5, weight**1.5
        return r * weight, weight * (2 * weight - 1)
