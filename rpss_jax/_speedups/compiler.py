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
from rpss_jax._running.programs import Keep, Program, at_once
from rpss_jax._speedups.native import native
from rpss_jax._speedups.packing import PackedProgram

# Together these compile a little sooner, and a batch of fits runs faster. JAX 0.12 no longer has
# the older emitters. Code is no slower at the second level of optimization, which unrolls less.
OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 2,
    "xla_cpu_prefer_vector_width": 512,
}
_WITHOUT_LIBRARIES = {"xla_cpu_experimental_ynn_fusion_type": ""}


def compile_program(
    ways: Sequence[Callable[..., Any]],
    arguments: tuple,
    around: Any = None,
    keep: Keep = at_once,
    one_function: bool = False,
) -> Program:
    """The first of `ways` that XLA takes, within `around`. It tries `one_function` first."""
    program: Callable[..., Program] = Program
    if one_function and around is None:
        packed = PackedProgram.of(*arguments[1:])
        ways, arguments = list(map(packed.wrap, ways)), packed.arguments(*arguments)
        program = functools.partial(dataclasses.replace, packed)

    def build() -> Any:
        attempts = [(way, OPTIONS) for way in ways]
        if one_function:
            attempts.insert(0, (native(ways[0]), OPTIONS | _WITHOUT_LIBRARIES))
        for way, options in attempts:
            with contextlib.suppress(jax.errors.JaxRuntimeError, unstable.Missing):
                return _compile_with(_lowered(way, arguments, around), options)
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
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
    return _compile_with(lowered, known)
