"""Quantities with units, as astropy, pint and unyt have them. None of those is imported."""

from collections.abc import Iterator
from typing import Any

import jax


def unit_of(value: Any) -> Any:
    """The first unit in `value`, or None. It is a string if xarray's attributes name it."""
    return next(_units(value), None)


def factor(name: str, unit: Any, wanted: Any) -> float:
    """What takes numbers in `unit` to those in the `wanted` one."""
    if unit is None or (type(unit) is type(wanted) and unit == wanted):
        return 1.0
    if isinstance(unit, str) or isinstance(wanted, str):  # names can only be compared
        if wanted is None or str(unit) == str(wanted):
            return 1.0
    elif (found := _ratio(unit, "" if wanted is None else wanted)) is not None:
        return found
    other = "the data have none" if wanted is None else f"must be in {wanted}"
    raise ValueError(f"`{name}` is in {unit}, but {other}. Convert it, and give plain numbers.")


def of_sigma(unit: Any, sigma: Any) -> Any:
    """The unit in which `sigma` is wanted for data in `unit`: that, or its square."""
    unit = getattr(unit, "function_unit", unit)  # the error of a magnitude has no zero point
    given = unit_of(sigma)
    if unit is None or given is None or isinstance(unit, str) or _ratio(given, unit) is not None:
        return unit
    return unit**2 if _ratio(given, unit**2) is not None else unit


def require_power(sigma: Any, unit: Any, power: int) -> None:
    """A deviation is in the data's `unit`, and a covariance in its square."""
    unit, given = getattr(unit, "function_unit", unit), unit_of(sigma)
    if not any(each is None or isinstance(each, str) for each in (unit, given)):
        factor("sigma", given, unit**power)


def without_units(name: str, parameters: Any, data: Any) -> Any:
    """A guess or a bound in the units of the `data`, whose plain numbers the model gets."""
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
        if str(unit) in known or (hasattr(unit, "bases") and bases >= set(unit.bases)):
            return magnitude(leaf)
        raise ValueError(
            f"`{name}` holds a quantity in {unit}, but the model gets plain numbers, in the units "
            f"of the data ({', '.join(known) or 'none'}). Convert it, and give a plain number."
        )

    return jax.tree.map(converted, parameters)


def magnitude(value: Any) -> Any:
    if hasattr(value, "dims"):
        value = value.data
    if _own_unit(value) is None:
        return value
    return value.magnitude if hasattr(value, "magnitude") else value.value


def _units(value: Any) -> Iterator[Any]:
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
    """pandas has a `unit` of time, and lets a column of any name pose as an attribute."""
    if hasattr(value, "to_numpy"):
        return None
    return getattr(value, "unit", getattr(value, "units", None))


def _ratio(unit: Any, wanted: Any) -> float | None:
    """None unless a factor converts, as none does between scales of temperature."""
    try:
        zero, one = (float(magnitude((each * unit).to(wanted))) for each in (0.0, 1.0))
    except Exception:  # each library has errors of its own
        return None
    return one if zero == 0 else None
