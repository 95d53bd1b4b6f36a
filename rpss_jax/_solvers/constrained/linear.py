"""The linear model of `fun` and the constraints, its feasibility tolerances, and the SQP step.

The step solves a quadratic program, posed as finding the point nearest to a given one under linear
constraints. `nearest` uses the dual method of Goldfarb and Idnani (1983): take the most violated
constraint, and move until it holds, dropping any whose multiplier falls to zero. Ours updates the
pseudo-inverse of the active normals by rank one at each pivot, so it needs no factorization and is
all plain arithmetic.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base import operations
from rpss_jax._base.algebra import combined, norm, relative, times
from rpss_jax._base.arrays import Flag, Integer, Scalar, Vector, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import violations
from rpss_jax._problem.space import Space
from rpss_jax._solvers import feasibility

_ROUNDINGS = 16  # a quantity within this many rounding errors of zero counts as zero
_PIVOTS_PER_ROW = 4  # sets the limit on pivots, in proportion to the number of constraints


class Rows(NamedTuple):
    """Linear constraints on y: lower - slack <= normals @ y <= upper + slack."""

    normals: Array  # (rows, n), each of length 1 or 0
    lower: Array
    upper: Array
    slack: Array


class Nearest(NamedTuple):
    """The solution of the quadratic program, or an iterate on the way to it."""

    y: Vector
    multipliers: Array  # (rows,): y = start - multipliers @ normals
    sides: Array  # 1 or -1 where a row is active at its upper or lower side, else 0
    # (rows, n): the pseudo-inverse of the active normals. A move by one of its rows raises that
    # active constraint by 1, and leaves the other active ones unchanged.
    inverse: Array
    is_feasible: Flag  # False if the constraints could not all be met

    @classmethod
    def at(cls, y: Vector, normals: Array) -> "Nearest":
        """Return the iterate at `y` with no active constraint."""
        zeros = jnp.zeros(len(normals), y.dtype)
        return cls(y, zeros, zeros, jnp.zeros_like(normals), jnp.asarray(True))


class _Walk(NamedTuple):
    """The loop state of the dual active-set method."""

    found: Nearest
    row: Integer  # the violated constraint that is being made to hold
    side: Scalar  # 1 or -1 if its upper or lower side is violated; 0 if no constraint is
    pivots: Integer  # the number of pivots so far


def nearest(start: Vector, rows: Rows) -> Nearest:
    """Find the point nearest to `start` that meets the linear constraints.

    Args:
        start: The unconstrained minimum (n,).
        rows: The constraints.

    Returns:
        The point and its multipliers. `is_feasible` is False if the constraints conflict, or the
        pivots ran out.
    """
    found = Nearest.at(start, rows.normals)
    most = _PIVOTS_PER_ROW * (len(rows.lower) + 2)

    def goes_on(walk: _Walk) -> Flag:
        return (walk.side != 0) & walk.found.is_feasible & (walk.pivots < most)

    first = _Walk(found, *_most_violated(found, rows), jnp.int32(0))
    walk = lax.while_loop(goes_on, lambda walk: _pivoted(walk, rows), first)
    is_feasible = walk.found.is_feasible & (walk.side == 0) & jnp.isfinite(walk.found.y).all()
    return walk.found._replace(is_feasible=is_feasible)


def _most_violated(found: Nearest, rows: Rows) -> tuple[Integer, Scalar]:
    """Return the most violated inactive row, and its violated side: 1, -1, or 0 if all hold."""
    levels = times(rows.normals, found.y)
    rounding = _ROUNDINGS * jnp.finfo(levels.dtype).eps * jnp.max(jnp.abs(found.y))
    excess = jnp.maximum(levels - rows.upper, rows.lower - levels) - rows.slack - rounding
    excess = fusion_barrier(jnp.where(found.sides == 0, excess, 0))
    row = operations.best_row(-excess)
    is_above = jnp.any((np.arange(len(levels), dtype=np.int32) == row) & (levels > rows.upper))
    return row, jnp.where(excess.max() > 0, jnp.where(is_above, 1, -1), 0).astype(levels.dtype)


def _pivoted(walk: _Walk, rows: Rows) -> _Walk:
    """Make one pivot of the dual method.

    Move until the violated row holds, and make it active. If an active row's multiplier reaches
    zero first, stop there and drop that row.
    """
    found = walk.found
    side = walk.side
    places = np.arange(len(rows.lower), dtype=np.int32)
    here = places == walk.row
    normal = combined(here.astype(side.dtype), rows.normals)
    # Find the part of the normal that is orthogonal to the active ones. In floating point that
    # takes two passes.
    shares = times(found.inverse, normal)
    shares += times(found.inverse, normal - combined(shares, rows.normals))
    rest = normal - combined(shares, rows.normals)
    squared = jnp.sum(rest * rest)
    eps = float(jnp.finfo(side.dtype).eps)
    is_new = squared > (_ROUNDINGS * eps * (1 + jnp.sum(jnp.abs(shares)))) ** 2

    limit = jnp.sum(jnp.where(here, jnp.where(side > 0, rows.upper, rows.lower), 0))
    to_hold = jnp.where(is_new, side * (jnp.sum(normal * found.y) - limit) / squared, jnp.inf)
    easing = side * found.sides * shares
    to_free = jnp.where(
        easing > 0, jnp.maximum(found.sides * found.multipliers, 0) / easing, jnp.inf
    )
    to_free = fusion_barrier(to_free)
    length = fusion_barrier(jnp.minimum(to_hold, to_free.min()))
    adds = to_hold <= length
    there = places == operations.best_row(to_free)

    dropped = combined(there.astype(side.dtype), found.inverse)
    vector = fusion_barrier(jnp.where(adds, rest / squared, dropped / jnp.sum(dropped * dropped)))
    factors = jnp.where(adds, jnp.where(here, -1, shares), times(found.inverse, dropped))
    sides = fusion_barrier(
        jnp.where(adds, jnp.where(here, side, found.sides), jnp.where(there, 0, found.sides))
    )
    inverse = jnp.where(sides[:, None] != 0, found.inverse - factors[:, None] * vector[None, :], 0)
    multipliers = found.multipliers + side * length * jnp.where(here, 1, -shares)
    y = found.y - jnp.where(is_new, side * length, 0) * rest
    # A long move leaves rounding error in `y`, so project it back onto the active constraints.
    limits = jnp.where(sides > 0, rows.upper, rows.lower)
    y -= combined(jnp.where(sides != 0, times(rows.normals, y) - limits, 0), inverse)
    multipliers = jnp.where((sides != 0) | here, multipliers, 0)
    found = Nearest(y, multipliers, sides, inverse, length < jnp.inf)
    row, side = select(adds, _most_violated(found, rows), (walk.row, side))
    return _Walk(found, row, side, walk.pivots + 1)


_INSIDE = 4  # a step aims this many rounding errors inside an inequality
# If the linearized constraints cannot all hold, the fraction of each violation to remove is
# multiplied by this, repeatedly.
_RELAXATION = 0.25
_LEAST_SHARE = 1e-3  # once that fraction is this small, the next try removes none
_COARSE_ROUNDING = 0.01  # a tolerance above this, in a constraint's own units, may hide a conflict
_CANCELLING = 0.01  # a sum has cancelled if it is below this fraction of its terms
_UNBOXED_STEP = 1 / 16  # without a box, a typical step is at least this fraction of |x|
# In estimates of rounding, a variable at zero counts as this fraction of a typical step.
_SIZE_AT_ZERO = 1 / 16


class Linear(NamedTuple):
    """A linear model of `fun` and the m constraints around the point `x`."""

    x: Vector
    values: Array  # (1 + m,): `fun` at `x`, and then the constraints
    jacobian: Array  # (1 + m, n): the derivatives of `values`
    offsets: Vector  # the signed finite-difference steps that gave the Jacobian; 0 if it is exact
    # An upper limit on each variable's size, where that was measured to be less than the start
    # suggests.
    ceiling: Vector
    # (1 + m,): the largest that the terms of each function have been within a step or so of `x`.
    nearby_terms: Array

    @classmethod
    def unknown(cls, x: Vector, constraints: int) -> "Linear":
        """Return a model at `x` of which nothing has been evaluated yet."""
        values = jnp.full(1 + constraints, jnp.inf, x.dtype)
        jacobian = jnp.zeros((1 + constraints, x.size), x.dtype)
        ceiling = jnp.full_like(x, jnp.inf)
        return cls(x, values, jacobian, jnp.zeros_like(x), ceiling, jnp.zeros_like(values))

    @property
    def value(self) -> Scalar:
        return feasibility.value(self.values)

    @property
    def constraints(self) -> Array:
        return feasibility.constraints(self.values)

    @property
    def intervals(self) -> Vector:
        """Return the lengths of the finite-difference steps."""
        return jnp.abs(self.offsets)

    def sizes(self, space: Space) -> Vector:
        """Return each variable's size, of which its finite-difference step is a fraction."""
        return jnp.minimum(jnp.maximum(jnp.abs(self.x), space.steps_at(self.x)), self.ceiling)

    def typical_steps(self, space: Space) -> Vector:
        """Return each variable's typical step, which grows with |x| if there is no box."""
        grown = jnp.where(space.boxed, 0, _UNBOXED_STEP * jnp.abs(self.x))
        return jnp.minimum(jnp.maximum(space.steps_at(self.x), grown), self.ceiling)

    def local(self, space: Space) -> Space:
        """Return `space` with its typical steps capped at the `ceiling`."""
        scale, fine = (jnp.minimum(steps, self.ceiling) for steps in (space.scale, space.fine))
        return dataclasses.replace(space, scale=scale, fine=fine)

    def changes(self, steps: Vector) -> Array:
        """Return how much the value and each constraint change over these `steps`."""
        return jax.vmap(norm)(self.jacobian * steps[None, :])

    def lagrangian_gradient(self, multipliers: Array) -> Vector:
        return self.jacobian[0] + combined(multipliers, self.jacobian[1:])

    def terms(self, sizes: Vector) -> Array:
        """Return each constraint's sum of |derivative × size|, which sets its rounding error."""
        return times(jnp.abs(self.jacobian[1:]), sizes)

    def moved(self, before: Vector, x: Vector, space: Space) -> "Linear":
        """Return the model moved from `before` to `x`, with its estimates of sizes updated.

        The values and the Jacobian are left as they are.
        """
        move = jnp.abs(x - before)
        new = self._replace(x=x, ceiling=jnp.maximum(self.ceiling, move))
        steps = new.typical_steps(space)
        faded = self.nearby_terms / (1 + jnp.max(relative(move, steps))) ** 2
        terms = times(jnp.abs(self.jacobian), jnp.abs(x) + _SIZE_AT_ZERO * steps)
        return new._replace(nearby_terms=jnp.fmax(faded, terms))

    def strict_tolerance(self, space: Space) -> Array:
        """Return the violation of each constraint that the rounding of `x` itself explains."""
        # A finite-difference step longer than |x| may have met a far steeper slope, so discount it.
        size = jnp.abs(self.x)
        trusted = jnp.where(self.intervals > size, size / self.intervals, 1)
        return _tolerance(self.terms(trusted * size), space)

    def loose_tolerance(self, space: Space) -> Array:
        """Return each constraint's tolerance from the size of its terms nearby, not only at `x`.

        It serves a constraint that seems to have no terms: one whose variables or gradient are
        zero.
        """
        return _tolerance(self.nearby_terms[1:], space)

    def may_hide_a_conflict(self, is_equality: np.ndarray, space: Space) -> Flag:
        """Return whether opposed inequalities seem to hold only because their terms are so large.

        Far out in a wide box, the terms of `x - y <= 1` and `x - y >= 1.1` cancel, and their
        rounding exceeds the constants. No evaluation there can show that the two conflict.
        """
        rows = self.jacobian[1:]
        terms = self.terms(jnp.abs(self.x))
        tolerance = _tolerance(terms, space)
        is_blurred = (tolerance > _COARSE_ROUNDING) & (jnp.abs(self.constraints) <= tolerance)
        is_blurred &= (jnp.abs(times(rows, self.x)) < _CANCELLING * terms) & ~is_equality
        weights = relative(is_blurred.astype(rows.dtype), jax.vmap(norm)(rows))
        return is_blurred.any() & (norm(combined(weights, rows)) < _CANCELLING)

    def holds_within(self, tolerance: Array, is_equality: np.ndarray) -> Flag:
        """Return whether no constraint is violated by more than its `tolerance`."""
        return jnp.all(violations(self.constraints, is_equality) <= tolerance)


