"""A trace taken apart into its operations and its data.

The data are the arrays and floating-point numbers that `fun` closed over, in loops, branches and
jitted functions too. Compiled programs take them as arguments. So the operations alone are a
program's key, and no program keeps any data.
"""

import collections
import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from rpss_jax._problem.likeness import Alike
from rpss_jax._problem.seeds import is_key

_JAX = str(Path(jax.__file__).parent / "_src")
_CUSTOM = ("custom_jvp_call", "custom_vjp_call")


class _Slot(NamedTuple):
    """Where a datum is: among the arrays, or among the numbers of its dtype."""

    dtype: np.dtype | None
    place: int


class _Body(NamedTuple):
    """A jaxpr, with slots in place of its data."""

    inputs: list
    constants: list[tuple[Any, _Slot]]
    steps: list[tuple[Any, list, list["_Body"]]]  # an equation, its operands, and what it holds
    outputs: list


class Lifted:
    """`closed` as a `key`, its `data`, and a function of those.

    A custom derivative cannot be read before it is used, so it is dropped, unless the `owner` of
    such rules is given. Then it counts as the same while the owner and its place in the source do.
    """

    def __init__(self, closed: core.ClosedJaxpr, owner: Hashable = None) -> None:
        self._owner = owner
        self.holds_data = False  # whether any of the user's data may remain in the operations
        self._key: list[Any] = []
        self._arrays: list[Any] = []
        self._numbers: dict[np.dtype, list] = collections.defaultdict(list)
        self._body = self._read(closed, lifts=True)
        self.key = tuple(self._key)
        self.data = self._arrays + [np.array(each, at) for at, each in self._numbers.items()]

    def __call__(self, inputs: Sequence[Array], data: Sequence[Array]) -> list[Array]:
        numbers = dict(zip(self._numbers, data[len(self._arrays) :], strict=True))

        def fetch(slot: _Slot) -> Array:
            if slot.dtype is None:
                return data[slot.place]
            return lax.index_in_dim(numbers[slot.dtype], slot.place, keepdims=False)

        return _run(self._body, fetch, *inputs)

    def _read(self, closed: Any, lifts: bool) -> _Body:
        jaxpr, key = getattr(closed, "jaxpr", closed), self._key
        numbered: dict[int, int] = {}

        def define(variables: Sequence[Any]) -> None:
            for variable in variables:
                numbered[id(variable)] = len(key)
                key.append(variable.aval)

        def use(atom: Any) -> Any:
            if not isinstance(atom, core.Literal):
                key.append(numbered[id(atom)])
                return atom
            kind: Any = atom.aval
            is_datum = kind.shape or jnp.issubdtype(kind.dtype, jnp.inexact)
            return self._datum(atom.val, kind, lifts and bool(is_datum)) or atom

        define([*jaxpr.constvars, *jaxpr.invars])
        pairs = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False)
        constants = [(at, self._datum(value, at.aval, lifts)) for at, value in pairs]
        steps = []
        for equation in jaxpr.eqns:
            if lifts and _divides_by_a_number(equation):
                equation = _as_product(equation)
            key += equation.primitive, equation.ctx
            operands = list(map(use, equation.invars))
            opens = lifts and self._opens(equation)
            self.holds_data |= not opens and _may_hide_data(equation)
            steps.append((equation, operands, self._read_parameters(equation, opens)))
            define(equation.outvars)
        key.append("outputs")
        return _Body(jaxpr.invars, constants, steps, list(map(use, jaxpr.outvars)))

    def _datum(self, value: Any, kind: Any, lifts: bool) -> Any:
        """Its slot, or None if it stays where it is, and so enters the key."""
        self._key.append(kind)
        if not lifts:
            self.holds_data |= bool(kind.shape)
            plain = np.asarray(jax.random.key_data(value) if is_key(value) else value)
            self._key.append(hashlib.sha256(plain.tobytes()).digest())
            return None
        if kind.shape or isinstance(value, jax.Array):
            self._key.append("array")
            self._arrays.append(value)
            return _Slot(None, len(self._arrays) - 1)
        self._numbers[kind.dtype].append(value)
        return _Slot(kind.dtype, len(self._numbers[kind.dtype]) - 1)

    def _opens(self, equation: Any) -> bool:
        """Whether the data inside an operation are lifted. JAX's own functions hold none."""
        name, parameters = equation.primitive.name, equation.params
        if name in ("jit", *_CUSTOM):
            inner = parameters.get("jaxpr") or parameters["call_jaxpr"]
            return not _is_jaxs_own(inner) and (name == "jit" or self._owner is None)
        if name == "while" and parameters["cond_jaxpr"].out_avals[0].shape:
            return False  # `vmap` has given it a test for each row, as `lax.while_loop` cannot
        if name == "scan" and _scan_operands(parameters) is None:
            return False
        return name in _NESTED and _NESTED[name][0] <= parameters.keys()

    def _read_parameters(self, equation: Any, opens: bool) -> list[_Body]:
        bodies, parameters = [], equation.params
        if equation.primitive.name in _CUSTOM:
            inner = parameters["call_jaxpr"]
            if self._owner is not None:
                sources = (getattr(each, "debug_info", None) for each in parameters.values())
                self._key += (getattr(each, "func_src_info", None) for each in sources)
                self._key.append(None if _is_jaxs_own(inner) else self._owner)
            parameters = {"call_jaxpr": inner}
        elif equation.primitive.name == "jit":
            parameters = parameters | {"name": None}
        for name in sorted(parameters):
            bodies += self._read_parameter(parameters[name], opens)
        return bodies if opens else []

    def _read_parameter(self, value: Any, opens: bool) -> list[_Body]:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return [self._read(value, opens)]
        if isinstance(value, tuple | list):
            self._key.append(len(value))
            return [body for item in value for body in self._read_parameter(item, opens)]
        is_plain = not callable(value) and type(value).__hash__ is not None
        self._key += (type(value), value) if is_plain else (Alike(value),)
        return []


