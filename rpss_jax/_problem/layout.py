"""Conversion between the user's pytree of variables and the flat vector that solvers use."""

import contextlib
import dataclasses
import functools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from rpss_jax._base.arrays import AnyArray, PyTree, array_module, flatten, is_traced, setting
from rpss_jax._base.devices import is_device_data

_NUMERIC = (float, int, np.ndarray, np.number, jax.Array, numbers.Number)


def is_numeric(leaf: object) -> bool:
    """Return whether a leaf holds numbers. Others, such as a module's functions, pass through."""
    return isinstance(leaf, _NUMERIC) and not isinstance(leaf, bool)


def is_array_like(node: object) -> bool:
    """Return whether `node` should be read as one array, rather than as a pytree.

    A plain list or tuple of numbers is one array, but a list of arrays is not.
    """
    if type(node) is np.ndarray:
        return True
    if type(node) in (list, tuple):
        items: Any = node
        return len(items) > 0 and all(
            isinstance(item, numbers.Number)
            or (type(item) in (list, tuple) and is_array_like(item))
            for item in items
        )
    # Other libraries' tables and series count. A pytree that has `__array__`, such as a Flax
    # variable, does not.
    return is_numeric(node) or (hasattr(node, "__array__") and jax.tree_util.all_leaves([node]))


def arrays_on_device(tree: PyTree) -> Any:
    """Move the numeric leaves of a pytree to the default device, and keep the others."""
    leaves, structure = flatten(tree)
    placed = iter(jax.device_put(list(filter(is_numeric, leaves))))  # one call is far quicker
    return structure.unflatten(next(placed) if is_numeric(leaf) else leaf for leaf in leaves)


