"""A counter-based random number generator that is cheap enough to call at every tick.

A lane's key is one 32-bit word, which advances at each tick. Hashing it takes a handful of integer
operations, which XLA fuses with their use. `jax.random.split` would cost more than the whole tick.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

# 2**32 divided by the golden ratio. Its multiples spread evenly over the 32-bit words.
_GOLDEN = 0x9E3779B9


def _mix(word: Array) -> Array:
    """Scramble the bits, with the multipliers of MurmurHash3's finalizer."""
    word = (word ^ (word >> np.uint32(16))) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> np.uint32(13))) * np.uint32(0xC2B2AE35)
    return word ^ (word >> np.uint32(16))


def fold_in(key: Array, number: ArrayLike) -> Array:
    """Derive a new key from `key`, which is different for each `number`."""
    return _mix(_mix(key) + jnp.asarray(number).astype(np.uint32) * np.uint32(_GOLDEN))


def following(key: Array, ticks: Array | int = 1) -> Array:
    """Return the key that a lane has `ticks` ticks later."""
    return key + jnp.asarray(ticks, np.uint32) * np.uint32(_GOLDEN)


def words(key: Array, stream: int, shape: tuple[int, ...] = ()) -> Array:
    """Return random 32-bit words. Draws from one key are independent if `stream` differs."""
    position = jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    salt = np.uint32((stream + 1) * 0x632BE5AB % 2**32)
    return _mix(_mix(key ^ salt) + position * np.uint32(_GOLDEN))


def counted_words(key: Array, first: ArrayLike, count: int) -> Array:
    """Return the raw data (count, 2) of `count` JAX keys, numbered from `first` on.

    Each number gives a different key.
    """
    numbers = jnp.asarray(first).astype(np.uint32) + jnp.arange(count, dtype=np.uint32)
    return jnp.stack([jnp.broadcast_to(key, (count,)), _mix(key) + numbers], axis=1)


def to_unit(word: Array, dtype: DTypeLike) -> Array:
    """Map random words to floats strictly between 0 and 1, equal in float32 and float64."""
    return ((word >> np.uint32(9)).astype(np.int32).astype(dtype) + 0.5) * 2.0**-23


def uniform(key: Array, stream: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return uniform random numbers strictly between 0 and 1."""
    return to_unit(words(key, stream, shape), dtype)


def normal(key: Array, stream: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return approximately normal random numbers with mean 0 and variance 1.

    Each is the sum of three 10-bit uniform numbers, so it lies between -3 and 3.
    """
    word = words(key, stream, shape)
    mask = np.uint32(1023)
    total = (word & mask) + ((word >> np.uint32(10)) & mask) + (word >> np.uint32(22))
    return (total.astype(np.int32).astype(dtype) - 1534.5) / 512
