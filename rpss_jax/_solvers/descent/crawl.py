"""The crawl: the parametric simplex search, which only compares values."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import operations, random
from rpss_jax._base.arrays import Flag, PerPoint, Points, Scalar, Vector, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._solvers import starts
from rpss_jax._solvers.descent import survey
from rpss_jax._solvers.descent.state import (
    CRAWL,
    EXPAND,
    FILL,
    INSIDE,
    OUTSIDE,
    PENDING,
    REFLECT,
    SHRINK,
    Context,
    Crawl,
    Descent,
    Focus,
    Judged,
    Simplex,
    Told,
    known,
    lowest_trial,
)
from rpss_jax._solvers.lane import code
from rpss_jax._solvers.tolerances import QUIET, noise_slack, step_tolerance, value_tolerance
from rpss_jax._status import Status

# When a crawl is over: whether it has shown a minimum.
#
# A simplex can collapse anywhere, so only surveys that lead to nothing count. But a descent that
# keeps its best vertex can stick there each time, as it does where many kinks meet. So after one
# fruitless survey it sets out from aside, and must come back to the same value.


_FRUITLESS_SURVEYS = 2  # one to each side
_FRUITLESS_AT_A_WALL = 4  # where few directions lead on
_MOST_ASTRAY = 6
_REAL_GAIN = 16  # tolerances, in the value and in some variable
_REAL_GAIN_IN_NOISE = 4  # standard deviations


def has_gained(descent: Descent, blur: Scalar, context: Context) -> Flag:
    """Since the last survey. `blur` is the spread of values in a collapsed simplex."""
    x, value, last = descent.simplex.origin, descent.simplex.values[0], descent.survey
    least_step = step_tolerance(x, descent.scale, context.space)
    moved = jnp.any(jnp.abs(x - last.x) > _REAL_GAIN * least_step)
    return moved & (last.value - value > _least_gain(descent, blur, context))


def conclude(descent: Descent, gained: Flag, blur: Scalar, context: Context) -> Judged:
    """The descent with its next survey laid out, and its status."""
    x, value, last = descent.simplex.origin, descent.simplex.values[0], descent.survey
    slack = noise_slack(value)
    same_value = descent.is_near(value - last.value, x - last.x, context.space, slack)
    same_value |= value - last.value <= _least_gain(descent, blur, context)
    same_value |= value - last.value <= (descent.height - value) * jnp.finfo(x.dtype).eps
    astray = last.aside & ~gained & ~same_value
    is_quiet = (descent.noise.share < QUIET) & context.model
    counts = (last.fruitless <= 0) | jnp.where(last.aside, same_value, ~is_quiet)
    fruitless = jnp.where(gained, 0, last.fruitless + counts.astype(np.int32))
    counted = last._replace(
        fruitless=fruitless,
        walled=last.walled & ~gained,
        aside=(fruitless > 0) & is_quiet,
        astray=jnp.where(gained, 0, last.astray + astray.astype(np.int32)),
    )
    x, value = select(last.value < value, (last.x, last.value), (x, value))
    if context.best is not None:
        # Wide probes pass points that they do not keep, and the answer will be the lowest of all.
        best = context.space.from_user(context.best[0]), context.best[1]
        x, value = select((descent.noise.share > 0) & (best[1] < value), best, (x, value))
    simplex = descent.simplex._replace(origin=x, values=descent.simplex.unmeasured(value))
    varied = last.varied | (value < descent.height)
    status = jnp.where(counted.astray < _MOST_ASTRAY, code(Status.RUNNING), code(Status.STALLED))
    settled = jnp.where(varied, code(Status.CONVERGED), code(Status.FLAT))
    needed = jnp.where(counted.walled, _FRUITLESS_AT_A_WALL, _FRUITLESS_SURVEYS)
    status = jnp.where(counted.fruitless >= needed, settled, status)
    return survey.begin(descent._replace(simplex=simplex, survey=counted), context), status


def _least_gain(descent: Descent, blur: Scalar, context: Context) -> Scalar:
    tolerance = value_tolerance(descent.simplex.values[0], descent.height, context.space)
    noise = jnp.where(
        descent.noise.wide, _REAL_GAIN_IN_NOISE * descent.noise_level, _REAL_GAIN * blur
    )
    return jnp.maximum(_REAL_GAIN * tolerance, noise)


# In pauses, which come about every 2n ticks. A crawl that has gained is rebuilt once it has been
# idle or has used its allowance; one that has not must run until it collapses.
_IDLE_PAUSES, _STALLED_PAUSES = 15, 1000
_IDLE_PAUSES_IN_NOISE = 5


class Trials(NamedTuple):
    """The points that a crawl tries on its line, one entry for each candidate."""

    moves: PerPoint
    g: PerPoint
    focus: Focus
    centroid: Vector

    @property
    def edges(self) -> Points:
        return operations.points_on_line(self.centroid, self.focus.edges[0], self.g)


def begin(descent: Descent, context: Context) -> Descent:
    """Crawl with the model's simplex, grown to the length of its last move."""
    crawl = descent.crawl._replace(ticks_left=jnp.int32(context.ticks))
    simplex = descent.simplex.resized(descent.model.reach)
    stall = descent.stall._replace(lowest=simplex.values[0])
    return descent._replace(crawl=crawl, stall=stall).filling(CRAWL, simplex)


def trials(descent: Descent, key: Array, jitter: Array) -> Trials:
    simplex, focus = descent.simplex, descent.simplex.focus
    # Spare candidates try the points that the reflection may call for, the likeliest first.
    ahead = np.concatenate([[REFLECT], np.resize([INSIDE, EXPAND, OUTSIDE], len(focus.rows) - 1)])
    moves = jnp.where(descent.move == REFLECT, ahead.astype(np.int32), descent.move)
    size = simplex.size.astype(simplex.origin.dtype)
    g = _coefficients(moves, jnp.maximum(size, 2), key, jitter)
    return Trials(moves, g, focus, (focus.total - focus.edges[0]) / size)


