"""From a Jacobian to a fit's covariance, for NumPy and in a trace, with an axis of problems.

A covariance is held as a *spread*: the standard deviations on the diagonal, and the correlations
beside it. The dtype holds those even where it cannot hold their squares.
"""

import numpy as np

from rpss_jax._base.trees import AnyArray, array_module
from rpss_jax._fitting.differences import Jacobian, norms

_NOISE = 30  # a direction must change the residuals by so many times the Jacobian's error
_SHARE = 1e-3  # a parameter with more than this part in an undetermined direction is so too
MOST_ERROR = 1 / _NOISE
_LEAST_ROUGH_CHANGE = 0.2  # the same threshold, for a slope with more error than that


def from_jacobian(jacobian: Jacobian, held: AnyArray, eps: float) -> AnyArray:
    """The spread of the variables that are not `held`, for residuals of variance 1.

    The singular values tell which the data do not determine, and those get +inf.
    """
    (rows, errors, is_jagged), module = jacobian, array_module(jacobian)
    identity, lengths = np.eye(rows.shape[1], dtype=bool)[None], norms(rows)
    usable = ~held & (lengths > 0) & (lengths < np.inf)
    # A rough slope gives its variable no error. But to hold that variable would make the errors of
    # those that go with it too small, so it stays in the matrix.
    is_rough = ~(errors < MOST_ERROR)
    lengths = module.where(usable, lengths, 1)
    rows = module.where(usable[..., None], rows / lengths[..., None], 0)
    # Each unusable variable gets a direction of its own, which also pads too few residuals.
    padded = module.concatenate([rows, (identity & ~usable[:, None, :]).astype(rows.dtype)], axis=2)
    _, values, directions = module.linalg.svd(module.linalg.qr(padded.swapaxes(1, 2), mode="r"))
    errors = module.where(is_rough, _LEAST_ROUGH_CHANGE / _NOISE, errors)
    errors = module.where(usable, errors, 0) + eps
    is_null = values < _NOISE * norms(directions * errors[:, None, :])
    weighted = directions * module.where(is_null, 0, 1 / module.maximum(values, eps))[..., None]
    inverse = (weighted[:, :, :, None] * weighted[:, :, None, :]).sum(axis=1)
    deviations = module.sqrt(module.diagonal(inverse, axis1=1, axis2=2))
    correlations = inverse / deviations[:, :, None] / deviations[:, None, :]
    parts = norms(module.where(is_null[..., None], directions, 0).swapaxes(1, 2))
    most = module.maximum(_SHARE, module.minimum(_NOISE * errors.max(axis=1, keepdims=True), 0.1))
    undetermined = ~held & (~usable | is_rough | (parts > most))
    # Nothing then says which variables go with the jagged one.
    deviations = module.where(is_jagged[:, None], np.nan, deviations)
    deviations = module.where(undetermined, np.inf, module.where(held, 0, deviations / lengths))
    return module.where(identity, deviations[:, None, :], correlations)


def scaled(spread: AnyArray, factors: AnyArray) -> AnyArray:
    """With each problem's standard deviations multiplied by its factor."""
    identity = np.eye(spread.shape[1], dtype=bool)[None]
    return array_module([spread, factors]).where(identity, spread * factors[:, None, None], spread)
