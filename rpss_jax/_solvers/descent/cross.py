"""The cross terms of the Hessian, which reveal valleys that lie between the edges.

`fun` can rise along every edge, and yet fall a long way between them. That is harmless when the
predicted reduction is tiny, as in float64. Otherwise, proving a minimum needs the whole Hessian. It
is measured one row at a time, at the sums of two edges. Each row makes the later edges conjugate to
its own, as in Cholesky's method. So no matrix is stored, and the conjugate edges that remain are a
better model.
"""

import jax.numpy as jnp
import numpy as np

from rpss_jax._base import operations
from rpss_jax._base.arrays import Flag, PerVertex, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._solvers.descent import crawl, noise
from rpss_jax._solvers.descent.model import as_probes
from rpss_jax._solvers.descent.state import (
    CROSS,
    PAIR,
    PENDING,
    PROBE,
    Context,
    Descent,
    Judged,
    Simplex,
)
from rpss_jax._solvers.lane import code
from rpss_jax._solvers.tolerances import noise_slack, step_tolerance, value_tolerance
from rpss_jax._status import Status

# Below this relative tolerance the cross terms are skipped, since no valley that the dtype can
# represent hides much behind so small a reduction.
_SAFE_TOLERANCE = 1e-10
# Below this fraction of the model's curvature, an edge's measured curvature is mostly error.
_LEAST_CURVATURE = 1 / 10
_LEAST_PIVOT = 1 / 64  # the floor on an edge's curvature, as a fraction of the model's
# A direction is redundant if `fun` is level over this fraction of a typical step.
_LONG_EDGE = 0.2
# Noise alone can make short difference steps predict a reduction of this many times the noise.
_EXPLAINED = 1000
_MOST_REPAIRS = 4  # how often the edges may be made conjugate without an improvement


def is_needed(descent: Descent, context: Context) -> Flag:
    """Return whether noise or a loose tolerance calls for measuring the cross terms."""
    value = descent.simplex.values[0]
    space = context.space
    size = jnp.minimum(jnp.abs(value), descent.height - value)
    loose = value_tolerance(value, descent.height, space) > _SAFE_TOLERANCE * size
    if space.xtol is not None:
        loose |= space.xtol**2 > _SAFE_TOLERANCE
    return descent.noise.wide | (loose & (descent.simplex.size > 1))


def begin(descent: Descent, gradient: PerVertex, curvatures: PerVertex) -> Descent:
    """Return the descent, set to measure the first row of the Hessian.

    `gradient` and `curvatures` are the first and second derivatives along the edges.
    """
    simplex = descent.simplex
    is_long = descent.spans(descent.simplex.edges) > _LONG_EDGE
    curves = (curvatures > descent.model.curvature / 2) | is_long | ~simplex.probed
    smooth = curves.all() | ~descent.noise.wide
    cross = descent.cross._replace(
        gradient=gradient, curvatures=curvatures, pivot=jnp.int32(1), smooth=smooth
    )
    return descent._replace(cross=cross).filling(CROSS, _summed(descent.simplex, cross.pivot))


def regroup(descent: Descent, context: Context) -> Judged:
    """Make the later edges conjugate to the pivot's, and after the last row test for a minimum."""
    simplex = descent.simplex
    cross = descent.cross
    gradient = cross.gradient
    curvatures = cross.curvatures
    later = _after(simplex, cross.pivot)
    slope, pivot = (
        operations.read_row(each[:, None], cross.pivot)[0] for each in (gradient, curvatures)
    )
    rises = simplex.values - simplex.values[0]
    mixed = jnp.where(later, rises - gradient - slope - (curvatures + pivot) / 2, 0)
    shares = fusion_barrier(mixed / jnp.maximum(pivot, _LEAST_CURVATURE * descent.model.curvature))
    edge = fusion_barrier(operations.read_row(simplex.edges, cross.pivot))
    edges = simplex.edges - jnp.where(later, 1 + shares, 0)[:, None] * edge[None, :]
    cross = cross._replace(
        gradient=fusion_barrier(gradient - shares * slope),
        curvatures=fusion_barrier(curvatures - shares * (2 * mixed - shares * pivot)),
        pivot=cross.pivot + 1,
    )
    # A point at which `fun` is +inf or NaN makes the Hessian meaningless.
    walled = fusion_barrier(
        ~(jnp.max(jnp.abs(shares)) < 1 / _LEAST_PIVOT) | jnp.isnan(shares).any()
    )
    conjugate = descent._replace(simplex=simplex._replace(edges=edges), cross=cross)
    onward = conjugate.filling(CROSS, _summed(conjugate.simplex, cross.pivot))
    is_last = cross.pivot >= simplex.size
    judged, holds = _judged(conjugate, context)
    status = jnp.where(is_last & holds & ~walled, code(Status.CONVERGED), code(Status.RUNNING))
    return select(walled, crawl.begin(descent, context), select(is_last, judged, onward)), status


