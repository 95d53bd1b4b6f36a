"""The line search along the model's step."""

import jax.numpy as jnp
import numpy as np

from rpss_jax._base.arrays import Flag, PerPoint, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._solvers.descent.state import FILL, Descent, LineSearch, Told, known, lowest_trial
from rpss_jax._solvers.secant import parabola_minimum

MOST_TRIALS = 10
_JAMMED_TRIALS, _TRIALS_IN_NOISE = 8, 4
_SHORTEST, _LONGEST = 0.1, 4  # a trial's g, as a multiple of the one before
# A trial is near enough if the parabola through it has its foot within this fraction of it.
_NEAR, _NEAR_IF_HASTY = 0.3, 0.05


def lengths(descent: Descent, count: int) -> PerPoint:
    """The g of a tick's trials. Spare candidates try 1/2, 2, 1/4, 4 and so on times the first."""
    powers = np.array([(index + 1) // 2 * (-1) ** index for index in range(count)])
    return descent.line.g * (2.0 ** (powers * min(1, 8 / count))).astype(descent.line.g.dtype)


def tell(descent: Descent, values: PerPoint, active: Flag, hasty: bool) -> Told:
    """Keep the best trial, and aim the next by a parabola. When another is pointless, move."""
    simplex, line, model = descent.simplex, descent.line, descent.model
    value, g = lowest_trial(known(values), lengths(descent, len(values)))
    fall = 2 * model.reduction * g  # if the slope at the start had held
    ratio = jnp.clip(parabola_minimum(value - model.value, fall, _LONGEST), _SHORTEST, _LONGEST)
    ratio, better = fusion_barrier(ratio), value < line.best_value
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
    """At a kink, line searches can go on gaining next to nothing, each after many trials."""
    backed_off = line.g < jnp.minimum(line.best_g, 1)
    return backed_off & (line.trials_left <= MOST_TRIALS - _JAMMED_TRIALS)
