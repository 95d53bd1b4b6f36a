"""The verdict. A gradient can be NaN, wrong at a kink, partly hidden, or zero on a plateau.

So where the steps end, two probes along a random line test it against the values, by Simpson's
rule. The steps then set out from the second probe, and must find nothing lower, as they would
beside a saddle. Last, any variable of which the gradient tells nothing is moved a long way.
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

OPEN, DESCEND, NEAR, FAR, RETURN, PLATEAU = np.arange(6, dtype=np.int32)

_UNEVEN = 2  # typical steps that differ by more are compared with the first gradient
_RISE = 1e3  # roundings of the value, by which `fun` is to curve over a probe
_MOST_RISE = 0.05  # of the value
_SHORTEST_PROBE, _LONGEST_PROBE = 512, 0.1  # roundings of a variable; typical steps
# After a failure the rise is a power of the dtype's precision larger, for noise, or else smaller.
_RISE_POWERS = (0.0, -0.22, 0.22, -0.44)
_ROUNDINGS, _MISMATCH = 16, 0.02  # what Simpson's rule may be off by; the second of the rise
_SLOPE = 0.1  # of the rise: a probe's first-order term may be so large at a minimum
_LEAST_CHANGE = 1e-3  # of a slope
_RETURNED = 1e-3  # of the rise
_RETURN_TICKS, _RETURN_SHARE = 6, 4  # it may take so many, and one for so many of the descent's
_PLATEAU_STEPS = (1, -1, 8, -8, 64, -64)


class Check(NamedTuple):
    phase: Integer
    anchor: Point  # that is being checked
    probe: Vector
    near_slope: Scalar  # along it, at its end
    holds: Flag  # whether all has been as at a minimum
    unfelt: Array  # the variables whose gradient is nothing, or else one that seems neglected
    is_sure: Flag  # whether the gradient was small, so that no valley can hide behind it
    is_flat: Flag  # whether long moves in those have left the value as it was
    ticks: Integer  # of the descent; of those left for a return; of the plateau's probes
    failures: Integer

    @classmethod
    def at(cls, steps: Steps) -> "Check":
        point, unit = steps.here, steps.unit
        is_uneven = jnp.any((unit > 0) & (_UNEVEN * unit < jnp.max(unit)))
        zero, count, no = jnp.zeros_like(point.value), jnp.int32(0), jnp.asarray(False)
        phase, nowhere = jnp.where(is_uneven, OPEN, DESCEND), jnp.zeros(unit.shape, bool)
        return cls(phase, point, point.gradient, zero, no, nowhere, no, no, count, count)

    @property
    def has_failed(self) -> Flag:
        return self.failures >= len(_RISE_POWERS)


class Checked(NamedTuple):
    steps: Steps
    check: Check
    converged: Flag


def opened(steps: Steps, check: Check, lane: Lane, space: Space) -> Checked:
    check = check._replace(phase=jnp.asarray(DESCEND))
    return Checked(calibrated(steps, space), check, jnp.asarray(False))


def begin(steps: Steps, check: Check, lane: Lane, space: Space) -> Checked:
    """The steps have ended. If they never had a gradient, they begin again a little aside."""
    here, is_lost = steps.here, steps.here.value == jnp.inf
    probe = _probe(steps, check, lane.key, space)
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
    slope = jnp.where(steps.is_rejected, jnp.nan, jnp.sum(steps.here.gradient * check.probe))
    x = space.clip(steps.here.x + (steps.here.x - check.anchor.x))
    check = check._replace(phase=jnp.asarray(FAR), near_slope=slope)
    return Checked(steps.forced(x), check, jnp.asarray(False))


def after_far(steps: Steps, check: Check, lane: Lane, space: Space) -> Checked:
    anchor, far, probe = check.anchor, steps.here, check.probe
    slope, far_slope = jnp.sum(anchor.gradient * probe), jnp.sum(far.gradient * probe)
    rise, noise = far.value - anchor.value, rounding(anchor.value, space)
    mismatch = jnp.abs(rise - (slope + 4 * check.near_slope + far_slope) / 3)
    agrees = ~steps.is_rejected & (mismatch <= _ROUNDINGS * noise + _MISMATCH * jnp.abs(rise))

    # Beside a kink the gradient agrees with the values, but it is not small.
    curvature, is_held = (far_slope - slope) / 2, _is_held(anchor, steps, space)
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
    """
    slopes = jnp.abs(anchor.gradient)
    ratios = slopes / jnp.maximum(jnp.abs(far.gradient - anchor.gradient), _LEAST_CHANGE * slopes)
    gains = jnp.where(slopes > 0, jnp.minimum(2 * curvature * ratios * ratios, slopes), 0)
    return (gains == gains.max()) & (gains > value_margin(anchor.value, space))


def after_return(steps: Steps, check: Check, lane: Lane, space: Space) -> Checked:
    """Converge, try the plateau, or go on from the best point."""
    gained = _has_gained(steps, check, lane, space)
    holds = fusion_barrier(check.holds & ~gained)
    # A gradient that agrees with the values, but is not small, counts only if it leads nowhere.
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
    anchor, there = check.anchor, steps.here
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
    steps = steps.forced(lane.best_x)._replace(enough=jnp.zeros_like(steps.enough))
    check = check._replace(phase=jnp.asarray(DESCEND), ticks=jnp.int32(0))
    return Checked(steps, check, jnp.asarray(False))


def _across_the_plateau(steps: Steps, check: Check, space: Space) -> Checked:
    is_its = np.arange(len(_PLATEAU_STEPS), dtype=np.int32) == check.ticks
    length = jnp.sum(jnp.where(is_its, np.array(_PLATEAU_STEPS, steps.unit.dtype), 0))
    has_slope = jnp.abs(check.anchor.gradient) > rounding(check.anchor.value, space)
    unit = jnp.where(has_slope, steps.unit, jnp.maximum(steps.unit, 1))
    move = jnp.where(check.unfelt, length * jnp.sign(check.probe) * unit, 0)
    return Checked(steps.forced(space.clip(check.anchor.x + move)), check, jnp.asarray(False))


def _has_gained(steps: Steps, check: Check, lane: Lane, space: Space) -> Flag:
    anchor = check.anchor
    least = step_tolerance(anchor.x, steps.unit, space, SAME_MINIMUM)
    has_moved = jnp.any(jnp.abs(lane.best_x - anchor.x) > least)
    gain = anchor.value - lane.best_fun
    return has_moved & (gain > value_tolerance(anchor.value, steps.height, space, _ROUNDINGS))


def _probe(steps: Steps, check: Check, key: Array, space: Space) -> Vector:
    """A random move over which the model curves by the wanted rise. Twice that is in the box."""
    here, unit, factor = steps.here, steps.unit, _rise_factor(check)
    size, eps = jnp.abs(here.value), float(jnp.finfo(unit.dtype).eps)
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
    least = relative(step_tolerance(point.x, steps.unit, space), steps.unit)
    return is_active(point, least, steps.unit, space)


def _rise_factor(check: Check) -> Scalar:
    dtype = check.probe.dtype
    factors = (float(jnp.finfo(dtype).eps) ** np.array(_RISE_POWERS)).astype(dtype)
    return jnp.sum(jnp.where(np.arange(len(factors), dtype=np.int32) == check.failures, factors, 0))
