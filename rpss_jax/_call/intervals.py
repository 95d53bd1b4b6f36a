"""Profile intervals, entered into a flat fit."""

import dataclasses

import numpy as np

from rpss_jax._base.trees import AnyArray, array_module, is_traced
from rpss_jax._base.warn import warn
from rpss_jax._inference import profile
from rpss_jax._inference.quadratic import Box, Surface
from rpss_jax._problem.batch import Batch
from rpss_jax._result import Result
from rpss_jax._result.charging import charged
from rpss_jax._result.fit import Fit
from rpss_jax._saving.watch import insists
from rpss_jax._status import Status

_TICKS_FOR_AN_END = 12
_BUDGET_SHARE = 4  # at most one part in so many is kept from the search
_LEAST_FACTOR = 1e-12  # a logarithmic variable so far below its best value stands for 0


def reserve(batch: Batch, cost: int) -> int:
    """Evaluations to keep, where one model has this `cost`."""
    wanted = 2 * batch.layout.size * _TICKS_FOR_AN_END * cost
    return min(wanted, batch.sizes.max_evals // _BUDGET_SHARE)


def budget_left(flat: Result, batch: Batch) -> AnyArray:
    return min(batch.sizes.max_evals, np.iinfo(flat.nfev.dtype).max) - flat.nfev


def surroundings(x: AnyArray, stderr: AnyArray, batch: Batch) -> tuple[AnyArray, AnyArray, Box]:
    """`x` (problems, n) in the dtype of the work, first differences, and the box."""
    module, space = array_module([x]), batch.region.space
    x = x if is_traced(x) else np.asarray(x, float)
    lower, upper, fine = (
        module.broadcast_to(each, x.shape).astype(x.dtype)
        for each in (space.lower, space.upper, space.fine)
    )
    log, is_known = space.log[None, :], (stderr > 0) & (stderr < np.inf)
    least = module.maximum(_LEAST_FACTOR * x, float(np.finfo(batch.layout.dtype).tiny))
    least = least.astype(batch.layout.dtype).astype(x.dtype)
    sizes = module.maximum(module.where(fine > 0, 4 * fine, 1), module.where(is_known, stderr, 0))
    box = Box(
        module.where(log, module.maximum(lower, least), lower),
        upper,
        module.where(log, least, sizes),
    )
    return x, module.fmin(module.where(is_known, stderr / 30, np.inf), box.sizes_at(x) / 1000), box


def with_intervals(
    flat: Fit, surface: Surface, batch: Batch, level: float, quantile: AnyArray
) -> Fit:
    """Only a fit that succeeded has any.

    `quantile` is +inf where the scatter is unknown, and 0 where the data are exact.
    """
    x, steps, box = surroundings(flat.x, flat.stderr, batch)
    module, is_free = array_module([x]), box.lower < box.upper
    quantile = module.broadcast_to(quantile, flat.fun.shape).astype(x.dtype)
    sound = flat.success & (flat.status != np.int32(Status.INTERRUPTED))
    wanted = is_free & (sound & (quantile > 0) & (quantile < np.inf))[:, None]
    start = profile.Start(x, steps, box, wanted, quantile, budget_left(flat, batch))
    found, interrupt = profile.profiled(surface, start)
    ends: tuple = ends_of(found.points, box, batch, ~is_free | (sound[:, None] & ~wanted))
    is_exact = (sound & (quantile == 0))[:, None] & (flat.stderr < np.inf)
    ends = tuple(module.where(is_exact, flat.x, end) for end in ends)

    is_beaten = ~module.isnan(found.lower[:, 0])
    status = module.where(is_beaten, np.int32(Status.LOWER_MINIMUM), flat.status)
    if not is_traced(is_beaten) and is_beaten.any():
        warn_of_lower(batch, found.lower)
    if interrupt is not None:
        status = np.full_like(status, interrupted(interrupt))
    return dataclasses.replace(
        charged(flat, found.spent),
        status=status,
        success=flat.success & ~is_beaten,
        interval=ends,
        _profile=found.points.astype(flat.x.dtype),
        _level=level,
    )


def ends_of(
    points: AnyArray, box: Box, batch: Batch, unlimited: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The lower and the upper ends. Those of the parameters that are `unlimited` are the bounds."""
    module, space = array_module([points]), batch.region.space
    low = module.where(unlimited, box.lower, points[:, :, 0, -1, 0])
    high = module.where(unlimited, box.upper, points[:, :, 1, -1, 0])
    low = module.where(space.log[None, :] & (low <= box.lower), module.maximum(space.lower, 0), low)
    with np.errstate(over="ignore"):
        return low.astype(batch.layout.dtype), high.astype(batch.layout.dtype)


def warn_of_lower(batch: Batch, lower: np.ndarray) -> None:
    (rows,) = np.nonzero(~np.isnan(lower[:, 0]))
    which = f" in {len(rows):,} of the problems, first in number {rows[0]}" * (len(lower) > 1)
    pairs = zip(batch.layout.names, lower[rows[0]], strict=True)
    point = ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
    warn(
        f"A profile found a lower minimum{which}, near {point}. So the fit is not the best, and "
        'its status is `LOWER_MINIMUM`. Start from there, or pass `method="rpss"`.'
    )


def interrupted(interrupt: KeyboardInterrupt) -> Status:
    if insists(interrupt):
        raise interrupt
    return Status.INTERRUPTED
