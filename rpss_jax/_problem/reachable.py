"""What a function can read, as far as Python shows it."""

import collections
import gc
import itertools
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

# The search for arrays takes the nearest objects first, and must stay short beside a trace.
_MOST_OBJECTS, _MOST_ITEMS = 2000, 256
_LIBRARIES = {"jax", "jaxlib", "numpy", "scipy", "pandas", "xarray", "equinox", "rpss_jax"}
_LIBRARIES |= sys.stdlib_module_names
_PLAIN = (int, float, complex, str, bytes, type(None), np.generic)
_JITTED = type(jax.jit(abs))


def arrays_read_by(*roots: Any) -> Iterator[np.ndarray]:
    return (each for each in _arrays(roots) if type(each) is np.ndarray)


def jax_arrays_read_by(*roots: Any) -> Iterator[jax.Array]:
    return (each for each in _arrays(roots) if type(each) is not np.ndarray)


def _arrays(roots: tuple) -> Iterator[Any]:
    queue, seen = collections.deque(roots), dict[int, Any]()
    while queue and len(seen) < _MOST_OBJECTS:
        value = queue.popleft()
        # By its type, since `isinstance` would run the code of a proxy.
        if issubclass(type(value), _PLAIN) or id(value) in seen:
            continue
        if issubclass(type(value), jax.Array | jax.core.Tracer):
            yield value
            continue
        seen[id(value)] = value
        if type(value) is np.ndarray:
            yield value
        else:
            queue.extend(_parts(value))


def _parts(value: Any) -> list:
    """What an object holds, or a function names. A library's own globals hold no data."""
    kind = type(value)
    if issubclass(kind, types.FunctionType):
        parts = [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)]
        if _is_a_librarys(value.__globals__.get("__name__")):
            return parts
        return parts + globals_named_by(value)
    if issubclass(kind, types.ModuleType):
        if _is_a_librarys(getattr(value, "__name__", None)):
            return []
        return [each for name, each in list(vars(value).items()) if not name.startswith("__")]
    if issubclass(kind, type):
        return [] if _is_a_librarys(value.__module__) else [*vars(value).values(), *value.__bases__]
    if issubclass(kind, dict | list | tuple):
        items = dict.values(value) if issubclass(kind, dict) else value
        return [*itertools.islice(items, _MOST_ITEMS), kind]
    if issubclass(kind, _JITTED):  # which also refers to JAX's caches of every other function
        return [value.__wrapped__]
    return gc.get_referents(value)[:_MOST_ITEMS]


def codes_in(code: types.CodeType) -> Iterator[types.CodeType]:
    """It and that of each function defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from codes_in(constant)


def globals_named_by(function: types.FunctionType) -> list:
    names = (name for code in codes_in(function.__code__) for name in code.co_names)
    return list(map(function.__globals__.get, names))


def _is_a_librarys(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
