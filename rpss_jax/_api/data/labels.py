"""Alignment of pandas and xarray inputs: `ydata` sets the order, and the rest is matched to it.

Two inputs are paired by label if one has all the labels of the other, and otherwise by position.
Wherever the user could have meant the other pairing, there is a warning or an error. Neither
library is imported: their objects are recognized by their attributes.
"""

from typing import Any

import jax
import numpy as np

from rpss_jax._api.data.containers import is_sequence
from rpss_jax._base.arrays import Data, PyTree
from rpss_jax._base.warn import warn
from rpss_jax._result.coordinates import Coordinate, Coordinates


def matched(xdata: Data, ydata: Data, sigma: Data, per_curve: bool) -> tuple[Any, Any, Any]:
    """Return `xdata`, `ydata` and `sigma` with a curve's axes last and its points aligned."""
    if is_sequence(ydata) and per_curve:
        if not any(map(_is_labelled, ydata)):
            return xdata, ydata, sigma
        xdata, sigma = (
            type(given)(map(match, given, ydata))
            if is_sequence(given) and len(given) == len(ydata)
            else given
            for given, match in ((xdata, _matched_x), (sigma, _matched_sigma))
        )
        return xdata, ydata, sigma
    ydata = ydata if per_curve else _with_own_axes_last(ydata, xdata)
    candidates = [*jax.tree.leaves(ydata), *(() if per_curve else jax.tree.leaves(xdata))]
    arrays = (each for each in candidates if not hasattr(each, "data_vars"))
    like = next(filter(_is_labelled, arrays), None)
    if like is None or (like is not ydata and np.ndim(like) > 1 and not is_sequence(ydata)):
        return xdata, ydata, sigma
    if is_sequence(ydata):
        ydata = jax.tree.map(lambda row: _by_axes("ydata", row, like, strict=False), ydata)
    xdata = _matched_x(xdata, like)
    if per_curve and _has_dims(like):
        xdata = jax.tree.map(lambda leaf: _for_each_curve(leaf, like), xdata)
    return xdata, ydata, jax.tree.map(lambda leaf: _matched_sigma(leaf, like), sigma)


def matched_guess(name: str, value: Any, ydata: Data, rank: int) -> Any:
    """Return a guess or bound for each problem, ordered like the first `rank` axes of `ydata`."""
    if not (rank and _is_labelled(value) and _is_labelled(ydata)):
        return value
    if _has_dims(value) and _has_dims(ydata):
        lead = ydata.dims[:rank]
        if not set(value.dims) & set(lead):
            return value
        value = _by_names(name, value, ydata, strict=True)
        return value.expand_dims([dim for dim in lead if dim not in value.dims]).transpose(
            *lead, ...
        )
    wanted = _indexes(ydata)[rank - 1]
    return _taken(value, 0, _order(name, _indexes(value)[0], wanted, strict=True))


def with_parameters_last(p0: PyTree, ydata: Data, names: list[str]) -> Any:
    """Return an xarray `p0` with its axis of parameters last. Return any other `p0` as it is.

    If the labels of that axis are the model's parameter `names`, it is also put in their order.
    """
    others = [dim for dim in getattr(p0, "dims", ()) if dim not in getattr(ydata, "dims", ())]
    if len(others) != 1:
        return p0
    given = list(p0.indexes.get(others[0], ()))
    if given and set(given) == set(names[: len(given)]):
        p0 = p0.sel({others[0]: names[: len(given)]})
    return p0.transpose(..., *others)


def of_problems(ydata: Data, rank: int) -> Coordinates | None:
    """Return the labels of the first `rank` axes of `ydata`, or None if there are none."""
    if not (rank and _is_labelled(ydata)):
        return None
    if not _has_dims(ydata):
        index = ydata.index
        dim = "problem" if index.name is None else str(index.name)
        names = [dim] if index.nlevels == 1 else index.names
        named = {
            f"level_{at}" if name is None else str(name): Coordinate(
                (dim,), np.asarray(index.get_level_values(at)), True
            )
            for at, name in enumerate(names)
        }
        return Coordinates((dim,), named)
    dims = ydata.dims[:rank]
    stacked = {dim for dim in dims if getattr(ydata.indexes.get(dim), "nlevels", 1) > 1}
    named = {
        str(name): Coordinate(tuple(map(str, each.dims)), np.array(each), name in ydata.indexes)
        for name, each in ydata.coords.items()
        if set(each.dims) <= set(dims) and name not in stacked
    }
    return Coordinates(tuple(map(str, dims)), named)


