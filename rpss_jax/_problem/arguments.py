"""The `args` of a call: their axes of problems, and the containers in which people keep data."""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from rpss_jax._base.arrays import array_module, flatten, setting
from rpss_jax._base.warn import warn
from rpss_jax._problem.layout import from_container, is_array_like, is_numeric
from rpss_jax._problem.options import Options
from rpss_jax._problem.seeds import is_key

Read = TypeVar("Read")
_LONG_LIST = 64  # as a pytree, each of its numbers would be an argument of the program


class Arguments(NamedTuple):
    args: tuple
    leaves: list  # with any axis of problems in front
    structure: Any
    mapped: list[bool]
    lengths: dict[str, int]  # of those axes, by name


def as_arguments(args: Any) -> tuple:
    """A plain tuple holds several arguments. Anything else, a named tuple too, is one."""
    return args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)


def in_any_reading(options: Options, read: Callable[[Arguments], Read]) -> Read:
    """`read` of the first reading of `args` that it takes.

    Only `fun` can tell whether it wants a table or a list as such, as an array, or by columns.
    """
    args, axes, errors = as_arguments(options.args), options.axes.get("args"), []
    for reading in _readings(args, options.on_host):
        try:
            given = _with_axes(reading, axes, for_jax=not options.on_host)
            found = read(given)
        except Exception as error:
            errors.append(error)
            continue
        errors.clear()  # else they would keep this frame, and so the data, in a cycle
        _warn_of_listed_data_sets(given)
        return found
    # That an array has no named columns would hide the real fault.
    by_name = len(errors) > 2 and re.search("string|attribute", str(errors[1]))
    raise errors[2 if by_name else min(1, len(errors) - 1)]


def _readings(args: tuple, on_host: bool) -> Iterator[tuple]:
    def converted(convert: Callable[[Any], Any]) -> tuple:
        return tuple(jax.tree.map(convert, each, is_leaf=_is_container) for each in args)

    found = list(filter(_is_container, jax.tree.leaves([*args, None], _is_container)))
    is_long = not on_host and any(type(each) is list and len(each) > _LONG_LIST for each in found)
    forms = [lambda: args, lambda: converted(_as_array)] if found else [lambda: args]
    if any(map(is_table, found)):
        forms.append(lambda: converted(by_columns))
    if is_long:
        forms[:2] = forms[1::-1]
    return (form() for form in forms)


def _is_container(node: Any) -> bool:
    return not is_numeric(node) and not isinstance(node, np.generic) and is_array_like(node)


def is_table(node: Any) -> bool:
    """Whether it is a DataFrame or a Dataset."""
    return hasattr(node, "columns") or hasattr(node, "data_vars")


def _as_array(node: Any) -> Any:
    if _is_container(node):
        with contextlib.suppress(TypeError, ValueError):
            array = from_container(node)
            return array if array.dtype.kind in "fiubc" else node
    return node


