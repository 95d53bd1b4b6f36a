"""From what people keep data in to plain arrays, with NaN where they are masked."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from rpss_jax._base.devices import is_device_data, module_for
from rpss_jax._base.trees import AnyArray, is_traced
from rpss_jax._fitting import units
from rpss_jax._problem.layout import as_array

Shape = tuple[int, ...]


def is_sequence(value: Any) -> bool:
    return type(value) in (list, tuple)


def as_numbers(name: str, value: Any, unit: Any = None) -> AnyArray:
    """Real or complex, in `unit`. Integers stay so, unless some are masked.

    The array is NumPy's, unless it is traced or is a large one on a device.
    """
    if is_traced(value) or is_device_data(value):
        return value
    if is_sequence(value) and not all(isinstance(item, numbers.Number) for item in value):
        rows = [as_numbers(name, item, unit) for item in value]
        if len(shapes := {row.shape for row in rows}) > 1:
            raise ValueError(
                f"`{name}` does not form an array of numbers: its rows have shapes from "
                f"{min(shapes)} to {max(shapes)}. For curves of different lengths, pass "
                "`x_per_curve=True`."
            )
        return module_for(rows).stack(rows)
    factor = units.factor(name, units.unit_of(value), unit)
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):  # NumPy's, or astropy's
        mask, plain = np.asarray(value.mask), getattr(value, "unmasked", value)
        array = _as_array(name, np.asarray(plain))
        array = np.where(mask, np.nan, as_floats(array)) if mask.any() else array
    else:
        array = _as_array(name, value if units.unit_of(value) is None else units.magnitude(value))
    return array if factor == 1 else as_floats(array) * factor


def as_floats(array: AnyArray) -> AnyArray:
    """Of 32 or 64 bits, since a model's powers would soon overflow a half."""
    dtype = array.dtype
    if dtype.kind == "c":
        return array
    if not jax.numpy.issubdtype(dtype, np.floating) or dtype.itemsize > 8:
        return array.astype(float)
    return array if dtype.itemsize >= 4 else array.astype(np.float32)


def padded(name: str, rows: Sequence[AnyArray], repeats: bool) -> AnyArray:
    """Stacked, with NaN after the end of each or, if it `repeats`, with its last value."""
    if len({row.ndim for row in rows}) > 1:
        raise ValueError(f"The curves of `{name}` differ in their numbers of axes.")
    module = module_for(rows)
    if len({row.shape for row in rows}) == 1:
        return module.stack(rows)
    shape = np.max([row.shape for row in rows], axis=0)

    def extended(row: AnyArray) -> AnyArray:
        if not row.size:
            return np.ones(shape, row.dtype) if repeats else np.full(shape, np.nan, np.float32)
        widths = [(0, int(more)) for more in shape - row.shape]
        if repeats:
            return module.pad(row, widths, mode="edge")
        return module.pad(as_floats(row), widths, constant_values=np.nan)

    return module.stack(list(map(extended, rows)))


def as_parts(array: AnyArray) -> AnyArray:
    """With a last axis of the real and the imaginary part."""
    module = module_for([array])
    return module.stack([module.real(array), module.imag(array)], axis=-1)


def _as_array(name: str, value: Any) -> AnyArray:
    return np.asarray(value) if np.iscomplexobj(value) else as_array(name, value)
