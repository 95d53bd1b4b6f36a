"""Conversion of the keyword `bounds`, in any of its forms, into `lower` and `upper`.

It may be a sequence of (low, high) pairs, a dict, or SciPy's `Bounds`. The code calls `lower` and
`upper` the two *sides*.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rpss_jax._base.arrays import PyTree, array_module, is_traced
from rpss_jax._problem.fixed import are_names, read_names
from rpss_jax._problem.layout import as_array, filled, is_array_like
from rpss_jax._problem.options import Options


def with_sides(options: Options) -> Options:
    """Return `options` with any `bounds` converted into `lower` and `upper`.

    If `x0` is a pandas Series, keywords that are given by label are also put in its order.
    """
    if options.bounds is not None:
        require_no_sides(options)
        axis = options.axes.get("bounds")
        lower, upper = _sides(options.bounds, _shape_of_variables(options), axis)
        axes = {**options.axes, "lower": 0, "upper": 0} if axis is not None else options.axes
        options = dataclasses.replace(options, lower=lower, upper=upper, axes=axes)
    if not _is_labelled(options.x0):
        return options
    names = "lower", "upper", "scale", "integrality", "log", "fixed"
    if options.fixed is not None and are_names(options.fixed):
        held = read_names("fixed", options.fixed, list(options.x0.index))
        options = dataclasses.replace(options, fixed=options.x0.index.isin(held))
    sides = {name: _aligned(options[name], options.x0) for name in names}
    return dataclasses.replace(options, **sides)


def require_no_sides(options: Options) -> None:
    """Raise if `lower` or `upper` is given, for a call that already has `bounds`."""
    if options.lower is not None or options.upper is not None:
        raise ValueError("Give either `bounds`, or `lower` and `upper`, but not both.")


def _shape_of_variables(options: Options) -> tuple[int, ...] | None:
    """Return the shape of one point, or () for a pytree, or None if only the bounds can tell."""
    name = "x0" if options.starts is None else "starts"
    if options[name] is None or not is_array_like(options[name]):
        return None if options[name] is None else ()
    shape = list(as_array(name, options[name]).shape)
    if options.axes.get(name) is not None and shape:
        del shape[options.axes[name] % len(shape)]
    return tuple(shape[name == "starts" :])


def _sides(bounds: PyTree, shape: tuple[int, ...] | None, axis: int | None) -> tuple[Any, Any]:
    """Split `bounds` into (lower, upper), and move any `axis` of problems to the front."""
    if isinstance(bounds, Mapping):
        pairs = {
            key: _lows_and_highs(key, each, axis) or _sides(each, None, axis)
            for key, each in bounds.items()
            if each is not None
        }
        return tuple({key: pair[side] for key, pair in pairs.items()} for side in (0, 1))  # type: ignore[return-value]
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds  # such as a `zip`
    if hasattr(bounds, "lb"):
        sides = [as_array("bounds", bounds.lb), as_array("bounds", bounds.ub)]
    else:
        sides = [_side(bounds, 0, -np.inf), _side(bounds, 1, np.inf)]
    if axis is not None:
        sides = [array_module([side]).moveaxis(side, axis, 0) for side in sides]
    lower, upper = (_shaped(side, shape, axis is not None) for side in sides)
    return lower, upper


def _lows_and_highs(key: Any, given: Any, axis: int | None) -> tuple[Any, Any] | None:
    """Return a dict's item if it is a tuple of all the lows and all the highs, and else None.

    Two rows of two numbers could also be two (low, high) pairs. Lists and tuples are read as that,
    and arrays are refused unless only one reading makes sense.
    """
    if type(given) is not tuple or len(given) != 2 or axis is not None:
        return None
    shapes = [np.shape(side) for side in given]
    if not any(shapes) or any(isinstance(side, Mapping) for side in given):
        return None
    if shapes[0] != shapes[1] or shapes[0][-1] != 2:
        return given
    if all(type(side) in (list, tuple) for side in given):
        return None
    table = as_array("bounds", list(given))
    if is_traced(table):
        by_rows = by_pairs = True
    else:
        by_rows = (table[0] <= table[1]).all()
        by_pairs = (table[..., 0] <= table[..., 1]).all()
    if by_rows and by_pairs:
        raise ValueError(
            f"`bounds[{key!r}]` is ambiguous: it could be (lows, highs), or two (low, high) pairs. "
            "Give `lower` and `upper` instead, or a list of pairs."
        )
    return None if by_pairs else given


def _side(bounds: PyTree, column: int, absent: float) -> Any:
    """Return one column of an array of (low, high) pairs, with `absent` in place of None."""
    try:
        pairs = as_array("bounds", filled(bounds, absent))
    except (TypeError, ValueError):
        pairs = np.zeros(())
    if pairs.shape[-1:] != (2,):
        raise ValueError(
            "`bounds` must be a (low, high) pair for each variable, a dict of such, or a `Bounds`, "
            f"but it is {bounds!r}."
        )
    return pairs[..., column]


def _shaped(side: Any, shape: tuple[int, ...] | None, mapped: bool) -> Any:
    """Reshape one side of the bounds to the variables' `shape`, keeping an axis of problems."""
    lead = side.shape[:mapped]
    given = side.shape[mapped:]
    if shape is None or given in ((), shape):
        return side
    if given == (1,):
        return side.reshape(lead)
    if given != (np.prod(shape),):
        raise ValueError(
            f"`bounds` has {np.prod(given)} pairs, which do not match the variables. Give one for "
            "each, or a dict of pairs for a dict, or else use `lower` and `upper`."
        )
    return side.reshape(lead + shape)


def _is_labelled(value: Any) -> bool:
    """Return whether `value` is a pandas Series."""
    return hasattr(value, "reindex") and hasattr(value, "index") and value.ndim == 1


def _aligned(side: Any, x0: PyTree) -> Any:
    """List the values of a Series or dict in the order of the labels of `x0`.

    A missing label gives None. Any other `side`, or one with unknown labels, is returned unchanged.
    """
    if not (_is_labelled(side) or isinstance(side, Mapping)) or not x0.index.is_unique:
        return side
    if not set(side.keys()) <= set(x0.index):
        return side
    return [side.get(label) for label in x0.index]
