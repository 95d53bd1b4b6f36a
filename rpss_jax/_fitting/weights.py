"""`sigma`: each point's standard deviation, or a covariance matrix of a curve's points."""

import math
from typing import NamedTuple

import jax
import numpy as np

from rpss_jax._base.trees import AnyArray, array_module, is_traced
from rpss_jax._base.warn import warn
from rpss_jax._fitting.containers import Shape
from rpss_jax._problem.layout import broadcasts

_ASYMMETRY = 1e-5  # in a correlation


class Whitening(NamedTuple):
    """The inverse of a covariance's Cholesky factor, which makes the residuals independent."""

    matrix: AnyArray  # (m, m), or one for each problem

    def __call__(self, residuals: AnyArray) -> AnyArray:
        columns = residuals.reshape(self.matrix.shape[-1], -1)  # two, if they are complex
        if array_module([columns, self.matrix]) is np:
            return (self.matrix @ columns).reshape(residuals.shape)
        return jax.numpy.matmul(self.matrix, columns, precision="highest").reshape(residuals.shape)


def is_covariance(sigma: AnyArray, lead: Shape, own: Shape) -> bool:
    """What broadcasts to the data is a deviation for each point."""
    square = (math.prod(own),) * 2
    if broadcasts(sigma.shape, lead + own):
        if sigma.shape == square and len(sigma) > 2 and _looks_like_a_covariance(sigma):
            warn(
                "`sigma` has the shape of `ydata`, so it is taken as each point's standard "
                "deviation. If it is the covariance of each curve's points, pass `sigma[None]`."
            )
        return False
    if sigma.shape[-2:] == square and broadcasts(sigma.shape[:-2], lead):
        return True
    raise ValueError(
        f"`sigma` has shape {sigma.shape}, which does not match `ydata`'s {lead + own}, nor that "
        f"of a covariance, {square}."
    )


def whitening(covariance: AnyArray, used: AnyArray) -> tuple[Whitening, dict[str, AnyArray]]:
    """For covariances (1 or problems, m, m) and the points (problems, m) that are `used`.

    Also returns, for each complaint, the problems of which it is true.
    """
    module, size = array_module([covariance, used]), used.shape[1]
    if module is np:
        covariance, used = covariance.astype(float), used[:1] if (used == used[0]).all() else used
    identity = np.eye(size, dtype=covariance.dtype)[None]
    # A point that is left out becomes independent of the rest, which leaves their marginal.
    covariance = module.where(used[:, :, None] & used[:, None, :], covariance, identity)
    with np.errstate(all="ignore"):
        deviations = module.sqrt(module.diagonal(covariance, axis1=1, axis2=2))
        correlation = covariance / deviations[:, :, None] / deviations[:, None, :]
        is_skew = (abs(correlation - correlation.swapaxes(1, 2)) > _ASYMMETRY).any(axis=(1, 2))
    is_sound = module.isfinite(correlation).all(axis=(1, 2)) & ~is_skew
    least = module.linalg.eigvalsh(module.where(is_sound[:, None, None], correlation, identity))
    is_sound &= least[:, 0] > 4 * size * float(np.finfo(correlation.dtype).eps)
    factor = module.linalg.cholesky(module.where(is_sound[:, None, None], correlation, identity))
    matrix = module.tril(module.linalg.inv(factor))
    matrix = matrix / module.where(is_sound[:, None], deviations, 1)[:, None, :]
    return Whitening(matrix[0] if len(matrix) == 1 else matrix), {
        "`sigma`, as a covariance, must be symmetric": is_skew,
        "`sigma`, as a covariance, must be finite and positive definite": ~is_sound,
    }


def _looks_like_a_covariance(sigma: AnyArray) -> bool:
    if is_traced(sigma) or sigma.dtype.kind == "c" or not np.isfinite(sigma).all():
        return False
    if not np.allclose(sigma, sigma.T, atol=0):
        return False
    values = np.linalg.eigvalsh(sigma.astype(float))
    return bool(values[0] > 1e-9 * values[-1])
