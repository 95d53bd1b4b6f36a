"""The smallest gain and the smallest step that count."""

import jax.numpy as jnp
from jax import Array

from rpss_jax._problem.space import Space

# A slack: within so many tolerances, a point is the same minimum again.
SAME_MINIMUM = 100
QUIET = 1e-5  # of the value: in more noise than this, no two descents end alike
_MOST_SLACK_ON_A_GIVEN_TOLERANCE = 8


def value_tolerance(
    value: Array, height: Array | float, space: Space, slack: Array | float = 1
) -> Array:
    """`slack` times the smallest gain. Capping it by the fall from `height` ignores an offset."""
    eps, size = float(jnp.finfo(value.dtype).eps), jnp.abs(value)
    ftol = _chosen(space.ftol, max(1e-12, 8 * eps), slack)
    return slack * jnp.maximum(4 * eps * size, ftol * jnp.minimum(size, height - value))


def step_tolerance(x: Array, scale: Array, space: Space, slack: Array | float = 1) -> Array:
    """`slack` times the smallest step, for each variable."""
    least = 8 * float(jnp.finfo(x.dtype).eps)
    return slack * (jnp.maximum(_chosen(space.xtol, least, slack), least) * magnitude(x, scale))


def noise_slack(value: Array) -> Array:
    """How many times the tolerances rounding inside `fun` may come to, as in a sum of residuals."""
    return jnp.asarray(float(jnp.finfo(value.dtype).eps) ** -0.25, value.dtype)


def value_margin(value: Array, space: Space) -> Array:
    """By how much a value can be lower, through rounding, and still be the same minimum."""
    return value_tolerance(value, jnp.inf, space, noise_slack(value))


def wide_rise(value: Array, noise: Array) -> Array:
    """How much `fun` should curve over a two-sided probe, given its `noise` as a share of it.

    The gradient's error from noise falls with the probe's length, and that from the third
    derivative grows with its square. They balance at this power of the noise.
    """
    return 3 * noise ** (2 / 3) * jnp.abs(value)


def magnitude(x: Array, scale: Array) -> Array:
    """The size of each variable. It has a floor, so that a minimum at zero is reached too."""
    return jnp.abs(x) + float(jnp.finfo(x.dtype).eps) ** 0.5 * jnp.minimum(scale, 1)


def _chosen(given: Array | None, default: float, slack: Array | float) -> Array | float:
    """Slack is there for rounding, so a tolerance that the user has loosened gets little of it."""
    if given is None:
        return default
    damped = given * jnp.minimum(1, _MOST_SLACK_ON_A_GIVEN_TOLERANCE / slack)
    return jnp.where(slack > 1, jnp.maximum(default, damped), given)
