"""Python objects as parts of a cache's key."""

import dataclasses
import functools
import numbers
import types
from typing import Any

import jax
import numpy as np

# Their own closures are made afresh at each trace, and never changed.
_LIBRARIES = ("jax", "equinox")
_CONSTANTS = (numbers.Number, np.generic, str, bytes, tuple, frozenset, type(None))
_INCOMPARABLE = (RecursionError, TypeError, ValueError)  # from a cycle, an array or an empty cell


class Alike:
    """Equal to another if the two objects do the same now.

    A callback that is made anew at each trace is then still the same, and one that appends to
    another list is not.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(getattr(self.value, "__code__", type(self.value)))

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, Alike) and _alike(self.value, other.value, frozen=False)
        except _INCOMPARABLE:
            return False


def _alike(one: Any, other: Any, frozen: bool) -> bool:
    """`frozen` says that a list or dict here counts by its contents."""
    if one is other or type(one) is not type(other):
        return one is other
    if isinstance(one, jax.core.Tracer):  # a callback can read no more of it than its type
        return one.aval == other.aval
    if isinstance(one, types.FunctionType):
        return _functions_alike(one, other)
    if isinstance(one, functools.partial):
        mine, its = ((each.func, each.args, tuple(each.keywords.items())) for each in (one, other))
        return _alike(mine, its, frozen=False)
    if isinstance(one, tuple) or (frozen and isinstance(one, list)):
        pairs = zip(one, other, strict=False)
        return len(one) == len(other) and all(_alike(*pair, frozen) for pair in pairs)
    if frozen and isinstance(one, dict):
        return _alike(tuple(one.items()), tuple(other.items()), frozen)
    if dataclasses.is_dataclass(one) and _is_a_librarys(type(one).__module__):
        return _alike(vars(one), vars(other), frozen=True)
    return type(one).__hash__ is not None and bool(one == other)


def _functions_alike(one: types.FunctionType, other: types.FunctionType) -> bool:
    if one.__code__ is not other.__code__ or one.__globals__ is not other.__globals__:
        return False
    frozen = _is_a_librarys(one.__globals__.get("__name__", ""))
    return (
        _alike(one.__defaults__, other.__defaults__, frozen)
        and _alike(one.__kwdefaults__, other.__kwdefaults__, frozen=True)
        and all(
            _cells_alike(mine, its, frozen)
            for mine, its in zip(one.__closure__ or (), other.__closure__ or (), strict=True)
        )
    )


def _cells_alike(one: types.CellType, other: types.CellType, frozen: bool) -> bool:
    """Return whether two functions' closure variables may stand in for each other.

    A user's callback may rebind a constant, such as a counter, and each callback must then have its
    own. So such a variable counts as the same only if it is the very same cell.
    """
    if one is other:
        return True
    may_be_rebound = isinstance(one.cell_contents, _CONSTANTS) and not frozen
    return not may_be_rebound and _alike(one.cell_contents, other.cell_contents, frozen)


def _is_a_librarys(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES
