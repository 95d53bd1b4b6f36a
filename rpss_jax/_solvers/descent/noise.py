"""An estimate of the noise in `fun`, made from a few points on a line after the model has failed.

High-order differences of the values cancel a smooth function, and so leave only the noise (Moré and
Wild, "Estimating computational noise", 2011). We take a low quantile of the fourth differences, so
that a kink on the line does not count. Noise here is whatever makes short finite-difference steps
useless: rounding in a long sum, values printed to few digits, an adaptive solver's steps, a small
ripple, or randomness.
"""

import jax.numpy as jnp
import numpy as np

from rpss_jax._base import operations
from rpss_jax._base.arrays import Flag, PerPoint, Scalar, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._solvers.descent import crawl
from rpss_jax._solvers.descent.model import finest
from rpss_jax._solvers.descent.state import (
    NOISE,
    NOISE_POINTS,
    PAIR,
    PROBE,
    STEP,
    Context,
    Descent,
    Judged,
    Told,
    along_axes,
    known,
    running,
)
from rpss_jax._solvers.tolerances import QUIET, wide_rise

# The range of noise, relative to |f|, that calls for wide differences. Below it, short difference
# steps already allow for the noise. Above it, no length of step works.
_LEAST_NOISE = 1e-11
_MOST_NOISE = 0.03
# A ripple shows as a line search that backtracks below this step length, and then improves by a
# fraction of |f| within the range `_RIPPLE_GAINS`.
_BACKED_OFF = 0.2
_RIPPLE_GAINS = (1e-5, 4e-3)
# The smallest spacing of the samples, in Newton steps. Any closer, a ripple looks smooth.
_LEAST_SPACING = 0.03
_SHARE_OF_GAIN = 1 / 20  # noise below this fraction of the last improvement did not cause it
_MOST_SUSPICIONS = 2  # a suspicion is ignored after this many estimates since the last survey
# The third smallest of six fourth differences is about this many times the noise. A kink on the
# line spoils only the three largest.
_THIRD_SMALLEST = 4.6
# A model that has improved by less than this many times the noise has learnt only the noise.
_TRUSTED_FALL = 100
# Short difference steps still learn a useful shape in noise of this many rounding errors.
_SLIGHT_ROUNDINGS = 1e5
_CLOSE = 8  # the spacing of a close-up estimate, in shortest possible difference steps
_FRESH_EDGE = 0.03  # the length of new edges that replace an untrusted model, in typical steps


def is_suspected(descent: Descent) -> Flag:
    """Return whether the last line search behaved as it would in a small, smooth ripple."""
    value = descent.simplex.values[0]
    line = descent.line
    gain = (descent.model.value - value) / jnp.abs(value)
    least, most = _RIPPLE_GAINS
    least = max(least, 100 * float(jnp.finfo(value.dtype).eps))
    backed_off = (line.best_g > 0) & (line.best_g < _BACKED_OFF) & (gain > least) & (gain < most)
    # After a fruitless survey, the iteration is left to settle in a local minimum of the ripple.
    may_ask = (descent.noise.readings < _MOST_SUSPICIONS) & (descent.survey.fruitless <= 0)
    return backed_off & may_ask & (descent.noise.filled == 0)


def begin(descent: Descent, suspected: Flag | bool = False) -> Descent:
    """Return the descent, set to sample the noise on a line.

    If noise is only `suspected`, the line continues the last line search. Otherwise it follows the
    sum of the edges, over about the length of the last move.
    """
    simplex = descent.simplex
    model = descent.model
    across = jnp.sum(simplex.edges, axis=0) / jnp.sqrt(simplex.size.astype(model.value.dtype))
    # Many kinks across a line look like noise. So near termination, it must show close up too.
    closely = (descent.survey.fruitless > 0) & (descent.phase != PAIR) & ~descent.noise.wide
    close = jnp.minimum(1, _CLOSE * finest(simplex, descent.scale))
    spacing = jnp.where(closely, close, model.reach / NOISE_POINTS)
    spacing = jnp.where(suspected, jnp.maximum(2 * descent.line.best_g, _LEAST_SPACING), spacing)
    noise = descent.noise._replace(
        spacing=spacing * jnp.where(suspected, model.step, across),
        filled=jnp.int32(0),
        suspected=jnp.asarray(suspected),
    )
    return descent._replace(phase=jnp.asarray(NOISE), move=jnp.asarray(STEP), noise=noise)


