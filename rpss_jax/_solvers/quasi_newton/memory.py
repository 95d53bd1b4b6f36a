"""The inverse Hessian of L-BFGS, from the last few moves and the changes in the gradient.

The two loops of Nocedal (1980) are triangular systems in R, where R[i, j] = move i · change j for
i no later than j (Byrd, Nocedal and Schnabel, 1994). The inverse of R gains a column with each
pair, and loses a row with the oldest. So it is kept, and a direction is a few sums with no loop.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.algebra import combined, times
from rpss_jax._base.shapes import Flag, Integer, Scalar, Vector
from rpss_jax._base.trees import fusion_barrier

_PAIRS, _SPARE_PAIRS = 10, 2  # at most, and beyond the number of variables
_MOST_GROWTH = 1e3  # of an entry of the diagonal, beside the others, in one step


class Memory(NamedTuple):
    moves: Array  # (pairs, n), in a ring
    changes: Array  # (pairs, n)
    curvatures: Array  # (pairs,): each move · its change
    inverse: Array  # of R; an empty slot's row and column are zero
    diagonal: Vector  # the inverse Hessian that the pairs correct
    learnt: Integer  # how many pairs, in all

    @classmethod
    def blank(cls, x: Vector) -> "Memory":
        pairs = min(_PAIRS, x.size + _SPARE_PAIRS)
        rows, square = (jnp.zeros((pairs, each), x.dtype) for each in (x.size, pairs))
        return cls(rows, rows, square[0], square, jnp.ones_like(x), jnp.int32(0))

    def sized(self, value: Scalar) -> "Memory":
        """Until it has a pair, the size of the `value` keeps its products in range."""
        guess = 1 / jnp.abs(value)
        is_new = (self.learnt == 0) & (guess > 0) & (guess < jnp.inf)
        return self._replace(diagonal=jnp.where(is_new, guess, self.diagonal))

    def forgotten(self, condition: Flag) -> "Memory":
        return self._replace(inverse=jnp.where(condition, 0, self.inverse))

    def told(self, move: Vector, change: Vector, learns: Flag) -> "Memory":
        """With one more pair, if it `learns`."""
        curvature, pairs = jnp.sum(move * change), len(self.moves)
        is_slot = learns & (np.arange(pairs, dtype=np.int32) == self.learnt % pairs)
        moves = jnp.where(is_slot[:, None], move[None, :], self.moves)
        kept = jnp.where(is_slot[:, None] | is_slot[None, :], 0, self.inverse)
        column = jnp.where(is_slot, 1, -times(kept, times(moves, change))) / curvature
        diagonal = _updated(self.diagonal, move, change, curvature)
        takes = learns & (diagonal > 0) & (diagonal < jnp.inf)
        return Memory(
            moves=moves,
            changes=jnp.where(is_slot[:, None], change[None, :], self.changes),
            curvatures=jnp.where(is_slot, curvature, self.curvatures),
            inverse=jnp.where(is_slot[None, :], column[:, None], kept),
            diagonal=fusion_barrier(jnp.where(takes, diagonal, self.diagonal)),
            learnt=self.learnt + learns.astype(np.int32),
        )

    def times(self, gradient: Vector) -> Vector:
        """The inverse Hessian times `gradient`."""
        first = times(self.inverse, times(self.moves, gradient))
        rest = self.diagonal * (gradient - combined(first, self.changes))
        second = combined(self.curvatures * first - times(self.changes, rest), self.inverse)
        return rest + combined(second, self.moves)


def _updated(diagonal: Vector, move: Vector, change: Vector, curvature: Scalar) -> Vector:
    """Scaled to the pair, and then by the diagonal of BFGS (Gilbert and Lemaréchal, 1989).

    So it learns each variable's scale, which one factor for all cannot.
    """
    scaled = diagonal * (curvature / jnp.sum(diagonal * change * change))
    weights = move / diagonal * move
    factors = 1 + scaled * change * (change / curvature) - weights / jnp.sum(weights)
    return scaled / jnp.maximum(factors, 1 / _MOST_GROWTH)
