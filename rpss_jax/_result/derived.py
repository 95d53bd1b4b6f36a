"""Standard errors of a function of the fitted parameters, by linear propagation.

This is the delta method, and it implements `Fit.derived`. A "slope" here is a directional
derivative along a step of about one standard error. Slopes come from JAX's forward mode where
possible, and otherwise from central differences. Each is then checked against a secant.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rpss_jax._base.arrays import AnyArray, PyTree, array_module, flatten, is_traced
from rpss_jax._problem.layout import is_array_like
from rpss_jax._result.parameters import FIXED, ON_A_BOUND, Parameters

# The finite-difference step in standard errors, by the size in bytes of the fit's dtype.
_DIFFERENCE_STEPS = {4: 0.1, 8: 0.01}
_NEARBY = 0.25  # The distance at which a slope is checked, in standard errors.
_AGREEMENT = 0.1  # A slope may be off by this share of the largest one.
# The relative step for a parameter without a finite error, which shows whether the function depends
# on it.
_PROBE = 1e-3
_ROWS_AT_ONCE = 1024  # the most problems that are vectorized together
_NUMBERS_AT_ONCE = 2**22  # the target size of one batch of directions, in array elements
_FEW_CURVES = 64  # up to this many curves, each is always perturbed separately
_WEIGHTINGS = 4  # how many sets of random weights `_is_curve_by_curve` tries


class Spread(NamedTuple):
    """The fitted parameters and their uncertainty, in the form that propagation needs.

    Each array has a leading axis of problems, which the shapes below leave out.
    """

    centre: AnyArray  # (n,): the fitted values
    # (n,): the standard error. Where that is not finite, it is a small step, or 0 for a parameter
    # that is fixed or on a bound.
    steps: AnyArray
    correlation: AnyArray  # (n, n): zero for parameters without a finite error
    lacking: AnyArray  # (n,): +inf or NaN where a free parameter's error is that, and otherwise 0

    @classmethod
    def of(cls, x: AnyArray, errors: AnyArray, correlation: AnyArray, marks: AnyArray) -> "Spread":
        """Build a `Spread` from tables with a row for each problem."""
        module = array_module([x, errors])
        is_held = (marks == FIXED) | (marks == ON_A_BOUND)
        is_known = module.isfinite(errors)
        test_steps = module.where(is_held, 0, _PROBE * module.where(x == 0, 1, abs(x)))
        return cls(
            x,
            module.where(is_known, errors, test_steps).astype(x.dtype),
            module.where(module.isfinite(correlation), correlation, 0).astype(x.dtype),
            module.where(is_known | is_held, 0, errors).astype(x.dtype),
        )


def of_each_problem(
    function: Callable[[Any], Any], parameters: Parameters, spread: Spread
) -> tuple[Any, Any]:
    """Return the value of `function` at each problem's parameters, and its standard error."""

    def at(row: AnyArray) -> Any:
        return function(parameters.tree(row))

    def of_one(slopes_of: Callable[..., Any], own: Spread) -> tuple[Any, Any]:
        directions = array_module(own).diag(own.steps)
        value, slopes = slopes_of(at, own.centre, directions)
        slopes = _checked(at, own.centre, directions, value, slopes, spread.centre.dtype)
        return value, jax.tree.map(lambda each: _by_parts(_propagated, each, own), slopes)

    def by_jax() -> tuple[Any, Any]:
        at_once = min(_ROWS_AT_ONCE, len(spread.centre))
        return jax.jit(
            lambda spread: jax.lax.map(lambda own: of_one(_exact, own), spread, batch_size=at_once)
        )(spread)

    def by_differences(row: int) -> tuple[Any, Any]:
        own = Spread(*(np.asarray(each[row], float) for each in spread))
        with _mode_for(spread.centre):
            return of_one(functools.partial(_differences, dtype=spread.centre.dtype), own)

    if not len(spread.centre):  # The results' shapes come from a stand-in for one problem.
        stand_in = Spread(*(np.ones((1, *each.shape[1:]), each.dtype) for each in spread))
        with np.errstate(all="ignore"):
            found = of_each_problem(
                function,
                dataclasses.replace(parameters, x=parameters.tree(stand_in.centre[0]), lead=()),
                stand_in,
            )
        return jax.tree.map(lambda a: np.empty(parameters.lead + np.shape(a), a.dtype), found)

    found = by_jax() if is_traced(spread.centre) else _on_host(by_jax, by_differences, spread)
    return jax.tree.map(lambda a: a.reshape(parameters.lead + a.shape[1:])[()], found)


