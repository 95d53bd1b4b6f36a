"""One tick of a descent, in O(n): fill in vertices, try the model's step, or crawl."""

import jax.numpy as jnp
import numpy as np

from rpss_jax._base.shapes import Flag, PerPoint, PerVertex, Points
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._solvers.descent import check, crawl, line_search, noise
from rpss_jax._solvers.descent.simplex import PENDING, known
from rpss_jax._solvers.descent.state import (
    CHECK,
    CRAWL,
    FILL,
    NOISE,
    REFLECT,
    SHRINK,
    STEP,
    Descent,
    Told,
)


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
