"""Compiling for a plain call, with the settings that make XLA quick on a CPU.

The switches are not stable API, so each is a hint: what XLA refuses is left out.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from rpss_jax._base import unstable
from rpss_jax._base.garbage import no_collections
from rpss_jax._running.programs import Keep, Program, Turn, at_once
from rpss_jax._speedups.native import NotNative, native
from rpss_jax._speedups.packing import PackedProgram

# An option can abort the process, which nothing can catch. So each is set only for the programs
# that gain a fifth by it. The older emitters, which JAX 0.12 lacks, compile in half the time.
OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# The third level unrolls the loops over lanes before it would vectorize them.
LESS_UNROLLING: dict[str, Any] = {"xla_backend_optimization_level": 2}
NO_LIBRARIES = {"xla_cpu_experimental_ynn_fusion_type": ""}

_refused: set[str] = set()


def compile_program(
    ways: Sequence[Callable[..., Any]],
    arguments: tuple,
    around: Any = None,
    keep: Keep = at_once,
    turn: Turn | None = None,
    one_function: bool = False,
    options: dict[str, Any] | None = None,
    is_native: bool = True,
) -> Program:
    """The first of `ways` that XLA takes, within `around`. It tries `one_function` first.

    The `options` are for the first attempt alone. Without `is_native`, `one_function` only packs.
    """
    program: Callable[..., Program] = Program
    if one_function and around is None:
        packed = PackedProgram.of(*arguments[1:])
        ways, arguments = list(map(packed.wrap, ways)), packed.arguments(*arguments)
        program = functools.partial(dataclasses.replace, packed)

    def build() -> Any:
        first = OPTIONS | (options or {})
        attempts = [(way, OPTIONS if at or one_function else first) for at, way in enumerate(ways)]
        if one_function:
            attempts.insert(0, (native(ways[0]) if is_native else ways[0], first | NO_LIBRARIES))
        for way, chosen in attempts:
            with contextlib.suppress(jax.errors.JaxRuntimeError, unstable.Missing, NotNative):
                with turn or Turn():
                    lowered = _lowered(way, arguments, around)
                return _compile_with(lowered, chosen)
        return _lowered(ways[-1], arguments, around).compile()

    return program(compiled=keep(build))


def compile_alone(function: Callable[..., Any], arguments: tuple) -> Any:
    return _compile_with(_lowered(function, arguments, None), OPTIONS)


def _lowered(function: Callable[..., Any], arguments: tuple, around: Any) -> Any:
    """Tracing keeps what it allocates, so collecting garbage meanwhile only adds a tenth."""
    with no_collections():
        return jax.jit(around(function) if around else function).lower(*arguments)


def _compile_with(lowered: Any, options: dict[str, Any]) -> Any:
    """Options come and go between releases of JAX, so one that it does not know is left out."""
    options = {name: value for name, value in options.items() if name not in _refused}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if not (named := [name for name in options if name in str(error)]):
            raise
    _refused.update(named)
    return _compile_with(lowered, options)
