"""The convergence check of L-BFGS, which does not take the gradient on trust.

A gradient can be NaN, wrong at a kink, partly hidden from differentiation, or zero on a plateau. So
where the iteration ends, two finite-difference steps along a random line test it against the
values, by Simpson's rule. The iteration then restarts from the second point, and must find nothing
lower, as it would beside a saddle. Last, any variable of which the gradient says nothing is moved a
long way.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.algebra import relative
from rpss_jax._base.arrays import Flag, Integer, Scalar, Vector, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.space import Space
from rpss_jax._solvers import starts
from rpss_jax._solvers.lane import Lane
from rpss_jax._solvers.quasi_newton.step import Point, Steps, calibrated, is_active, rounding
from rpss_jax._solvers.tolerances import SAME_MINIMUM, step_tolerance, value_margin, value_tolerance

# The phases. OPEN evaluates the start in order to choose the units, and DESCEND is the L-BFGS
# iteration. NEAR and FAR evaluate the two points on the random line. RETURN iterates from the far
# one. PLATEAU makes the long moves.
OPEN, DESCEND, NEAR, FAR, RETURN, PLATEAU = np.arange(6, dtype=np.int32)

_UNEVEN = 2  # typical steps that differ by a larger factor are compared with the first gradient
_RISE = 1e3  # `fun` is to curve by this many rounding errors over a finite-difference step
_MOST_RISE = 0.05  # the limit on that rise, as a fraction of |f|
_SHORTEST_PROBE = 512  # the shortest finite-difference step, in rounding errors of a variable
_LONGEST_PROBE = 0.1  # the longest finite-difference step, in typical steps
# Each attempt multiplies the rise by the dtype's precision to one of these powers. So after a
# failure the rise is larger, to outweigh noise, or else smaller.
_RISE_POWERS = (0.0, -0.22, 0.22, -0.44)
# Simpson's rule may be off by this many rounding errors, plus the fraction `_MISMATCH` of the rise.
_ROUNDINGS = 16
_MISMATCH = 0.02
_SLOPE = 0.1  # at a minimum, the first-order term over a step may be this fraction of the rise
# The floor on the change in a slope along the line, as a fraction of that slope.
_LEAST_CHANGE = 1e-3
_RETURNED = 1e-3  # the return ends when its predicted reduction is this fraction of the rise
# The return may take this many ticks, plus one for every `_RETURN_SHARE` of the descent's.
_RETURN_TICKS = 6
_RETURN_SHARE = 4
_PLATEAU_STEPS = (1, -1, 8, -8, 64, -64)  # the long moves, in typical steps
_CLEAR_GAIN = 4  # what a slope should gain over the first long move, in margins of rounding


class Check(NamedTuple):
    """The phase of the solver, and the findings of its convergence check."""

    phase: Integer
    anchor: Point  # the point that is being checked
    probe: Vector  # the finite-difference step, in typical steps
    near_slope: Scalar  # the slope along that step at its end; NaN if the gradient failed its test
    holds: Flag  # whether the gradient agreed with the values, and the point was stationary
    # A mask of the variables whose gradient is zero within rounding or, if there are none, of one
    # whose slope the model seems to have neglected.
    unfelt: Array
    is_sure: Flag  # whether the gradient was small, so that it can hide no valley
    is_flat: Flag  # whether long moves in the `unfelt` variables have left the value unchanged
    # In DESCEND, the ticks taken. In RETURN, the ticks left. In PLATEAU, the long moves made.
    ticks: Integer
    failures: Integer  # the number of attempts that have failed

    @classmethod
    def at(cls, steps: Steps) -> "Check":
        """Return the initial state. It skips the phase OPEN if the typical steps are all alike."""
        point = steps.here
        unit = steps.unit
        is_uneven = jnp.any((unit > 0) & (_UNEVEN * unit < jnp.max(unit)))
        zero = jnp.zeros_like(point.value)
        count = jnp.int32(0)
        no = jnp.asarray(False)
        phase = jnp.where(is_uneven, OPEN, DESCEND)
        nowhere = jnp.zeros(unit.shape, bool)
        return cls(phase, point, point.gradient, zero, no, nowhere, no, no, count, count)

    @property
    def has_failed(self) -> Flag:
        """Return whether the check has failed at every length of its finite-difference step."""
        return self.failures >= len(_RISE_POWERS)


class Checked(NamedTuple):
    """The outcome of one phase's regroup."""

    steps: Steps
    check: Check
    converged: Flag


