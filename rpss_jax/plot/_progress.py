"""Plots of the progress of searches: `convergence`, `ecdf` and `waterfall`."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from rpss_jax import Result, Status
from rpss_jax._base.arrays import Numeric
from rpss_jax.plot import _style
from rpss_jax.plot._style import checked, history, named


def convergence(
    results: Result | Mapping[str, Result], *, minimum: float | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the best value so far against the number of evaluations of each start.

    The plot shows the median start, the best start, and a band that holds the middle 80% of the
    starts. A start that has ended keeps its last value.

    Args:
        results: A result with `history=True`, or a dict of them by name. A batch's starts are
            pooled.
        minimum: The lowest value, if it is known. The gap to it is then drawn on a log scale, with
            a gap of zero at the bottom.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> import rpss_jax as rpss
    >>> branin = rpss.problems.get("branin")
    >>> box = {"lower": branin.lower, "upper": branin.upper}
    >>> result = rpss.minimize(branin.fun, **box, starts=32, method="pss", history=True)
    >>> rpss.plot.convergence(result, minimum=branin.minimum).get_yscale()
    'log'
    """
    curves = {name: _spread(result) for name, result in named(results).items()}
    ax = _style.axes(ax)
    series = _style.value_axis(ax, [rows for _, rows, _ in curves.values()], minimum, "best value")
    for index, (name, (evaluations, _, starts)) in enumerate(curves.items()):
        best, low, median, high = series[index]
        style = _style.line_style(index)
        alone = len(curves) == 1 and starts > 1
        label = name or f"median of {starts:,} starts" * alone
        marker = "o" if len(evaluations) == 1 else ""
        ax.step(evaluations, median, where="post", marker=marker, label=label, **style)
        if starts > 1 and np.isfinite([best, low]).any():
            # Where over a tenth of the starts have no finite value, the band has no upper edge.
            high = np.where(np.isnan(high), np.nanmax(series[index]), high)
            band = {"color": style["color"], "alpha": 0.18, "linewidth": 0, "step": "post"}
            ax.fill_between(evaluations, low, high, label="10% to 90%" * alone, **band)
            ax.step(evaluations, best, where="post", lw=0.7, label="best start" * alone, **style)
    if not any(np.isfinite(rows).any() for rows in series):
        _style.note(ax, "no finite value")
        ax.set_xlim(1, 10)
    ax.set_xscale("log")
    several = any(starts > 1 for *_, starts in curves.values())
    return _style.finish(ax, "evaluations per start" if several else "evaluations")


def _spread(result: Result) -> tuple[np.ndarray, np.ndarray, int]:
    """Return counts of evaluations (m,), the values' quantiles (4, m), and the number of starts.

    The quantiles over the starts are the best, 10%, the median and 90%.
    """
    nfev, fun = (part.reshape(-1, part.shape[-1]) for part in history(result))
    # All starts record at the same counts until they end, so the longest-lived one has them all.
    evaluations, marks = np.unique(nfev.max(axis=0), return_index=True)
    # Use order statistics, since interpolating towards +inf would give NaN.
    rows = np.quantile(fun[:, marks], [0, 0.1, 0.5, 0.9], axis=0, method="inverted_cdf")
    return evaluations, rows, len(fun)


Results = Result | Sequence[Result]


