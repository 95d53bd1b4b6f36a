"""The parametric simplex search (the "crawl"), which only compares values.

This is the search of Zhao, Mladenović and Urošević (2011). Its trial points lie on the line through
the worst vertex and the centroid of the others, and a failed contraction shrinks only some of the
vertices. Unlike the paper's, it accepts points in Nelder and Mead's order, and uses Gao and Han's
coefficients times a random factor.

A simplex can collapse anywhere, so a collapse alone does not show a minimum. The descent converges
only after several surveys, each a fresh simplex, have led to no improvement. But a search that
keeps its best vertex can stick there each time, as it does where many kinks meet. So after one
fruitless survey it starts beside the point, and must come back to the same value.
"""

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

_FRUITLESS_SURVEYS = 2  # the surveys without improvement that mean convergence: one to each side
_FRUITLESS_AT_A_WALL = 4  # the same beside +inf or NaN, where few directions lead downhill
_MOST_ASTRAY = 6  # a descent has stalled after this many searches fail to come back to its value
# An improvement must exceed this many tolerances, in the value and in some variable.
_REAL_GAIN = 16
_REAL_GAIN_IN_NOISE = 4  # in noise, it must also exceed this many standard deviations


def has_gained(descent: Descent, blur: Scalar, context: Context) -> Flag:
    """Return whether the descent has moved and improved significantly since the last survey.

    `blur` is the spread of the values in a collapsed simplex, which an improvement must exceed.
    """
    x = descent.simplex.origin
    value = descent.simplex.values[0]
    last = descent.survey
    least_step = step_tolerance(x, descent.scale, context.space)
    moved = jnp.any(jnp.abs(x - last.x) > _REAL_GAIN * least_step)
    return moved & (last.value - value > _least_gain(descent, blur, context))


def conclude(descent: Descent, gained: Flag, blur: Scalar, context: Context) -> Judged:
    """End a simplex search, and return the descent at its next survey and its status.

    The status is `CONVERGED` after enough fruitless surveys, or `FLAT` if `fun` has never varied.
    It is `STALLED` if too many searches that started beside the point have not come back.
    """
    x = descent.simplex.origin
    value = descent.simplex.values[0]
    last = descent.survey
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
        # Wide differences evaluate points that they do not keep, but the answer will be the lowest
        # point of all.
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
    """Return the smallest decrease in the value that counts as an improvement."""
    tolerance = value_tolerance(descent.simplex.values[0], descent.height, context.space)
    noise = jnp.where(
        descent.noise.wide, _REAL_GAIN_IN_NOISE * descent.noise_level, _REAL_GAIN * blur
    )
    return jnp.maximum(_REAL_GAIN * tolerance, noise)


# These limits count pauses, which come about every 2n ticks. A search that has improved is rebuilt
# once it has been idle this long or has used its allowance. One that has not improved must run
# until it collapses.
_IDLE_PAUSES = 15
_STALLED_PAUSES = 1000  # a search that runs longer than this has stalled
_IDLE_PAUSES_IN_NOISE = 5  # in noise, a search that is idle for longer counts as collapsed


class Trials(NamedTuple):
    """The trial points of one tick of the simplex search, with one entry for each candidate."""

    moves: PerPoint  # the kind of each trial, such as `REFLECT`
    g: PerPoint  # each trial's coefficient in the paper's equation (2)
    focus: Focus
    centroid: Vector  # of all the vertices but the worst, relative to the origin

    @property
    def edges(self) -> Points:
        """Return the trial points as offsets from the simplex's origin."""
        return operations.points_on_line(self.centroid, self.focus.edges[0], self.g)


def begin(descent: Descent, context: Context) -> Descent:
    """Start a simplex search from the model's simplex, enlarged to the length of its last move."""
    crawl = descent.crawl._replace(ticks_left=jnp.int32(context.ticks))
    simplex = descent.simplex.resized(descent.model.reach)
    stall = descent.stall._replace(lowest=simplex.values[0])
    return descent._replace(crawl=crawl, stall=stall).filling(CRAWL, simplex)


