"""Compile the programs of a plain call with the settings that make XLA fast on a CPU."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from numpy.typing import DTypeLike

from rpss_jax._base.arrays import AnyArray, PyTree, array_module, flatten, on_host
from rpss_jax._jax import interfaces, xla
from rpss_jax._jax.native import NotNative, native
from rpss_jax._run.programs import Keep, Program, Turn, at_once

_MOST_ELEMENTS = 2**12  # a larger array is not packed, as copying it is slower than passing it


class Packed(NamedTuple):
    """The many small arrays of a pytree, concatenated into two.

    Passing a hundred arrays to a compiled program takes longer than a solver's step does.
    """

    floats: AnyArray
    integers: AnyArray  # int32, which also holds booleans and uint32
    rest: list  # the arrays that are large, or of another dtype


_NOTHING = Packed(None, None, [])


@dataclasses.dataclass(frozen=True)
class Packing:
    """The layout that says where each leaf of a pytree lies in a `Packed`."""

    structure: PyTreeDef
    kinds: tuple[tuple[tuple[int, ...], np.dtype], ...]  # each leaf's shape and dtype
    places: tuple[list[int], ...]  # for each field of `Packed`, the indices of its leaves
    dtype: np.dtype  # the dtype of `Packed.floats`

    @classmethod
    def of(cls, tree: PyTree) -> "Packing":
        leaves, structure = flatten(tree)
        kinds = tuple((leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)) for leaf in leaves)
        dtypes = [dtype for _, dtype in kinds]
        floats = max(map(np.dtype, ("float32", "float64")), key=dtypes.count)
        places: tuple[list[int], ...] = ([], [], [])
        for at, (shape, dtype) in enumerate(kinds):
            part = 0 if dtype == floats else 1 if dtype in (bool, np.int32, np.uint32) else 2
            places[part if math.prod(shape) <= _MOST_ELEMENTS else 2].append(at)
        return cls(structure, kinds, places, floats)

    def pack(self, tree: PyTree) -> Packed:
        leaves = jax.tree.leaves(tree)
        floats, integers, rest = ([leaves[at] for at in part] for part in self.places)
        return Packed(_joined(floats, self.dtype), _joined(integers, np.int32), rest)

    def unpack(self, packed: Packed) -> PyTree:
        leaves = dict(zip(self.places[2], packed.rest, strict=True))
        for source, part in zip(packed[:2], self.places, strict=False):
            first = 0
            for at in part:
                shape, dtype = self.kinds[at]
                leaves[at] = source[first : first + math.prod(shape)].reshape(shape).astype(dtype)
                first += math.prod(shape)
        return self.structure.unflatten(leaves[at] for at in range(len(leaves)))


@dataclasses.dataclass(frozen=True)
class PackedProgram(Program):
    """A `Program` whose state and inputs are passed in packed form."""

    state: Packing
    given: Packing

    @classmethod
    def of(cls, state: PyTree, given: PyTree) -> "PackedProgram":
        return cls(None, Packing.of(state), Packing.of(given))

    def wrap(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a version of `function` that takes packed arguments and returns a packed state."""

        def packed(common: PyTree, held: Packed, given: Packed) -> tuple[Packed, Any]:
            state, reply = function(common, self.state.unpack(held), self.given.unpack(given))
            return self.state.pack(state), reply

        return packed

    def arguments(self, common: PyTree, state: PyTree, given: PyTree) -> tuple:
        return common, self.hold(state), self.given.pack(given)

    def __call__(self, common: PyTree, held: PyTree, given: PyTree) -> tuple[Any, Any]:
        return self.compiled(common, held, self.given.pack(given))

    def step(self, common: PyTree, held: PyTree) -> tuple[Any, Any]:
        return self.compiled(common, held, _NOTHING)

    def hold(self, state: PyTree) -> Packed:
        return self.state.pack(state)

    def release(self, held: Packed) -> PyTree:
        return self.state.unpack(on_host(held))


def _joined(leaves: list, dtype: DTypeLike) -> AnyArray:
    """Return the `leaves` flattened and concatenated in this `dtype`, or None if there are none."""
    module = array_module(leaves)
    if not leaves:
        return None
    if module is np:
        return np.concatenate(leaves, axis=None, dtype=dtype, casting="unsafe")
    return module.concatenate([module.reshape(leaf, -1).astype(dtype) for leaf in leaves])


def compile_program(
    ways: Sequence[Callable[..., Any]],
    arguments: tuple,
    around: PyTree = None,
    keep: Keep = at_once,
    turn: Turn | None = None,
    one_function: bool = False,
    options: dict[str, Any] | None = None,
    is_native: bool = True,
) -> Program:
    """Compile the first of several equivalent functions that XLA accepts.

    Args:
        ways: The functions, in order of preference. If all attempts fail, the last is compiled with
            XLA's default settings.
        arguments: Example arguments `(common, state, given)`.
        around: A transformation to apply to the function before `jit`, or None.
        keep: A function that calls the builder, or loads its result from a cache.
        turn: The `Turn` in which to trace, when several threads compile.
        one_function: Whether to try first to compile all of it as one native function. Without
            `around`, the arguments are then packed too.
        options: Further options of XLA, for the first attempt alone.
        is_native: If false, `one_function` makes no native function, but still packs.

    Returns:
        The compiled program.
    """
    program: Callable[..., Program] = Program
    if one_function and around is None:
        packed = PackedProgram.of(*arguments[1:])
        ways = list(map(packed.wrap, ways))
        arguments = packed.arguments(*arguments)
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
    """Compile a `function` that contains no solver, with XLA's older emitters."""
    return xla.compile_with(_lowered(function, arguments, None), xla.OLDER_EMITTERS)


def _lowered(function: Callable[..., Any], arguments: tuple, around: PyTree) -> Any:
    return jax.jit(around(function) if around else function).lower(*arguments)
