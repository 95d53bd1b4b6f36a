"""A descent's tick in two halves: a point on a line, and all its pending vertices at once.

They visit the points that ticks would, in the same order. Most of a descent is vertices, whose
values call for no decision, so a block of lanes that takes them together does far less.
`_wants` says which of its points a lane needs; one that wants none comes back as it is.
"""

from typing import TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.trees import select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers.descent import check, line_search, tick
from rpss_jax._solvers.descent.regroup import regroup
from rpss_jax._solvers.descent.simplex import PENDING, known
from rpss_jax._solvers.descent.state import CHECK, CROSS, FILL, PAIR, STEP, Told
from rpss_jax._solvers.lane import NEED_REGROUP, NEED_VALUES, Lane
from rpss_jax._solvers.pss import PSS, judged
from rpss_jax._solvers.solver import Solver


class OnLine:
    """A trial of a line search or of a check, or the very first point."""

    def _wants(self, lane: Lane) -> Array:
        descent = lane.search
        return (~strays(lane) & ((descent.move == STEP) | (descent.simplex.values[0] == PENDING)))[
            None
        ]

    def _propose(self, lane: Lane, space: Space) -> Array:
        descent = lane.search
        step = jnp.where(descent.move == STEP, descent.line.g * descent.model.step, 0)
        return space.to_user((descent.simplex.origin + step)[None, :])

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        descent, live = lane.search, fusion_barrier((lane.need == NEED_VALUES) & ~strays(lane))
        simplex, steps = descent.simplex, live & (descent.move == STEP)
        first = live & (jnp.arange(len(simplex.values), dtype=np.int32) == 0)
        found = jnp.where(first & (simplex.values == PENDING), known(told.value[0]), simplex.values)
        descent, checks = (
            descent._replace(simplex=simplex._replace(values=found)),
            descent.phase == CHECK,
        )
        descent = check.tell_overshoot(descent, told.value, steps & checks)
        return line_search.tell(descent, told.value, steps & ~checks, hasty=True).into(lane)


class AtVertices:
    """Every vertex but the origin."""

    def _wants(self, lane: Lane) -> Array:
        return _is_filling(lane) & (lane.search.simplex.values[1:] == PENDING)

    def _propose(self, lane: Lane, space: Space) -> Array:
        simplex = lane.search.simplex
        return space.to_user(simplex.origin[None, :] + simplex.edges[1:])

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        active = fusion_barrier((lane.need == NEED_VALUES) & _is_filling(lane))
        found = jnp.where(active, known(told.value), PENDING)
        found = jnp.concatenate([jnp.full(1, PENDING, found.dtype), found])
        descent, waits = tick.fill(lane.search, found, active)
        return Told(descent, waits, jnp.asarray(False)).into(lane)


Stride = OnLine | AtVertices


def serves(solver: Solver) -> TypeGuard[PSS]:
    return isinstance(solver, PSS) and solver.candidates == 1 and solver.model


def regroup_if_due(solver: PSS, lane: Lane, space: Space) -> Lane:
    """For all the lanes of a block: one that needs none comes back as it is."""
    due = (lane.need == NEED_REGROUP) & ~strays(lane)
    descent, status = regroup(lane.search, solver._context(lane, space), due)
    lane = lane._replace(search=descent)
    return select(due, judged(lane, space, descent, status), lane)


def strays(lane: Lane) -> Array:
    """Whether it has left the smooth phases. Strides then leave it as it is."""
    descent = lane.search
    return (descent.phase < PAIR) | (descent.phase > CROSS)


def _is_filling(lane: Lane) -> Array:
    descent = lane.search
    return (descent.move == FILL) & (descent.simplex.values[0] < PENDING) & ~strays(lane)
