"""The moves of the integer variables: steps of ±1, and steps that keep linear equalities.

Under 3x + 5y = 41 no step of 1 is feasible, and the shortest feasible move is (5, -3). Euclid's
algorithm finds such moves: subtract from each vector the nearest integer multiple of each other, in
a norm that weighs a change in the equality far more than length. One vector is then left that
changes the equality, and the rest are reduced for the next one. The same reduction gives a move
from an infeasible point onto the equalities.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base import operations
from rpss_jax._base.algebra import relative, times
from rpss_jax._base.arrays import Flag, Integer, Points, Vector
from rpss_jax._problem.space import Space

_MOST_PARTNERS = 8  # an integer is paired with up to this many others to either side of it


class Moves(NamedTuple):
    """A table of the moves by ±1 in one or two integers.

    Each move, called a row, adds its two `signs` to its two `variables`. The moves of a single
    variable come first, and their second sign is 0.
    """

    variables: np.ndarray  # (2, rows): the indices of the variables
    signs: np.ndarray  # (2, rows): what is added to each

    @property
    def rows(self) -> np.ndarray:
        """Return the indices of all the moves."""
        return np.arange(self.signs.shape[1], dtype=np.int32)

    @property
    def is_single(self) -> np.ndarray:
        """Return a mask of the moves that change only one variable."""
        return self.signs[1] == 0

    def at(self, rows: Array, x: Vector) -> Points:
        """Return the moves with these indices, as displacements with the size and dtype of `x`."""
        index = np.arange(x.size, dtype=np.int32)[None, :]
        ends = jnp.asarray(np.stack(self), np.int32).take(rows, axis=2, mode="clip")[..., None]
        one, other = (jnp.where(ends[0, end] == index, ends[1, end], 0) for end in (0, 1))
        return (one + other).astype(x.dtype)

    def along(self, vectors: Array) -> Points:
        """Return all the moves, with the rows of `vectors` (n, n) in place of the axes."""
        signs = self.signs.astype(vectors.dtype)[:, :, None]
        return jnp.sum(signs * vectors[self.variables], axis=0)

    def inside(self, x: Vector, space: Space) -> Array:
        """Return a mask of the moves from `x` that stay in the box."""
        up, down = (x < space.upper)[self.variables], (x > space.lower)[self.variables]
        return jnp.all((up | (self.signs <= 0)) & (down | (self.signs >= 0)), axis=0)


@functools.cache
def moves_of(whole: tuple[bool, ...]) -> Moves:
    """Return the table of moves for the variables that `whole` marks as integers."""
    index = np.flatnonzero(whole).tolist()
    rows = [(each, each, sign, 0) for each in index for sign in (1, -1)]
    for apart in range(1, min(len(index) // 2, _MOST_PARTNERS) + 1):
        pairs = {(min(pair), max(pair)) for pair in zip(index, np.roll(index, apart), strict=True)}
        rows += [(*pair, a, b) for pair in sorted(pairs) for a in (1, -1) for b in (-a, a)]
    table = np.array(rows, np.int32).T
    return Moves(table[:2], table[2:])


_MOST_SWEEPS = 24  # the limit on sweeps of pairwise reduction, for each equality
# A vector is reduced only if its projection exceeds this multiple of the other. It is above a half,
# so that rounding cannot make a tie go back and forth.
_OVER_A_HALF = 0.51
# An equality that no vector changes by more than this, in the weighted norm, follows from the
# others.
_LEAST_CHANGE = 0.25
_ROOM = 2  # the search for a point on the equalities begins this far inside the bounds


class Basis(NamedTuple):
    """A reduced basis of the integer moves that keep the equalities."""

    repair: Vector  # the move onto the equalities; zero at a feasible point
    vectors: Array  # (n, n): the basis vectors as rows; the other rows are zero

    @classmethod
    def none(cls, x: Vector) -> "Basis":
        """Return an empty basis."""
        return cls(jnp.zeros_like(x), jnp.zeros((x.size, x.size), x.dtype))

    def moves(self, coefficients: Points) -> Points:
        """Return the repair plus the combination of vectors in each row of `coefficients`."""
        steps = jnp.sum(coefficients[:, :, None] * self.vectors[None], axis=1)
        return self.repair[None, :] + steps

    def worth_trying(self, moves: Moves, x: Vector, space: Space) -> Array:
        """Return a mask of the `moves` that, along this basis, lead to a new point in the box."""
        is_vector = jnp.any(self.vectors != 0, axis=1)
        is_repair = moves.rows == operations.last_where(
            ~is_vector[moves.variables[0]] & moves.is_single
        )
        steps = self.repair[None, :] + moves.along(self.vectors)
        points = x[None, :] + steps
        is_inside = jnp.all(
            (space.lower[None, :] <= points) & (points <= space.upper[None, :]), axis=1
        )
        is_new = (is_vector[moves.variables].all(axis=0) | is_repair) & jnp.any(steps != 0, axis=1)
        return is_new & is_inside


def reduced(jacobian: Array, residuals: Array, x: Vector, is_feasible: Flag, space: Space) -> Basis:
    """Find short integer moves that keep linear equalities, and one that makes them hold.

    Args:
        jacobian: The change (equalities, n) in each equality from a step of 1 in each variable.
        residuals: The values (equalities,) of the equalities at `x`.
        x: The current point (n,).
        is_feasible: Whether `x` is feasible, and so needs no repair.
        space: The box, and which variables are integers.

    Returns:
        The reduced basis, and the repair.
    """
    may_move = space.whole & space.free
    size = x.size
    jacobian = jnp.where(may_move[None, :], jacobian, 0)
    units = jnp.max(jnp.abs(jacobian), axis=1) * float(jnp.finfo(x.dtype).eps) ** 0.5
    jacobian = relative(jacobian, units[:, None])
    residuals = relative(residuals, units)
    room = jnp.floor(jnp.minimum(_ROOM, space.half_width))
    inwards = jnp.where(may_move, jnp.clip(x, space.lower + room, space.upper - room) - x, 0)
    # The last row is the repair, less the move inwards. The others reduce it, and it reduces none.
    vectors = jnp.concatenate([jnp.diag(may_move.astype(x.dtype)), jnp.zeros_like(x)[None, :]])
    changes = jnp.concatenate([jacobian.T, (residuals + times(jacobian, inwards))[None, :]])
    rows = jnp.concatenate([vectors, jnp.where(jnp.isfinite(changes), changes, 0)], axis=1)
    keeps = jnp.concatenate([may_move, np.zeros(1, bool)])

    def with_equality(index: Integer, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Reduce the rows for one more equality, and drop the vector that still changes it."""
        columns = np.arange(rows.shape[1], dtype=np.int32)
        is_own = columns == size + index
        keeps = carry[1]
        new = _pairwise_reduced(carry[0], keeps, is_own | (columns < size))
        changes = jnp.where(keeps, jnp.abs(times(new, is_own.astype(x.dtype))), 0)
        is_most = np.arange(size + 1, dtype=np.int32) == operations.best_row(-changes)
        return new, keeps & ~(is_most & (changes > _LEAST_CHANGE))

    rows, keeps = lax.fori_loop(np.int32(0), np.int32(len(jacobian)), with_equality, (rows, keeps))
    repair = jnp.where(is_feasible, 0, inwards + rows[-1, :size])
    return Basis(repair, jnp.where(keeps[:-1, None], rows[:-1, :size], 0))


def _pairwise_reduced(rows: Array, reduces: Array, counted: Array) -> Array:
    """Subtract integer multiples of rows from other rows, until none gets shorter.

    Only the rows in the mask `reduces` are subtracted, and only the `counted` columns add to a
    length. It stops after `_MOST_SWEEPS` sweeps in any case.
    """

    def by_one(index: Integer, rows: Array) -> Array:
        pivot = lax.dynamic_index_in_dim(rows, index, keepdims=False)
        seen = jnp.where(counted, pivot, 0)
        shares = relative(times(rows, seen), jnp.sum(seen * seen))
        is_other = reduces[index] & (np.arange(len(rows), dtype=np.int32) != index)
        multiples = jnp.where(is_other & (jnp.abs(shares) > _OVER_A_HALF), jnp.round(shares), 0)
        return rows - multiples[:, None] * pivot[None, :]

    def sweep(carry: tuple[Array, Flag, Integer]) -> tuple[Array, Flag, Integer]:
        new = lax.fori_loop(np.int32(0), np.int32(len(rows) - 1), by_one, carry[0])
        return new, jnp.any(new != carry[0]), carry[2] + 1

    first = rows, jnp.asarray(True), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < _MOST_SWEEPS), sweep, first)[0]