@jax.tree_util.register_pytree_with_keys_class
class _Columns(dict):
    """A table whose columns are arrays, to be read as items or as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The table in `args` has no column {name!r}.")
        return self[name]

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        return [(jax.tree_util.DictKey(key), each) for key, each in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple, columns: Any) -> "_Columns":
        return cls(zip(names, columns, strict=True))


def by_columns(node: Any) -> Any:
    if not is_table(node):
        return _as_array(node)
    names = node.columns if hasattr(node, "columns") else node.variables
    return _Columns({name: _as_array(node[name]) for name in names})


def _with_axes(args: tuple, axes: Any, for_jax: bool) -> Arguments:
    leaves, structure = flatten(args)
    for index, leaf in enumerate(leaves):
        if for_jax and isinstance(leaf, np.ndarray):
            # JAX may hold an old copy of the array itself, but holds none of a new view.
            native = leaf.dtype.newbyteorder("=")
            leaves[index] = leaf.view() if leaf.dtype.isnative else leaf.astype(native)
    if axes is None:
        return Arguments(args, leaves, structure, [False] * len(leaves), {})
    mapped, lengths = [], {}
    pairs = zip(names_of(args), _spread(axes, args, structure), strict=True)
    for index, (name, axis) in enumerate(pairs):
        leaf = leaves[index]
        mapped.append(axis is not None and is_numeric(leaf))
        if mapped[-1]:
            if not isinstance(axis, int) or not -np.ndim(leaf) <= axis < np.ndim(leaf):
                raise ValueError(
                    f"`{name}` has shape {np.shape(leaf)}, with no axis {axis!r} of problems. "
                    'If it is common to all, say so, as in `in_axes={"args": (0, None)}`.'
                )
            lengths[name] = leaf.shape[axis]
            if axis != 0:
                module = jnp if is_key(leaf) else array_module([leaf])
                leaves[index] = module.moveaxis(leaf, axis, 0)
    return Arguments(args, leaves, structure, mapped, lengths)


def names_of(args: tuple) -> list[str]:
    """How an error names each leaf."""
    return ["args" + jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(args)]


def _spread(axes: Any, args: tuple, structure: Any) -> list:
    """The axis of each leaf of `args`, from a prefix."""
    if type(axes) is int:
        return [axes] * structure.num_leaves
    try:
        axes = tuple(axes) if isinstance(axes, list) else axes
        spread = jax.tree.broadcast(axes, args, is_leaf=lambda node: node is None)
        return structure.flatten_up_to(spread)
    except ValueError:
        raise ValueError(
            f'`in_axes["args"]` is {axes!r}, which does not match `args`: {structure}.'
        ) from None


def _warn_of_listed_data_sets(given: Arguments) -> None:
    for position, each in enumerate(given.args):
        is_list = type(each) is list and len(each) > 1 and f"args[{position}][0]" in given.lengths
        if is_list and len({getattr(item, "shape", None) for item in each}) == 1:
            warn(
                f"`args[{position}]` is a list, so each problem gets one row of each of its "
                f"{len(each)} arrays. If each array is a data set, pass `np.stack` of them. "
                "To keep it as it is without this warning, make it a tuple."
            )


# A warning for 64-bit data that JAX's 32-bit mode would spoil.


CURE = 'Subtract an offset or rescale it, or set `jax.config.update("jax_enable_x64", True)`.'
_ROWS_READ, _MOST_COLUMNS = 2048, 16
_LAST_EXACT_INTEGER = 2**24
# Rounding may blur this share of the data's range, or less where it loses whole numbers too.
_BLUR, _BLUR_OF_LARGE_NUMBERS = 1e-3, 1e-5
_CONSTANT = 1e-13  # data that vary by no more than this share differ only by their own rounding


def is_narrowed(value: Any) -> bool:
    is_wide = isinstance(value, np.ndarray | np.generic) and value.dtype.itemsize == 8
    return is_wide and value.dtype.kind in "fiu" and value.size and not setting("jax_enable_x64")


def warn_if_spoilt(name: Callable[[], str], data: Any) -> None:
    if data.dtype.kind != "f":
        limits = np.iinfo(np.int32 if data.dtype.kind == "i" else np.uint32)
        if data.min() < limits.min or data.max() > limits.max:
            warn(f"`{name()}` holds integers that wrap round in 32 bits. {CURE}")
    elif any(map(_is_blurred, _series(np.atleast_1d(data)))):
        warn(f"`{name()}` loses its detail when it is rounded to float32. {CURE}")


def _series(data: np.ndarray) -> list[np.ndarray]:
    """Samples that each have a unit of their own: a narrow table's columns, and the first row."""
    rows = data[:: -(-len(data) // _ROWS_READ)]
    if data.ndim == 2 and data.shape[1] <= _MOST_COLUMNS < len(data):
        return list(rows.T)
    return [rows] if data.ndim == 1 else [data[0].ravel()[:_ROWS_READ]]


def _is_blurred(data: np.ndarray) -> bool:
    data = data[np.isfinite(data)]
    if not data.size:
        return False
    with np.errstate(over="ignore"):
        error, extent = np.abs(data.astype(np.float32) - data).max(), np.ptp(data)
    size = np.abs(data).max()
    share = _BLUR_OF_LARGE_NUMBERS if size > _LAST_EXACT_INTEGER else _BLUR
    return bool(error == np.inf or (extent > _CONSTANT * size and error > share * extent))