def opened(steps: Steps, check: Check, lane: Lane, space: Space) -> Checked:
    """Choose the units from the first gradient, and start the L-BFGS iteration."""
    check = check._replace(phase=jnp.asarray(DESCEND))
    return Checked(calibrated(steps, space), check, jnp.asarray(False))


def begin(steps: Steps, check: Check, lane: Lane, space: Space) -> Checked:
    """Start the check where the iteration has ended, by moving to the first point on the line.

    If the iteration never had a finite value and gradient, it begins again from a nearby point.
    """
    here = steps.here
    is_lost = steps.here.value == jnp.inf
    probe = _difference_step(steps, check, lane.key, space)
    aside = jnp.where(is_lost, _LONGEST_PROBE * jnp.sign(probe), probe)
    x = fusion_barrier(space.clip(here.x + steps.unit * aside))
    check = check._replace(
        phase=jnp.where(is_lost, DESCEND, NEAR),
        anchor=here,
        is_sure=steps.is_level,
        probe=relative(x - here.x, steps.unit),
        failures=check.failures + is_lost.astype(np.int32),
    )
    return Checked(steps.forced(x), check, jnp.asarray(False))


def after_near(steps: Steps, check: Check, lane: Lane, space: Space) -> Checked:
    """Record the slope at the first point on the line, and move to the second, twice as far."""
    slope = jnp.where(steps.is_rejected, jnp.nan, jnp.sum(steps.here.gradient * check.probe))
    x = space.clip(steps.here.x + (steps.here.x - check.anchor.x))
    check = check._replace(phase=jnp.asarray(FAR), near_slope=slope)
    return Checked(steps.forced(x), check, jnp.asarray(False))


def after_far(steps: Steps, check: Check, lane: Lane, space: Space) -> Checked:
    """Test the gradient by Simpson's rule and the point for stationarity, and start the return."""
    anchor = check.anchor
    far = steps.here
    probe = check.probe
    slope = jnp.sum(anchor.gradient * probe)
    far_slope = jnp.sum(far.gradient * probe)
    rise = far.value - anchor.value
    noise = rounding(anchor.value, space)
    mismatch = jnp.abs(rise - (slope + 4 * check.near_slope + far_slope) / 3)
    agrees = ~steps.is_rejected & (mismatch <= _ROUNDINGS * noise + _MISMATCH * jnp.abs(rise))

    # Beside a kink the gradient agrees with the values, but it is not small.
    curvature = (far_slope - slope) / 2
    is_held = _is_held(anchor, steps, space)
    terms = jnp.where(is_held, 0, anchor.gradient * probe)
    gain = jnp.sum(terms * relative(terms, jnp.maximum(curvature, noise))) / 2
    allowed = _SLOPE**2 * curvature / jnp.maximum(_rise_factor(check), 1)
    is_stationary = gain <= jnp.maximum(value_margin(anchor.value, space), allowed)
    is_stationary &= (curvature > 0) | (noise > 0) | jnp.all(terms == 0)
    if space.xtol is not None:
        loosest = step_tolerance(anchor.x, steps.unit, space, SAME_MINIMUM)
        shares = relative(terms, curvature) * probe * steps.unit
        is_stationary |= (curvature > 0) & jnp.all(jnp.abs(shares) <= loosest)

    over_a_step = relative(jnp.abs(far.gradient - anchor.gradient), jnp.abs(probe))
    unfelt = (steps.unit > 0) & (jnp.abs(anchor.gradient) + over_a_step <= noise)
    free_slopes = anchor._replace(gradient=jnp.where(is_held, 0, anchor.gradient))
    neglected = _neglected(free_slopes, far, curvature, space)
    check = check._replace(
        phase=jnp.asarray(RETURN),
        holds=agrees & is_stationary,
        unfelt=jnp.where(unfelt.any(), unfelt, neglected),
        ticks=_RETURN_TICKS + check.ticks // _RETURN_SHARE,
        failures=check.failures + (~agrees).astype(np.int32),
        near_slope=jnp.where(agrees, check.near_slope, jnp.nan),
    )
    steps = steps._replace(enough=jnp.where(check.holds, _RETURNED * jnp.maximum(rise, 0), 0))
    return Checked(steps, check, jnp.asarray(False))