def offsets(descent: Descent, count: int) -> PerPoint:
    """Return the offsets from the origin of this tick's `count` sample points.

    The origin itself is not sampled, since its value may be low by luck, or lie on a kink.
    """
    places = descent.noise.filled + jnp.arange(1, count + 1, dtype=np.int32)
    return places.astype(descent.scale.dtype)[:, None] * descent.noise.spacing[None, :]


def tell(descent: Descent, values: PerPoint, active: Flag) -> Told:
    """Store this tick's sample values, if `active`, and ask for a regroup once all are in."""
    noise = descent.noise
    place = jnp.arange(NOISE_POINTS, dtype=np.int32)
    count = jnp.where(active, noise.filled + len(values), noise.filled)
    new = values[0] if len(values) == 1 else values.take(place - noise.filled, mode="clip")
    values = jnp.where((place >= noise.filled) & (place < count), known(new), noise.values)
    descent = descent._replace(noise=noise._replace(values=values, filled=count))
    return Told(descent, active & (count >= NOISE_POINTS), jnp.asarray(False))


def regroup(descent: Descent, context: Context) -> Judged:
    """Estimate the noise, and lengthen the finite-difference steps to suit it.

    Without usable noise, the quasi-Newton iteration resumes if noise was only suspected, and
    otherwise the simplex search takes over.
    """
    noise = descent.noise
    value = descent.simplex.values[0]
    level = jnp.maximum(_level(noise.values - value), jnp.finfo(value.dtype).eps * jnp.abs(value))
    share = level / jnp.abs(value)
    # A suspicion is confirmed only by noise that could account for the last improvement.
    matters = ~noise.suspected | (level > _SHARE_OF_GAIN * (descent.model.value - value))
    matters &= value < jnp.finfo(value.dtype).max  # which stands for +inf
    widens = fusion_barrier(matters & (share > _LEAST_NOISE) & (share < _MOST_NOISE))
    descent = descent._replace(noise=noise._replace(readings=noise.readings + 1))
    resumed = descent.filling(PROBE, descent.simplex.resized(jnp.ones_like(value)))
    quiet = descent._replace(
        noise=descent.noise._replace(share=jnp.zeros_like(share), wide=jnp.asarray(False))
    )
    smooth = select(noise.suspected, resumed, crawl.begin(quiet, context))
    return running(select(widens, _widened(descent, share), smooth))


def _level(values: PerPoint) -> Scalar:
    """Return the noise's standard deviation, estimated from equally spaced `values`.

    The result is not positive if the values look smooth.
    """
    differences = fusion_barrier(jnp.diff(values, 4))
    sizes = jnp.abs(differences)
    typical = jnp.max(jnp.where(operations.ranks(sizes) == 2, sizes, 0))
    # The differences that a smooth function leaves all have the same sign, unlike those of noise.
    return (
        jnp.minimum(typical, jnp.minimum(differences.max(), -differences.min())) / _THIRD_SMALLEST
    )


def _widened(descent: Descent, share: Scalar) -> Descent:
    """Return the descent, set to take wide differences for noise of `share` times |f|.

    The edges keep their learnt shape if it can be trusted, and otherwise return to the axes.
    """
    simplex = descent.simplex
    model = descent.model
    value = simplex.values[0]
    zero = jnp.zeros_like(share)
    rise = wide_rise(value, share)
    has_learnt = descent.survey.value - value > _TRUSTED_FALL * share * jnp.abs(value)
    # A ripple makes the simplex far more degenerate than wide differences can repair.
    is_slight = share < max(_SLIGHT_ROUNDINGS * float(jnp.finfo(value.dtype).eps), QUIET)
    has_learnt &= ~descent.noise.suspected & (descent.noise.wide | is_slight)
    learnt = simplex.edges * jnp.sqrt(rise / model.curvature)
    moved = simplex.extent > 0
    fresh = along_axes(jnp.where(moved, _FRESH_EDGE * descent.scale, 0))
    edges = jnp.where(
        (has_learnt | (descent.cross.repairs > 0)) & (model.curvature > 0), learnt, fresh
    )
    noise = descent.noise._replace(share=share, read_at=value, idle=jnp.int32(0), lowest=value)
    return descent._replace(
        model=model._replace(curvature=rise, reach=zero + 1, value=value),
        line=descent.line._replace(best_g=zero),
        noise=noise._replace(wide=jnp.asarray(True)),
    ).filling(PAIR, simplex._replace(edges=edges, values=simplex.unmeasured(value)))
