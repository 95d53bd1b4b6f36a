"""One start, as the loop runs it.

It is a small state machine, a `Lane`, that works at three levels:

- a *tick* asks for `candidates` points and is told their values, in O(n);
- a *regroup* does what needs the whole simplex, in O(n²), about once in n ticks;
- a *restart* begins the next descent.

A lane says which it needs. Under `vmap` every lane pays for every branch, so the loop runs the
costly levels seldom, and a lane that needs one waits for it. Waiting changes nothing in a lane.
"""

import functools
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.arrays import Flag, Integer, PerPoint, Points, Scalar, Vector, select
from rpss_jax._base.operations import lowest_row
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers import feasibility
from rpss_jax._solvers.feasibility import Best
from rpss_jax._status import Status

NEED_NOTHING, NEED_VALUES, NEED_REGROUP, NEED_RESTART, NEED_BEGIN = np.arange(5, dtype=np.int32)


@functools.cache
def code(status: Status) -> np.int32:
    """A status as it is held in a lane."""
    return np.int32(status)


class Kept(NamedTuple):
    """How many numbers a method keeps in these fields of its lanes."""

    values: int = 0
    spread: int = 0


class Lane(NamedTuple):
    """One start."""

    need: Integer
    status: Integer  # RUNNING until the need is nothing
    converged: Flag  # whether the descent that found `best_x` converged
    flat: Vector  # which variables that descent found `fun` not to feel
    iterations: Integer
    best_x: Vector  # the best point evaluated; the first point until there is one
    best_fun: Scalar  # +inf until a point is feasible
    leader_x: Vector  # the best point of its team at the last round, if the method `_shares`
    leader_fun: Scalar
    key: Array  # moves on after every tick
    search: Any  # the method's own state
    # Each of these is NaN until it is known, and None unless the method keeps it.
    values: Array | None = None  # under constraints, `fun` at `best_x` and then each of those
    spread: Array | None = None  # a fit's (n²,): deviations on the diagonal, correlations beside it
    hits: Any = None  # in a search that restarts, how many descents ended at the best minimum
    descents: Any = None  # and how many there were
    independent_hits: Any = None  # the same two counts, of the descents from random points
    independent_descents: Any = None

    @property
    def best(self) -> Best:
        return Best(self.best_x, self.best_fun, self.values)

    def keeping(self, found: Best, is_equality: np.ndarray, live: Flag | bool = True) -> "Lane":
        """With `found` as its best point, if it is better."""
        better = fusion_barrier(live & found.beats(self.best, is_equality))
        x, value, values = select(better, found, self.best)
        return self._replace(best_x=x, best_fun=value, values=values)

    def finish(self, condition: Array, status: Any) -> "Lane":
        """Stop with `status` if `condition` holds."""
        return self._replace(
            need=jnp.where(condition, NEED_NOTHING, self.need),
            status=jnp.where(condition, status, self.status),
        )


class Step(Protocol):
    """What asks for points and takes in values: a `Solver`, or a part of its tick."""

    def _propose(self, lane: Lane, space: Space) -> Array: ...
    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane: ...


class Start(NamedTuple):
    """What restarts know of the point at which a descent sets out. A method may ignore it all."""

    value: Scalar  # +inf if it is not known
    steps: Vector  # the first ones to try; 0 where a variable may be held
    edges: Array | None  # (n, n): the same as rows, which a cloud may have turned
    scale: Vector  # each variable's typical step
    is_careful: Flag  # whether this descent is worth more than the others
    confirms: Flag  # whether it is to give a verdict on the best point


class Outlook(NamedTuple):
    """How a descent stands, for a search that runs it as one of many."""

    value: Scalar  # where it is, or would be if that were feasible
    reduction: Scalar  # the gain that it predicts is left
    margin: Scalar  # by how much a value can be lower, and still be the same minimum
    is_checking: Flag  # whether it only confirms what it has found
    is_surveying: Flag | bool = False  # whether that costs as much as a descent
    is_conclusive: Flag | bool = True  # whether its end is a verdict on all the variables
    is_final: Flag | bool = False  # whether, after its verdict, more restarts would be in vain
    is_slow: Flag | bool = False  # whether it drags on, as in a rugged place
    spread: Vector | None = None  # then the size of its steps

    def is_futile(self, found: Scalar, record: Scalar, give_up: Array | float) -> Flag:
        """Whether it will not beat `record`. `found` is its own best value."""
        is_hopeless = self.reduction < give_up * (self.value - record)
        return (found >= record - self.margin) & (self.is_checking | is_hopeless)


def new_lane(x: Array, key: Array, kept: Kept) -> Lane:
    """A lane at `x`, whose search is yet to begin."""
    unknown = jnp.full((), jnp.inf, x.dtype)
    return Lane(
        need=jnp.asarray(NEED_BEGIN),
        status=jnp.asarray(code(Status.RUNNING)),
        converged=jnp.asarray(False),
        flat=jnp.zeros(x.shape, bool),
        iterations=jnp.int32(0),
        best_x=x,
        best_fun=unknown,
        leader_x=x,
        leader_fun=unknown,
        key=key,
        search=None,
        values=jnp.full(kept.values, jnp.nan, x.dtype) if kept.values else None,
        spread=jnp.full(kept.spread, jnp.nan, x.dtype) if kept.spread else None,
        hits=jnp.int32(0),
        descents=jnp.int32(0),
        independent_hits=jnp.int32(0),
        independent_descents=jnp.int32(0),
    )


def ask_lane(step: Step, lane: Lane, space: Space) -> Array:
    """The points of a tick. Whatever the method's arithmetic did, they are finite."""
    points = step._propose(lane, space)
    return fusion_barrier(jnp.where(jnp.isfinite(points), points, lane.best_x[None, :]))


def tell_lane(
    step: Step,
    lane: Lane,
    points: Points,
    wanted: PerPoint,
    told: Evaluation,
    space: Space,
    ticks: Integer | int = 1,
) -> Lane:
    """The one gate that every evaluation passes. It keeps the best point, whatever the method."""
    live, told = lane.need == NEED_VALUES, told.admitted(wanted)._replace(points=points)
    if told.inequalities is None:
        lowest = jnp.min(told.value)
        better = live & (lowest < lane.best_fun)
        lane = lane._replace(
            best_x=jnp.where(better, lowest_row(points, told.value), lane.best_x),
            best_fun=jnp.where(better, lowest, lane.best_fun),
        )
    else:
        found = feasibility.best_of(told, lane.best, space)
        lane, lowest = lane.keeping(found, told.is_equality, live), found.fun
    lane = step._absorb(lane, told, space)
    lane = lane._replace(key=jnp.where(live, random.following(lane.key, ticks), lane.key))
    return lane.finish(live & (lowest == -jnp.inf), code(Status.UNBOUNDED))