def ecdf(
    results: Results | Mapping[str, Results],
    *,
    minimum: Numeric = None,
    targets: Numeric = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the share of targets that searches have reached, against their evaluations.

    A search is one result or one row of a batch, and its evaluations are those of all its starts. A
    cross marks where a method's longest search ended.

    Args:
        results: A result with `history=True`, or a list with one for each problem. To compare
            methods, give a dict of those by name. The rows of a batch count as repeats of one
            problem.
        minimum: The lowest value, or one for each problem. By default it is the lowest that any of
            the methods found.
        targets: The values to reach, as gaps above the minimum. By default they are the 51 of the
            BBOB benchmark, from 1e2 to 1e-8.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> import rpss_jax as rpss
    >>> branin = rpss.problems.get("branin")
    >>> box = {"lower": branin.lower, "upper": branin.upper}
    >>> result = rpss.minimize(branin.fun, **box, starts=32, method="pss", history=True)
    >>> ax = rpss.plot.ecdf({"pss": result}, minimum=branin.minimum, targets=[1, 0.1, 0.01])
    >>> print(ax.lines[0].get_ydata()[-1])
    1.0
    """
    methods = {
        name: [_searches(result) for result in (each if isinstance(each, list | tuple) else [each])]
        for name, each in named(results).items()
    }
    gaps = np.logspace(2, -8, 51) if targets is None else np.asarray(targets, float).ravel()
    if not gaps.size or not np.isfinite(gaps).all():
        raise ValueError(f"`targets` must hold finite numbers, but it is {targets!r}.")
    lowest = _minimum_of_each_problem(methods, minimum)
    ax = _style.axes(ax)
    last = max(nfev.max() for problems in methods.values() for nfev, _ in problems)
    for index, (name, problems) in enumerate(methods.items()):
        evaluations, share = _curve(problems, lowest[:, None] + gaps)
        style = _style.line_style(index)
        ax.step([*evaluations, last], [*share, share[-1]], where="post", label=name, **style)
        ax.plot(evaluations[-1], share[-1], "x", color=style["color"])
    ax.set(xscale="log", ylim=(-0.02, 1.02), ylabel="targets reached")
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    return _style.finish(ax, "evaluations")


def _searches(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Return the total evaluations and the best value over all starts, each (searches, marks)."""
    nfev, fun = history(result)
    return nfev.sum(axis=1), fun.min(axis=1)


def _minimum_of_each_problem(methods: Mapping[str, list], minimum: Numeric) -> np.ndarray:
    counts = {name: len(problems) for name, problems in methods.items()}
    count = max(counts.values())
    if count == 0 or min(counts.values()) < count:
        raise ValueError(f"Every method needs one result for each problem, but they have {counts}.")
    if minimum is None:
        found = [
            [fun[np.isfinite(fun)].min(initial=np.inf) for _, fun in problems]
            for problems in methods.values()
        ]
        return np.min(found, axis=0)
    lowest = np.asarray(minimum, float)
    if lowest.shape not in ((), (count,)) or not np.isfinite(lowest).all():
        raise ValueError(
            f"`minimum` must be a finite number, or one for each of the {count} problems, "
            f"but it is {minimum!r}."
        )
    return np.broadcast_to(lowest, count)


def _curve(problems: list, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return sorted counts of evaluations, and the share of targets reached by each count.

    All problems have the same weight.
    """
    places = []
    gains = []
    for (nfev, fun), values in zip(problems, targets, strict=True):
        reached = len(values) - np.searchsorted(np.sort(values), fun)
        reached = np.where(fun < np.inf, reached, 0)
        places.append(nfev.ravel())
        gains.append(np.diff(reached, prepend=0).ravel() / (targets.size * len(fun)))
    evaluations, index = np.unique(np.concatenate(places), return_inverse=True)
    share = np.cumsum(np.bincount(index, np.concatenate(gains)))
    return np.maximum(evaluations, 1), share.round(12)


def waterfall(
    results: Result | Mapping[str, Result], *, minimum: float | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each start's final value, in sorted order.

    Each plateau is a minimum, and its width shows how easy that minimum is to find. Crosses mark
    the starts that did not converge. Starts with no finite value are counted in the legend.

    Args:
        results: A result, or a dict of them by name. A batch's starts are pooled.
        minimum: The lowest value, if it is known. The gap to it is then drawn on a log scale.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> import rpss_jax as rpss
    >>> branin = rpss.problems.get("branin")
    >>> box = {"lower": branin.lower, "upper": branin.upper}
    >>> result = rpss.minimize(branin.fun, **box, starts=32, method="pss", history=True)
    >>> rpss.plot.waterfall(result).get_xlabel()
    'starts, best first'
    """
    ranked = {name: _ranked(result) for name, result in named(results).items()}
    ax = _style.axes(ax)
    series = _style.value_axis(ax, [fun for fun, _ in ranked.values()], minimum, "final value")
    for index, (name, (_, ended)) in enumerate(ranked.items()):
        values = series[index]
        style = _style.line_style(index)
        ranks = np.arange(1, len(values) + 1)
        shown = np.isfinite(values)
        lost = f"{np.sum(~shown):,} of {len(values):,} not finite" * (not shown.all())
        label = f"{name} ({lost})" if name and lost else name or lost
        # Among thousands, dots would only thicken the line and hide its dashes.
        marker = "o" if len(values) <= 200 else ""
        ax.plot(ranks, values, label=label, marker=marker, markersize=4, markevery=ended, **style)
        if np.any(cut := shown & ~ended):
            label = f"{name}, not converged" if name else "not converged"
            ax.plot(ranks[cut], values[cut], "x", color=style["color"], markersize=5, label=label)
    if not any(np.isfinite(values).any() for values in series):
        _style.note(ax, "no finite value")
    most = max(map(len, series))
    ax.set_xlim(0.5 - 0.02 * most, 0.5 + 1.02 * most)
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    )
    return _style.finish(ax, "starts, best first")


def _ranked(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted final values, and a mask of those that converged or reached the target."""
    runs = checked(result).runs
    fun = np.asarray(runs.fun, float).ravel()
    ended = np.ravel(runs.converged) | (np.ravel(runs.status) == Status.TARGET_REACHED)
    order = np.argsort(fun, kind="stable")
    return fun[order], np.asarray(ended)[order]
