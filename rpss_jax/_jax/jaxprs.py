"""Inspection and evaluation of jaxprs, the lists of operations that JAX records when it traces."""

import hashlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

Jaxpr = core.Jaxpr

# Words in the names of the operations that run code from outside the trace.
_OPAQUE = ("callback", "custom_partitioning", "custom_vmap", "debug", "ffi", "pallas")
# The operations with which JAX normalizes a constant index before it indexes an array.
_ON_INDICES = ("lt", "add", "select_n", "convert_element_type", "broadcast_in_dim", "concatenate")


def equations(jaxpr: Jaxpr) -> Iterator[core.JaxprEqn]:
    """Yield every operation, including those inside loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def interpret(
    jaxpr: Any,
    constants: Sequence[Any],
    inputs: Sequence[Any],
    apply: Callable[[Any, list], Any],
    literal: Callable[[Any], Any] = lambda atom: atom.val,
) -> list:
    """Evaluate a jaxpr one operation at a time. All of the package's interpreters use this loop.

    Args:
        jaxpr: A jaxpr, or any object with the same attributes.
        constants: The values of its constant variables.
        inputs: The values of its input variables.
        apply: Takes an operation and the values of its operands, and returns what its primitive's
            `bind` would.
        literal: Gives the value of an operand that is not a variable.

    Returns:
        The values of the outputs.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return values[atom] if isinstance(atom, core.Var) else literal(atom)

    for equation in jaxpr.eqns:
        results = apply(equation, list(map(read, equation.invars)))
        results = results if equation.primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def bind(equation: core.JaxprEqn, *operands: Any) -> Any:
    """Apply one operation of a jaxpr to other operands."""
    return equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))


def call(jaxpr: Jaxpr, constants: Sequence[Any], *inputs: Any) -> list[Array]:
    """Apply all the operations of a jaxpr to other inputs."""
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, constants))(*inputs)


def kinds_of(variables: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    """Return the shape and dtype of each of a jaxpr's variables."""
    kinds = [variable.aval for variable in variables]
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in kinds]


def operation_names(jaxpr: Jaxpr) -> frozenset[str]:
    """Return the names of all the primitives in a jaxpr, including nested ones."""
    return frozenset(equation.primitive.name for equation in equations(jaxpr))


def printed(jaxpr: Jaxpr) -> str:
    """Return the jaxpr as text, without the memory addresses that differ between processes."""
    return re.sub(r"0x[0-9a-fA-F]+", "", str(jaxpr))


def digest(jaxpr: Jaxpr) -> str | None:
    """Return a hash of the operations, or None if they call code that the hash cannot cover."""
    if any(word in name for name in operation_names(jaxpr) for word in _OPAQUE):
        return None
    function = jax.jit(lambda constants, inputs: call(jaxpr, constants, *inputs), keep_unused=True)
    lowered = function.lower(kinds_of(jaxpr.constvars), kinds_of(jaxpr.invars))
    # StableHLO has every constant in full, and the jaxpr shows what only derivatives depend on.
    return hashlib.sha256((lowered.as_text() + printed(jaxpr)).encode()).hexdigest()


def has_side_effects(jaxpr: Jaxpr) -> bool:
    """Return whether a call can be seen outside JAX, through a callback or a print."""
    for equation in equations(jaxpr):
        name = equation.primitive.name
        # Equinox and diffrax report errors by a callback, in a branch that survives `vmap`.
        function = getattr(equation.params.get("callback"), "callback_func", None)
        reports_errors = str(getattr(function, "__module__", "")).startswith("equinox.")
        if ("callback" in name or name == "debug_print") and not reports_errors:
            return True
    return False


def largest_array(jaxpr: Jaxpr) -> int:
    """Return the most elements in any array that one call computes."""
    results = (variable for equation in equations(jaxpr) for variable in equation.outvars)
    return max((math.prod(getattr(each.aval, "shape", ())) for each in results), default=1)


