"""The function `curve_fit`, which fits a model to one curve or to an array of curves.

Curves of different lengths are padded to a common length. That would change the predictions of some
models, so a plain call checks for it after the fit.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from rpss_jax._api.data import containers, guess, residuals
from rpss_jax._api.data.curves import Curves, read_curves
from rpss_jax._api.data.residuals import predicted
from rpss_jax._api.fits.curve_bounds import for_each_curve
from rpss_jax._api.fits.ending import Profiled
from rpss_jax._api.fits.entries import Entries
from rpss_jax._api.fits.first_search import local_method, start_of_each_curve
from rpss_jax._api.fits.global_fit import read_flat_region
from rpss_jax._api.fits.least_squares import read_options
from rpss_jax._api.fits.linear import Projection
from rpss_jax._api.fits.priors import read_priors, spread_over, with_priors
from rpss_jax._api.fits.sharded import keeping_shards
from rpss_jax._api.fits.shared import fit_shared
from rpss_jax._api.solve import solve
from rpss_jax._base import modes
from rpss_jax._base.arrays import Data, PyTree, flatten, is_traced
from rpss_jax._jax import interfaces
from rpss_jax._post.intervals import read_level
from rpss_jax._problem.fixed import are_names
from rpss_jax._problem.layout import is_numeric
from rpss_jax._problem.options import Options
from rpss_jax._result.fit import Fit
from rpss_jax._result.parameters import leaf_order
from rpss_jax._status import Status

EVALUATIONS = 2  # The calls of the model that the check of the padding takes.


def checked(fit: Fit, curves: Curves, on_host: bool) -> Fit:
    """Check that padding does not change the model, and return `fit` with that check counted.

    The model must predict the same for the shortest successfully fitted curve with and without its
    padding.
    """
    table = fit._parameters.table(fit.x)
    is_fitted = np.isfinite(table).all(axis=1) & np.broadcast_to(fit.success, len(table))
    sizes = np.array([math.prod(shape) or np.inf for shape in curves.shapes])
    row = int(np.lexsort([sizes, ~is_fitted | (sizes == np.inf)])[0])
    _require_harmless_padding(curves, row, fit._parameters.tree(table[row]), on_host)
    if on_host or fit._shared:  # These fits have already counted the check, in `Kind.spent`.
        return fit
    nfev = fit.nfev.copy()
    of_starts = fit.runs.nfev.copy()
    nfev[0] += EVALUATIONS
    of_starts[0, 0] += EVALUATIONS
    return dataclasses.replace(fit, nfev=nfev, runs=dataclasses.replace(fit.runs, nfev=of_starts))


def _require_harmless_padding(curves: Curves, row: int, parameters: PyTree, on_host: bool) -> None:
    """Raise a `ValueError` if padding curve `row` changes the predictions at its real points."""
    shape = curves.shapes[row]
    own = tuple(np.max(curves.shapes, axis=0))
    kept = tuple(map(slice, shape))
    leaves, structure = flatten(curves.curve(row)[0])
    arrays = list(filter(is_numeric, leaves))

    def shortened(array: Any) -> Any:
        if array.shape[-len(own) :] == own:
            return array[..., *kept]
        return array[kept] if array.shape[: len(own)] == own else array

    short = list(map(shortened, arrays))

    def at(parameters: PyTree, arrays: list) -> Any:
        remaining = iter(arrays)
        x = structure.unflatten(next(remaining) if is_numeric(leaf) else leaf for leaf in leaves)
        return predicted(curves.model, parameters, x)

    def both(parameters: PyTree, *forms: list) -> list:
        return [at(parameters, each) for each in forms]

    long, exact = map(np.asarray, (both if on_host else jax.jit(both))(parameters, arrays, short))
    long = long[kept] if long.ndim >= len(own) else long
    # The tolerance is ten times the likely effect of an adaptive integrator or of reordered sums.
    if np.any(abs(long - exact) > 1e-3 * np.ptp(exact) + 1e-5 * abs(exact).max()):
        raise ValueError(
            "Curves of different lengths are padded with their last point, and that changes what "
            "`model` gives for the others, as a mean or a length of `xdata` would. Work out such "
            "a number beforehand, and pass it in `xdata`, as in `(times, means)`."
        )


_FORMULAS = {"gaussian": residuals.difference, "poisson": residuals.deviance}
# The keywords whose values have the units of the parameters.
_LIKE_THE_PARAMETERS = ("bounds", "lower", "upper", "scale", "starts")


@keeping_shards
def curve_fit(
    model: Callable[..., Any],
    xdata: Data,
    ydata: Data,
    p0: PyTree = None,
    *,
    sigma: Data = None,
    absolute_sigma: bool = False,
    likelihood: str = "gaussian",
    x_per_curve: bool = False,
    shared: Any = None,
    intervals: float | None = None,
    linear: Any = None,
    priors: Mapping[str, tuple[Any, Any]] | None = None,
    **keywords: Any,
) -> Fit:
    """Fit `model(xdata, *p)` to `ydata`, or `model(xdata, **p)` if `p0` is a dict.

    Args:
        model: Returns one curve. It is written with `jax.numpy`, unless `host=True`.
        xdata: Whatever `model` takes. Integers become floats, unless the model needs them whole.
        ydata: One curve, or many: the axes before the curve's own are problems, and every field
            of the result keeps them. NaN and masked points are left out. A complex point counts
            as two. With pandas and xarray, the other arguments are matched to it by label.
        p0: A list or dict of numbers. For a guess of its own for each problem, give arrays in the
            problems' shape in their place, or one array with a last axis of parameters. By
            default each parameter in the model's signature starts at 1, or within its bounds.
        sigma: Each point's standard deviation, which broadcasts to `ydata`. Or the covariance of a
            curve's m points: (m, m), with the problems' axes or an axis of 1 before it if needed.
        absolute_sigma: Take `sigma` as the true uncertainty. Otherwise it gives only relative
            weights, and the errors are scaled to the observed scatter of the residuals.
        likelihood: "gaussian", or "poisson" for counts. `fun` is then the deviance.
        x_per_curve: Each array in `xdata` has the problems' axes too. It, `ydata` and `sigma` may
            then be lists with an item for each curve, of different lengths.
        shared: Names of the parameters that all the curves have in common. The call is then one
            fit, with one `fun`, `dof` and `success`.
        intervals: A confidence level, such as 0.95, for `Fit.interval`.
        linear: Names of the parameters in which the model is jointly linear, apart from a constant
            term. They are solved exactly for each trial of the others, so their guess gives only
            their shape.
        priors: `{name: (mean, deviation)}`. Each adds ((value - mean) / deviation)² to `fun`, and
            one point to `dof`. They need `absolute_sigma=True` or the Poisson likelihood.
        **keywords: Those of `least_squares`, such as `bounds`, `fixed`, `loss` and `method`. A
            bound may have the problems' axes in front, as a guess may.

    Returns:
        A `Fit`, with the parameters in `x` and their standard errors in `stderr`.

    >>> import jax.numpy as jnp
    >>> import rpss_jax as rpss
    >>> def decay(t, height, rate):
    ...     return height * jnp.exp(-rate * t)
    >>> counts = [[98, 63, 35, 21, 15], [205, 71, 30, 8, 4]]
    >>> guess = {"height": 100, "rate": 1}
    >>> fits = rpss.curve_fit(decay, jnp.arange(5), counts, guess, likelihood="poisson")
    >>> print(fits.x["rate"].round(1), fits.stderr["rate"].round(2))
    [0.5 1. ] [0.05 0.07]
    """
    _check_arguments(model, sigma, likelihood, keywords)
    level = read_level(intervals)
    counts = likelihood == "poisson"
    for name in keywords.keys() & _LIKE_THE_PARAMETERS:
        keywords[name] = containers.without_units(name, keywords[name], (xdata, ydata))
    options = read_options(None, {}, **keywords)
    p0 = guess.default(model, options) if p0 is None else p0
    with modes.ordinary():
        reading_options = {
            "per_curve": bool(x_per_curve),
            "on_host": options.on_host,
            "counts": counts,
        }
        model = residuals.with_fixed_integers(model, p0, options.fixed)
        reading_options["has_vectors"] = bool(linear)
        curves = read_curves(model, xdata, ydata, p0, sigma, **reading_options)
        is_padded = bool(curves.shapes) and not interfaces.is_transformed((xdata, ydata, p0))
        summary = curves.summary
        kind = Profiled(
            absolute=counts or bool(absolute_sigma),
            points=summary.points,
            invalid=summary.invalid,
            information=residuals.Residuals(model, residuals.information) if counts else None,
            doubted=summary.has_few_counts if counts else None,
            labels=curves.names,
            spent=curves.calls + EVALUATIONS * is_padded,
            level=level,
            sizes=np.ones(len(curves.y)) if counts else summary.size,
        )
    start, is_mapped = curves.guess
    lead = curves.lead
    axes: dict[str, Any] = {"args": curves.axes} if lead else {}
    args = (curves.x, curves.y, curves.sigma) if lead else curves.curve(0)
    options = dataclasses.replace(
        options, x0=start, args=args, axes=axes | ({"x0": 0} if is_mapped else {})
    )
    entries = Entries.of(start, is_mapped, curves.names)
    in_order = p0.keys() if entries.is_dict else ()
    shared = entries.read("shared", shared, in_order) * bool(lead)
    options = for_each_curve(_with_fixed_columns(options, entries), entries, lead, ydata)
    gaussians = read_priors(priors, entries, kind.absolute, keywords.get("loss", "linear"))
    own_priors, shared_priors = (
        int(entries.mask(name for name in gaussians if (name in shared) == is_shared).sum())
        for is_shared in (False, True)
    )
    if gaussians:
        has_data = summary.points > 0
        gaussians = spread_over(gaussians, shared, (has_data & ~summary.invalid).sum())
        information = kind.information and with_priors(kind.information, entries, gaussians)
        points = summary.points + own_priors * has_data.astype(np.int32)
        kind = dataclasses.replace(kind, points=points, information=information)

    def with_formula(formula: Callable[..., Any]) -> Callable[..., Any]:
        return with_priors(residuals.Residuals(curves.model, formula), entries, gaussians)

    # A linear parameter that is shared couples the curves, so it is fitted like any other.
    linear = tuple(name for name in entries.read("linear", linear) if name not in shared)
    projection = Projection(with_formula(residuals.difference), entries, linear, counts)
    fun = with_formula(_FORMULAS[likelihood])
    if shared:
        given = projection if linear else None
        fit = fit_shared(fun, given, entries, options, kind, shared, lead, shared_priors)
    else:
        fit = _projected(fun, projection, options, kind) if linear else solve(fun, options, kind)
        if len(lead) > 1:
            fit = jax.tree.map(lambda leaf: leaf.reshape(lead + leaf.shape[1:]), fit)
    if is_padded:
        fit = checked(fit, curves, options.on_host)
    order = leaf_order(dict.fromkeys(p0.keys()), fit.x) if hasattr(p0, "keys") else None
    return dataclasses.replace(fit, _order=order, _coordinates=curves.coordinates)


def _projected(fun: Any, projection: Projection, options: Options, kind: Profiled) -> Fit:
    """Fit independent curves by variable projection, and then refine all their parameters."""
    with modes.ordinary():
        layout, region = read_flat_region(options)
        start = start_of_each_curve(projection, options, kind, region, len(kind.points))
    budget = options.max_evals
    options = dataclasses.replace(
        options,
        x0=layout.unflatten(start.x if options.batched else start.x[0]),
        axes={**options.axes, "x0": 0} if options.batched else {},
        method=local_method(options),
        starts=None,
        max_evals=budget and max(1, int(min(budget, 2**59)) // 2 - 2 * projection.cost_of_bends),
    )
    fit = solve(fun, options, kind)
    spent = start.spent.astype(fit.nfev.dtype)
    runs = dataclasses.replace(fit.runs, nfev=fit.runs.nfev + spent[..., None])
    fit = dataclasses.replace(fit, nfev=fit.nfev + spent, runs=runs)
    if is_traced(start.status) or not np.any(start.status == Status.INTERRUPTED):
        return fit
    status = np.full_like(fit.status, Status.INTERRUPTED) if options.batched else Status.INTERRUPTED
    return dataclasses.replace(fit, status=status)


def _with_fixed_columns(options: Options, entries: Entries) -> Options:
    """Return `options` with `fixed` as booleans, if it names parameters of a list guess."""
    if entries.is_dict or options.fixed is None or not are_names(options.fixed):
        return options
    return dataclasses.replace(options, fixed=entries.mask(entries.read("fixed", options.fixed)))


def _check_arguments(model: Any, sigma: Data, likelihood: str, keywords: Mapping[str, Any]) -> None:
    """Raise if `model` or `likelihood` is invalid, or a keyword does not suit `curve_fit`."""
    if not callable(model):
        raise TypeError(f"`model` must be callable, but it is {model!r}.")
    if likelihood not in _FORMULAS:
        raise ValueError(f'`likelihood` must be "gaussian" or "poisson", not {likelihood!r}.')
    if likelihood == "poisson" and (
        sigma is not None or keywords.get("loss", "linear") != "linear"
    ):
        raise ValueError(
            '`likelihood="poisson"` sets the weights, so it takes no `sigma` or `loss`.'
        )
    if keywords.get("vectorized"):
        raise TypeError("`curve_fit` takes no `vectorized`. Use `least_squares` for that.")
    for name in keywords.keys() & {"args", "has_aux", "in_axes"}:
        raise TypeError(f"`curve_fit` takes no `{name}`. Use `least_squares` for that.")
