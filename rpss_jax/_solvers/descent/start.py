"""The initial state of a descent, and its entry into the quasi-Newton iteration."""

import jax.numpy as jnp
import numpy as np

from rpss_jax._base import operations
from rpss_jax._base.arrays import Flag, Scalar, Vector
from rpss_jax._solvers.descent.model import first_probes
from rpss_jax._solvers.descent.state import (
    FILL,
    NOISE_POINTS,
    PAIR,
    PROBE,
    SURVEY,
    Check,
    Crawl,
    Cross,
    Descent,
    Focus,
    LineSearch,
    Model,
    Noise,
    Pair,
    Simplex,
    StallCounters,
    Survey,
    along_axes,
)


def begin(
    x: Vector, value: Scalar, steps: Vector, scale: Vector, candidates: int, allowance: int
) -> Descent:
    """Return a descent at `x` whose first phase is a survey with edges of length `steps`.

    A variable whose step is 0 is held. `value` is the value at `x`, or `PENDING`, and `scale` holds
    the typical steps. A tick evaluates `candidates` points. `allowance` is the number of pauses
    that the first simplex search may take once it has improved.
    """
    zero = jnp.zeros((), x.dtype)
    count = jnp.int32(0)
    moving = steps != 0
    zeros = jnp.zeros(x.size + 1, x.dtype)
    no = jnp.asarray(False)
    focus = None
    if candidates > 1 or x.size > operations.MASKED_UP_TO:
        rows = jnp.zeros(candidates, np.int32)
        focus = Focus(steps, rows, jnp.zeros((candidates, x.size), x.dtype))
    simplex = Simplex(x, along_axes(steps), zeros, jnp.sum(moving, dtype=np.int32), focus)
    return Descent(
        simplex=simplex._replace(values=simplex.unmeasured(value)),
        phase=jnp.asarray(SURVEY),
        move=jnp.asarray(FILL),
        model=Model(zero, zeros, jnp.zeros_like(x), zero + jnp.inf, value, zero + 1),
        line=LineSearch(zero, zero, zero, count),
        pair=Pair(zeros, zeros - 1),
        noise=Noise(
            jnp.zeros_like(x),
            jnp.zeros(NOISE_POINTS, x.dtype),
            count,
            no,
            zero,
            count,
            zero,
            zero,
            no,
            count,
            zero,
        ),
        check=Check(count, zero),
        cross=Cross(zeros, zeros, count, count, zero + jnp.inf, no),
        crawl=Crawl(zero, count),
        survey=Survey(x, value, count, count, no, no, no, no, jnp.zeros(x.size, bool)),
        stall=StallCounters(count, count + allowance, count, value),
        scale=jnp.where(moving, scale, 0),
        height=value,
    )


def probing(descent: Descent, careful: Flag) -> Descent:
    """Return the descent, set to measure its first finite-difference gradient along its edges.

    A `careful` descent takes two points along each edge, to learn the variables' scales.
    """
    simplex, model = first_probes(descent.simplex, descent.model, descent.scale)
    return descent._replace(
        model=model, noise=descent.noise._replace(wide=jnp.asarray(False))
    ).filling(jnp.where(careful, PAIR, PROBE), simplex)