def _neglected(anchor: Point, far: Point, curvature: Scalar, space: Space) -> Array:
    """Return a mask of at most one variable, whose slope the quasi-Newton model may have ignored.

    Beside stiff variables, the model gives a soft one steps that are far too short. The change in a
    variable's gradient along the probe bounds its curvature from below, and so its gain from above.
    That bound does not depend on the typical step, which is far too short after a start near zero.
    """
    slopes = jnp.abs(anchor.gradient)
    ratios = slopes / jnp.maximum(jnp.abs(far.gradient - anchor.gradient), _LEAST_CHANGE * slopes)
    gains = jnp.where(slopes > 0, 2 * curvature * ratios * ratios, 0)
    return (gains == gains.max()) & (gains > value_margin(anchor.value, space))


def after_return(steps: Steps, check: Check, lane: Lane, space: Space) -> Checked:
    """Converge, start the long moves, or resume the iteration from the best point."""
    gained = _has_gained(steps, check, lane, space)
    holds = fusion_barrier(check.holds & ~gained)
    # A gradient that agrees with the values but is not small counts as a failure only if the return
    # found nothing lower.
    is_futile = ~check.holds & ~gained & ~jnp.isnan(check.near_slope)
    onward = _from_the_best(steps, check._replace(failures=check.failures + is_futile), lane)
    onward = onward._replace(
        steps=onward.steps._replace(memory=steps.memory.forgotten(~check.holds))
    )
    plateau = check._replace(phase=jnp.asarray(PLATEAU), ticks=jnp.int32(0), is_flat=holds)
    probing = _across_the_plateau(steps, plateau, space)._replace(converged=~check.unfelt.any())
    return select(
        holds, probing._replace(steps=probing.steps._replace(memory=onward.steps.memory)), onward
    )


def after_plateau(steps: Steps, check: Check, lane: Lane, space: Space) -> Checked:
    """Examine one long move, and then make the next, converge, or resume from a lower point.

    The check fails for good if the value changed while the moved variables' gradient stayed zero.
    """
    anchor = check.anchor
    there = steps.here
    differs = ~steps.is_rejected & (
        jnp.abs(there.value - anchor.value) > value_margin(anchor.value, space)
    )
    is_blind = jnp.all(~check.unfelt | (there.gradient == 0))
    check = check._replace(
        is_flat=check.is_flat & ~differs,
        ticks=check.ticks + 1,
        failures=jnp.where(differs & is_blind, len(_RISE_POWERS), check.failures),
    )
    probing = _across_the_plateau(steps, check, space)
    probing = probing._replace(converged=(check.ticks >= len(_PLATEAU_STEPS)) & ~check.has_failed)
    gained = fusion_barrier(_has_gained(steps, check, lane, space))
    return select(gained, _from_the_best(steps, check, lane), probing)


def _from_the_best(steps: Steps, check: Check, lane: Lane) -> Checked:
    """Resume the L-BFGS iteration from the best point evaluated."""
    steps = steps.forced(lane.best_x)._replace(enough=jnp.zeros_like(steps.enough))
    check = check._replace(phase=jnp.asarray(DESCEND), ticks=jnp.int32(0))
    return Checked(steps, check, jnp.asarray(False))


