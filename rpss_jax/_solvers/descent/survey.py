"""The survey: a fresh simplex along the axes, with edges long enough for `fun` to feel."""

import jax.numpy as jnp
import numpy as np

from rpss_jax._base import operations, random
from rpss_jax._base.arrays import PerVertex, Scalar, Vector, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._solvers import starts
from rpss_jax._solvers.descent import start
from rpss_jax._solvers.descent.state import (
    CRAWL,
    FILL,
    PENDING,
    REFLECT,
    SURVEY,
    Context,
    Descent,
    Judged,
    StallCounters,
    along_axes,
    running,
)
from rpss_jax._solvers.tolerances import step_tolerance

_LARGEST, _SIZE_RANGE = 0.1, 0.01  # its edges are so many typical steps, times up to so little
_LEAST_EDGE = 1e3  # tolerances
_STRETCH = 8
_LONGEST_EDGE = 64  # typical steps, while there is nothing else to go by
_FAINT_EDGE = 0.01  # of the larger of a typical step and 1
_FLAT_EDGE = 0.1  # of a typical step: a variable is flat if `fun` does not feel so much
# A crawl that gains may take four times as many pauses as the one before, up to this many.
_ALLOWANCE_GROWTH, MOST_PAUSES = 4, 150


def begin(descent: Descent, context: Context) -> Descent:
    """A simplex of a random size at the origin. Every other one faces the other way."""
    simplex, space, last = descent.simplex, context.space, descent.survey
    x, value = simplex.origin, simplex.values[0]
    travelled = jnp.minimum(jnp.abs(x - last.x), space.half_width) / 4
    scale = jnp.maximum(descent.scale, travelled)
    size = _LARGEST * _SIZE_RANGE ** random.uniform(context.key, starts.SURVEY_SIZE, (), x.dtype)
    least = _LEAST_EDGE * step_tolerance(x, scale, space.with_default_tolerances())
    steps = fusion_barrier(jnp.where(scale > 0, jnp.maximum(size * scale, least), 0))
    simplex = simplex._replace(
        edges=along_axes(jnp.where((last.fruitless + last.astray) % 2 == 0, steps, -steps)),
        size=jnp.sum(scale > 0, dtype=np.int32),
    )
    allowance = jnp.minimum(_ALLOWANCE_GROWTH * descent.stall.allowance, MOST_PAUSES)
    return descent._replace(
        survey=last._replace(x=x, value=value, flat=last.flat & (last.fruitless > 0)),
        stall=StallCounters(jnp.int32(0), allowance, jnp.int32(0), value),
        noise=descent.noise._replace(readings=jnp.int32(0)),
        cross=descent.cross._replace(repairs=jnp.int32(0)),
        scale=scale,
    ).filling(SURVEY, simplex._replace(values=simplex.unmeasured(value)))


def instead(descent: Descent, factor: Scalar) -> Descent:
    """For a descent that set out with probes, which `fun` did not feel."""
    return descent.filling(SURVEY, descent.simplex.resized(factor))


def regroup(descent: Descent, context: Context) -> Judged:
    """Stretch the edges that `fun` did not feel: a start near zero, a plateau, or NaN."""
    simplex, last = descent.simplex, descent.survey
    value, (rise, felt) = simplex.values[0], simplex.rises()
    unit, lengths = jnp.maximum(descent.scale, 1)[None, :], jnp.abs(simplex.edges)
    # So large an x has its own rounding, which `fun` may pass on though it does not depend on x.
    rounding = 16 * jnp.finfo(value.dtype).eps * jnp.abs(value) * jnp.max(lengths / unit, axis=1)
    felt = fusion_barrier(felt & (rise > rounding))
    unfelt = ~felt[:, None] & (lengths > 0)
    flat = jnp.any(unfelt & (lengths >= _FLAT_EDGE * descent.scale[None, :]), axis=0)
    measured = rise.max() < PENDING
    descent = descent._replace(
        survey=last._replace(
            value=value,
            varied=last.varied | ((rise.max() > 0) & measured),
            flat=last.flat | flat,
            walled=last.walled | (jnp.max(simplex.values) == jnp.finfo(value.dtype).max),
        ),
        height=jnp.where(descent.height == PENDING, value, descent.height),
    )
    is_lost = ~felt.any() | ~last.made
    longest = jnp.where(is_lost, _LONGEST_EDGE, 1) * unit
    longest = jnp.minimum(longest, context.space.half_width[None, :])
    is_short = fusion_barrier(jnp.any(unfelt & (lengths < longest / 2), axis=1))
    # From a start near zero, an edge that is barely felt would leave steps too short to gain by.
    is_faint = ~last.made & (rise < float(jnp.finfo(value.dtype).eps) ** 0.5 * jnp.abs(value))
    is_short |= is_faint & jnp.any(
        (lengths > 0) & (lengths < jnp.minimum(_FAINT_EDGE * unit, longest / 2)), axis=1
    )
    longer = jnp.clip(_STRETCH * simplex.edges, -longest, longest)
    stretched = simplex._replace(
        edges=jnp.where(is_short[:, None], longer, simplex.edges),
        values=jnp.where(is_short, PENDING, simplex.values),
    )
    done = descent._replace(survey=descent.survey._replace(made=last.made | measured))
    held = jnp.any(unfelt, axis=0) & felt.any()
    onward = _to_probe(done, felt, held, context) if context.model else _to_crawl(done, context)
    return running(select(is_short.any(), descent._replace(simplex=stretched), onward))


def _to_probe(descent: Descent, felt: PerVertex, held: Vector, context: Context) -> Descent:
    """Move to the best vertex, but keep to the axes. The `held` ones get no edge.

    With no edge, a variable that `fun` does not feel cannot drift on rounding errors.
    """
    simplex = descent.simplex
    values = jnp.where(felt, simplex.values, jnp.inf)
    lowest, largest = jnp.min(values), jnp.finfo(values.dtype).max
    moves = (lowest < simplex.values[0]) | (descent.survey.aside & (lowest < largest))
    edge = fusion_barrier(operations.read_row(simplex.edges, operations.best_row(values)))
    steps = jnp.where(held, 0, jnp.sum(simplex.edges, axis=0))
    simplex = simplex._replace(
        origin=jnp.where(moves, simplex.origin + edge, simplex.origin),
        edges=jnp.where(held.any(), along_axes(steps), simplex.edges),
        size=simplex.size - jnp.sum(held, dtype=np.int32),
    )
    simplex = simplex._replace(
        values=simplex.unmeasured(jnp.where(moves, lowest, simplex.values[0]))
    )
    # An edge that had to be stretched shows that the typical step was too short.
    scale = jnp.maximum(descent.scale, jnp.abs(steps))
    return start.probing(descent._replace(simplex=simplex, scale=scale), context.careful)


def _to_crawl(descent: Descent, context: Context) -> Descent:
    simplex = descent.simplex.rebased()
    return descent._replace(
        simplex=simplex,
        phase=jnp.asarray(CRAWL),
        move=jnp.where(simplex.values.max() == PENDING, FILL, REFLECT),
        crawl=descent.crawl._replace(ticks_left=jnp.int32(context.ticks)),
    )
