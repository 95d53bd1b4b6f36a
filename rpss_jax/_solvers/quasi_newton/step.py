"""One step: judge the trial point, learn from it, and aim the next. Each costs one evaluation.

Lengths are in each variable's typical step, and gradients per that. Bounds are met by Bertsekas's
two-metric projection (1982): a variable that is about to reach one leaves the quasi-Newton model.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base.algebra import combined, relative, times
from rpss_jax._base.arrays import Flag, Integer, Scalar, Vector, select
from rpss_jax._base.operations import spread_of
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.space import Space
from rpss_jax._solvers.descent.tick import ran_away
from rpss_jax._solvers.tolerances import step_tolerance, value_margin, value_tolerance

# The inverse Hessian of L-BFGS, from the last few moves and the changes in the gradient.
#
# BFGS takes H to Vᵀ H V + s sᵀ, with V = I - y sᵀ, for a move s and a change y scaled to s·y = 1.
# Here each move is kept as the later Vᵀ have turned it, in a row of W. Then, with the changes in Y,
# H = (I - Wᵀ Y) D (I - Yᵀ W) + Wᵀ W. So the two loops of Nocedal (1980) become four sums.


_PAIRS, _SPARE_PAIRS = 10, 2  # at most, and beyond the number of variables
_MOST_GROWTH = 1e3  # of an entry of the diagonal, beside the others, in one step


class Memory(NamedTuple):
    moves: Array  # W, (pairs, n), in a ring; an empty row is zero
    changes: Array  # Y
    diagonal: Vector  # D
    learnt: Integer  # how many pairs, in all

    @classmethod
    def blank(cls, x: Vector) -> "Memory":
        rows = jnp.zeros((min(_PAIRS, x.size + _SPARE_PAIRS), x.size), x.dtype)
        return cls(rows, rows, jnp.ones_like(x), jnp.int32(0))

    def forgotten(self, condition: Flag) -> "Memory":
        return self._replace(moves=jnp.where(condition, 0, self.moves))

    def told(self, move: Vector, change: Vector, learns: Flag, size: Scalar) -> "Memory":
        """With one more pair, if it `learns`. Before any, the `size` of `fun` sets the scale."""
        curvature, pairs = jnp.sum(move * change), len(self.moves)
        diagonal = _updated(self.diagonal, move, change, curvature)
        diagonal = jnp.where(learns, diagonal, jnp.where(self.learnt == 0, 1 / jnp.abs(size), 0))
        is_sound = (diagonal > 0) & (diagonal < jnp.inf)
        move, change = (
            jnp.where(learns, lax.rsqrt(curvature) * each, 0) for each in (move, change)
        )
        turned = self.moves - times(self.moves, change)[:, None] * move[None, :]
        is_slot = (learns & (np.arange(pairs, dtype=np.int32) == self.learnt % pairs))[:, None]
        return Memory(
            moves=jnp.where(is_slot, move[None, :], turned),
            changes=jnp.where(is_slot, change[None, :], self.changes),
            diagonal=fusion_barrier(jnp.where(is_sound, diagonal, self.diagonal)),
            learnt=self.learnt + learns.astype(np.int32),
        )

    def times(self, gradient: Vector) -> Vector:
        """H times `gradient`."""
        along = times(self.moves, gradient)
        rest = self.diagonal * (gradient - combined(along, self.changes))
        return rest + combined(along - times(self.changes, rest), self.moves)


def _updated(diagonal: Vector, move: Vector, change: Vector, curvature: Scalar) -> Vector:
    """Scaled to the pair, and then by the diagonal of BFGS (Gilbert and Lemaréchal, 1989).

    So it learns each variable's scale, which one factor for all cannot.
    """
    scaled = diagonal * (curvature / jnp.sum(diagonal * change * change))
    weights = move / diagonal * move
    factors = 1 + scaled * change * (change / curvature) - weights / jnp.sum(weights)
    return scaled / jnp.maximum(factors, 1 / _MOST_GROWTH)


_ARMIJO = 1e-4
_SHORTEST, _LONGEST = 0.1, 0.5  # a trial after a rejection, as a share of the last
_GROWTH = 4  # of a step, at most
_DOUBT = 64  # the model's predicted reduction may be so many times too small
ROUNDINGS = 8  # tolerances by which the value may rise, if the gradients say that it fell
_LEAST_STEP = 2  # tolerances
_AS_ZERO = 4  # times what the least step changes it by: so small a value is rounding
_MOST_IDLE = 24  # ticks without a gain
_MOST_MISLED = 30  # more rejections than steps, as along a kink
_RECENCY = 0.7  # how a past gain counts, one step later


class Point(NamedTuple):
    x: Vector
    value: Scalar
    gradient: Vector


class Steps(NamedTuple):
    here: Point
    unit: Vector  # each variable's typical step; 0 where it is held
    direction: Vector
    length: Scalar  # the trial is at so many times the direction
    is_forced: Flag  # whether it is accepted whatever its value
    is_rejected: Flag  # whether the last one was
    is_level: Flag  # whether the gradient is small, whatever the model says
    memory: Memory
    first_reach: Scalar  # the longest step that is always allowed
    reduction: Scalar  # the gain that is thought to be left
    enough: Scalar  # a predicted reduction at which to stop, even above the tolerance
    height: Scalar  # the first value
    lowest: Scalar  # the value at the last gain
    idle: Integer  # ticks since then
    misled: Integer

    @classmethod
    def at(cls, x: Vector, unit: Vector, first_reach: Scalar) -> "Steps":
        zeros, zero, count = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.int32(0)
        unknown, yes = zero + jnp.inf, jnp.asarray(True)
        return cls(
            here=Point(x, unknown, zeros),
            unit=unit,
            direction=zeros,
            length=zero,
            is_forced=yes,
            is_rejected=~yes,
            is_level=~yes,
            memory=Memory.blank(x),
            first_reach=first_reach,
            reduction=unknown,
            enough=zero,
            height=unknown,
            lowest=unknown,
            idle=count,
            misled=count,
        )

    def trial(self, space: Space) -> Vector:
        return space.clip(self.here.x + self.unit * (self.length * self.direction))

    def forced(self, x: Vector) -> "Steps":
        """About to move to `x`."""
        zero, count = jnp.zeros_like(self.length), jnp.int32(0)
        return self._replace(
            here=self.here._replace(x=x),
            direction=jnp.zeros_like(x),
            length=zero,
            is_forced=jnp.asarray(True),
            idle=count,
            misled=count,
        )


def stepped(
    steps: Steps, x: Vector, value: Scalar, gradient: Vector, live: Flag, space: Space
) -> tuple[Steps, Flag]:
    """After the trial at `x`. It also says whether nothing more is to be gained."""
    old, unit = steps.here, steps.unit
    new = Point(x, value, jnp.where(unit > 0, gradient * unit, 0))
    move = relative(x - old.x, unit)
    line = _Line(value - old.value, jnp.sum(old.gradient * move), jnp.sum(new.gradient * move))
    is_sound = jnp.isfinite(value + line.end_slope)
    accepted = fusion_barrier(
        live & is_sound & (steps.is_forced | line.falls(rounding(old.value, space)))
    )
    learns = fusion_barrier(accepted & ~steps.is_forced & line.is_convex)
    # The change in a variable that a bound holds tells nothing of those that move.
    change = jnp.where(_is_on_a_bound(x, space) & (move == 0), 0, new.gradient - old.gradient)
    here = select(accepted, new, old)
    height = jnp.where(steps.height < jnp.inf, steps.height, here.value)
    memory = steps.memory.told(move, change, learns, height)

    direction, free_gradient = _direction(here, memory, unit, space)
    least = relative(step_tolerance(here.x, unit, space), unit)
    longest, finest = jnp.max(jnp.abs(direction)), 1 / jnp.max(relative(jnp.abs(direction), least))
    is_level = _is_level(here._replace(gradient=free_gradient), unit, least, space)
    length = _length(steps, learns, longest, jnp.max(jnp.abs(move)))
    if space.xtol is not None:
        is_level |= learns & (length <= finest)
    # A model that knows only the walls of a valley takes steps too short to show its floor.
    length = jnp.where(is_level, length, jnp.maximum(length, _LEAST_STEP * finest))
    length = jnp.where(accepted, length, steps.length * line.shortening)
    length = fusion_barrier(jnp.where(longest > 0, length, 0))
    predicted = -length * jnp.sum(here.gradient * direction) / 2

    tolerance = value_tolerance(here.value, steps.height, space)
    gained = here.value < steps.lowest - tolerance
    recent = jnp.where(steps.reduction < jnp.inf, _RECENCY * steps.reduction, 0)
    reduction = jnp.maximum(predicted, jnp.maximum(-line.rise, recent))
    after = steps._replace(
        direction=direction,
        length=length,
        is_forced=jnp.asarray(False),
        is_rejected=~accepted,
        is_level=is_level,
        reduction=jnp.where(learns, reduction, steps.reduction),
        height=height,
        lowest=jnp.where(gained, here.value, steps.lowest),
        idle=jnp.where(gained, 0, steps.idle + 1),
        misled=jnp.where(accepted, jnp.maximum(steps.misled - 1, 0), steps.misled + 1),
    )
    is_modelled = learns | ~accepted
    is_slight = (predicted <= steps.enough) | (is_level & (predicted <= tolerance / _DOUBT))
    is_short = ~(length > finest) & (is_modelled | ~(longest > 0))
    is_stuck = (after.idle > _MOST_IDLE) | (after.misled > _MOST_MISLED)
    is_lost = (steps.is_forced & ~accepted) | ran_away(here.x, space)
    is_over = (is_slight & is_modelled) | is_short | is_stuck | is_lost
    return select(live, after, steps)._replace(here=here, memory=memory), live & is_over


def calibrated(steps: Steps, space: Space) -> Steps:
    """After the first evaluation, in the units in which its gradient is the more even.

    Typical steps come from the start. They may tell each variable's units, or only that some are
    near zero by chance, and then one step for all is better.
    """
    here, unit = steps.here, steps.unit
    counted = here.gradient != 0
    common = jnp.where(unit > 0, jnp.clip(space.half_width, unit, jnp.max(unit)), 0)
    own, growth = (jnp.log(each) for each in (jnp.abs(here.gradient), relative(common, unit)))
    spreads = spread_of(jnp.stack([own, own + growth], axis=1), counted)
    unit = jnp.where(spreads[1] < spreads[0], common, unit)
    here = here._replace(gradient=here.gradient * relative(unit, steps.unit))
    is_held = is_active(here, jnp.zeros_like(unit), unit, space)
    direction = jnp.where(is_held, 0, -steps.memory.diagonal * here.gradient)
    length = relative(steps.first_reach, jnp.max(jnp.abs(direction)))
    return steps._replace(here=here, unit=unit, direction=direction, length=length)


def rounding(value: Scalar, space: Space) -> Scalar:
    return value_tolerance(value, jnp.inf, space.with_default_tolerances())


def is_active(point: Point, step: Vector, unit: Vector, space: Space) -> Array:
    """Which variables a bound stops from taking this `step` downhill."""
    if not space.bounded:
        return jnp.zeros(unit.shape, bool)
    room = jnp.where(point.gradient > 0, point.x - space.lower, space.upper - point.x)
    return room <= jnp.abs(step) * unit


class _Line(NamedTuple):
    """`fun` along a move, with the whole move as the unit of length."""

    rise: Scalar
    slope: Scalar
    end_slope: Scalar

    def falls(self, rounding: Scalar) -> Flag:
        """By Armijo's rule, or by the slopes if rounding hides it (Hager and Zhang, 2005)."""
        is_hidden = jnp.maximum(self.rise, -self.slope) <= ROUNDINGS * rounding
        by_slopes = is_hidden & (self.slope + self.end_slope < 0)
        return (self.slope < 0) & ((self.rise <= _ARMIJO * self.slope) | by_slopes)

    @property
    def is_convex(self) -> Flag:
        least = float(jnp.finfo(self.slope.dtype).eps) ** 0.5
        return self.end_slope - self.slope > -least * self.slope

    @property
    def shortening(self) -> Scalar:
        """Where the cubic through both ends has its minimum."""
        middle = (self.slope + self.end_slope - 3 * self.rise) / -self.slope
        end = self.end_slope / -self.slope
        root = jnp.sqrt(middle * middle + end)
        share = 1 - (end + root - middle) / (end + 1 + 2 * root)
        return jnp.where(share > _SHORTEST, jnp.minimum(share, _LONGEST), _SHORTEST)


