"""A reading of the noise: a few points on a line, when the model has disappointed.

High differences of their values leave nothing of a smooth function, and so show the noise alone
(Moré and Wild, "Estimating computational noise", 2011). Noise here is whatever makes tiny probes
useless: rounding in a long sum, printed digits, an adaptive solver's steps, a ripple, or chance.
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

# As shares of the value. Below, tiny probes already allow for it. Above, no size of probe works.
_LEAST_NOISE, _MOST_NOISE = 1e-11, 0.03
# A ripple shows as a line search that backs off this far, and then gains this share of the value.
_BACKED_OFF, _RIPPLE_GAINS = 0.2, (1e-5, 4e-3)
_LEAST_SPACING = 0.03  # of the model's step: any closer, and a ripple looks smooth
_SHARE_OF_GAIN = 1 / 20  # noise that is less than this did not cause the last gain
_MOST_SUSPICIONS = 2  # between two surveys
# The third smallest of six fourth differences is about so many times the noise. A kink on the line
# spoils only the three largest.
_THIRD_SMALLEST = 4.6
_TRUSTED_FALL = 100  # times the noise: a model that has gained less has learnt only the noise
_SLIGHT_ROUNDINGS = 1e5  # tiny probes still learn a useful shape in so many
_CLOSE = 8  # times the finest probe
_FRESH_EDGE = 0.03  # of a typical step


def is_suspected(descent: Descent) -> Flag:
    """Whether the last line search ended as one does in a ripple, where `fun` is still smooth."""
    value, line = descent.simplex.values[0], descent.line
    gain, (least, most) = (descent.model.value - value) / jnp.abs(value), _RIPPLE_GAINS
    least = max(least, 100 * float(jnp.finfo(value.dtype).eps))
    backed_off = (line.best_g > 0) & (line.best_g < _BACKED_OFF) & (gain > least) & (gain < most)
    # After a fruitless survey, the probes are left to settle in one of the ripple's hollows.
    may_ask = (descent.noise.readings < _MOST_SUSPICIONS) & (descent.survey.fruitless <= 0)
    return backed_off & may_ask & (descent.noise.filled == 0)


def begin(descent: Descent, suspected: Flag | bool = False) -> Descent:
    """Read on along the last line if noise is only `suspected`, or else across the last move."""
    simplex, model = descent.simplex, descent.model
    across = jnp.sum(simplex.edges, axis=0) / jnp.sqrt(simplex.size.astype(model.value.dtype))
    # Many kinks across a line look like noise. Before a verdict, it must show close up too.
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
    """A tick's points, from the origin. That is left out: it may be lucky, or on a kink."""
    places = descent.noise.filled + jnp.arange(1, count + 1, dtype=np.int32)
    return places.astype(descent.scale.dtype)[:, None] * descent.noise.spacing[None, :]


def tell(descent: Descent, values: PerPoint, active: Flag) -> Told:
    noise, place = descent.noise, jnp.arange(NOISE_POINTS, dtype=np.int32)
    count = jnp.where(active, noise.filled + len(values), noise.filled)
    new = values[0] if len(values) == 1 else values.take(place - noise.filled, mode="clip")
    values = jnp.where((place >= noise.filled) & (place < count), known(new), noise.values)
    descent = descent._replace(noise=noise._replace(values=values, filled=count))
    return Told(descent, active & (count >= NOISE_POINTS), jnp.asarray(False))


def regroup(descent: Descent, context: Context) -> Judged:
    """Widen the probes to suit the noise. If there is none, go on as before, or crawl."""
    noise, value = descent.noise, descent.simplex.values[0]
    level = jnp.maximum(_level(noise.values - value), jnp.finfo(value.dtype).eps * jnp.abs(value))
    share = level / jnp.abs(value)
    # A suspicion is borne out only by noise that could account for the last gain.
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
    differences = fusion_barrier(jnp.diff(values, 4))
    sizes = jnp.abs(differences)
    typical = jnp.max(jnp.where(operations.ranks(sizes) == 2, sizes, 0))
    # Where a smooth function leaves differences, they have one sign.
    return (
        jnp.minimum(typical, jnp.minimum(differences.max(), -differences.min())) / _THIRD_SMALLEST
    )


def _widened(descent: Descent, share: Scalar) -> Descent:
    simplex, model = descent.simplex, descent.model
    value, zero = simplex.values[0], jnp.zeros_like(share)
    rise = wide_rise(value, share)
    has_learnt = descent.survey.value - value > _TRUSTED_FALL * share * jnp.abs(value)
    # A ripple flattens the simplex, and far more than wide probes can mend.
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
