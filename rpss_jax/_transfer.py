"""Moving a plain call's answer to the device, which can take a fifth of a brief call."""

import weakref
from typing import Any

import jax

from rpss_jax._inputs.layout import is_numeric
from rpss_jax._inputs.objective import Objective
from rpss_jax._trees import flatten

_FEW_PROBLEMS = 1024  # beyond these, the search takes so long that nothing is gained
_first_counts: weakref.WeakKeyDictionary[Objective, int] = weakref.WeakKeyDictionary()


def to_device(answer: Any, objective: Objective, problems: int) -> Any:
    """`answer` with JAX arrays in place of its numbers.

    `jit` moves arrays several times quicker than `device_put`, but compiles for each shape. So it
    serves only one problem, and as many as were in the first batch of `objective`.
    """
    usual = problems == 1 or _first_counts.setdefault(objective, problems) == problems
    put = _through_jit if usual and problems <= _FEW_PROBLEMS else jax.device_put
    leaves, structure = flatten(answer)
    moved = iter(put([leaf for leaf in leaves if is_numeric(leaf)]))
    return structure.unflatten(next(moved) if is_numeric(leaf) else leaf for leaf in leaves)


@jax.jit
def _through_jit(arrays: list) -> list:
    return arrays
