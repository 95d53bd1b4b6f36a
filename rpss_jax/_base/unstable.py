"""Every interface of JAX that may change without notice.

Each is looked up at its first use, so one that has gone costs speed, and never the import.
"""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from rpss_jax._base.trees import is_traced


class Missing(ImportError):
    """This release of JAX lacks the interface."""


def _found(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise Missing(f"{module}.{name}") from error


def _has(module: str, name: str) -> bool:
    try:
        return _found(module, name) is not None
    except Missing:
        return False


_METADATA_CALL = "jax.experimental.scheduling_groups", "xla_metadata_call"
_DEAD_CODE = "jax.interpreters.partial_eval", "dce_jaxpr"
_SERIALIZING = "jax.experimental.serialize_executable"


def has_native_functions() -> bool:
    return _has(*_METADATA_CALL) and _has(*_DEAD_CODE)


def as_one_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, marked for XLA's CPU compiler to emit whole."""
    return _found(*_METADATA_CALL)(function, xla_cpu_small_call="true", inlineable="false")


def without_dead_code(jaxpr: Any, used: Sequence[bool], keeps_inputs: bool) -> tuple[Any, list]:
    """`jaxpr` with only the `used` results, and which of its inputs remain."""
    if _has(*_DEAD_CODE):
        return _found(*_DEAD_CODE)(jaxpr, list(used), instantiate=keeps_inputs)
    results = [each for each, is_used in zip(jaxpr.outvars, used, strict=True) if is_used]
    return jaxpr.replace(outvars=results), [True] * len(jaxpr.invars)


def serialized(compiled: Any) -> tuple:
    """The machine code of a program, with the structures of its arguments and results."""
    return _found(_SERIALIZING, "serialize")(compiled)


def loaded(parts: tuple, device: Any) -> Any:
    if b"lapack_" in parts[0]:
        # JAX finds LAPACK's routines only when it first lowers one. Calling one before would crash.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
    load = _found(_SERIALIZING, "deserialize_and_load")
    return load(*parts, backend=device.client, execution_devices=[device])


@functools.cache
def synchronous_cpu() -> Any:
    """A CPU device whose programs run on the calling thread, or None."""
    try:
        make = _found("jaxlib.xla_client", "make_cpu_client")
        return make(asynchronous=False, num_devices=1).local_devices()[0]
    except (Missing, TypeError, AttributeError, RuntimeError):
        return None


def clear_with_jaxs_caches(cache: Any, name: str) -> None:
    if _has("jax.extend.backend", "register_backend_cache"):
        _found("jax.extend.backend", "register_backend_cache")(cache, name)


def is_transformed(arguments: Any) -> bool:
    """Whether a transformation is tracing us. It may be, though no argument is traced."""
    if _has("jax.extend.core", "find_top_trace"):
        return type(_found("jax.extend.core", "find_top_trace")(())).__name__ != "EvalTrace"
    return any(map(is_traced, [jax.lax.neg(np.int32(0)), *jax.tree.leaves(arguments)]))
