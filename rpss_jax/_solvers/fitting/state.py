"""The state of a Gauss-Newton descent, and how finely it can see."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.algebra import combined, diagonal, inverted
from rpss_jax._base.arrays import Flag, Integer, Scalar, Vector
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space

# A linear model of the residuals, and the steps that it gives.
#
# Each variable is measured in the length that changes the residuals by 1. So the normal matrix has
# a unit diagonal, and neither the variables' units nor the dtype's range matter.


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


SLIGHT = 1e-3  # a share of the value, or of a size
FIRST_DAMPING = (1e-3, 1.0, 1.0, 1e-2)  # of each attempt; every other one is cautious
_MOST_RESIZINGS = 2  # of the first probes
_TERMS = 10  # the residuals' terms are taken to be at most so many times the first residuals


class Trial(NamedTuple):
    x: Vector
    probes: Vector  # signed
    reduction: Scalar  # that the model predicts
    alone: Flag  # whether its probes wait until it is accepted


class Progress(NamedTuple):
    value: Scalar
    reduction: Scalar  # that the undamped step predicts
    idle: Integer  # ticks since either fell
    steps: Integer  # accepted so far; below 0 while the first probes may be resized
    agreed: Integer  # how many in a row gained about as predicted
    misled: Integer  # how many were to gain clearly, and were rejected


class Newton(NamedTuple):
    x: Vector
    model: Linear
    is_steady: Flag  # whether the model's lengths are about those of the one before
    trial: Trial
    damping: Scalar
    factor: Scalar  # on the damping, at the next rejection
    shortest: Vector  # each variable's least length so far
    guessed: Vector  # each variable's size, where the probes have shown the start to belie it
    sought: Array  # the variables that no probe has yet moved the residuals clearly by
    first_value: Scalar
    terms: Scalar  # the size of what the residuals are differences of, and so of their rounding
    own_terms: Scalar  # the same, as far as the variables' own values show it
    eps: Scalar  # of the residuals' arithmetic, which may be coarser than the dtype's
    progress: Progress
    start: Vector
    attempt: Integer

    @property
    def cautious(self) -> Flag:
        """Whether steps are damped by each variable's size, rather than by its effect."""
        return self.attempt & 1 == 1

    def typical(self, space: Space) -> Vector:
        """Each variable's size, as the start and the box tell it, or else the probes."""
        is_guessed = (self.start == 0) | (self.guessed > 4 * space.scale)
        return fusion_barrier(jnp.where(is_guessed, self.guessed, 4 * space.steps_at(self.x)))

    def effect(self, sizes: Vector) -> Scalar:
        """The most that one variable's change by its size would change the residuals."""
        effects = fusion_barrier(jnp.where(self.model.felt, sizes / self.model.lengths, 0))
        return fusion_barrier(jnp.max(effects))

    def with_terms(self, space: Space) -> "Newton":
        """A variable's size tells its terms, unless that is mostly an offset, like a peak's centre.

        Variables that are all near zero show none, so then a share of their typical sizes stands
        in. That falls with the residuals, or a start far above the answer would set its tolerance.
        """
        norm, first = jnp.sqrt(self.model.value), _TERMS * jnp.sqrt(self.first_value)
        largest = self.effect(jnp.abs(self.x))
        own = jnp.minimum(largest, jnp.maximum(first, SLIGHT * largest))
        hidden = jnp.minimum(SLIGHT / 4 * self.effect(self.typical(space)), first)
        hidden = jnp.clip(hidden, norm, norm / jnp.sqrt(self.eps))
        return self._replace(own_terms=own, terms=fusion_barrier(jnp.maximum(own, hidden)))

    @property
    def rounding(self) -> Scalar:
        """Of the value."""
        return 2 * self.eps * self.terms * jnp.sqrt(self.model.value)


def begin(x: Vector, space: Space, exact: bool, eps: Scalar, attempt: Integer) -> Newton:
    """`exact` says that the Jacobian is given, so that the probes only set its units."""
    zeros, unknown, count = jnp.zeros_like(x), jnp.full((), jnp.inf, x.dtype), jnp.int32(0)
    sizes, no = 4 * space.steps_at(x), jnp.asarray(False)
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
    """Probes of about these `lengths`, that stay in the box, and that adding to `x` keeps exact."""
    lengths = jnp.maximum(lengths, 4 * float(jnp.finfo(x.dtype).eps) * jnp.abs(x))
    if space.bounded:
        turns = (x + lengths > space.upper) & (x - space.lower > space.upper - x)
        lengths = jnp.where(turns, -lengths, lengths)
    return fusion_barrier(space.clip(x + lengths)) - x
