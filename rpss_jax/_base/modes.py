"""Control of JAX's debugging modes, which the user means for `fun` but which break the search.

The search must be compiled, uses infinities and NaN as markers, adds booleans to counts,
broadcasts, and moves data to and from the host. So it runs with these modes turned off.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax

from rpss_jax._base.arrays import setting

# For each option: the context manager that sets it, and the value that the search needs.
_ORDINARY: dict[str, tuple[Any, Any]] = {
    "jax_disable_jit": (jax.disable_jit, False),
    "jax_debug_infs": (jax.debug_infs, False),
    "jax_debug_nans": (jax.debug_nans, False),
    "jax_numpy_dtype_promotion": (jax.numpy_dtype_promotion, "standard"),
    "jax_numpy_rank_promotion": (jax.numpy_rank_promotion, "allow"),
    "jax_transfer_guard_host_to_device": (jax.transfer_guard_host_to_device, "allow"),
    "jax_transfer_guard_device_to_host": (jax.transfer_guard_device_to_host, "allow"),
    "jax_transfer_guard_device_to_device": (jax.transfer_guard_device_to_device, "allow"),
}


def debugging() -> dict[str, Any]:
    """Return the debugging modes that are on in this thread, as a dict of their values."""
    found = ((name, setting(name), usual) for name, (_, usual) in _ORDINARY.items())
    return {name: value for name, value, usual in found if value and value != usual}


@contextlib.contextmanager
def under(modes: Mapping[str, Any]) -> Iterator[None]:
    """Set the given debugging modes for the duration of the context."""
    with contextlib.ExitStack() as stack:
        for name, value in modes.items():
            stack.enter_context(_ORDINARY[name][0](value))
        yield


def ordinary() -> contextlib.AbstractContextManager:
    """Return a context in which all the debugging modes are off."""
    return under({name: _ORDINARY[name][1] for name in debugging()})


def carried_over(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` so that another thread runs it with this thread's JAX settings.

    A new thread inherits none of them. The wrapper applies the 64-bit mode and the default device,
    and turns the debugging modes off.
    """
    x64 = setting("jax_enable_x64")
    device = setting("jax_default_device")

    def in_these_settings(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device), ordinary():
            return function(*arguments)

    return in_these_settings