def _tolerance(terms: Array, space: Space) -> Array:
    """Return the rounding error of constraints with these `terms`, capped at any `ctol`."""
    rounding = feasibility.rounding(terms.dtype) * terms
    return rounding if space.ctol is None else jnp.minimum(rounding, space.ctol)


class Step(NamedTuple):
    """The solution of one SQP subproblem, in the coordinates y of the inverse Hessian's factor."""

    y: Vector  # x moves by y @ factor
    multipliers: Array  # the Lagrange multipliers of the constraints
    share: Scalar  # the fraction of each violation that the step removes
    correction: Array  # (m, n): the change in y that lowers an active constraint by 1


def step(
    model: Linear,
    factor: Array,
    newton: Vector,
    radii: Vector,
    is_equality: np.ndarray,
    space: Space,
) -> Step:
    """Solve the quadratic program that gives the next SQP step.

    It minimizes |y - newton|² under the linearized constraints, where x moves by y @ factor. If
    those cannot all hold, it removes only a fraction of each violation.

    Args:
        model: The linear model.
        factor: The factor (n, n) of the inverse Hessian.
        newton: The unconstrained step (n,), as a y.
        radii: The furthest (n,) that each variable may move.
        is_equality: A mask (m,) of the equalities among the constraints.
        space: The box, which the step does not leave.

    Returns:
        The step, which is zero if even the relaxed program could not be solved.
    """
    count = len(is_equality)
    eps = float(jnp.finfo(factor.dtype).eps)
    normals = lax.map(lambda row: times(factor, row), model.jacobian[1:])
    normals = jnp.concatenate([normals, factor.T])
    lengths = fusion_barrier(jax.vmap(norm)(normals))
    normals = fusion_barrier(relative(normals, lengths[:, None]))
    low = jnp.maximum(space.lower - model.x, -radii)
    high = jnp.minimum(space.upper - model.x, radii)
    rounding = _INSIDE * eps * model.terms(jnp.abs(model.x))
    slack = jnp.concatenate([jnp.where(is_equality, 1, 2) * rounding, eps * jnp.abs(model.x)])
    levels = model.constraints + jnp.where(is_equality, 0, rounding)
    levels = jnp.where(jnp.isfinite(levels), levels, 0)
    is_broken = is_equality | (levels > 0)
    # One constraint that is out of reach must not hold back the others.
    most = jnp.maximum(model.terms(radii) / 2, rounding)
    levels = fusion_barrier(jnp.where(is_broken, jnp.clip(levels, -most, most), levels))

    def relaxed(carry: tuple[Scalar, Nearest]) -> tuple[Scalar, Nearest]:
        """Solve the program again, for the next smaller fraction of each violation."""
        share = jnp.where(carry[0] > _LEAST_SHARE, _RELAXATION * carry[0], 0)
        upper = -jnp.where(is_broken, share * levels, levels)
        lower = jnp.concatenate([jnp.where(is_equality, upper, -jnp.inf), low])
        sides = lower, jnp.concatenate([upper, high]), slack
        return share, nearest(newton, Rows(normals, *(relative(side, lengths) for side in sides)))

    unsolved = Nearest.at(newton, normals)._replace(is_feasible=jnp.asarray(False))
    share, found = lax.while_loop(
        lambda carry: ~carry[1].is_feasible & (carry[0] > 0),
        relaxed,
        (jnp.asarray(1 / _RELAXATION, factor.dtype), unsolved),
    )
    sound = found.is_feasible
    return Step(
        jnp.where(sound, found.y, 0),
        jnp.where(sound, relative(found.multipliers, lengths)[:count], 0),
        share,
        jnp.where(sound, -relative(found.inverse, lengths[:, None])[:count], 0),
    )
