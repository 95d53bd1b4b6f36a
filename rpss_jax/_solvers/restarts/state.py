"""The settings and the state of a search that restarts, and the samples of each restart."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.algebra import relative
from rpss_jax._base.arrays import Flag, Integer, Numeric, PerPoint, Points, Scalar, Vector
from rpss_jax._base.operations import best_row, spread_of
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import Evaluation, violations
from rpss_jax._problem.space import Space
from rpss_jax._solvers import starts
from rpss_jax._solvers.evolution import Strategy
from rpss_jax._solvers.lane import Lane
from rpss_jax._solvers.nesting import Extension
from rpss_jax._solvers.restarts.hopping import Walker
from rpss_jax._solvers.restarts.pacing import Pace
from rpss_jax._solvers.restarts.scheduler import FIRST, Scheduler
from rpss_jax._solvers.restarts.swarm import Swarm, descent_width
from rpss_jax._solvers.solver import Solver, Traits
from rpss_jax.neighbourhoods import Neighbourhood, anywhere, nearby, sweep

# A sample that violates a constraint by its spread among the samples is penalized by this many
# spreads of the value.
_PENALTY = 3


class Samples(NamedTuple):
    """The points that a restart evaluates before it descends, and their values.

    Rows `done` to `total` are yet to be evaluated. Later rows are unused, and their values are
    +inf.
    """

    points: Points
    values: PerPoint
    constraints: Array | None  # (rows, m); None without constraints
    done: Integer  # the number of rows evaluated
    total: Integer  # the number of rows in use

    @classmethod
    def of(cls, points: Points, rows: int, constraints: int) -> "Samples":
        """Return `points` as unevaluated samples, padded to `rows` rows."""
        padded = jnp.pad(points, ((0, rows - len(points)), (0, 0)))
        values = jnp.full(rows, jnp.inf, points.dtype)
        table = jnp.zeros((rows, constraints), points.dtype) if constraints else None
        return cls(padded, values, table, jnp.int32(0), jnp.int32(len(points)))

    def replaced(self, points: Points) -> "Samples":
        """Return unevaluated samples at `points`, with the same shapes as these."""
        count = 0 if self.constraints is None else self.constraints.shape[1]
        return self.of(points, len(self.values), count)

    @property
    def finished(self) -> Flag:
        return self.done >= self.total

    def next_points(self, candidates: int) -> Points:
        """Return the next `candidates` points to evaluate, repeating the last if too few remain."""
        rows = jnp.minimum(self.done + jnp.arange(candidates, dtype=np.int32), self.total - 1)
        return self.points.at[rows].get(mode="promise_in_bounds")

    def told(self, told: Evaluation, live: Flag) -> "Samples":
        """Record the evaluations of the `next_points`, if the lane is `live`."""
        row = jnp.arange(len(self.values), dtype=np.int32)
        count = len(told.value)
        done = jnp.where(live, jnp.minimum(self.done + count, self.total), self.done)
        is_new = (row >= self.done) & (row < done)

        def entered(table: Array, found: Array) -> Array:
            new = found if count == 1 else found.take(row - self.done, axis=0, mode="clip")
            return jnp.where(is_new if table.ndim == 1 else is_new[:, None], new, table)

        table = None if self.constraints is None else entered(self.constraints, told.constraints)
        return self._replace(values=entered(self.values, told.value), constraints=table, done=done)

    def merits(self, is_equality: np.ndarray) -> PerPoint:
        """Return the values plus a penalty, which measures each constraint by its spread."""
        if self.constraints is None:
            return self.values
        broken = violations(self.constraints, is_equality)
        sound = (self.values < jnp.inf) & jnp.all(broken < jnp.inf, axis=1)
        columns = jnp.concatenate([self.values[:, None], self.constraints], axis=1)
        spreads = spread_of(columns, sound)
        height = jnp.where(spreads[0] > 0, spreads[0], 1)
        penalty = _PENALTY * height * jnp.sum(relative(broken, spreads[None, 1:]), axis=1)
        return fusion_barrier(jnp.where(sound, self.values + penalty, jnp.inf))

    def best(self, merits: PerPoint) -> Vector:
        """Return the point with the lowest merit."""
        return fusion_barrier(self.points.at[best_row(merits)].get(mode="promise_in_bounds"))


# The phases of a restart. The first three evaluate samples: the start alone (BEGIN), a restart's
# own points (SAMPLE), or a CMA-ES generation (DRIFT). In RESCUE a slow descent is about to hand
# over to CMA-ES, and in DESCEND the local method runs.
BEGIN, SAMPLE, DRIFT, RESCUE, DESCEND = np.arange(5, dtype=np.int32)


def _static(default: Any) -> Any:
    """Return a dataclass field that is a compile-time constant rather than a pytree leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


