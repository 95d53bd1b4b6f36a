"""The history of each start's best value, in an array of bounded size.

The value is recorded at *marks*: tick counts that grow geometrically.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base.arrays import AnyArray, is_traced
from rpss_jax._problem.batch import Sizes

# There is a mark at every tick up to 16, and then eight in each doubling, up to 2**34.
MARKS = np.concatenate([np.arange(1, 9)] + [np.arange(9, 17) << power for power in range(31)])


def record(history: Array, ticks: Array, best: Array) -> Array:
    """Return `history` with `best` written at the first mark at or after `ticks`, a float32."""
    before = jnp.ceil(ticks) - 1
    # A float32's exponent and first three bits of mantissa count eighths of a doubling.
    eighths = (lax.bitcast_convert_type(before, np.int32) >> 20) - ((127 + 2) << 3)
    index = jnp.where(before < 8, before.astype(np.int32), eighths)
    return lax.dynamic_update_index_in_dim(history, best, jnp.maximum(index, 0), 0)


def marks_within(sizes: Sizes, width: int) -> int:
    """Return how many marks a start's share of the budget can reach, at `width` points a tick."""
    evaluations = -(-sizes.max_evals // sizes.starts)
    return min(len(MARKS), int(np.searchsorted(MARKS * width, evaluations)) + 1)


def read(recorded: AnyArray, nfev: AnyArray, width: int) -> tuple[AnyArray, AnyArray]:
    """Return the number of evaluations and the best value at each mark.

    At marks beyond the end of a start, both repeat their final values.
    """
    marks = np.minimum(MARKS[: recorded.shape[-1]] * width, np.iinfo(nfev.dtype).max)
    if is_traced(recorded):
        best = lax.cummin(recorded, axis=recorded.ndim - 1)
        return jnp.minimum(marks.astype(nfev.dtype)[None, None], nfev[..., None]), best
    return np.minimum(marks, nfev[..., None]), np.minimum.accumulate(recorded, axis=-1)
