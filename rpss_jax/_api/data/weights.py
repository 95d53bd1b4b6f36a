"""Validation of each curve's data, and the weights that follow from `sigma`.

`sigma` is each point's standard deviation, or the covariance matrix of a curve's points. The checks
take one pass over the data, on the host or the device, wherever the data already are.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from rpss_jax._api.data.containers import Shape, as_parts
from rpss_jax._base.arrays import AnyArray, Data, array_module, is_traced
from rpss_jax._base.devices import is_device_data, module_for
from rpss_jax._base.warn import warn
from rpss_jax._problem.layout import broadcasts
from rpss_jax._run.blocks import for_all_problems

_ASYMMETRY = 1e-5  # The largest asymmetry that is accepted in a correlation matrix.
# If a copy of a common covariance for each curve would exceed this many numbers, there is only one
# copy for each pattern of missing points.
_MOST_COPIED = 2**22


class Whitening(NamedTuple):
    """The inverse of a covariance's Cholesky factor, which makes the residuals independent."""

    matrix: AnyArray  # (m, m), or one for each problem

    def __call__(self, residuals: AnyArray) -> AnyArray:
        columns = residuals.reshape(self.matrix.shape[-1], -1)  # Complex data give two columns.
        if array_module([columns, self.matrix]) is np:
            return (self.matrix @ columns).reshape(residuals.shape)
        return jax.numpy.matmul(self.matrix, columns, precision="highest").reshape(residuals.shape)


class WhiteningByPattern(NamedTuple):
    """One whitening for each pattern of missing points, for many curves with one covariance."""

    matrices: AnyArray  # (patterns, m, m)
    pattern: AnyArray  # Each curve's index into `matrices`.

    def __call__(self, residuals: AnyArray) -> AnyArray:
        return self.of_curve(...)(residuals)

    def of_curve(self, row: Any) -> Whitening:
        """Return the whitening of curve `row`. Pass `...` if `pattern` is already one curve's."""
        module = array_module(self)
        return Whitening(module.asarray(self.matrices)[module.asarray(self.pattern)[row]])


def is_covariance(sigma: AnyArray, lead: Shape, own: Shape) -> bool:
    """Return whether `sigma` holds covariance matrices, or raise if its shape fits no reading.

    Anything that broadcasts to the data is taken as a standard deviation for each point. `lead` is
    the shape of the problems, and `own` that of one curve.
    """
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


def _whitening_of(covariance: AnyArray, used: AnyArray) -> tuple[Whitening, dict[str, AnyArray]]:
    """Factorize covariances (1 or problems, m, m), restricted to the `used` points (problems, m).

    Returns the whitening, and a dict from each error message to a mask of the problems that it
    applies to.
    """
    module = array_module([covariance, used])
    size = used.shape[1]
    if module is np:
        covariance = covariance.astype(float)
        used = used[:1] if (used == used[0]).all() else used
    identity = np.eye(size, dtype=covariance.dtype)[None]
    # An omitted point is made independent of the others, which keep their marginal covariance.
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
    """Return whether `sigma` is a concrete, real, symmetric and positive definite matrix."""
    if is_traced(sigma) or sigma.dtype.kind == "c" or not np.isfinite(sigma).all():
        return False
    if not np.allclose(sigma, sigma.T, atol=0):
        return False
    values = np.linalg.eigvalsh(sigma.astype(float))
    return bool(values[0] > 1e-9 * values[-1])


# From this count up, the deviance's normal matrix is the Fisher information, within a few percent.
_MANY_COUNTS = 5
# Flags for what a curve's data contain, as the bits of one integer. `_TO_MEND` says that `_mended`
# has a gap to mark or a `sigma` to replace.
_INFINITY, _NEGATIVE_COUNT, _BAD_SIGMA, _FEW_COUNTS, _TO_MEND = (1 << bit for bit in range(5))
_COMPLAINTS = {
    _INFINITY: "`ydata` holds infinity",
    _NEGATIVE_COUNT: "`ydata` holds a negative count",
    _BAD_SIGMA: "`sigma` must be positive and finite",
}


class Summary(NamedTuple):
    """The facts about each curve's data that the fit needs. Each has an axis of curves."""

    points: AnyArray  # The number of points that are used.
    size: AnyArray  # Roughly the largest magnitude among the weighted observations.
    invalid: AnyArray  # Whether the data cannot be fitted.
    # Whether some count is so small that the search's Jacobian would misstate the Poisson errors.
    has_few_counts: AnyArray


