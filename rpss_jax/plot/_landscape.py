"""`plot.landscape`, which draws contours in two variables with the minima and a search's path.

`plot.animation` uses the same contours as its background.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes

from rpss_jax import Result, minima
from rpss_jax._base.arrays import PyTree, Seed
from rpss_jax._front_ends.minima import flatten_points
from rpss_jax.plot import _style
from rpss_jax.plot._scene import Scene

_BANDS = 14  # the most bands of colour between the contours
# The colour map has one hue. It is dark at low values, but light enough throughout for the marks.
_SHADES = colors.LinearSegmentedColormap.from_list("depth", ["#5b8fb9", "#b9d3e6", "#fbfdff"])


def draw_contours(
    ax: Axes | None, scene: Scene, through: np.ndarray, keep: np.ndarray, resolution: int
) -> Axes:
    """Draw the contours in the plane of the two shown variables, `through` a point (n,).

    Where a variable has no box, the view is made to include all the points of `keep` (m, n).
    """
    if not isinstance(resolution, int | np.integer) or resolution < 2:
        raise ValueError(f"`resolution` must be an integer from 2 up, but it is {resolution!r}.")
    grid = _grid(scene, np.vstack([through, keep]), resolution)
    (across, up) = grid.T
    (low, high) = grid[[0, -1]]
    points = np.tile(through, (resolution, resolution, 1))
    points[..., scene.shown] = np.stack(np.meshgrid(across, up), axis=-1)
    values = scene.evaluate(points.reshape(-1, len(through))).reshape(resolution, resolution)
    values = np.ma.masked_invalid(values)

    ax = _style.axes(ax)
    xlabel, ylabel = map(_style.as_text, scene.labels)
    xscale, yscale = np.where(scene.is_log[scene.shown], "log", "linear").tolist()
    ax.set(xscale=xscale, yscale=yscale)
    _shade(ax, across, up, scene.constraints(points.reshape(-1, len(through))))
    ax.set(xlabel=xlabel, ylabel=ylabel, xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    if values.count() < values.size:
        ax.set_facecolor("0.8")
    levels = _levels(values.compressed())
    if len(levels) < 2:
        _style.note(ax, f"{levels[0]:g} everywhere" if len(levels) else "no finite value")
        return ax
    norm = colors.BoundaryNorm(levels, _SHADES.N) if len(levels) > 2 else None
    bands = ax.contourf(across, up, values, levels, cmap=_SHADES, norm=norm)
    ax.contour(across, up, values, levels, colors="#33566f", linewidths=0.25, linestyles="-")
    ticks = levels[::2]
    bar = ax.figure.colorbar(bands, ax=ax, label="value", ticks=ticks)
    bar.formatter = ticker.StrMethodFormatter(f"{{x:.{_digits(ticks)}g}}")
    return ax


def _grid(scene: Scene, keep: np.ndarray, resolution: int) -> np.ndarray:
    """Return the grid's coordinates (resolution, 2) along the two axes.

    A variable that is searched by its logarithm is spaced evenly in the logarithm.
    """
    is_log = scene.is_log[scene.shown]

    def searched(x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(is_log, np.log(np.maximum(x, 0)), x)

    box = scene.box[:, scene.shown]
    (lower, upper) = searched(box)
    keep = searched(keep[:, scene.shown])
    low, high = keep.min(axis=0), keep.max(axis=0)
    margin = np.maximum(0.15 * (high - low), 2 * scene.steps[scene.shown] - (high - low) / 2)
    boxed = np.isfinite(lower) & np.isfinite(upper)
    low = np.where(boxed, lower, np.maximum(lower, low - margin))
    high = np.where(boxed, upper, np.minimum(upper, high + margin))
    grid = np.linspace(low, high, resolution)
    return np.clip(np.exp(grid, out=grid, where=is_log), *box)


def _shade(
    ax: Axes, across: np.ndarray, up: np.ndarray, constraints: dict[str, np.ndarray]
) -> None:
    """Hatch where an inequality is broken, and draw a line where an equality holds."""
    shape = (len(up), len(across), -1)
    line: dict[str, Any] = {"colors": "0.15", "linewidths": 1, "zorder": 1.6}
    if "inequalities" in constraints:
        # Normalize each constraint. In mixed units, the largest would jump between grid points, and
        # the region's edge would be jagged.
        levels = np.nan_to_num(constraints["inequalities"], nan=np.inf, posinf=np.inf)
        sizes = np.abs(levels).max(axis=0, where=np.isfinite(levels), initial=1e-300)
        worst = np.clip(levels / sizes, -1, 1).max(axis=1).reshape(shape[:2])
        if worst.max() > 0:
            shaded = ax.contourf(
                across,
                up,
                worst,
                [0, worst.max()],
                colors="0.4",
                alpha=0.55,
                hatches=["//"],
                zorder=1.5,
            )
            shaded.set_gid("infeasible")
        if worst.min() < 0 < worst.max():
            ax.contour(across, up, worst, [0], **line)
    for levels in np.moveaxis(
        constraints.get("equalities", np.zeros(shape[:2])).reshape(shape), 2, 0
    ):
        if np.nanmin(levels) < 0 < np.nanmax(levels):
            ax.contour(across, up, levels, [0], linestyles="--", **line)


def _levels(values: np.ndarray) -> np.ndarray:
    """Return contour levels at quantiles of the `values`, closer together towards the lowest.

    The valleys then show, whatever the range of the values.
    """
    if not len(values):
        return values
    levels = np.unique(np.quantile(values, np.linspace(0, 1, _BANDS + 1) ** 2, method="nearest"))
    # Two plateaus need a level between them.
    return np.linspace(levels[0], levels[1], 3) if len(levels) == 2 else levels


def _digits(ticks: np.ndarray) -> int:
    """Return the number of significant digits that tells the colour bar's labels apart."""
    counts = range(4, 18)
    return next(n for n in counts if len({f"{tick:.{n}g}" for tick in ticks}) == len(ticks))


