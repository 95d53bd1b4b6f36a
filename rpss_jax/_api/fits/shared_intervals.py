"""The profiles of a fit with shared parameters, at a cost in proportion to the curves."""

import jax
import numpy as np

from rpss_jax._api.fits.projection import Search
from rpss_jax._api.fits.refits import Ended, Refits
from rpss_jax._base.warn import warn
from rpss_jax._post import profile
from rpss_jax._post.intervals import ends_of
from rpss_jax._post.quadratic import Box, Surface
from rpss_jax._post.sharing import AmongMany, Joint, Projected
from rpss_jax._run import evaluator, interrupts
from rpss_jax._status import Status

# Up to so many parameters in all, or so many curves, every profile fits all the curves.
_FEW_PARAMETERS, _FEW_CURVES = 100, 8
_NUMBERS_AT_ONCE = 2**23


def of(
    search: Search, refits: Refits, status: Status, deviation: float, quantile: float
) -> tuple[np.ndarray, tuple, Status]:
    """Each curve's points, as a `Fit` holds them, the ends, and the fit's status after them."""
    best, box, is_sound = search.surface.best, search.box, status is Status.CONVERGED
    points = np.full((*best.x.shape, 2, profile.POINTS, 2), np.nan)
    if is_sound and quantile < np.inf and refits.left >= refits.least:
        search.begin(best.x, best.model.steps, deviation)
        status = _profiled(search.surface, refits, quantile, points)
    unlimited = (box.lower == box.upper) | (is_sound and quantile == np.inf)
    space, dtype = refits.batch.region.space, refits.batch.layout.dtype
    ends = ends_of(points, box, space.lower, space.log, unlimited)
    return points, tuple(end.astype(dtype) for end in ends), status


def _profiled(projected: Projected, refits: Refits, quantile: float, points: np.ndarray) -> Status:
    """It fills `points`, as far as it gets."""
    curves, best = projected.curves, projected.best
    shared, count = curves.shared, len(best.x)
    is_free, lower = curves.box.lower < curves.box.upper, []

    def walked(
        surface: Surface, x: np.ndarray, steps: np.ndarray, box: Box, wanted: np.ndarray
    ) -> np.ndarray:
        budget = np.full(len(x), refits.left // len(x))
        start = profile.Start(x, steps, box, wanted, np.full(len(x), quantile), budget)
        width = max(1, _NUMBERS_AT_ONCE // profile.numbers_held(x.shape[1], 0))
        parts = [
            profile.profiled(surface, evaluator.rows(start, rows), rows, evaluator.repeat_in_numpy)
            for rows in np.split(np.arange(len(x)), range(width, len(x), width))
        ]
        found = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        refits.charge(0 if surface is projected else found.spent.sum())
        if (is_lower := ~np.isnan(found.lower[:, 0])).any():
            rows = curves.problems[np.flatnonzero(is_lower)]
            some = f" for {len(rows):,} of the curves, first number {rows[0]}"
            lower.append(some if isinstance(surface, AmongMany) else "")
        return found.points

    with interrupts.catching() as interrupt:
        try:
            if count <= _FEW_CURVES or shared.sum() + count * (~shared).sum() <= _FEW_PARAMETERS:
                joint = Joint(curves)
                x, steps, free, *box = map(
                    joint.joined, (best.x, best.model.steps, is_free, *curves.box)
                )
                points[:] = walked(joint, x, steps, Box(*box), free)[0, joint.places]
            else:
                among = AmongMany(curves, best, best.total)
                points[:] = walked(among, best.x, best.model.steps, curves.box, is_free & ~shared)
                x, steps, free = best.x[:1, shared], best.total.lengths, is_free[:1, shared]
                points[:, shared] = walked(projected, x, steps, curves.shared_box, free)
        except Ended as ended:
            if ended.status is Status.INTERRUPTED:
                return ended.status
    if interrupt.was_caught:
        return Status.INTERRUPTED
    if lower:
        warn(
            f"A profile found a lower minimum{lower[0]}. So the fit is not the best, and its "
            'status is `LOWER_MINIMUM`. Try another guess, or `method="rpss"`.'
        )
    return Status.LOWER_MINIMUM if lower else Status.CONVERGED
