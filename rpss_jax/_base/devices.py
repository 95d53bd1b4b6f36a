"""Helpers that decide which device an untraced call runs on, and which arrays stay there."""

import contextlib
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp

from rpss_jax._base.arrays import PyTree, array_module, is_traced, setting

# Copying a smaller array to the host takes far less time than compiling a program to read it.
_LEAST_DEVICE_ELEMENTS = 2**15


def current_device() -> Any:
    """Return the device on which JAX would now place a new array."""
    device = setting("jax_default_device")
    if device is None or isinstance(device, str):
        return jax.local_devices(backend=device)[0]
    return device


def is_on_one_device(value: object) -> bool:
    """Return whether `value` is a JAX array with known values that lies on a single device."""
    return isinstance(value, jax.Array) and not is_traced(value) and len(value.devices()) == 1


def is_device_data(value: Any) -> bool:
    """Return whether an input is a large JAX array, which is read where it lies.

    A vector on a CPU does not count: it is usually one long curve, and NumPy reads it in place.
    """
    if not is_on_one_device(value) or value.size < _LEAST_DEVICE_ELEMENTS:
        return False
    is_plain = jax.sharding.get_abstract_mesh().empty
    return is_plain and (value.ndim > 1 or value.device.platform != "cpu")


def module_for(values: Iterable[object]) -> ModuleType:
    """Return `jax.numpy` if any of `values` is traced or is device data, and otherwise NumPy."""
    values = list(values)
    return jnp if any(map(is_device_data, values)) else array_module(values)


def following(tree: PyTree) -> contextlib.AbstractContextManager:
    """Return a context whose default device is the one that the largest array is committed to.

    That is JAX's own rule: a computation follows its data. Without such an array the context
    changes nothing.
    """
    arrays = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "size")]
    largest: Any = max(arrays, key=lambda array: array.size, default=None)
    is_committed = is_on_one_device(largest) and largest.committed
    if is_committed and jax.sharding.get_abstract_mesh().empty:
        device = largest.device
        if device != current_device():
            return jax.default_device(device)
    return contextlib.nullcontext()
