"""Separation of a trace into its operations and its data, which we call *lifting*.

The data are the arrays and floating-point numbers that `fun` closed over, including those inside
loops, branches and jitted functions. Compiled programs take them as arguments. So a program's cache
key depends on the operations alone, and no program keeps any data alive.
"""

import collections
import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from rpss_jax._jax import jaxprs
from rpss_jax._jax.interfaces import is_tested
from rpss_jax._jax.likeness import Alike

_JAX = str(Path(jax.__file__).parent / "_src")  # the folder of JAX's own functions
# The operations that carry a custom derivative rule.
_CUSTOM = ("custom_jvp_call", "custom_vjp_call")


class _Slot(NamedTuple):
    """The position of one lifted constant in the data.

    If `dtype` is None, `place` indexes the arrays. Otherwise it indexes the vector that holds all
    the scalars of that dtype.
    """

    dtype: np.dtype | None
    place: int


class _Step(NamedTuple):
    """One operation, with a `_Slot` in place of each lifted constant among its operands."""

    primitive: Any
    invars: list
    outvars: list
    equation: core.JaxprEqn
    bodies: list["_Body"]  # the bodies of a loop, branch or call, if their data were lifted


class _Body(NamedTuple):
    """A jaxpr, with a `_Slot` in place of each lifted constant."""

    constvars: list
    constants: list[_Slot]
    invars: list
    eqns: list[_Step]
    outvars: list


class Lifted(Protocol):
    """A trace as a function of its inputs and its data."""

    key: Hashable  # equal for two traces only if they compute the same from the same data
    data: list  # the constants that were taken out, to be passed back in a call
    holds_data: bool  # whether any of the user's data may remain in the operations

    def __call__(self, inputs: Sequence[Array], data: Sequence[Array]) -> list[Array]: ...


def lift(closed: core.ClosedJaxpr, owner: Hashable = None) -> Lifted:
    """Separate a trace into its operations and its data.

    Args:
        closed: The trace.
        owner: A value that identifies the source of any custom derivative rules, such as the user's
            function. Without it, those rules need not be kept.

    Returns:
        The trace as a function of its inputs and data, with those data and a cache key.
    """
    return _Lifted(closed, owner) if is_tested() else _Whole(closed, owner)


class _Whole:
    """The fallback for an untested JAX, which rewrites no operation.

    Only the arrays at the top level count as data, so changing a scalar in `fun` compiles a new
    program.
    """

    holds_data = True

    def __init__(self, closed: core.ClosedJaxpr, owner: Hashable) -> None:
        self._jaxpr = closed.jaxpr
        self.data = list(closed.consts)
        has_rules = owner is not None and jaxprs.operation_names(closed.jaxpr) & set(_CUSTOM)
        # A trace that no digest describes in full shares its programs with no other.
        self.key: Hashable = (None if has_rules else jaxprs.digest(closed.jaxpr)) or object()

    def __call__(self, inputs: Sequence[Array], data: Sequence[Array]) -> list[Array]:
        return jaxprs.call(self._jaxpr, data, *inputs)


