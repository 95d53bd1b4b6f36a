"""Type aliases for arrays, and helpers for pytrees and for decisions without branches."""

import functools
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Annotated, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

# These aliases document the shapes of the arrays of one start, in a problem with n variables.
Scalar = Annotated[Array, "float ()"]
Integer = Annotated[Array, "int32 ()"]
Flag = Annotated[Array, "bool ()"]
Vector = Annotated[Array, "float (n,)"]
Points = Annotated[Array, "float (points, n)"]
PerPoint = Annotated[Array, "(points,)"]
Vertices = Annotated[Array, "float (n + 1, n)"]
PerVertex = Annotated[Array, "(n + 1,)"]


Tree = TypeVar("Tree")
# A NumPy array in a plain call, where it is far quicker to handle, and a JAX array when traced.
AnyArray = Any
# The next aliases tell the reader what a value is, where no static type can express it.
PyTree = Any  # Arrays or numbers, alone or nested in containers that JAX can flatten.
Numeric = Any  # A Python number, or a NumPy or JAX array, which may be traced.
Seed = Any  # An integer, or a JAX random key.
Data = Any  # A user's measurements: arrays, lists, or pandas or xarray objects.

# From this many consecutive rows on, `rows_of` returns a view rather than a copy.
_LONG_RANGE = 1024


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """Apply `jnp.where` to each pair of leaves of two pytrees.

    `condition` is a scalar, or has one entry for each index of the leaves' leading axis.
    """

    def choose(new: Array, old: Array) -> Array:
        if new is old:
            return old
        shape = condition.shape + (1,) * (jnp.ndim(old) - condition.ndim)
        return jnp.where(condition.reshape(shape) if condition.ndim else condition, new, old)

    return jax.tree.map(choose, chosen, otherwise)


def flatten(tree: PyTree, is_leaf: Callable[[Any], bool] | None = None) -> tuple[list, Any]:
    """Return the leaves and the structure of a pytree, as `jax.tree.flatten` does.

    This wrapper exists for type checkers: the type that JAX declares for the structure has no
    methods.
    """
    return jax.tree_util.tree_flatten(tree, is_leaf)


def setting(name: str) -> Any:
    """Return the value that one of JAX's configuration options has in this thread."""
    return getattr(jax.config, name)


def on_host(tree: Tree) -> Tree:
    """Convert every leaf of a pytree to a NumPy array."""
    return jax.tree.map(np.asarray, tree)


def is_traced(value: object) -> bool:
    return isinstance(value, Tracer)


def array_module(values: Iterable[object]) -> ModuleType:
    """Return `jax.numpy` if any of `values` is traced, and otherwise NumPy."""
    for value in values:
        if isinstance(value, Tracer):
            return jnp
    return np


def rows_of(array: AnyArray, rows: AnyArray) -> AnyArray:
    """Return `array[rows]` with the indices clipped to its length, on the device that it is on.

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
    """Return whether `rows` is a run of consecutive valid indices, long enough to merit a view."""
    if np.ndim(rows) != 1 or len(rows) < _LONG_RANGE:
        return False
    return rows[0] >= 0 and rows[-1] < length and bool((np.diff(rows) == 1).all())


@functools.partial(jax.jit, inline=True)
def _take(array: Array, rows: Array) -> Array:
    return jnp.take(array, rows, axis=0, mode="clip")


def first_of(*rules: tuple[Any, Any], otherwise: Any) -> Array:
    """Return the outcome of the first rule whose condition holds, or else `otherwise`.

    Each rule is a pair (condition, outcome). This is a chain of `if` and `elif` without branches.
    """
    # Unlike `jnp.select`, this stacks no arrays, so XLA can fuse it.
    chosen = otherwise
    for condition, outcome in reversed(rules):
        chosen = jnp.where(condition, outcome, chosen)
    return chosen
