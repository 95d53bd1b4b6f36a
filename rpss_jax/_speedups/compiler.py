"""Compiling for a plain call, with the settings that make XLA quick on a CPU."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from rpss_jax._jax import interfaces, xla
from rpss_jax._jax.native import NotNative, native
from rpss_jax._running.programs import Keep, Program, Turn, at_once
from rpss_jax._speedups.packing import PackedProgram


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
        first = xla.OLDER_EMITTERS | (options or {})
        attempts = [
            (way, xla.OLDER_EMITTERS if at or one_function else first)
            for at, way in enumerate(ways)
        ]
        if one_function:
            attempts.insert(
                0, (native(ways[0]) if is_native else ways[0], first | xla.NO_LIBRARIES)
            )
        for way, chosen in attempts:
            with contextlib.suppress(jax.errors.JaxRuntimeError, interfaces.Missing, NotNative):
                with turn or Turn():
                    lowered = _lowered(way, arguments, around)
                return xla.compile_with(lowered, chosen)
        return _lowered(ways[-1], arguments, around).compile()

    return program(compiled=keep(build))


def compile_alone(function: Callable[..., Any], arguments: tuple) -> Any:
    return xla.compile_with(_lowered(function, arguments, None), xla.OLDER_EMITTERS)


def _lowered(function: Callable[..., Any], arguments: tuple, around: Any) -> Any:
    return jax.jit(around(function) if around else function).lower(*arguments)
