"""A bounded search for the arrays that a Python function can reach.

It follows closures, default arguments, globals, attributes and containers, as far as Python's
introspection shows them.
"""

import collections
import gc
import itertools
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

# The most objects to visit in all, and the most items to take from one container. The search visits
# the nearest objects first, and must take little time compared with a trace.
_MOST_OBJECTS = 2000
_MOST_ITEMS = 256
# The packages whose globals are assumed to hold none of the user's data.
_LIBRARIES = {"jax", "jaxlib", "numpy", "scipy", "pandas", "xarray", "equinox", "rpss_jax"}
_LIBRARIES |= sys.stdlib_module_names
_PLAIN = (int, float, complex, str, bytes, type(None), np.generic)
_JITTED = type(jax.jit(abs))


def arrays_read_by(*roots: object) -> Iterator[np.ndarray]:
    """Yield the NumPy arrays that can be reached from `roots`."""
    return (each for each in _arrays(roots) if type(each) is np.ndarray)


def jax_arrays_read_by(*roots: object) -> Iterator[jax.Array]:
    """Yield the JAX arrays and tracers that can be reached from `roots`."""
    return (each for each in _arrays(roots) if type(each) is not np.ndarray)


def _arrays(roots: tuple) -> Iterator[Any]:
    """Yield the arrays of either kind that a breadth-first search from `roots` finds."""
    queue = collections.deque(roots)
    seen = dict[int, Any]()
    while queue and len(seen) < _MOST_OBJECTS:
        value = queue.popleft()
        # Test the type, since `isinstance` would run the code of a proxy object.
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
    """Return the objects that `value` holds or, if it is a function, refers to.

    A library's globals are skipped, since they hold none of the user's data.
    """
    kind = type(value)
    if issubclass(kind, types.FunctionType):
        parts = [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)]
        if _is_library_module(value.__globals__.get("__name__")):
            return parts
        return parts + globals_named_by(value)
    if issubclass(kind, types.ModuleType):
        if _is_library_module(getattr(value, "__name__", None)):
            return []
        return [each for name, each in list(vars(value).items()) if not name.startswith("__")]
    if issubclass(kind, type):
        return (
            []
            if _is_library_module(value.__module__)
            else [*vars(value).values(), *value.__bases__]
        )
    if issubclass(kind, dict | list | tuple):
        items = dict.values(value) if issubclass(kind, dict) else value
        return [*itertools.islice(items, _MOST_ITEMS), kind]
    if issubclass(kind, _JITTED):  # which also refers to JAX's caches of every other function
        return [value.__wrapped__]
    return gc.get_referents(value)[:_MOST_ITEMS]


def codes_in(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield a code object, and those of all the functions that are defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from codes_in(constant)


def globals_named_by(function: types.FunctionType) -> list:
    """Return the global value of each name that a function's code uses, or None if it has none."""
    names = (name for code in codes_in(function.__code__) for name in code.co_names)
    return list(map(function.__globals__.get, names))


def _is_library_module(module: object) -> bool:
    """Return whether a module's name belongs to one of `_LIBRARIES`."""
    return str(module).partition(".")[0] in _LIBRARIES