def _is_on_a_bound(x: Vector, space: Space) -> Array:
    return (x <= space.lower) | (x >= space.upper) if space.bounded else jnp.zeros(x.shape, bool)


def _direction(here: Point, memory: Memory, unit: Vector, space: Space) -> tuple[Vector, Vector]:
    """And the gradient in the variables that no bound holds."""
    if not space.bounded:
        return fusion_barrier(jnp.where(unit > 0, -memory.times(here.gradient), 0)), here.gradient
    alone = jnp.where(memory.learnt > 0, memory.diagonal * here.gradient, 0)
    active = fusion_barrier(is_active(here, alone, unit, space) | (unit == 0))
    inside = -memory.times(jnp.where(active, 0, here.gradient))
    # Twice the way to the bound, so that rounding cannot leave it short.
    to_bound = 2 * relative(jnp.where(here.gradient > 0, space.lower, space.upper) - here.x, unit)
    direction = jnp.where(active, jnp.where(here.gradient == 0, 0, to_bound), inside)
    return fusion_barrier(direction), jnp.where(active & (to_bound == 0), 0, here.gradient)


def _length(steps: Steps, learns: Flag, longest: Scalar, last: Scalar) -> Scalar:
    """Of the first trial along a direction, given its `longest` entry and the `last` move's."""
    reach = jnp.maximum(steps.first_reach, _GROWTH * last) / longest
    # Where `fun` does not curve up, the model says nothing of the length.
    wanted = jnp.where(learns, 1, jnp.maximum(1, _GROWTH * last / longest))
    is_first = steps.is_forced & (steps.memory.learnt == 0)
    return jnp.where(is_first, reach, jnp.minimum(wanted, reach))


def _is_level(here: Point, unit: Vector, least: Vector, space: Space) -> Flag:
    """Whether little is to be gained even if `fun` curves only by its value over a typical step.

    A value that rounding in `x` accounts for is as good as zero.
    """
    size, sizes = jnp.abs(here.value), jnp.maximum(relative(jnp.abs(here.x), unit), 1)
    changes = here.gradient * sizes
    is_small = jnp.sum(changes * relative(changes, size)) / 2 <= value_margin(here.value, space)
    return is_small | (size <= _AS_ZERO * jnp.sum(jnp.abs(here.gradient) * least))
