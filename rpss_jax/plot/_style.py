"""Helpers that all the plots share: colours, axis scales, and the validation of results."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot, ticker
from matplotlib.axes import Axes

from rpss_jax import Fit, Result

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK = _COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
)
_DASHES = ("-", "--", "-.", ":")
# Values are clipped to this, because matplotlib's arithmetic on an axis overflows beyond it, as it
# would at a penalty of 1e308.
_LARGEST = 1e150


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure if it is None."""
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def line_style(index: int) -> dict[str, Any]:
    """Return the style of a series. Dashes differ as well as colours, for greyscale printing."""
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def as_text(name: object) -> str:
    """Return a user's name so that matplotlib shows it as it is.

    Matplotlib would read dollars as mathematics, and leave a name that starts with an underscore
    out of a legend.
    """
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def note(ax: Axes, text: str) -> None:
    """Write `text` in the middle of the axes, to explain why they are empty."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center")


def finish(ax: Axes, xlabel: str) -> Axes:
    """Add the x label, a grid and, if anything has a label, a legend."""
    ax.set_xlabel(xlabel)
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def value_axis(
    ax: Axes, series: Sequence[np.ndarray], minimum: float | None, label: str
) -> list[np.ndarray]:
    """Give the y axis a scale that suits `series`, and return them as they are to be drawn."""
    series = [np.where(np.isfinite(values), values, np.nan) for values in series]
    if minimum is not None:
        series = _gaps(series, minimum)
        label = f"{label} − minimum"
    series = [np.clip(values, -_LARGEST, _LARGEST) for values in series]
    ax.set_ylabel(label)
    shown = _finite(series)
    sizes = np.abs(shown[shown != 0])
    if len(sizes) and shown.min() >= 0 and (minimum is not None or sizes.max() > 100 * sizes.min()):
        ax.set_yscale("log")
        # Zero has no place on this scale, so it is drawn at the bottom.
        return [np.maximum(values, max(sizes.min(), 1 / _LARGEST)) for values in series]
    if len(sizes) and shown.min() < 0:
        typical = min(-shown.min(), float(np.median(sizes)))
        if sizes.max() > 100 * typical:
            linear = 10 ** np.ceil(np.log10(max(typical, 1 / _LARGEST)))
            decades = np.log10(sizes.max() / linear)
            ax.set_yscale("symlog", linthresh=linear, linscale=max(1, decades / 4))
            locator = ticker.SymmetricalLogLocator(base=10, linthresh=linear)
            locator.set_params(numticks=9)
            ax.yaxis.set_major_locator(locator)
    return series


def _gaps(series: Sequence[np.ndarray], minimum: float) -> list[np.ndarray]:
    """Subtract `minimum` from each series, and make the gaps positive for a log scale.

    Warn if a value is clearly below `minimum`.
    """
    if np.ndim(minimum) or not np.isfinite(minimum):
        raise ValueError(f"`minimum` must be one finite number, but it is {minimum!r}.")
    minimum = float(minimum)
    gaps = [values - minimum for values in series]
    shown = _finite(gaps)
    # Rounding, in `fun` or in a quoted minimum, is no cause for alarm.
    if len(shown) and -shown.min() > 1e-4 * max(abs(minimum), shown.max()):
        lowest = shown.min() + minimum
        warnings.warn(f"`minimum` is {minimum:g}, but a search reached {lowest:g}.", stacklevel=4)
    epsilon = np.finfo(float).eps
    floor = shown[shown > 0].min() if np.any(shown > 0) else epsilon * (abs(minimum) or 1)
    return [np.maximum(values, floor) for values in gaps]


def _finite(series: Sequence[np.ndarray]) -> np.ndarray:
    """Return the finite values of all the series, as one flat array."""
    values = np.concatenate([values.ravel() for values in series])
    return values[np.isfinite(values)]


def named(results: Any) -> dict[str, Any]:
    """Return the results to compare as a dict by name. A single result gets an empty name."""
    if not isinstance(results, Mapping):
        return {"": results}
    if not results:
        raise ValueError("`results` is empty: it must name at least one result.")
    return {as_text(name): each for name, each in results.items()}


def checked(result: Any) -> Result:
    """Return `result`, or raise a `TypeError` if it is not a `Result`."""
    if not isinstance(result, Result):
        raise TypeError(
            "Expected a result of `minimize`, or a dict of them by name, "
            f"but got a {type(result).__name__}."
        )
    return result


def one_fit(fit: Any, index: Any) -> Fit:
    """Return the fit of the one problem, or the one curve, that `index` selects."""
    if not isinstance(fit, Fit):
        raise TypeError(f"`fit` must be a `Fit`, but it is a {type(fit).__name__}.")
    index = index if isinstance(index, tuple) else (index,)
    if len(index) != len(fit._lead) or any(np.asarray(at).dtype.kind not in "iu" for at in index):
        raise ValueError(f"`index` must pick one of the problems, whose shape is {fit._lead}.")
    return fit[index] if index else fit


def history(result: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the counts of evaluations and the best values, each (problems, starts, marks).

    A value of NaN becomes +inf.
    """
    recorded = checked(result).history
    if recorded is None:
        raise ValueError("This plot needs a history: call `minimize` with `history=True`.")
    shape = (-1, *np.shape(recorded.fun)[-2:])
    nfev, fun = (np.asarray(part, float).reshape(shape) for part in (recorded.nfev, recorded.fun))
    return nfev, np.where(np.isnan(fun), np.inf, fun)
