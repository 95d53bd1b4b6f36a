"""The line search along the model's Newton step, by repeated parabolic interpolation."""

import jax.numpy as jnp
import numpy as np

from rpss_jax._base.arrays import Flag, PerPoint, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._solvers.descent.state import FILL, Descent, LineSearch, Told, known, lowest_trial
from rpss_jax._solvers.secant import parabola_minimum

MOST_TRIALS = 10  # the limit on the trials of one line search
_JAMMED_TRIALS = 8  # a search that has backtracked for this many trials is taken to be at a kink
_TRIALS_IN_NOISE = 4  # the limit on the trials in noise
_SHORTEST = 0.1  # the smallest ratio of a trial's step length to the one before
_LONGEST = 4  # the largest such ratio
# An improving trial ends the search if its parabola's minimum is within this fraction of it.
_NEAR = 0.3
# The same for a hasty search, which accepts any improvement from its second trial on.
_NEAR_IF_HASTY = 0.05


def lengths(descent: Descent, count: int) -> PerPoint:
    """Return the step lengths g of a tick's `count` trials.

    Spare candidates try 1/2, 2, 1/4, 4 and so on times the first, more closely spaced beyond 8.
    """
    powers = np.array([(index + 1) // 2 * (-1) ** index for index in range(count)])
    return descent.line.g * (2.0 ** (powers * min(1, 8 / count))).astype(descent.line.g.dtype)


def tell(descent: Descent, values: PerPoint, active: Flag, hasty: bool) -> Told:
    """Record the best trial, and choose the next step length from the parabola through it.

    When another trial would be pointless, the simplex moves to the best one. If none has improved,
    the descent waits for a regroup instead. Nothing changes unless `active` is true.
    """
    simplex = descent.simplex
    line = descent.line
    model = descent.model
    value, g = lowest_trial(known(values), lengths(descent, len(values)))
    # This is the decrease if the slope at the start had held.
    fall = 2 * model.reduction * g
    ratio = jnp.clip(parabola_minimum(value - model.value, fall, _LONGEST), _SHORTEST, _LONGEST)
    ratio = fusion_barrier(ratio)
    better = value < line.best_value
    near = jnp.abs(ratio - 1) < (_NEAR_IF_HASTY if hasty else _NEAR)
    if hasty:  # a second trial fits before the next regroup; a third would cost a wait
        near |= line.trials_left < MOST_TRIALS
    over = jnp.where(better, near, line.best_g > 0) | (line.trials_left == 1)
    over |= descent.noise.wide & (line.trials_left <= MOST_TRIALS + 1 - _TRIALS_IN_NOISE)
    over = fusion_barrier(active & over)
    best = jnp.where(better, g, line.best_g), jnp.minimum(value, line.best_value)
    line = select(active, LineSearch(g * ratio, *best, line.trials_left - 1), line)

    arrived = fusion_barrier(over & (line.best_g > 0))
    simplex = simplex._replace(
        origin=jnp.where(arrived, simplex.origin + line.best_g * model.step, simplex.origin),
        values=jnp.where(arrived, simplex.unmeasured(line.best_value), simplex.values),
    )
    move = jnp.where(arrived, FILL, descent.move)
    return Told(descent._replace(simplex=simplex, move=move, line=line), over & ~arrived, over)


def was_jammed(line: LineSearch) -> Flag:
    """Return whether the last line search backtracked for many trials.

    At a kink, such line searches can go on for ever, each improving by next to nothing.
    """
    backed_off = line.g < jnp.minimum(line.best_g, 1)
    return backed_off & (line.trials_left <= MOST_TRIALS - _JAMMED_TRIALS)