def _with_own_axes_last(ydata: Data, xdata: Data) -> Any:
    """Transpose `ydata` so that the axes it shares with `xdata`, those of a curve, come last."""
    leaves = jax.tree.leaves(xdata)
    if _has_dims(ydata):
        dims = (dim for leaf in leaves if _has_dims(leaf) for dim in leaf.dims)
        return ydata.transpose(..., *dict.fromkeys(dim for dim in dims if dim in ydata.dims))
    if hasattr(ydata, "columns") and len(leaves) == 1 and _is_labelled(ydata):
        x = leaves[0]
        rows, columns = ydata.shape
        if x is ydata.index or (np.shape(x) == (rows,) and rows != columns and _indexes(x)):
            return ydata.T
    return ydata


def _matched_x(xdata: Data, ydata: Data) -> Any:
    """Return `xdata` with the points of each labelled leaf in the order of `ydata`."""

    def of(leaf: Any) -> Any:
        if hasattr(leaf, "columns") and _is_labelled(leaf) and ydata.ndim == 1:
            return _taken(leaf, 0, _order("xdata", leaf.index, _indexes(ydata)[-1], strict=False))
        return _by_axes("xdata", leaf, ydata, strict=False)

    return jax.tree.map(of, xdata) if _is_labelled(ydata) else xdata


def _for_each_curve(leaf: Any, ydata: Data) -> Any:
    """Broadcast an xarray leaf of `xdata` to the problems' axes of `ydata`, and put those first."""
    if hasattr(leaf, "data_vars"):
        return {name: _for_each_curve(leaf[name], ydata) for name in leaf.variables}
    if not (_has_dims(leaf) and set(leaf.dims) & set(ydata.dims)):
        return leaf
    *lead, own = ydata.dims
    leaf = leaf.expand_dims({dim: ydata.sizes[dim] for dim in lead if dim not in leaf.dims})
    return leaf.transpose(*lead, ..., *[own] * (own in leaf.dims))


def _matched_sigma(sigma: Data, ydata: Data) -> Any:
    """Return `sigma` in the order of `ydata`. A covariance is reordered along both of its axes."""
    if not (_is_labelled(sigma) and _is_labelled(ydata)):
        return sigma
    points = _indexes(ydata)[-1]
    indexes = _indexes(sigma)
    if _has_dims(sigma) and _has_dims(ydata):
        own = ydata.dims[-1]
        others = [dim for dim in sigma.dims if dim not in ydata.dims]
        if len(others) == 1 and own in sigma.dims:  # a covariance's second axis
            second = sigma.indexes.get(others[0], sigma.indexes.get(own))
            order = _order("sigma", second, points, strict=True)
            sigma = _taken(sigma, sigma.dims.index(others[0]), order)
        elif others:
            return _by_axes("sigma", sigma, ydata, strict=True)
        sigma = _by_names("sigma", sigma, ydata, strict=True)
        missing = [dim for dim in ydata.dims if dim not in sigma.dims]
        return sigma.expand_dims(missing).transpose(*ydata.dims, ...)
    is_square = len(indexes) == 2 and sigma.shape[0] == sigma.shape[1]
    if is_square and (ydata.ndim == 1 or sigma.shape != ydata.shape):
        first, second = (_order("sigma", each, points, strict=True) for each in indexes)
        is_numbered = second is None and _is_default(indexes[1])
        return _taken(_taken(sigma, 0, first), 1, first if is_numbered else second)
    return _by_axes("sigma", sigma, ydata, strict=True)


