"""The two steps of a descent: the tick, which costs O(n), and the regroup, which costs O(n²).

A tick (`propose`, then `absorb`) evaluates pending vertices, tries a multiple of the model's step,
or makes a move of the simplex search. In a `regroup`, between ticks, the current phase examines the
values that it has collected and sets up the next phase.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax

from rpss_jax._base.arrays import Flag, PerPoint, PerVertex, Points, Vector
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.space import Space
from rpss_jax._solvers.descent import check, crawl, cross, line_search, noise, pair, probe, survey
from rpss_jax._solvers.descent.state import (
    CHECK,
    CRAWL,
    CROSS,
    FILL,
    NOISE,
    PAIR,
    PENDING,
    REFLECT,
    SHRINK,
    STEP,
    Context,
    Descent,
    Judged,
    Told,
    known,
    running,
)
from rpss_jax._solvers.lane import code
from rpss_jax._status import Status


def propose(descent: Descent, tried: crawl.Trials) -> Points:
    """Return the points that this tick evaluates, in open space."""
    on_line = jnp.where(descent.move == STEP, steps(descent, len(tried.g)), tried.edges)
    offsets = jnp.where(descent.move == FILL, tried.focus.edges, on_line)
    return descent.simplex.origin[None, :] + offsets


def steps(descent: Descent, count: int) -> Points:
    """Return the offsets from the origin for a `STEP`: line-search trials or noise samples."""
    searching = line_search.lengths(descent, count)[:, None] * descent.model.step[None, :]
    return jnp.where(descent.phase == NOISE, noise.offsets(descent, count), searching)


def absorb(
    descent: Descent, tried: crawl.Trials, values: PerPoint, live: Flag, hasty: bool
) -> Told:
    """Update the descent with the `values` at the points that `propose` returned.

    Nothing changes unless `live` is true. `hasty` makes line searches end after fewer trials.
    """
    # No tick performs SHRINK, so it stands for doing nothing.
    doing = fusion_barrier(jnp.where(live, descent.move, SHRINK))
    rows = jnp.arange(len(descent.simplex.values), dtype=np.int32)
    asked = (doing == FILL) & (tried.focus.rows[:, None] == rows[None, :])
    crawled = crawl.tell(descent, tried, values, doing < FILL)
    stepped = tell_step(crawled.descent, values, doing == STEP, hasty)
    found = jnp.min(jnp.where(asked, known(values)[:, None], PENDING), axis=0)
    descent, full = fill(stepped.descent, found, doing == FILL)
    descent = descent._replace(simplex=descent.simplex.refocused())
    waits = fusion_barrier(crawled.waits | stepped.waits | full)
    return Told(descent, waits, crawled.iterated | stepped.iterated)


def tell_step(descent: Descent, values: PerPoint, active: Flag, hasty: bool) -> Told:
    """Pass the values of a `STEP` to the check, the noise estimate or the line search."""
    checks = descent.phase == CHECK
    reads = descent.phase == NOISE
    descent = check.tell_overshoot(descent, values, active & checks)
    read = noise.tell(descent, values, active & reads)
    searched = line_search.tell(read.descent, values, active & ~checks & ~reads, hasty)
    return searched._replace(waits=searched.waits | read.waits)


def fill(descent: Descent, found: PerVertex, active: Flag) -> tuple[Descent, Flag]:
    """Store the vertex values in `found`, and return the descent and whether a regroup is due.

    The entries of `found` that this tick did not evaluate are `PENDING`.
    """
    simplex = descent.simplex._replace(values=jnp.minimum(descent.simplex.values, found))
    full = fusion_barrier(active & (jnp.max(simplex.values) < PENDING))
    crawls = descent.phase == CRAWL
    move = jnp.where(full & crawls, REFLECT, descent.move)
    return descent._replace(simplex=simplex, move=move), full & ~crawls


_PHASES = (survey, pair, probe, check, cross, noise, crawl)  # in the order of their numbers


def regroup(descent: Descent, context: Context, live: Flag | None = None) -> Judged:
    """Run the current phase's regroup, and return the descent and its termination status.

    If `live` is given, only the phases from `PAIR` to `CROSS` are compiled. A descent that is not
    live, or is in a later phase, is not advanced. One in a survey must not be live.
    """
    branches = [functools.partial(phase.regroup, context=context) for phase in _PHASES]
    if live is None:
        descent, status = lax.switch(descent.phase, branches, descent)
    else:
        branches = branches[PAIR : CROSS + 1]
        index = jnp.where(live, descent.phase - PAIR, len(branches))
        descent, status = lax.switch(index, [*branches, running], descent)
    simplex = descent.simplex.refreshed()
    status = jnp.where(jnp.isnan(simplex.origin).any(), code(Status.STALLED), status)
    status = jnp.where(
        ran_away(descent.simplex.origin, context.space), code(Status.UNBOUNDED), status
    )
    return descent._replace(simplex=simplex), status


def ran_away(x: Vector, space: Space) -> Flag:
    """Return whether a variable that lacks a bound has grown so large that the search diverges."""
    limits = jnp.finfo(x.dtype)
    far = jnp.maximum(space.scale, 1) * float(limits.eps) ** -3
    far = jnp.where(space.boxed, jnp.inf, jnp.minimum(far, float(limits.max) / 4))
    return jnp.any(jnp.abs(x) > far)
