"""From the model to the next trial, and to what it says of the minimum.

Near a bound the damping gains the term of Coleman and Li (1996), so that a step bends away from a
face, rather than stick to the first that it meets.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rpss_jax._base.algebra import diagonal
from rpss_jax._base.shapes import Flag, Scalar, Vector
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.space import Space
from rpss_jax._solvers.fitting.linear import solved, spread
from rpss_jax._solvers.fitting.state import FIRST_DAMPING, SLIGHT, Newton, Progress, Trial, inwards

_TO_A_BOUND = 0.99  # of the way, at most, until what is left to gain there is slight
# The first probes are made again if the right ones are this much shorter or longer.
_TOO_LONG, _TOO_SHORT = 16, 300
FAR_ABOVE = 0.01  # a predicted reduction of this share of the value is no rounding error
_MOST_STEPS = 1000


class Forecast(NamedTuple):
    """What the model says without damping."""

    reduction: Scalar
    step: Vector
    inflation: Scalar  # the most by which the other variables magnify one's variance
    feels_a_bound: Flag  # whether one that it has not reached still shapes the step
    spread: Array  # of the variables; NaN unless it is accurate


def aimed(newton: Newton, space: Space, exact: bool) -> tuple[Newton, Forecast]:
    """With the next trial laid out."""
    x, model, progress = newton.x, newton.model, newton.progress
    root = jnp.sqrt(newton.eps)
    fourth_root = jnp.sqrt(root)
    moving, barrier = space.free & model.felt, jnp.zeros_like(x)
    if space.bounded:
        room = jnp.abs(_downhill_bound(newton, space) - x)
        moving &= room > 0
        barrier = jnp.where(moving, jnp.abs(model.gradient) * model.lengths / room, 0)
    sizes = jnp.maximum(jnp.abs(x), newton.typical(space))
    undamped, inverse = solved(model, barrier, moving)
    damped, _ = solved(model, barrier + _damping(newton, sizes, moving), moving)

    wanted = root * newton.terms  # the change in the residuals that a probe should make
    probes = jnp.where(model.felt, wanted * model.lengths, jnp.inf)
    probes = fusion_barrier(jnp.minimum(probes, fourth_root * sizes))
    least = jnp.where(moving, jnp.minimum(probes / fourth_root, fourth_root * sizes), 0)
    trial = _in_the_box(newton, x + _nudged(newton, damped * model.lengths, least), barrier, space)
    made = jnp.abs(newton.trial.probes)
    misfits = space.free & ((made > _TOO_LONG * probes) | (_TOO_SHORT * made < probes))
    resizes = fusion_barrier((progress.steps <= 0) & misfits.any() & (not exact))
    trial = fusion_barrier(jnp.where(resizes, x, trial))
    reduction = model.reduction(jnp.where(moving, (trial - x) / model.lengths, 0))

    # A probe that changed the residuals too little has measured mostly their rounding.
    noisiness = 1 if exact else jnp.maximum(1, wanted / model.changes) ** 2
    inflation = jnp.where(moving, diagonal(inverse) * noisiness, 1)
    inflation = fusion_barrier(jnp.max(jnp.where(space.free & ~model.felt, jnp.inf, inflation)))
    shaping = jnp.max(barrier * diagonal(inverse))
    # The probes are wrong by √ε, and inflation magnifies that.
    is_accurate = (inflation * fourth_root * jnp.sqrt(fourth_root) < 1.5) & (shaping < 10 * SLIGHT)
    is_accurate = fusion_barrier(is_accurate & (root < SLIGHT))
    forecast = Forecast(
        reduction=-jnp.sum(undamped * model.gradient),
        step=undamped * model.lengths,
        inflation=inflation,
        feels_a_bound=shaping > 0.1,
        spread=jnp.where(is_accurate, spread(model, inverse), jnp.nan),
    )
    progress = _noted(newton, forecast.reduction)
    return newton._replace(
        trial=Trial(trial, inwards(trial, probes, space), reduction, newton.trial.alone),
        progress=progress._replace(
            steps=jnp.where(resizes, progress.steps, jnp.maximum(progress.steps, 1))
        ),
    ), forecast


def _damping(newton: Newton, sizes: Vector, moving: Array) -> Vector:
    """Marquardt's lets a variable leap where it has little effect. The cautious one does not."""
    lengths = newton.model.lengths
    sizes = jnp.where(
        newton.start == 0, sizes, jnp.maximum(jnp.abs(newton.x), jnp.abs(newton.start))
    )
    shares = jnp.where(moving, lengths / sizes, jnp.inf)
    weights = jnp.where(newton.cautious, shares / jnp.min(shares), lengths / newton.shortest)
    return newton.damping * jnp.where(moving, jnp.minimum(weights, 1 / newton.eps) ** 2, 0)


def _nudged(newton: Newton, step: Vector, least: Vector) -> Vector:
    """A start may lie on a ridge of symmetry, where no gradient leads off. So all must move."""
    is_first = (newton.progress.steps <= 1) & (newton.progress.agreed > 0)
    return jnp.where(is_first & (jnp.abs(step) < least), jnp.where(step < 0, -least, least), step)


def _in_the_box(newton: Newton, trial: Vector, barrier: Vector, space: Space) -> Vector:
    if not space.bounded:
        return trial
    x, model, bound = newton.x, newton.model, _downhill_bound(newton, space)
    least, most = (x + _TO_A_BOUND * (side - x) for side in (space.lower, space.upper))
    is_slight = jnp.abs((bound - x) * model.gradient) < SLIGHT * model.value * model.lengths
    lands = (barrier > 1) & is_slight & (newton.factor == 2)  # but not again after a rejection
    return space.clip(jnp.where(lands, bound, jnp.clip(trial, least, most)))


def _downhill_bound(newton: Newton, space: Space) -> Vector:
    return jnp.where(newton.model.gradient < 0, space.upper, space.lower)


def _noted(newton: Newton, reduction: Scalar) -> Progress:
    progress, value = newton.progress, newton.model.value
    # Rounding can make a singular model's reduction negative, and that is below its own quarter.
    nears = (reduction >= 0) & (reduction < progress.reduction / 4)
    falls = (value < (1 - SLIGHT) * progress.value) | nears
    # In a narrow, curved valley each step gains next to nothing, but the simplex would take its
    # floor for a minimum. So the last attempt goes on, while the model sees much to gain.
    creeps = (reduction > FAR_ABOVE * value) & (value < progress.value - newton.rounding)
    falls |= creeps & (newton.attempt == len(FIRST_DAMPING) - 1) & (progress.steps < _MOST_STEPS)
    falls = fusion_barrier(falls)
    return progress._replace(
        # Never upwards, or a cycle of steps would pass for progress.
        value=jnp.where(falls, jnp.minimum(value, progress.value), progress.value),
        reduction=jnp.where(falls, reduction, progress.reduction),
        idle=jnp.where(falls, 0, progress.idle + 1),
    )
