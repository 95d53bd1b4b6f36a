"""Derivatives from JAX, in reverse mode where a function allows it and otherwise in forward mode.

A `while_loop` has only a forward derivative, and a `custom_vjp` only a reverse one.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# Takes the variables (n,), and returns some values with a pytree that is not differentiated.
WithAux = Callable[[Array], tuple[Any, Any]]
# Returns a function's values, their derivatives along a last axis of variables, and its aux.
Mode = Callable[..., tuple[Any, Any, Any]]


class NoDerivative(TypeError):
    """JAX can differentiate `fun` in neither mode."""


def reverse(function: WithAux, x: Array, units: Array | None = None) -> tuple[Array, Array, Any]:
    """Differentiate a number or a vector in reverse mode, per `units` (n,) of the variables."""
    values, back, aux = jax.vjp(function, x, has_aux=True)
    seeds = jnp.eye(values.size, dtype=values.dtype) if values.ndim else jnp.ones_like(values)
    if units is not None:  # or in a Hessian XLA multiplies the constants of `fun`, which overflow
        seeds = lax.optimization_barrier(seeds)
    (slopes,) = jax.vmap(back)(seeds) if values.ndim else back(seeds)
    if units is not None:
        slopes = slopes * (units[None] if values.ndim else units)
    return values, slopes, aux


def forward(function: WithAux, x: Array, units: Array | None = None) -> tuple[Any, Any, Any]:
    """Differentiate any array in forward mode, per `units` (n,) of the variables."""

    def along(step: Array) -> tuple[Any, Any, Any]:
        return jax.jvp(function, (x,), (step,), has_aux=True)

    steps = jnp.eye(x.size, dtype=x.dtype) if units is None else jnp.diag(units)
    return jax.vmap(along, out_axes=(None, -1, None))(steps)


def first_that_works(ways: Sequence[Callable[..., Any]], *arguments: Any) -> Any:
    """Return the result of the first of `ways` for which JAX has the derivatives."""
    for way in ways:
        try:
            return way(*arguments)
        except (TypeError, ValueError, NotImplementedError, RuntimeError) as error:
            failure = error
    raise NoDerivative(str(failure)) from failure


def first_that_traces(ways: Sequence[Callable[..., Any]], *arguments: Any) -> Any:
    """Do the same under `jit`, so that a failed way leaves nothing in the caller's program."""
    return first_that_works(list(map(jax.jit, ways)), *arguments)


def value_and_slope(
    objective: Callable[..., Array], x: Array, units: Array, operands: Sequence[Any]
) -> tuple[Array, Array]:
    """Return the value at `x` (n,), and the gradient per `units` (n,) of the variables."""

    def by(mode: Mode) -> Callable[..., tuple]:
        return lambda x, units, operands: mode(lambda x: (objective(x, operands), None), x, units)

    return first_that_traces([by(reverse), by(forward)], x, units, operands)[:2]


def value_slope_and_hessian(
    objective: Callable[..., Array], x: Array, units: Array, operands: Sequence[Any]
) -> tuple[Array, Array, Array]:
    """Return what `value_and_slope` does, and the Hessian (n, n) in the same units."""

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
    """Return a length for each variable, per which derivatives stay within the dtype's range."""
    unit = jnp.maximum(jnp.abs(x), scale)
    return lax.stop_gradient(jnp.where(unit > 0, unit, 1))
