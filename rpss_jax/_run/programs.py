"""Compiled programs for plain (untraced) calls, and their caches in memory."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from rpss_jax._base.arrays import PyTree, flatten, on_host, setting
from rpss_jax._base.caches import Built, Cache
from rpss_jax._base.devices import current_device, is_on_one_device
from rpss_jax._run import disk

# A cache for one program. Given a function that builds the program, it returns a stored copy if it
# has one, and otherwise calls that function.
Keep = Callable[[Callable[[], Any]], Any]

_programs = Cache("programs")
_small_programs = Cache("small programs", most=256)


@dataclasses.dataclass(frozen=True)
class Program:
    """A compiled function `(common, state, given) -> (state, reply)`.

    The state stays on the device between calls.
    """

    compiled: Any

    def __call__(self, common: PyTree, held: PyTree, given: PyTree) -> tuple[Any, Any]:
        """Return the new state and the reply."""
        return self.compiled(common, held, given)

    def step(self, common: PyTree, held: PyTree) -> tuple[Any, Any]:
        """Call the program with `given=None`, and leave its reply on the device."""
        return self.compiled(common, held, None)

    def hold(self, state: PyTree) -> PyTree:
        """Convert a NumPy `state` to the form in which it passes from one call to the next."""
        return state

    def release(self, held: PyTree) -> PyTree:
        """Convert a held state back to NumPy. This is the inverse of `hold`."""
        return on_host(held)


class Turn:
    """A context in which one thread traces and lowers a program, after the `previous` turn.

    Threads that trace at the same time share the GIL, and all finish late. If they take turns, XLA
    is already compiling the first program while the next is traced.
    """

    def __init__(self, previous: "Turn | None" = None) -> None:
        self._previous = previous
        self.over = threading.Event()

    def __enter__(self) -> None:
        if self._previous is not None:
            self._previous.over.wait()

    def __exit__(self, *_: object) -> None:
        self.over.set()


def at_once(build: Callable[[], Any]) -> Any:
    """Build the program without any cache. This is the trivial `Keep`."""
    return build()


def placed(operand: Any, device: jax.Device | None = None) -> Any:
    """Put an operand that many calls will read on `device`, or else on the default device.

    A program is compiled for the device of its arguments, so none may be left on another.
    """
    if operand is None:
        return None
    if isinstance(operand, jax.Array):
        is_plain = is_on_one_device(operand) and jax.sharding.get_abstract_mesh().empty
        if is_plain and device is None:
            wanted = current_device()
            return operand if operand.device == wanted else jax.device_put(operand, wanted)
        if device is not None or operand.committed:
            operand = np.asarray(operand)  # it is tied to a mesh, or to another client
    return jax.device_put(operand, device)


def on_disk(name: Any) -> Keep:
    """Return a function that keeps a program for the default device on disk, under `name`."""
    return functools.partial(disk.stored, name, current_device())


def run_compiled(
    function: Callable[..., Any], static: tuple, *arguments: Any, donates: bool = False
) -> Any:
    """Call `function(*static, *arguments)` as a compiled program, which is kept on disk.

    `function` must be defined at the top level of a module of this package. If `donates` is
    true, the memory of `arguments[0]` is reused. The results stay on the default device.
    """
    arguments = jax.tree.map(lambda a: placed(a) if isinstance(a, jax.Array) else a, arguments)
    name = function, static, shapes_of(arguments)

    def build() -> Any:
        whole = functools.partial(function, *static)
        jitted = jax.jit(whole, donate_argnums=(0,) if donates else ())
        return jitted.lower(*abstract(arguments)).compile()

    key = name, setting("jax_enable_x64"), current_device()
    return _small_programs.get(key, lambda: on_disk(name)(build))(*arguments)


def abstract(tree: PyTree) -> PyTree:
    """Return the shapes and dtypes of a pytree's arrays, as JAX would take them."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, _dtype_in_jax(a.dtype)), tree)


def _dtype_in_jax(dtype: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(dtype) if dtype.itemsize > 4 else dtype


def cached(name: Hashable, build: Callable[[], Built]) -> Built:
    """Return what is cached in memory under `name`, or else cache and return `build()`.

    The key also includes JAX's 64-bit mode and its default device.
    """
    return _programs.get((name, setting("jax_enable_x64"), setting("jax_default_device")), build)


def shapes_of(arguments: Any) -> tuple:
    """Return the structure, shapes and dtypes of `arguments`, for a program's cache key."""
    leaves, structure = flatten(arguments)
    return structure, tuple([(leaf.shape, _dtype_in_jax(leaf.dtype)) for leaf in leaves])
