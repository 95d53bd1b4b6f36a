"""Which stage comes next, and with which status the last one ends."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.arrays import Flag, Integer, Vector, first_of
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.space import Space
from rpss_jax._solvers.lane import code
from rpss_jax._status import Status

# Up to PAIRS a stage evaluates single points. From SETTLE on, the other variables descend:
# at the centre, at a neighbour, further along a move that gained, or at the centre to its verdict.
START, EXTEND, POLL, BASIS, PAIRS, SETTLE, NEIGHBOUR, LEAP, CONFIRM, END = np.arange(
    10, dtype=np.int32
)


class Situation(NamedTuple):
    """When a stage is over."""

    stage: Integer
    has_moved: Flag  # whether a whole number changed in it
    can_extend: Flag  # whether the box has room for more of that move
    has_singles: Flag  # moves of one variable, within the box
    has_basis: Flag | bool  # moves that keep the equalities
    has_pairs: Flag
    has_neighbours: Flag  # that are yet to get a descent
    has_others: Flag  # free variables that are not whole
    is_settled: Flag  # whether those have descended since the whole ones moved
    is_judged: Flag  # whether they have given a verdict since then

    def next_stage(self) -> Integer:
        stage = self.stage
        has_paired = (stage == PAIRS) | (stage == NEIGHBOUR)
        has_polled = ~self.has_moved & ((stage == POLL) | (stage == BASIS) | has_paired)
        chosen = first_of(
            (self.has_moved & self.can_extend, jnp.where(stage < SETTLE, EXTEND, LEAP)),
            (self.has_singles & ~has_polled, POLL),
            (self.has_others & ~self.is_settled, SETTLE),
            (self.is_judged, END),
            (self.has_basis & (stage == POLL), BASIS),
            (self.has_pairs & ~has_paired, PAIRS),
            (~self.has_others, END),
            (self.has_neighbours, NEIGHBOUR),
            otherwise=CONFIRM,
        )
        return fusion_barrier(chosen)


def final_status(
    x: Vector, is_feasible: Flag, flat: Array, verdict: Integer, space: Space
) -> Integer:
    """`verdict` is that of the other variables."""
    has_others = jnp.any(space.free & ~space.whole)
    return first_of(
        (has_run_away(x, space) & is_feasible, code(Status.UNBOUNDED)),
        (_is_far(x, space).any(), code(Status.STALLED)),
        (jnp.all(flat | ~space.free), code(Status.FLAT)),
        (~has_others | (verdict == code(Status.FLAT)), code(Status.CONVERGED)),
        otherwise=verdict,
    )


def has_run_away(x: Vector, space: Space) -> Flag:
    is_unbounded = jnp.isinf(jnp.where(x > 0, space.upper, space.lower))
    return jnp.any(_is_far(x, space) & is_unbounded)


def _is_far(x: Vector, space: Space) -> Array:
    """Beyond this size the dtype no longer holds every whole number."""
    return (jnp.abs(x) >= 2 / float(jnp.finfo(x.dtype).eps)) & space.whole & space.free
