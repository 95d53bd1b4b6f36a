"""NumPy arrays that were changed in place, of which JAX still holds an old copy.

JAX narrows a 64-bit array once, and hands out that copy for as long as any trace holds it: that of
another jitted function, of the body of a `scan`, or one that a kept exception refers to.
"""

import contextlib
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from rpss_jax._base.warn import warn
from rpss_jax._problem.reachable import arrays_read_by

_lock = threading.RLock()


@contextlib.contextmanager
def current_data(*roots: Any) -> Iterator[None]:
    """Meanwhile JAX's copy of each array that `roots` can read holds that array's present values.

    The old values are put back, since the traces that hold them are the user's.
    """
    # JAX knows an array by a weak reference, so without one it has no copy.
    known = [each for each in arrays_read_by(*roots) if weakref.getweakrefcount(each)]
    known = [each for each in known if each.dtype.kind in "fiuc" and each.dtype.isnative]
    with contextlib.ExitStack() as undo:
        if known:
            undo.enter_context(_lock)
        for array in known:
            copy = _jaxs_copy(array)
            if np.may_share_memory(copy, array):
                continue
            with np.errstate(over="ignore"):
                present = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
            if (copy.dtype, copy.shape) != (present.dtype, present.shape):
                warn(
                    f"`fun` reads a NumPy array that JAX holds as {copy.dtype}{list(copy.shape)}, "
                    "from an earlier trace that is still alive. Give `fun` a copy of the array."
                )
            elif copy.tobytes() != present.tobytes():
                undo.callback(np.copyto, copy, copy.copy())
                np.copyto(copy, present)
        yield


def _jaxs_copy(array: np.ndarray) -> np.ndarray:
    closed: Any = jax.make_jaxpr(lambda: array)()
    return np.asarray(closed.consts[0] if closed.consts else closed.jaxpr.outvars[0].val)
