"""Derivatives from JAX, in reverse mode where a function allows it and otherwise in forward mode.

A `while_loop` has only a forward derivative, and a `custom_vjp` only a reverse one.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# A function that maps the variables (n,) to (values, aux), where aux is not differentiated.
WithAux = Callable[[Array], tuple[Any, Any]]
# A mode of differentiation: `forward` or `reverse`. It returns a function's values, their
# derivatives with the variables along the last axis, and its aux.
Mode = Callable[..., tuple[Any, Any, Any]]


class NoDerivative(TypeError):
    """JAX can differentiate `fun` in neither mode."""


def reverse(function: WithAux, x: Array, units: Array | None = None) -> tuple[Array, Array, Any]:
    """Differentiate a scalar or vector function in reverse mode.

    Args:
        function: Maps the variables to (values, aux).
        x: The point, of shape (n,).
        units: A length for each variable, of shape (n,), by which its derivatives are multiplied.

    Returns:
        The values, their derivatives with the variables along the last axis, and the aux.
    """
    values, back, aux = jax.vjp(function, x, has_aux=True)
    seeds = jnp.eye(values.size, dtype=values.dtype) if values.ndim else jnp.ones_like(values)
    if units is not None:
        # Without the barrier, XLA multiplies the constants of `fun` together in a Hessian, and
        # their product can overflow.
        seeds = lax.optimization_barrier(seeds)
    (slopes,) = jax.vmap(back)(seeds) if values.ndim else back(seeds)
    if units is not None:
        slopes = slopes * (units[None] if values.ndim else units)
    return values, slopes, aux


def forward(function: WithAux, x: Array, units: Array | None = None) -> tuple[Any, Any, Any]:
    """Differentiate a function in forward mode. The values may have any shape.

    The arguments and the results are those of `reverse`.
    """

    def along(step: Array) -> tuple[Any, Any, Any]:
        return jax.jvp(function, (x,), (step,), has_aux=True)

    steps = jnp.eye(x.size, dtype=x.dtype) if units is None else jnp.diag(units)
    return jax.vmap(along, out_axes=(None, -1, None))(steps)


def first_that_works(ways: Sequence[Callable[..., Any]], *arguments: Any) -> Any:
    """Call each of `ways` on `arguments`, and return the first result that JAX can compute.

    Raises:
        NoDerivative: If every way fails.
    """
    for way in ways:
        try:
            return way(*arguments)
        except (TypeError, ValueError, NotImplementedError, RuntimeError) as error:
            failure = error
    raise NoDerivative(str(failure)) from failure


def first_that_traces(ways: Sequence[Callable[..., Any]], *arguments: Any) -> Any:
    """Call `first_that_works` with each way under `jit`.

    A way that fails then leaves no operations behind in the caller's trace.
    """
    return first_that_works(list(map(jax.jit, ways)), *arguments)


def value_and_slope(
    objective: Callable[..., Array], x: Array, units: Array, operands: Sequence[Any]
) -> tuple[Array, Array]:
    """Return the objective's value at `x` (n,), and its gradient multiplied by `units` (n,)."""

    def by(mode: Mode) -> Callable[..., tuple]:
        return lambda x, units, operands: mode(lambda x: (objective(x, operands), None), x, units)

    return first_that_traces([by(reverse), by(forward)], x, units, operands)[:2]


def value_slope_and_hessian(
    objective: Callable[..., Array], x: Array, units: Array, operands: Sequence[Any]
) -> tuple[Array, Array, Array]:
    """Return the objective's value, gradient (n,) and Hessian (n, n) at `x`.

    The derivatives are taken with respect to `x / units`.
    """

    def by(mode: Mode) -> Callable[..., tuple]:
        def twice(x: Array, units: Array, operands: Sequence[Any]) -> tuple[Array, Array, Array]:
            def slope_and_value(x: Array) -> tuple[Array, Array]:
                value, slope, _ = mode(lambda x: (objective(x, operands), None), x, units)
                return slope, value

            slope, hessian, value = forward(slope_and_value, x, units)
            return value, slope, hessian

        return twice

    return first_that_traces([by(reverse), by(forward)], x, units, operands)


def natural_unit(x: Array, scale: Array) -> Array:
    """Return a length for each variable: the larger of `|x|` and `scale`, or 1 if both are 0.

    Derivatives that are measured in these units stay within the range of the dtype.
    """
    unit = jnp.maximum(jnp.abs(x), scale)
    return lax.stop_gradient(jnp.where(unit > 0, unit, 1))