def _after(simplex: Simplex, pivot: jnp.ndarray) -> PerVertex:
    """Return a mask of the rows in use that come after `pivot`."""
    return simplex.used & (jnp.arange(len(simplex.values), dtype=np.int32) > pivot)


def _summed(simplex: Simplex, pivot: jnp.ndarray) -> Simplex:
    """Return the simplex with the pivot's edge added to each later edge, whose value is pending.

    A simplex with only one edge has no later one, so that edge itself is evaluated again.
    """
    later = _after(simplex, pivot)
    edge = fusion_barrier(operations.read_row(simplex.edges, pivot))
    return simplex._replace(
        edges=simplex.edges + jnp.where(later[:, None], edge[None, :], 0),
        values=jnp.where(later | (simplex.probed & (simplex.size == 1)), PENDING, simplex.values),
    )


def _judged(descent: Descent, context: Context) -> tuple[Descent, Flag]:
    """Return the descent in its next phase, and whether the conjugate edges prove a minimum.

    If they show none, the quasi-Newton iteration resumes with them. If they show a doubtful one, or
    too many repairs have failed, the simplex search takes over.
    """
    simplex = descent.simplex
    cross = descent.cross
    space = context.space
    value = simplex.values[0]
    curvature = descent.model.curvature
    probed = simplex.probed
    lengths = descent.spans(simplex.edges)
    is_long = lengths > _LONG_EDGE
    curves = jnp.all((cross.curvatures > _LEAST_CURVATURE * curvature) | is_long | ~probed)
    curvatures = jnp.maximum(cross.curvatures, _LEAST_PIVOT * curvature)
    newton = fusion_barrier(jnp.where(probed, -cross.gradient / curvatures, 0))
    gain = jnp.sum(curvatures * newton * newton) / 2
    step = jnp.sum(newton[:, None] * simplex.edges, axis=0)

    least = jnp.maximum(value_tolerance(value, descent.height, space), descent.noise_level)
    repairs = jnp.where(cross.value - value > 4 * least, 1, cross.repairs + 1)
    exhausted = repairs > _MOST_REPAIRS
    # Allow at once for the rounding inside `fun`, but for that of a constant offset only after the
    # repairs have failed.
    height = jnp.where(exhausted, jnp.inf, descent.height)
    fall = jnp.minimum(jnp.abs(value), height - value)
    rounding = value_tolerance(
        fall, jnp.inf, space.with_default_tolerances(), noise_slack(value) / 4
    )
    near = gain <= jnp.maximum(least, rounding)
    near |= jnp.all(jnp.abs(step) <= step_tolerance(simplex.origin, descent.scale, space) / 4)
    holds = fusion_barrier(curves & near)
    # Noise beyond rounding may be a ripple or kinks, and so may a failure of the model that is too
    # large for the noise to explain. Then only a survey can confirm the minimum.
    is_explained = descent.noise.reduction < _EXPLAINED * descent.noise.share
    is_sure = (
        (is_explained | ~descent.noise.wide)
        & descent.noise_is_rounding
        & cross.smooth
        & ~descent.survey.flat.any()
    )

    factors = jnp.sqrt(curvature / curvatures)
    factors = jnp.where(probed, jnp.minimum(factors, jnp.maximum(1, 2 * _LONG_EDGE / lengths)), 1)
    descent = descent._replace(
        simplex=simplex.resized(fusion_barrier(factors)[:, None]),
        cross=cross._replace(repairs=repairs, value=value),
        model=descent.model._replace(value=jnp.full_like(value, jnp.inf)),
        line=descent.line._replace(best_g=jnp.zeros_like(value)),
        noise=descent.noise._replace(idle=jnp.int32(0)),
    )
    simplex, model = as_probes(descent.simplex, descent.model, descent.scale)
    repaired = descent._replace(model=model).filling(PROBE, simplex)
    repaired = select(context.careful & (repairs > 1), noise.begin(descent), repaired)
    repaired = select(descent.noise.wide, descent.filling(PAIR, descent.simplex), repaired)
    return select(
        holds | exhausted | ~cross.smooth, crawl.begin(descent, context), repaired
    ), holds & is_sure