class Parts(Extension):
    """A local method, and the settings by which it is restarted. `RPSS` documents them."""

    local: Solver
    traits: Traits = _static(Traits())
    neighbourhoods: tuple[Neighbourhood, ...] = _static((sweep, nearby, anywhere))
    samples: int = _static(12)
    radius: Numeric = 0.2
    give_up: Numeric = 0.01
    patience: Numeric = 30
    # The share of CMA-ES runs. None leaves them out, and with them all state of size n².
    cloud_share: Numeric = 3.0
    hop_share: Numeric = 1.0  # the share of basin hopping; None leaves it out
    independent_share: Numeric = 1.0  # the share of the neighbourhood `anywhere`
    # Whether CMA-ES runs on the `candidates` of `local` that its descents have no use for.
    swarms: bool = _static(False)
    # Whether the `Outlook` of `local` changes between its regroups, and so is read at every tick.
    watches: bool = _static(True)

    @property
    def _shares_of_kinds(self) -> list[Any]:
        """Return the share of evaluations of each neighbourhood, then of hops and of CMA-ES."""
        extra = [self.hop_share, self.cloud_share]
        shares = [self.independent_share if each is anywhere else 1 for each in self.neighbourhoods]
        return shares + [0 if each is None else each for each in extra]

    def _is_independent(self, kind: Integer) -> Flag:
        """Return whether a restart of this kind starts at a random point, whatever the best is."""
        if anywhere not in self.neighbourhoods:
            return jnp.asarray(False)
        return (kind == self.neighbourhoods.index(anywhere)) | (kind == FIRST)

    @property
    def _races(self) -> bool:
        """Return whether descents follow a gradient, and so are cheap enough to race and pause."""
        return bool(self.traits.gradient) and not (self._is_constrained or self.traits.whole)

    def _descent(self, size: int) -> Solver:
        """Return the local method for `size` variables, less the candidates given to CMA-ES."""
        if not self.swarms:
            return self.local
        width = descent_width(self.local._width, size)
        return dataclasses.replace(self.local, candidates=width)  # type: ignore[type-var]

    def _descent_space(self, search: "Search", space: Space) -> Space:
        """Return the space of the current descent, with any variables that it must hold fixed.

        The search over integers ignores `steps`, so bounds hold the variables whose step is 0.
        Under constraints none is held, since feasibility may need them all.
        """
        if self._is_constrained or not self.traits.whole:
            return space
        return space.holding(search.steps == 0, search.incumbent.x)


class Cloud(NamedTuple):
    """The state of a CMA-ES run that precedes a descent."""

    strategy: Strategy
    key: Array  # the random key of the current generation
    rescued: Scalar  # the value at which a slow descent last handed over to CMA-ES


class Incumbent(NamedTuple):
    """The points and values that a restart is compared with."""

    x: Vector  # the point around which the restart sampled
    value: Scalar  # the value to beat; +inf if the descent is to run to its end whatever it finds
    best: Vector  # the team's best point when the restart began
    record: Scalar  # the value at `best`


class Verdict(NamedTuple):
    """The termination status of the last descent that ended at the best value."""

    status: Integer
    floor: Scalar  # the lowest value that still belongs to its minimum, rather than a new one
    x: Vector | None  # where it ended; None unless some variables are integers


class Search(NamedTuple):
    """The state of `Restarts` for one start.

    Points are in the user's variables, and lengths are in those of `Space.searched`.
    """

    stage: Integer  # the phase of the current restart, from `BEGIN` to `DESCEND`
    local: Lane  # the lane of the local method
    steps: Vector  # the first steps of this restart's descent; 0 where it may hold a variable
    samples: Samples
    scheduler: Scheduler
    incumbent: Incumbent
    has_returned: Flag  # whether the descent has come back to the incumbent's point
    verdict: Verdict
    # A value below this belongs to a new minimum, for which the count of hits begins again.
    level: Scalar
    scale: Vector  # each variable's typical step; it grows as the best point travels
    first: Vector  # the lane's first point
    is_drawn: Array  # a mask of the variables in which that point looks like a random draw
    persist: Flag  # whether to go on however many restarts are fruitless
    walker: Walker | None
    cloud: Cloud | None
    swarm: Swarm | None
    pace: Pace | None

    def moves_all(self, space: Space) -> Flag:
        """Return whether this restart may move every free variable."""
        return jnp.all((self.steps > 0) | ~space.free)


_STEPS_UP = 2  # the expected number of integer variables that step up, and also down


def stepped_apart(
    points: Points, centre: Vector, may_move: Array, key: Array, space: Space
) -> Points:
    """Give random steps of ±1 to the samples whose integers round back to those of `centre`.

    Only integer variables in the mask `may_move` are changed.
    """
    dtype = points.dtype
    is_same = jax.vmap(same_numbers, (0, None, None))(points, centre, space)
    # Half of the restarts, at random, keep the integers, to look for another local minimum in the
    # continuous variables.
    is_same &= space.whole.all() | (random.uniform(key, starts.WHOLE_STEP_TAKEN, (), dtype) < 0.5)
    draws = random.uniform(key, starts.WHOLE_STEPS, points.shape, dtype)
    draws *= max(int(space.whole.sum()), 2 * _STEPS_UP)
    steps = jnp.where(draws < _STEPS_UP, 1, jnp.where(draws < 2 * _STEPS_UP, -1, 0))
    moved = points + steps.astype(dtype)
    moved = jax.vmap(space.clip)(jnp.where(space.log[None, :], jnp.maximum(moved, 1), moved))
    return jnp.where(is_same[:, None] & (space.whole & may_move)[None, :], moved, points)


def same_numbers(x: Vector, other: Vector, space: Space) -> Flag:
    """Return whether two points agree in all their integer variables."""
    return jnp.all(~space.whole | (x == other)) if space.whole.any() else jnp.asarray(True)
