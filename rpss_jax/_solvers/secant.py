"""The formulas that the quasi-Newton methods share: the BFGS update and parabolic interpolation.

The derivative-free descent and SQP both keep a factor of the inverse Hessian, and update it here.
L-BFGS cannot, since that factor would take 40 GB for the 100,000 variables that
`benchmarks.run.scaling` solves in 0.5 GB. It has its own update, in `quasi_newton/step.py`.

Each method decides for itself when a line search is over, because their steps differ so much in
cost. With finite differences, the next gradient takes n evaluations, so a trial is refined until it
is near the line's minimum. With a gradient, the first sufficient decrease is accepted, and a
rejected trial is shortened by a cubic that uses the slopes at both ends. SQP follows an arc, and
compares a merit function in place of `fun`.
"""

import jax.numpy as jnp
from jax import Array

from rpss_jax._base.arrays import Scalar, Vector


def bfgs_tilt(
    step: Vector, change: Vector, curvature: Scalar, flatter: Array | float = 1
) -> Vector:
    """Return the vector t with which BFGS takes a factor F to (I + t stepᵀ) F.

    This is the product form of Brodlie, Gourlay and Greenstadt (1973). The `step` and the `change`
    in the gradient are in the coordinates in which the old Hessian is the identity, and `curvature`
    is their product. The caller may also divide the whole of the old Hessian by `flatter`.
    """
    return (step * jnp.sqrt(curvature / jnp.sum(step * step) / flatter) - change) / curvature


def parabola_minimum(rise: Scalar, expected_fall: Scalar, otherwise: float) -> Scalar:
    """Return where the parabola through a trial is lowest, as a multiple of the trial's length.

    The value changed by `rise`, where the slope at the start promised `expected_fall`. If that
    parabola has no minimum, the result is `otherwise`.
    """
    bend = rise + expected_fall
    return jnp.where(bend > 0, expected_fall / bend / 2, otherwise)