def _coefficients(moves: Array, size: Array, key: Array, jitter: Array) -> Array:
    """Gao and Han's coefficients for g, each times a random factor."""
    contract = 0.75 - 0.5 / size
    g = jnp.where(moves == EXPAND, 1 + 2 / size, jnp.where(moves == INSIDE, -contract, contract))
    g *= size + jitter * (2 * random.uniform(key, starts.JITTER, moves.shape, size.dtype) - 1)
    # A random reflection would change the simplex's volume at every step, and does real harm.
    return jnp.where(moves == REFLECT, size, g) / size


def tell(descent: Descent, tried: Trials, values: PerPoint, active: Flag) -> Told:
    """Accept in Nelder and Mead's order."""
    simplex, row, values = descent.simplex, tried.focus.rows[0], known(values)
    is_worst = jnp.arange(len(simplex.values), dtype=np.int32) == row
    worst, second = jnp.max(simplex.values), jnp.max(jnp.where(is_worst, -jnp.inf, simplex.values))
    reflected = jnp.where(active & (descent.move == REFLECT), values[0], descent.crawl.reflected)
    called_for = jnp.where(
        reflected < second,
        jnp.where(reflected < simplex.lowest, EXPAND, REFLECT),
        jnp.where(reflected < worst, OUTSIDE, INSIDE),
    )
    called_for = fusion_barrier(called_for)
    relevant = tried.moves == called_for
    value, g = lowest_trial(jnp.where(relevant, values, jnp.inf), tried.g)
    better = fusion_barrier(value < jnp.minimum(reflected, worst))
    accepted = fusion_barrier(active & relevant.any() & (better | (reflected < second)))

    old = tried.focus.edges[0]
    new = operations.points_on_line(tried.centroid, old, jnp.where(better, g, 1)[None])[0]
    new = jnp.where(accepted, new, old)
    simplex = simplex._replace(
        edges=operations.write_row(simplex.edges, row, new),
        values=jnp.where(is_worst & accepted, jnp.minimum(value, reflected), simplex.values),
        kept=simplex.kept and simplex.kept._replace(total=simplex.kept.total + (new - old)),
    )
    move = jnp.where(accepted, REFLECT, jnp.where(relevant.any(), SHRINK, called_for))
    crawl = Crawl(reflected, descent.crawl.ticks_left - active.astype(np.int32))
    shrinks, moved = active & (move == SHRINK), active & (move == REFLECT)
    move = jnp.where(active, move, descent.move)
    descent = descent._replace(simplex=simplex, move=move, crawl=crawl)
    return Told(descent, shrinks | (moved & (crawl.ticks_left <= 1)), shrinks | moved)


def regroup(descent: Descent, context: Context) -> Judged:
    """Go on until the simplex collapses or idles, and then survey again."""
    simplex, stall = descent.simplex.rebased(), descent.stall
    value, spread = simplex.values[0], jnp.max(simplex.values) - simplex.values[0]
    idle = jnp.where(value < stall.lowest, 0, stall.idle + 1)
    stall = stall._replace(pauses=stall.pauses + 1, idle=idle, lowest=value)
    model = descent.model._replace(reduction=spread)
    descent = descent._replace(simplex=simplex, stall=stall, model=model)

    # In the noise of `fun` a simplex can wander for ever without collapsing.
    slack = jnp.where(idle > _IDLE_PAUSES, noise_slack(value), 1)
    collapsed = fusion_barrier(descent.is_near(spread, simplex.extent, context.space, slack))
    level = descent.noise_level
    collapsed |= (
        (level > 0) & descent.noise.wide & ((spread <= level) | (idle > _IDLE_PAUSES_IN_NOISE))
    )
    blur = jnp.where(collapsed & (spread < jnp.abs(value)), spread, 0)
    gained = fusion_barrier(has_gained(descent, blur, context))
    is_spent = (idle > _IDLE_PAUSES) | (stall.pauses >= stall.allowance)
    over = fusion_barrier(collapsed | (gained & is_spent))
    surveying, status = conclude(descent, gained, blur, context)
    stalled = jnp.where(stall.pauses > _STALLED_PAUSES, code(Status.STALLED), code(Status.RUNNING))
    return select(over, surveying, _resumed(descent, context)), jnp.where(over, status, stalled)


def _resumed(descent: Descent, context: Context) -> Descent:
    shrinks = descent.move == SHRINK
    return descent._replace(
        simplex=_shrunk(descent.simplex, shrinks, context.key),
        move=jnp.where(shrinks, FILL, REFLECT),
        crawl=descent.crawl._replace(ticks_left=jnp.int32(context.ticks)),
    )


def _shrink_count(size: Scalar, key: Array) -> Scalar:
    return 1 + random.uniform(key, starts.SHRINK_COUNT, (), size.dtype) * jnp.maximum(1, size / 2)


def _shrunk(simplex: Simplex, shrinks: Flag, key: Array) -> Simplex:
    """Algorithm 4, line 7: move the q worst vertices towards the best, with q at random."""
    size = simplex.size.astype(simplex.values.dtype)
    q = _shrink_count(size, key)
    place = operations.ranks(jnp.where(simplex.used, simplex.values, jnp.inf))
    chosen = fusion_barrier(shrinks & simplex.used & (place > simplex.size - q.astype(np.int32)))
    factor = jnp.where(chosen, 1 - 1 / jnp.maximum(size, 2), 1)
    return simplex._replace(
        edges=factor[:, None] * simplex.edges, values=jnp.where(chosen, PENDING, simplex.values)
    )
