"""Small helpers for pytrees whose leaves may be traced."""

import contextlib
import contextvars
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

Tree = TypeVar("Tree")
# A NumPy array in a plain call, where it is far quicker to handle, and a JAX array when traced.
AnyArray = Any


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over whole pytrees. `condition` is a scalar, or spans the leading axis."""

    def choose(new: Array, old: Array) -> Array:
        if new is old:
            return old
        shape = condition.shape + (1,) * (jnp.ndim(old) - condition.ndim)
        return jnp.where(condition.reshape(shape) if condition.ndim else condition, new, old)

    return jax.tree.map(choose, chosen, otherwise)


_barriers = contextvars.ContextVar("barriers", default=True)


@contextlib.contextmanager
def without_barriers() -> Iterator[None]:
    """What is traced meanwhile has no `fusion_barrier`."""
    token = _barriers.set(False)
    try:
        yield
    finally:
        _barriers.reset(token)


def fusion_barrier(value: Array) -> Array:
    """`value`, marked to be worked out only once.

    XLA copies cheap arithmetic into everything that uses it, which in a state machine multiplies
    both the compile time and the run time. It does not copy a division. This one is by 1, which
    XLA cannot tell, but the code generator after it can, so it costs nothing to run.
    """
    if not _barriers.get():
        return value
    if value.dtype == bool:
        return lax.convert_element_type(
            fusion_barrier(lax.convert_element_type(value, np.uint8)), bool
        )
    if value.dtype.kind == "f":
        return lax.div(value, lax.convert_element_type(~lax.lt(value, value), value.dtype))
    one = value.dtype.type(1)
    return lax.div(value, lax.bitwise_or(lax.bitwise_and(value, one), one))


def flatten(tree: Any, is_leaf: Any = None) -> tuple[list, Any]:
    """`jax.tree.flatten`, whose declared type for the structure has no methods."""
    return jax.tree_util.tree_flatten(tree, is_leaf)


def setting(name: str) -> Any:
    """One of JAX's settings, as it is in this thread."""
    return getattr(jax.config, name)


def on_host(tree: Tree) -> Tree:
    return jax.tree.map(np.asarray, tree)


def is_traced(value: object) -> bool:
    return isinstance(value, Tracer)


def array_module(values: Iterable[object]) -> ModuleType:
    """NumPy, unless one of `values` is traced."""
    for value in values:
        if isinstance(value, Tracer):
            return jnp
    return np


def rows_of(array: AnyArray, rows: AnyArray) -> AnyArray:
    """Those `rows` of `array`, or the nearest that it has."""
    module = array_module([array, rows])
    if module is np and isinstance(array, np.ndarray) and not array.flags.c_contiguous:
        return array[np.clip(rows, 0, len(array) - 1)]  # `take` would first copy it whole
    return module.take(array, rows, axis=0, mode="clip")
