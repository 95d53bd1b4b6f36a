"""JAX's debugging modes, which are meant for `fun` and would trip the search itself.

A search is compiled, uses infinities and NaN as marks, and moves data to and from the host.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax

from rpss_jax._base.arrays import setting

# For each setting, what sets it, and the value with which the search runs.
_ORDINARY: dict[str, tuple[Any, Any]] = {
    "jax_disable_jit": (jax.disable_jit, False),
    "jax_debug_infs": (jax.debug_infs, False),
    "jax_debug_nans": (jax.debug_nans, False),
    "jax_transfer_guard_host_to_device": (jax.transfer_guard_host_to_device, "allow"),
    "jax_transfer_guard_device_to_host": (jax.transfer_guard_device_to_host, "allow"),
    "jax_transfer_guard_device_to_device": (jax.transfer_guard_device_to_device, "allow"),
}


def debugging() -> dict[str, Any]:
    """The modes that are on in this thread."""
    found = ((name, setting(name), usual) for name, (_, usual) in _ORDINARY.items())
    return {name: value for name, value, usual in found if value and value != usual}


@contextlib.contextmanager
def under(modes: Mapping[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in modes.items():
            stack.enter_context(_ORDINARY[name][0](value))
        yield


def ordinary() -> contextlib.AbstractContextManager:
    """A context in which they are all off."""
    return under({name: _ORDINARY[name][1] for name in debugging()})


def carried_over(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` for another thread, which would inherit none of this one's JAX settings."""
    x64, device = setting("jax_enable_x64"), setting("jax_default_device")

    def in_these_settings(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device), ordinary():
            return function(*arguments)

    return in_these_settings