def checked(
    y: AnyArray, sigma: Data, gaps: AnyArray, counts: bool
) -> tuple[AnyArray, Any, Summary]:
    """Check the data, and raise if the same fault spoils every curve.

    Args:
        y: The data, with a leading axis of curves.
        sigma: None, deviations for one curve or for each, or a `Whitening` that holds covariances.
        gaps: The points that `xdata` lacks, with a leading axis of length 1 or of the curves.
        counts: Whether the data are counts.

    Returns:
        `y` with NaN at every point that is left out, and +inf throughout an invalid curve; a
        `sigma` that is harmless at those points; and the summary. Complex data gain a last axis of
        their real and imaginary parts.
    """
    covariance = None
    faults: dict[str, AnyArray] = {}  # Maps each error message to a mask of the curves at fault.
    if isinstance(sigma, Whitening):
        covariance = sigma.matrix
        sigma = None
        variances = array_module([covariance]).diagonal(covariance, axis1=1, axis2=2)
        gaps = gaps | (variances != variances).reshape(-1, *y.shape[1:])
        used = ~(gaps | (y != y)).reshape(len(y), -1)
        used = used if is_traced(used) else np.asarray(used)
        pattern = None
        if len(covariance) == 1 and not is_traced(used) and len(y) * covariance.size > _MOST_COPIED:
            patterns, numbers = np.unique(used, axis=0, return_inverse=True)
            used = patterns
            pattern = numbers.ravel().astype(np.int32) if len(patterns) > 1 else None
        whitening, faults = _whitening_of(covariance, used)
        if pattern is not None:
            faults = {complaint: rows[pattern] for complaint, rows in faults.items()}
    if y.dtype.kind == "c":
        y, sigma, gaps = _in_parts(y, sigma, gaps)
    elif sigma is not None and sigma.dtype.kind == "c":
        raise TypeError("`sigma` is complex, but `ydata` is real.")

    deviations = None if sigma is None else sigma.reshape(-1, *y.shape[1:])
    points, size, found = for_all_problems(_inspected, (counts,), len(y), (y, deviations, gaps))
    module = array_module([found, *faults.values()])
    invalid = module.zeros(len(y), bool)
    if is_traced(found) or (found & ~_FEW_COUNTS).any():
        faults = {complaint: found & bit > 0 for bit, complaint in _COMPLAINTS.items()} | faults
    for complaint, rows in faults.items():
        if not is_traced(rows) and rows.all():
            raise ValueError(f"{complaint}. To leave a point out, make it NaN.")
        invalid |= rows
    if is_traced(invalid) or invalid.any() or (found & _TO_MEND).any():
        is_on_device = any(map(is_device_data, (y, sigma, gaps)))
        y, sigma = (_mended_on_the_device if is_on_device else _mended)(y, sigma, gaps, invalid)
    if covariance is not None:
        sigma = whitening
        largest = abs(whitening.matrix).max(axis=(-2, -1))
        if pattern is not None:
            sigma = WhiteningByPattern(whitening.matrix, pattern)
            largest = largest[pattern]
        size = size * largest
    points = points.astype(jax.dtypes.canonicalize_dtype(int) if is_traced(points) else int)
    return y, sigma, Summary(points, size, invalid, found & _FEW_COUNTS > 0)


def _in_parts(y: AnyArray, sigma: AnyArray, gaps: AnyArray) -> tuple:
    """Split complex data into real and imaginary parts. A point that lacks either is left out."""
    module = module_for([y, sigma, gaps])
    gaps = gaps | module.isnan(y)
    if sigma is not None:
        gaps = gaps | module.isnan(sigma).reshape(-1, *y.shape[1:])
        sigma = as_parts(sigma if sigma.dtype.kind == "c" else sigma * (1 + 1j))
    return as_parts(y), sigma, module.stack([gaps, gaps], axis=-1)


def _inspected(counts: bool, given: tuple) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return each curve's number of usable points, largest weighted magnitude, and flag bits."""
    y, sigma, gaps = jax.tree.map(lambda leaf: leaf.reshape(len(leaf), -1), given)
    module = array_module([y])
    gaps = gaps if sigma is None else gaps | (sigma != sigma)
    is_missing = y != y
    used = ~(gaps | is_missing)
    masks = {_INFINITY: used & module.isinf(y), _TO_MEND: gaps & ~is_missing}
    weighted = abs(y)
    if counts:
        masks |= {_NEGATIVE_COUNT: used & (y < 0), _FEW_COUNTS: used & (y < _MANY_COUNTS)}
    if sigma is not None:
        is_sound = (sigma > 0) & (sigma < np.inf)
        masks |= {_BAD_SIGMA: used & ~is_sound, _TO_MEND: masks[_TO_MEND] | ~is_sound}
        weighted = weighted / module.where(is_sound, sigma, 1)
    if module is np:  # NumPy reduces a short axis slowly, so skip the flags that no curve has.
        weighted = weighted if used.all() else np.where(used, weighted, 0)
        size = np.maximum.reduceat(weighted.ravel(), np.arange(0, y.size, y.shape[1]))
        masks = {bit: mask for bit, mask in masks.items() if mask.any()}
        bits = sum((bit * mask.any(axis=1) for bit, mask in masks.items()), np.zeros(len(y), int))
        return np.full(len(y), y.shape[1]) if used.all() else used.sum(axis=1), size, bits
    bits = sum(module.where(mask, np.int32(bit), 0) for bit, mask in masks.items())
    size = module.where(used, weighted, 0).max(axis=1)
    return used.sum(axis=1, dtype=np.int32), size, module.bitwise_or.reduce(bits, axis=1)


def _mended(y: AnyArray, sigma: AnyArray, gaps: AnyArray, invalid: AnyArray) -> tuple:
    """Mark the gaps and the invalid curves in `y`, and replace each unusable `sigma` by 1."""
    module = array_module([y, sigma, gaps, invalid])
    if sigma is not None:
        gaps = gaps | module.isnan(sigma).reshape(-1, *y.shape[1:])
        sigma = module.where((sigma > 0) & (sigma < np.inf), sigma, 1)
    y = module.where(gaps, np.nan, y)
    return module.where(invalid.reshape(-1, *(1,) * (y.ndim - 1)), np.inf, y), sigma


_mended_on_the_device = jax.jit(_mended)
