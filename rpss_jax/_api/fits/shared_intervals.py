"""Profile-likelihood intervals for a global fit, at a cost that is linear in the curves.

In a small fit, every profile refits all the curves. In a large one, the profile of a curve's own
parameter represents the other curves by their quadratic model.
"""

import jax
import numpy as np

from rpss_jax._api.fits.global_fit import GlobalFit
from rpss_jax._api.fits.joint_descent import Ended, JointDescent
from rpss_jax._base.warn import warn
from rpss_jax._post import profile
from rpss_jax._post.intervals import ends_of
from rpss_jax._post.joint import JointState
from rpss_jax._post.quadratic import Box, SumOfSquares, Surface
from rpss_jax._post.sharing import AmongMany, Curves, Joint, Projected, eliminated
from rpss_jax._run import evaluator, interrupts
from rpss_jax._status import Status

# A fit is small if it has at most this many parameters in all, or at most this many curves.
_FEW_PARAMETERS = 100
_FEW_CURVES = 8
_NUMBERS_AT_ONCE = 2**23  # The most numbers that the profiles hold in memory at a time.


def of(
    fit: GlobalFit, state: JointState, status: Status, deviation: float, quantile: float
) -> tuple[np.ndarray, tuple, Status]:
    """Compute the profile intervals of a global fit. One that has not converged is not profiled.

    Args:
        fit: The problem.
        state: The state at which the descent ended.
        status: The fit's status before the profiles.
        deviation: The standard deviation of the residuals, in units of `fit.unit`.
        quantile: The normal or Student quantile of the confidence level.

    Returns:
        Each curve's profile points, the ends of its intervals, and the status after the profiles.
    """
    box = fit.box
    descent = fit.descent
    is_sound = status is Status.CONVERGED
    points = np.full((*state.x.shape, 2, profile.POINTS, 2), np.nan)
    if is_sound and quantile < np.inf and descent.left >= 4 * descent.cost:
        rows = np.flatnonzero(descent.problem.is_used)
        found = points[rows]
        status = _profiled(_projected(fit, state, rows, deviation), descent, quantile, found)
        points[:, fit.shared] = found[0, fit.shared]
        points[rows] = found
    unlimited = (box.lower == box.upper) | (is_sound and quantile == np.inf)
    space = fit.region.space
    return points, ends_of(points, box, space.lower, space.log, unlimited), status


def _projected(fit: GlobalFit, state: JointState, rows: np.ndarray, deviation: float) -> Projected:
    """Return χ² as a function of the shared parameters, for the curves in `rows`."""
    descent = fit.descent
    shared = fit.shared
    box = Box(*(np.asarray(side, float) for side in fit.box))
    deviations = np.full(len(state.x), deviation * fit.unit)
    squares = SumOfSquares(fit.plain_evaluator(fit.residuals), deviations)
    curves = Curves(squares, rows, evaluator.rows(box, rows), shared)

    def with_own_parameters_at_their_best(x: np.ndarray) -> np.ndarray:
        if descent.left < 5 * descent.cost:
            raise Ended(Status.MAX_EVALS)
        start = np.where(shared, x[0], state.x)
        start[rows] = x
        lower, upper = (np.where(shared, x[0], side) for side in box[:2])
        return descent.run(start, Box(lower, upper, box.sizes)).x[rows].astype(float)

    model, spent = curves.measured(state.x[rows], state.model.steps[rows])
    descent.charge(spent)
    best = eliminated(state.x[rows], model, curves.box, shared)
    return Projected(curves, with_own_parameters_at_their_best, descent.charge, best)


def _profiled(
    projected: Projected, descent: JointDescent, quantile: float, points: np.ndarray
) -> Status:
    """Fill `points` as far as the budget allows, and return the fit's status after that."""
    curves = projected.curves
    best = projected.best
    shared = curves.shared
    count = len(best.x)
    is_free = curves.box.lower < curves.box.upper
    lower = []

    def walked(
        surface: Surface, x: np.ndarray, steps: np.ndarray, box: Box, wanted: np.ndarray
    ) -> np.ndarray:
        """Profile the `wanted` parameters in chunks, and note any lower minimum that is found."""
        budget = np.full(len(x), int(min(descent.left, 2**40)) // len(x))
        start = profile.Start(x, steps, box, wanted, np.full(len(x), quantile), budget)
        width = max(1, _NUMBERS_AT_ONCE // profile.numbers_held(x.shape[1], 0))
        parts = [
            profile.profiled(surface, evaluator.rows(start, rows), rows, evaluator.repeat_in_numpy)
            for rows in np.split(np.arange(len(x)), range(width, len(x), width))
        ]
        found = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        descent.charge(0 if surface is projected else found.spent.sum())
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
                x = best.x[:1, shared]
                steps = best.total.lengths
                free = is_free[:1, shared]
                points[:, shared] = walked(projected, x, steps, curves.shared_box, free)
        except Ended as ended:
            if ended.status is not Status.MAX_EVALS:
                return ended.status
    if interrupt.was_caught:
        return Status.INTERRUPTED
    if lower:
        warn(
            f"A profile found a lower minimum{lower[0]}. So the fit is not the best, and its "
            'status is `LOWER_MINIMUM`. Try another guess, or `method="rpss"`.'
        )
    return Status.LOWER_MINIMUM if lower else Status.CONVERGED
