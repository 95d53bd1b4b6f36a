"""Two probes along each edge, which give its curvature as well as its slope.

A descent opens with a tiny probe and a longer one, and so learns each variable's scale before it
takes a step. In noise, every gradient comes from two wide probes, one to each side.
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

# The longer probe is to change the value by this share, within this share of a typical step.
_CHANGE, _LONGEST = 0.03, 0.25
# A variable that seems to matter little still gets this share of the curvature, or it would leap.
_LEAST_SHARE_OF_CURVATURE = 0.01
_MOST_STEPS = 8  # typical ones in the first move, if a parabola has its foot within them
_MOST_DISPARITY = 30  # between two variables' steps, as `fun` feels them
_MOST_STRETCH = 4  # of a wide edge, in one iteration


def regroup(descent: Descent, context: Context) -> Judged:
    """The first probes are in. Lay out the second."""
    simplex, model, wide = descent.simplex, descent.model, descent.noise.wide
    value = simplex.values[0]
    rises = jnp.where(simplex.probed, simplex.values - value, 0)
    ratios = fusion_barrier(jnp.where(wide, -1, _longer(descent, rises)))
    felt = fusion_barrier(simplex.rises()[1].any())
    descent = select(descent.height == PENDING, _opened(descent, felt), descent)
    second = descent._replace(
        model=model._replace(newton=-model.newton),  # only wide probes have one, and they turn
        pair=Pair(rises, ratios),
    ).filling(PROBE, simplex.resized(ratios[:, None]))
    # If a survey was felt and the probes are not, `fun` has steps, as printed digits do.
    unfelt = select(descent.survey.made, noise.begin(descent), survey.instead(descent, model.reach))
    # A line search that failed has left the first probes unmeasured.
    again = descent.filling(PAIR, simplex.resized(jnp.ones_like(value)))
    return running(select(descent.move == STEP, again, select(felt | wide, second, unfelt)))


def learnt_scale(descent: Descent) -> Vector:
    """The typical steps, cut for a variable that `fun` feels far more than it does another.

    Such a one mostly has an offset, like the centre of a narrow peak, so its size tells nothing.
    """
    lengths = relative(descent.simplex.extent, descent.scale)
    shares = jnp.minimum(1, _MOST_DISPARITY * lengths / jnp.max(lengths))
    return jnp.where(lengths > 0, shares, 1) * descent.scale


def _opened(descent: Descent, felt: Scalar) -> Descent:
    """The first probes stand in for a survey."""
    value = descent.simplex.values[0]
    return descent._replace(survey=descent.survey._replace(value=value, varied=felt), height=value)


def _longer(descent: Descent, rises: PerVertex) -> PerVertex:
    """The second probes as multiples of the first: downhill, and as far as is still local."""
    size = _size(descent, jnp.max(jnp.abs(rises)) * descent.model.reach)
    ratios = jnp.minimum(_CHANGE * size / jnp.abs(rises), _LONGEST * descent.model.reach)
    ratios = jnp.maximum(ratios, finest_factors(descent.simplex, descent.scale))
    ratios = jnp.where(rises > 0, -ratios, jnp.where(jnp.abs(ratios - 1) < 0.5, -1, ratios))
    return jnp.where(descent.simplex.probed, ratios, -1)


def _size(descent: Descent, change: Scalar) -> Scalar:
    """The value's size, unless it is zero by accident, beside the `change` over a step."""
    size = jnp.abs(descent.simplex.values[0])
    return jnp.where(size > jnp.finfo(size.dtype).eps * change, size, change)


def derivatives(descent: Descent) -> Derivatives:
    """From the parabola through both probes of each edge."""
    simplex, model, (first, ratios) = descent.simplex, descent.model, descent.pair
    probed, value = simplex.probed, simplex.values[0]
    second = jnp.where(probed, simplex.values - value, 0)
    curvatures = 2 * (first * ratios - second) / (1 / ratios - 1)
    # A tiny probe that was not felt tells nothing of the curvature.
    unfelt = jnp.abs(first) <= 16 * jnp.finfo(value.dtype).eps * jnp.abs(value)
    curvatures = jnp.where(unfelt & ~descent.noise.wide, 0, curvatures)
    gradient, is_convex = second - curvatures / 2, curvatures > 0
    # Where a probe met a wall, keep to the other's slope, and go half as far as the wall.
    walled = ~(jnp.abs(curvatures) < jnp.finfo(value.dtype).max / 8)
    gradient = jnp.where(walled, jnp.where(first < second, first * ratios, second), gradient)
    curvatures = fusion_barrier(jnp.where(walled, 2 * jnp.abs(gradient), jnp.abs(curvatures)))
    gradient, wide = fusion_barrier(gradient), descent.noise.wide

    # An edge may be straight here by accident. So no variable's step is longer than its typical
    # one, nor promises more than the value, as no sum of squares could.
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
