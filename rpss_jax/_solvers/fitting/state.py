"""The state of a Gauss-Newton descent, its linear model, and its estimates of rounding error.

The model measures each variable in the length that changes the residuals by 1. So the normal matrix
has a unit diagonal, and neither the variables' units nor the dtype's range matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.algebra import combined, diagonal, inverted
from rpss_jax._base.arrays import Flag, Integer, Scalar, Vector
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space


class Linear(NamedTuple):
    """A linear model of the residuals, held as scaled normal equations.

    It predicts that f(x + lengths * z) is value + 2 gradient @ z + z @ (I + normal) @ z.
    """

    value: Scalar  # the sum of the squared residuals
    gradient: Vector  # half the gradient of that sum, with respect to z
    normal: Array  # (n, n): the normal matrix without its diagonal, which is 1
    # Per variable, the step that changes the residuals by 1 in norm. It is 0 if they do not depend
    # on the variable, or if its finite difference was not finite.
    lengths: Vector
    # Per variable, the norm of the residuals' change over its finite-difference step.
    changes: Vector

    @property
    def is_finite(self) -> Flag:
        return jnp.isfinite(self.value + jnp.sum(self.changes))

    @property
    def felt(self) -> Array:
        """Return a mask of the variables on which the residuals measurably depend."""
        return self.lengths > 0

    def reduction(self, z: Vector) -> Scalar:
        """Return the predicted reduction in the sum of squares for the scaled step `z`."""
        return -jnp.sum(z * (2 * self.gradient + z + jnp.sum(self.normal * z[:, None], axis=0)))


def linearized(told: Evaluation, probes: Vector) -> Linear:
    """Build the linear model from finite differences of the residuals, or from their Jacobian.

    Args:
        told: The tick's evaluation. Its `products` are the inner products of the residuals and
            their n changes, or the n scaled derivatives.
        probes: The signed finite-difference step (n,) of each variable.
    """
    assert told.products is not None
    products = told.products
    changes = fusion_barrier(jnp.sqrt(diagonal(told.products)[1:]))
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
    """Solve the damped normal equations for the scaled step.

    Args:
        model: The linear model.
        added: The damping (n,) to add to the diagonal.
        moving: A mask (n,) of the variables that may move.

    Returns:
        The step (n,) and the inverse (n, n) of the damped matrix, both 0 for other variables.
    """
    both = moving[:, None] & moving[None, :]
    identity = np.eye(len(added), dtype=bool)
    matrix = jnp.where(identity, 1 + added[None, :], jnp.where(both, model.normal, 0))
    inverse = jnp.where(both, inverted(matrix), 0)
    return -combined(model.gradient, inverse), inverse


def spread(model: Linear, inverse: Array) -> Array:
    """Return a matrix with standard deviations on its diagonal and correlations elsewhere.

    `inverse` is the inverse of the normal matrix. The residuals are taken to have variance 1.
    """
    deviations = fusion_barrier(jnp.sqrt(diagonal(inverse)))
    weights = fusion_barrier(jnp.where(deviations > 0, 1 / deviations, 0))
    correlations = inverse * weights[:, None] * weights[None, :]
    identity = np.eye(len(inverse), dtype=bool)
    return jnp.where(identity, (deviations * model.lengths)[None, :], correlations)


SLIGHT = 1e-3  # the fraction of the value, or of a size, that counts as negligible
# The initial damping of each attempt. The second and fourth are `Newton.cautious`.
FIRST_DAMPING = (1e-3, 1.0, 1.0, 1e-2)
_MOST_RESIZINGS = 2  # how often the first finite differences may be redone with other steps
_TERMS = 10  # the residuals' terms are assumed to be at most this multiple of the initial residuals


class Trial(NamedTuple):
    """The next point to evaluate, with its finite-difference steps."""

    x: Vector
    probes: Vector  # the signed finite-difference step of each variable
    reduction: Scalar  # the predicted reduction at `x`
    alone: Flag  # whether the finite differences are put off until `x` is known to be better


class Progress(NamedTuple):
    """The counters that show whether an attempt is still making progress."""

    value: Scalar  # the sum of squares when progress was last made
    reduction: Scalar  # the undamped step's predicted reduction at that time
    idle: Integer  # the ticks since either of those fell notably
    # The accepted steps so far. It is negative while the first finite-difference steps may still be
    # resized.
    steps: Integer
    agreed: Integer  # the consecutive steps whose reduction was about as predicted
    misled: Integer  # the rejected steps whose predicted reduction was well above rounding


class Newton(NamedTuple):
    """The state of one attempt at a fit by damped Gauss-Newton steps."""

    x: Vector
    model: Linear
    is_steady: Flag  # whether `model.lengths` are close to those of the previous model
    trial: Trial
    damping: Scalar
    factor: Scalar  # the factor by which the next rejection multiplies the damping
    shortest: Vector  # each variable's least `model.lengths` so far, which scales the damping
    # Each variable's estimated size, used where finite differences show that the start is a poor
    # guide.
    guessed: Vector
    # Per variable: its finite-difference step has not yet changed the residuals beyond rounding.
    sought: Array
    first_value: Scalar  # the sum of squares at the start
    # The size of the quantities that the residuals are differences of, which sets their rounding
    # error.
    terms: Scalar
    own_terms: Scalar  # the same size, estimated from the variables' current values alone
    eps: Scalar  # the precision of the residuals' arithmetic, which may be coarser than the dtype's
    progress: Progress
    start: Vector  # the point at which every attempt begins
    attempt: Integer  # the number of this attempt, from 0

    @property
    def cautious(self) -> Flag:
        """Return whether damping is scaled by the variables' sizes, not by their effects."""
        return self.attempt & 1 == 1

    def typical(self, space: Space) -> Vector:
        """Return each variable's typical size, from the start and the box or else `guessed`."""
        is_guessed = (self.start == 0) | (self.guessed > 4 * space.scale)
        return fusion_barrier(jnp.where(is_guessed, self.guessed, 4 * space.steps_at(self.x)))

    def effect(self, sizes: Vector) -> Scalar:
        """Return the largest change in the residuals from moving one variable by its size."""
        effects = fusion_barrier(jnp.where(self.model.felt, sizes / self.model.lengths, 0))
        return fusion_barrier(jnp.max(effects))

    def with_terms(self, space: Space) -> "Newton":
        """Return the state with new estimates of `terms` and `own_terms`.

        A variable's size times its derivative shows how large the terms are, unless that size is
        mostly an offset, like a peak's centre.

        Variables that are all near zero show no terms, so a fraction of their typical sizes stands
        in. That estimate falls with the residuals, since otherwise a start far above the minimum
        would set the final tolerance.
        """
        norm = jnp.sqrt(self.model.value)
        first = _TERMS * jnp.sqrt(self.first_value)
        largest = self.effect(jnp.abs(self.x))
        own = jnp.minimum(largest, jnp.maximum(first, SLIGHT * largest))
        hidden = jnp.minimum(SLIGHT / 4 * self.effect(self.typical(space)), first)
        hidden = jnp.clip(hidden, norm, norm / jnp.sqrt(self.eps))
        return self._replace(own_terms=own, terms=fusion_barrier(jnp.maximum(own, hidden)))

    @property
    def rounding(self) -> Scalar:
        """Return the estimated rounding error of the sum of squares."""
        return 2 * self.eps * self.terms * jnp.sqrt(self.model.value)


