"""`plot.fit`, which draws a fitted curve or surface over its data, with the residuals."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes

from rpss_jax import Fit
from rpss_jax._api.data import containers
from rpss_jax._api.data.curves import Curves, read_curves
from rpss_jax._api.data.residuals import Parts, predicted
from rpss_jax._api.data.weights import Whitening
from rpss_jax._base.arrays import Data, PyTree, flatten
from rpss_jax._base.warn import warn
from rpss_jax._problem.layout import broadcasts, is_numeric
from rpss_jax.plot import _style
from rpss_jax.plot._style import one_fit

_POINTS = 400  # how many points are added to draw a smooth curve
_MOST_VALUES = 10  # the most parameters that the legend lists
_MARKS: dict[str, Any] = {"fmt": "o", "markersize": 3.5, "elinewidth": 0.8}


class _Drawn(NamedTuple):
    """The data and predictions of the one problem that is drawn.

    The values have a last axis of length 1, or of length 2 for the real and imaginary parts.
    """

    fit: Fit
    model: Callable[[Any, Any], Any]  # called as model(parameters, x)
    x: PyTree
    y: np.ndarray
    expected: np.ndarray  # the model's values at the data's points
    deviations: np.ndarray | None  # each point's standard deviation, if `sigma` was given
    residuals: np.ndarray
    variables: list[np.ndarray]  # the independent variables that differ between the points

    @property
    def residual_label(self) -> str:
        return "residual" if self.deviations is None else "residual / σ"


def fit(
    fit: Fit,
    model: Callable[..., Any],
    xdata: Data,
    ydata: Data,
    *,
    sigma: Data = None,
    x_per_curve: bool | None = None,
    index: int | tuple[int, ...] = (),
    ax: Axes | None = None,
    abscissa: int | str | None = None,
) -> Axes:
    """Plot the data, the curve with a band of one standard error, and the residuals beneath.

    The legend has the fitted values. Complex data are drawn as two curves, and data in two
    variables as a map with the fit's contours. The residuals are in units of `sigma`, if given.

    Args:
        fit: The result of `curve_fit`.
        model: The model that was given to `curve_fit`.
        xdata: The independent variables that were given to `curve_fit`.
        ydata: The observations that were given to `curve_fit`.
        sigma: The uncertainties that were given to `curve_fit`, if any.
        x_per_curve: As in `curve_fit`. By default it is inferred from the shapes.
        index: Which problem of a batch to draw, or which of the curves that share parameters.
        ax: The axes to draw on. The residuals take the lowest part of their space.
        abscissa: Which of several variables in `xdata` to draw against, by its key or position. By
            default it is the one that rises or falls throughout, if exactly one does.

    Returns:
        The axes that hold the data and the fit.

    >>> import rpss_jax as rpss
    >>> line, t, y = (lambda t, a, b: a + b * t), [0, 1, 2, 3], [0.9, 3.2, 4.8, 7.1]
    >>> ax = rpss.plot.fit(rpss.curve_fit(line, t, y, [0, 1]), line, t, y)
    >>> ax.get_legend_handles_labels()[1]
    ['± 1 standard error', 'fit', 'data']
    """
    one = one_fit(fit, index)
    curves = _read(fit, one, (model, xdata, ydata, one.x, sigma), x_per_curve)
    row = int(np.arange(len(curves.y)).reshape(curves.lead)[index])
    drawn = _drawn(one, curves, row)
    ax = _style.axes(ax)
    if drawn.y.ndim > 3:
        raise ValueError(f"`plot.fit` draws curves and images, not shape {drawn.y.shape[:-1]}.")
    drawn = drawn._replace(variables=_chosen(drawn, abscissa))
    label = abscissa if isinstance(abscissa, str) else _name(xdata, "x")
    variables = drawn.variables
    names = (label, _name(ydata, "y"))
    names = _style.as_text(names[0]), _style.as_text(names[1])
    if drawn.y.ndim == 3 or (len(variables) == 2 and _spans_a_plane(*variables)):
        _map(ax, drawn, names[1])
    else:
        _curves(ax, drawn, *names)
    lines = [f"{name} = {text}" for name, text in one._parameter_summary(slice(None)) if name]
    title = "\n".join(line.partition(", ")[0] for line in lines[:_MOST_VALUES])
    ax.legend(
        title=_style.as_text(title), fontsize="small", title_fontsize="small", alignment="left"
    )
    return ax


def _chosen(drawn: _Drawn, abscissa: int | str | None) -> list[np.ndarray]:
    """Return the variables to draw against: the one requested, the only monotonic one, or all."""
    if abscissa is not None:
        try:
            return [np.broadcast_to(np.asarray(drawn.x[abscissa]), drawn.y.shape[:-1])]
        except (LookupError, TypeError, ValueError):
            raise ValueError(
                f"`abscissa` is {abscissa!r}, but `xdata` has no such variable for each point."
            ) from None
    if drawn.y.ndim > 2 or len(drawn.variables) < 2:
        return drawn.variables
    ordered = [a for a in drawn.variables if abs(np.sign(np.diff(a.real)).sum()) == len(a) - 1]
    if len(ordered) == 1:
        return ordered
    if ordered or len(drawn.variables) > 2:
        warn("`xdata` has several variables. Pass `abscissa` to say which to draw against.")
    return drawn.variables


def _read(fit: Fit, one: Fit, given: tuple, per_curve: bool | None) -> Curves:
    """Read the data as `curve_fit` does, in the layout that matches the shape of `fit`."""
    errors: list[Exception] = []
    for way in (False, True) if per_curve is None else (per_curve,):
        try:
            curves = read_curves(*given, per_curve=way, on_host=_is_of_the_host(one))
        except (TypeError, ValueError) as error:
            errors.append(error)
            continue
        if curves.lead == fit._lead:
            return curves
        errors.append(
            ValueError(f"The data hold problems of shape {curves.lead}, but `fit` has {fit._lead}.")
        )
    raise errors[0]


def _is_of_the_host(fit: Fit) -> bool:
    """Return whether the fit was made on the host, with NumPy arrays rather than JAX's."""
    return not isinstance(fit.fun, jax.Array)


