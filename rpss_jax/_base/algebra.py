"""Linear algebra on the small matrices of one lane.

Most of it is written as elementwise arithmetic and sums, which XLA can fuse, whereas a
factorization would cost a library call for each lane. Matrix products ask for the highest
precision, because accelerators otherwise round their factors to a few digits.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base.arrays import Scalar, Vector
from rpss_jax._base.operations import MASKED_UP_TO
from rpss_jax._jax.xla import fusion_barrier

# Up to this many multiplications, an elementwise product and a sum are faster than `jnp.matmul`.
_FUSED_UP_TO = 4000


def relative(vector: Array, unit: Array) -> Array:
    """Return `vector / unit`, with 0 wherever `unit` is not positive."""
    return jnp.where(unit > 0, vector / unit, 0)


def norm(vector: Array) -> Scalar:
    """Return the Euclidean norm, scaled so that the squares neither overflow nor underflow."""
    largest = jnp.max(jnp.abs(vector))
    return largest * jnp.sqrt(jnp.sum(relative(vector, largest) ** 2))


def times(matrix: Array, vector: Array) -> Array:
    """Return `matrix @ vector`, computed as an elementwise product and a sum."""
    return fusion_barrier(jnp.sum(matrix * vector[None, :], axis=1))


def combined(weights: Array, matrix: Array) -> Array:
    """Return `weights @ matrix`, the weighted sum of the rows."""
    return fusion_barrier(jnp.sum(weights[:, None] * matrix, axis=0))


def product(left: Array, right: Array) -> Array:
    """Return `left @ right`, computed at full precision on every device."""
    return jnp.matmul(left, right, precision="highest")


def small_product(left: Array, right: Array) -> Array:
    """Return `left @ right`, as an elementwise product and a sum if the matrices are small."""
    if left.size * right.shape[1] <= _FUSED_UP_TO:
        return jnp.sum(left[:, None, :] * right.T[None, :, :], axis=-1)
    return product(left, right)


def gram(rows: Array) -> Array:
    """Return the Gram matrix `rows @ rows.T`."""
    if len(rows) * rows.size <= _FUSED_UP_TO:
        return jnp.sum(rows[:, None, :] * rows[None, :, :], axis=-1)
    return product(rows, rows.T)


def diagonal(matrix: Array) -> Vector:
    """Return the diagonal of a square matrix, using a mask rather than a gather."""
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=0)


def inverted(matrix: Array) -> Array:
    """Invert a symmetric matrix whose diagonal is at least 1, by Goodnight's sweep operator.

    Each pivot is raised to at least machine epsilon, so no sweep divides by zero.
    """
    size = len(matrix)
    least_pivot = float(jnp.finfo(matrix.dtype).eps)

    def sweep(index: Array | int, matrix: Array) -> Array:
        here = np.arange(size, dtype=np.int32) == index
        row = matrix[index]
        reciprocal = 1 / jnp.maximum(row[index], least_pivot)
        row = fusion_barrier(jnp.where(here, -1, row))
        rest = jnp.where(here[:, None] | here[None, :], 0, matrix)
        return fusion_barrier(rest - row[:, None] * (row * reciprocal)[None, :])

    if size > MASKED_UP_TO:
        return -lax.fori_loop(np.int32(0), np.int32(size), sweep, matrix)
    for index in range(size):
        matrix = sweep(index, matrix)
    return -matrix
