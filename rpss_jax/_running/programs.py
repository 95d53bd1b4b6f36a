"""Compiled programs, as plain calls use and keep them."""

import dataclasses
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from rpss_jax._base.caches import Built, Cache
from rpss_jax._base.trees import flatten, on_host, setting

# Gives a compiled program: one that it has kept, or else what the function builds.
Keep = Callable[[Callable[[], Any]], Any]

_programs = Cache("programs")


@dataclasses.dataclass(frozen=True)
class Program:
    """A compiled `(common, state, given) -> (state, reply)`. The state stays on the device."""

    compiled: Any

    def __call__(self, common: Any, held: Any, given: Any, alone: bool = True) -> tuple[Any, Any]:
        """The reply is in NumPy. `alone` says that no other thread is calling."""
        held, reply = self.compiled(common, held, given)
        return held, on_host(reply)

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
    """Data that many calls will read, on `device` or else the default one."""
    if isinstance(operand, jax.Array) and (
        device or (operand.committed and jax.device_count() > 1)
    ):
        operand = np.asarray(operand)  # it may be tied to another device than the program's
    return None if operand is None else jax.device_put(operand, device)


def cached(name: Hashable, build: Callable[[], Built]) -> Built:
    """What was built under this `name`, if it is still at hand, or else `build()`."""
    return _programs.get((name, setting("jax_enable_x64"), setting("jax_default_device")), build)


def shapes_of(arguments: Any) -> tuple:
    """What a program's name must say of its arguments."""
    leaves, structure = flatten(arguments)
    return structure, tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
