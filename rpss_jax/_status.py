"""The termination status of a search or a fit, with a message for each value."""

import enum


class Status(enum.IntEnum):
    """The reason that a search stopped.

    A batched result holds plain integers, which compare equal to these members.

    >>> from rpss_jax import Status
    >>> Status.MAX_EVALS.message
    'The budget of evaluations is spent. ...'
    """

    # Saved results hold these numbers: add new ones, and never renumber.
    RUNNING = 0
    CONVERGED = 1
    TARGET_REACHED = 2
    MAX_EVALS = 3
    TARGET_MISSED = 4
    STALLED = 5
    FLAT = 6
    NO_FINITE_VALUE = 7
    UNBOUNDED = 8
    INVALID_INPUT = 9
    STOPPED = 10
    INTERRUPTED = 11
    TOO_FEW_POINTS = 12
    INVALID_DATA = 13
    INFEASIBLE = 14
    MAX_TIME = 15
    LOWER_MINIMUM = 16
    RUNAWAY = 17
    BAD_GRADIENT = 18

    def __str__(self) -> str:
        return self.name

    @property
    def message(self) -> str:
        """A description of what happened, with advice on what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "The search is still running.",
    Status.CONVERGED: "The search converged, and its checks found nothing better.",
    Status.TARGET_REACHED: "The target was reached.",
    Status.MAX_EVALS: "The budget of evaluations is spent. Raise `max_evals` to search further.",
    Status.TARGET_MISSED: (
        'The method ended at a minimum above the target. Try `method="rpss"` or more `starts`.'
    ),
    Status.STALLED: (
        "The search stalled, and no minimum was confirmed. "
        'Try `method="rpss"`, another `scale`, or float64.'
    ),
    Status.FLAT: (
        "`fun` had the same value wherever it was finite. "
        "Check that it depends on `x`, or try another `x0`, a larger `scale`, or float64."
    ),
    Status.NO_FINITE_VALUE: (
        "`fun` returned only NaN or +inf. "
        "Check `fun(x0)` and the data, or give bounds within which it is finite."
    ),
    Status.UNBOUNDED: (
        "`fun` seems to be unbounded below: it reached -inf, or kept falling as `x` ran away. "
        "Check its sign, or give `lower` and `upper`."
    ),
    Status.INVALID_INPUT: (
        "A traced input is invalid. Check that `x0` is finite, that `lower` <= `upper`, "
        "that `scale` is positive, and that no bound, tolerance or target is NaN."
    ),
    Status.STOPPED: "The callback stopped the search, or another start reached the target.",
    Status.INTERRUPTED: "The search was interrupted. This is the best point so far.",
    Status.TOO_FEW_POINTS: (
        "There are fewer usable points than free parameters. NaN and masked points are left out."
    ),
    Status.INVALID_DATA: (
        "The data cannot be fitted: a `sigma` is not positive, a count is negative, or a value is "
        "infinite. To leave a point out, make it NaN."
    ),
    Status.INFEASIBLE: (
        "No feasible point was found, and `x` is the least violating. Check that the constraints "
        "can all hold. If they can, raise `max_evals`, or `ctol` if they are not exact."
    ),
    Status.MAX_TIME: "The time is up. This is the best point so far; raise `max_time` to go on.",
    Status.RUNAWAY: (
        "The fit was going nowhere: it gained less and less along a valley, as when a parameter "
        'runs away. Try another guess, bounds, `method="rpss"`, or fewer parameters.'
    ),
    Status.LOWER_MINIMUM: (
        "A profile found a lower value than this minimum's, so this is not the best fit. "
        'Try another guess, or `method="rpss"`.'
    ),
    Status.BAD_GRADIENT: (
        "At the best point the gradient was not finite, did not agree with differences of `fun`, "
        "or did not vanish, so no minimum was confirmed. Look for a kink, a step, noise or "
        "`stop_gradient` in `fun`, or try float64, or no `jac`."
    ),
}
