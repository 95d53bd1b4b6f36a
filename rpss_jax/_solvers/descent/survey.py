"""The survey: a fresh simplex along the axes, with edges long enough to change `fun`.

An edge along which `fun` changes only by rounding is lengthened and evaluated again. A variable
that still has no effect is marked flat, and the quasi-Newton iteration holds it until the next
survey.
"""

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

# A survey's edges are this many typical steps long, times a random factor between `_SIZE_RANGE` and
# 1.
_LARGEST = 0.1
_SIZE_RANGE = 0.01
_LEAST_EDGE = 1e3  # the shortest edge, in step tolerances
_STRETCH = 8  # the factor by which an edge that is too short grows
# The longest edge, in units of the larger of a typical step and 1. It applies in the first survey,
# and while no edge changes `fun`.
_LONGEST_EDGE = 64
# An edge that barely changes `fun` is lengthened while below this, in the same units.
_FAINT_EDGE = 0.01
_FLAT_EDGE = 0.1  # a variable is flat if `fun` does not change over this fraction of a typical step
# A simplex search that improves may take this many times as many pauses as the one before, up to
# `MOST_PAUSES`.
_ALLOWANCE_GROWTH = 4
MOST_PAUSES = 150


def begin(descent: Descent, context: Context) -> Descent:
    """Return the descent, set to evaluate a fresh simplex of random size at its origin.

    Consecutive fruitless surveys face opposite ways.
    """
    simplex = descent.simplex
    space = context.space
    last = descent.survey
    x = simplex.origin
    value = simplex.values[0]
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
    """Start a survey in place of finite differences that were too short to change `fun`.

    Its edges are the present ones times `factor`.
    """
    return descent.filling(SURVEY, descent.simplex.resized(factor))


def regroup(descent: Descent, context: Context) -> Judged:
    """Lengthen the edges along which `fun` did not change, or else end the survey.

    Longer edges escape from a start near zero, from a plateau, and from a region of NaN.
    """
    simplex = descent.simplex
    last = descent.survey
    value = simplex.values[0]
    rise, felt = simplex.rises()
    unit = jnp.maximum(descent.scale, 1)[None, :]
    lengths = jnp.abs(simplex.edges)
    # A very long edge makes `x` so large that its rounding error can show in `fun`, even if `fun`
    # does not depend on that variable.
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
    # From a start near zero, an edge that barely changes `fun` would leave steps too short to make
    # progress.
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
    """Move to the best vertex and start the quasi-Newton iteration, with edges along the axes.

    The `held` variables get no edge, so that one which `fun` does not depend on cannot drift on
    rounding errors.
    """
    simplex = descent.simplex
    values = jnp.where(felt, simplex.values, jnp.inf)
    lowest = jnp.min(values)
    largest = jnp.finfo(values.dtype).max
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
    """Start the simplex search directly on the survey's simplex."""
    simplex = descent.simplex.rebased()
    return descent._replace(
        simplex=simplex,
        phase=jnp.asarray(CRAWL),
        move=jnp.where(simplex.values.max() == PENDING, FILL, REFLECT),
        crawl=descent.crawl._replace(ticks_left=jnp.int32(context.ticks)),
    )
