"""The `Evaluation` record, which holds all that a solver is told about a point.

This module also checks that what `fun` returned is one real number.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.algebra import gram
from rpss_jax._base.arrays import AnyArray, array_module, is_traced
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.layout import is_numeric


class Evaluation(NamedTuple):
    """The results of evaluating one point or, with a leading axis, all the points of a tick.

    A field that does not apply to the problem is None.
    """

    value: Array
    residuals: Array | None = None  # (m,), if the value is the sum of their squares
    jacobian: Array | None = None  # (n, m), the transposed Jacobian of the residuals
    inequalities: Array | None = None  # feasible where none is above zero
    equalities: Array | None = None  # given whenever `inequalities` is; either may be empty
    points: Array | None = None  # the evaluated points, added before the solver is told
    products: Array | None = None  # inner products of a tick's residuals; see `condensed`
    gradient: Array | None = None  # (n,), of the value
    constraint_gradients: Array | None = None  # (m, n), of the `constraints`; never on the host

    @property
    def constraints(self) -> Array:
        """The values of the inequalities and then the equalities, joined along the last axis."""
        assert self.inequalities is not None and self.equalities is not None
        return jnp.concatenate([self.inequalities, self.equalities], axis=-1)

    @property
    def is_equality(self) -> np.ndarray:
        """A mask over `constraints` that is true for the equalities."""
        assert self.inequalities is not None and self.equalities is not None
        return np.repeat([False, True], [self.inequalities.shape[-1], self.equalities.shape[-1]])

    @property
    def largest_residual(self) -> Array:
        assert self.residuals is not None
        return abs(self.residuals).max(axis=-1)

    def scaled(self, unit: AnyArray) -> "Evaluation":
        """Return one point's evaluation with its residuals and Jacobian multiplied by `unit`."""
        with np.errstate(over="ignore"):
            residuals = self.residuals * unit
            jacobian = None if self.jacobian is None else self.jacobian * unit
            return Evaluation((residuals * residuals).sum(), residuals, jacobian)

    def condensed(self) -> "Evaluation":
        """Replace a tick's residuals by their inner products.

        The solver's program then does not depend on the number of residuals.

        `products` (n + 1, n + 1) is the Gram matrix of these rows: the first point's residuals, and
        their change from there to each later point. If there is a Jacobian, its rows take the place
        of the changes. Each is divided by its largest absolute entry, and `jacobian` keeps only
        those divisors.
        """
        if self.residuals is None:
            return self
        module = array_module([self.residuals])
        residuals = self.residuals
        value = self.value
        if is_traced(residuals):  # so that the values and the products share one pass over them
            residuals = fusion_barrier(residuals)
            value = (residuals * residuals).sum(axis=-1)
        centre = residuals[..., :1, :]
        sizes = None
        with np.errstate(all="ignore"):
            if self.jacobian is None:
                is_later = (np.arange(residuals.shape[-2]) > 0)[:, None]
                rows = residuals - module.where(is_later, centre, 0)
            else:
                sizes = abs(self.jacobian).max(axis=-1, keepdims=True)
                changes = (self.jacobian / module.where(sizes > 0, sizes, 1))[..., 0, :, :]
                rows = module.concatenate([centre, changes], axis=-2)
            products = _products(rows)
        return self._replace(value=value, residuals=None, jacobian=sizes, products=products)

    def admitted(self, wanted: Array) -> "Evaluation":
        """Set the value to +inf where it is NaN or the point was not `wanted`.

        Solvers see evaluations only in this form.
        """
        value = jnp.where(wanted & ~jnp.isnan(self.value), self.value, jnp.inf)
        return self._replace(value=fusion_barrier(value))


def _products(rows: AnyArray) -> AnyArray:
    """Return the Gram matrix of `rows`, in NumPy unless they are traced."""
    if not is_traced(rows):
        return rows @ rows.swapaxes(-1, -2)
    return fusion_barrier(gram(fusion_barrier(rows)))


def violations(constraints: AnyArray, is_equality: np.ndarray) -> AnyArray:
    """Return by how much each constraint is violated. A NaN counts as an infinite violation."""
    module = np if isinstance(constraints, np.ndarray) else jnp
    is_equality = np.broadcast_to(is_equality, constraints.shape)
    broken = module.where(is_equality, abs(constraints), module.maximum(constraints, 0))
    return module.where(module.isnan(constraints), np.inf, broken)


def as_number(value: Any, x: AnyArray = None) -> AnyArray:
    """Check that `fun` returned one real number, and return it as a scalar.

    If the point `x` is traced, the result is an array of its dtype. Otherwise it is a float.
    """
    advice = " (for a pair, pass `has_aux=True`)" if type(value) is tuple else ""
    if is_traced(x):
        if not is_numeric(value):
            _check_scalar(f"a {type(value).__name__}{advice}", None, None)
        value = jnp.asarray(value)
        _check_scalar(value.dtype, value.shape, value.dtype)
        return value.reshape(()).astype(x.dtype)
    if isinstance(value, float):
        return value
    if advice and not all(map(np.isscalar, value)):
        _check_scalar(f"a tuple{advice}", None, None)
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "fiub":
        if array.dtype.hasobject and hasattr(value, "__float__"):  # a Fraction or a Decimal
            return float(value)
        _check_scalar(repr(value), array.shape, array.dtype)
    return float(array.item())


def _check_scalar(value: Any, shape: tuple[int, ...] | None, dtype: Any) -> None:
    """Raise unless what `fun` returned is one real number."""
    if shape is None or dtype.kind in "cOUS":
        raise TypeError(f"`fun` must return one real number, but it returned {value}.")
    if math.prod(shape) != 1:
        raise ValueError(
            f"`fun` must return a scalar, but it returned shape {shape}. "
            "If these are losses, sum them, as in `jnp.sum(losses)`. For residuals, use "
            "`least_squares`."
        )


def split_aux(returned: Any, has_aux: bool) -> tuple[Any, Any]:
    """Split what `fun` returned into (value, aux). The aux is None without `has_aux`."""
    if not has_aux:
        return returned, None
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(
            "With `has_aux=True`, `fun` must return a pair (value, aux), "
            f"but it returned a {type(returned).__name__}."
        )
    return returned[0], returned[1]
