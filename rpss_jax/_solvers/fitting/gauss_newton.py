"""Damped Gauss-Newton (Levenberg-Marquardt) steps for a sum of squares.

The damping follows Nielsen's rule (1999). Near a bound it gains the term of Coleman and Li (1996),
so that a step bends away from the faces of the box rather than sticking to the first that it meets.

Two things differ from the usual method. A tick evaluates a trial point together with its n
finite-difference points. And a fit may be attempted several times: where the linear model predicts
badly there are often other local minima nearby, and the first long steps chose among them. So the
fit is repeated from the start, with other damping, until two attempts agree.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.algebra import diagonal
from rpss_jax._base.arrays import Flag, Integer, Numeric, Points, Scalar, Vector, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers.fitting.state import (
    FIRST_DAMPING,
    SLIGHT,
    Linear,
    Newton,
    Progress,
    Trial,
    begin,
    inwards,
    linearized,
    solved,
    spread,
)
from rpss_jax._solvers.lane import NEED_VALUES, Kept, Lane, code
from rpss_jax._solvers.nesting import Logarithmic
from rpss_jax._solvers.solver import Solver, Traits
from rpss_jax._solvers.tolerances import magnitude, noise_slack
from rpss_jax._status import Status

# A step goes at most this fraction of the way to a bound, until the reduction that is left there is
# negligible.
_TO_A_BOUND = 0.99
_TOO_LONG = 16  # the first finite differences are redone if a step was this many times too long
_TOO_SHORT = 300  # they are also redone if a step was this many times too short
FAR_ABOVE = 0.01  # a predicted reduction of this fraction of the value is no rounding error
_MOST_STEPS = 1000  # after this many steps, tiny reductions no longer count as progress


class Forecast(NamedTuple):
    """What the linear model predicts without Marquardt's damping."""

    reduction: Scalar  # the predicted reduction of the undamped step
    step: Vector  # that step, in the variables' own units
    # The largest variance inflation factor, raised where a finite difference is noisy. It is +inf
    # if the residuals do not depend on some free variable.
    inflation: Scalar
    feels_a_bound: Flag  # whether a bound that has not been reached still shapes the step
    spread: Array  # (n, n): standard deviations and correlations; NaN unless they are accurate


def aimed(newton: Newton, space: Space, exact: bool) -> tuple[Newton, Forecast]:
    """Choose the next trial point and its finite-difference steps.

    Args:
        newton: The state, whose model is up to date.
        space: The box and the typical steps.
        exact: Whether the Jacobian is given rather than found by finite differences.

    Returns:
        The state with its new trial, and the undamped model's forecast.
    """
    x = newton.x
    model = newton.model
    progress = newton.progress
    root = jnp.sqrt(newton.eps)
    fourth_root = jnp.sqrt(root)
    moving = space.free & model.felt
    barrier = jnp.zeros_like(x)
    if space.bounded:
        room = jnp.abs(_downhill_bound(newton, space) - x)
        moving &= room > 0
        barrier = jnp.where(moving, jnp.abs(model.gradient) * model.lengths / room, 0)
    sizes = jnp.maximum(jnp.abs(x), newton.typical(space))
    undamped, inverse = solved(model, barrier, moving)
    damped, _ = solved(model, barrier + _damping(newton, sizes, moving), moving)

    wanted = root * newton.terms  # how much a finite-difference step should change the residuals
    probes = jnp.where(model.felt, wanted * model.lengths, jnp.inf)
    probes = fusion_barrier(jnp.minimum(probes, fourth_root * sizes))
    least = jnp.where(moving, jnp.minimum(probes / fourth_root, fourth_root * sizes), 0)
    trial = _in_the_box(newton, x + _nudged(newton, damped * model.lengths, least), barrier, space)
    made = jnp.abs(newton.trial.probes)
    misfits = space.free & ((made > _TOO_LONG * probes) | (_TOO_SHORT * made < probes))
    resizes = fusion_barrier((progress.steps <= 0) & misfits.any() & (not exact))
    trial = fusion_barrier(jnp.where(resizes, x, trial))
    reduction = model.reduction(jnp.where(moving, (trial - x) / model.lengths, 0))

    # A finite difference that changed the residuals too little measured mostly their rounding.
    noisiness = 1 if exact else jnp.maximum(1, wanted / model.changes) ** 2
    inflation = jnp.where(moving, diagonal(inverse) * noisiness, 1)
    inflation = fusion_barrier(jnp.max(jnp.where(space.free & ~model.felt, jnp.inf, inflation)))
    shaping = jnp.max(barrier * diagonal(inverse))
    # Finite differences have a relative error of √ε, which variance inflation magnifies.
    is_accurate = (inflation * fourth_root * jnp.sqrt(fourth_root) < 1.5) & (shaping < 10 * SLIGHT)
    is_accurate = fusion_barrier(is_accurate & (root < SLIGHT))
    forecast = Forecast(
        reduction=-jnp.sum(undamped * model.gradient),
        step=undamped * model.lengths,
        inflation=inflation,
        feels_a_bound=shaping > 0.1,
        spread=jnp.where(is_accurate, spread(model, inverse), jnp.nan),
    )
    progress = _noted(newton, forecast.reduction)
    return newton._replace(
        trial=Trial(trial, inwards(trial, probes, space), reduction, newton.trial.alone),
        progress=progress._replace(
            steps=jnp.where(resizes, progress.steps, jnp.maximum(progress.steps, 1))
        ),
    ), forecast


