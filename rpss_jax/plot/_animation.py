"""`plot.animation`, which shows a simplex search step by step."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from rpss_jax import RPSS
from rpss_jax._base.arrays import PyTree, Seed
from rpss_jax.plot import _style
from rpss_jax.plot._landscape import draw_contours
from rpss_jax.plot._scene import Scene, Tick

# The phases whose candidates lie on the line through the worst vertex.
_ON_THE_LINE = ("reflect", "expand", "contract", "line")
_PHASE_COLOURS = {"shrink": _style.PURPLE, "restart": _style.GREEN}
# The smallest extent of a tick's points that is worth a frame, as a share of the view.
_VISIBLE = 0.015


def animation(
    fun: Callable[..., Any],
    x0: PyTree = None,
    *,
    args: PyTree = (),
    lower: PyTree = None,
    upper: PyTree = None,
    variables: tuple[int, int] = (0, 1),
    method: Any = None,
    seed: Seed = 0,
    ticks: int = 200,
    resolution: int = 128,
    host: bool = False,
    ax: Axes | None = None,
) -> FuncAnimation:
    """Animate one search: its simplex, the candidates on its line, its shrinks and its restarts.

    Each frame shows one step of the solver, in which it evaluates a few points. Steps that are too
    small to see are left out. The other variables are held at the best point found.

    Args:
        fun: The objective.
        x0: The point at which the search begins.
        args: Further arguments of `fun`.
        lower: The lower bounds.
        upper: The upper bounds.
        variables: The indices of the two variables to show, in the flattened `x`.
        method: A name or a solver. The default is `RPSS(model=False, candidates=4)`, the pure
            simplex search.
        seed: The seed of the search.
        ticks: The largest number of steps to run.
        resolution: The number of grid points along each side of the contour plot.
        host: If True, call `fun` as plain Python, as in `minimize`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        A matplotlib animation. `.save("search.gif")` writes it, and in a notebook
        `IPython.display.HTML(movie.to_jshtml())` shows it.

    >>> import rpss_jax as rpss
    >>> branin = rpss.problems.get("branin")
    >>> box = {"lower": branin.lower, "upper": branin.upper}
    >>> movie = rpss.plot.animation(branin.fun, [8, 12], **box, method="nelder-mead", ticks=3)
    >>> movie.to_jshtml().count("data:image/png")
    3
    """
    method = RPSS(model=False, candidates=4) if method is None else method
    scene = Scene(fun, x0, args, lower, upper, variables, method, seed, host)
    trail = scene.follow(ticks)
    path = np.array([scene.start, *(tick.best_x for tick in trail)])
    keep = np.vstack([path, *(tick.vertices for tick in trail[: 2 * len(scene.start)])])
    own_figure = ax is None
    ax = draw_contours(ax, scene, path[-1], keep, resolution)
    trail = [
        tick._replace(vertices=tick.vertices[:, scene.shown], points=tick.points[:, scene.shown])
        for tick in trail
    ]
    draw = _painter(ax, trail, path[:, scene.shown])
    frames = _visible(trail, np.abs([np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())]))
    draw(frames[0])
    figure: Any = ax.figure.figure  # the whole figure, also from within a subfigure
    if own_figure:
        # Laying it out again for every frame is slow, and makes the axes twitch.
        figure.draw_without_rendering()
        figure.set_layout_engine(None)
    return FuncAnimation(figure, draw, frames, interval=250)


def _visible(trail: list[Tick], view: np.ndarray) -> list[int]:
    """Return the indices of the ticks that are large enough to see, and of the first and last."""

    def shows(tick: Tick) -> bool:
        extent = np.ptp(np.vstack([tick.vertices, tick.points]), axis=0)
        return not len(tick.vertices) or bool(np.any(extent > _VISIBLE * view))

    return [
        index for index, tick in enumerate(trail) if index in (0, len(trail) - 1) or shows(tick)
    ]


def _painter(ax: Axes, trail: list[Tick], path: np.ndarray) -> Callable[[int], list[Artist]]:
    """Add the moving artists to `ax`, and return the function that updates them for one tick."""
    edges = LineCollection([], colors="black", linewidths=1.4, label="simplex", zorder=3)
    ax.add_collection(edges, autolim=False)
    (visited,) = ax.plot([], [], ".", color="0.25", markersize=2, alpha=0.6)
    (line,) = ax.plot([], [], "--", color=_style.VERMILION, linewidth=1)
    (asked,) = ax.plot(
        [], [], "o", color=_style.VERMILION, mec="white", label="candidates", zorder=5
    )
    (best,) = ax.plot([], [], "*", color=_style.ORANGE, mec="black", ms=12, label="best", zorder=4)
    ax.legend(loc="lower right", fontsize="x-small", ncols=3, columnspacing=1, framealpha=0.5)

    def draw(index: int) -> list[Artist]:
        tick = trail[index]
        edges.set_segments([np.array(pair) for pair in itertools.combinations(tick.vertices, 2)])
        visited.set_data(np.vstack([each.points for each in trail[: index + 1]]).T)
        asked.set_data(tick.points.T)
        asked.set_markerfacecolor(_PHASE_COLOURS.get(tick.phase, _style.VERMILION))
        best.set_data(path[index + 1, :, None])
        line.set_data(_line(tick).T)
        title = f"{tick.nfev:,} evaluations, best {tick.best_fun:.4g}"
        ax.set_title(f"{tick.phase}: {title}" if tick.phase else title, loc="left", size="medium")
        return [edges, visited, line, asked, best]

    return draw


def _line(tick: Tick) -> np.ndarray:
    """Return the ends of the line from the worst vertex through the candidates.

    The result is empty if the tick has no such line, or if a bound has bent it.
    """
    if tick.phase not in _ON_THE_LINE or not len(tick.vertices):
        return tick.points[:0]
    # The line passes through the centre of the whole simplex too, and on to the worst vertex.
    centre = tick.vertices.mean(axis=0)
    unit = np.ptp(np.vstack([tick.vertices, tick.points]), axis=0) + np.finfo(float).tiny
    vertices = (tick.vertices - centre) / unit
    points = (tick.points - centre) / unit
    aside = np.abs(vertices[:, :1] * points[:, 1] - vertices[:, 1:] * points[:, 0]).max(axis=1)
    worst = np.argmin(aside)
    # A simplex in one variable lies along the line, and shows it well enough.
    if np.sum(aside < 1e-3) != 1:
        return tick.points[:0]
    farthest = np.argmin(points @ vertices[worst])
    return np.array([tick.vertices[worst], tick.points[farthest]])
