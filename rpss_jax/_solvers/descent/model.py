"""A BFGS model that is stored in the shape of the simplex.

The edges are kept conjugate, with the same curvature along each, so they are a factor of the
inverse Hessian. The differences of the vertices' values are then a gradient that does not depend on
the variables' units. The BFGS update is a rank-one change to the edges, in the product form of
Brodlie, Gourlay and Greenstadt (1973), with no matrix to invert. Unlike plain BFGS, it also scales
down the whole Hessian where `fun` curved less than expected.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rpss_jax._base.algebra import norm, relative
from rpss_jax._base.arrays import PerVertex, Scalar
from rpss_jax._solvers.descent.state import Descent, Model, Simplex
from rpss_jax._solvers.secant import bfgs_tilt
from rpss_jax._solvers.tolerances import magnitude, wide_rise

# A finite-difference step is `_PROBE` times the Newton step. The first is a larger fraction of the
# simplex, because nothing is known of the noise yet.
_FIRST_PROBE = 1e-5
_PROBE = 1e-8
_ROUNDINGS = 20  # a difference step changes `x` and the value by at least this many rounding errors
_MOST_FLATTENING = 1e4  # the largest factor by which one update may divide the whole Hessian
# Wide difference steps are about as long as a move, and their gradient is noisy. So the model
# learns from a move of only this fraction of their length, but limits how much one update can lower
# the curvature.
_LEAST_WIDE_STEP = 0.2
_MOST_WIDE_FLATTENING = 25


def first_probes(simplex: Simplex, model: Model, scale: Array) -> tuple[Simplex, Model]:
    """Shrink the simplex to finite-difference steps, and reset the model.

    `Model.reach` records the old size, which sets the length of the first move.
    """
    eps = float(jnp.finfo(scale.dtype).eps)
    factor = jnp.maximum(max(_FIRST_PROBE, (_ROUNDINGS * eps) ** 0.5), finest(simplex, scale))
    zero = jnp.zeros_like(factor)
    model = model._replace(curvature=zero, reduction=zero + jnp.inf, reach=1 / factor)
    return simplex.resized(factor), model


def as_probes(simplex: Simplex, model: Model, scale: Array) -> tuple[Simplex, Model]:
    """Shrink a simplex of known curvature to finite-difference steps fit for use near a minimum."""
    rise = _least_rise(simplex.values[0], jnp.zeros_like(model.reduction))
    factor = jnp.maximum(jnp.sqrt(rise / model.curvature), finest(simplex, scale))
    model = model._replace(curvature=model.curvature * factor * factor, reach=model.reach / factor)
    return simplex.resized(factor), model


class Derivatives(NamedTuple):
    """The derivatives that finite differences have measured along the edges."""

    gradient: PerVertex  # the first derivative along each edge
    factors: PerVertex  # the factors on the edges that make `fun` curve equally along them
    curvature: Scalar  # the second derivative along every edge, after that resizing


def forward_differences(descent: Descent) -> Derivatives:
    """Return the derivatives from one evaluation along each edge."""
    simplex = descent.simplex
    model = descent.model
    # Subtracting the known curvature makes a forward difference nearly as good as a central one. A
    # line search that went further than planned has shown that the curvature is lower.
    known = model.curvature / jnp.maximum(descent.line.best_g, 1)
    gradient = jnp.where(simplex.probed, simplex.values - simplex.values[0] - known / 2, 0)
    curvature = jnp.where(model.curvature == 0, norm(gradient) / model.reach, model.curvature)
    return Derivatives(gradient, jnp.ones_like(gradient), curvature)


def learn(descent: Descent, derivatives: Derivatives) -> tuple[Simplex, Model, Array]:
    """Apply the BFGS update for the last move, and resize the edges for the next gradient.

    Return the new simplex, the new model, and the fraction of its Newton step to try first.
    """
    simplex = descent.simplex
    model = descent.model
    length = descent.line.best_g
    value = simplex.values[0]
    first = model.curvature == 0
    wide = descent.noise.wide
    gradient, factors, curvature = derivatives
    newton = -gradient * factors / curvature

    step = length * model.newton / factors
    change = model.newton * factors - newton
    along = jnp.sum(step * change)
    squared = jnp.sum(step * step)
    # Over a move no longer than the difference steps, the gradient changes only by its errors.
    learns = ~first & jnp.where(wide, squared > _LEAST_WIDE_STEP**2, (along > 0) & (squared > 1))
    # A change in the gradient that is nearly orthogonal to the step would make the simplex
    # degenerate, which no check could detect. So it is turned towards the step, as far as the
    # dtype's precision requires.
    least = float(jnp.finfo(value.dtype).eps) ** 0.1 * jnp.sqrt(squared * jnp.sum(change * change))
    least = jnp.where(wide, jnp.maximum(least, squared / _MOST_WIDE_FLATTENING), least)
    change += step * jnp.where(learns, jnp.maximum(least - along, 0) / squared, 0)
    along = jnp.maximum(along, least)
    # Where `fun` curved less than expected, scale down the whole Hessian. BFGS soon corrects a step
    # that is too long, but is slow to lengthen one that is too short.
    flatter = jnp.where(
        first | wide, 1, jnp.clip(jnp.where(learns, squared / along, length), 1, _MOST_FLATTENING)
    )
    tilt = jnp.where(learns, bfgs_tilt(step, change, along, flatter), 0)
    moved = jnp.where(first, 0, length * model.step)
    edges = simplex.edges * factors[:, None] + tilt[:, None] * moved[None, :]
    newton = flatter * (newton + tilt * jnp.where(learns, jnp.sum(step * newton), 0))
    curvature /= flatter

    simplex = simplex._replace(edges=edges)
    distance = jnp.sqrt(jnp.sum(newton * newton))
    reduction = curvature * distance * distance / 2
    factor = jnp.maximum(_PROBE * distance, jnp.sqrt(_least_rise(value, reduction) / curvature))
    longest = 4 / jnp.max(descent.spans(simplex.edges))
    widened = jnp.minimum(jnp.sqrt(wide_rise(value, descent.noise.share) / curvature), longest)
    factor = jnp.maximum(jnp.where(wide, widened, factor), finest(simplex, descent.scale))
    last_move = norm(relative(moved, descent.scale))
    last_step = last_move / norm(relative(simplex.extent, descent.scale))
    reach = last_step * jnp.sqrt(simplex.size.astype(value.dtype))
    reach = jnp.where(
        first, jnp.maximum(distance, 1), jnp.where(wide, jnp.maximum(reach, factor), reach)
    )
    step = jnp.sum(newton[:, None] * edges, axis=0)
    # The first trial goes no further than half the box, or a few times the last move.
    trusted = jnp.maximum(2 * jnp.sqrt(simplex.size.astype(value.dtype)), 4 * last_move)
    trial = jnp.minimum(1, trusted / norm(relative(step, descent.scale)))
    model = Model(
        curvature=curvature * factor * factor,
        newton=newton / factor,
        step=step,
        reduction=reduction,
        value=value,
        reach=reach / factor,
    )
    return simplex._replace(edges=edges * factor), model, trial


def _least_rise(value: Array, reduction: Array) -> Array:
    """Return how much `fun` must curve over a difference step for the gradient to beat rounding.

    A sum of residuals has noise of about a thousand rounding errors. That matters only near the
    minimum, where the gradient is small. Further out, shorter steps can get closer to a kink.
    """
    eps = float(jnp.finfo(value.dtype).eps)
    size = jnp.abs(value)
    least = _ROUNDINGS * eps * size
    noise = eps**0.8 * size
    return jnp.where(
        reduction > 0, jnp.clip(1e3 * noise * (noise / reduction), least, noise), noise
    )


def finest(simplex: Simplex, scale: Array) -> Array:
    """Return the smallest factor on the edges that still moves every variable beyond rounding."""
    least = _ROUNDINGS * float(jnp.finfo(scale.dtype).eps) * magnitude(simplex.origin, scale)
    return jnp.max(relative(least, simplex.extent))


def finest_factors(simplex: Simplex, scale: Array) -> PerVertex:
    """Return each edge's smallest factor that still moves some variable beyond rounding."""
    least = _ROUNDINGS * float(jnp.finfo(scale.dtype).eps) * magnitude(simplex.origin, scale)
    return 1 / jnp.max(relative(jnp.abs(simplex.edges), least[None, :]), axis=1)