def _damping(newton: Newton, sizes: Vector, moving: Array) -> Vector:
    """Return the damping to add to the diagonal of the normal matrix.

    Marquardt's scaling lets a variable leap where it has little effect on the residuals. A cautious
    attempt prevents that by damping each variable relative to its size.
    """
    lengths = newton.model.lengths
    sizes = jnp.where(
        newton.start == 0, sizes, jnp.maximum(jnp.abs(newton.x), jnp.abs(newton.start))
    )
    shares = jnp.where(moving, lengths / sizes, jnp.inf)
    weights = jnp.where(newton.cautious, shares / jnp.min(shares), lengths / newton.shortest)
    return newton.damping * jnp.where(moving, jnp.minimum(weights, 1 / newton.eps) ** 2, 0)


def _nudged(newton: Newton, step: Vector, least: Vector) -> Vector:
    """Lengthen the first step so that each variable moves by at least `least`.

    A start may lie on a ridge of symmetry, from which no gradient leads away.
    """
    is_first = (newton.progress.steps <= 1) & (newton.progress.agreed > 0)
    return jnp.where(is_first & (jnp.abs(step) < least), jnp.where(step < 0, -least, least), step)


def _in_the_box(newton: Newton, trial: Vector, barrier: Vector, space: Space) -> Vector:
    """Keep `trial` short of the bounds, or put it on a bound where little is left to gain."""
    if not space.bounded:
        return trial
    x = newton.x
    model = newton.model
    bound = _downhill_bound(newton, space)
    least, most = (x + _TO_A_BOUND * (side - x) for side in (space.lower, space.upper))
    is_slight = jnp.abs((bound - x) * model.gradient) < SLIGHT * model.value * model.lengths
    lands = (barrier > 1) & is_slight & (newton.factor == 2)  # but not again after a rejection
    return space.clip(jnp.where(lands, bound, jnp.clip(trial, least, most)))


def _downhill_bound(newton: Newton, space: Space) -> Vector:
    """Return, for each variable, the bound in the direction in which the value falls."""
    return jnp.where(newton.model.gradient < 0, space.upper, space.lower)


