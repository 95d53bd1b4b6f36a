"""Conversion of SciPy's `constraints` to the `inequalities` and `equalities` of `minimize`.

SciPy has three forms: a dict, a `LinearConstraint` and a `NonlinearConstraint`.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class _Band(NamedTuple):
    """A constraint in the form lower <= function(x) <= upper. Equal ends make an equality."""

    function: Callable[[np.ndarray], Any]
    lower: np.ndarray
    upper: np.ndarray


class Limits:
    """Evaluates SciPy's constraints, and keeps their latest values for `minimize` to read.

    Each constraint function is thus called only once at a point, just after `fun`.
    """

    def __init__(self, bands: list[_Band]) -> None:
        self._bands = bands
        self._below = self._level = np.zeros(0)

    def measure(self, x: np.ndarray) -> float:
        """Evaluate and keep the constraints' values at `x`, and return the largest violation."""
        below = []
        level = []
        for function, *sides in self._bands:
            values, lower, upper = np.broadcast_arrays(np.ravel(function(x.copy())), *sides)
            apart = lower < upper
            has_lower = apart & (lower > -np.inf)
            has_upper = apart & (upper < np.inf)
            below += [lower[has_lower] - values[has_lower], values[has_upper] - upper[has_upper]]
            level.append(values[~apart] - lower[~apart])
        self._below = np.hstack(below)
        self._level = np.hstack(level)
        return float(np.nan_to_num(np.hstack([0, self._below, abs(self._level)]).max(), nan=np.inf))

    @property
    def keywords(self) -> dict[str, Callable[..., np.ndarray]]:
        """The `inequalities` and `equalities` to pass to `minimize`.

        They ignore their argument, because `minimize` calls them at the point last measured.
        """
        keywords = {}
        if any(_is_inequality(band).any() for band in self._bands):
            keywords["inequalities"] = lambda _: self._below
        if any((band.lower == band.upper).any() for band in self._bands):
            keywords["equalities"] = lambda _: self._level
        return keywords


def read_constraints(constraints: Any, size: int) -> Limits | None:
    """Convert SciPy's `constraints` on `size` variables. Return None if they limit nothing."""
    several = constraints if isinstance(constraints, list | tuple) else [constraints]
    limits = Limits([_band(each, size) for each in several if each is not None])
    return limits if limits.keywords else None


def _is_inequality(band: _Band) -> np.ndarray:
    return (band.lower < band.upper) & (np.isfinite(band.lower) | np.isfinite(band.upper))


def _band(given: Any, size: int) -> _Band:
    """Validate one constraint in any of SciPy's forms, and convert it to a `_Band`."""
    if isinstance(given, dict):
        kind = str(given.get("type")).lower()
        function = given.get("fun", "")
        if kind not in ("eq", "ineq") or not callable(function):
            raise ValueError(
                f'A dict in `constraints` needs a "type" of "eq" or "ineq", and a "fun": {given!r}.'
            )
        args = given.get("args", ())
        upper = np.array([0 if kind == "eq" else np.inf])
        return _Band(lambda x: function(x, *args), np.zeros(1), upper)
    if not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        raise TypeError(
            "`constraints` must hold dicts, `LinearConstraint`s or `NonlinearConstraint`s, "
            f"but it holds {given!r}."
        )
    if np.any(given.keep_feasible):
        warnings.warn("`scipy_method` does not use `keep_feasible`.", RuntimeWarning, stacklevel=6)
    lower, upper = (np.ravel(side).astype(float) for side in (given.lb, given.ub))
    if not (lower <= upper).all():
        raise ValueError("A constraint's `lb` is above its `ub`, or is NaN.")
    if not hasattr(given, "A"):
        return _Band(given.fun, lower, upper)
    if (columns := given.A.shape[1]) != size:
        raise ValueError(f"A `LinearConstraint` has {columns} columns, for {size} variables.")
    return _Band(lambda x: given.A @ x, lower, upper)
