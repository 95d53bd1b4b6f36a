"""A quasi-Newton model that lives in the simplex's own shape.

The edges are kept such that `fun` curves alike along each, and independently: they are a factor
of the inverse Hessian. So the differences of the values are a gradient in which no variable's
units matter, and the BFGS update is a change of rank one to the edges, with no matrix to invert.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rpss_jax._base.algebra import norm, relative
from rpss_jax._base.arrays import PerVertex, Scalar
from rpss_jax._solvers.descent.state import Descent, Model, Simplex
from rpss_jax._solvers.secant import bfgs_tilt
from rpss_jax._solvers.tolerances import magnitude, wide_rise

# A probe is this fraction of the step; the first is longer, as nothing is known of the noise yet.
_FIRST_PROBE, _PROBE = 1e-5, 1e-8
_ROUNDINGS = 20  # and it changes `x` and the value by at least this many roundings
_MOST_FLATTENING = 1e4
# Wide probes are about as long as a step, and their gradient is noisy. So they learn from a step
# of a fraction of their length, but little at a time.
_LEAST_WIDE_STEP, _MOST_WIDE_FLATTENING = 0.2, 25


def first_probes(simplex: Simplex, model: Model, scale: Array) -> tuple[Simplex, Model]:
    """Shrink the simplex until it measures a gradient. The first step will be its old length."""
    eps = float(jnp.finfo(scale.dtype).eps)
    factor = jnp.maximum(max(_FIRST_PROBE, (_ROUNDINGS * eps) ** 0.5), finest(simplex, scale))
    zero = jnp.zeros_like(factor)
    model = model._replace(curvature=zero, reduction=zero + jnp.inf, reach=1 / factor)
    return simplex.resized(factor), model


def as_probes(simplex: Simplex, model: Model, scale: Array) -> tuple[Simplex, Model]:
    """Shrink a simplex whose curvature is known, until it measures a gradient near the minimum."""
    rise = _least_rise(simplex.values[0], jnp.zeros_like(model.reduction))
    factor = jnp.maximum(jnp.sqrt(rise / model.curvature), finest(simplex, scale))
    model = model._replace(curvature=model.curvature * factor * factor, reach=model.reach / factor)
    return simplex.resized(factor), model


class Derivatives(NamedTuple):
    """What probes have measured."""

    gradient: PerVertex  # along each edge
    factors: PerVertex  # by which to resize the edges, for `fun` to curve alike along them
    curvature: Scalar  # along each, after that


def forward_differences(descent: Descent) -> Derivatives:
    """From one probe along each edge."""
    simplex, model = descent.simplex, descent.model
    # Taking away the known curvature makes a forward difference nearly as good as a central one.
    # A line search that went further than planned has shown that there is less of it.
    known = model.curvature / jnp.maximum(descent.line.best_g, 1)
    gradient = jnp.where(simplex.probed, simplex.values - simplex.values[0] - known / 2, 0)
    curvature = jnp.where(model.curvature == 0, norm(gradient) / model.reach, model.curvature)
    return Derivatives(gradient, jnp.ones_like(gradient), curvature)


def learn(descent: Descent, derivatives: Derivatives) -> tuple[Simplex, Model, Array]:
    """Reshape the simplex by the last move, and by how that changed the gradient.

    Also returns the fraction of the next step to try first.
    """
    simplex, model, length = descent.simplex, descent.model, descent.line.best_g
    value, first, wide = simplex.values[0], model.curvature == 0, descent.noise.wide
    gradient, factors, curvature = derivatives
    newton = -gradient * factors / curvature

    step, change = length * model.newton / factors, model.newton * factors - newton
    along, squared = jnp.sum(step * change), jnp.sum(step * step)
    # Over a step no longer than the probes, the gradient changes by its errors alone.
    learns = ~first & jnp.where(wide, squared > _LEAST_WIDE_STEP**2, (along > 0) & (squared > 1))
    # A change that is nearly square to the step would shear the simplex flat, and no check could
    # see past that. So it is turned towards the step, as far as the dtype requires.
    least = float(jnp.finfo(value.dtype).eps) ** 0.1 * jnp.sqrt(squared * jnp.sum(change * change))
    least = jnp.where(wide, jnp.maximum(least, squared / _MOST_WIDE_FLATTENING), least)
    change += step * jnp.where(learns, jnp.maximum(least - along, 0) / squared, 0)
    along = jnp.maximum(along, least)
    # Where `fun` curved less than expected, flatten the whole model: BFGS soon mends a step that
    # is too long, but is slow to lengthen one that is too short.
    flatter = jnp.where(
        first | wide, 1, jnp.clip(jnp.where(learns, squared / along, length), 1, _MOST_FLATTENING)
    )
    tilt = jnp.where(learns, bfgs_tilt(step, change, along, flatter), 0)
    moved = jnp.where(first, 0, length * model.step)
    edges = simplex.edges * factors[:, None] + tilt[:, None] * moved[None, :]
    newton = flatter * (newton + tilt * jnp.where(learns, jnp.sum(step * newton), 0))
    curvature /= flatter

    simplex, distance = simplex._replace(edges=edges), jnp.sqrt(jnp.sum(newton * newton))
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
    # A step is trusted for half a box, or for a few times the last one.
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
    """How much `fun` must curve over a probe for the gradient to stand out of its rounding.

    A sum of residuals is some thousand roundings noisy. That matters only near the minimum, where
    the gradient is small; further out, short probes get closer to a kink.
    """
    eps, size = float(jnp.finfo(value.dtype).eps), jnp.abs(value)
    least, noise = _ROUNDINGS * eps * size, eps**0.8 * size
    return jnp.where(
        reduction > 0, jnp.clip(1e3 * noise * (noise / reduction), least, noise), noise
    )


def finest(simplex: Simplex, scale: Array) -> Array:
    """The least factor on the edges that still moves every variable by many roundings."""
    least = _ROUNDINGS * float(jnp.finfo(scale.dtype).eps) * magnitude(simplex.origin, scale)
    return jnp.max(relative(least, simplex.extent))


def finest_factors(simplex: Simplex, scale: Array) -> PerVertex:
    """For each edge, the least factor that still moves some variable by many roundings."""
    least = _ROUNDINGS * float(jnp.finfo(scale.dtype).eps) * magnitude(simplex.origin, scale)
    return 1 / jnp.max(relative(jnp.abs(simplex.edges), least[None, :]), axis=1)
