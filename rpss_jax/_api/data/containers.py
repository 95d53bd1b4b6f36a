"""Conversion of users' data containers to plain arrays, with NaN in place of masked values.

Quantities with units from astropy, pint and unyt are recognized by their attributes, so none of
those libraries is imported.
"""

import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from rpss_jax._base.arrays import AnyArray, Data, PyTree, is_traced
from rpss_jax._base.devices import is_device_data, module_for
from rpss_jax._problem.layout import as_array


def unit_of(value: Any) -> Any:
    """Return the first unit in `value`, or None. A unit from xarray's attributes is a string."""
    return next(_units(value), None)


def factor(name: str, unit: Any, wanted: Any) -> float:
    """Return the factor that converts numbers in `unit` to the `wanted` unit.

    If there is none, raise a `ValueError` that mentions the argument `name`.
    """
    if unit is None or (type(unit) is type(wanted) and unit == wanted):
        return 1.0
    if isinstance(unit, str) or isinstance(wanted, str):  # Strings cannot be converted.
        if wanted is None or str(unit) == str(wanted):
            return 1.0
    elif (found := _ratio(unit, "" if wanted is None else wanted)) is not None:
        return found
    other = "the data have none" if wanted is None else f"must be in {wanted}"
    raise ValueError(f"`{name}` is in {unit}, but {other}. Convert it, and give plain numbers.")


def of_sigma(unit: Any, sigma: Data) -> Any:
    """Return the unit to convert `sigma` to: the data's `unit`, or its square for a covariance."""
    # The error of a logarithmic magnitude, as in astronomy, has no zero point.
    unit = getattr(unit, "function_unit", unit)
    given = unit_of(sigma)
    if unit is None or given is None or isinstance(unit, str) or _ratio(given, unit) is not None:
        return unit
    return unit**2 if _ratio(given, unit**2) is not None else unit


def require_power(sigma: Data, unit: Any, power: int) -> None:
    """Raise a `ValueError` unless the unit of `sigma` converts to `unit**power`.

    A standard deviation is in the data's `unit`, and a covariance is in its square.
    """
    unit = getattr(unit, "function_unit", unit)
    given = unit_of(sigma)
    if not any(each is None or isinstance(each, str) for each in (unit, given)):
        factor("sigma", given, unit**power)


def without_units(name: str, parameters: PyTree, data: Any) -> Any:
    """Return a guess or a bound as plain numbers, in the units of the `data`.

    The model receives the data as plain numbers, so its parameters must be in matching units. A
    quantity whose conversion is ambiguous or impossible raises a `ValueError`.
    """
    if not any(not isinstance(each, str) for each in _units(parameters)):
        return parameters
    known = {str(unit): unit for unit in _units(data) if not isinstance(unit, str)}
    bases = {base for unit in known.values() for base in getattr(unit, "bases", ())}

    def converted(leaf: Any) -> Any:
        unit = unit_of(leaf)
        if unit is None or isinstance(unit, str):
            return leaf
        ratios = {_ratio(unit, each) for each in (*known.values(), "")} - {None}
        if len(ratios) == 1:
            return magnitude(leaf) * ratios.pop()
        own = set(getattr(unit, "bases", [None]))
        # With milliseconds in one of the data and seconds in another, 1/s could be in either.
        has_rivals = any(_ratio(mine, other) for mine in own for other in bases - {mine})
        if str(unit) in known or (bases >= own and not has_rivals):
            return magnitude(leaf)
        raise ValueError(
            f"`{name}` holds a quantity in {unit}, but the model gets plain numbers, in the units "
            f"of the data ({', '.join(known) or 'none'}). Convert it, and give a plain number."
        )

    return jax.tree.map(converted, parameters)


def magnitude(value: Any) -> Any:
    """Return the plain numbers of `value`, without any unit or xarray wrapper."""
    if hasattr(value, "dims"):
        value = value.data
    if _own_unit(value) is None:
        return value
    return value.magnitude if hasattr(value, "magnitude") else value.value


def _units(value: Any) -> Iterator[Any]:
    """Yield the unit of each leaf of `value` that has one, and of each variable of a dataset."""
    for leaf in jax.tree.leaves(value):
        if hasattr(leaf, "data_vars"):
            yield from _units(list(leaf.data_vars.values()))
        elif hasattr(leaf, "dims"):
            unit = _own_unit(leaf.data)
            unit = leaf.attrs.get("units") if unit is None else unit
            yield from [] if unit is None else [unit]
        elif (unit := _own_unit(leaf)) is not None:
            yield unit


def _own_unit(value: Any) -> Any:
    """Return the unit attribute of a quantity, or None.

    Objects from pandas are skipped: their `unit` is a resolution of time, and a column of any name
    can pose as an attribute.
    """
    if hasattr(value, "to_numpy"):
        return None
    return getattr(value, "unit", getattr(value, "units", None))


def _ratio(unit: Any, wanted: Any) -> float | None:
    """Return the factor that converts `unit` to `wanted`, or None if no factor does.

    Temperature scales, for example, also differ by an offset.
    """
    try:
        zero, one = (float(magnitude((each * unit).to(wanted))) for each in (0.0, 1.0))
    except Exception:  # each library has errors of its own
        return None
    return one if zero == 0 else None


Shape = tuple[int, ...]


def is_sequence(value: object) -> bool:
    """Return whether `value` is exactly a list or a tuple, and so not a named tuple."""
    return type(value) in (list, tuple)


def as_numbers(name: str, value: Any, unit: Any = None) -> AnyArray:
    """Return `value` as a real or complex array in `unit`, with NaN where it is masked.

    Integers stay integers, unless some are masked or the unit changes. The result is a NumPy array,
    unless `value` is traced or is a large array on a device. `name` is for error messages.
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
    ratio = factor(name, unit_of(value), unit)
    if hasattr(type(value), "uncertainty"):  # astropy's NDData keeps its mask beside its values
        value = np.ma.MaskedArray(value.data, False if value.mask is None else value.mask)
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):  # NumPy's, or astropy's
        mask = np.asarray(value.mask)
        plain = getattr(value, "unmasked", value)
        array = _as_array(name, np.asarray(plain))
        array = np.where(mask, np.nan, as_floats(array)) if mask.any() else array
    else:
        array = _as_array(name, value if unit_of(value) is None else magnitude(value))
    return array if ratio == 1 else as_floats(array) * ratio


def as_floats(array: AnyArray) -> AnyArray:
    """Return `array` in float32 or float64, unless it is complex.

    Half precision is widened, since the powers in a model would soon overflow it.
    """
    dtype = array.dtype
    if dtype.kind == "c":
        return array
    if not jax.numpy.issubdtype(dtype, np.floating) or dtype.itemsize > 8:
        return array.astype(float)
    return array if dtype.itemsize >= 4 else array.astype(np.float32)


def padded(name: str, rows: Sequence[AnyArray], repeats: bool) -> AnyArray:
    """Stack `rows`, padding each to the largest shape.

    The padding is the row's last value if `repeats` is true, and NaN otherwise.
    """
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
    """Return a real array with a new last axis that holds the real and the imaginary part."""
    module = module_for([array])
    return module.stack([module.real(array), module.imag(array)], axis=-1)


def _as_array(name: str, value: Any) -> AnyArray:
    return np.asarray(value) if np.iscomplexobj(value) else as_array(name, value)
