"""Support for the keyword `fixed`, and for the parts of a model that are not searched.

Those parts, such as random keys and batch statistics, are *carried*: they are set aside during the
search, and passed on unchanged.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from rpss_jax._base.arrays import PyTree, flatten, is_traced
from rpss_jax._problem.coding import read_mask
from rpss_jax._problem.layout import Layout, is_array_like
from rpss_jax._problem.seeds import is_key

_STATE_IN_FLAX = {"BatchStat", "RngState"}  # Flax's classes of variables that are not parameters


def read_names(keyword: str, given: Any, known: Sequence[str]) -> tuple[str, ...]:
    """Return the names that a keyword lists, in the order of `known`, and refuse unknown ones."""
    if given is None:
        return ()
    if not isinstance(given, str | list | tuple | set | frozenset):
        raise TypeError(f"`{keyword}` must be a list of parameters' names, but it is {given!r}.")
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if name not in known:
            listed = ", ".join(map(repr, known))
            listed = f"are {listed}" if known else "have none: make `p0` a dict"
            raise ValueError(f"`{keyword}` names {name!r}, but the parameters' names {listed}.")
    return tuple(name for name in known if name in names)


def are_names(fixed: PyTree) -> bool:
    """Return whether `fixed` lists names, rather than giving booleans."""
    is_list = type(fixed) in (list, tuple, set, frozenset)
    return isinstance(fixed, str) or (is_list and all(isinstance(each, str) for each in fixed))


def fixed_mask(fixed: PyTree, layout: Layout) -> np.ndarray:
    """Return a boolean for each flat variable, which is true if `fixed` holds it.

    A name is a leaf's path with dots between its parts, or the beginning of such a path.
    """
    if not are_names(fixed):
        return read_mask("fixed", fixed, layout)
    numbered = layout.structure.unflatten(range(len(layout.leaves)))
    prefixes = []
    sizes = []
    for path, number in jax.tree.leaves_with_path(numbered):
        if (shape := layout.leaves[number][0]) is not None:
            parts = [jax.tree_util.keystr((part,), simple=True) for part in path]
            prefixes.append([".".join(parts[: end + 1]) for end in range(len(parts))])
            sizes.append(math.prod(shape))
    known = list(dict.fromkeys(prefix for own in prefixes for prefix in own))
    names = set(read_names("fixed", fixed, known))
    return np.repeat([not names.isdisjoint(own) for own in prefixes], sizes)


def wholly_fixed(mask: np.ndarray, layout: Layout) -> list[bool]:
    """Return for each leaf whether it is an array of which `mask` holds every entry."""
    sizes = [0 if shape is None else math.prod(shape) for shape, _ in layout.leaves]
    return [bool(len(part) and part.all()) for part in np.split(mask, np.cumsum(sizes)[:-1])]


def with_integers_kept(layout: Layout, guess: PyTree, mask: np.ndarray) -> Layout:
    """Return a layout in which each wholly fixed leaf of integers keeps its dtype."""
    leaves = jax.tree.leaves(guess, is_leaf=is_array_like)
    kept = []
    for number, (leaf, is_fixed) in enumerate(zip(leaves, wholly_fixed(mask, layout), strict=True)):
        array = leaf if is_traced(leaf) or not is_fixed else np.asarray(leaf)
        if not is_fixed or array.dtype.kind not in "iub":
            continue
        if not is_traced(array) and (array.astype(layout.dtype).astype(array.dtype) != array).any():
            raise ValueError(
                f"A fixed integer is too large for {layout.dtype} to hold exactly. "
                "Pass it to the function in another way, such as `functools.partial`."
            )
        kept.append((number, jax.dtypes.canonicalize_dtype(array.dtype)))
    return dataclasses.replace(layout, integers=tuple(kept))


@dataclasses.dataclass(frozen=True)
class Carried:
    """A placeholder in the variables for the leaf with this index, which was set aside.

    It is not an array, so a `Layout` passes it through unchanged.
    """

    number: int


def is_random_key(leaf: object) -> bool:
    """Return whether a leaf is a JAX key, typed or in the older form of two unsigned words."""
    is_raw = isinstance(leaf, jax.Array) and leaf.dtype == np.uint32 and leaf.shape == (2,)
    return is_key(leaf) or is_raw


def model_state(tree: PyTree) -> list[bool]:
    """Return for each leaf whether it is a random key, or a statistic or counter of Flax's."""

    def is_state(node: object) -> bool:
        classes = type(node).__mro__
        return any(
            a.__name__ in _STATE_IN_FLAX and a.__module__.startswith("flax") for a in classes
        )

    is_linen = hasattr(tree, "keys") and {"params", "batch_stats"} <= set(tree.keys())
    flags = []
    for path, node in jax.tree.leaves_with_path(tree, lambda a: is_state(a) or is_array_like(a)):
        is_held = is_state(node) or (is_linen and getattr(path[0], "key", None) == "batch_stats")
        leaves = jax.tree.leaves(node, is_leaf=is_array_like)
        flags += [is_held or (bool(path) and is_random_key(leaf)) for leaf in leaves]
    return flags


def set_aside(tree: PyTree, chosen: Sequence[bool]) -> PyTree:
    """Return `tree` with a `Carried` in place of each `chosen` leaf."""
    leaves, structure = flatten(tree, is_array_like)
    pairs = enumerate(zip(leaves, chosen, strict=True))
    return structure.unflatten(
        Carried(at) if is_chosen else leaf for at, (leaf, is_chosen) in pairs
    )
