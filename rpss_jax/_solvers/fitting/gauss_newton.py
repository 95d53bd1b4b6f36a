"""Damped Gauss-Newton steps. A tick evaluates a trial point and its n probes together.

A fit that misleads its model often has other hollows near by, and its first long steps chose one.
So it is attempted again from the start, with other damping, until two attempts agree.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.algebra import diagonal
from rpss_jax._base.arrays import Flag, Integer, Points, Scalar, Vector, select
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

# From the model to the next trial, and to what it says of the minimum.
#
# Near a bound the damping gains the term of Coleman and Li (1996), so that a step bends away from a
# face, rather than stick to the first that it meets.


_TO_A_BOUND = 0.99  # of the way, at most, until what is left to gain there is slight
# The first probes are made again if the right ones are this much shorter or longer.
_TOO_LONG, _TOO_SHORT = 16, 300
FAR_ABOVE = 0.01  # a predicted reduction of this share of the value is no rounding error
_MOST_STEPS = 1000


class Forecast(NamedTuple):
    """What the model says without damping."""

    reduction: Scalar
    step: Vector
    inflation: Scalar  # the most by which the other variables magnify one's variance
    feels_a_bound: Flag  # whether one that it has not reached still shapes the step
    spread: Array  # of the variables; NaN unless it is accurate


def aimed(newton: Newton, space: Space, exact: bool) -> tuple[Newton, Forecast]:
    """With the next trial laid out."""
    x, model, progress = newton.x, newton.model, newton.progress
    root = jnp.sqrt(newton.eps)
    fourth_root = jnp.sqrt(root)
    moving, barrier = space.free & model.felt, jnp.zeros_like(x)
    if space.bounded:
        room = jnp.abs(_downhill_bound(newton, space) - x)
        moving &= room > 0
        barrier = jnp.where(moving, jnp.abs(model.gradient) * model.lengths / room, 0)
    sizes = jnp.maximum(jnp.abs(x), newton.typical(space))
    undamped, inverse = solved(model, barrier, moving)
    damped, _ = solved(model, barrier + _damping(newton, sizes, moving), moving)

    wanted = root * newton.terms  # the change in the residuals that a probe should make
    probes = jnp.where(model.felt, wanted * model.lengths, jnp.inf)
    probes = fusion_barrier(jnp.minimum(probes, fourth_root * sizes))
    least = jnp.where(moving, jnp.minimum(probes / fourth_root, fourth_root * sizes), 0)
    trial = _in_the_box(newton, x + _nudged(newton, damped * model.lengths, least), barrier, space)
    made = jnp.abs(newton.trial.probes)
    misfits = space.free & ((made > _TOO_LONG * probes) | (_TOO_SHORT * made < probes))
    resizes = fusion_barrier((progress.steps <= 0) & misfits.any() & (not exact))
    trial = fusion_barrier(jnp.where(resizes, x, trial))
    reduction = model.reduction(jnp.where(moving, (trial - x) / model.lengths, 0))

    # A probe that changed the residuals too little has measured mostly their rounding.
    noisiness = 1 if exact else jnp.maximum(1, wanted / model.changes) ** 2
    inflation = jnp.where(moving, diagonal(inverse) * noisiness, 1)
    inflation = fusion_barrier(jnp.max(jnp.where(space.free & ~model.felt, jnp.inf, inflation)))
    shaping = jnp.max(barrier * diagonal(inverse))
    # The probes are wrong by √ε, and inflation magnifies that.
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
    """Marquardt's lets a variable leap where it has little effect. The cautious one does not."""
    lengths = newton.model.lengths
    sizes = jnp.where(
        newton.start == 0, sizes, jnp.maximum(jnp.abs(newton.x), jnp.abs(newton.start))
    )
    shares = jnp.where(moving, lengths / sizes, jnp.inf)
    weights = jnp.where(newton.cautious, shares / jnp.min(shares), lengths / newton.shortest)
    return newton.damping * jnp.where(moving, jnp.minimum(weights, 1 / newton.eps) ** 2, 0)


def _nudged(newton: Newton, step: Vector, least: Vector) -> Vector:
    """A start may lie on a ridge of symmetry, where no gradient leads off. So all must move."""
    is_first = (newton.progress.steps <= 1) & (newton.progress.agreed > 0)
    return jnp.where(is_first & (jnp.abs(step) < least), jnp.where(step < 0, -least, least), step)


