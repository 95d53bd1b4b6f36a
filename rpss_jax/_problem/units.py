"""A power of two for each problem, by which its residuals are multiplied before they are squared.

That changes no digit, and keeps the sum within the dtype's range whatever the data's units.
"""

import dataclasses

import numpy as np

from rpss_jax._base.trees import AnyArray, array_module
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.objective import Objective

# As shares of the dtype's largest exponent. Squares must hold both a poor guess, far above the
# data's size, and the rounding of a perfect fit, far below it.
_LEAST, _MOST = -0.16, 0.28


def units_for(sizes: AnyArray, dtype: np.dtype) -> AnyArray:
    """For residuals of about these `sizes`. It is None if they are all known to need none."""
    module, top = array_module([sizes]), np.finfo(dtype).maxexp
    exponents = module.frexp(module.where(module.isfinite(sizes), sizes, 0))[1]
    shifts = module.clip(exponents, round(_LEAST * top), round(_MOST * top)) - exponents
    if module is np and not shifts.any():
        return None
    return module.ldexp(module.ones(sizes.shape, dtype), module.clip(shifts, 2 - top, top - 2))


def in_units(batch: Batch, units: AnyArray) -> Batch:
    """`batch` with each problem's residuals multiplied by its unit."""
    if units is None:
        return batch
    if isinstance(batch.objective, Objective):
        objective, operands = batch.objective.with_a_unit, (*batch.operands, units)
        return dataclasses.replace(batch, objective=objective, operands=operands, units=units)
    on_host = dataclasses.replace(batch.objective, units=units)
    return dataclasses.replace(batch, objective=on_host, units=units)


def unscaled(sums: AnyArray, units: AnyArray) -> AnyArray:
    """Sums of squares in the user's units, where they may be 0 or +inf. Problems lead."""
    if units is None:
        return sums
    units = units.reshape(-1, *(1,) * (sums.ndim - 1))
    with np.errstate(over="ignore"):
        return sums / units / units  # the square of a unit may be out of range
