"""The tolerances on the value and on the variables, which all the local methods share."""

import jax.numpy as jnp
from jax import Array

from rpss_jax._problem.space import Space

SAME_MINIMUM = 100  # two results within this many tolerances count as the same minimum
QUIET = 1e-5  # in more noise than this fraction of |f|, no two descents end at the same value
_MOST_SLACK_ON_A_GIVEN_TOLERANCE = 8  # the most by which slack multiplies a user's tolerance


def value_tolerance(
    value: Array, height: Array | float, space: Space, slack: Array | float = 1
) -> Array:
    """Return `slack` times the smallest decrease of `value` that counts.

    It is relative to the smaller of |`value`| and the decrease from the first value, `height`. So a
    constant offset in `fun` does not loosen it, beyond the offset's own rounding error.
    """
    eps = float(jnp.finfo(value.dtype).eps)
    size = jnp.abs(value)
    ftol = _chosen(space.ftol, max(1e-12, 8 * eps), slack)
    return slack * jnp.maximum(4 * eps * size, ftol * jnp.minimum(size, height - value))


def step_tolerance(x: Array, scale: Array, space: Space, slack: Array | float = 1) -> Array:
    """Return `slack` times the smallest step that counts, for each variable."""
    least = 8 * float(jnp.finfo(x.dtype).eps)
    return slack * (jnp.maximum(_chosen(space.xtol, least, slack), least) * magnitude(x, scale))


def noise_slack(value: Array) -> Array:
    """Return the factor on the tolerances that allows for rounding inside `fun`, as in a sum."""
    return jnp.asarray(float(jnp.finfo(value.dtype).eps) ** -0.25, value.dtype)


def value_margin(value: Array, space: Space) -> Array:
    """Return by how much rounding can lower a value at the same minimum."""
    return value_tolerance(value, jnp.inf, space, noise_slack(value))


def wide_rise(value: Array, noise: Array) -> Array:
    """Return how much `fun` should curve over a central-difference step, given its relative noise.

    The gradient's error from noise falls with the step's length, and its error from the third
    derivative grows with the square of that length. They balance at this power of the `noise`.
    """
    return 3 * noise ** (2 / 3) * jnp.abs(value)


def magnitude(x: Array, scale: Array) -> Array:
    """Return each variable's magnitude, with a floor so that a minimum at zero is reached too."""
    return jnp.abs(x) + float(jnp.finfo(x.dtype).eps) ** 0.5 * jnp.minimum(scale, 1)


def _chosen(given: Array | None, default: float, slack: Array | float) -> Array | float:
    """Return the relative tolerance to multiply by `slack`: the `given` one, or the `default`.

    Slack only allows for rounding, so a tolerance that the user has loosened gets little of it.
    """
    if given is None:
        return default
    damped = given * jnp.minimum(1, _MOST_SLACK_ON_A_GIVEN_TOLERANCE / slack)
    return jnp.where(slack > 1, jnp.maximum(default, damped), given)