def begin(x: Vector, space: Space, exact: bool, eps: Scalar, attempt: Integer) -> Newton:
    """Return the state of a new attempt that starts at `x`.

    Args:
        x: The first point (n,), which has not been evaluated.
        space: The box and the typical steps.
        exact: Whether the Jacobian is given. The finite-difference steps then only set its units.
        eps: The precision of the residuals' arithmetic.
        attempt: The index into `FIRST_DAMPING`.
    """
    zeros = jnp.zeros_like(x)
    unknown = jnp.full((), jnp.inf, x.dtype)
    count = jnp.int32(0)
    sizes = 4 * space.steps_at(x)
    no = jnp.asarray(False)
    steps = jnp.int32(0 if exact else -_MOST_RESIZINGS)
    is_its = jnp.arange(len(FIRST_DAMPING), dtype=attempt.dtype) == attempt
    return Newton(
        x=x,
        model=Linear(unknown, zeros, jnp.zeros((x.size, x.size), x.dtype), zeros, zeros),
        is_steady=no,
        trial=Trial(x, inwards(x, jnp.sqrt(eps) * sizes, space), unknown, no),
        damping=jnp.sum(jnp.where(is_its, jnp.asarray(FIRST_DAMPING, x.dtype), 0)),
        factor=jnp.full((), 2, x.dtype),
        shortest=zeros + jnp.inf,
        guessed=sizes,
        sought=space.free,
        first_value=unknown,
        terms=unknown,
        own_terms=unknown,
        eps=eps,
        progress=Progress(unknown, unknown, count, steps, count, count),
        start=x,
        attempt=attempt,
    )


def inwards(x: Vector, lengths: Vector, space: Space) -> Array:
    """Return signed finite-difference steps of about these `lengths` that stay in the box.

    They are rounded so that adding them to `x` is exact.
    """
    lengths = jnp.maximum(lengths, 4 * float(jnp.finfo(x.dtype).eps) * jnp.abs(x))
    if space.bounded:
        turns = (x + lengths > space.upper) & (x - space.lower > space.upper - x)
        lengths = jnp.where(turns, -lengths, lengths)
    return fusion_barrier(space.clip(x + lengths)) - x