def work(jaxpr: Jaxpr) -> int:
    """Estimate the cost of one call, as the number of array elements that it computes."""
    total = 0
    for equation in jaxpr.eqns:
        # A `while` does not say how long it runs, so assume the steps of a short integration.
        repeats = 100 if equation.primitive.name == "while" else equation.params.get("length", 1)
        total += repeats * sum(map(work, core.jaxprs_in_params(equation.params)))
        total += sum(math.prod(getattr(each.aval, "shape", ())) for each in equation.outvars)
    return total


def coarsest_rounding(jaxpr: Jaxpr) -> float:
    """Return the largest machine epsilon of anything that is computed from the first input."""
    varying = {jaxpr.invars[0]}
    found = [0.0]
    for equation in jaxpr.eqns:
        if any(isinstance(each, core.Var) and each in varying for each in equation.invars):
            varying.update(equation.outvars)
            found.append(_rounding(equation))
            for inner in core.jaxprs_in_params(equation.params):
                found += map(_rounding, equations(inner))
    return max(found)


def _rounding(equation: core.JaxprEqn) -> float:
    """Return the machine epsilon of an operation's coarsest float result, or 0 if it is exact."""
    if "mantissa_bits" in equation.params:
        return 2.0 ** -equation.params["mantissa_bits"]
    operands, results = (
        [getattr(each.aval, "dtype", np.dtype(bool)) for each in side]
        for side in (equation.invars, equation.outvars)
    )
    # A mask or a count that becomes a float is exact.
    if not any(jnp.issubdtype(dtype, jnp.floating) for dtype in operands):
        return 0.0
    floats = [dtype for dtype in results if jnp.issubdtype(dtype, jnp.floating)]
    return max((float(jnp.finfo(dtype).eps) for dtype in floats), default=0.0)


def integer_degree(jaxpr: Jaxpr) -> int:
    """Return an upper bound on the degree of the polynomials that are computed in integers."""
    degree = 1
    for equation in equations(jaxpr):
        dtypes = [getattr(result.aval, "dtype", np.dtype(bool)) for result in equation.outvars]
        if any(jnp.issubdtype(dtype, jnp.integer) for dtype in dtypes):
            factors = {"mul": 1, "square": 1, "integer_pow": equation.params.get("y", 1) - 1}
            degree += factors.get(equation.primitive.name, 0)
    return degree


def constant_reads(closed: Any) -> list[tuple[int, int]]:
    """Find the constant indices into arrays whose values depend on the inputs.

    Returns:
        A list of pairs: an index, and the length of the axis that it indexes.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    reads: list[tuple[int, int]] = []

    def apply(equation: Any, values: list) -> Any:
        """Compute the indices that are constant. None stands for every other value."""
        primitive = equation.primitive
        parameters = equation.params
        is_known = [value is not None for value in values]
        if primitive.name in _ON_INDICES and all(is_known):
            return bind(equation, *values)
        # A gather in any other mode shows that the user has allowed for indices out of range.
        is_unchecked = parameters.get("mode") == lax.GatherScatterMode.PROMISE_IN_BOUNDS
        if primitive is lax.dynamic_slice_p and not is_known[0]:
            axes = zip(values[1:], equation.invars[0].aval.shape, strict=True)
            reads.extend((int(index), length) for index, length in axes if index is not None)
        elif primitive is lax.gather_p and is_unchecked and is_known == [False, True]:
            shape = equation.invars[0].aval.shape
            for column, axis in enumerate(parameters["dimension_numbers"].start_index_map):
                indices = np.unique(np.asarray(values[1])[..., column])
                reads.extend((int(index), shape[axis]) for index in indices)
        for inner in core.jaxprs_in_params(parameters):
            reads.extend(constant_reads(inner))
        return [None] * len(equation.outvars) if primitive.multiple_results else None

    constants = getattr(closed, "consts", None) or [None] * len(jaxpr.constvars)
    interpret(jaxpr, constants, [None] * len(jaxpr.invars), apply)
    return reads