def _drawn(fit: Fit, curves: Curves, row: int) -> _Drawn:
    """Evaluate the model and the residuals for the curve in `row`."""
    (x, y, sigma) = curves.curve(row)
    is_complex = isinstance(curves.model, Parts)

    def model(parameters: PyTree, x: PyTree) -> Any:
        if not _is_of_the_host(fit):
            x = jax.tree.map(lambda a: jax.numpy.asarray(a) if is_numeric(a) else a, x)
        found = predicted(curves.model, parameters, x)
        return found if is_complex else (found + np.zeros(1, np.float32))[..., None]

    y = np.where(np.isfinite(y), y, np.nan).reshape(y.shape + (1,) * (not is_complex))
    expected = np.broadcast_to(model(fit.x, x), y.shape)
    residuals = y - expected
    if isinstance(sigma, Whitening):
        residuals = np.where(y == y, sigma(np.nan_to_num(residuals)), np.nan)
        sigma = np.linalg.norm(np.linalg.inv(sigma.matrix), axis=1).reshape(*y.shape[:-1], 1)
    elif sigma is not None:
        sigma = sigma.reshape(y.shape)
        residuals = residuals / sigma
    deviations = None if sigma is None else np.broadcast_to(sigma, y.shape)
    variables = _variables(functools.partial(model, fit.x), x, expected)
    return _Drawn(fit, model, x, y, expected, deviations, residuals, variables)


def _variables(model: Callable[[Any], Any], x: PyTree, expected: np.ndarray) -> list[np.ndarray]:
    """Return the variables in `x` that differ between the points, each shaped like the curve."""
    (leaves, structure) = flatten(x)
    own = expected.shape[:-1]
    found = {at: _spread(leaf, own) for at, leaf in enumerate(leaves) if is_numeric(leaf)}
    found = {at: [a for a in each if (a != a.flat[0]).any()] for at, each in found.items()}
    found = {at: each for at, each in found.items() if each}

    def is_read(at: int) -> bool:
        """Return whether the model depends on this leaf. A table may have unused columns."""
        changed = [np.roll(leaf, 1) if place == at else leaf for place, leaf in enumerate(leaves)]
        return bool(np.any(np.asarray(model(structure.unflatten(changed))) != expected))

    read = list(filter(is_read, found)) if len(found) > 1 else []
    return [each for at in read or found for each in found[at]]


def _spread(leaf: np.ndarray, own: tuple[int, ...]) -> list[np.ndarray]:
    """Split one leaf of `x` into variables of the curve's shape `own`, if it has any."""
    if leaf.shape[-len(own) :] == own:
        return list(leaf.reshape(-1, *own))
    for axis in leaf, leaf[..., None]:  # the leaf may be one axis of an image
        if broadcasts(axis.shape, own):
            return [np.broadcast_to(axis, own)]
    return []


def _curves(ax: Axes, drawn: _Drawn, xlabel: str, ylabel: str) -> None:
    """Draw the data and the fit against one variable, with the residuals beneath."""
    variables = drawn.variables
    if len(variables) == 1:
        x = variables[0].imag if not variables[0].real.any() else variables[0].real
    else:
        x = np.arange(len(drawn.y))
        xlabel = "point"
    is_log = x.min() > 0 and x.max() > 1000 * x.min() and np.median(x) < x.max() / 20
    grid, middle, band = _line(drawn, x, is_log)
    below = _beneath(ax, 3)
    below.axhline(0, color=_style.BLUE, linewidth=1)
    parts = [("", _style.BLUE, _style.BLACK)]
    if drawn.y.shape[-1] == 2:
        parts = [
            (", real", _style.BLUE, _style.BLUE),
            (", imaginary", _style.VERMILION, _style.VERMILION),
        ]
    for part, (suffix, colour, of_data) in enumerate(parts):
        if np.isfinite(band).all() and band.any():
            edges = (middle[:, part] + side * band[:, part] for side in (-1, 1))
            label = None if part else "± 1 standard error"
            ax.fill_between(grid, *edges, color=colour, alpha=0.2, linewidth=0, label=label)
        ax.plot(grid, middle[:, part], color=colour, label=f"fit{suffix}")
        bars = None if drawn.deviations is None else drawn.deviations[:, part]
        ax.errorbar(x, drawn.y[:, part], bars, color=of_data, label=f"data{suffix}", **_MARKS)
        ones = None if bars is None else 1
        below.errorbar(x, drawn.residuals[:, part], ones, color=of_data, **_MARKS)
    if is_log:
        ax.set_xscale("log")
    _style.finish(ax, "").set_ylabel(ylabel)
    _style.finish(below, xlabel).set_ylabel(drawn.residual_label)


