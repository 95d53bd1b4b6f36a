"""One lane's function on scalars: each number of a small array is an array of lanes by itself.

A GPU's compiler joins operations of one shape into one kernel, and parts them at each reduction
or change of shape. Written out, a small solver's whole step has one shape.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from rpss_jax._speedups.lanes_last import REDUCTIONS, bind

# An array of objects, each an array of lanes or else a NumPy number that is the same in all.
Scalars = np.ndarray

_ELEMENTWISE = frozenset(
    """abs add and convert_element_type div eq exp ge gt integer_pow is_finite le log lt max min mul
    ne neg not or pow rem rsqrt shift_right_logical sign sqrt square sub xor""".split()  # noqa: SIM905
)


def scalars_of(array: Any) -> Scalars:
    """From an array whose last axis is the lanes'."""
    return _each(array.shape[:-1], lambda at: array[at])


def from_list(numbers: Sequence[Any], shape: tuple[int, ...]) -> Scalars:
    return _each((len(numbers),), lambda at: numbers[at[0]]).reshape(shape)


def stacked(scalars: Scalars, lanes: int, dtype: Any) -> Array:
    """The reverse of `scalars_of`."""
    rows = [jnp.broadcast_to(each, (lanes,)) for each in scalars.flat]
    shape = (*scalars.shape, lanes)
    return jnp.stack(rows).reshape(shape) if rows else jnp.zeros(shape, dtype)


def evaluate(closed: core.ClosedJaxpr, arguments: Sequence[Scalars], lanes: int) -> list[Scalars]:
    jaxpr = closed.jaxpr
    given = [*map(_common, closed.consts), *arguments]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(variable: Any) -> Scalars:
        if isinstance(variable, core.Literal):
            return _common(np.asarray(variable.val, variable.aval.dtype))  # type: ignore[attr-defined]
        return values[variable]

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)), lanes)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, operands: list[Scalars], lanes: int) -> list[Scalars]:
    name, parameters = equation.primitive.name, equation.params
    if name == "jit":
        return evaluate(parameters["jaxpr"], operands, lanes)
    if name == "cond":
        branches = [evaluate(each, operands[1:], lanes) for each in parameters["branches"]]
        return [_selected([operands[0], *cases], lanes) for cases in zip(*branches, strict=True)]
    if name == "select_n":
        return [_selected(operands, lanes)]
    if name in _ELEMENTWISE:
        return [_mapped(functools.partial(bind, equation), operands)]
    if name in REDUCTIONS and len(parameters["axes"]) == 1 and operands[0].size:
        rows = np.moveaxis(operands[0], parameters["axes"][0], -1)
        return [_each(rows.shape[:-1], lambda at: functools.reduce(REDUCTIONS[name], rows[at]))]
    if (moved := _moved(equation, operands)) is not None:
        return [moved]
    kinds = [each.aval.dtype for each in equation.invars]
    whole = [stacked(each, lanes, kind) for each, kind in zip(operands, kinds, strict=True)]
    results = jax.vmap(functools.partial(bind, equation), -1, -1, axis_size=lanes)(*whole)
    return list(map(scalars_of, results if equation.primitive.multiple_results else [results]))


def _moved(equation: Any, operands: list[Scalars]) -> Scalars | None:
    """The result of an operation that only places numbers."""
    parameters, shape = equation.params, equation.outvars[0].aval.shape
    match equation.primitive.name:
        case "broadcast_in_dim":
            sizes = dict(zip(parameters["broadcast_dimensions"], operands[0].shape, strict=True))
            padded = operands[0].reshape([sizes.get(axis, 1) for axis in range(len(shape))])
            return np.broadcast_to(padded, shape)
        case "squeeze" | "reshape" if (
            parameters.get("dimensions") is None or "new_sizes" not in parameters
        ):
            return operands[0].reshape(shape)
        case "slice":
            steps = parameters["strides"] or [1] * len(shape)
            ranges = map(slice, parameters["start_indices"], parameters["limit_indices"], steps)
            index: Any = (*ranges, ...)
            return operands[0][index]
        case "concatenate":
            return np.concatenate(operands, parameters["dimension"])
        case "transpose":
            return operands[0].transpose(parameters["permutation"])
        case "iota":
            return _common(np.indices(shape, parameters["dtype"])[parameters["dimension"]])
    return None


def _selected(operands: list[Scalars], lanes: int) -> Scalars:
    def select(which: Any, *cases: Any) -> Any:
        if isinstance(which, np.generic):
            return cases[int(which)]
        if all(case is cases[0] for case in cases):
            return cases[0]
        return jax.lax.select_n(*(jnp.broadcast_to(each, (lanes,)) for each in (which, *cases)))

    return _mapped(select, operands)


def _mapped(function: Callable[..., Any], operands: list[Scalars]) -> Scalars:
    alike = np.broadcast_arrays(*operands)
    return _each(alike[0].shape, lambda at: function(*(each[at] for each in alike)))


def _common(value: Any) -> Scalars:
    array = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
    return _each(array.shape, lambda at: array[at])


def _each(shape: tuple[int, ...], value_at: Callable[[tuple], Any]) -> Scalars:
    scalars = np.empty(shape, object)
    for at in np.ndindex(shape):
        scalars[at] = value_at(at)
    return scalars
