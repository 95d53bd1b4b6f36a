"""Support for the keywords `integrality` and `log`.

They mark the variables that are integers ("whole" in the code), and those that are searched in
their logarithm. This module reads and checks them, and builds the `Coding` of the space.
"""

import dataclasses
from typing import Any

import numpy as np

from rpss_jax._base.arrays import AnyArray, array_module, is_traced
from rpss_jax._problem.layout import Layout
from rpss_jax._problem.options import Checks
from rpss_jax._problem.space import Coding, Space

_LOG_STEP = 1.0  # the default step in a logarithm, for a variable without a finite box


def read_mask(name: str, given: Any, layout: Layout) -> np.ndarray:
    """Read a keyword that gives booleans, and return one for each flat variable."""
    if given is None or given is False:
        return np.zeros(layout.size, bool)
    pieces = layout.flatten(name, given, absent=0)
    if any(map(is_traced, pieces)):
        raise TypeError(f"`{name}` must not be traced. Give it as Python or NumPy booleans.")
    mask = np.concatenate(pieces)
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(f"`{name}` must hold True or False for each variable, not {given!r}.")
    return mask.astype(bool)


def whole_bounds(
    lower: AnyArray, upper: AnyArray, whole: np.ndarray, layout: Layout, checks: Checks
) -> tuple[AnyArray, AnyArray]:
    """Round the bounds of integer variables inwards, and check that an integer lies between."""
    module = array_module([lower, upper])
    lower = module.where(whole, module.ceil(lower), lower)
    upper = module.where(whole, module.floor(upper), upper)
    checks.require_of(layout, lower <= upper, "The bounds of {} hold no whole number")
    return lower, upper


def require_positive(
    name: str, values: AnyArray, log: np.ndarray, layout: Layout, checks: Checks
) -> None:
    """Check that `values` are positive for the `log` variables. A lower bound may also be -inf."""
    holds = (values > 0) | ~log | (values == -np.inf if name == "lower" else False)
    checks.require_of(layout, holds, f"With `log`, `{name}` must be positive, but is not for {{}}")


def coded(
    space: Space, first: AnyArray, whole: np.ndarray, log: np.ndarray, scale: AnyArray
) -> Space:
    """Return `space` with a `Coding` for its integer and logarithmic variables.

    Args:
        space: The space of the user's variables.
        first: Each problem's first point.
        whole: A mask of the integer variables.
        log: A mask of the variables that are searched in their logarithm.
        scale: The user's `scale`, with NaN where none was given.
    """
    module = array_module([space.lower, space.upper, first, scale])
    free = space.free
    # Widen the bounds by 0.5, so that every integer is rounded from an interval of the same width.
    room = (0.5 * (whole & free)).astype(first.dtype)
    lower, upper = space.lower - room, space.upper + room
    steps, fine = (module.maximum(each, 2 * room) for each in (space.scale, space.fine))
    if log.any():
        with np.errstate(divide="ignore", invalid="ignore"):
            lower = module.where(log, module.log(module.maximum(lower, 0)), lower)
            upper = module.where(log, module.log(upper), upper)
            quarter = upper / 4 - lower / 4
            given = module.minimum(module.log1p(scale / first), 2 * quarter)
        usual = module.where(quarter < np.inf, quarter, _LOG_STEP)
        steps = module.where(log, module.where(module.isnan(scale), usual, given), steps)
        fine = module.where(log, module.minimum(steps, _LOG_STEP), fine)
    searched = dataclasses.replace(space, lower=lower, upper=upper, scale=steps, fine=fine)
    coding = Coding(searched, tuple(whole.tolist()), tuple(log.tolist()))
    # Outside the search, a logarithmic variable is measured by its own size alone.
    scale = module.where(log, 0, space.scale).astype(first.dtype)
    return dataclasses.replace(space, scale=scale, coding=coding)
