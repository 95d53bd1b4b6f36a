"""The interpretation of `curve_fit`'s bounds, where they differ from curve to curve."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rpss_jax._api.data import labels
from rpss_jax._api.data.containers import Shape, is_sequence
from rpss_jax._api.fits.entries import Entries
from rpss_jax._base.arrays import AnyArray, Data, PyTree, array_module
from rpss_jax._base.warn import warn
from rpss_jax._problem.bounds import with_sides
from rpss_jax._problem.layout import as_array, broadcasts, filled
from rpss_jax._problem.options import Options


def for_each_curve(options: Options, entries: Entries, lead: Shape, ydata: Data) -> Options:
    """Return `options` with an axis of problems on `lower` or `upper`, if it differs by curve.

    Args:
        options: The call's keywords.
        entries: The model's parameters.
        lead: The shape of the problems' axes.
        ydata: The observations. Their labels, if any, match each bound to its curve.
    """
    if not lead:
        return options
    if isinstance(options.bounds, Mapping):
        options = dataclasses.replace(with_sides(options), bounds=None)
    for side, absent in (("lower", -np.inf), ("upper", np.inf)):
        items = _by_entry(side, options[side], entries, lead, ydata)
        arrays = [
            as_array(side, labels.matched_guess(side, filled(item, absent), ydata, len(lead)))
            for item in (absent if item is None else item for item in items)
        ]
        pairs = list(zip(arrays, entries.shapes, strict=False))
        if any(array.shape == shape == lead and array.size > 1 for array, shape in pairs):
            warn(
                f"`{side}` has a number for each entry of a parameter, and there are as many "
                "curves. It is read by entry. To say which is meant, give it the shape "
                f"{(*[1] * len(lead), *lead)} for the entries, or {(*lead, *[1] * len(lead))} for "
                "the curves."
            )
        if all(broadcasts(array.shape, shape) for array, shape in pairs):
            continue
        rows = [_spread(side, array, shape, lead) for array, shape in pairs]
        if entries.is_dict:
            tree: PyTree = dict(zip(entries.names, rows, strict=True))
        else:
            tree = array_module(rows).stack(rows, axis=1)
        options = dataclasses.replace(options, **{side: tree}, axes={**options.axes, side: 0})
    return options


def _by_entry(side: str, given: Any, entries: Entries, lead: Shape, ydata: Data) -> list[Any]:
    """Return one side's bounds as a list by parameter, or [] to leave them to the usual parsing."""
    count = len(entries.shapes)
    if isinstance(given, Mapping):
        is_known = entries.is_dict and set(given) <= set(entries.names)
        return [given.get(name) for name in entries.names] if is_known else []
    if given is None or entries.is_dict:
        return []
    if is_sequence(given) and len({np.shape(each) for each in given}) > 1:
        return list(given) if len(given) == count else []
    if is_sequence(given) and len(given) == count and np.shape(given[0]) == lead != (count,):
        return list(given)
    if np.ndim(given) < 2 or np.shape(given)[-1] != count:
        return []
    table = as_array(side, labels.matched_guess(side, filled(given, np.nan), ydata, len(lead)))
    return [table[..., column] for column in range(count)]


def _spread(side: str, array: AnyArray, shape: Shape, lead: Shape) -> AnyArray:
    """Return one parameter's bounds with a leading axis of all the curves."""
    if not broadcasts(array.shape, shape) and array.ndim == len(lead):
        array = array.reshape(array.shape + (1,) * len(shape))
    if not broadcasts(array.shape, lead + shape):
        raise ValueError(
            f"`{side}` has shape {array.shape}, which matches neither the parameter's {shape}, "
            f"nor that with the curves' axes in front, {lead + shape}."
        )
    return array_module([array]).broadcast_to(array, lead + shape).reshape(math.prod(lead), *shape)
