"""The functions `least_squares` and `least_squares_batch`, and the keywords of all the fits."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rpss_jax._api.fits.ending import Profiled
from rpss_jax._api.minimize import minimize, refuse_in_a_fit
from rpss_jax._api.sharded import solve_in_place
from rpss_jax._base.arrays import Numeric, PyTree, is_traced
from rpss_jax._post.intervals import read_level
from rpss_jax._problem.batch import read_in_axes
from rpss_jax._problem.bounds import require_no_sides
from rpss_jax._problem.options import Axes, Options
from rpss_jax._problem.records import LOSSES, Squares
from rpss_jax._result.fit import Fit
from rpss_jax._result.parameters import leaf_order
from rpss_jax._solvers.solver import Solver

_KEYWORDS = inspect.signature(minimize).parameters.keys() - {"fun", "x0", "errors", "intervals"}
_NOT_FOR_A_FIT = ("inequalities", "equalities", "ctol", "integrality", "noisy")


def least_squares(
    residuals: Callable[..., Any],
    x0: PyTree = None,
    *,
    loss: str = "linear",
    f_scale: Numeric = 1.0,
    jac: bool = False,
    method: str | Solver = "pss",
    absolute_sigma: bool = False,
    intervals: float | None = None,
    **keywords: Any,
) -> Fit:
    """Minimize the sum of the squares of `residuals(x, *args)`, and give error bars.

    It takes damped Gauss-Newton steps, by default with a finite-difference Jacobian. Where they
    fail, the simplex search takes over, so `success` means what it does in `minimize`.

    Args:
        residuals: Returns an array, or a pytree of arrays, of the same size at every point.
            A complex residual counts as two.
        x0: The first guess, as in `minimize`.
        loss: "linear", or a loss that is robust to outliers: "soft_l1", "huber" or "cauchy", as in
            SciPy.
        f_scale: The size of residual from which a robust loss takes effect.
        jac: Take the Jacobian from JAX. An evaluation then includes it.
        method: "pss" for a local fit near `x0`, or "rpss" for a global search by restarts. "lm" is
            "pss" without the simplex search, and compiles much faster under `jit`.
        absolute_sigma: The residuals have a variance of 1. Otherwise it is taken to be `fun / dof`.
        intervals: A confidence level, such as 0.95, for `Fit.interval`.
        **keywords: Those of `minimize`. But `bounds` is `(lower, upper)`, as in SciPy's
            `least_squares`, or a `Bounds`, or a dict of pairs.
            Constraints, `integrality` and `noisy` are refused.

    Returns:
        A `Fit`. Its errors take the residuals to be independent.

    >>> import jax.numpy as jnp
    >>> import rpss_jax as rpss
    >>> t, y = jnp.arange(5.0), jnp.array([5.1, 2.9, 1.9, 1.1, 0.7])
    >>> fit = rpss.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, [1, 1])
    >>> print(f"{fit.x[1]:.2f} ± {fit.stderr[1]:.2f}")
    0.51 ± 0.02
    """
    options = read_options(x0, {}, loss=loss, f_scale=f_scale, jac=jac, method=method, **keywords)
    return _fitted(residuals, options, absolute_sigma, intervals)


def least_squares_batch(
    residuals: Callable[..., Any],
    x0: PyTree = None,
    *,
    in_axes: dict[str, Any] | None = None,
    loss: str = "linear",
    f_scale: Numeric = 1.0,
    jac: bool = False,
    method: str | Solver = "pss",
    absolute_sigma: bool = False,
    intervals: float | None = None,
    **keywords: Any,
) -> Fit:
    """Solve many independent least-squares problems in one call.

    The other arguments are those of `least_squares`, and apply to each problem.

    Args:
        in_axes: Which arguments have an axis of problems, as in `minimize_batch`.

    Returns:
        A `Fit` in which every field has a leading axis of problems.

    >>> import jax.numpy as jnp
    >>> import rpss_jax as rpss
    >>> samples = jnp.array([[1.0, 2.0, 6.0], [4.0, 5.0, 6.0]])
    >>> fits = rpss.least_squares_batch(lambda mean, sample: sample - mean, 0.0, args=(samples,))
    >>> print(fits.x.round(2), fits.stderr.round(2))
    [3. 5.] [1.53 0.58]
    """
    axes = read_in_axes(in_axes)
    options = read_options(x0, axes, loss=loss, f_scale=f_scale, jac=jac, method=method, **keywords)
    return _fitted(residuals, options, absolute_sigma, intervals)


def _fitted(residuals: Callable[..., Any], options: Options, absolute: Any, level: Any) -> Fit:
    """Run the fit that `options` describe, for `least_squares` and `least_squares_batch`."""
    kind = Profiled(absolute=bool(absolute), level=read_level(level))
    fit = solve_in_place(residuals, options, lambda _: kind)
    return dataclasses.replace(fit, _order=leaf_order(options.x0, fit.x))


def read_options(
    x0: PyTree,
    axes: Axes,
    *,
    loss: str = "linear",
    f_scale: Numeric = 1.0,
    jac: bool = False,
    method: Any = "pss",
    has_aux: bool = False,
    **keywords: Any,
) -> Options:
    """Check the keywords that all the fits take, and collect them in an `Options`."""
    refuse_in_a_fit(keywords.keys() - _KEYWORDS, method)
    for name in _NOT_FOR_A_FIT:
        if (given := keywords.pop(name, None)) is not None and given is not False:
            raise ValueError(
                f"A fit takes no `{name}`, with which its error bars would not hold. "
                "Give the sum of squares to `minimize`."
            )
    if loss not in LOSSES:
        raise ValueError(f"`loss` must be one of {', '.join(map(repr, LOSSES))}, not {loss!r}.")
    if np.ndim(f_scale) or not (is_traced(f_scale) or 0 < f_scale < np.inf):
        raise ValueError(f"`f_scale` must be one positive number, but it is {f_scale!r}.")
    if not isinstance(jac, bool):
        raise TypeError(f"`jac` must be True, to take it from JAX, or False, but it is {jac!r}.")
    record = Squares(has_aux=bool(has_aux), loss=loss, f_scale=f_scale, jacobian=jac)
    options = Options(x0=x0, axes=axes, method=method, record=record, **keywords)
    if jac and options.on_host:
        raise ValueError("`jac` needs JAX's derivatives, so it cannot go with `host` or `workers`.")
    return _with_sides(options)


def _with_sides(options: Options) -> Options:
    """Return `options` with a fit's `bounds=(lower, upper)` moved into `lower` and `upper`."""
    bounds = options.bounds
    axis = options.axes.get("bounds")
    if bounds is None or hasattr(bounds, "lb") or isinstance(bounds, Mapping):
        return options
    require_no_sides(options)
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            f"For a fit, `bounds` must be (lower, upper), as in SciPy, but it is {bounds!r}."
        )
    sides = {"lower": axis, "upper": axis, "bounds": None}
    axes = options.axes if axis is None else {**options.axes, **sides}
    return dataclasses.replace(options, bounds=None, lower=bounds[0], upper=bounds[1], axes=axes)
