"""Compiled programs, as plain calls use and keep them."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from rpss_jax._base.arrays import flatten, on_host, setting
from rpss_jax._base.caches import Built, Cache
from rpss_jax._base.devices import current_device, is_on_one_device
from rpss_jax._run import disk

# Gives a compiled program: one that it has kept, or else what the function builds.
Keep = Callable[[Callable[[], Any]], Any]

_programs = Cache("programs")
_small_programs = Cache("small programs", most=256)


@dataclasses.dataclass(frozen=True)
class Program:
    """A compiled `(common, state, given) -> (state, reply)`. The state stays on the device."""

    compiled: Any

    def __call__(self, common: Any, held: Any, given: Any) -> tuple[Any, Any]:
        """Return the new state and the reply."""
        return self.compiled(common, held, given)

    def step(self, common: Any, held: Any) -> tuple[Any, Any]:
        """A call to which nothing is given, and whose reply stays on the device."""
        return self.compiled(common, held, None)

    def hold(self, state: Any) -> Any:
        """A `state` in NumPy, in the form in which calls hand it on."""
        return state

    def release(self, held: Any) -> Any:
        return on_host(held)


class Turn:
    """The time in which a program is traced and lowered: after the `previous` one, if any.

    Threads that trace side by side share Python's lock and all end late. In turns, XLA is already
    compiling the first while the next is traced.
    """

    def __init__(self, previous: "Turn | None" = None) -> None:
        self._previous, self.over = previous, threading.Event()

    def __enter__(self) -> None:
        if self._previous is not None:
            self._previous.over.wait()

    def __exit__(self, *_: object) -> None:
        self.over.set()


def at_once(build: Callable[[], Any]) -> Any:
    return build()


def placed(operand: Any, device: Any = None) -> Any:
    """Return data that many calls will read, on `device` or else on the default one.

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

    `function` must be defined at the top level of a module of this package. If it `donates`, its
    first argument is overwritten. The results stay on the default device.
    """
    arguments = jax.tree.map(lambda a: placed(a) if isinstance(a, jax.Array) else a, arguments)
    name = function, static, shapes_of(arguments)

    def build() -> Any:
        whole = functools.partial(function, *static)
        jitted = jax.jit(whole, donate_argnums=(0,) if donates else ())
        return jitted.lower(*abstract(arguments)).compile()

    key = name, setting("jax_enable_x64"), current_device()
    return _small_programs.get(key, lambda: on_disk(name)(build))(*arguments)


def abstract(tree: Any) -> Any:
    """Return the shapes and dtypes of a pytree's arrays, as JAX would take them."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, _dtype_in_jax(a.dtype)), tree)


def _dtype_in_jax(dtype: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(dtype) if dtype.itemsize > 4 else dtype


def cached(name: Hashable, build: Callable[[], Built]) -> Built:
    """What was built under this `name`, if it is still at hand, or else `build()`."""
    return _programs.get((name, setting("jax_enable_x64"), setting("jax_default_device")), build)


def shapes_of(arguments: Any) -> tuple:
    """What a program's name must say of its arguments."""
    leaves, structure = flatten(arguments)
    return structure, tuple([(leaf.shape, _dtype_in_jax(leaf.dtype)) for leaf in leaves])