class _Lifted:
    """A trace whose arrays and floating-point numbers have been taken out, at every depth.

    A custom derivative rule cannot be inspected before it is used, so it is dropped unless an
    `owner` is given. With an owner, two rules count as equal if their owners and source locations
    are equal.
    """

    def __init__(self, closed: core.ClosedJaxpr, owner: Hashable = None) -> None:
        self._owner = owner
        self.holds_data = False  # whether any of the user's data may remain in the operations
        self._key: list[Any] = []
        self._arrays: list[Any] = []
        self._numbers: dict[np.dtype, list] = collections.defaultdict(list)
        self._body = self._read(closed, lifts=True)
        self.key: Hashable = tuple(self._key)
        self.data = self._arrays + [np.array(each, at) for at, each in self._numbers.items()]

    def __call__(self, inputs: Sequence[Array], data: Sequence[Array]) -> list[Array]:
        numbers = dict(zip(self._numbers, data[len(self._arrays) :], strict=True))

        def fetch(slot: _Slot) -> Array:
            if slot.dtype is None:
                return data[slot.place]
            return lax.index_in_dim(numbers[slot.dtype], slot.place, keepdims=False)

        return _run(self._body, fetch, *inputs)

    def _read(self, closed: core.ClosedJaxpr, lifts: bool) -> _Body:
        """Append a description of a jaxpr to the key, and return the jaxpr as a `_Body`.

        If `lifts` is true its data are replaced by slots. Otherwise their values enter the key.
        """
        jaxpr = getattr(closed, "jaxpr", closed)
        key = self._key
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
        constants = [self._datum(value, at.aval, lifts) for at, value in pairs]
        steps = []
        for equation in jaxpr.eqns:
            if lifts and _divides_by_a_number(equation):
                equation = _as_product(equation)
            key += equation.primitive, equation.ctx
            operands = list(map(use, equation.invars))
            opens = lifts and self._opens(equation)
            self.holds_data |= not opens and _may_hide_data(equation)
            bodies = self._read_parameters(equation, opens)
            steps.append(_Step(equation.primitive, operands, equation.outvars, equation, bodies))
            define(equation.outvars)
        key.append("outputs")
        return _Body(jaxpr.constvars, constants, jaxpr.invars, steps, list(map(use, jaxpr.outvars)))

    def _datum(self, value: Any, kind: Any, lifts: bool) -> Any:
        """Record one constant, and return its slot.

        If `lifts` is false, return None: the constant stays in place and its hash enters the key.
        """
        self._key.append(kind)
        if not lifts:
            self.holds_data |= bool(kind.shape)
            is_key = jnp.issubdtype(kind.dtype, jax.dtypes.prng_key)
            plain = np.asarray(jax.random.key_data(value) if is_key else value)
            self._key.append(hashlib.sha256(plain.tobytes()).digest())
            return None
        if kind.shape or isinstance(value, jax.Array):
            self._key.append("array")
            self._arrays.append(value)
            return _Slot(None, len(self._arrays) - 1)
        self._numbers[kind.dtype].append(value)
        return _Slot(kind.dtype, len(self._numbers[kind.dtype]) - 1)

    def _opens(self, equation: core.JaxprEqn) -> bool:
        """Return whether to lift the data inside a loop, branch or call.

        JAX's own functions hold none of the user's data, so they are left as they are.
        """
        name = equation.primitive.name
        parameters = equation.params
        if name in ("jit", *_CUSTOM):
            inner = parameters.get("jaxpr") or parameters["call_jaxpr"]
            return not _is_jaxs_own(inner) and (name == "jit" or self._owner is None)
        if name == "while" and parameters["cond_jaxpr"].out_avals[0].shape:
            return False  # `vmap` gave it a condition per row, which `lax.while_loop` cannot take
        if name == "scan" and _scan_operands(parameters) is None:
            return False
        return name in _NESTED and _NESTED[name][0] <= parameters.keys()

    def _read_parameters(self, equation: core.JaxprEqn, opens: bool) -> list[_Body]:
        """Add an operation's parameters to the key. Return its lifted bodies if it `opens`."""
        bodies = []
        parameters = equation.params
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
        """Add one parameter to the key, and return the bodies of any jaxprs in it."""
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return [self._read(value, opens)]
        if isinstance(value, tuple | list):
            self._key.append(len(value))
            return [body for item in value for body in self._read_parameter(item, opens)]
        is_plain = not callable(value) and type(value).__hash__ is not None
        self._key += (type(value), value) if is_plain else (Alike(value),)
        return []


def _divides_by_a_number(equation: core.JaxprEqn) -> bool:
    """Return whether an operation is a division by a floating-point scalar literal."""
    divisor = equation.invars[-1] if equation.primitive is lax.div_p else None
    kind: Any = getattr(divisor, "aval", None)
    return isinstance(divisor, core.Literal) and not kind.shape and kind.dtype.kind == "f"


def _as_product(equation: Any) -> Any:
    """Rewrite a division by a constant as a multiplication by its reciprocal.

    XLA does this itself for a constant divisor, but not for one that has become an argument.
    """
    dividend, divisor = equation.invars
    with np.errstate(divide="ignore", over="ignore"):
        reciprocal = core.Literal(1 / np.asarray(divisor.val, divisor.aval.dtype), divisor.aval)
    return equation.replace(primitive=lax.mul_p, invars=[dividend, reciprocal], params={})