def _noted(newton: Newton, reduction: Scalar) -> Progress:
    """Return the progress counters after a tick whose undamped step predicts `reduction`."""
    progress = newton.progress
    value = newton.model.value
    # Rounding can make a singular model predict a negative reduction. That would always be less
    # than a quarter of itself, and so pass for progress.
    nears = (reduction >= 0) & (reduction < progress.reduction / 4)
    falls = (value < (1 - SLIGHT) * progress.value) | nears
    # In a narrow, curved valley each step gains next to nothing, but the simplex would mistake the
    # valley's floor for a minimum. So the last attempt goes on while the predicted reduction is
    # large.
    creeps = (reduction > FAR_ABOVE * value) & (value < progress.value - newton.rounding)
    falls |= creeps & (newton.attempt == len(FIRST_DAMPING) - 1) & (progress.steps < _MOST_STEPS)
    falls = fusion_barrier(falls)
    return progress._replace(
        # The recorded value never rises, or a cycle of steps would pass for progress.
        value=jnp.where(falls, jnp.minimum(value, progress.value), progress.value),
        reduction=jnp.where(falls, reduction, progress.reduction),
        idle=jnp.where(falls, 0, progress.idle + 1),
    )


_LEAST_FACTOR = 0.1  # the least factor by which one step multiplies the damping
_MOST_FACTOR = 16  # the largest such factor
_MISLED = 3  # an attempt is repeated if `Progress.misled` exceeds this times its number
# An attempt ends after this many ticks in which neither the value nor the predicted reduction falls
# much.
_MOST_IDLE = 12
_SAME_MINIMUM = 4  # values within this many tolerances belong to the same minimum
_GROWN = 30  # in a runaway fit, a variable exceeds this multiple of its initial size
_CANCELLING = 1e4  # in a runaway fit, the variance inflation factor exceeds this
_STEADY = 2  # to converge, no `Linear.lengths` may change by more than this factor in a step
_EXACT = 4  # residuals within this many rounding errors of their terms count as zero
_UNLIKE = 1000  # the estimate of a variable's size stands unless it is wrong by this factor
_SINGLE_PRECISION = 2.0**-23  # the ε of float32
_ROUNDINGS_FELT = 64  # a change in the residuals is real if it exceeds this many rounding errors


class Attempts(NamedTuple):
    """The state of `GaussNewton`: the current attempt, and what the earlier ones found."""

    newton: Newton
    record: Scalar  # the best value before this attempt
    # The lowest value that still belongs to the minimum at which an attempt converged.
    floor: Scalar
    ran_away: Flag  # whether the best attempt diverged, as `_runs_away` tests


