"""Small linear algebra, for one lane.

It is plain arithmetic, which fuses, where a factorization would be a call for each lane. And no
accelerator may round its products to a few digits, as they do unless told not to.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base.arrays import Scalar, Vector
from rpss_jax._base.operations import MASKED_UP_TO
from rpss_jax._jax.xla import fusion_barrier

_FUSED_UP_TO = 4000  # multiplications: fewer are quicker as a plain sum than as a matrix product


def relative(vector: Array, unit: Array) -> Array:
    """`vector / unit`, and 0 where there is no unit."""
    return jnp.where(unit > 0, vector / unit, 0)


def norm(vector: Array) -> Scalar:
    """The Euclidean norm, without overflow or underflow."""
    largest = jnp.max(jnp.abs(vector))
    return largest * jnp.sqrt(jnp.sum(relative(vector, largest) ** 2))


def times(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`."""
    return fusion_barrier(jnp.sum(matrix * vector[None, :], axis=1))


def combined(weights: Array, matrix: Array) -> Array:
    """`weights @ matrix`."""
    return fusion_barrier(jnp.sum(weights[:, None] * matrix, axis=0))


def product(left: Array, right: Array) -> Array:
    """`left @ right`."""
    return jnp.matmul(left, right, precision="highest")


def small_product(left: Array, right: Array) -> Array:
    """`left @ right`, as a plain sum if the matrices are small."""
    if left.size * right.shape[1] <= _FUSED_UP_TO:
        return jnp.sum(left[:, None, :] * right.T[None, :, :], axis=-1)
    return product(left, right)


def gram(rows: Array) -> Array:
    """`rows @ rows.T`."""
    if len(rows) * rows.size <= _FUSED_UP_TO:
        return jnp.sum(rows[:, None, :] * rows[None, :, :], axis=-1)
    return product(rows, rows.T)


def diagonal(matrix: Array) -> Vector:
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=0)


def inverted(matrix: Array) -> Array:
    """By Goodnight's sweep, for a symmetric matrix whose diagonal is at least 1."""
    size, least = len(matrix), float(jnp.finfo(matrix.dtype).eps)

    def sweep(index: Array | int, matrix: Array) -> Array:
        here = np.arange(size, dtype=np.int32) == index
        row = matrix[index]
        reciprocal = 1 / jnp.maximum(row[index], least)
        row = fusion_barrier(jnp.where(here, -1, row))
        rest = jnp.where(here[:, None] | here[None, :], 0, matrix)
        return fusion_barrier(rest - row[:, None] * (row * reciprocal)[None, :])

    if size > MASKED_UP_TO:
        return -lax.fori_loop(np.int32(0), np.int32(size), sweep, matrix)
    for index in range(size):
        matrix = sweep(index, matrix)
    return -matrix
