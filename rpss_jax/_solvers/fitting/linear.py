"""A linear model of the residuals, and the steps that it gives.

Each variable is measured in the length that changes the residuals by 1. So the normal matrix has
a unit diagonal, and neither the variables' units nor the dtype's range matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.algebra import diagonal, inverted
from rpss_jax._base.shapes import Scalar, Vector
from rpss_jax._base.trees import fusion_barrier
from rpss_jax._problem.evaluation import Evaluation


class Linear(NamedTuple):
    """f(x + lengths * z) is taken to be value + 2 slopes @ z + z @ normal @ z."""

    value: Scalar
    slopes: Vector
    normal: Array  # (n, n)
    lengths: Vector  # 0 for a variable that the residuals do not feel
    changes: Vector  # how far each probe moved the residuals

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value + jnp.sum(self.changes))

    def gain(self, z: Vector) -> Scalar:
        return -jnp.sum(z * (2 * self.slopes + jnp.sum(self.normal * z[:, None], axis=0)))


def linearized(told: Evaluation, probes: Vector) -> Linear:
    """From the residuals at a point and at its n `probes`, or from their Jacobian."""
    assert told.products is not None
    products, changes = told.products, fusion_barrier(jnp.sqrt(diagonal(told.products)[:-1]))
    signs = jnp.sign(probes) if told.jacobian is None else (probes != 0).astype(probes.dtype)
    weights = fusion_barrier(jnp.where(changes > 0, signs / changes, 0))
    normal = products[:-1, :-1] * weights[:, None] * weights[None, :]
    lengths = probes * weights
    if told.jacobian is not None:
        sizes = told.jacobian[0, :, 0]
        lengths = jnp.where(weights > 0, weights / sizes, 0)
        changes = jnp.where(probes != 0, changes * (sizes * jnp.abs(probes)), 0)
        normal = jnp.where((weights > 0)[:, None] & (weights > 0)[None, :], normal, 0)
    slopes = jnp.where(weights != 0, products[-1, :-1] * weights, 0)
    return Linear(told.value[0], slopes, normal, lengths, changes)


def solved(model: Linear, added: Vector, moving: Vector) -> tuple[Vector, Array]:
    """The minimum in the `moving` variables, with `added` on the diagonal, and the inverse."""
    both = moving[:, None] & moving[None, :]
    matrix = jnp.where(_eye(len(added)), 1 + added[None, :], jnp.where(both, model.normal, 0))
    inverse = jnp.where(both, inverted(matrix), 0)
    return fusion_barrier(-jnp.sum(inverse * model.slopes[:, None], axis=0)), inverse


def _eye(size: int) -> np.ndarray:
    return np.eye(size, dtype=bool)
