"""Reading of the extra `args` of a call.

This module finds their axes of problems, and converts the containers in which users keep data, such
as lists and tables. It also warns of 64-bit data that JAX's 32-bit mode would spoil.
"""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from rpss_jax._base.arrays import PyTree, array_module, flatten, setting
from rpss_jax._base.warn import warn
from rpss_jax._problem.layout import from_container, is_array_like, is_numeric
from rpss_jax._problem.options import Options
from rpss_jax._problem.seeds import is_key

Read = TypeVar("Read")
# A longer list is first tried as an array. As a pytree, each of its numbers would be a separate
# argument of the compiled program.
_LONG_LIST = 64


class Arguments(NamedTuple):
    """The extra arguments of `fun`, flattened, with their axes of problems identified."""

    args: tuple
    leaves: list  # with any axis of problems in front
    structure: PyTreeDef
    mapped: list[bool]  # for each leaf, whether it has an axis of problems
    lengths: dict[str, int]  # the length of each such axis, by the leaf's name


def as_arguments(args: PyTree) -> tuple:
    """Return `args` as a tuple of arguments.

    A plain tuple holds several arguments. Anything else, even a named tuple, is one.
    """
    return args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)


def in_any_reading(options: Options, read: Callable[[Arguments], Read]) -> Read:
    """Try `read` on each interpretation of `args`, and return its first successful result.

    Only `fun` can tell whether it wants a table or a list as it is, as an array, or by columns. If
    all of them fail, the error most likely to show the real fault is raised.
    """
    args = as_arguments(options.args)
    axes = options.axes.get("args")
    errors = []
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
    # Skip an error that only says that an array has no named columns, as it hides the real fault.
    by_name = len(errors) > 2 and re.search("string|attribute", str(errors[1]))
    raise errors[2 if by_name else min(1, len(errors) - 1)]


def _readings(args: tuple, on_host: bool) -> Iterator[tuple]:
    """Yield the interpretations of `args`: as given, with arrays, and with tables by columns.

    Those that do not apply are left out. Arrays come first if there is a long list to be traced.
    """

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


def _is_container(node: object) -> bool:
    """Return whether `node` is array-like but not yet an array, such as a list or a table."""
    return not is_numeric(node) and not isinstance(node, np.generic) and is_array_like(node)


def is_table(node: object) -> bool:
    """Return whether `node` is a DataFrame or an xarray Dataset."""
    return hasattr(node, "columns") or hasattr(node, "data_vars")


def _as_array(node: Any) -> Any:
    """Convert a container of numbers to a NumPy array, and return anything else unchanged."""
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
    """Convert a table to a dict of its columns, and any other container to an array."""
    if not is_table(node):
        return _as_array(node)
    names = node.columns if hasattr(node, "columns") else node.variables
    return _Columns({name: _as_array(node[name]) for name in names})


def _with_axes(args: tuple, axes: Any, for_jax: bool) -> Arguments:
    """Flatten `args`, and move each leaf's axis of problems, as `axes` gives it, to the front."""
    leaves, structure = flatten(args)
    for index, leaf in enumerate(leaves):
        if for_jax and isinstance(leaf, np.ndarray):
            # JAX may hold an old copy of the array itself, but holds none of a new view.
            native = leaf.dtype.newbyteorder("=")
            leaves[index] = leaf.view() if leaf.dtype.isnative else leaf.astype(native)
    if axes is None:
        return Arguments(args, leaves, structure, [False] * len(leaves), {})
    mapped = []
    lengths = {}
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
    """Return the name by which messages refer to each leaf of `args`, such as "args[0]"."""
    return ["args" + jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(args)]


def _spread(axes: Any, args: tuple, structure: PyTreeDef) -> list:
    """Return the axis of each leaf of `args`, given `axes` as a prefix of that pytree."""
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
    """Warn of a mapped list of equally shaped arrays, which may be meant as one per problem."""
    for position, each in enumerate(given.args):
        is_list = type(each) is list and len(each) > 1 and f"args[{position}][0]" in given.lengths
        if is_list and len({getattr(item, "shape", None) for item in each}) == 1:
            warn(
                f"`args[{position}]` is a list, so each problem gets one row of each of its "
                f"{len(each)} arrays. If each array is a data set, pass `np.stack` of them. "
                "To keep it as it is without this warning, make it a tuple."
            )


# The advice that follows a complaint about data that do not fit in 32 bits.
CURE = 'Subtract an offset or rescale it, or set `jax.config.update("jax_enable_x64", True)`.'
_ROWS_READ = 2048  # the most entries of a series that are sampled for the check of rounding
_MOST_COLUMNS = 16  # a tall table with up to this many columns is checked column by column
_LAST_EXACT_INTEGER = 2**24  # float32 holds every integer up to this one
# The largest rounding error that passes without a warning, as a fraction of the data's range. The
# stricter limit applies to data so large that float32 cannot hold every integer.
_BLUR = 1e-3
_BLUR_OF_LARGE_NUMBERS = 1e-5
# Data whose range is at most this fraction of their size differ only by their own rounding.
_CONSTANT = 1e-13


def is_narrowed(value: Any) -> bool:
    """Return whether `value` is 64-bit NumPy data that JAX will convert to 32 bits."""
    is_wide = isinstance(value, np.ndarray | np.generic) and value.dtype.itemsize == 8
    return is_wide and value.dtype.kind in "fiu" and value.size and not setting("jax_enable_x64")


def warn_if_spoilt(name: Callable[[], str], data: Any) -> None:
    """Warn if converting `data` to 32 bits would overflow or lose its detail.

    `name` returns the name for the message, and is called only if there is a warning.
    """
    if data.dtype.kind != "f":
        limits = np.iinfo(np.int32 if data.dtype.kind == "i" else np.uint32)
        if data.min() < limits.min or data.max() > limits.max:
            warn(f"`{name()}` holds integers that wrap round in 32 bits. {CURE}")
    elif any(map(_is_blurred, _series(np.atleast_1d(data)))):
        warn(f"`{name()}` loses its detail when it is rounded to float32. {CURE}")


def _series(data: np.ndarray) -> list[np.ndarray]:
    """Return samples of `data` that can each be assumed to be in one physical unit.

    They are the columns of a tall, narrow table, a vector itself, or else the first row.
    """
    rows = data[:: -(-len(data) // _ROWS_READ)]
    if data.ndim == 2 and data.shape[1] <= _MOST_COLUMNS < len(data):
        return list(rows.T)
    return [rows] if data.ndim == 1 else [data[0].ravel()[:_ROWS_READ]]


def _is_blurred(data: np.ndarray) -> bool:
    """Return whether rounding to float32 overflows, or errs by too much of the data's range."""
    data = data[np.isfinite(data)]
    if not data.size:
        return False
    with np.errstate(over="ignore"):
        error = np.abs(data.astype(np.float32) - data).max()
        extent = np.ptp(data)
    size = np.abs(data).max()
    share = _BLUR_OF_LARGE_NUMBERS if size > _LAST_EXACT_INTEGER else _BLUR
    return bool(error == np.inf or (extent > _CONSTANT * size and error > share * extent))