def from_container(value: Any) -> np.ndarray:
    """Convert another library's container to a NumPy array in native byte order."""
    array = np.asarray(value)
    if array.dtype.hasobject and hasattr(value, "to_numpy"):  # pandas, which may hold `pd.NA`
        with contextlib.suppress(TypeError, ValueError):
            array = value.astype(float).to_numpy()
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def as_array(name: str, value: Any, in_place: bool = False) -> AnyArray:
    """Return `value` as an array of real numbers: a NumPy one, unless it is traced.

    With `in_place`, a large JAX array stays on its device too.
    """
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        raise ValueError(f"`{name}` has masked entries. Fill them, as in `{name}.filled(0)`.")
    is_ready = (type(value) is np.ndarray and value.dtype.isnative) or is_traced(value)
    if not (is_ready or (in_place and is_device_data(value))):
        try:
            module = array_module(jax.tree.leaves(value)) if type(value) in (list, tuple) else np
            value = from_container(value) if module is np else module.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{name}` does not form an array of numbers: {error}") from None
    if value.dtype.kind not in "fiub" and not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"`{name}` must hold real numbers, but its dtype is {value.dtype}.")
    return value


@dataclasses.dataclass(frozen=True)
class Layout:
    """A description of where each leaf of the variables lies in the flat vector."""

    structure: PyTreeDef
    # For each leaf: its shape and dtype, or None and the leaf itself if it is no array.
    leaves: tuple[tuple[tuple[int, ...] | None, Any], ...]
    dtype: np.dtype  # of the flat vector
    size: int  # the length of the flat vector
    # The index and dtype of each leaf of integers that is wholly fixed, and so stays integer.
    integers: tuple[tuple[int, np.dtype], ...] = ()

    @classmethod
    def of(
        cls, name: str, tree: PyTree, axes: tuple[int, ...] = (), host: bool = False
    ) -> "Layout":
        """Return the layout of `tree`, ignoring the given `axes` of each leaf.

        With `host`, every leaf is float64. Errors refer to `tree` by `name`.
        """
        if is_array_like(tree):
            array = as_array(name, tree, in_place=True)
            return _of_array(name, array.shape, array.dtype, axes, host, setting("jax_enable_x64"))
        return cls._of_leaves(name, *flatten(tree, is_leaf=is_array_like), axes, host)

    @classmethod
    def _of_leaves(
        cls, name: str, found: list, structure: PyTreeDef, axes: tuple[int, ...], host: bool
    ) -> "Layout":
        leaves: list[tuple[tuple[int, ...] | None, Any]] = []
        for leaf in found:
            if not is_array_like(leaf):
                leaves.append((None, leaf))
                continue
            array = as_array(name, leaf, in_place=True)
            shape = array.shape
            for axis in axes:
                shape = _without_axis(name, shape, axis)
            leaves.append((shape, np.dtype(np.float64) if host else _float_dtype(array.dtype)))
        size = sum(math.prod(shape) for shape, _ in leaves if shape is not None)
        if size == 0:
            raise ValueError(f"`{name}` is empty: it must hold at least one number.")
        # Half precision is too coarse to search in, so such leaves are only rounded to it.
        widest = max(dtype.itemsize for shape, dtype in leaves if shape is not None)
        return cls(structure, tuple(leaves), np.dtype("f8" if widest == 8 else "f4"), size)

    @functools.cached_property
    def variables(self) -> list[tuple[tuple[int, ...], np.dtype]]:
        """The shape and dtype of each leaf that is searched."""
        return [(shape, dtype) for shape, dtype in self.leaves if shape is not None]

    @property
    def names(self) -> list[str]:
        """The name of each flat variable, written as one would index `x`."""
        numbered = self.structure.unflatten(range(len(self.leaves)))
        return [
            f"x{jax.tree_util.keystr(path)}{list(index) if index else ''}"
            for path, number in jax.tree.leaves_with_path(numbered)
            if (shape := self.leaves[number][0]) is not None
            for index in np.ndindex(shape)
        ]

    def unflatten(self, flat: AnyArray, cast: bool = True) -> PyTree:
        """Rebuild the pytree of variables from `flat` (..., size), keeping its leading axes.

        With `cast`, each leaf gets its own dtype back.
        """
        leaves = []
        offset = 0
        for shape, detail in self.leaves:
            if shape is None:
                leaves.append(detail)
                continue
            size = math.prod(shape)
            leaf = flat[..., offset : offset + size].reshape(flat.shape[:-1] + shape)
            leaves.append(leaf.astype(detail) if cast and leaf.dtype != detail else leaf)
            offset += size
        for number, dtype in self.integers if cast else ():
            leaves[number] = leaves[number].astype(dtype)
        return self.structure.unflatten(leaves)

    @property
    def of_floats(self) -> "Layout":
        """The same layout with no integer leaves, for error bars and bounds, which are floats."""
        return dataclasses.replace(self, integers=())

    def flatten(
        self, name: str, tree: PyTree, axes: tuple[int, ...] = (), absent: float | None = None
    ) -> list[AnyArray]:
        """Check `tree` against the layout, and return one flat piece for each searched leaf.

        Args:
            name: The keyword by which errors refer to `tree`.
            tree: Values with the structure of the variables.
            axes: The extra axes of each leaf, such as problems and starts, which move to the front.
            absent: The value for parts that are None or left out. If it is given, `tree` may be any
                prefix of the structure whose leaves broadcast to the layout's.

        Returns:
            A list of arrays, each of shape (*lengths of `axes`, size of the leaf).
        """
        pieces = []
        tree = tree if absent is None else self.completed(tree)
        for part, (shape, _) in zip(self._parts(name, tree), self.leaves, strict=True):
            if shape is None:
                continue
            given = part is not None or absent is None
            part = part if absent is None else filled(part, absent)
            array = as_array(name, part) if given else np.full((1,) * len(axes), absent)
            module = array_module([array])
            for position, axis in enumerate(axes if given else ()):
                _without_axis(name, array.shape[position:], axis)
                array = module.moveaxis(array, axis + position if axis >= 0 else axis, position)
            lead = array.shape[: len(axes)]
            rest = array.shape[len(axes) :]
            if rest != shape:
                if absent is None or not broadcasts(rest, shape):
                    raise ValueError(
                        f"`{name}` has shape {rest}, which does not match the variables' {shape}."
                    )
                array = array.reshape(lead + (1,) * (len(shape) - len(rest)) + rest)
                array = module.broadcast_to(array, lead + shape)
            pieces.append(array.reshape((*lead, math.prod(shape))))
        return pieces

    def completed(self, tree: PyTree) -> PyTree:
        """Return `tree` with None under each key of the variables that its dicts leave out."""
        return _completed(tree, self.structure.unflatten(range(len(self.leaves))))

    def _parts(self, name: str, tree: PyTree) -> list[Any]:
        """Return the part of `tree` that belongs to each leaf. `tree` may be a prefix."""
        if jax.tree_util.treedef_is_leaf(self.structure):
            return [tree]
        try:
            return self.structure.flatten_up_to(tree)
        except (TypeError, ValueError):
            pass

        def is_part(node: object) -> bool:
            return node is None or is_array_like(node)

        numbered = self.structure.unflatten(range(len(self.leaves)))
        prefix, structure = flatten(tree, is_leaf=is_part)
        try:
            covered = structure.flatten_up_to(numbered)
        except (TypeError, ValueError):
            raise ValueError(
                f"`{name}` has the structure {structure}, "
                f"which does not match the variables' {self.structure}."
            ) from None
        return [
            part
            for part, below in zip(prefix, covered, strict=True)
            for _ in jax.tree.leaves(below)
        ]


@functools.lru_cache(maxsize=256)
def _of_array(
    name: str, shape: tuple[int, ...], dtype: np.dtype, axes: tuple[int, ...], host: bool, x64: bool
) -> Layout:
    """Return the layout of a single array.

    This commonest case is cached, because reading the input can take as long as a short search.
    `x64` serves only as part of the cache's key.
    """
    like = np.broadcast_to(np.zeros((), dtype), shape)
    return Layout._of_leaves(name, *flatten(like), axes, host)


def _completed(tree: PyTree, like: PyTree) -> PyTree:
    """Add to the dicts in `tree`, with the value None, the keys that only `like` has."""
    if isinstance(like, dict) and hasattr(tree, "keys") and set(tree.keys()) <= like.keys():
        whole = like.copy()
        whole.update({key: _completed(tree.get(key), below) for key, below in like.items()})
        return whole
    if type(tree) is type(like) and type(like) in (list, tuple) and len(tree) == len(like):
        return type(tree)(map(_completed, tree, like))
    return tree


def filled(part: Any, absent: float) -> Any:
    """Replace each None in a nested list of numbers by `absent`."""
    if isinstance(part, np.ndarray) and part.dtype.hasobject:
        part = part.tolist()
    if type(part) not in (list, tuple):
        return part
    return [absent if item is None else filled(item, absent) for item in part]


def _float_dtype(dtype: np.dtype) -> np.dtype:
    """Return the floating-point dtype that JAX gives a variable of this `dtype`."""
    wanted = dtype if dtype.kind == "f" or jnp.issubdtype(dtype, jnp.floating) else np.float64
    return jax.dtypes.canonicalize_dtype(wanted)


def _without_axis(name: str, shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"`{name}` needs an axis {axis} to map over, but its shape is {shape}.")
    axis %= len(shape)
    return shape[:axis] + shape[axis + 1 :]


def broadcasts(shape: tuple[int, ...], onto: tuple[int, ...]) -> bool:
    """Return whether an array of `shape` can be broadcast to the shape `onto`."""
    pairs = zip(reversed(shape), reversed(onto), strict=False)
    return len(shape) <= len(onto) and all(size in (1, wanted) for size, wanted in pairs)