class GaussNewton(Solver):
    """The Levenberg-Marquardt solver for one start.

    It ends as `CONVERGED`, `RUNAWAY` or `STALLED`. On convergence the lane's `spread` holds the
    standard deviations and correlations, if they are accurate.
    """

    variables: int = dataclasses.field(metadata={"static": True})
    # Whether evaluations include the Jacobian of the residuals.
    jacobian: bool = dataclasses.field(metadata={"static": True})
    # Whether, after a rejection, finite differences wait until a trial is known to be better.
    frugal: bool = dataclasses.field(metadata={"static": True})
    # Whether a doubtful fit is attempted again with other damping.
    retries: bool = dataclasses.field(metadata={"static": True})
    precision: Numeric = 0.0  # the ε of any arithmetic in `fun` that is coarser than its dtype

    @property
    def _width(self) -> int:
        return 1 if self.jacobian else self.variables + 1

    @property
    def _kept(self) -> Kept:
        return Kept(spread=self.variables**2)

    def _adapted(self, traits: Traits) -> Solver:
        return Logarithmic(inner=self)  # a fit has no other trait

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Attempts:
        unknown = jnp.full((), jnp.inf, x.dtype)
        eps = jnp.maximum(jnp.finfo(x.dtype).eps, jnp.asarray(self.precision, x.dtype))
        return Attempts(
            begin(x, space, self.jacobian, eps, jnp.int32(0)), unknown, unknown, jnp.asarray(False)
        )

    def _propose(self, lane: Lane, space: Space) -> Points:
        trial = lane.search.newton.trial
        axes = np.eye(self._width, self.variables, k=-1, dtype=bool)
        return space.clip(trial.x[None, :] + jnp.where(axes, trial.probes[None, :], 0))

    def _wanted(self, lane: Lane, space: Space) -> Integer | None:
        if not self.frugal:
            return None
        return jnp.where(lane.search.newton.trial.alone, 1, np.int32(self._width))

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        attempts = lane.search
        live = lane.need == NEED_VALUES
        measured = linearized(told, attempts.newton.trial.probes)
        newton, accepted = _judged(attempts.newton, measured)
        newton = _calibrated(attempts.newton, newton.with_terms(space), measured, space)
        newton, forecast = aimed(newton, space, self.jacobian)
        arrived, tolerance = _has_arrived(newton, forecast, accepted, space)
        is_lost = (newton.progress.idle > _MOST_IDLE) | ~newton.model.is_finite
        ended = arrived | (is_lost & (newton.progress.steps >= 0))
        if self.frugal:
            newton, awaits = _sparing(attempts.newton, newton, measured.value, accepted)
            ended &= ~awaits
        ended = fusion_barrier(live & ended)

        floor = newton.model.value - _SAME_MINIMUM * tolerance
        judges = fusion_barrier(ended & arrived & (lane.best_fun >= floor))
        floor = jnp.where(judges, floor, attempts.floor)
        assert lane.spread is not None
        spread = jnp.where(judges, forecast.spread.reshape(-1), jnp.nan)
        is_best = newton.model.value < (1 + FAR_ABOVE) * lane.best_fun
        was_best = attempts.record < (1 + FAR_ABOVE) * lane.best_fun
        ran_away = (is_best & _runs_away(newton, forecast, space)) | (was_best & attempts.ran_away)
        ran_away = fusion_barrier(jnp.where(ended, ran_away, attempts.ran_away))
        has_improved = fusion_barrier(ended & (lane.best_fun < attempts.record))
        lane = lane._replace(
            search=Attempts(
                select(live, newton, attempts.newton), attempts.record, floor, ran_away
            ),
            converged=(lane.best_fun >= floor) & (floor < jnp.inf),
            flat=jnp.where(judges, space.free & ~newton.model.felt, lane.flat),
            iterations=lane.iterations + (live & accepted).astype(np.int32),
            spread=jnp.where(has_improved, spread, lane.spread),
        )
        if self.retries:
            differs = jnp.abs(newton.model.value - attempts.record) > SLIGHT * attempts.record
            is_doubtful = differs | (newton.progress.misled > _MISLED * newton.attempt)
            again = ended & (is_doubtful | ~lane.converged) & (lane.best_fun < jnp.inf)
            again &= (newton.attempt + 1 < len(FIRST_DAMPING)) & ~(lane.converged & (floor <= 0))
            search = select(fusion_barrier(again), self._again(lane, space), lane.search)
            lane = lane._replace(search=search)
            ended = ended & ~again
        failure = jnp.where(ran_away & self.retries, code(Status.RUNAWAY), code(Status.STALLED))
        return lane.finish(ended, jnp.where(lane.converged, code(Status.CONVERGED), failure))

    def _again(self, lane: Lane, space: Space) -> Attempts:
        """Return the state for the next attempt, from the same start."""
        last = lane.search.newton
        newton = begin(last.start, space, self.jacobian, last.eps, last.attempt + 1)
        # The first trial is accepted whatever the model, so only the model's value need be reset.
        newton = newton._replace(model=last.model._replace(value=newton.model.value))
        return lane.search._replace(newton=newton, record=lane.best_fun)


def _is_better(newton: Newton, value: Scalar) -> Flag:
    """Return whether the trial's `value` is low enough to accept.

    It may rise by the rounding error, and by twice any rise that the model predicted.
    """
    allowed = newton.rounding + 2 * jnp.maximum(0, -newton.trial.reduction)
    return value < newton.model.value + allowed