def _in_the_box(newton: Newton, trial: Vector, barrier: Vector, space: Space) -> Vector:
    if not space.bounded:
        return trial
    x, model, bound = newton.x, newton.model, _downhill_bound(newton, space)
    least, most = (x + _TO_A_BOUND * (side - x) for side in (space.lower, space.upper))
    is_slight = jnp.abs((bound - x) * model.gradient) < SLIGHT * model.value * model.lengths
    lands = (barrier > 1) & is_slight & (newton.factor == 2)  # but not again after a rejection
    return space.clip(jnp.where(lands, bound, jnp.clip(trial, least, most)))


def _downhill_bound(newton: Newton, space: Space) -> Vector:
    return jnp.where(newton.model.gradient < 0, space.upper, space.lower)


def _noted(newton: Newton, reduction: Scalar) -> Progress:
    progress, value = newton.progress, newton.model.value
    # Rounding can make a singular model's reduction negative, and that is below its own quarter.
    nears = (reduction >= 0) & (reduction < progress.reduction / 4)
    falls = (value < (1 - SLIGHT) * progress.value) | nears
    # In a narrow, curved valley each step gains next to nothing, but the simplex would take its
    # floor for a minimum. So the last attempt goes on, while the model sees much to gain.
    creeps = (reduction > FAR_ABOVE * value) & (value < progress.value - newton.rounding)
    falls |= creeps & (newton.attempt == len(FIRST_DAMPING) - 1) & (progress.steps < _MOST_STEPS)
    falls = fusion_barrier(falls)
    return progress._replace(
        # Never upwards, or a cycle of steps would pass for progress.
        value=jnp.where(falls, jnp.minimum(value, progress.value), progress.value),
        reduction=jnp.where(falls, reduction, progress.reduction),
        idle=jnp.where(falls, 0, progress.idle + 1),
    )


_LEAST_FACTOR, _MOST_FACTOR = 0.1, 16  # on the damping, in one step
_MISLED = 3  # each further attempt may be misled so many more times, and still be the last
_MOST_IDLE = 12  # ticks in which neither the value nor the predicted reduction falls much
_SAME_MINIMUM = 4  # tolerances
_GROWN, _CANCELLING = 30, 1e4  # of a runaway: its size over its start's, and its inflation
_STEADY = 2  # the most by which a length may change in the last step
_EXACT = 4  # roundings of the residuals' terms
_UNLIKE = 1000  # a guess at a variable's size stands unless it is wrong by this factor
_SINGLE_PRECISION, _ROUNDINGS_FELT = 2.0**-23, 64


class Attempts(NamedTuple):
    newton: Newton
    record: Scalar  # the best value before this attempt
    floor: Scalar  # the lowest value that is still the minimum on which an attempt has converged
    ran_away: Flag  # whether the best attempt did


class GaussNewton(Solver):
    """It ends as `CONVERGED`, with its lane's `spread` known, `RUNAWAY` or `STALLED`."""

    variables: int = dataclasses.field(metadata={"static": True})
    jacobian: bool = dataclasses.field(metadata={"static": True})  # whether evaluations have it
    frugal: bool = dataclasses.field(metadata={"static": True})  # whether an idle point is spared
    retries: bool = dataclasses.field(
        metadata={"static": True}
    )  # whether it makes further attempts
    precision: Any = 0.0  # the ε of any arithmetic in `fun` that is coarser than its dtype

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
        attempts, live = lane.search, lane.need == NEED_VALUES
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
            lane, ended = lane._replace(search=search), ended & ~again
        failure = jnp.where(ran_away & self.retries, code(Status.RUNAWAY), code(Status.STALLED))
        return lane.finish(ended, jnp.where(lane.converged, code(Status.CONVERGED), failure))

    def _again(self, lane: Lane, space: Space) -> Attempts:
        last = lane.search.newton
        newton = begin(last.start, space, self.jacobian, last.eps, last.attempt + 1)
        # The first trial is accepted whatever the model, so only its value need be forgotten.
        newton = newton._replace(model=last.model._replace(value=newton.model.value))
        return lane.search._replace(newton=newton, record=lane.best_fun)


def _is_better(newton: Newton, value: Scalar) -> Flag:
    """A step may lose what rounding hides, and twice what it was meant to."""
    allowed = newton.rounding + 2 * jnp.maximum(0, -newton.trial.reduction)
    return value < newton.model.value + allowed


