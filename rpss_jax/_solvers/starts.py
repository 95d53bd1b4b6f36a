"""The first point and random key of each start, and the random streams that solvers draw from."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.arrays import Numeric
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


def place_start(
    x: Array, space: Space, seed: Array, problem: Numeric, start: Array, keep: Array
) -> tuple[Array, Array]:
    """Return the first point and the random key of start number `start` of a problem.

    The point is `x` if `keep` is true. Otherwise it comes from a randomly shifted additive
    low-discrepancy sequence. Any run of that sequence is evenly spread, so adding starts leaves the
    earlier ones where they were.
    """
    key = _problem_key(seed, problem)
    position = random.words(key, 0, x.shape) + start.astype(np.uint32) * _increments(x.size)
    searched = space.searched
    unit = random.to_unit(position, x.dtype)
    spread = space.decoded(searched.mirror(searched.spread(space.encoded(x), unit)))
    return jnp.where(keep, x, spread), random.fold_in(key, start)


def start_key(seed: Array, problem: Numeric, start: Numeric) -> Array:
    """Return the random key of one start, which is the one that `place_start` gives it."""
    return random.fold_in(_problem_key(seed, problem), start)


def _problem_key(seed: Array, problem: Numeric) -> Array:
    return random.fold_in(random.fold_in(seed[0], seed[1]), problem)


def _increments(size: int) -> np.ndarray:
    """Return the sequence's increments: an irrational fraction of 2**32 for each variable."""
    if size > 4:
        return (np.sqrt(_primes(size)) % 1 * 2**32).astype(np.uint32)
    # Powers of a generalized golden ratio are more even than the roots of primes, but they crowd
    # together in many variables.
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (ratio ** -np.arange(1.0, size + 1) * 2**32).astype(np.uint32)


def _primes(count: int) -> np.ndarray:
    """Return the first `count` prime numbers."""
    sieve = np.ones(20 * count + 20, bool)
    for number in range(2, int(len(sieve) ** 0.5) + 1):
        sieve[number * number :: number] = False
    return np.flatnonzero(sieve)[2 : count + 2]


_FEWEST_IN_A_DRAW = 12  # fewer unbounded variables than this never count as a random draw
# The range of the standard deviation of log |x| that suggests a random draw. It is 1.0 for uniform
# draws and 1.1 for normal ones.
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
    """Return the root mean square of the `values` under `mask`, or zero if it is empty."""
    return jnp.sqrt(mean_of(values * values, mask))
