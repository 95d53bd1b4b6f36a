"""A descent's simplex: an origin, and edges from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import operations
from rpss_jax._base.shapes import Integer, PerPoint, PerVertex, Points, Scalar, Vector, Vertices
from rpss_jax._jax.xla import fusion_barrier

# Two marks among the values: not evaluated yet, and beyond the simplex's dimension.
PENDING, UNUSED = np.inf, -np.inf


class Focus(NamedTuple):
    """All that a tick reads of the edges, so that it costs O(n)."""

    total: Vector  # their sum
    rows: PerPoint  # the rows to work on next: the pending ones, else the worst
    edges: Points  # those rows; read after each write, so that it is in place


class Simplex(NamedTuple):
    """Vertex i is `origin + edges[i]`. Rows beyond `size` are unused, and zero."""

    origin: Vector  # in open space
    edges: Vertices
    values: PerVertex
    size: Integer  # the simplex's dimension, k
    kept: Focus | None  # None in a small simplex, where it costs less to work out than to keep

    @property
    def focus(self) -> Focus:
        if self.kept is not None:
            return self.kept
        row = fusion_barrier(
            operations.best_row(-self.values)
        )  # the first, so the origin's goes first
        edge = operations.read_row(self.edges, row)
        return Focus(jnp.sum(self.edges, axis=0), row[None], edge[None])

    @property
    def vertices(self) -> Vertices:
        return self.origin[None, :] + self.edges

    @property
    def used(self) -> Array:
        return jnp.arange(len(self.values), dtype=np.int32) <= self.size

    @property
    def probed(self) -> Array:
        """The rows in use, but for the origin's."""
        return self.used & (jnp.arange(len(self.values), dtype=np.int32) > 0)

    @property
    def lowest(self) -> Array:
        return jnp.min(jnp.where(self.values == UNUSED, jnp.inf, self.values))

    @property
    def extent(self) -> Array:
        """How far the simplex reaches along each axis."""
        return jnp.max(jnp.abs(self.edges), axis=0)

    def unmeasured(self, value: Array) -> Array:
        """The values when only the origin's is known."""
        first = jnp.arange(len(self.values), dtype=np.int32) == 0
        return jnp.where(first, value, jnp.where(self.used, PENDING, UNUSED))

    def refocused(self, total: Array | None = None) -> "Simplex":
        """After a change to the values or to a row, with the new `total` if that has changed."""
        if self.kept is None:
            return self
        total = self.kept.total if total is None else total
        rows = operations.worst_row(self.values)[None]
        if len(self.kept.rows) == 1:
            edges = operations.read_row_after_write(self.edges, rows[0])[None]
            return self._replace(kept=Focus(total, rows, edges))
        pending = self.values == PENDING
        turn = jnp.cumsum(pending, dtype=np.int32) - 1
        slots = jnp.arange(len(self.kept.rows), dtype=np.int32)
        waiting = jax.vmap(lambda slot: operations.last_where(pending & (turn == slot)))(slots)
        rows = jnp.where(slots <= turn[-1], waiting, rows)
        edges = jax.vmap(operations.read_row, (None, 0))(self.edges, rows)
        return self._replace(kept=Focus(total, rows, edges))

    def refreshed(self) -> "Simplex":
        """After a change to the whole simplex. It also ends the running sum's drift."""
        return self if self.kept is None else self.refocused(jnp.sum(self.edges, axis=0))

    def rebased(self) -> "Simplex":
        """The same simplex with its best vertex as the origin, in row 0."""
        row = operations.best_row(jnp.where(self.used, self.values, jnp.inf))
        best = fusion_barrier(operations.read_row(self.edges, row))
        index = jnp.arange(len(self.values), dtype=np.int32)
        edges = jnp.where((index == row)[:, None], self.edges[:1], self.edges) - best[None, :]
        values = jnp.where(index == row, self.values[0], self.values)
        return self._replace(
            origin=self.origin + best,
            edges=jnp.where(self.probed[:, None], edges, 0),
            values=jnp.where(index == 0, self.lowest, values),
        )

    def resized(self, factor: Array) -> "Simplex":
        """Scaled about its origin, whose value alone is still known."""
        return self._replace(edges=self.edges * factor, values=self.unmeasured(self.values[0]))

    @property
    def is_felt(self) -> Array:
        """Whether `fun` felt the step along every edge."""
        return jnp.all(self.rises()[1] | ~self.probed)

    def rises(self) -> tuple[PerVertex, PerVertex]:
        """How far each vertex's value is from the origin's, and whether `fun` felt the step."""
        size, eps = jnp.abs(self.values[0]), float(jnp.finfo(self.values.dtype).eps)
        rise = jnp.where(self.used, jnp.abs(self.values - self.values[0]), 0)
        return rise, rise > jnp.maximum(16 * eps * size, 1e-6 * jnp.minimum(size, rise.max()))


def known(values: Array) -> Array:
    """`values` as a simplex holds them: a real +inf becomes the largest finite number."""
    return jnp.minimum(values, jnp.finfo(values.dtype).max)


def along_axes(steps: Vector) -> Vertices:
    """Edges along the axes whose step is not 0, in the first rows after the origin's."""
    rows = jnp.arange(steps.size + 1, dtype=np.int32)
    places = operations.running_count(steps != 0)
    return jnp.where(rows[:, None] == places[None, :], steps[None, :], 0)


def in_first_rows(edges: Array, kept: Vector) -> Vertices:
    """The `kept` rows of `edges` (n, n), as the first ones after the origin's."""
    rows = jnp.arange(kept.size + 1, dtype=np.int32)
    places = operations.running_count(kept)
    source = jnp.sum(places[None, :] < rows[:, None], axis=1, dtype=np.int32)
    is_used = (rows > 0) & (source < kept.size)
    return jnp.where(is_used[:, None], edges.take(source, axis=0, mode="clip"), 0)


def lowest_trial(values: PerPoint, g: PerPoint) -> tuple[Scalar, Scalar]:
    """The lowest value on a line, and its g."""
    if len(values) == 1:
        return values[0], g[0]
    lowest = jnp.min(values)
    return lowest, jnp.max(jnp.where(values == lowest, g, -jnp.inf))
