"""Operations that the simplex methods share: ranking, moving, reading and writing vertices.

A simplex is an array with one vertex in each row. Equation and algorithm numbers refer to the paper
that docs/paper.md cites.
"""

import jax.numpy as jnp
from jax import Array, lax

from rpss_jax._base.arrays import Integer, PerPoint, Points, Vector, Vertices
from rpss_jax._jax.xla import fusion_barrier

# Up to this many variables, a masked pass over the whole simplex beats a gather or a scatter,
# because it runs on many lanes at once. Beyond it, only the indexed form keeps a tick O(n).
MASKED_UP_TO = 6
# Up to this many entries, `running_count` compares all pairs of indices rather than call `cumsum`.
_COMPARED_UP_TO = 256


def last_where(mask: PerPoint) -> Integer:
    """Return the index of the last true entry, or 0 if there is none."""
    # max, then compare: several times faster than argmax on a CPU
    return jnp.max(jnp.where(mask, jnp.arange(mask.size, dtype=jnp.int32), 0))


def worst_row(values: PerPoint) -> Integer:
    """Return the index of the highest value. The last one wins a tie."""
    return last_where(values == jnp.max(values))


def best_row(values: PerPoint) -> Integer:
    """Return the index of the lowest value. The first one wins a tie."""
    rows = jnp.arange(values.size, dtype=jnp.int32)
    return jnp.min(jnp.where(values == jnp.min(values), rows, values.size - 1))


def ranks(values: PerPoint) -> PerPoint:
    """Return each value's position in a stable ascending sort.

    This costs O(n²), which is too much for every tick.
    """
    rows = jnp.arange(values.size, dtype=jnp.int32)
    mine = values[:, None]
    other = values[None, :]
    ahead = (other < mine) | ((other == mine) & (rows[None, :] < rows[:, None]))
    return jnp.sum(ahead, axis=1, dtype=jnp.int32)


def spread_of(rows: Array, counted: PerPoint) -> Array:
    """Return the mean absolute deviation of each column, over the rows where `counted` is true."""
    count = jnp.maximum(jnp.sum(counted, dtype=rows.dtype), 1)
    mean = fusion_barrier(jnp.sum(jnp.where(counted[:, None], rows, 0), axis=0) / count)
    deviations = jnp.where(counted[:, None], jnp.abs(rows - mean[None, :]), 0)
    return fusion_barrier(jnp.sum(deviations, axis=0) / count)


def running_count(mask: PerPoint) -> PerPoint:
    """Return the cumulative count of true entries, up to and including each position."""
    if mask.size > _COMPARED_UP_TO:
        return jnp.cumsum(mask, dtype=jnp.int32)
    # A comparison rather than `cumsum`, which compiles to a cascade of operations on a CPU.
    index = jnp.arange(mask.size, dtype=jnp.int32)
    return jnp.sum(mask[None, :] & (index[None, :] <= index[:, None]), axis=1, dtype=jnp.int32)


def read_row(vertices: Points, row: Integer) -> Vector:
    """Return `vertices[row]` for a traced index, using masks if there are few variables."""
    if vertices.shape[1] > MASKED_UP_TO:
        return lax.dynamic_index_in_dim(vertices, row, keepdims=False, allow_negative_indices=False)
    vertex = vertices[0]
    for index in range(1, len(vertices)):
        vertex = jnp.where(row == index, vertices[index], vertex)
    return vertex


def lowest_row(rows: Points, values: PerPoint) -> Vector:
    """Return the row of `rows` that has the lowest of `values`."""
    return rows[0] if len(rows) == 1 else read_row(rows, fusion_barrier(best_row(values)))


def read_row_after_write(vertices: Points, row: Integer) -> Vector:
    """Return `vertices[row]`, in a form that lets a preceding `write_row` work in place."""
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
    """Return `vertices` with the row at index `row` replaced by `vertex`."""
    if vertices.shape[1] > MASKED_UP_TO:
        return lax.dynamic_update_index_in_dim(
            vertices, vertex, row, 0, allow_negative_indices=False
        )
    chosen = jnp.arange(len(vertices), dtype=jnp.int32) == row
    return jnp.where(chosen[:, None], vertex[None, :], vertices)


def points_on_line(centroid: Vector, worst: Vector, g: PerPoint) -> Points:
    """Return the trial points of equation (2), one for each coefficient in `g`.

    They lie on the line from the worst vertex through the centroid: g = 1 reflects, g > 1 expands,
    and |g| < 1 contracts.
    """
    return centroid[None, :] + g[:, None] * (centroid - worst)[None, :]


def shrink(vertices: Points, best: Vector, factor: Array | float) -> Points:
    """Move `vertices` to `factor` times their distance from `best` (step 5 of Algorithm 1)."""
    return best[None, :] + factor * (vertices - best[None, :])


def axis_edges(steps: Vector) -> Vertices:
    """Return the n + 1 vertices of an axis-aligned simplex, as offsets from its first vertex.

    Row 0 is zero, and row i + 1 is `steps[i]` along axis i.
    """
    size = steps.size
    return jnp.where(jnp.eye(size + 1, size, k=-1, dtype=bool), steps[None, :], 0)
