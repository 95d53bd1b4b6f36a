"""Type aliases for arrays, and helpers for pytrees and for decisions without branches."""

import functools
from collections.abc import Iterable
from types import ModuleType
from typing import Annotated, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

# Arrays by their shapes, for one start in n variables.


Scalar = Annotated[Array, "float ()"]
Integer = Annotated[Array, "int32 ()"]
Flag = Annotated[Array, "bool ()"]
Vector = Annotated[Array, "float (n,)"]
Points = Annotated[Array, "float (points, n)"]
PerPoint = Annotated[Array, "(points,)"]
Vertices = Annotated[Array, "float (n + 1, n)"]
PerVertex = Annotated[Array, "(n + 1,)"]


# Small helpers for pytrees whose leaves may be traced.


Tree = TypeVar("Tree")
# A NumPy array in a plain call, where it is far quicker to handle, and a JAX array when traced.
AnyArray = Any

_LONG_RANGE = 1024


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over whole pytrees. `condition` is a scalar, or spans the leading axis."""

    def choose(new: Array, old: Array) -> Array:
        if new is old:
            return old
        shape = condition.shape + (1,) * (jnp.ndim(old) - condition.ndim)
        return jnp.where(condition.reshape(shape) if condition.ndim else condition, new, old)

    return jax.tree.map(choose, chosen, otherwise)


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
    """Return those `rows` of `array`, or the nearest that it has, on the device that it is on.

    The result may be a view of `array`, so it must not be written to.
    """
    if isinstance(array, jax.Array) or is_traced(rows):
        return _take(array, rows)
    if isinstance(array, np.ndarray) and _is_a_long_range(rows, len(array)):
        return array[rows[0] : rows[-1] + 1]
    if isinstance(array, np.ndarray) and not array.flags.c_contiguous:
        return array[np.clip(rows, 0, len(array) - 1)]  # `take` would first copy it whole
    return np.take(array, rows, axis=0, mode="clip")


def _is_a_long_range(rows: AnyArray, length: int) -> bool:
    """Return whether `rows` are so many neighbours, within `length`, that a view saves time."""
    if np.ndim(rows) != 1 or len(rows) < _LONG_RANGE:
        return False
    return rows[0] >= 0 and rows[-1] < length and bool((np.diff(rows) == 1).all())


@functools.partial(jax.jit, inline=True)
def _take(array: Array, rows: Array) -> Array:
    return jnp.take(array, rows, axis=0, mode="clip")


# Decisions without branches, written as a table that is read from the top.


def first_of(*rules: tuple[Any, Any], otherwise: Any) -> Array:
    """The outcome of the first (condition, outcome) whose condition holds."""
    # Unlike `jnp.select`, it stacks nothing, and so fuses.
    chosen = otherwise
    for condition, outcome in reversed(rules):
        chosen = jnp.where(condition, outcome, chosen)
    return chosen
