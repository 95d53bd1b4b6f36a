"""One L-BFGS step: accept or reject the trial point, update the memory, and choose the next trial.

This is the limited-memory BFGS of Nocedal (1980), with a diagonal initial matrix (Gilbert and
Lemaréchal, 1989) and a backtracking line search. Each step costs one evaluation. Bounds are handled
by Bertsekas's two-metric projection (1982): a variable that is about to reach one leaves the
quasi-Newton model.

Lengths are measured in each variable's typical step, and gradients per typical step.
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

_PAIRS = 10  # the most correction pairs that are stored
_SPARE_PAIRS = 2  # with few variables, only this many more pairs than variables are stored
_MOST_GROWTH = 1e3  # the most that a diagonal entry may grow in one step, relative to the others


class Memory(NamedTuple):
    """The inverse Hessian H of L-BFGS, stored as the last few moves and changes in the gradient.

    BFGS takes H to Vᵀ H V + s sᵀ, with V = I - y sᵀ, for a move s and a change y scaled to s·y = 1.
    Here each move is stored in a row of W, already multiplied by the later Vᵀ. With the changes in
    Y and the initial diagonal D, H = (I - Wᵀ Y) D (I - Yᵀ W) + Wᵀ W. So the two loops of Nocedal
    (1980) become four matrix-vector products.
    """

    moves: Array  # W, of shape (pairs, n), as a ring buffer; an empty row is zero
    changes: Array  # Y, of the same shape
    diagonal: Vector  # D
    learnt: Integer  # the number of pairs stored so far, including overwritten ones

    @classmethod
    def blank(cls, x: Vector) -> "Memory":
        """Return an empty memory for points like `x`, in which H is the identity."""
        rows = jnp.zeros((min(_PAIRS, x.size + _SPARE_PAIRS), x.size), x.dtype)
        return cls(rows, rows, jnp.ones_like(x), jnp.int32(0))

    def forgotten(self, condition: Flag) -> "Memory":
        """Return the memory with its pairs discarded if `condition` holds. The diagonal stays."""
        return self._replace(moves=jnp.where(condition, 0, self.moves))

    def told(self, move: Vector, change: Vector, learns: Flag, size: Scalar) -> "Memory":
        """Return the memory with the pair (`move`, `change`) added, if `learns` is true.

        Before the first pair, the diagonal is 1 / |`size`|, where `size` is a value of `fun`.
        """
        curvature = jnp.sum(move * change)
        pairs = len(self.moves)
        diagonal = _updated_diagonal(self.diagonal, move, change, curvature)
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
        """Return the product of the inverse Hessian H and `gradient`."""
        along = times(self.moves, gradient)
        rest = self.diagonal * (gradient - combined(along, self.changes))
        return rest + combined(along - times(self.changes, rest), self.moves)


def _updated_diagonal(diagonal: Vector, move: Vector, change: Vector, curvature: Scalar) -> Vector:
    """Return the initial diagonal after one more pair (Gilbert and Lemaréchal, 1989).

    It is scaled to the pair's curvature, and then follows the diagonal of the BFGS update. So it
    learns each variable's scale, which a single factor for all of them cannot.
    """
    scaled = diagonal * (curvature / jnp.sum(diagonal * change * change))
    weights = move / diagonal * move
    factors = 1 + scaled * change * (change / curvature) - weights / jnp.sum(weights)
    return scaled / jnp.maximum(factors, 1 / _MOST_GROWTH)


_ARMIJO = 1e-4  # the fraction of the linear decrease that a trial must achieve
_SHORTEST = 0.1  # the shortest trial after a rejection, as a fraction of the rejected one
_LONGEST = 0.5  # the longest such trial
_GROWTH = 4  # the largest factor by which a step may exceed the last, beyond `first_reach`
_DOUBT = 64  # the model's predicted reduction may be this many times too small
ROUNDINGS = 8  # the value may rise by this many rounding errors if the slopes say that it fell
_LEAST_STEP = 2  # the shortest step while the gradient is not small, in step tolerances
# A value counts as zero if it is within this many times its change over one step tolerance.
_AS_ZERO = 4
_MOST_IDLE = 24  # the limit on ticks without an improvement
_MOST_MISLED = 30  # the limit on the excess of rejected over accepted trials, as along a kink
_RECENCY = 0.7  # the factor by which a past reduction is discounted at each step


class Point(NamedTuple):
    """An evaluated point, with its gradient per typical step."""

    x: Vector
    value: Scalar
    gradient: Vector


class Steps(NamedTuple):
    """The state of the L-BFGS iteration."""

    here: Point  # the current iterate
    unit: Vector  # each variable's typical step; 0 where it is held
    direction: Vector  # the search direction, in typical steps
    length: Scalar  # the next trial's step length, as a multiple of `direction`
    is_forced: Flag  # whether the next trial is accepted at any finite value and slope
    is_rejected: Flag  # whether the last trial was rejected
    is_level: Flag  # whether the gradient is small, whatever the model predicts
    memory: Memory
    first_reach: Scalar  # the step length that is always allowed, in typical steps
    reduction: Scalar  # the larger of the predicted reduction and the recent actual ones
    enough: Scalar  # a predicted reduction at which to stop, even above the tolerance
    height: Scalar  # the first value of `fun`, from which the total decrease is measured
    lowest: Scalar  # the value at the last improvement beyond the tolerance
    idle: Integer  # the ticks since that improvement
    misled: Integer  # the running excess of rejected over accepted trials

    @classmethod
    def at(cls, x: Vector, unit: Vector, first_reach: Scalar) -> "Steps":
        """Return the initial state, whose first trial is `x` itself."""
        zeros = jnp.zeros_like(x)
        zero = jnp.zeros((), x.dtype)
        count = jnp.int32(0)
        unknown = zero + jnp.inf
        yes = jnp.asarray(True)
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
        """Return the next point to evaluate, clipped to the box."""
        return space.clip(self.here.x + self.unit * (self.length * self.direction))

    def forced(self, x: Vector) -> "Steps":
        """Return the state whose next trial is `x`, to be accepted without a line search."""
        zero = jnp.zeros_like(self.length)
        count = jnp.int32(0)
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
    """Take in the value and gradient at the trial point `x`, and choose the next trial.

    Return the new state, and whether the iteration has ended. Nothing changes unless `live` is
    true.
    """
    old = steps.here
    unit = steps.unit
    new = Point(x, value, jnp.where(unit > 0, gradient * unit, 0))
    move = relative(x - old.x, unit)
    line = _Line(value - old.value, jnp.sum(old.gradient * move), jnp.sum(new.gradient * move))
    is_sound = jnp.isfinite(value + line.end_slope)
    accepted = fusion_barrier(
        live & is_sound & (steps.is_forced | line.falls(rounding(old.value, space)))
    )
    learns = fusion_barrier(accepted & ~steps.is_forced & line.is_convex)
    # The gradient's change in a variable that a bound holds says nothing of those that move.
    change = jnp.where(_is_on_a_bound(x, space) & (move == 0), 0, new.gradient - old.gradient)
    here = select(accepted, new, old)
    height = jnp.where(steps.height < jnp.inf, steps.height, here.value)
    memory = steps.memory.told(move, change, learns, height)

    direction, free_gradient = _direction(here, memory, unit, space)
    least = relative(step_tolerance(here.x, unit, space), unit)
    longest = jnp.max(jnp.abs(direction))
    finest = 1 / jnp.max(relative(jnp.abs(direction), least))
    is_level = _is_level(here._replace(gradient=free_gradient), unit, least, space)
    length = _length(steps, learns, longest, jnp.max(jnp.abs(move)))
    if space.xtol is not None:
        is_level |= learns & (length <= finest)
    # A model that knows only the steep sides of a valley takes steps too short to show the slope
    # along its floor.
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
    """Choose the units in which the first gradient's entries are more alike, and redo the step.

    Typical steps come from the magnitudes of the start. Those may reflect each variable's units, or
    only that some are near zero by chance, in which case one step for all is better.
    """
    here = steps.here
    unit = steps.unit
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
    """Return the rounding error to assume in `value`: its default tolerance."""
    return value_tolerance(value, jnp.inf, space.with_default_tolerances())


def is_active(point: Point, step: Vector, unit: Vector, space: Space) -> Array:
    """Return a mask of the variables that would reach a bound within this `step` downhill."""
    if not space.bounded:
        return jnp.zeros(unit.shape, bool)
    room = jnp.where(point.gradient > 0, point.x - space.lower, space.upper - point.x)
    return room <= jnp.abs(step) * unit


class _Line(NamedTuple):
    """The change in `fun` and its slopes along a move, whose length is taken as the unit."""

    rise: Scalar  # the value at the end minus the value at the start
    slope: Scalar  # the directional derivative at the start
    end_slope: Scalar  # the directional derivative at the end

    def falls(self, rounding: Scalar) -> Flag:
        """Return whether the move decreases `fun` sufficiently.

        The test is Armijo's rule or, if rounding hides the change in the value, the mean of the
        slopes at both ends (Hager and Zhang, 2005).
        """
        is_hidden = jnp.maximum(self.rise, -self.slope) <= ROUNDINGS * rounding
        by_slopes = is_hidden & (self.slope + self.end_slope < 0)
        return (self.slope < 0) & ((self.rise <= _ARMIJO * self.slope) | by_slopes)

    @property
    def is_convex(self) -> Flag:
        """Return whether the curvature along the move is positive enough for a BFGS update."""
        least = float(jnp.finfo(self.slope.dtype).eps) ** 0.5
        return self.end_slope - self.slope > -least * self.slope

    @property
    def shortening(self) -> Scalar:
        """Return the fraction of the move to try next: the safeguarded minimum of its cubic."""
        middle = (self.slope + self.end_slope - 3 * self.rise) / -self.slope
        end = self.end_slope / -self.slope
        root = jnp.sqrt(middle * middle + end)
        share = 1 - (end + root - middle) / (end + 1 + 2 * root)
        return jnp.where(share > _SHORTEST, jnp.minimum(share, _LONGEST), _SHORTEST)


def _is_on_a_bound(x: Vector, space: Space) -> Array:
    return (x <= space.lower) | (x >= space.upper) if space.bounded else jnp.zeros(x.shape, bool)


def _direction(here: Point, memory: Memory, unit: Vector, space: Space) -> tuple[Vector, Vector]:
    """Return the L-BFGS search direction and the projected gradient."""
    if not space.bounded:
        return fusion_barrier(jnp.where(unit > 0, -memory.times(here.gradient), 0)), here.gradient
    alone = jnp.where(memory.learnt > 0, memory.diagonal * here.gradient, 0)
    active = fusion_barrier(is_active(here, alone, unit, space) | (unit == 0))
    inside = -memory.times(jnp.where(active, 0, here.gradient))
    # Aim twice as far as the bound, so that rounding cannot leave the variable short of it.
    to_bound = 2 * relative(jnp.where(here.gradient > 0, space.lower, space.upper) - here.x, unit)
    direction = jnp.where(active, jnp.where(here.gradient == 0, 0, to_bound), inside)
    return fusion_barrier(direction), jnp.where(active & (to_bound == 0), 0, here.gradient)


def _length(steps: Steps, learns: Flag, longest: Scalar, last: Scalar) -> Scalar:
    """Return the step length of the first trial along a new direction.

    `longest` is the largest entry of the direction, and `last` is that of the last move.
    """
    reach = jnp.maximum(steps.first_reach, _GROWTH * last) / longest
    # Where `fun` does not curve up, the model says nothing of the length.
    wanted = jnp.where(learns, 1, jnp.maximum(1, _GROWTH * last / longest))
    is_first = steps.is_forced & (steps.memory.learnt == 0)
    return jnp.where(is_first, reach, jnp.minimum(wanted, reach))


def _is_level(here: Point, unit: Vector, least: Vector, space: Space) -> Flag:
    """Return whether the gradient is small, by a test that does not rely on the model.

    It is small if it predicts a negligible reduction even when `fun` curves only by its own value
    over a typical step. A value that rounding in `x` can account for counts as zero, and passes
    too.
    """
    size = jnp.abs(here.value)
    sizes = jnp.maximum(relative(jnp.abs(here.x), unit), 1)
    changes = here.gradient * sizes
    is_small = jnp.sum(changes * relative(changes, size)) / 2 <= value_margin(here.value, space)
    return is_small | (size <= _AS_ZERO * jnp.sum(jnp.abs(here.gradient) * least))
