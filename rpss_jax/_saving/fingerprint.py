"""Digests that are the same in every process, to tell one problem from another.

They go by contents. Within a process, `_problem/likeness.py` must also tell equal lists apart.
"""

import functools
import hashlib
import numbers
import os
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from rpss_jax._problem.reachable import codes_in, globals_named_by
from rpss_jax._problem.seeds import is_key

_DEPTH = 4  # how many functions and objects deep a signature looks


def digest(value: Any) -> str:
    """Of the numbers and text in `value`. Any other object counts only by its name."""
    return _hash(_pieces(value, 0, {}, ()))


def signature(value: Any) -> str:
    """Also of the code of functions, the variables that they read, and objects' attributes."""
    return _hash(_pieces(value, _DEPTH, {}, ()))


def _hash(pieces: Iterator[Any]) -> str:
    state = hashlib.sha256()
    for piece in pieces:
        state.update(piece.encode(errors="replace") + b"\0" if isinstance(piece, str) else piece)
    return state.hexdigest()[:32]


def _pieces(value: Any, depth: int, seen: dict[int, Any], within: tuple[int, ...]) -> Iterator[Any]:
    """`seen` holds the objects met so far, and `within` the containers that hold this value."""
    if isinstance(value, np.generic) and value.dtype.kind in "fiub":
        value = value.item()
    if value is None or isinstance(value, numbers.Number | str | bytes | range):
        yield repr(value)
    elif isinstance(value, os.PathLike):
        yield repr(os.fspath(value))
    elif isinstance(value, types.ModuleType | type):
        yield value.__name__
    elif id(value) not in within:
        within = (*within, id(value))
        if hasattr(type(value), "__array__") and jax.tree_util.all_leaves([value]):
            array = _as_array(value)
            yield f"{array.dtype.name}{array.shape}"
            if not array.dtype.hasobject:
                yield np.ascontiguousarray(array).reshape(-1).view(np.uint8)
                return
            value = array.tolist()
        parts = _contents(value)
        if parts is None:
            yield (value if isinstance(value, types.FunctionType) else type(value)).__qualname__
            if not depth or id(value) in seen:
                return
            seen[id(value)] = value  # kept alive, so that its id is not used again
            parts, depth = _workings(value), depth - 1
        yield f"[{len(parts)}"
        for part in parts:
            yield from _pieces(part, depth, seen, within)


def _as_array(value: Any) -> np.ndarray:
    try:
        return np.asarray(jax.random.key_data(value) if is_key(value) else value)
    except (TypeError, ValueError, RuntimeError):  # such as another library's tensor on a GPU
        return np.empty(0)


def _contents(value: Any) -> list | None:
    """What a container holds, or None if `value` is not one."""
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(digest, value))
    if isinstance(value, dict):
        return sorted(value.items(), key=lambda pair: digest(pair[0]))
    return None if jax.tree_util.all_leaves([value]) else jax.tree.leaves(value)


def _workings(value: Any) -> list:
    """What decides the behaviour of a function or another object, as far as Python shows it."""
    if isinstance(value, types.BuiltinFunctionType | np.ufunc):
        return [value.__name__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):
        return [
            [(code.co_code, code.co_names, code.co_consts) for code in codes_in(value.__code__)],
            globals_named_by(value),
            [_held(cell) for cell in value.__closure__ or ()],
            value.__defaults__,
            value.__kwdefaults__,
        ]
    return [getattr(value, "__dict__", None), type(value).__call__ if callable(value) else None]


def _held(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None
