"""Where each start begins, and the random streams that its solver draws from."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import random
from rpss_jax._problem.space import Space

# The random streams of a lane's key. Draws are independent if their streams differ.


(
    JITTER,
    SHRINK_COUNT,
    SURVEY_SIZE,
    FIRST_SAMPLES,
    GENERATION,
    FRESH_CENTRE,
    FRESH_SIZE,
    INNER_LANE,
    WHOLE_STEP_TAKEN,
    WHOLE_STEPS,
    NEIGHBOURHOOD,
    HOP,
    CHECK_DIRECTION,
) = range(13)


# Where each start begins, and with which random numbers.


def place_start(
    x: Array, space: Space, seed: Array, problem: Any, start: Array, keep: Array
) -> tuple[Array, Array]:
    """The first point and the key of a start: at `x` if `keep`, else spread evenly with the others.

    The points are an additive sequence, shifted at random. Any run of them is even, so more starts
    keep the earlier ones.
    """
    key = _problem_key(seed, problem)
    position = random.words(key, 0, x.shape) + start.astype(np.uint32) * _increments(x.size)
    searched, unit = space.searched, random.to_unit(position, x.dtype)
    spread = space.decoded(searched.mirror(searched.spread(space.encoded(x), unit)))
    return jnp.where(keep, x, spread), random.fold_in(key, start)


def start_key(seed: Array, problem: Any, start: Any) -> Array:
    return random.fold_in(_problem_key(seed, problem), start)


def _problem_key(seed: Array, problem: Any) -> Array:
    return random.fold_in(random.fold_in(seed[0], seed[1]), problem)


def _increments(size: int) -> np.ndarray:
    """Irrational fractions of 2**32, one for each variable."""
    if size > 4:
        return (np.sqrt(_primes(size)) % 1 * 2**32).astype(np.uint32)
    # Powers of a generalized golden ratio are more even, but crowd together in many variables.
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (ratio ** -np.arange(1.0, size + 1) * 2**32).astype(np.uint32)


def _primes(count: int) -> np.ndarray:
    sieve = np.ones(20 * count + 20, bool)
    for number in range(2, int(len(sieve) ** 0.5) + 1):
        sieve[number * number :: number] = False
    return np.flatnonzero(sieve)[2 : count + 2]


_FEWEST_IN_A_DRAW = 12
# The standard deviation of log |x| is 1.0 for uniform draws and 1.1 for normal ones.
_SPREAD_OF_A_DRAW = 0.5, 1.7


def drawn_variables(x: Array, space: Space) -> Array:
    """Return a mask of the unbounded variables, if their start `x` looks like a random draw.

    Typical steps come from the size of each entry of the start. For random weights or random
    positions those sizes are mere chance, and one step for all the variables is better.
    """
    is_open = space.free & ~space.boxed
    if x.size < _FEWEST_IN_A_DRAW:
        return jnp.zeros_like(is_open)
    logs = jnp.log(jnp.where(is_open, space.scale, 1))
    spread = root_mean_square(logs - mean_of(logs, is_open), is_open)
    is_scattered = 2 * mean_of(x, is_open) ** 2 < mean_of(x * x, is_open)
    is_chance = (spread > _SPREAD_OF_A_DRAW[0]) & (spread < _SPREAD_OF_A_DRAW[1])
    return is_open & is_scattered & is_chance & (jnp.sum(is_open) >= _FEWEST_IN_A_DRAW)


def mean_of(values: Array, mask: Array) -> Array:
    """Return the mean of the `values` under `mask`, or zero if it is empty."""
    return jnp.sum(jnp.where(mask, values, 0)) / jnp.maximum(jnp.sum(mask, dtype=values.dtype), 1)


def root_mean_square(values: Array, mask: Array) -> Array:
    return jnp.sqrt(mean_of(values * values, mask))
