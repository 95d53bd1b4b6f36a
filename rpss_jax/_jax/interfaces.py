"""The check of JAX's version, and wrappers for the parts of JAX that may change without notice.

Each function is looked up only when it is used, so that its removal from JAX costs only speed.
"""

import contextlib
import functools
import importlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jaxlib
import numpy as np

LAST_TESTED_JAX = (0, 12)

# The module and name of each unstable function.
_METADATA_CALL = "jax.experimental.scheduling_groups", "xla_metadata_call"
_DEAD_CODE = "jax.interpreters.partial_eval", "dce_jaxpr"
_REGISTER_CACHE = "jax.extend.backend", "register_backend_cache"
_TOP_TRACE = "jax.extend.core", "find_top_trace"
_SERIALIZING = "jax.experimental.serialize_executable"

_building = threading.local()  # `hits` is the list that `hits_of_jaxs_cache` has yielded


def is_tested() -> bool:
    """Return whether the package has been tested on this minor release of JAX, or a later one."""
    return jax.__version_info__[:2] <= LAST_TESTED_JAX


class Missing(ImportError):
    """This release of JAX lacks an interface, or is too new for it to be trusted."""


def _found(module: str, name: str) -> Any:
    """Return an attribute of one of JAX's modules, or raise `Missing`."""
    if not is_tested():
        raise Missing(f"{module}.{name}")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise Missing(f"{module}.{name}") from error


def _has(module: str, name: str) -> bool:
    """Return whether `_found` would find the attribute."""
    try:
        return _found(module, name) is not None
    except Missing:
        return False


def has_native_functions() -> bool:
    """Return whether JAX has all that `native.py` needs."""
    return _has(*_METADATA_CALL) and _has(*_DEAD_CODE)


def as_one_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark `function` so that XLA's CPU compiler emits all its operations as one function."""
    return _found(*_METADATA_CALL)(function, xla_cpu_small_call="true", inlineable="false")


def without_dead_code(jaxpr: Any, used: Sequence[bool], keeps_inputs: bool) -> tuple[Any, list]:
    """Return `jaxpr` with only the `used` outputs, and for each input whether it remains.

    If `keeps_inputs` is true, inputs remain even if nothing uses them.
    """
    if _has(*_DEAD_CODE):
        return _found(*_DEAD_CODE)(jaxpr, list(used), instantiate=keeps_inputs)
    results = [each for each, is_used in zip(jaxpr.outvars, used, strict=True) if is_used]
    return jaxpr.replace(outvars=results), [True] * len(jaxpr.invars)


def is_transformed(arguments: object) -> bool:
    """Return whether `jit`, `vmap` or `grad` is tracing the caller, even with plain `arguments`."""
    if _has(*_TOP_TRACE):
        return type(_found(*_TOP_TRACE)(())).__name__ != "EvalTrace"
    values = [jax.lax.neg(np.int32(0)), *jax.tree.leaves(arguments)]
    return any(isinstance(value, jax.core.Tracer) for value in values)


@functools.cache
def synchronous_cpu() -> Any:
    """Return a CPU device whose programs run on the calling thread, or None if JAX has none."""
    try:
        make = _found("jaxlib.xla_client", "make_cpu_client")
        return make(asynchronous=False, num_devices=1).local_devices()[0]
    except (Missing, TypeError, AttributeError, RuntimeError):
        return None


def clear_with_jaxs_caches(cache: Any, name: str) -> None:
    """Make `jax.clear_caches()` empty this cache too."""
    if _has(*_REGISTER_CACHE):
        _found(*_REGISTER_CACHE)(cache, name)


def serialized(compiled: Any) -> tuple:
    """Return the machine code of a program, with the structures of its arguments and results."""
    return _found(_SERIALIZING, "serialize")(compiled)


def loaded(parts: tuple, device: jax.Device) -> Any:
    """Turn what `serialized` returned into a program for `device`."""
    if b"lapack_" in parts[0]:
        # JAX finds LAPACK's routines only when it first lowers one. A call before that crashes.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
    load = _found(_SERIALIZING, "deserialize_and_load")
    return load(*parts, backend=device.client, execution_devices=[device])


def compiler_identity(device: jax.Device) -> tuple:
    """Return the versions and settings of JAX and XLA on which a device's machine code depends."""
    settings = [pair for pair in sorted(jax.config.values.items()) if "cache" not in pair[0]]
    versions = jax.__version__, jaxlib.__version__, device.client.platform_version
    return versions, device.id, device.device_kind, os.environ.get("XLA_FLAGS"), repr(settings)


@contextlib.contextmanager
def hits_of_jaxs_cache() -> Iterator[list[str]]:
    """Yield a list that gains an item whenever JAX's persistent cache serves this thread."""
    _listen_for_hits()
    outer = getattr(_building, "hits", None)
    _building.hits = []
    try:
        yield _building.hits
    finally:
        _building.hits = outer


@functools.cache
def _listen_for_hits() -> None:
    """Register, once per process, the listener that records hits of JAX's persistent cache."""

    def listen(event: str, **_: Any) -> None:
        hits = getattr(_building, "hits", None)
        if hits is not None and event.endswith("/cache_hits"):
            hits.append(event)

    jax.monitoring.register_event_listener(listen)


@contextlib.contextmanager
def compile_spans() -> Iterator[list[tuple[float, float]]]:
    """Yield a list that gains the start and end, by `time.time`, of each trace and compilation."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield spans
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)


def traced_copy(array: np.ndarray) -> Any:
    """Return the copy of a NumPy array that JAX puts into traces.

    JAX narrows a 64-bit array once, and hands out that copy for as long as any trace holds it.
    """
    closed: Any = jax.make_jaxpr(lambda: array)()
    return closed.consts[0] if closed.consts else closed.jaxpr.outvars[0].val
