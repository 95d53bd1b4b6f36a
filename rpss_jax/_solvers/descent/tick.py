"""The two steps of a descent: the tick, which costs O(n), and the regroup, which costs O(n²)."""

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

# One tick of a descent, in O(n): fill in vertices, try the model's step, or crawl.


def propose(descent: Descent, tried: crawl.Trials) -> Points:
    """The points of a tick, in open space."""
    on_line = jnp.where(descent.move == STEP, steps(descent, len(tried.g)), tried.edges)
    offsets = jnp.where(descent.move == FILL, tried.focus.edges, on_line)
    return descent.simplex.origin[None, :] + offsets


def steps(descent: Descent, count: int) -> Points:
    """The points of a tick whose move is `STEP`, from the origin."""
    searching = line_search.lengths(descent, count)[:, None] * descent.model.step[None, :]
    return jnp.where(descent.phase == NOISE, noise.offsets(descent, count), searching)


def absorb(
    descent: Descent, tried: crawl.Trials, values: PerPoint, live: Flag, hasty: bool
) -> Told:
    """Take in the values at the points that `propose` gave."""
    doing = fusion_barrier(jnp.where(live, descent.move, SHRINK))  # which no tick does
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
    checks, reads = descent.phase == CHECK, descent.phase == NOISE
    descent = check.tell_overshoot(descent, values, active & checks)
    read = noise.tell(descent, values, active & reads)
    searched = line_search.tell(read.descent, values, active & ~checks & ~reads, hasty)
    return searched._replace(waits=searched.waits | read.waits)


def fill(descent: Descent, found: PerVertex, active: Flag) -> tuple[Descent, Flag]:
    """Enter the values `found` that are not pending. Says whether a regroup is due."""
    simplex = descent.simplex._replace(values=jnp.minimum(descent.simplex.values, found))
    full = fusion_barrier(active & (jnp.max(simplex.values) < PENDING))
    crawls = descent.phase == CRAWL
    move = jnp.where(full & crawls, REFLECT, descent.move)
    return descent._replace(simplex=simplex, move=move), full & ~crawls


# Between ticks, in O(n²): the descent's phase judges what it has seen, and lays out the next.


_PHASES = (survey, pair, probe, check, cross, noise, crawl)  # in the order of their numbers


def regroup(descent: Descent, context: Context, live: Flag | None = None) -> Judged:
    """With `live`, it serves only the smooth phases, and any other descent comes back as it is."""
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
    limits = jnp.finfo(x.dtype)
    far = jnp.maximum(space.scale, 1) * float(limits.eps) ** -3
    far = jnp.where(space.boxed, jnp.inf, jnp.minimum(far, float(limits.max) / 4))
    return jnp.any(jnp.abs(x) > far)