def landscape(
    fun: Callable[..., Any],
    result: Result | None = None,
    *,
    x0: PyTree = None,
    args: PyTree = (),
    lower: PyTree = None,
    upper: PyTree = None,
    variables: tuple[int, int] = (0, 1),
    method: Any = "pss",
    seed: Seed = 0,
    ticks: int = 500,
    resolution: int = 128,
    host: bool = False,
    ax: Axes | None = None,
    inequalities: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    integrality: PyTree = None,
    log: PyTree = None,
) -> Axes:
    """Plot the contours of `fun` in two variables, with a result's minima and a search's path.

    The other variables are held at the result's `x`, else at the path's end, else at the centre of
    the box. Grey means that `fun` is not finite, and hatching that an inequality is broken. An
    equality holds on a dashed line. Without a box, the view is fitted to what is marked. The
    keywords that are not listed here mean what they do in `minimize`.

    Args:
        fun: The objective.
        result: A result of `minimize`, whose best point and other minima are marked.
        x0: If given, one search runs from here, and the path of its best point is drawn.
        variables: The indices of the two variables to show, in the flattened `x`.
        ticks: The largest number of steps of that search. Each step evaluates a few points.
        resolution: The number of grid points along each side. The grid costs `resolution**2`
            evaluations of `fun`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> import rpss_jax as rpss
    >>> branin = rpss.problems.get("branin")
    >>> box = {"lower": branin.lower, "upper": branin.upper}
    >>> result = rpss.minimize(branin.fun, **box, starts=32, method="pss", history=True)
    >>> rpss.plot.landscape(branin.fun, result, **box).get_xlabel()
    'x[0]'
    """
    found = None if result is None else minima(result)
    like = result.x if x0 is None and result is not None else x0
    scene = Scene(
        fun,
        like,
        args,
        lower,
        upper,
        variables,
        method,
        seed,
        host,
        inequalities,
        equalities,
        integrality,
        log,
    )
    path = marks = np.empty((0, len(scene.start)))
    if x0 is not None:
        path = np.array([scene.start, *(tick.best_x for tick in scene.follow(ticks))])
    if result is not None and found is not None:
        best = flatten_points(
            jax.tree.map(lambda leaf: leaf[None] if hasattr(leaf, "shape") else leaf, result.x)
        )[0]
        if best.shape != scene.start.shape:
            raise ValueError(
                f"`result` has {len(best)} variables, but `x0` has {len(scene.start)}."
            )
        through = np.clip(best, *scene.box)
        marks = np.vstack([best, flatten_points(found.x)])
    else:
        through = path[-1] if len(path) else scene.start

    ax = draw_contours(ax, scene, through, np.vstack([path, marks]), resolution)
    path = path[:, scene.shown]
    marks = marks[:, scene.shown]
    if len(path):
        ax.plot(*path.T, ".-", color=_style.VERMILION, linewidth=1.2, markersize=4, label="path")
        ax.plot(*path[0], "s", color=_style.VERMILION, markeredgecolor="white", label="start")
    if np.any(marks != marks[:1]):
        size = 6 if len(marks) < 50 else 3
        ax.plot(*marks[1:].T, "o", color="black", mec="white", mew=0.5, ms=size, label="minima")
    if len(marks):
        ax.plot(*marks[0], "*", color=_style.ORANGE, mec="black", mew=0.7, ms=14, label="best")
    if len(path) or len(marks):
        # The legend goes above the axes, where it hides no minimum.
        place: dict[str, Any] = {
            "loc": "lower center",
            "bbox_to_anchor": (0.5, 1),
            "borderaxespad": 0,
        }
        ax.legend(ncols=4, fontsize="small", frameon=False, columnspacing=1, **place)
    return ax
