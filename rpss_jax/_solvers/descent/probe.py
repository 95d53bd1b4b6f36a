"""The quasi-Newton iteration, in which a tiny simplex measures a finite-difference gradient.

The module's name is our word for one finite-difference step. Each regroup here updates the model
with the new gradient, and then chooses between a line search, the convergence check, and the
fallbacks for a model that has failed.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

from rpss_jax._base.arrays import Flag, Scalar, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._solvers.descent import check, crawl, line_search, noise, pair, survey
from rpss_jax._solvers.descent.model import Derivatives, forward_differences, learn
from rpss_jax._solvers.descent.state import (
    PAIR,
    PROBE,
    STEP,
    Context,
    Descent,
    Judged,
    LineSearch,
    running,
)
from rpss_jax._solvers.tolerances import noise_slack, value_tolerance

# The limit on `Noise.idle`. Wide differences give up after three iterations without an improvement,
# or six while their edges are being resized.
_MOST_IDLE = 6
_RESIZING = 2.5  # the edges count as being resized if one changes by more than this factor
_DOUBT = 16  # the iteration divides a tolerance that the user gave by this factor
_STALE = 4  # the noise is estimated again once |f| has changed by this factor


def regroup(descent: Descent, context: Context) -> Judged:
    """Update the model, and start the next line search if the iteration is still improving.

    If the model predicts a minimum here, check it. If the model has failed, look for the cause.
    """
    is_first = descent.model.curvature == 0
    context = _stricter(context)
    wide = descent.noise.wide
    felt = fusion_barrier(descent.simplex.is_felt)
    paired = wide | (is_first & context.careful)
    derivatives = select(paired, pair.derivatives(descent), forward_differences(descent))
    simplex, model, trial = learn(descent, derivatives)
    sound = (model.reduction < jnp.inf) & (model.curvature > 0) & (model.reach < jnp.inf)
    descent = _counted(descent, derivatives)
    stuck = jnp.where(wide, descent.noise.idle >= _MOST_IDLE, _is_stuck(descent, context))
    suspected = fusion_barrier(~wide & ~is_first & context.careful & noise.is_suspected(descent))
    gaining = fusion_barrier(sound & ~stuck & ~suspected)
    learnt = descent._replace(simplex=simplex, model=model)
    # A restart that sees no change along any edge is on a plateau, where the simplex search costs
    # less than a survey.
    is_partial = ~felt & (context.careful | descent.simplex.rises()[1].any())
    surveys = fusion_barrier(is_first & is_partial & ~descent.survey.made)
    opens = is_first & context.careful & ~descent.survey.made & ~surveys
    learnt = learnt._replace(scale=jnp.where(opens, pair.learnt_scale(descent), descent.scale))
    surveying = survey.instead(descent, jnp.where(paired, 1, descent.model.reach))
    descent = select(gaining | (wide & sound), learnt, descent)

    at_minimum = fusion_barrier(~is_first & ~suspected & _is_at_minimum(descent, gaining, context))
    checking = check.begin(descent, has_gradient=gaining & felt & ~wide)
    onward = select(
        gaining, _to_line_search(descent, trial), _after_model_failure(descent, suspected, context)
    )
    onward = select(surveys, surveying, onward)
    return running(select(at_minimum, checking, onward))


def _stricter(context: Context) -> Context:
    """Return the context with the user's tolerances tightened.

    The predicted reduction can be far too small, and a failed check costs more than another step.
    """
    space = context.space
    xtol, ftol = (None if each is None else each / _DOUBT for each in (space.xtol, space.ftol))
    return dataclasses.replace(context, space=dataclasses.replace(space, xtol=xtol, ftol=ftol))


def _is_stuck(descent: Descent, context: Context) -> Flag:
    """Return whether the last line search failed, or improved too little."""
    value = descent.simplex.values[0]
    last = descent.model
    slight = last.value - value <= value_tolerance(value, descent.height, context.space)
    # The model learns nothing from a move shorter than the difference steps, so a poor one would
    # repeat for ever.
    is_short = jnp.sum((descent.line.best_g * last.newton) ** 2) < 1
    slight |= is_short & (last.value - value < last.reduction / 4) & ~context.careful
    has_moved = last.curvature != 0
    return (descent.move == STEP) | (has_moved & (slight | line_search.was_jammed(descent.line)))


def _counted(descent: Descent, derivatives: Derivatives) -> Descent:
    """Return the descent with its count of iterations that did not beat the noise updated."""
    state = descent.noise
    value = descent.simplex.values[0]
    gained = value < state.lowest - descent.noise_level
    resizes = jnp.any((derivatives.factors > _RESIZING) | (derivatives.factors < 1 / _RESIZING))
    idle = jnp.where(gained, 0, state.idle + jnp.where(resizes, 1, 2).astype(np.int32))
    lowest = jnp.where(gained, value, state.lowest)
    return descent._replace(noise=state._replace(idle=idle, lowest=lowest))


def _is_at_minimum(descent: Descent, gaining: Flag, context: Context) -> Flag:
    """Return whether the model predicts a minimum here, within the tolerances.

    The test is looser where rounding or noise keeps the iteration from improving any further.
    """
    model = descent.model
    slack = jnp.where(gaining, 1, noise_slack(model.value))
    near = descent.is_near(model.reduction, model.step, context.space, slack)
    within_noise = (descent.noise.idle > 0) & (near | (model.reduction < descent.noise_level / 4))
    return jnp.where(descent.noise.wide, within_noise | (~gaining & ~_is_stale(descent)), near)


def _is_stale(descent: Descent) -> Flag:
    """Return whether |f| has changed so much that the noise estimate is out of date."""
    then = jnp.abs(descent.noise.read_at)
    now = jnp.abs(descent.simplex.values[0])
    return (then > _STALE * now) | (now > _STALE * then)


def _to_line_search(descent: Descent, g: Scalar) -> Descent:
    """Return the descent, set to begin a line search with the step length `g`."""
    value = descent.simplex.values[0]
    trials = jnp.int32(line_search.MOST_TRIALS)
    wide = descent.noise.wide
    # In noise the gradient is more reliable than a single value. So the trial goes at least half a
    # difference step, where a valley would show, and may be slightly higher.
    g = jnp.where(wide, jnp.maximum(g, 0.5 / jnp.sqrt(jnp.sum(descent.model.newton**2) + 1e-6)), g)
    to_beat = jnp.where(wide, value + 2 * descent.noise_level, value)
    return descent._replace(
        phase=jnp.where(wide, PAIR, PROBE),
        move=jnp.asarray(STEP),
        line=LineSearch(g, jnp.zeros_like(value), to_beat, trials),
        noise=descent.noise._replace(filled=jnp.int32(0)),
    )


def _after_model_failure(descent: Descent, suspected: Flag, context: Context) -> Descent:
    """Return the descent after a failure of its model, set to estimate the noise.

    A descent that is not careful, such as most restarts, starts the simplex search at once instead.
    """
    model = descent.model
    state = descent.noise
    broken = jnp.where(suspected | state.wide, 0, model.reduction / jnp.abs(model.value))
    descent = descent._replace(noise=state._replace(reduction=jnp.fmax(state.reduction, broken)))
    reduction = jnp.where(suspected, model.reduction, jnp.inf)
    descent = descent._replace(model=descent.model._replace(reduction=reduction))
    return select(context.careful, noise.begin(descent, suspected), crawl.begin(descent, context))