def _judged(newton: Newton, measured: Linear) -> tuple[Newton, Flag]:
    """Accept or reject the trial, and set the damping by Nielsen's rule (1999).

    `measured` is the linear model at the trial. Returns the new state, and whether the trial was
    accepted.
    """
    trial = newton.trial
    progress = newton.progress
    is_first = newton.progress.steps <= 0
    # A finite-difference step that is being enlarged to find a variable's size may overshoot. That
    # is no reason to reject the trial.
    measured = measured._replace(
        changes=jnp.where(newton.sought & ~measured.felt, 0, measured.changes)
    )
    is_better = measured.is_finite & _is_better(newton, measured.value)
    accepted = fusion_barrier(is_first | is_better)
    is_clear = ~is_first & (trial.reduction > _SAME_MINIMUM * newton.rounding)
    ratio = jnp.where(is_clear, (newton.model.value - measured.value) / trial.reduction, 1)
    eased = jnp.maximum(_LEAST_FACTOR, 1 - (2 * jnp.clip(ratio, 0, 1) - 1) ** 3)
    factor = jnp.where(accepted, jnp.where(is_first, 1, eased), newton.factor)
    # A damping far below the least curvature would take many rejections to have any effect.
    least = jnp.where(accepted, 0, jnp.where(newton.cautious, newton.eps**2, newton.eps))
    model = select(accepted, measured, newton.model)
    old, new = newton.model.lengths, measured.lengths
    is_steady = jnp.all((new <= _STEADY * old) & (old <= _STEADY * new))
    lengths = jnp.where(model.felt, model.lengths, jnp.inf)
    return newton._replace(
        x=jnp.where(accepted, trial.x, newton.x),
        model=model,
        is_steady=jnp.where(accepted, is_steady & ~is_first, newton.is_steady),
        damping=jnp.maximum(newton.damping, least) * factor,
        factor=jnp.where(accepted, 2, jnp.minimum(2 * newton.factor, _MOST_FACTOR)),
        shortest=jnp.where(is_first, lengths, jnp.minimum(newton.shortest, lengths)),
        first_value=jnp.where(is_first, measured.value, newton.first_value),
        progress=progress._replace(
            steps=progress.steps + accepted.astype(np.int32),
            agreed=jnp.where(accepted & (jnp.abs(ratio - 1) < 0.5), progress.agreed + 1, 0),
            misled=progress.misled + (is_clear & ~accepted).astype(np.int32),
        ),
    ), accepted


def _calibrated(old: Newton, new: Newton, measured: Linear, space: Space) -> Newton:
    """Update the estimates of the variables' sizes and of the residuals' precision.

    `old` and `new` are the states before and after the tick, whose finite differences gave the
    model `measured`.
    """
    reach = jnp.maximum(jnp.sqrt(new.first_value), new.own_terms)
    shown = reach * new.model.lengths
    guessed = new.guessed
    is_wrong = (new.start == 0) & new.model.felt & (shown > 0) & (_UNLIKE * shown < guessed)
    sought = new.sought & ~(
        new.model.changes > _ROUNDINGS_FELT * new.eps * jnp.sqrt(new.model.value)
    )
    # Enlarge the size of a variable that has had no effect, but not in the first steps, since it
    # may gain one as the others move. Go only as far as another variable or the residuals suggest,
    # since `fun` may not use it at all.
    plausible = _UNLIKE * jnp.maximum(jnp.max(jnp.abs(new.x)), new.first_value)
    grown = jnp.clip(plausible, guessed, _UNLIKE * guessed)
    guessed = jnp.where(
        sought & (new.progress.steps > 1), grown, jnp.where(is_wrong, shown, guessed)
    )
    overshot = sought & (new.start == 0) & ~jnp.isfinite(measured.changes)
    guessed = fusion_barrier(jnp.where(overshot, new.guessed / _UNLIKE, guessed))
    most = jnp.minimum(2 * space.half_width, jnp.finfo(guessed.dtype).max / _UNLIKE)
    new = new._replace(guessed=jnp.minimum(guessed, most), sought=sought)
    if guessed.dtype.itemsize < 8:
        return new
    # Detect single precision inside `fun`: a short finite-difference step changed nothing, although
    # a longer one shows that it should have.
    narrow = jnp.sqrt(new.eps) * new.typical(space)
    missed = new.effect(jnp.where(old.model.changes == 0, narrow, 0))
    is_second = (old.progress.steps == -1) & (old.model.value == new.model.value)
    is_single = is_second & (missed > _ROUNDINGS_FELT * new.eps * new.terms)
    return new._replace(eps=jnp.where(is_single, jnp.maximum(new.eps, _SINGLE_PRECISION), new.eps))


