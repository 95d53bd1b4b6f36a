"""JAX reads x[2] of a vector of two as x[1], so too few variables would pass in silence."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

# What JAX does to a fixed index before it reads with it.
_ON_INDICES = ("lt", "add", "select_n", "convert_element_type", "broadcast_in_dim", "concatenate")


def require_enough_variables(fun: Callable[..., Any], size: int) -> None:
    try:
        traced = jax.make_jaxpr(fun)(np.zeros(size))
    except Exception:  # any other fault is for the search to report
        return
    for index, length in _fixed_reads(traced):
        if not 0 <= index < length:
            written = index if index >= 0 else index - length
            raise ValueError(
                f"The function reads index {written} of an array of length {length}, and is given "
                f"{size} variable{'s' * (size != 1)}. Give --size, or a number for each."
            )


def _fixed_reads(closed: Any) -> Iterator[tuple[int, int]]:
    """Each fixed index into an array that depends on the input, and the length of that axis."""
    jaxpr = getattr(closed, "jaxpr", closed)
    fixed = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False))
    for equation in jaxpr.eqns:
        primitive, parameters = equation.primitive, equation.params
        values = [
            atom.val if isinstance(atom, core.Literal) else fixed.get(atom)
            for atom in equation.invars
        ]
        is_fixed = [value is not None for value in values]
        if primitive.name in _ON_INDICES and all(is_fixed):
            fixed[equation.outvars[0]] = primitive.bind(*values, **parameters)
        elif primitive is lax.dynamic_slice_p and not is_fixed[0]:
            axes = zip(values[1:], equation.invars[0].aval.shape, strict=True)
            yield from ((int(index), length) for index, length in axes if index is not None)
        elif is_fixed == [False, True] and _is_plain_gather(equation):
            shape = equation.invars[0].aval.shape
            for column, axis in enumerate(parameters["dimension_numbers"].start_index_map):
                indices = np.unique(np.asarray(values[1])[..., column])
                yield from ((int(index), shape[axis]) for index in indices)
        for inner in core.jaxprs_in_params(parameters):
            yield from _fixed_reads(inner)


def _is_plain_gather(equation: core.JaxprEqn) -> bool:
    """Any other mode says that the user has thought of the ends."""
    mode = equation.params.get("mode")
    return equation.primitive is lax.gather_p and mode == lax.GatherScatterMode.PROMISE_IN_BOUNDS
