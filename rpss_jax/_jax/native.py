"""Many operations as one native function.

XLA's CPU runtime launches each fused operation separately, which costs several times the solver's
arithmetic. It can instead emit many as one function, and that compiles faster too. The switch is
not stable API, so whatever uses it also works without.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from rpss_jax._jax import interfaces, jaxprs
from rpss_jax._jax.jaxprs import equations

# From this many elements XLA hands a reduction to a library, which a native function cannot call.
LIBRARY_ELEMENTS = 4096

# XLA moves a constant into the function, and aborts if that leaves a large parameter unused.
_MOST_CONSTANT_BYTES = 8192
_IN_A_LIBRARY = ("sort", "top_k", "dot_general")
# The operations that XLA emits as plain loops. Sorts, scatters and factorizations are not.
PLAIN_OPERATIONS = frozenset(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim shift_right_arithmetic shift_right_logical
    cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos cosh custom_jvp_call
    custom_vjp_call div dot_general dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1
    floor gather ge gt integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul
    ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem
    reshape rev round rsqrt scan select_n sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack while xor""".split()  # noqa: SIM905
)


class NotNative(Exception):
    """XLA would call its library for an operation, and print an error on failing to link it."""


def native(function: Callable[..., Any], in_place: bool = False) -> Callable[..., Any]:
    """`function` as one native function.

    XLA aborts the process on a parameter that such a function does not use, and its own
    simplifications can leave one unused. So each is hidden from constant folding, and is read.
    That read makes XLA copy an array that is then updated. So a step of our own, which updates its
    state `in_place`, leaves out those that are shaped like a result.
    """

    def call(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        # What comes back unchanged goes round the call, which would copy it.
        unchanged = passed_on(closed.jaxpr, leaves)
        computed = [leaf is None for leaf in unchanged]
        plain = without_small_products(closed.jaxpr)
        jaxpr, used = interfaces.without_dead_code(plain, computed, keeps_inputs=False)
        if any(each.primitive.name in _IN_A_LIBRARY for each in equations(jaxpr)):
            raise NotNative
        given = [leaf for leaf, kept in zip(leaves, used, strict=True) if kept]
        kinds: list[Any] = [variable.aval for variable in jaxpr.invars]

        large = [at for at, each in enumerate(closed.consts) if each.nbytes > _MOST_CONSTANT_BYTES]
        given += [closed.consts[at] for at in large]
        kinds += [jaxpr.constvars[at].aval for at in large]

        def inner(*filled: Array) -> tuple[list, Array]:
            arrays = iter(filled)
            operands = [next(arrays) if each.size else _empty(each) for each in kinds]
            passed = dict(zip(large, operands[len(jaxpr.invars) :], strict=True))
            constants = [passed.get(at, each) for at, each in enumerate(closed.consts)]
            results = jaxprs.call(jaxpr, constants, *operands[: len(jaxpr.invars)])
            updated = {(each.shape, each.dtype) for each in results if in_place}
            return results, _read([one for one in filled if (one.shape, one.dtype) not in updated])

        filled = lax.optimization_barrier([leaf for leaf in given if np.size(leaf)])
        as_one = interfaces.as_one_function(inner)
        # Without this second barrier JAX would prune the read, which nothing uses.
        results = iter(lax.optimization_barrier(as_one(*filled))[0])
        merged = [next(results) if leaf is None else leaf for leaf in unchanged]
        return jax.tree.unflatten(jax.tree.structure(shapes), merged)

    return call


def _empty(kind: Any) -> Array:
    return lax.full(kind.shape, 0, kind.dtype)


def _read(arrays: Sequence[Array]) -> Array:
    """A number that depends on each of `arrays`."""
    firsts = (each[(0,) * each.ndim] for each in arrays)
    numbers = (first.real.astype(np.float32) for first in firsts)
    return sum(numbers, lax.full((), 0, np.float32))


def passed_on(jaxpr: core.Jaxpr, operands: list) -> list:
    """For each result, the operand that it is, or None."""
    given = dict(zip(map(id, jaxpr.invars), operands, strict=True))
    return [given.get(id(variable)) for variable in jaxpr.outvars]


def native_if_safe(
    function: Callable[..., Any],
    in_turn: bool = False,
    in_place: bool = False,
) -> Callable[..., Any]:
    """`native` for use inside the user's own `jit`, where a refusal cannot be caught.

    So it is used only on releases of JAX where it is known to work, and for operations that XLA is
    sure to emit itself. Elsewhere `function` is called as it is. `vmap` would make the operations
    larger, so there the rows run `in_turn`, or else at once and not natively.
    """

    def call(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        safe = is_safe(closed.jaxpr)

        def flat(constants: list, leaves: list) -> list:
            return jaxprs.call(closed.jaxpr, constants, *leaves)

        # What `function` closes over is passed too, as the rule for `vmap` may not hold a tracer.
        leaves = jax.tree.leaves(arguments)
        computed = (_transformable(flat, in_turn, in_place) if safe else flat)(
            list(closed.consts), leaves
        )
        results = zip(passed_on(closed.jaxpr, leaves), computed, strict=True)
        merged = [new if unchanged is None else unchanged for unchanged, new in results]
        return jax.tree.unflatten(jax.tree.structure(shapes), merged)

    return call


def is_safe(jaxpr: core.Jaxpr) -> bool:
    """Return whether XLA is sure to emit all these operations within one native function."""
    return interfaces.has_native_functions() and all(map(_is_emitted, equations(jaxpr)))


def _transformable(
    function: Callable[..., list], in_turn: bool, in_place: bool
) -> Callable[..., list]:
    """`native(function)`, which `vmap` and derivatives do not reach into."""
    guarded = jax.custom_batching.custom_vmap(native(function, in_place))

    @guarded.def_vmap
    def under_vmap(size: int, mapped: list, *batched: list) -> tuple[list, list]:
        def on_row(row: list) -> list:
            return guarded(*jax.tree.map(lambda own, a, b: a if own else b, mapped, row, whole))

        mapped, whole = list(mapped), list(batched)
        if in_turn:
            rows = jax.tree.map(lambda own, leaf: leaf if own else None, mapped, whole)
            results = lax.map(on_row, rows)
        else:
            axes = jax.tree.map(lambda own: 0 if own else None, mapped)
            results = jax.vmap(function, tuple(axes), axis_size=size)(*batched)
        return results, [True] * len(results)

    differentiable = jax.custom_jvp(lambda constants, leaves: guarded(constants, leaves))
    differentiable.defjvp(functools.partial(jax.jvp, function))
    return differentiable


def _is_emitted(equation: Any) -> bool:
    name = equation.primitive.name
    if name.startswith(("reduce_", "arg")) and equation.invars[0].aval.size >= LIBRARY_ELEMENTS:
        return False
    if name == "cumsum":  # a reduction over a window for each element
        return equation.invars[0].aval.size ** 2 < LIBRARY_ELEMENTS
    return _is_small_product(equation) if name == "dot_general" else name in PLAIN_OPERATIONS


def _is_small_product(equation: Any) -> bool:
    """Whether it multiplies float vectors or matrices, with little work for each row."""
    if equation.primitive.name != "dot_general":
        return False
    (summed, _), (batched, _) = equation.params["dimension_numbers"]
    left, right, result = (each.aval for each in (*equation.invars, *equation.outvars))
    plain = len(summed) == 1 and not batched and left.ndim <= 2 and right.ndim <= 2
    alike = left.dtype == right.dtype == result.dtype and result.dtype in ("float32", "float64")
    return plain and alike and right.size < LIBRARY_ELEMENTS


def without_small_products(jaxpr: Any) -> Any:
    """`jaxpr`, or any parameter of an operation, with the same values up to rounding."""
    if type(jaxpr) is tuple:
        parts = tuple(map(without_small_products, jaxpr))
        return jaxpr if all(map(operator.is_, parts, jaxpr)) else parts
    if isinstance(jaxpr, core.Jaxpr):
        new = list(map(_rewritten, jaxpr.eqns))
        return jaxpr if all(map(operator.is_, new, jaxpr.eqns)) else jaxpr.replace(eqns=new)
    if isinstance(jaxpr, core.ClosedJaxpr):
        inner = without_small_products(jaxpr.jaxpr)
        return jaxpr if inner is jaxpr.jaxpr else core.ClosedJaxpr(inner, jaxpr.consts)
    return jaxpr


def _rewritten(equation: Any) -> Any:
    if _is_small_product(equation):
        ((left_axis,), (right_axis,)), _ = equation.params["dimension_numbers"]
        product = jax.jit(_product, static_argnums=(2, 3))
        kinds = (jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in equation.invars)
        (call,) = jax.make_jaxpr(lambda *both: product(*both, left_axis, right_axis))(*kinds).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    new = {name: without_small_products(value) for name, value in equation.params.items()}
    unchanged = all(map(operator.is_, new.values(), equation.params.values()))
    return equation if unchanged else equation.replace(params=new)


def _product(left: Array, right: Array, left_axis: int, right_axis: int) -> Array:
    left, right = jnp.moveaxis(left, left_axis, -1), jnp.moveaxis(right, right_axis, 0)

    def of_row(row: Array) -> Array:
        return jnp.sum(row.reshape(-1, *(1,) * (right.ndim - 1)) * right, axis=0)

    if left.ndim == 1:
        return of_row(left)
    at_once = len(left) * right.size < LIBRARY_ELEMENTS
    return jax.vmap(of_row)(left) if at_once else lax.map(of_row, left)
