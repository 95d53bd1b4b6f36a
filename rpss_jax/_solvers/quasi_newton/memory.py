"""The inverse Hessian of L-BFGS, from the last few moves and the changes in the gradient.

BFGS takes H to Vᵀ H V + s sᵀ, with V = I - y sᵀ, for a move s and a change y scaled to s·y = 1.
Here each move is kept as the later Vᵀ have turned it, in a row of W. Then, with the changes in Y,
H = (I - Wᵀ Y) D (I - Yᵀ W) + Wᵀ W. So the two loops of Nocedal (1980) become four sums.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base.algebra import combined, times
from rpss_jax._base.shapes import Flag, Integer, Scalar, Vector
from rpss_jax._jax.xla import fusion_barrier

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
