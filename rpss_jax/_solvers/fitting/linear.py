"""A linear model of the residuals, and the steps that it gives.

Each variable is measured in the length that changes the residuals by 1. So the normal matrix has
a unit diagonal, and neither the variables' units nor the dtype's range matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.algebra import diagonal, gram, inverted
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
    assert told.residuals is not None
    centre = told.residuals[0]
    if told.jacobian is None:
        columns = told.residuals[1 : 1 + len(probes)] - centre[None, :]
    else:
        columns = jnp.where(probes[:, None] != 0, told.jacobian[0] * probes[:, None], 0)
    rows = jnp.concatenate([columns, centre[None, :]])
    products = fusion_barrier(gram(fusion_barrier(rows)))
    changes = fusion_barrier(jnp.sqrt(diagonal(products)[:-1]))
    weights = fusion_barrier(jnp.where(changes > 0, jnp.sign(probes) / changes, 0))
    normal = products[:-1, :-1] * weights[:, None] * weights[None, :]
    return Linear(told.value[0], products[-1, :-1] * weights, normal, probes * weights, changes)


def solved(model: Linear, added: Vector, moving: Vector) -> tuple[Vector, Array]:
    """The minimum in the `moving` variables, with `added` on the diagonal, and the inverse."""
    both = moving[:, None] & moving[None, :]
    matrix = jnp.where(_eye(len(added)), 1 + added[None, :], jnp.where(both, model.normal, 0))
    inverse = jnp.where(both, inverted(matrix), 0)
    return fusion_barrier(-jnp.sum(inverse * model.slopes[:, None], axis=0)), inverse


def _eye(size: int) -> np.ndarray:
    return np.eye(size, dtype=bool)
