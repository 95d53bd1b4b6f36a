"""A linear model of the residuals, and the steps that it gives.

Each variable is measured in the length that changes the residuals by 1. So the normal matrix has
a unit diagonal, and neither the variables' units nor the dtype's range matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.algebra import combined, diagonal, inverted
from rpss_jax._base.shapes import Flag, Scalar, Vector
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import Evaluation


class Linear(NamedTuple):
    """f(x + lengths * z) is taken to be value + 2 gradient @ z + z @ (1 + normal) @ z."""

    value: Scalar
    gradient: Vector
    normal: Array  # (n, n), without its diagonal, which is 1
    lengths: Vector  # 0 for a variable that the residuals do not feel, or whose probe met a wall
    changes: Vector  # how far each probe moved the residuals

    @property
    def is_finite(self) -> Flag:
        return jnp.isfinite(self.value + jnp.sum(self.changes))

    @property
    def felt(self) -> Array:
        return self.lengths > 0

    def reduction(self, z: Vector) -> Scalar:
        return -jnp.sum(z * (2 * self.gradient + z + jnp.sum(self.normal * z[:, None], axis=0)))


def linearized(told: Evaluation, probes: Vector) -> Linear:
    """From the residuals at a point and at its n `probes`, or from their Jacobian."""
    assert told.products is not None
    products, changes = told.products, fusion_barrier(jnp.sqrt(diagonal(told.products)[1:]))
    felt = (changes > 0) & (changes < jnp.inf) & (probes != 0)
    weights = fusion_barrier(
        jnp.where(felt, (jnp.sign(probes) if told.jacobian is None else 1) / changes, 0)
    )
    lengths = probes * weights
    if told.jacobian is not None:
        sizes = told.jacobian[0, :, 0]
        lengths = jnp.where(felt, weights / sizes, 0)
        changes = jnp.where(probes != 0, changes * (sizes * jnp.abs(probes)), 0)
    is_pair = felt[:, None] & felt[None, :] & ~np.eye(len(probes), dtype=bool)
    normal = jnp.where(is_pair, products[1:, 1:] * weights[:, None] * weights[None, :], 0)
    gradient = jnp.where(felt, products[0, 1:] * weights, 0)
    return Linear(told.value[0], gradient, normal, lengths, changes)


def solved(model: Linear, added: Vector, moving: Array) -> tuple[Vector, Array]:
    """The minimum in the `moving` variables, with `added` on the diagonal, and the inverse."""
    both, identity = moving[:, None] & moving[None, :], np.eye(len(added), dtype=bool)
    matrix = jnp.where(identity, 1 + added[None, :], jnp.where(both, model.normal, 0))
    inverse = jnp.where(both, inverted(matrix), 0)
    return -combined(model.gradient, inverse), inverse


def spread(model: Linear, inverse: Array) -> Array:
    """Standard deviations on the diagonal, for residuals of variance 1, and correlations."""
    deviations = fusion_barrier(jnp.sqrt(diagonal(inverse)))
    weights = fusion_barrier(jnp.where(deviations > 0, 1 / deviations, 0))
    correlations = inverse * weights[:, None] * weights[None, :]
    identity = np.eye(len(inverse), dtype=bool)
    return jnp.where(identity, (deviations * model.lengths)[None, :], correlations)