def _on_host(by_jax: Callable, by_differences: Callable, spread: Spread) -> tuple[Any, Any]:
    """Return the values and errors for a fit that is not traced, trying JAX's derivatives first.

    Finite differences take over if JAX cannot trace the function, and where its derivative is NaN.
    """
    found = None
    with contextlib.suppress(Exception), _mode_for(spread.centre):  # a real fault will show again
        found = jax.tree.map(np.array, by_jax())
    if found is None:
        rows = map(by_differences, range(len(spread.centre)))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    values, errors = map(jax.tree.leaves, found)
    is_lost = sum(
        (np.isnan(error) & np.isfinite(value)).reshape(len(value), -1).any(axis=1)
        for value, error in zip(values, errors, strict=True)
    )
    for row in np.flatnonzero(is_lost * ~np.isnan(spread.lacking).any(axis=1)):
        for error, other in zip(errors, jax.tree.leaves(by_differences(row)[1]), strict=True):
            error[row] = np.where(np.isnan(error[row]), other, error[row])
    return found


def of_all_curves(
    function: Callable[[AnyArray], Any], is_shared: np.ndarray, spread: Spread
) -> tuple[Any, Any]:
    """Return the value and error of a function of a global fit's table of parameters.

    A global fit has several curves that share some parameters. The curves' errors consist of a
    common part, from the shared parameters, and an independent part for each curve.
    """
    centre = spread.centre
    (curves, size) = spread.centre.shape
    common, own = (each * spread.steps for each in _factors(spread, is_shared))
    slopes_of = _slopes_by_any_means(function, centre)

    def squares(directions: np.ndarray) -> list[np.ndarray]:
        return [(each**2).sum(axis=0) for each in slopes_of(directions)]

    # Random weights keep the effects of different parameters from cancelling.
    random = np.random.default_rng(0)
    test_steps = spread.steps * np.where(is_shared, 1, random.uniform(1, 2, centre.shape))
    kinds = [np.isinf(spread.lacking), np.isnan(spread.lacking)]
    dependence = slopes_of(np.stack([test_steps * kind for kind in kinds]))
    parts = [squares(common)]
    if curves > _FEW_CURVES and _is_curve_by_curve(slopes_of, own, random):
        parts.append(squares(own))
    else:
        at_once = max(1, min(curves, _NUMBERS_AT_ONCE // own.size))
        for first in range(0, curves, at_once):
            alone = np.eye(at_once, curves, first)[:, None, :, None] * own
            parts.append(squares(alone.reshape(-1, curves, size)))
            parts = [[np.sum(each, axis=0) for each in zip(*parts, strict=True)]]

    with _mode_for(centre):
        values, structure = flatten(_as_arrays(function(centre), np))
    errors = []
    for value, (infinite, unknown), *variances in zip(values, dependence, *parts, strict=True):
        error = np.sqrt(sum(variances))
        error = np.where(infinite != 0, np.inf, np.where(unknown != 0, np.nan, error))
        errors.append(_joined(*error) if np.iscomplexobj(value) else error[0])
    return structure.unflatten(each[()] for each in values), structure.unflatten(errors)


def _factors(spread: Spread, is_shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor the correlations into two sets of directions, each of shape (count, curves, n).

    The directions' outer products sum to the correlations. The first set moves all the curves
    together. The second set applies to each curve by itself.
    """
    correlation = np.asarray(spread.correlation, float)
    values, vectors = np.linalg.eigh(correlation[0][np.ix_(is_shared, is_shared)])
    weights = np.where(values > 1e-12, np.maximum(values, 1e-12) ** -0.5, 0)
    common = correlation[:, :, is_shared] @ (vectors * weights)
    values, vectors = np.linalg.eigh(correlation - common @ common.swapaxes(1, 2))
    own = vectors * np.sqrt(np.maximum(values, 0))[:, None, :] * ~is_shared[:, None]
    return np.moveaxis(common, 2, 0), np.moveaxis(own, 2, 0)


def _is_curve_by_curve(slopes_of: Callable, own: np.ndarray, random: np.random.Generator) -> bool:
    """Return whether each output of the function depends on one curve's own parameters alone.

    If so, all the curves can be perturbed at once. The test multiplies and divides each curve's
    step by a random weight. The weights cancel in the product of the two slopes only if a single
    curve contributes.
    """
    plain = slopes_of(own)
    for weights in 8 ** random.uniform(-0.5, 0.5, (_WEIGHTINGS, own.shape[1], 1)):
        for one, more, less in zip(
            plain, slopes_of(own * weights), slopes_of(own / weights), strict=True
        ):
            if np.any(abs(more * less - one**2).sum(axis=0) > 1e-3 * (one**2).sum(axis=0)):
                return False
    return True


def _slopes_by_any_means(at: Callable, centre: np.ndarray) -> Callable[[np.ndarray], list]:
    """Return a function that maps directions to the slopes of `at` along them.

    It uses JAX's derivatives, or finite differences if those fail or are NaN. For each leaf of the
    output it gives an array (directions, 2, ...), with the real and the imaginary part.
    """

    def by(way: Callable, point: AnyArray, directions: AnyArray) -> Any:
        value, slopes = way(at, point, directions)
        return _checked(at, point, directions, value, slopes, centre.dtype)

    exact = jax.jit(functools.partial(by, _exact))

    def slopes_of(directions: np.ndarray) -> list[np.ndarray]:
        leaves = None
        with contextlib.suppress(Exception), _mode_for(centre):  # a real fault will show again
            found = exact(centre, directions.astype(centre.dtype))
            leaves = list(map(np.asarray, jax.tree.leaves(found)))
        if leaves is None or any(np.isnan(each).any() for each in leaves):
            way = functools.partial(_differences, dtype=centre.dtype)
            with _mode_for(centre):
                leaves = jax.tree.leaves(by(way, centre.astype(float), directions))
        return [np.stack([each.real, each.imag], axis=1).astype(float) for each in leaves]

    return slopes_of


def _exact(at: Callable, centre: AnyArray, directions: AnyArray) -> tuple[Any, Any]:
    """Return the value at `centre` and the slopes along `directions`, by JAX's forward mode."""

    def along(direction: AnyArray) -> tuple[Any, Any]:
        return jax.jvp(lambda point: _as_arrays(at(point), jnp), (centre,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(directions)


def _differences(
    at: Callable, centre: np.ndarray, directions: np.ndarray, dtype: np.dtype
) -> tuple[Any, Any]:
    """Return the value and the slopes of a function that JAX cannot differentiate."""
    return _as_arrays(at(centre), np), _secants(
        at, centre, directions, _DIFFERENCE_STEPS[dtype.itemsize]
    )


def _secants(at: Callable, centre: AnyArray, directions: AnyArray, distance: float) -> Any:
    """Return the central differences over `distance` times each of the `directions`."""
    module = array_module([centre, directions])

    def slope(direction: AnyArray) -> Any:
        ends = (_as_arrays(at(centre + side * distance * direction), module) for side in (1, -1))
        return jax.tree.map(lambda ahead, behind: (ahead - behind) / (2 * distance), *ends)

    if module is np:
        with np.errstate(all="ignore"):
            return jax.tree.map(lambda *leaves: np.stack(leaves), *map(slope, directions))
    return jax.vmap(slope)(directions)


def _checked(
    at: Callable,
    centre: AnyArray,
    directions: AnyArray,
    value: Any,
    slopes: PyTree,
    dtype: np.dtype,
) -> Any:
    """Return the `slopes`, or secants over one standard error where the slopes are unreliable.

    A slope is unreliable if it disagrees with a short secant, or if both are zero. For example, a
    value that is read off a grid or a table has a derivative that says little of its error.
    """
    module = array_module([centre, directions])
    eps = float(np.finfo(dtype).eps)
    # A step is rounded too, which matters if the error is near the spacing of its parameter.
    grain = module.where(
        directions != 0, eps * abs(centre) / abs(directions + (directions == 0)), 0
    )
    share = _AGREEMENT + 2 * module.minimum(grain, 1).max() / _NEARBY

    def is_off(value: AnyArray, slope: AnyArray, secant: AnyArray) -> AnyArray:
        largest = module.maximum(abs(slope), abs(secant)).max(axis=0)
        allowed = share * largest + 8 * eps * abs(value) / _NEARBY
        # With no slope at all, even the nearby points may be on the same step of a grid.
        return (abs(secant - slope) > allowed).any(axis=0) | (largest == 0)

    off = jax.tree.map(is_off, value, slopes, _secants(at, centre, directions, _NEARBY))
    if module is np and not any(each.any() for each in jax.tree.leaves(off)):
        return slopes

    def chosen(is_off: AnyArray, slope: AnyArray, wide: AnyArray) -> AnyArray:
        return module.where(is_off[None] & module.isfinite(wide), wide, slope)

    return jax.tree.map(chosen, off, slopes, _secants(at, centre, directions, 1.0))


def _propagated(slopes: AnyArray, spread: Spread) -> AnyArray:
    """Return the standard error of a real output of the function.

    `slopes` (n, ...) holds the output's changes over `spread.steps`. The error is +inf or NaN if
    the output depends on a free parameter whose error is.
    """
    module = array_module([slopes])
    rows = slopes.reshape(len(slopes), -1)
    largest = abs(rows).max(axis=0)  # so that no square leaves the dtype's range
    rows = rows / module.where(largest > 0, largest, 1)[None, :]
    products = rows[:, None, :] * spread.correlation[:, :, None] * rows[None, :, :]
    error = largest * module.sqrt(module.maximum(products.sum(axis=(0, 1)), 0))
    lacking = module.where(rows != 0, spread.lacking[:, None], 0).sum(axis=0)
    return (error + lacking).reshape(slopes.shape[1:])


def _by_parts(propagate: Callable, slopes: AnyArray, spread: Spread) -> AnyArray:
    """Apply `propagate` to real slopes, or separately to both parts of complex ones."""
    if slopes.dtype.kind != "c":
        return propagate(slopes, spread)
    return _joined(propagate(slopes.real, spread), propagate(slopes.imag, spread))


def _joined(real: AnyArray, imaginary: AnyArray) -> AnyArray:
    """Build a complex array without multiplying by 1j, which would turn an infinity into NaN."""
    if is_traced(real):
        return jax.lax.complex(real, imaginary)
    return np.stack([real, imaginary], axis=-1).astype(float).view(complex)[..., 0]


def _as_arrays(returned: Any, module: ModuleType) -> Any:
    """Convert the leaves of the function's output to real or complex arrays of `module`."""

    def converted(leaf: Any) -> AnyArray:
        array = module.asarray(leaf)
        return array if array.dtype.kind in "fc" else array.astype(float)

    # A list of numbers must have one structure, whether they are traced or not.
    return jax.tree.map(
        converted, returned, is_leaf=lambda node: is_array_like(node) and hasattr(node, "shape")
    )


def _mode_for(centre: np.ndarray) -> contextlib.AbstractContextManager:
    """Return a context that enables float64 if the fit is in float64.

    A fit on the host is in float64, whatever JAX's mode.
    """
    return jax.enable_x64(True) if centre.dtype == np.float64 else contextlib.nullcontext()