def _divides_by_a_number(equation: Any) -> bool:
    divisor = equation.invars[-1] if equation.primitive is lax.div_p else None
    kind: Any = getattr(divisor, "aval", None)
    return isinstance(divisor, core.Literal) and not kind.shape and kind.dtype.kind == "f"


def _as_product(equation: Any) -> Any:
    """XLA does this for a constant divisor, and would not for one that has become an argument."""
    dividend, divisor = equation.invars
    with np.errstate(divide="ignore", over="ignore"):
        reciprocal = core.Literal(1 / np.asarray(divisor.val, divisor.aval.dtype), divisor.aval)
    return equation.replace(primitive=lax.mul_p, invars=[dividend, reciprocal], params={})


def _may_hide_data(equation: Any) -> bool:
    """Return whether an operation that stays closed may contain code of the user's."""
    name, bodies = equation.primitive.name, list(core.jaxprs_in_params(equation.params))
    if name.startswith(("reduce", "scatter")):  # their bodies only combine two numbers
        return False
    # `jnp.piecewise` wraps the user's branches in functions of its own.
    return name == "cond" or not all(map(_is_jaxs_own, bodies))


def _is_jaxs_own(closed: Any) -> bool:
    return (getattr(closed, "jaxpr", closed).debug_info.func_filename or "").startswith(_JAX)


def _run(body: _Body, fetch: Callable[[_Slot], Array], *inputs: Array) -> list[Array]:
    values = dict(zip(body.inputs, inputs, strict=True))
    values |= {variable: fetch(slot) for variable, slot in body.constants}

    def read(atom: Any) -> Array:
        if isinstance(atom, _Slot):
            return fetch(atom)
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation, atoms, bodies in body.steps:
        primitive, operands = equation.primitive, list(map(read, atoms))
        results: Any
        with equation.ctx.manager:
            if bodies:
                inner = [functools.partial(_run, each, fetch) for each in bodies]
                call = _NESTED.get(primitive.name, (None, _inlined))[1]
                results = call(equation.params, operands, *inner)
            elif primitive is lax.mul_p and not equation.params:
                results = lax.mul(*operands)  # whose own parameters differ between releases
            else:
                results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        results = results if primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, body.outputs))


def _inlined(parameters: dict, operands: list, call: Callable) -> list:
    return call(*operands)


def _cond(parameters: dict, operands: list, *branches: Callable) -> list:
    if parameters.get("branches_platforms") is None:
        return lax.switch(operands[0], branches, *operands[1:])
    pairs = list(zip(parameters["branches_platforms"], branches, strict=True))
    named = {name: branch for names, branch in pairs for name in names or ["default"]}
    return lax.platform_dependent(*operands[1:], **named)


def _scan_operands(parameters: dict) -> Any:
    """How many are fixed and how many carried, or None if this release of JAX does not show it."""
    if {"num_consts", "num_carry"} <= parameters.keys():
        return parameters["num_consts"], parameters["num_carry"]
    groups = getattr(parameters.get("ft_in"), "unpack", None)  # from JAX 0.11 on
    return None if groups is None else tuple(map(len, groups()))[:2]


def _scan(parameters: dict, operands: list, body: Callable) -> list:
    fixed, carried = _scan_operands(parameters)

    def step(carry: list, rows: list) -> tuple[list, list]:
        results = body(*operands[:fixed], *carry, *rows)
        return results[:carried], results[carried:]

    settings = {name: parameters[name] for name in ("length", "reverse", "unroll")}
    given = operands[fixed:]
    carry, stacked = lax.scan(step, given[:carried], given[carried:], **settings)
    return [*carry, *stacked]


def _while(parameters: dict, operands: list, body: Callable, goes_on: Callable) -> list:
    first = parameters["cond_nconsts"]
    last = first + parameters["body_nconsts"]
    return lax.while_loop(
        lambda carry: goes_on(*operands[:first], *carry)[0],
        lambda carry: body(*operands[first:last], *carry),
        operands[last:],
    )


# For each operation that holds others: the parameters that must be there, and how it is made anew.
# Where another release of JAX lacks them, its data count as part of the key.
_NESTED: dict[str, tuple[set[str], Callable[..., list]]] = {
    "closed_call": (set(), _inlined),
    "remat2": (set(), _inlined),
    "cond": (set(), _cond),
    "scan": ({"length", "reverse", "unroll"}, _scan),
    "while": ({"cond_nconsts", "body_nconsts"}, _while),
}
