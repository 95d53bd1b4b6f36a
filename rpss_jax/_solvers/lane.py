"""The lane, which is the state of one start, and the gate that every evaluation passes.

A `Lane` is a small state machine that works at three levels:

- a *tick* asks for `candidates` points and is told their values, in O(n);
- a *regroup* does the work that needs the whole simplex, in O(n²), about once in n ticks;
- a *restart* begins the next descent.

A lane says which of these it needs. Under `vmap` every lane pays for every branch, so the loop runs
the costly levels seldom, and a lane that needs one waits for it. Waiting changes nothing in a lane.
"""

import functools
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.arrays import (
    Flag,
    Integer,
    Numeric,
    PerPoint,
    Points,
    PyTree,
    Scalar,
    Vector,
    select,
)
from rpss_jax._base.operations import lowest_row
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers import feasibility
from rpss_jax._solvers.feasibility import Best
from rpss_jax._status import Status

# The values of `Lane.need`. A lane that has finished needs nothing, and one that is ready for a
# tick needs values. NEED_BEGIN asks for a new search from `best_x`.
NEED_NOTHING, NEED_VALUES, NEED_REGROUP, NEED_RESTART, NEED_BEGIN = np.arange(5, dtype=np.int32)


@functools.cache
def code(status: Status) -> np.int32:
    """Return `status` as the 32-bit integer that a lane stores."""
    return np.int32(status)


class Kept(NamedTuple):
    """The lengths of a lane's optional fields `values` and `spread`. A length of 0 omits one."""

    values: int = 0
    spread: int = 0


class Lane(NamedTuple):
    """The state of one start, as the loop carries it."""

    need: Integer  # what the lane waits for: one of the `NEED_` constants
    status: Integer  # the termination status; RUNNING until the lane needs nothing
    converged: Flag  # whether the descent that found `best_x` converged
    flat: Vector  # a mask of the variables that this descent found `fun` not to depend on
    iterations: Integer
    best_x: Vector  # the best point evaluated, or the starting point until there is one
    best_fun: Scalar  # the value there; +inf until a point is feasible
    leader_x: Vector  # its team's best point at the last exchange, if the method `_shares`
    leader_fun: Scalar  # the value at `leader_x`
    key: Array  # the random key, which advances after every tick
    search: PyTree  # the method's own state
    # With constraints, the value of `fun` at `best_x`, followed by each constraint's. This field
    # and the next are NaN until they are known, and None unless the method keeps them.
    values: Array | None = None
    # In a fit, a flattened (n, n) matrix with standard deviations on its diagonal and correlations
    # elsewhere.
    spread: Array | None = None
    hits: Numeric = None  # in a search that restarts, how many descents ended at the best minimum
    descents: Numeric = None  # how many descents there were in all
    independent_hits: Numeric = None  # the same two counts, for descents from random points only
    independent_descents: Numeric = None

    @property
    def best(self) -> Best:
        """Return the best point with its value and its constraints' values."""
        return Best(self.best_x, self.best_fun, self.values)

    def keeping(self, found: Best, is_equality: np.ndarray, live: Flag | bool = True) -> "Lane":
        """Return the lane with `found` as its best point, if that is better and `live` is true."""
        better = fusion_barrier(live & found.beats(self.best, is_equality))
        x, value, values = select(better, found, self.best)
        return self._replace(best_x=x, best_fun=value, values=values)

    def finish(self, condition: Array, status: Numeric) -> "Lane":
        """Return the lane, stopped with `status` if `condition` holds."""
        return self._replace(
            need=jnp.where(condition, NEED_NOTHING, self.need),
            status=jnp.where(condition, status, self.status),
        )


class Step(Protocol):
    """An object that proposes points and takes in their values: a `Solver`, or part of its tick."""

    def _propose(self, lane: Lane, space: Space) -> Array: ...
    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane: ...


class Start(NamedTuple):
    """What the driver of restarts knows of a descent's first point. A method may ignore it all."""

    value: Scalar  # the value at that point; +inf if it is not known
    steps: Vector  # the first step to try in each variable; 0 where the variable may be held
    edges: Array | None  # (n, n): the same steps as rows, which CMA-ES may have rotated
    scale: Vector  # each variable's typical step
    is_careful: Flag  # whether this descent deserves more evaluations than the others
    confirms: Flag  # whether its purpose is to test the best point for convergence


class Outlook(NamedTuple):
    """A descent's report of its progress, for a search that runs it as one of many."""

    value: Scalar  # its current value, or what that would be if the point were feasible
    reduction: Scalar  # its predicted reduction
    margin: Scalar  # by how much a value can be lower and still belong to the same minimum
    is_checking: Flag  # whether it is only confirming the minimum that it has found
    is_surveying: Flag | bool = False  # whether that confirmation costs as much as a descent
    is_conclusive: Flag | bool = True  # whether its termination status applies to all the variables
    is_final: Flag | bool = False  # whether more restarts would be pointless once it has ended
    is_slow: Flag | bool = False  # whether it is taking very long, as on a rugged function
    spread: Vector | None = None  # its step in each variable, for CMA-ES to take over if it is slow

    def is_futile(self, found: Scalar, record: Scalar, give_up: Array | float) -> Flag:
        """Return whether the descent is not expected to beat the best value so far, `record`.

        `found` is the descent's own best value. A descent that is not ahead is futile if it is only
        confirming its minimum, or if its predicted reduction is below `give_up` times its gap.
        """
        is_hopeless = self.reduction < give_up * (self.value - record)
        return (found >= record - self.margin) & (self.is_checking | is_hopeless)


def new_lane(x: Array, key: Array, kept: Kept) -> Lane:
    """Return a lane at `x` whose search has not begun yet."""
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
    """Return the points of a tick, with any non-finite coordinate replaced by the best point's."""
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
    """Return the lane after a tick in which `points` were evaluated, with the results in `told`.

    Every evaluation passes through here, whatever the method. A value that is NaN, or whose point
    was not `wanted`, becomes +inf. The best point is recorded before the method sees the values,
    and a value of -inf ends the lane as `UNBOUNDED`. The random key advances by `ticks`.
    """
    live = lane.need == NEED_VALUES
    told = told.admitted(wanted)._replace(points=points)
    if told.inequalities is None:
        lowest = jnp.min(told.value)
        better = live & (lowest < lane.best_fun)
        lane = lane._replace(
            best_x=jnp.where(better, lowest_row(points, told.value), lane.best_x),
            best_fun=jnp.where(better, lowest, lane.best_fun),
        )
    else:
        found = feasibility.best_of(told, lane.best, space)
        lane = lane.keeping(found, told.is_equality, live)
        lowest = found.fun
    lane = step._absorb(lane, told, space)
    lane = lane._replace(key=jnp.where(live, random.following(lane.key, ticks), lane.key))
    return lane.finish(live & (lowest == -jnp.inf), code(Status.UNBOUNDED))
