"""Compilation of many operations into one machine-code function on a CPU.

XLA's CPU runtime launches each fused operation separately, which costs several times as much as the
solver's arithmetic. XLA can instead emit many operations as one function, which also compiles
faster. We call that a *native function*. The switch for it is not a stable API, so every caller
also works without it.

Small matrix products are rewritten as sums and loops, so that they can be part of such a function.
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

# Larger constants are passed as arguments behind a barrier. Otherwise XLA moves a constant into
# the function, and aborts if that leaves a large parameter unused.
_MOST_CONSTANT_BYTES = 8192
# The operations for which XLA calls a library, and which `native` therefore refuses.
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
    """The function cannot be native, because XLA would call a library for one operation.

    It is raised before compiling, since XLA would print an error on failing to link that call.
    """


def native(function: Callable[..., Any], in_place: bool = False) -> Callable[..., Any]:
    """Wrap `function` so that XLA emits it as one native function.

    XLA aborts the process if such a function has an unused parameter, and XLA's own simplifications
    can leave one unused. So each parameter is hidden from constant folding, and one element of it
    is read.

    Args:
        function: A function of pytrees of arrays.
        in_place: Skip that read for parameters with the shape and dtype of a result. The read makes
            XLA copy an array that is then updated, so our own steps, which update their state in
            place, set this.

    Returns:
        A function with the same arguments and results. Calling it raises `NotNative` if `function`
        sorts, or has a matrix product that cannot be rewritten.
    """

    def call(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        # Arguments that are returned unchanged bypass the call, which would copy them.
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
    """Return a number that depends on each of `arrays`, so that none of them is unused."""
    firsts = (each[(0,) * each.ndim] for each in arrays)
    numbers = (first.real.astype(np.float32) for first in firsts)
    return sum(numbers, lax.full((), 0, np.float32))


def passed_on(jaxpr: core.Jaxpr, operands: list) -> list:
    """Return, for each output of `jaxpr`, the operand that it passes on unchanged, or None."""
    given = dict(zip(map(id, jaxpr.invars), operands, strict=True))
    return [given.get(id(variable)) for variable in jaxpr.outvars]


def native_if_safe(
    function: Callable[..., Any],
    in_turn: bool = False,
    in_place: bool = False,
) -> Callable[..., Any]:
    """Wrap `function` as `native` does, but only if that is sure to compile.

    This is for use inside the user's own `jit`, where a failure to compile cannot be caught. It
    applies only on releases of JAX where it is known to work, and to operations that XLA is sure to
    emit itself. Otherwise `function` is called as it is.

    Args:
        function: A function of pytrees of arrays.
        in_turn: What to do under `vmap`, which would make the operations larger. If true, the rows
            run natively one after another. If false, they are vectorized and not native.
        in_place: As for `native`.

    Returns:
        A function with the same arguments and results.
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
    """Return `native(function)` with rules that keep `vmap` and derivatives outside the call."""
    guarded = jax.custom_batching.custom_vmap(native(function, in_place))

    @guarded.def_vmap
    def under_vmap(size: int, mapped: list, *batched: list) -> tuple[list, list]:
        def on_row(row: list) -> list:
            return guarded(*jax.tree.map(lambda own, a, b: a if own else b, mapped, row, whole))

        mapped = list(mapped)
        whole = list(batched)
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
    """Return whether XLA generates code for this operation itself, without calling a library."""
    name = equation.primitive.name
    if name.startswith(("reduce_", "arg")) and equation.invars[0].aval.size >= LIBRARY_ELEMENTS:
        return False
    if name == "cumsum":  # a reduction over a window for each element
        return equation.invars[0].aval.size ** 2 < LIBRARY_ELEMENTS
    return _is_small_product(equation) if name == "dot_general" else name in PLAIN_OPERATIONS


def _is_small_product(equation: Any) -> bool:
    """Return whether this is a product of float vectors or matrices with little work per row."""
    if equation.primitive.name != "dot_general":
        return False
    (summed, _), (batched, _) = equation.params["dimension_numbers"]
    left, right, result = (each.aval for each in (*equation.invars, *equation.outvars))
    plain = len(summed) == 1 and not batched and left.ndim <= 2 and right.ndim <= 2
    alike = left.dtype == right.dtype == result.dtype and result.dtype in ("float32", "float64")
    return plain and alike and right.size < LIBRARY_ELEMENTS


def without_small_products(jaxpr: core.Jaxpr) -> Any:
    """Rewrite the small matrix products in `jaxpr` as sums and loops, at every depth.

    The values stay the same up to rounding. The argument may also be any parameter of an operation.
    It is returned as it is if it holds no such product.
    """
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
    """Return `equation` with the small matrix products that it is, or contains, rewritten."""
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
    """Contract `left_axis` of `left` with `right_axis` of `right`, without `dot_general`."""
    left, right = jnp.moveaxis(left, left_axis, -1), jnp.moveaxis(right, right_axis, 0)

    def of_row(row: Array) -> Array:
        return jnp.sum(row.reshape(-1, *(1,) * (right.ndim - 1)) * right, axis=0)

    if left.ndim == 1:
        return of_row(left)
    at_once = len(left) * right.size < LIBRARY_ELEMENTS
    return jax.vmap(of_row)(left) if at_once else lax.map(of_row, left)
