"""Two evaluations along each edge, which give the curvature along it as well as the slope.

A descent opens with a short finite-difference step and a longer one, and so learns each variable's
scale before it moves. In noise, every gradient comes from two wide steps, one to each side.
"""

import jax.numpy as jnp

from rpss_jax._base.algebra import relative
from rpss_jax._base.arrays import PerVertex, Scalar, Vector, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._solvers.descent import noise, survey
from rpss_jax._solvers.descent.model import Derivatives, finest_factors
from rpss_jax._solvers.descent.state import (
    PAIR,
    PENDING,
    PROBE,
    STEP,
    Context,
    Descent,
    Judged,
    Pair,
    running,
)

_CHANGE = 0.03  # the longer step aims to change the value by this fraction
_LONGEST = 0.25  # the limit on the longer step, in typical steps
# A variable that seems to matter little still gets this share of the curvature, or its first move
# would be huge.
_LEAST_SHARE_OF_CURVATURE = 0.01
# The first move may be this many typical steps, if a parabola's minimum is that near.
_MOST_STEPS = 8
# The largest ratio between two variables' typical steps, measured by their effect on `fun`.
_MOST_DISPARITY = 30
_MOST_STRETCH = 4  # the largest factor by which a wide edge grows in one iteration


def regroup(descent: Descent, context: Context) -> Judged:
    """Store the first evaluation along each edge, and set up the second."""
    simplex = descent.simplex
    model = descent.model
    wide = descent.noise.wide
    value = simplex.values[0]
    rises = jnp.where(simplex.probed, simplex.values - value, 0)
    ratios = fusion_barrier(jnp.where(wide, -1, _longer(descent, rises)))
    felt = fusion_barrier(simplex.rises()[1].any())
    descent = select(descent.height == PENDING, _opened(descent, felt), descent)
    second = descent._replace(
        # Only wide differences have a Newton step here, and their edges are being reversed.
        model=model._replace(newton=-model.newton),
        pair=Pair(rises, ratios),
    ).filling(PROBE, simplex.resized(ratios[:, None]))
    # If `fun` changed over a survey's edges but not over these short ones, it is piecewise
    # constant, as values printed to few digits are.
    unfelt = select(descent.survey.made, noise.begin(descent), survey.instead(descent, model.reach))
    # After a failed line search, the first points have not been evaluated yet.
    again = descent.filling(PAIR, simplex.resized(jnp.ones_like(value)))
    return running(select(descent.move == STEP, again, select(felt | wide, second, unfelt)))


def learnt_scale(descent: Descent) -> Vector:
    """Return the typical steps, shortened for variables to which `fun` is far more sensitive.

    Such a variable is mostly an offset, like the centre of a narrow peak, so its magnitude says
    nothing of its scale.
    """
    lengths = relative(descent.simplex.extent, descent.scale)
    shares = jnp.minimum(1, _MOST_DISPARITY * lengths / jnp.max(lengths))
    return jnp.where(lengths > 0, shares, 1) * descent.scale


def _opened(descent: Descent, felt: Scalar) -> Descent:
    """Return the descent with its first finite differences recorded in place of a survey."""
    value = descent.simplex.values[0]
    return descent._replace(survey=descent.survey._replace(value=value, varied=felt), height=value)


def _longer(descent: Descent, rises: PerVertex) -> PerVertex:
    """Return the second steps as multiples of the first: downhill, and long but still local."""
    size = _size(descent, jnp.max(jnp.abs(rises)) * descent.model.reach)
    ratios = jnp.minimum(_CHANGE * size / jnp.abs(rises), _LONGEST * descent.model.reach)
    ratios = jnp.maximum(ratios, finest_factors(descent.simplex, descent.scale))
    ratios = jnp.where(rises > 0, -ratios, jnp.where(jnp.abs(ratios - 1) < 0.5, -1, ratios))
    return jnp.where(descent.simplex.probed, ratios, -1)


def _size(descent: Descent, change: Scalar) -> Scalar:
    """Return |f| at the origin, or the `change` over a typical step if |f| is zero beside that."""
    size = jnp.abs(descent.simplex.values[0])
    return jnp.where(size > jnp.finfo(size.dtype).eps * change, size, change)


def derivatives(descent: Descent) -> Derivatives:
    """Return the derivatives of the parabola through the origin and both points on each edge."""
    simplex = descent.simplex
    model = descent.model
    first, ratios = descent.pair
    probed = simplex.probed
    value = simplex.values[0]
    second = jnp.where(probed, simplex.values - value, 0)
    curvatures = 2 * (first * ratios - second) / (1 / ratios - 1)
    # A short step that changed `fun` only by rounding says nothing of the curvature.
    unfelt = jnp.abs(first) <= 16 * jnp.finfo(value.dtype).eps * jnp.abs(value)
    curvatures = jnp.where(unfelt & ~descent.noise.wide, 0, curvatures)
    gradient = second - curvatures / 2
    is_convex = curvatures > 0
    # Where one point gave +inf or NaN, use the other's slope, and go half as far as that point.
    walled = ~(jnp.abs(curvatures) < jnp.finfo(value.dtype).max / 8)
    gradient = jnp.where(walled, jnp.where(first < second, first * ratios, second), gradient)
    curvatures = fusion_barrier(jnp.where(walled, 2 * jnp.abs(gradient), jnp.abs(curvatures)))
    gradient = fusion_barrier(gradient)
    wide = descent.noise.wide

    # `fun` may be linear along an edge by accident. So raise the curvature until no variable's move
    # exceeds its typical step, or predicts a reduction above |f|, which no sum of squares could
    # give.
    step = model.reach / jnp.abs(ratios)
    step *= jnp.where(
        is_convex & (jnp.abs(gradient) < _MOST_STEPS * step * curvatures), _MOST_STEPS, 1
    )
    size = _size(descent, jnp.max(jnp.abs(first)) * model.reach)
    opening = jnp.maximum(
        curvatures, jnp.abs(gradient) * jnp.maximum(1 / step, jnp.abs(gradient) / size / 2)
    )
    reduction = jnp.sum(jnp.where(probed, gradient * (gradient / opening), 0))
    opening = jnp.maximum(opening, _LEAST_SHARE_OF_CURVATURE * reduction / step**2)
    curvature = jnp.where(wide, model.curvature, jnp.min(jnp.where(probed, opening, jnp.inf)))

    stretch = jnp.minimum(_MOST_STRETCH, jnp.maximum(1, 1 / descent.spans(simplex.edges)))
    curvatures = jnp.where(wide, jnp.maximum(curvatures, curvature / stretch**2), opening)
    factors = jnp.where(probed, jnp.sqrt(curvature / curvatures), 1)
    return Derivatives(gradient, fusion_barrier(factors), curvature)
