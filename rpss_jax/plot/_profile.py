"""`plot.profile`, which draws a parameter's profile likelihood and its confidence interval."""

import numbers

import numpy as np
from matplotlib.axes import Axes

from rpss_jax import Fit
from rpss_jax.plot import _style
from rpss_jax.plot._style import one_fit

_POINTS = 400  # how many points make up each drawn curve
_REACH = 20  # an open end is drawn out to this many times the distance of the profile's first point


def profile(
    fit: Fit,
    parameter: str | int | None = None,
    *,
    index: int | tuple[int, ...] = (),
    ax: Axes | None = None,
) -> Axes:
    """Plot how χ², or twice the negative log-likelihood, rises along a parameter's profile.

    The plot uses the points that the fit kept, so it evaluates nothing. The interval is shaded, and
    the parabola that the standard error implies is dashed.

    Args:
        fit: A fit that was made with `intervals`.
        parameter: The parameter's name or position in the printed fit. By default it is the first.
        index: Which problem of a batch to draw, or which of the curves that share parameters.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> import rpss_jax as rpss
    >>> line, t, y = (lambda t, a, b: a + b * t), [0, 1, 2, 3], [0.9, 3.2, 4.8, 7.1]
    >>> ax = rpss.plot.profile(rpss.curve_fit(line, t, y, intervals=0.95), "b")
    >>> ax.get_legend_handles_labels()[1]
    ['95% interval', 'from the standard error', 'profile']
    """
    one = one_fit(fit, index)
    if one._profile is None or one._level is None:
        raise ValueError("This plot needs intervals: make the fit with `intervals=0.95`.")
    parameters = one._parameters
    at = _column(one, parameter)
    best, error, low, high = (
        float(parameters.table(tree)[0, at]) for tree in (one.x, one.stderr, *one.interval)
    )
    sides = np.asarray(one._profile[at], float)
    places, roots = _points(sides, best)
    ax = _style.axes(ax)
    # Towards an open end, the profile's points are ever further apart. Showing them all would
    # squeeze the rest of the plot into a line.
    reach = _REACH * np.nanmax(abs(sides[:, 0, 0] - best), initial=0)
    shown = np.clip(
        places[[0, -1]],
        *np.where(np.isinf([low, high]), [best - reach, best + reach], [-np.inf, np.inf]),
    )
    left, right = np.where(np.isfinite([low, high]), [low, high], shown)
    label = f"{100 * one._level:.4g}% interval"
    ax.axvspan(left, right, color=_style.BLUE, alpha=0.12, linewidth=0, label=label)
    level = np.fmax(*sides[:, -1, 1]) ** 2
    grid = np.linspace(shown[0], shown[1], _POINTS)
    if 0 < error < np.inf:
        parabola = ((grid - best) / error) ** 2
        ax.plot(grid, parabola, "--", color=_style.BLACK, label="from the standard error")
    if len(places) > 1:
        ax.plot(grid, _interpolated(grid, places, roots) ** 2, color=_style.BLUE, label="profile")
    else:
        _style.note(ax, "no profile: the parameter is fixed, or the fit failed")
    is_shown = (shown[0] <= places) & (places <= shown[1])
    ax.plot(places[is_shown], roots[is_shown] ** 2, "o", color=_style.BLUE, markersize=3.5)
    if level > 0:
        ax.axhline(level, color=_style.BLACK, linewidth=0.8)
        ax.set_ylim(0, 1.35 * level)
    ax.set_ylabel("rise in −2 log L" if one.dof is None else "rise in χ²")
    return _style.finish(ax, _style.as_text(parameters.names[at]))


def _column(fit: Fit, parameter: str | int | None) -> int:
    """Return the column of the table of parameters that a name or a printed position refers to."""
    names = fit._parameters.names
    order = fit._parameters.order
    if parameter in names:
        return names.index(str(parameter))
    place = 0 if parameter is None else parameter
    if isinstance(place, numbers.Integral) and -len(order) <= place < len(order):
        return order[place]
    known = ", ".join(repr(names[at]) for at in order)
    raise ValueError(f"`parameter` is {parameter!r}, but the fit's are {known}.")


def _points(sides: np.ndarray, best: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the profile's sorted parameter values, and the square root of the rise at each.

    The root is negative to the left of the `best` value.
    """
    points = np.concatenate([[[best, 0]], sides[0] * [1, -1], sides[1]])
    points = points[np.isfinite(points).all(axis=1)]
    # At a bound, the last profiled point coincides with the interval's end. Keep the former, which
    # has the true rise.
    places, firsts = np.unique(points[:, 0], return_index=True)
    return places, points[firsts, 1]


def _interpolated(grid: np.ndarray, places: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Interpolate `roots` onto `grid` with piecewise cubics that do not overshoot.

    The slope at each inner point is the harmonic mean of the slopes of the two adjacent chords.
    """
    widths = np.diff(places)
    chords = np.diff(roots) / widths
    before, after = chords[:-1], chords[1:]
    inner = np.divide(2 * before * after, before + after, out=0 * after, where=before * after > 0)
    slopes = np.concatenate([chords[:1], inner, chords[-1:]])
    at = np.clip(np.searchsorted(places, grid) - 1, 0, len(widths) - 1)
    part = (grid - places[at]) / widths[at]
    bend = (1 - part) * (slopes[at] - chords[at]) - part * (slopes[at + 1] - chords[at])
    return roots[at] + widths[at] * part * (chords[at] + (1 - part) * bend)