def _judged(newton: Newton, measured: Linear) -> tuple[Newton, Flag]:
    """Accept the trial or reject it, and set the damping by Nielsen's rule (1999)."""
    trial, progress, is_first = newton.trial, newton.progress, newton.progress.steps <= 0
    # A probe that seeks a variable's size may overshoot, which says nothing of the trial.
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
    """With what the probes have shown of the sizes of variables, and of the residuals' rounding."""
    reach = jnp.maximum(jnp.sqrt(new.first_value), new.own_terms)
    shown, guessed = reach * new.model.lengths, new.guessed
    is_wrong = (new.start == 0) & new.model.felt & (shown > 0) & (_UNLIKE * shown < guessed)
    sought = new.sought & ~(
        new.model.changes > _ROUNDINGS_FELT * new.eps * jnp.sqrt(new.model.value)
    )
    # Not in the first steps, as the others' moves may yet make it felt. And only so far as another
    # variable or the residuals suggest, since `fun` may not use it at all.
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
    # Single precision inside `fun` hides a narrow probe that a wider one shows should be felt.
    narrow = jnp.sqrt(new.eps) * new.typical(space)
    missed = new.effect(jnp.where(old.model.changes == 0, narrow, 0))
    is_second = (old.progress.steps == -1) & (old.model.value == new.model.value)
    is_single = is_second & (missed > _ROUNDINGS_FELT * new.eps * new.terms)
    return new._replace(eps=jnp.where(is_single, jnp.maximum(new.eps, _SINGLE_PRECISION), new.eps))


def _runs_away(newton: Newton, forecast: Forecast, space: Space) -> Flag:
    """Whether terms have grown far beyond their start to cancel, while much is left to gain.

    Such a valley narrows without end, and the simplex would take its floor for a minimum.
    """
    size = jnp.abs(newton.x)
    room = jnp.where(newton.x > 0, space.upper - newton.x, newton.x - space.lower)
    has_grown = size > _GROWN * jnp.maximum(jnp.abs(newton.start), newton.typical(space))
    cancels = (forecast.inflation > _CANCELLING) & (forecast.inflation < jnp.inf)
    is_far_above = forecast.reduction > FAR_ABOVE * newton.model.value
    # Where rounding has made the model singular, it cannot say what is left.
    is_blind = forecast.inflation > 0.1 / newton.eps
    is_blind &= newton.effect(size) > _GROWN * jnp.sqrt(newton.first_value)
    return jnp.any(has_grown & (room > size)) & cancels & (is_far_above | is_blind)


def _sparing(old: Newton, new: Newton, value: Scalar, accepted: Flag) -> tuple[Newton, Flag]:
    """After a rejection a trial goes alone. If it is better, it awaits its probes."""
    awaits = old.trial.alone & _is_better(old, value)
    again = old._replace(trial=old.trial._replace(alone=jnp.asarray(False)))
    return select(awaits, again, new._replace(trial=new.trial._replace(alone=~accepted))), awaits


def _has_arrived(
    newton: Newton, forecast: Forecast, accepted: Flag, space: Space
) -> tuple[Flag, Scalar]:
    """And within what gain. Only a model that determines every variable can tell."""
    value, progress = newton.model.value, newton.progress
    default = jnp.maximum(1e-12, 8 * jnp.minimum(newton.eps, _SINGLE_PRECISION))
    tolerance = value * (default if space.ftol is None else space.ftol / _SAME_MINIMUM)
    # Once a step has failed, the errors of the probes may be all that the model still sees.
    tolerance = jnp.maximum(tolerance, jnp.where(accepted, 0, noise_slack(value) * default * value))
    tolerance = jnp.maximum(tolerance, newton.rounding)
    if space.xtol is not None:
        # In noise the model is random, and its steps are short. Then few gain as predicted.
        is_short = jnp.abs(forecast.step) <= space.xtol * magnitude(newton.x, space.fine)
        is_met = is_short.all() & (progress.agreed > 2)
        tolerance = jnp.where(is_met, jnp.maximum(tolerance, forecast.reduction), tolerance)
    # At a step in the model, narrow probes feel nothing and wide ones a slope.
    is_sure = (forecast.inflation < 0.01 / newton.eps) & ~forecast.feels_a_bound & newton.is_steady
    # No sum of squares is below zero, however many variables are spare.
    is_exact = jnp.sqrt(value) <= _EXACT * float(jnp.finfo(value.dtype).eps) * newton.own_terms
    is_exact &= newton.model.felt.any() & (progress.steps > 0)
    is_exact &= (value == 0) | (newton.is_steady & (progress.agreed == 0)) | (progress.idle > 0)
    tolerance = jnp.where(is_exact, jnp.maximum(tolerance, value), tolerance)
    has_arrived = ((forecast.reduction <= tolerance) & is_sure) | is_exact
    return fusion_barrier(has_arrived), fusion_barrier(tolerance)
