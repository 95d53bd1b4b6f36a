"""The point nearest to a given one that meets some linear constraints.

It is the dual method of Goldfarb and Idnani (1983): take the most violated constraint, and move
until it holds, letting go of any whose multiplier falls to zero. The active normals' pseudo-inverse
changes by rank one each time, so there is no factorization, and all of it is plain arithmetic.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base import operations
from rpss_jax._base.algebra import combined, times
from rpss_jax._base.shapes import Flag, Integer, Scalar, Vector
from rpss_jax._base.trees import select
from rpss_jax._jax.xla import fusion_barrier

_ROUNDINGS = 16
_PIVOTS_PER_ROW = 4


class Rows(NamedTuple):
    """lower - slack <= normals @ y <= upper + slack."""

    normals: Array  # (rows, n), each of length 1 or 0
    lower: Array
    upper: Array
    slack: Array


class Nearest(NamedTuple):
    y: Vector
    multipliers: Array  # (rows,): y = start - multipliers @ normals
    sides: Array  # 1 or -1 where a row is active at its upper or lower side, else 0
    inverse: Array  # (rows, n): a move along a row of it changes only that active row, by 1
    is_feasible: Flag

    @classmethod
    def at(cls, y: Vector, normals: Array) -> "Nearest":
        """With no row active."""
        zeros = jnp.zeros(len(normals), y.dtype)
        return cls(y, zeros, zeros, jnp.zeros_like(normals), jnp.asarray(True))


class _Walk(NamedTuple):
    found: Nearest
    row: Integer  # the one that is being made to hold
    side: Scalar  # 0 if there is none to work on
    pivots: Integer


def nearest(start: Vector, rows: Rows) -> Nearest:
    found, most = Nearest.at(start, rows.normals), _PIVOTS_PER_ROW * (len(rows.lower) + 2)

    def goes_on(walk: _Walk) -> Flag:
        return (walk.side != 0) & walk.found.is_feasible & (walk.pivots < most)

    first = _Walk(found, *_most_violated(found, rows), jnp.int32(0))
    walk = lax.while_loop(goes_on, lambda walk: _pivoted(walk, rows), first)
    is_feasible = walk.found.is_feasible & (walk.side == 0) & jnp.isfinite(walk.found.y).all()
    return walk.found._replace(is_feasible=is_feasible)


def _most_violated(found: Nearest, rows: Rows) -> tuple[Integer, Scalar]:
    levels = times(rows.normals, found.y)
    rounding = _ROUNDINGS * jnp.finfo(levels.dtype).eps * jnp.max(jnp.abs(found.y))
    excess = jnp.maximum(levels - rows.upper, rows.lower - levels) - rows.slack - rounding
    excess = fusion_barrier(jnp.where(found.sides == 0, excess, 0))
    row = operations.best_row(-excess)
    is_above = jnp.any((np.arange(len(levels), dtype=np.int32) == row) & (levels > rows.upper))
    return row, jnp.where(excess.max() > 0, jnp.where(is_above, 1, -1), 0).astype(levels.dtype)


def _pivoted(walk: _Walk, rows: Rows) -> _Walk:
    """Move until the row holds, and add it; or until an active one can go, and drop that."""
    found, side, places = walk.found, walk.side, np.arange(len(rows.lower), dtype=np.int32)
    here = places == walk.row
    normal = combined(here.astype(side.dtype), rows.normals)
    # What is left of the normal beside the active ones. Once is not enough in rounding.
    shares = times(found.inverse, normal)
    shares += times(found.inverse, normal - combined(shares, rows.normals))
    rest = normal - combined(shares, rows.normals)
    squared, eps = jnp.sum(rest * rest), float(jnp.finfo(side.dtype).eps)
    is_new = squared > (_ROUNDINGS * eps * (1 + jnp.sum(jnp.abs(shares)))) ** 2

    limit = jnp.sum(jnp.where(here, jnp.where(side > 0, rows.upper, rows.lower), 0))
    to_hold = jnp.where(is_new, side * (jnp.sum(normal * found.y) - limit) / squared, jnp.inf)
    easing = side * found.sides * shares
    to_free = jnp.where(
        easing > 0, jnp.maximum(found.sides * found.multipliers, 0) / easing, jnp.inf
    )
    to_free = fusion_barrier(to_free)
    length = fusion_barrier(jnp.minimum(to_hold, to_free.min()))
    adds, there = to_hold <= length, places == operations.best_row(to_free)

    dropped = combined(there.astype(side.dtype), found.inverse)
    vector = fusion_barrier(jnp.where(adds, rest / squared, dropped / jnp.sum(dropped * dropped)))
    factors = jnp.where(adds, jnp.where(here, -1, shares), times(found.inverse, dropped))
    sides = fusion_barrier(
        jnp.where(adds, jnp.where(here, side, found.sides), jnp.where(there, 0, found.sides))
    )
    inverse = jnp.where(sides[:, None] != 0, found.inverse - factors[:, None] * vector[None, :], 0)
    multipliers = found.multipliers + side * length * jnp.where(here, 1, -shares)
    y = found.y - jnp.where(is_new, side * length, 0) * rest
    # A long way from the start leaves its rounding in `y`.
    limits = jnp.where(sides > 0, rows.upper, rows.lower)
    y -= combined(jnp.where(sides != 0, times(rows.normals, y) - limits, 0), inverse)
    multipliers = jnp.where((sides != 0) | here, multipliers, 0)
    found = Nearest(y, multipliers, sides, inverse, length < jnp.inf)
    row, side = select(adds, _most_violated(found, rows), (walk.row, side))
    return _Walk(found, row, side, walk.pivots + 1)
