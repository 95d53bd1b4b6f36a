"""Curves of different lengths are padded to one, which some models would feel."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from rpss_jax._base.trees import flatten
from rpss_jax._fitting.data import Curves
from rpss_jax._fitting.residuals import predicted
from rpss_jax._problem.layout import is_numeric
from rpss_jax._result.fit import Fit

EVALUATIONS = 2


def checked(fit: Fit, curves: Curves, on_host: bool) -> Fit:
    """`fit`, if its model gives the same for the shortest curve by itself."""
    table = fit._parameters.table(fit.x)
    is_fitted = np.isfinite(table).all(axis=1) & np.broadcast_to(fit.success, len(table))
    sizes = np.array([math.prod(shape) or np.inf for shape in curves.shapes])
    row = int(np.lexsort([sizes, ~is_fitted | (sizes == np.inf)])[0])
    _require_unfelt(curves, row, fit._parameters.tree(table[row]), on_host)
    if on_host or fit._shared:  # they count the calls that were set aside for this
        return fit
    nfev, of_starts = fit.nfev.copy(), fit.runs.nfev.copy()
    nfev[0] += EVALUATIONS
    of_starts[0, 0] += EVALUATIONS
    return dataclasses.replace(fit, nfev=nfev, runs=dataclasses.replace(fit.runs, nfev=of_starts))


def _require_unfelt(curves: Curves, row: int, parameters: Any, on_host: bool) -> None:
    shape, own = curves.shapes[row], tuple(np.max(curves.shapes, axis=0))
    kept = tuple(map(slice, shape))
    leaves, structure = flatten(curves.curve(row)[0])
    arrays = list(filter(is_numeric, leaves))

    def shortened(array: Any) -> Any:
        if array.shape[-len(own) :] == own:
            return array[..., *kept]
        return array[kept] if array.shape[: len(own)] == own else array

    short = list(map(shortened, arrays))

    def at(parameters: Any, arrays: list) -> Any:
        remaining = iter(arrays)
        x = structure.unflatten(next(remaining) if is_numeric(leaf) else leaf for leaf in leaves)
        return predicted(curves.model, parameters, x)

    def both(parameters: Any, *forms: list) -> list:
        return [at(parameters, each) for each in forms]

    long, exact = map(np.asarray, (both if on_host else jax.jit(both))(parameters, arrays, short))
    long = long[kept] if long.ndim >= len(own) else long
    # Ten times what an adaptive integrator or another order of rounding is likely to change.
    if np.any(abs(long - exact) > 1e-3 * np.ptp(exact) + 1e-5 * abs(exact).max()):
        raise ValueError(
            "Curves of different lengths are padded with their last point, and that changes what "
            "`model` gives for the others, as a mean or a length of `xdata` would. Work out such "
            "a number beforehand, and pass it in `xdata`, as in `(times, means)`."
        )