def _across_the_plateau(steps: Steps, check: Check, space: Space) -> Checked:
    """Set up the next long move from the checked point, in the variables of `Check.unfelt`."""
    is_current = np.arange(len(_PLATEAU_STEPS), dtype=np.int32) == check.ticks
    length = jnp.sum(jnp.where(is_current, np.array(_PLATEAU_STEPS, steps.unit.dtype), 0))
    slopes = check.anchor.gradient
    # A move is at least so long that the slope would lower the value clearly.
    clear_gain = _CLEAR_GAIN * value_margin(check.anchor.value, space)
    unit = steps.unit * jnp.where(
        slopes == 0, jnp.inf, jnp.maximum(clear_gain / jnp.abs(slopes), 1)
    )
    has_slope = jnp.abs(slopes) > rounding(check.anchor.value, space)
    unit = jnp.where(has_slope, unit, jnp.fmin(unit, jnp.maximum(steps.unit, 1)))
    downhill = jnp.sign(jnp.where(slopes == 0, check.probe, -slopes))
    move = jnp.where(check.unfelt, length * downhill * unit, 0)
    return Checked(steps.forced(space.clip(check.anchor.x + move)), check, jnp.asarray(False))


def _has_gained(steps: Steps, check: Check, lane: Lane, space: Space) -> Flag:
    """Return whether the best point is clearly lower than the checked one, and apart from it."""
    anchor = check.anchor
    least = step_tolerance(anchor.x, steps.unit, space, SAME_MINIMUM)
    has_moved = jnp.any(jnp.abs(lane.best_x - anchor.x) > least)
    gain = anchor.value - lane.best_fun
    return has_moved & (gain > value_tolerance(anchor.value, steps.height, space, _ROUNDINGS))


def _difference_step(steps: Steps, check: Check, key: Array, space: Space) -> Vector:
    """Return a random finite-difference step over which the model curves by the wanted rise.

    The step is in typical steps, and twice its length still lies in the box.
    """
    here = steps.here
    unit = steps.unit
    factor = _rise_factor(check)
    size = jnp.abs(here.value)
    eps = float(jnp.finfo(unit.dtype).eps)
    rise = jnp.minimum(factor * _RISE * rounding(here.value, space), _MOST_RISE * size)
    rise = jnp.where(size < jnp.inf, rise, 0) / jnp.sum(unit > 0, dtype=unit.dtype)
    lengths = jnp.sqrt(2 * rise) * jnp.sqrt(steps.memory.diagonal)
    lengths = jnp.where(steps.memory.learnt > 0, lengths, jnp.sqrt(factor * _RISE * eps))
    lengths = jnp.fmin(
        lengths, jnp.where(_is_held(here, steps, space), rise / jnp.abs(here.gradient), jnp.inf)
    )
    least = (
        _SHORTEST_PROBE * eps * jnp.sqrt(factor) * jnp.maximum(relative(jnp.abs(here.x), unit), 1)
    )
    lengths = jnp.maximum(jnp.minimum(lengths, _LONGEST_PROBE), least)
    draws = random.uniform(key, starts.CHECK_DIRECTION, unit.shape, unit.dtype)
    probe = lengths * jnp.where(draws < 0.5, draws - 1, draws)
    if not space.bounded:
        return probe
    below, above = (
        relative(room, unit) / 2 for room in (here.x - space.lower, space.upper - here.x)
    )
    turns = jnp.where(
        probe > 0, (probe > above) & (below > above), (-probe > below) & (above > below)
    )
    return jnp.clip(jnp.where(turns, -probe, probe), -below, above)


def _is_held(point: Point, steps: Steps, space: Space) -> Array:
    """Return a mask of the variables whose gradient pushes them against a bound that they touch."""
    least = relative(step_tolerance(point.x, steps.unit, space), steps.unit)
    return is_active(point, least, steps.unit, space)


def _rise_factor(check: Check) -> Scalar:
    """Return the factor on the wanted rise for this attempt; see `_RISE_POWERS`."""
    dtype = check.probe.dtype
    factors = (float(jnp.finfo(dtype).eps) ** np.array(_RISE_POWERS)).astype(dtype)
    return jnp.sum(jnp.where(np.arange(len(factors), dtype=np.int32) == check.failures, factors, 0))
