"""The order of the phases of the search over integers, and its termination status.

This package calls them stages. They are steps within one solver, unlike the stages of a run.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.arrays import Flag, Integer, Vector, first_of
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.space import Space
from rpss_jax._solvers.lane import code
from rpss_jax._status import Status

# The stages up to PAIRS evaluate single points: the start (START), a successful move doubled
# (EXTEND), ±1 in each integer (POLL), moves that keep the equalities (BASIS), and ±1 in two
# integers (PAIRS). In the later ones the continuous variables descend: at the centre (SETTLE), at a
# neighbour (NEIGHBOUR), further along a successful move (LEAP), or at the centre until they
# terminate (CONFIRM).
START, EXTEND, POLL, BASIS, PAIRS, SETTLE, NEIGHBOUR, LEAP, CONFIRM, END = np.arange(
    10, dtype=np.int32
)


class Situation(NamedTuple):
    """The facts that decide which stage follows the one that has just ended."""

    stage: Integer  # the stage that has ended
    has_moved: Flag  # whether it changed an integer of the centre
    can_extend: Flag  # whether the box has room for more of that move
    has_singles: Flag  # whether any move of one integer stays in the box
    has_basis: Flag | bool  # whether there are moves to try that keep the equalities
    has_pairs: Flag  # whether any move of two integers stays in the box
    has_neighbours: Flag  # whether any neighbour is yet to get a descent
    has_others: Flag  # whether there are free continuous variables
    is_settled: Flag  # whether those have descended since the integers last moved
    is_judged: Flag  # whether they have reached a termination status since then

    def next_stage(self) -> Integer:
        """Return the stage of the first rule that applies."""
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
    """Return the termination status of a search that ends at `x`.

    Args:
        x: The final point (n,).
        is_feasible: Whether a feasible point was found.
        flat: A mask (n,) of the variables that `fun` does not depend on near `x`.
        verdict: The termination status of the continuous variables' descent.
        space: The box, and which variables are integers.
    """
    has_others = jnp.any(space.free & ~space.whole)
    return first_of(
        (has_run_away(x, space) & is_feasible, code(Status.UNBOUNDED)),
        (_is_far(x, space).any(), code(Status.STALLED)),
        (jnp.all(flat | ~space.free), code(Status.FLAT)),
        (~has_others | (verdict == code(Status.FLAT)), code(Status.CONVERGED)),
        otherwise=verdict,
    )


def has_run_away(x: Vector, space: Space) -> Flag:
    """Return whether an integer has grown too large to be exact, on a side with no bound."""
    is_unbounded = jnp.isinf(jnp.where(x > 0, space.upper, space.lower))
    return jnp.any(_is_far(x, space) & is_unbounded)


def _is_far(x: Vector, space: Space) -> Array:
    """Return a mask of the free integers too large for the dtype to hold all their neighbours."""
    return (jnp.abs(x) >= 2 / float(jnp.finfo(x.dtype).eps)) & space.whole & space.free
