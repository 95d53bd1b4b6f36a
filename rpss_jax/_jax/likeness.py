"""Comparison of Python objects, such as callbacks, so that they can be part of a cache key."""

import dataclasses
import functools
import numbers
import types
from typing import Any

import jax
import numpy as np

# These libraries make new closures at each trace and never mutate them, so contents are compared.
_LIBRARIES = ("jax", "equinox")
# Immutable types. A closure can change a variable of such a type only by rebinding it.
_CONSTANTS = (numbers.Number, np.generic, str, bytes, tuple, frozenset, type(None))
# The errors from comparing a reference cycle, an array or an empty closure cell.
_INCOMPARABLE = (RecursionError, TypeError, ValueError)


class Alike:
    """A hashable wrapper that equals another if the two wrapped objects now behave the same.

    So a callback that is created anew at each trace still compares equal, but one that appends to a
    different list does not.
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
    """Return whether two objects are interchangeable.

    If `frozen` is true, lists and dicts are compared by their contents, and otherwise by identity.
    """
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
    if dataclasses.is_dataclass(one) and _is_library_module(type(one).__module__):
        return _alike(vars(one), vars(other), frozen=True)
    return type(one).__hash__ is not None and bool(one == other)


def _functions_alike(one: types.FunctionType, other: types.FunctionType) -> bool:
    """Return whether two functions have the same code, globals, defaults and closure."""
    if one.__code__ is not other.__code__ or one.__globals__ is not other.__globals__:
        return False
    frozen = _is_library_module(one.__globals__.get("__name__", ""))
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


def _is_library_module(module: str) -> bool:
    """Return whether a module belongs to one of `_LIBRARIES`."""
    return module.partition(".")[0] in _LIBRARIES
