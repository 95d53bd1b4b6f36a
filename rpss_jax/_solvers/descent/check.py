"""The convergence check, which tests the model's minimum with longer steps along each edge.

It evaluates one point well beyond the Newton step, then one side of each edge and, if that is not
conclusive, the other side. The descent has converged if `fun` rises roughly as the model predicts.
"""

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

# The values of `Check.side`. A check begins on the downhill side of each edge if the last gradient
# is reliable, and otherwise on an arbitrary side.
_EITHER_SIDE, _LOWER_SIDE, _OTHER_SIDE = np.arange(3, dtype=np.int32)
_PAST_THE_MINIMUM = 8  # an edge reaches at least this many times as far as the Newton step
# The factor on wide difference steps. At one length alone, a kink would pass for a parabola.
_PAST_WIDE_PROBES = 4
_SLACK = 32  # the factor on the tolerances for the reduction that the parabolas still predict
# These bound what is measured, as multiples of the model's curvature. It predicts a rise of 1/2
# to each side, and so a second difference of 1. BFGS learns the curvature only roughly, so both
# sides together get a wide range. One side alone must fit more closely.
_LEAST_CURVATURE = 1 / 20
_MOST_CURVATURE = 50
_LEAST_RISE = 1 / 8
_MOST_RISE = 2


def begin(descent: Descent, has_gradient: Flag) -> Descent:
    """Return the descent at the start of a check, with its edges enlarged and facing downhill.

    `has_gradient` says that the finite differences have just measured the slope along every edge.
    """
    simplex = descent.simplex
    model = descent.model
    # Enlarge the edges at least this much, so that the curvature far exceeds the rounding error.
    least = float(jnp.finfo(model.value.dtype).eps) ** -0.125
    factor = jnp.maximum(least, _PAST_THE_MINIMUM * jnp.max(jnp.abs(model.newton)))
    widest = jnp.where(descent.noise_is_rounding, _PAST_WIDE_PROBES, 1)
    factor = fusion_barrier(jnp.where(descent.noise.wide, widest, factor))
    # One more point lies along the Newton step, at an edge's length and well past the minimum.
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
    """Record the value beyond the model's minimum, and go on to the edges, if `active`."""
    overshoot = jnp.where(active, known(values[0]), descent.check.overshoot)
    move = jnp.where(active, FILL, descent.move)
    return descent._replace(move=move, check=descent.check._replace(overshoot=overshoot))


def regroup(descent: Descent, context: Context) -> Judged:
    """Declare convergence if the model holds, or else evaluate the other side of the edges.

    If both sides fail, the descent estimates the noise or starts the simplex search. If the edges
    alone cannot prove a minimum, it goes on to the cross terms.
    """
    simplex = descent.simplex
    model = descent.model
    check = descent.check
    wide = descent.noise.wide
    value = simplex.values[0]
    is_last = check.side == _OTHER_SIDE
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
    # The edges of a nearly degenerate simplex can all rise, and miss the slope between them.
    holds &= check.overshoot - value > _LEAST_CURVATURE / 2 * model.curvature
    # Only a survey can tell whether the variables that were flat still are.
    holds = fusion_barrier(holds & ~crosses)
    is_partial = descent.survey.flat.any()
    status = jnp.where(holds & ~is_partial, code(Status.CONVERGED), code(Status.RUNNING))
    onward = select(jnp.where(holds, is_partial, is_last), failed, turned)
    return select(fusion_barrier(crosses), crossing, onward), status


def _holds_on_one_side(descent: Descent, rises: PerVertex) -> Flag:
    """Return whether `fun` rises along every edge about as much as the model predicts.

    The finite differences showed that it rises to the opposite side, so the minimum lies between.
    """
    curvature = descent.model.curvature
    as_modelled = (rises > _LEAST_RISE * curvature) & (rises < _MOST_RISE * curvature)
    return jnp.all(as_modelled | ~descent.simplex.probed)


def _holds_on_both_sides(descent: Descent, rises: PerVertex, context: Context) -> Flag:
    """Return whether each edge's parabola curves as modelled and is lowest near the origin."""
    simplex = descent.simplex
    curvature = descent.model.curvature
    first = descent.pair.rises
    second = rises + first
    minimizer = jnp.where(simplex.probed, (first - rises) / second / 2, 0)
    gain = jnp.sum(second * minimizer * minimizer / 2)
    step = jnp.max(jnp.abs(minimizer)) * simplex.extent
    as_modelled = (second > _LEAST_CURVATURE * curvature) & (second < _MOST_CURVATURE * curvature)
    near = descent.is_near(gain, step, context.space, _SLACK)
    return near & jnp.all(as_modelled | ~simplex.probed)
