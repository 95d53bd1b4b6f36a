"""Counts beyond 2**31 in two int32 words, since JAX has no int64 in its default mode."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.trees import AnyArray, is_traced, setting

_BITS = 29
BASE = 2**_BITS


class Count(NamedTuple):
    """`high * BASE + low`. Ticks add to `low` alone; `carried` keeps it from overflowing."""

    high: Array
    low: Array

    def carried(self) -> "Count":
        return Count(self.high + (self.low >> _BITS), self.low & (BASE - 1))

    def low_at(self, limit: "Count") -> Array:
        """What `low` will be when the count reaches `limit`, or more than a round can add."""
        return limit.low + BASE * jnp.minimum(limit.high - self.high, 2)

    def approximately(self) -> Array:
        return self.high.astype(np.float32) * BASE + self.low.astype(np.float32)


def joined(high: AnyArray, low: AnyArray) -> AnyArray:
    """The count as one integer. Traced, in 32-bit mode, it stops at the largest int32."""
    if not is_traced(high) or setting("jax_enable_x64"):
        return high.astype(np.int64) * BASE + low
    high, low = Count(high, low).carried()
    return jnp.where(high < 2**31 // BASE, high * BASE + low, 2**31 - 1)


def total(counts: AnyArray) -> AnyArray:
    """The sum along the last axis, which likewise stops rather than overflow."""
    if counts.shape[-1] == 1:
        return counts[..., 0].copy()  # NumPy is slow to sum along so short an axis
    exact = counts.sum(axis=-1, dtype=counts.dtype)
    if counts.dtype == np.int64:
        return exact
    overflowed = (counts.astype(np.float32).sum(axis=-1) > 1.5 * 2**31) | (exact < 0)
    return jnp.where(overflowed, 2**31 - 1, exact)