def _runs_away(newton: Newton, forecast: Forecast, space: Space) -> Flag:
    """Return whether variables have grown huge to cancel each other, while much is left to gain.

    Such a valley narrows without end, and the simplex would mistake its floor for a minimum.
    """
    size = jnp.abs(newton.x)
    room = jnp.where(newton.x > 0, space.upper - newton.x, newton.x - space.lower)
    has_grown = size > _GROWN * jnp.maximum(jnp.abs(newton.start), newton.typical(space))
    cancels = (forecast.inflation > _CANCELLING) & (forecast.inflation < jnp.inf)
    is_far_above = forecast.reduction > FAR_ABOVE * newton.model.value
    # A model that rounding has made singular cannot predict the remaining reduction.
    is_blind = forecast.inflation > 0.1 / newton.eps
    is_blind &= newton.effect(size) > _GROWN * jnp.sqrt(newton.first_value)
    return jnp.any(has_grown & (room > size)) & cancels & (is_far_above | is_blind)


def _sparing(old: Newton, new: Newton, value: Scalar, accepted: Flag) -> tuple[Newton, Flag]:
    """Save evaluations by trying a point without its finite differences after a rejection.

    If that point is better, the next tick repeats it with its finite differences. Returns the state
    to go on from, and whether it is waiting for them.
    """
    awaits = old.trial.alone & _is_better(old, value)
    again = old._replace(trial=old.trial._replace(alone=jnp.asarray(False)))
    return select(awaits, again, new._replace(trial=new.trial._replace(alone=~accepted))), awaits


def _has_arrived(
    newton: Newton, forecast: Forecast, accepted: Flag, space: Space
) -> tuple[Flag, Scalar]:
    """Return whether the attempt has converged, and the tolerance on the value that applied.

    The predicted reduction is trusted only if the model determines every variable. Residuals that
    are mere rounding error also count as converged.
    """
    value = newton.model.value
    progress = newton.progress
    default = jnp.maximum(1e-12, 8 * jnp.minimum(newton.eps, _SINGLE_PRECISION))
    tolerance = value * (default if space.ftol is None else space.ftol / _SAME_MINIMUM)
    # After a rejection, the predicted reduction may be nothing but finite-difference error.
    tolerance = jnp.maximum(tolerance, jnp.where(accepted, 0, noise_slack(value) * default * value))
    tolerance = jnp.maximum(tolerance, newton.rounding)
    if space.xtol is not None:
        # In noise the model is random and its steps are short, but few of them gain as predicted.
        is_short = jnp.abs(forecast.step) <= space.xtol * magnitude(newton.x, space.fine)
        is_met = is_short.all() & (progress.agreed > 2)
        tolerance = jnp.where(is_met, jnp.maximum(tolerance, forecast.reduction), tolerance)
    # At a jump in `fun`, short finite differences see no slope and long ones do. So the model must
    # also be steady.
    is_sure = (forecast.inflation < 0.01 / newton.eps) & ~forecast.feels_a_bound & newton.is_steady
    # A sum of squares cannot fall below zero, however many variables are undetermined.
    is_exact = jnp.sqrt(value) <= _EXACT * float(jnp.finfo(value.dtype).eps) * newton.own_terms
    is_exact &= newton.model.felt.any() & (progress.steps > 0)
    is_exact &= (value == 0) | (newton.is_steady & (progress.agreed == 0)) | (progress.idle > 0)
    tolerance = jnp.where(is_exact, jnp.maximum(tolerance, value), tolerance)
    has_arrived = ((forecast.reduction <= tolerance) & is_sure) | is_exact
    return fusion_barrier(has_arrived), fusion_barrier(tolerance)
