"""A fit's parameters as a table: a row for each problem or curve, and a column for each number."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from rpss_jax._base.arrays import AnyArray, array_module, flatten

FREE, FIXED, ON_A_BOUND, UNDETERMINED = range(4)


class _Leaf(NamedTuple):
    stem: str
    shape: tuple[int, ...]  # without the axes of problems
    is_common: bool  # it lacks those axes, since all the curves share it


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The columns are in the order of `jax.tree.leaves(x)`, as in the covariance."""

    x: Any
    lead: tuple[int, ...]
    labels: tuple[str, ...]  # the names of an array's entries, if the model gave them
    shared: tuple[str, ...]
    leaf_order: tuple[int, ...] | None  # in which the user wrote the arrays of `x`

    @functools.cached_property
    def names(self) -> list[str]:
        return list(self.labels) or [
            leaf.stem + "".join(f"[{at}]" for at in place)
            for leaf in self._leaves
            for place in np.ndindex(leaf.shape)
        ]

    @property
    def order(self) -> list[int]:
        """The columns, as the user wrote them."""
        ends = np.cumsum([0, *(math.prod(leaf.shape) for leaf in self._leaves)])
        leaves = self.leaf_order or range(len(self._leaves))
        return [column for at in leaves for column in range(ends[at], ends[at + 1])]

    @property
    def is_shared(self) -> np.ndarray:
        if self.labels:
            return np.isin(self.labels, self.shared)
        sizes = [math.prod(leaf.shape) for leaf in self._leaves]
        return np.repeat([leaf.is_common for leaf in self._leaves], sizes)

    def table(self, tree: Any) -> AnyArray:
        """A tree like `x`, as (rows, columns)."""
        arrays = _arrays(tree)
        module, rows = array_module(arrays), math.prod(self.lead)
        columns = [
            module.broadcast_to(module.asarray(array), self.lead + leaf.shape).reshape(
                rows, math.prod(leaf.shape)
            )
            for array, leaf in zip(arrays, self._leaves, strict=True)
        ]
        return module.concatenate(columns, axis=1)

    def tree(self, table: AnyArray) -> Any:
        """One row (columns,) as one problem's `x`, or all of them as the whole."""
        leaves, structure = flatten(self.x)
        lead, arrays, first = self.lead if table.ndim > 1 else (), [], 0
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


def leaf_order(given: Any, x: Any) -> tuple[int, ...] | None:
    """The arrays of `x` in the order of the dicts of the `given` guess, which JAX sorts."""

    def in_order(like: Any, node: Any) -> list:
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


def _arrays(tree: Any) -> list[AnyArray]:
    return [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "shape")]