def _may_hide_data(equation: core.JaxprEqn) -> bool:
    """Return whether an operation whose data are not lifted may contain the user's code."""
    name = equation.primitive.name
    bodies = list(core.jaxprs_in_params(equation.params))
    if name.startswith(("reduce", "scatter")):  # their bodies only combine two numbers
        return False
    # `jnp.piecewise` wraps the user's branches in functions of its own.
    return name == "cond" or not all(map(_is_jaxs_own, bodies))


def _is_jaxs_own(closed: core.ClosedJaxpr) -> bool:
    """Return whether a jaxpr was traced from a function in JAX's own source."""
    return (getattr(closed, "jaxpr", closed).debug_info.func_filename or "").startswith(_JAX)


def _run(body: _Body, fetch: Callable[[_Slot], Array], *inputs: Array) -> list[Array]:
    """Evaluate a lifted body, with `fetch` giving the datum in each slot."""

    def apply(step: _Step, operands: list) -> Any:
        with step.equation.ctx.manager:
            if step.bodies:
                inner = [functools.partial(_run, each, fetch) for each in step.bodies]
                call = _NESTED.get(step.primitive.name, (None, _inlined))[1]
                return call(step.equation.params, operands, *inner)
            if step.primitive is lax.mul_p and not step.equation.params:
                return lax.mul(*operands)  # the parameters of `mul_p` differ between releases
            return jaxprs.bind(step.equation, *operands)

    def literal(atom: Any) -> Array:
        return fetch(atom) if isinstance(atom, _Slot) else atom.val

    return jaxprs.interpret(body, list(map(fetch, body.constants)), inputs, apply, literal)


def _inlined(parameters: dict, operands: list, call: Callable) -> list:
    """Rebuild a call by evaluating its body in the caller's trace."""
    return call(*operands)


def _cond(parameters: dict, operands: list, *branches: Callable) -> list:
    """Rebuild a `cond` operation from its lifted branches."""
    if parameters.get("branches_platforms") is None:
        return lax.switch(operands[0], branches, *operands[1:])
    pairs = list(zip(parameters["branches_platforms"], branches, strict=True))
    named = {name: branch for names, branch in pairs for name in names or ["default"]}
    return lax.platform_dependent(*operands[1:], **named)


def _scan_operands(parameters: dict) -> Any:
    """Return the numbers of constant and carried operands of a `scan`.

    Return None if this release of JAX does not expose them.
    """
    if {"num_consts", "num_carry"} <= parameters.keys():
        return parameters["num_consts"], parameters["num_carry"]
    groups = getattr(parameters.get("ft_in"), "unpack", None)  # from JAX 0.11 on
    return None if groups is None else tuple(map(len, groups()))[:2]


def _scan(parameters: dict, operands: list, body: Callable) -> list:
    """Rebuild a `scan` operation from its lifted body."""
    fixed, carried = _scan_operands(parameters)

    def step(carry: list, rows: list) -> tuple[list, list]:
        results = body(*operands[:fixed], *carry, *rows)
        return results[:carried], results[carried:]

    settings = {name: parameters[name] for name in ("length", "reverse", "unroll")}
    given = operands[fixed:]
    carry, stacked = lax.scan(step, given[:carried], given[carried:], **settings)
    return [*carry, *stacked]


def _while(parameters: dict, operands: list, body: Callable, goes_on: Callable) -> list:
    """Rebuild a `while` operation from its lifted body and its condition, `goes_on`."""
    first = parameters["cond_nconsts"]
    last = first + parameters["body_nconsts"]
    return lax.while_loop(
        lambda carry: goes_on(*operands[:first], *carry)[0],
        lambda carry: body(*operands[first:last], *carry),
        operands[last:],
    )


# For each operation that contains others: the parameters that it must have, and the function that
# rebuilds it. If a release of JAX lacks those parameters, the data inside become part of the key.
_NESTED: dict[str, tuple[set[str], Callable[..., list]]] = {
    "closed_call": (set(), _inlined),
    "remat2": (set(), _inlined),
    "cond": (set(), _cond),
    "scan": ({"length", "reverse", "unroll"}, _scan),
    "while": ({"cond_nconsts", "body_nconsts"}, _while),
}
