"""The moves among whole numbers: steps of one, and steps that keep linear equalities."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base import operations
from rpss_jax._base.algebra import relative, times
from rpss_jax._base.arrays import Flag, Integer, Points, Vector
from rpss_jax._problem.space import Space

# The steps of 1 in one whole variable, or in two at once.


_MOST_PARTNERS = 8  # to either side of a variable


class Moves(NamedTuple):
    """A table: each row adds `signs` to two `variables`. The moves of a single one come first."""

    variables: np.ndarray  # (2, rows)
    signs: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return np.arange(self.signs.shape[1], dtype=np.int32)

    @property
    def is_single(self) -> np.ndarray:
        return self.signs[1] == 0

    def at(self, rows: Array, x: Vector) -> Points:
        index = np.arange(x.size, dtype=np.int32)[None, :]
        ends = jnp.asarray(np.stack(self), np.int32).take(rows, axis=2, mode="clip")[..., None]
        one, other = (jnp.where(ends[0, end] == index, ends[1, end], 0) for end in (0, 1))
        return (one + other).astype(x.dtype)

    def along(self, vectors: Array) -> Points:
        """All the moves, with these (n, n) in place of the axes."""
        signs = self.signs.astype(vectors.dtype)[:, :, None]
        return jnp.sum(signs * vectors[self.variables], axis=0)

    def inside(self, x: Vector, space: Space) -> Array:
        up, down = (x < space.upper)[self.variables], (x > space.lower)[self.variables]
        return jnp.all((up | (self.signs <= 0)) & (down | (self.signs >= 0)), axis=0)


@functools.cache
def moves_of(whole: tuple[bool, ...]) -> Moves:
    index = np.flatnonzero(whole).tolist()
    rows = [(each, each, sign, 0) for each in index for sign in (1, -1)]
    for apart in range(1, min(len(index) // 2, _MOST_PARTNERS) + 1):
        pairs = {(min(pair), max(pair)) for pair in zip(index, np.roll(index, apart), strict=True)}
        rows += [(*pair, a, b) for pair in sorted(pairs) for a in (1, -1) for b in (-a, a)]
    table = np.array(rows, np.int32).T
    return Moves(table[:2], table[2:])


# Short moves of whole numbers that keep linear equalities, and one that makes them hold.
#
# Under 3x + 5y = 41 no step of 1 is feasible, and the shortest that is has (5, -3). Euclid's
# algorithm finds such moves: take from each vector the nearest whole multiple of each other, in a
# norm that counts a change in the equality far more than length. One vector is then left that
# changes it, and the next equality is dealt with by the rest.


_MOST_SWEEPS = 24
_OVER_A_HALF = 0.51  # so that rounding cannot make a tie go back and forth
_LEAST_CHANGE = 0.25  # in the norm: an equality that changes by less follows from the others
_ROOM = 2  # from a bound, where a point that meets the equalities is sought


class Basis(NamedTuple):
    repair: Vector  # the move onto the equalities
    vectors: Array  # (n, n): moves that keep them; the other rows are zero

    @classmethod
    def none(cls, x: Vector) -> "Basis":
        return cls(jnp.zeros_like(x), jnp.zeros((x.size, x.size), x.dtype))

    def moves(self, coefficients: Points) -> Points:
        steps = jnp.sum(coefficients[:, :, None] * self.vectors[None], axis=1)
        return self.repair[None, :] + steps

    def worth_trying(self, moves: Moves, x: Vector, space: Space) -> Array:
        """The rows of the table that lead to a new point in the box."""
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
    """`jacobian` (equalities, n) holds what a step of 1 adds to the `residuals` at `x`."""
    may_move, size = space.whole & space.free, x.size
    jacobian = jnp.where(may_move[None, :], jacobian, 0)
    units = jnp.max(jnp.abs(jacobian), axis=1) * float(jnp.finfo(x.dtype).eps) ** 0.5
    jacobian, residuals = relative(jacobian, units[:, None]), relative(residuals, units)
    room = jnp.floor(jnp.minimum(_ROOM, space.half_width))
    inwards = jnp.where(may_move, jnp.clip(x, space.lower + room, space.upper - room) - x, 0)
    # The last row is the repair, less the move inwards. The others reduce it, and it reduces none.
    vectors = jnp.concatenate([jnp.diag(may_move.astype(x.dtype)), jnp.zeros_like(x)[None, :]])
    changes = jnp.concatenate([jacobian.T, (residuals + times(jacobian, inwards))[None, :]])
    rows = jnp.concatenate([vectors, jnp.where(jnp.isfinite(changes), changes, 0)], axis=1)
    keeps = jnp.concatenate([may_move, np.zeros(1, bool)])

    def with_equality(index: Integer, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        columns = np.arange(rows.shape[1], dtype=np.int32)
        is_own, keeps = columns == size + index, carry[1]
        new = _pairwise_reduced(carry[0], keeps, is_own | (columns < size))
        changes = jnp.where(keeps, jnp.abs(times(new, is_own.astype(x.dtype))), 0)
        is_most = np.arange(size + 1, dtype=np.int32) == operations.best_row(-changes)
        return new, keeps & ~(is_most & (changes > _LEAST_CHANGE))

    rows, keeps = lax.fori_loop(np.int32(0), np.int32(len(jacobian)), with_equality, (rows, keeps))
    repair = jnp.where(is_feasible, 0, inwards + rows[-1, :size])
    return Basis(repair, jnp.where(keeps[:-1, None], rows[:-1, :size], 0))


def _pairwise_reduced(rows: Array, reduces: Array, counted: Array) -> Array:
    """Until no row is shortened by one that `reduces`. Only the `counted` columns have length."""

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