def _line(drawn: _Drawn, x: np.ndarray, is_log: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the fitted curve's abscissas, values and standard errors.

    Points are added between the data's only if the model accepts them, and still gives the same
    values at the data's points.
    """

    def along(places: np.ndarray, given: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        found = drawn.fit.derived(lambda parameters: drawn.model(parameters, given))
        order = np.argsort(places, kind="stable")
        shape = (len(places), drawn.y.shape[-1])
        middle, band = (np.broadcast_to(each, shape)[order] for each in found)
        return places[order], middle, band

    leaves, structure = flatten(drawn.x)
    variables = drawn.variables
    if len(variables) == 1 and variables[0].dtype.kind in "fc":
        ends = x.min(), x.max()
        more = np.geomspace(*ends, _POINTS) if is_log else np.linspace(*ends, _POINTS)
        order = np.argsort(x)

        def extended(leaf: Any) -> Any:
            if not is_numeric(leaf) or np.shape(leaf)[-1:] != x.shape:
                return leaf
            between = np.apply_along_axis(
                lambda row: np.interp(more, x[order], row[order]), -1, leaf
            )
            return np.concatenate([leaf, between.astype(leaf.dtype)], axis=-1)

        finer = structure.unflatten(map(extended, leaves))
        with contextlib.suppress(TypeError, ValueError, IndexError):
            again = np.asarray(drawn.model(drawn.fit.x, finer))[: len(x)]
            if np.allclose(again, drawn.expected, rtol=1e-5, atol=1e-3 * np.ptp(drawn.expected)):
                return along(np.concatenate([x, more]), finer)
    return along(x, drawn.x)


def _map(ax: Axes, drawn: _Drawn, label: str) -> None:
    """Draw data in two variables as a colour map. Complex values are shown by their modulus."""
    y, expected, residuals = (
        each[..., 0] if each.shape[-1] == 1 else np.hypot(each[..., 0], each[..., 1])
        for each in (drawn.y, drawn.expected, drawn.residuals)
    )
    places = [each.real for each in drawn.variables]
    if len(places) != 2 or not _spans_a_plane(*places):
        places = list(np.indices(y.shape)[::-1])
    below = _beneath(ax, 1)
    limit = np.nanmax(abs(residuals), initial=0) or 1
    balanced = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    panels: list[tuple[Axes, np.ndarray, str, dict]] = [
        (ax, y, label, {}),
        (below, residuals, drawn.residual_label, balanced),
    ]
    for panel, values, name, style in panels:
        if y.ndim == 2:
            shown: Any = panel.pcolormesh(*places, values, shading="nearest", **style)
        else:
            shown = panel.scatter(places[0], places[1], c=values, s=16, **style)
        ax.figure.colorbar(shown, cax=panel.inset_axes((1.02, 0, 0.03, 1)), label=name)
    if np.isfinite(expected).all() and np.ptp(expected) and min(y.shape) > 1:
        contour: Any = ax.contour if y.ndim == 2 else ax.tricontour
        contour(*places, expected, colors=_style.VERMILION, linewidths=1)
    ax.plot([], [], color=_style.VERMILION, label="fit")


def _spans_a_plane(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two variables are not collinear."""
    return abs(np.corrcoef(first.real.ravel(), second.real.ravel())[0, 1]) < 1 - 1e-9


def _name(data: Any, usual: str) -> str:
    """Return an axis label from the data's own name and unit. The name defaults to `usual`."""
    name = getattr(data, "name", None)
    unit = containers.unit_of(data)
    name = name if isinstance(name, str) else usual
    return name if unit is None or not str(unit) else f"{name} ({unit})"


def _beneath(ax: Axes, ratio: int) -> Axes:
    """Add axes for the residuals below `ax`, which is `ratio` times as tall as they are."""
    ax.tick_params(labelbottom=False)
    place = ax.get_subplotspec()
    if place is None:
        return ax.inset_axes((0, -0.05 - 0.9 / ratio, 1, 0.9 / ratio), sharex=ax)
    rows = place.subgridspec(2, 1, height_ratios=[ratio, 1], hspace=0.05)
    ax.set_subplotspec(rows[0])
    return ax.figure.add_subplot(rows[1], sharex=ax)
