"""What every simplex method does: order, line, shrink, and reading and writing a row."""

import jax.numpy as jnp
from jax import Array, lax

from rpss_jax._base.arrays import Integer, PerPoint, Points, Vector, Vertices
from rpss_jax._jax.xla import fusion_barrier

# Up to this many variables, a masked pass over the whole simplex beats a gather or a scatter,
# because it runs on many lanes at once. Beyond it, only the indexed form keeps a tick O(n).
MASKED_UP_TO = 6
_COMPARED_UP_TO = 256


def last_where(mask: PerPoint) -> Integer:
    """The index of the last true entry, or 0."""
    # max, then compare: several times faster than argmax on a CPU
    return jnp.max(jnp.where(mask, jnp.arange(mask.size, dtype=jnp.int32), 0))


def worst_row(values: PerPoint) -> Integer:
    """The row of the highest value; among equals, the last."""
    return last_where(values == jnp.max(values))


def best_row(values: PerPoint) -> Integer:
    """The row of the lowest value; among equals, the first."""
    rows = jnp.arange(values.size, dtype=jnp.int32)
    return jnp.min(jnp.where(values == jnp.min(values), rows, values.size - 1))


def ranks(values: PerPoint) -> PerPoint:
    """Each value's place in a stable ascending order. O(n²), so not for every tick."""
    rows = jnp.arange(values.size, dtype=jnp.int32)
    mine, other = values[:, None], values[None, :]
    ahead = (other < mine) | ((other == mine) & (rows[None, :] < rows[:, None]))
    return jnp.sum(ahead, axis=1, dtype=jnp.int32)


def spread_of(rows: Array, counted: PerPoint) -> Array:
    """The mean absolute deviation of each column, over the `counted` rows."""
    count = jnp.maximum(jnp.sum(counted, dtype=rows.dtype), 1)
    mean = fusion_barrier(jnp.sum(jnp.where(counted[:, None], rows, 0), axis=0) / count)
    deviations = jnp.where(counted[:, None], jnp.abs(rows - mean[None, :]), 0)
    return fusion_barrier(jnp.sum(deviations, axis=0) / count)


def running_count(mask: PerPoint) -> PerPoint:
    """How many entries are true, up to and including each."""
    if mask.size > _COMPARED_UP_TO:
        return jnp.cumsum(mask, dtype=jnp.int32)
    # A comparison rather than `cumsum`, which compiles to a cascade of operations on a CPU.
    index = jnp.arange(mask.size, dtype=jnp.int32)
    return jnp.sum(mask[None, :] & (index[None, :] <= index[:, None]), axis=1, dtype=jnp.int32)


def read_row(vertices: Points, row: Integer) -> Vector:
    """Row `row` of `vertices`."""
    if vertices.shape[1] > MASKED_UP_TO:
        return lax.dynamic_index_in_dim(vertices, row, keepdims=False, allow_negative_indices=False)
    vertex = vertices[0]
    for index in range(1, len(vertices)):
        vertex = jnp.where(row == index, vertices[index], vertex)
    return vertex


def lowest_row(rows: Points, values: PerPoint) -> Vector:
    """The row with the lowest of these `values`."""
    return rows[0] if len(rows) == 1 else read_row(rows, fusion_barrier(best_row(values)))


def read_row_after_write(vertices: Points, row: Integer) -> Vector:
    """`read_row`, in a form that lets the `write_row` before it work in place."""
    size = vertices.shape[1]
    if size <= MASKED_UP_TO:
        return read_row(vertices, row)
    # Given a single slice, XLA repeats the write within it, and copies the simplex to do so.
    # It does the same if the halves are joined before they are flattened.
    halves = [
        lax.dynamic_slice(
            vertices, (row, jnp.int32(first)), (1, last - first), allow_negative_indices=False
        )[0]
        for first, last in ((0, size // 2), (size // 2, size))
    ]
    return jnp.concatenate(halves)


def write_row(vertices: Points, row: Integer, vertex: Vector) -> Points:
    """`vertices` with row `row` set to `vertex`."""
    if vertices.shape[1] > MASKED_UP_TO:
        return lax.dynamic_update_index_in_dim(
            vertices, vertex, row, 0, allow_negative_indices=False
        )
    chosen = jnp.arange(len(vertices), dtype=jnp.int32) == row
    return jnp.where(chosen[:, None], vertex[None, :], vertices)


def points_on_line(centroid: Vector, worst: Vector, g: PerPoint) -> Points:
    """Equation (2): g = 1 reflects, g > 1 expands, and |g| < 1 contracts."""
    return centroid[None, :] + g[:, None] * (centroid - worst)[None, :]


def shrink(vertices: Points, best: Vector, factor: Array | float) -> Points:
    """Step 5 of Algorithm 1: move `vertices` towards `best`."""
    return best[None, :] + factor * (vertices - best[None, :])


def axis_edges(steps: Vector) -> Vertices:
    """The n + 1 vertices of a simplex along the axes, less its first: row 0 is zero."""
    size = steps.size
    return jnp.where(jnp.eye(size + 1, size, k=-1, dtype=bool), steps[None, :], 0)
