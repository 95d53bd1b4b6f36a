"""A fit's parameters as a table: a row for each problem or curve, and a column for each number."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from rpss_jax._base.arrays import AnyArray, PyTree, array_module, flatten

# The "mark" of a parameter: free, or the reason that it has no standard error.
FREE, FIXED, ON_A_BOUND, UNDETERMINED = range(4)


class _Leaf(NamedTuple):
    """The name and shape of one array in the pytree of parameters."""

    stem: str  # its path in the pytree, to which an entry's indices are appended
    shape: tuple[int, ...]  # without the axes of problems
    is_common: bool  # true if all the curves share it, so that it has no axes of problems


@dataclasses.dataclass(frozen=True)
class Parameters:
    """Converts between a fit's pytree of parameters and a table, and names the columns.

    The columns are in the order of `jax.tree.leaves(x)`, as in the covariance.
    """

    x: PyTree
    lead: tuple[int, ...]  # the shape of the leading axes, of problems or curves
    labels: tuple[str, ...]  # the names of an array's entries, if the model gave them
    shared: tuple[str, ...]  # the names of the parameters that all the curves share
    # The indices of the arrays of `x`, in the order that the user wrote them.
    leaf_order: tuple[int, ...] | None

    @functools.cached_property
    def names(self) -> list[str]:
        """The name of each column, such as "rate" or "x[0]"."""
        return list(self.labels) or [
            leaf.stem + "".join(f"[{at}]" for at in place)
            for leaf in self._leaves
            for place in np.ndindex(leaf.shape)
        ]

    @property
    def order(self) -> list[int]:
        """The indices of the columns, in the order that the user wrote the parameters."""
        ends = np.cumsum([0, *(math.prod(leaf.shape) for leaf in self._leaves)])
        leaves = self.leaf_order or range(len(self._leaves))
        return [column for at in leaves for column in range(ends[at], ends[at + 1])]

    @property
    def is_shared(self) -> np.ndarray:
        """A mask of the columns that all the curves share."""
        if self.labels:
            return np.isin(self.labels, self.shared)
        sizes = [math.prod(leaf.shape) for leaf in self._leaves]
        return np.repeat([leaf.is_common for leaf in self._leaves], sizes)

    def table(self, tree: PyTree) -> AnyArray:
        """Flatten a pytree shaped like `x` into a table (rows, columns)."""
        arrays = _arrays(tree)
        module = array_module(arrays)
        rows = math.prod(self.lead)
        columns = [
            module.broadcast_to(module.asarray(array), self.lead + leaf.shape).reshape(
                rows, math.prod(leaf.shape)
            )
            for array, leaf in zip(arrays, self._leaves, strict=True)
        ]
        return module.concatenate(columns, axis=1)

    def tree(self, table: AnyArray) -> PyTree:
        """Convert one row (columns,) to one problem's `x`, or a whole table to the whole `x`."""
        leaves, structure = flatten(self.x)
        lead = self.lead if table.ndim > 1 else ()
        arrays = []
        first = 0
        for leaf in self._leaves:
            part = table[..., first : first + math.prod(leaf.shape)]
            first += part.shape[-1]
            is_one = leaf.is_common and table.ndim > 1
            arrays.append(
                part[0].reshape(leaf.shape) if is_one else part.reshape(lead + leaf.shape)
            )
        remaining = iter(arrays)
        return structure.unflatten(
            _like(next(remaining), leaf) if hasattr(leaf, "shape") else leaf for leaf in leaves
        )

    @functools.cached_property
    def _leaves(self) -> list[_Leaf]:
        leaves = []
        for path, leaf in jax.tree.leaves_with_path(self.x):
            if hasattr(leaf, "shape"):
                stem = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
                is_common = not self.labels and stem in self.shared
                rank = 0 if is_common else len(self.lead)
                leaves.append(_Leaf(stem, leaf.shape[rank:], is_common))
        return leaves


def leaf_order(given: Any, x: PyTree) -> tuple[int, ...] | None:
    """Return the indices of the arrays of `x`, in the order of the user's guess `given`.

    JAX sorts a dict by its keys, so this recovers the order in which the keys were written. The
    result is None if the two trees do not match.
    """

    def in_order(like: PyTree, node: Any) -> list:
        if isinstance(like, dict) and isinstance(node, dict):
            return [in_order(like[key], node[key]) for key in like if key in node]
        if type(like) is type(node) and type(node) in (list, tuple):
            return list(map(in_order, like, node))
        return node

    leaves, structure = flatten(x)
    numbers = iter(range(len(leaves)))
    numbered = structure.unflatten(next(numbers) if hasattr(a, "shape") else None for a in leaves)
    order = jax.tree.leaves(in_order(given, numbered))
    return tuple(order) if sorted(order) == list(range(len(_arrays(x)))) else None


def _like(values: AnyArray, leaf: AnyArray) -> AnyArray:
    """Return the `values` for a leaf of `x`, as integers if it is a fixed leaf of integers."""
    return (values.astype(leaf.dtype) if leaf.dtype.kind in "iub" else values)[()]


def _arrays(tree: PyTree) -> list[AnyArray]:
    return [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "shape")]
