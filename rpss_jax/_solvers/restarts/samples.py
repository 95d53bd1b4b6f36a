"""The points that a restart evaluates before it descends."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.algebra import relative
from rpss_jax._base.operations import best_row, spread_of
from rpss_jax._base.shapes import Flag, Integer, PerPoint, Points, Vector
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import Evaluation, violations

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