def trials(descent: Descent, key: Array, jitter: Array) -> Trials:
    """Return the trial points for the current move. The same `key` gives the same points."""
    simplex = descent.simplex
    focus = descent.simplex.focus
    # Spare candidates try the points that the reflection may call for, the likeliest first.
    ahead = np.concatenate([[REFLECT], np.resize([INSIDE, EXPAND, OUTSIDE], len(focus.rows) - 1)])
    moves = jnp.where(descent.move == REFLECT, ahead.astype(np.int32), descent.move)
    size = simplex.size.astype(simplex.origin.dtype)
    g = _coefficients(moves, jnp.maximum(size, 2), key, jitter)
    return Trials(moves, g, focus, (focus.total - focus.edges[0]) / size)


def _coefficients(moves: Array, size: Array, key: Array, jitter: Array) -> Array:
    """Return Gao and Han's coefficient g for each move, randomized except for a reflection."""
    contract = 0.75 - 0.5 / size
    g = jnp.where(moves == EXPAND, 1 + 2 / size, jnp.where(moves == INSIDE, -contract, contract))
    g *= size + jitter * (2 * random.uniform(key, starts.JITTER, moves.shape, size.dtype) - 1)
    # A random reflection would change the simplex's volume at every step, and does real harm.
    return jnp.where(moves == REFLECT, size, g) / size


def tell(descent: Descent, tried: Trials, values: PerPoint, active: Flag) -> Told:
    """Accept or reject the trial points in Nelder and Mead's order, and choose the next move.

    An accepted point replaces the worst vertex. Nothing changes unless `active` is true.
    """
    simplex = descent.simplex
    row = tried.focus.rows[0]
    values = known(values)
    is_worst = jnp.arange(len(simplex.values), dtype=np.int32) == row
    worst = jnp.max(simplex.values)
    second = jnp.max(jnp.where(is_worst, -jnp.inf, simplex.values))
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
    shrinks = active & (move == SHRINK)
    moved = active & (move == REFLECT)
    move = jnp.where(active, move, descent.move)
    descent = descent._replace(simplex=simplex, move=move, crawl=crawl)
    return Told(descent, shrinks | (moved & (crawl.ticks_left <= 1)), shrinks | moved)


def regroup(descent: Descent, context: Context) -> Judged:
    """Resume the simplex search, or end it if it has collapsed or is due to be rebuilt."""
    simplex = descent.simplex.rebased()
    stall = descent.stall
    value = simplex.values[0]
    spread = jnp.max(simplex.values) - simplex.values[0]
    idle = jnp.where(value < stall.lowest, 0, stall.idle + 1)
    stall = stall._replace(pauses=stall.pauses + 1, idle=idle, lowest=value)
    model = descent.model._replace(reduction=spread)
    descent = descent._replace(simplex=simplex, stall=stall, model=model)

    # In a noisy `fun` a simplex can wander for ever without collapsing.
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
    """Return the descent set to continue its simplex search, after any shrink that is due."""
    shrinks = descent.move == SHRINK
    return descent._replace(
        simplex=_shrunk(descent.simplex, shrinks, context.key),
        move=jnp.where(shrinks, FILL, REFLECT),
        crawl=descent.crawl._replace(ticks_left=jnp.int32(context.ticks)),
    )


def _shrink_count(size: Scalar, key: Array) -> Scalar:
    """Return a random number whose integer part is q, the number of vertices to shrink."""
    return 1 + random.uniform(key, starts.SHRINK_COUNT, (), size.dtype) * jnp.maximum(1, size / 2)


def _shrunk(simplex: Simplex, shrinks: Flag, key: Array) -> Simplex:
    """Move the q worst vertices towards the best, if `shrinks` (Algorithm 4, line 7)."""
    size = simplex.size.astype(simplex.values.dtype)
    q = _shrink_count(size, key)
    place = operations.ranks(jnp.where(simplex.used, simplex.values, jnp.inf))
    chosen = fusion_barrier(shrinks & simplex.used & (place > simplex.size - q.astype(np.int32)))
    factor = jnp.where(chosen, 1 - 1 / jnp.maximum(size, 2), 1)
    return simplex._replace(
        edges=factor[:, None] * simplex.edges, values=jnp.where(chosen, PENDING, simplex.values)
    )
