"""The settings and the state of a search that restarts."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.algebra import relative
from rpss_jax._base.arrays import Flag, Integer, PerPoint, Points, Scalar, Vector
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

# The points that a restart evaluates before it descends.


_PENALTY = 3  # for a violation as large as a constraint's spread, in spreads of the value


class Samples(NamedTuple):
    """Rows `done` to `total` wait for their values. Later rows are unused, and +inf."""

    points: Points
    values: PerPoint
    constraints: Array | None  # (rows, m)
    done: Integer
    total: Integer

    @classmethod
    def of(cls, points: Points, rows: int, constraints: int) -> "Samples":
        padded = jnp.pad(points, ((0, rows - len(points)), (0, 0)))
        values = jnp.full(rows, jnp.inf, points.dtype)
        table = jnp.zeros((rows, constraints), points.dtype) if constraints else None
        return cls(padded, values, table, jnp.int32(0), jnp.int32(len(points)))

    def replaced(self, points: Points) -> "Samples":
        count = 0 if self.constraints is None else self.constraints.shape[1]
        return self.of(points, len(self.values), count)

    @property
    def finished(self) -> Flag:
        return self.done >= self.total

    def next_points(self, candidates: int) -> Points:
        rows = jnp.minimum(self.done + jnp.arange(candidates, dtype=np.int32), self.total - 1)
        return self.points.at[rows].get(mode="promise_in_bounds")

    def told(self, told: Evaluation, live: Flag) -> "Samples":
        """With what was found at the `next_points`."""
        row, count = jnp.arange(len(self.values), dtype=np.int32), len(told.value)
        done = jnp.where(live, jnp.minimum(self.done + count, self.total), self.done)
        is_new = (row >= self.done) & (row < done)

        def entered(table: Array, found: Array) -> Array:
            new = found if count == 1 else found.take(row - self.done, axis=0, mode="clip")
            return jnp.where(is_new if table.ndim == 1 else is_new[:, None], new, table)

        table = None if self.constraints is None else entered(self.constraints, told.constraints)
        return self._replace(values=entered(self.values, told.value), constraints=table, done=done)

    def merits(self, is_equality: np.ndarray) -> PerPoint:
        """The values with a penalty, which measures each constraint by its spread."""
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
        return fusion_barrier(self.points.at[best_row(merits)].get(mode="promise_in_bounds"))


# A lane samples in the first three stages. RESCUE is a slow descent that has asked for a cloud.
BEGIN, SAMPLE, DRIFT, RESCUE, DESCEND = np.arange(5, dtype=np.int32)


def _static(default: Any) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


class Parts(Extension):
    """A local method, and the ways to choose its starts. `RPSS` documents the numbers."""

    local: Solver
    traits: Traits = _static(Traits())
    neighbourhoods: tuple[Neighbourhood, ...] = _static((sweep, nearby, anywhere))
    samples: int = _static(12)
    radius: Any = 0.2
    give_up: Any = 0.01
    patience: Any = 30
    cloud_share: Any = 3.0  # None leaves out the clouds, and with them all that is of size n²
    hop_share: Any = 1.0  # None leaves out hopping
    independent_share: Any = 1.0  # of the neighbourhood `anywhere`
    # Whether the `candidates` of `local` that its descents have no use for form a swarm.
    swarms: bool = _static(False)
    # Whether the outlook of `local` changes between its regroups, and so is read at every tick.
    watches: bool = _static(True)

    @property
    def _shares_of_kinds(self) -> list[Any]:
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
        """Whether descents follow a gradient, and so are cheap enough to be raced and paused."""
        return bool(self.traits.gradient) and not (self._is_constrained or self.traits.whole)

    def _descent(self, size: int) -> Solver:
        """The local method, without the swarm's candidates."""
        if not self.swarms:
            return self.local
        width = descent_width(self.local._width, size)
        return dataclasses.replace(self.local, candidates=width)  # type: ignore[type-var]

    def _descent_space(self, search: "Search", space: Space) -> Space:
        """A lattice knows no steps, so bounds hold its variables. Constraints may need all."""
        if self._is_constrained or not self.traits.whole:
            return space
        return space.holding(search.steps == 0, search.incumbent.x)


class Cloud(NamedTuple):
    """The evolution strategy, as it drifts before a descent."""

    strategy: Strategy
    key: Array  # of the generation under way
    rescued: Scalar  # the value at which a slow descent last handed over to it


class Incumbent(NamedTuple):
    """What a restart is measured against."""

    x: Vector  # the point around which it sampled
    value: Scalar  # to beat; +inf if the descent is to be followed to its end whatever it finds
    best: Vector  # the team's best point when it began
    record: Scalar  # its value


class Verdict(NamedTuple):
    """How the last descent that reached the best value ended."""

    status: Integer
    floor: Scalar  # the lowest value that is still its minimum, rather than a new one
    x: Vector | None  # where, if some variables are whole numbers


class Search(NamedTuple):
    """Points are in the user's variables, and lengths in `Space.searched`."""

    stage: Integer
    local: Lane
    steps: Vector  # the first ones of this restart's descent; 0 where it may hold a variable
    samples: Samples
    scheduler: Scheduler
    incumbent: Incumbent
    has_returned: Flag  # whether the descent has come back to the incumbent's point
    verdict: Verdict
    level: Scalar  # a value below this is of another minimum than the one whose hits are counted
    scale: Vector  # each variable's typical step; it grows as the best point travels
    first: Vector  # the lane's first point
    is_drawn: Array  # the variables in which that point looks like a random draw
    persist: Flag  # whether to go on however many restarts are fruitless
    walker: Walker | None
    cloud: Cloud | None
    swarm: Swarm | None
    pace: Pace | None

    def moves_all(self, space: Space) -> Flag:
        """Whether this restart was to move every free variable."""
        return jnp.all((self.steps > 0) | ~space.free)


# Samples near a point round back to its whole numbers, so a few of those get a step of ±1.


_STEPS_UP = 2  # about so many whole numbers step up, and as many down


def stepped_apart(
    points: Points, centre: Vector, may_move: Array, key: Array, space: Space
) -> Points:
    dtype = points.dtype
    is_same = jax.vmap(same_numbers, (0, None, None))(points, centre, space)
    # Every other restart leaves them be, to look for another hollow of the other variables.
    is_same &= space.whole.all() | (random.uniform(key, starts.WHOLE_STEP_TAKEN, (), dtype) < 0.5)
    draws = random.uniform(key, starts.WHOLE_STEPS, points.shape, dtype)
    draws *= max(int(space.whole.sum()), 2 * _STEPS_UP)
    steps = jnp.where(draws < _STEPS_UP, 1, jnp.where(draws < 2 * _STEPS_UP, -1, 0))
    moved = points + steps.astype(dtype)
    moved = jax.vmap(space.clip)(jnp.where(space.log[None, :], jnp.maximum(moved, 1), moved))
    return jnp.where(is_same[:, None] & (space.whole & may_move)[None, :], moved, points)


def same_numbers(x: Vector, other: Vector, space: Space) -> Flag:
    return jnp.all(~space.whole | (x == other)) if space.whole.any() else jnp.asarray(True)