def _by_axes(name: str, value: Any, ydata: Data, strict: bool) -> Any:
    """Return `value` with each of its axes reordered like the corresponding axis of `ydata`.

    Axes correspond by name if the two have any names in common, and otherwise by position, counted
    from the last. `strict` is as in `_order`.
    """
    if not _is_labelled(value):
        return value
    if _has_dims(value) and _has_dims(ydata) and set(value.dims) & set(ydata.dims):
        value = _by_names(name, value, ydata, strict)
        is_within = set(value.dims) <= set(ydata.dims)
        return (
            value.transpose(*(dim for dim in ydata.dims if dim in value.dims))
            if is_within
            else value
        )
    if hasattr(value, "data_vars"):
        return value
    given = _indexes(value)
    wanted = _indexes(ydata)
    for axis in range(-min(len(given), len(wanted)), 0):
        # The columns of a table of errors are seldom named as those of the data.
        is_strict = strict and not (axis == -1 and hasattr(value, "columns"))
        value = _taken(value, len(given) + axis, _order(name, given[axis], wanted[axis], is_strict))
    return value


def _by_names(name: str, value: Any, ydata: Data, strict: bool) -> Any:
    """Reorder the xarray `value` like `ydata`, along each dimension that they both have."""
    orders = {
        dim: _order(name, value.indexes.get(dim), ydata.indexes.get(dim), strict)
        for dim in value.dims
        if dim in ydata.dims
    }
    return value.isel({dim: order for dim, order in orders.items() if order is not None})


def _order(name: str, given: Any, wanted: Any, strict: bool) -> np.ndarray | None:
    """Return the position of each `wanted` label among the `given`, or None to pair by position.

    If two indexes of equal length do not match, and neither merely counts the rows, `strict` makes
    that an error. Without it, there is a warning if they have some labels in common.
    """
    if given is None or wanted is None or given.equals(wanted):
        return None
    if given.is_unique and given.nlevels == wanted.nlevels:
        places = given.get_indexer(wanted)
        # Repeated labels may merely come from concatenated tables that were each numbered from 0.
        if (places >= 0).all() and (wanted.is_unique or not _is_default(given)):
            # A default index beside a sorted or shuffled one may be meant to pair by position.
            is_fresh = _is_default(given) != _is_default(wanted) and len(given) == len(wanted)
            if is_fresh and (places != np.arange(len(places))).any():
                warn(
                    f"`{name}` and `ydata` have the same labels in different orders, and are "
                    f"paired by label. To pair them by position, pass `np.asarray({name})`. To "
                    "keep this reading without the warning, reindex one like the other."
                )
            return places
    if len(given) != len(wanted) or _is_default(given) or _is_default(wanted):
        return None
    if given.dtype.kind == wanted.dtype.kind == "f":  # The labels may differ only by rounding.
        places = np.argsort(given, kind="stable")[np.argsort(np.argsort(wanted, kind="stable"))]
        if abs(np.asarray(given)[places] - np.asarray(wanted)).max() < 1e-4 * np.ptp(wanted):
            return places
    complaint = f"The labels of `{name}` do not match those of `ydata` one to one"
    if strict:
        raise ValueError(f"{complaint}. To pair them by position, pass `np.asarray({name})`.")
    if given.isin(wanted).any():
        warn(f"{complaint}, so they are paired by position. `np.asarray({name})` says so.")
    return None


def _taken(value: Any, axis: int, order: np.ndarray | None) -> Any:
    """Return `value` indexed by `order` along `axis`, or unchanged if `order` is None."""
    if order is None:
        return value
    return value.isel({value.dims[axis]: order}) if _has_dims(value) else value.take(order, axis)


def _indexes(value: Any) -> list[Any]:
    """Return a pandas index or None for each axis of `value`, or [] if it is not labelled."""
    if _has_dims(value):
        return [value.indexes.get(dim) for dim in value.dims]
    return list(value.axes) if _is_labelled(value) else []


def _is_default(index: Any) -> bool:
    """Return whether `index` is absent, or is unnamed and merely counts the rows from 0."""
    if index is None:
        return True
    return index.name is None and index.dtype.kind == "i" and (index == np.arange(len(index))).all()


def _has_dims(value: object) -> bool:
    """Return whether `value` is an xarray object."""
    return hasattr(type(value), "isel") and hasattr(value, "indexes")


def _is_labelled(value: object) -> bool:
    """Return whether `value` is an xarray object, or a pandas series or data frame."""
    return _has_dims(value) or all(hasattr(type(value), name) for name in ("iloc", "axes"))
