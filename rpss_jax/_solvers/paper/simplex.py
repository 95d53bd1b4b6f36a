"""The simplex of the paper's methods, which is never sorted and changes a few rows at a time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import operations


class VertexSimplex(NamedTuple):
    """A simplex, with cached copies of all that a tick reads, so that a tick costs O(n).

    The "focus" is the few vertices that the next tick works on: the worst vertex during a line
    search, or those to be evaluated while the simplex is built or shrunk.
    """

    vertices: Array  # (n + 1, n); they may lie outside the box
    values: Array  # (n + 1,)
    total: Array  # (n,), the sum of the vertices
    best: Array  # (n,): the best vertex, which is the paper's x₁
    best_row: Array
    lowest: Array  # f(x₁)
    rows: Array  # (width,): the indices of the vertices in focus. Unused slots repeat the first
    # (width, n): the vertices in focus. They are read after each write to `vertices`, so that the
    # write can be done in place.
    focus: Array

    @classmethod
    def along_axes(cls, x: Array, edges: Array, width: int) -> "VertexSimplex":
        """Return an unevaluated simplex with `edges` along the axes: line 6 of Algorithm 5."""
        vertices = x[None, :] + operations.axis_edges(edges)
        rows = np.arange(width, dtype=np.int32)
        rows[x.size + 1 :] = 0
        return cls(
            vertices=vertices,
            values=jnp.full(x.size + 1, jnp.inf, x.dtype),
            total=jnp.sum(vertices, axis=0),
            best=x,
            best_row=jnp.int32(0),
            lowest=jnp.full((), jnp.inf, x.dtype),
            rows=jnp.asarray(rows),
            focus=jnp.stack([vertices[row] for row in rows.tolist()]),
        )

    @property
    def indices(self) -> Array:
        return jnp.arange(len(self.values), dtype=np.int32)

    @property
    def focus_value(self) -> Array:
        """The value of the first vertex in focus. During a line search it is f(xₙ₊₁)."""
        return self.values[self.rows[0]]

    def line(self, g: Array) -> Array:
        """Return the trial points (c, n) of equation (2) for the coefficients `g` (c,).

        The focus must be on the worst vertex.
        """
        worst = self.focus[0]
        return operations.points_on_line((self.total - worst) / worst.size, worst, g)

    def replaced(self, chosen: Array, points: Array, values: Array) -> "VertexSimplex":
        """Replace the `chosen` vertices in focus with `points` (width, n) and their `values`."""
        points = jnp.where(chosen[:, None], points, self.focus)
        vertices = self.vertices
        known = self.values
        best = self.best
        best_row = self.best_row
        lowest = self.lowest
        # The first slot is written last, because unused slots write its old vertex back.
        for slot in reversed(range(len(self.rows))):
            vertices = operations.write_row(vertices, self.rows[slot], points[slot])
        for slot, row in enumerate(self.rows):
            known = jnp.where(chosen[slot] & (self.indices == row), values[slot], known)
            better = chosen[slot] & (values[slot] < lowest)
            best = jnp.where(better, points[slot], best)
            best_row = jnp.where(better, row, best_row)
            lowest = jnp.where(better, values[slot], lowest)
        total = self.total + jnp.sum(points - self.focus, axis=0)
        return VertexSimplex(vertices, known, total, best, best_row, lowest, self.rows, self.focus)

    def focused(self, priority: Array, among: Array, count: Array) -> "VertexSimplex":
        """Focus on the `count` rows of highest `priority` (n + 1,) within the mask `among`."""
        rows: list[Array] = []
        for slot in range(len(self.rows)):
            highest = jnp.max(jnp.where(among, priority, -jnp.inf))
            row = operations.last_where(among & (priority == highest))
            rows.append(jnp.where(slot < count, row, rows[0]) if rows else row)
            among &= self.indices != row
        focus = [operations.read_row_after_write(self.vertices, row) for row in rows]
        return self._replace(rows=jnp.stack(rows), focus=jnp.stack(focus))

    def refreshed(self) -> "VertexSimplex":
        """Recompute the sum of the vertices in O(n²), to remove its rounding drift."""
        return self._replace(total=jnp.sum(self.vertices, axis=0))
