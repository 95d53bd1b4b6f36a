"""The check: longer edges, to both sides, test the minimum that the model sees."""

import jax.numpy as jnp
import numpy as np

from rpss_jax._base.arrays import Flag, PerPoint, PerVertex, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._solvers.descent import crawl, cross, noise
from rpss_jax._solvers.descent.state import (
    CHECK,
    FILL,
    STEP,
    Check,
    Context,
    Descent,
    Judged,
    Pair,
    known,
)
from rpss_jax._solvers.lane import code
from rpss_jax._status import Status

# A check begins on the side where the probes saw each edge fall, or else on either.
_EITHER_SIDE, _LOWER_SIDE, _OTHER_SIDE = np.arange(3, dtype=np.int32)
_PAST_THE_MINIMUM = 8  # an edge reaches at least so many times as far as the model's step
_PAST_WIDE_PROBES = 4  # at one length alone, a kink would pass for a parabola
_SLACK = 32  # on the tolerances, for the gain that the parabolas still show
# These bound what is measured, as multiples of the model's curvature. It predicts a rise of 1/2
# to each side, and so a second difference of 1. BFGS learns the curvature only roughly, so both
# sides together get a wide range. One side alone must fit more closely.
_LEAST_CURVATURE, _MOST_CURVATURE = 1 / 20, 50
_LEAST_RISE, _MOST_RISE = 1 / 8, 2


def begin(descent: Descent, has_gradient: Flag) -> Descent:
    """`has_gradient` says that the probes just measured the slope along every edge."""
    simplex, model = descent.simplex, descent.model
    # At least so much longer than the probes, that the curvature stands far out of the rounding.
    least = float(jnp.finfo(model.value.dtype).eps) ** -0.125
    factor = jnp.maximum(least, _PAST_THE_MINIMUM * jnp.max(jnp.abs(model.newton)))
    widest = jnp.where(descent.noise_is_rounding, _PAST_WIDE_PROBES, 1)
    factor = fusion_barrier(jnp.where(descent.noise.wide, widest, factor))
    # The model's step is taken too, as far as an edge reaches, and well beyond its end.
    beyond = jnp.maximum(factor / jnp.sqrt(jnp.sum(model.newton**2)), _PAST_THE_MINIMUM)
    side = jnp.where(has_gradient, _LOWER_SIDE, _EITHER_SIDE)
    curvature = model.curvature * factor * factor
    return descent._replace(
        simplex=simplex.resized(jnp.where(model.newton < 0, -factor, factor)[:, None]),
        phase=jnp.asarray(CHECK),
        move=jnp.where((beyond < jnp.inf) & ~descent.noise.wide, STEP, FILL),
        model=model._replace(
            curvature=curvature, newton=jnp.abs(model.newton) / factor, reach=model.reach / factor
        ),
        line=descent.line._replace(g=beyond),
        check=Check(side, jnp.full_like(factor, jnp.inf)),
    )


def tell_overshoot(descent: Descent, values: PerPoint, active: Flag) -> Descent:
    overshoot = jnp.where(active, known(values[0]), descent.check.overshoot)
    move = jnp.where(active, FILL, descent.move)
    return descent._replace(move=move, check=descent.check._replace(overshoot=overshoot))


def regroup(descent: Descent, context: Context) -> Judged:
    """Converge if the model holds. Else measure the other side or, after that, crawl."""
    simplex, model, check, wide = descent.simplex, descent.model, descent.check, descent.noise.wide
    value, is_last = simplex.values[0], check.side == _OTHER_SIDE
    rises = jnp.where(simplex.probed, simplex.values - value, 0)
    holds = is_last & _holds_on_both_sides(descent, rises, context)
    holds |= (check.side == _LOWER_SIDE) & _holds_on_one_side(descent, rises)
    turned = descent._replace(
        simplex=simplex.resized(jnp.asarray(-1, value.dtype)),
        check=check._replace(side=jnp.asarray(_OTHER_SIDE)),
        pair=Pair(rises, jnp.full_like(rises, -1)),
    )
    failed = select(context.careful & ~wide, noise.begin(descent), crawl.begin(descent, context))
    gradient = jnp.where(is_last, (rises - descent.pair.rises) / 2, -model.curvature * model.newton)
    crosses = cross.is_needed(descent, context) & (holds | (is_last & wide))
    crossing = cross.begin(descent, gradient, 2 * (rises - gradient))
    # The edges of a flat simplex all see the same rise, and miss the slope between them.
    holds &= check.overshoot - value > _LEAST_CURVATURE / 2 * model.curvature
    # Only a survey can tell whether the variables that were flat still are.
    holds, is_partial = fusion_barrier(holds & ~crosses), descent.survey.flat.any()
    status = jnp.where(holds & ~is_partial, code(Status.CONVERGED), code(Status.RUNNING))
    onward = select(jnp.where(holds, is_partial, is_last), failed, turned)
    return select(fusion_barrier(crosses), crossing, onward), status


def _holds_on_one_side(descent: Descent, rises: PerVertex) -> Flag:
    """The probes saw `fun` rise to one side. If it does to this one too, the minimum is between."""
    curvature = descent.model.curvature
    as_modelled = (rises > _LEAST_RISE * curvature) & (rises < _MOST_RISE * curvature)
    return jnp.all(as_modelled | ~descent.simplex.probed)


def _holds_on_both_sides(descent: Descent, rises: PerVertex, context: Context) -> Flag:
    """At a minimum, `fun` is a parabola along each edge, with its foot at the origin."""
    simplex, curvature, first = descent.simplex, descent.model.curvature, descent.pair.rises
    second = rises + first
    foot = jnp.where(simplex.probed, (first - rises) / second / 2, 0)
    gain, step = jnp.sum(second * foot * foot / 2), jnp.max(jnp.abs(foot)) * simplex.extent
    as_modelled = (second > _LEAST_CURVATURE * curvature) & (second < _MOST_CURVATURE * curvature)
    near = descent.is_near(gain, step, context.space, _SLACK)
    return near & jnp.all(as_modelled | ~simplex.probed)
