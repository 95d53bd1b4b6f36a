"""The preliminary search that gives a fit with linear or shared parameters its start.

It is an ordinary least-squares call in fewer variables. For independent curves, these are each
curve's nonlinear parameters. For a global fit, they are the shared parameters, together with the
nonlinear "own" (not shared) parameters of as many curves as an ordinary search can manage.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rpss_jax._api.data.curves import of_rows
from rpss_jax._api.fits.ending import Fitting
from rpss_jax._api.fits.entries import Entries
from rpss_jax._api.fits.linear import Projection
from rpss_jax._api.solve import solve
from rpss_jax._base.arrays import AnyArray, array_module, is_traced, rows_of
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.options import Options
from rpss_jax._problem.records import Squares
from rpss_jax._problem.region import Region, is_count
from rpss_jax._result import Result
from rpss_jax._run.runner import Runner
from rpss_jax._solvers.names import read_method
from rpss_jax._solvers.pss import PSS
from rpss_jax._solvers.rpss import RPSS
from rpss_jax._solvers.solver import Solver

# These limit the sample of curves on which the search of a global fit runs.
_MOST_OWN_VARIABLES = 24  # The total of the sampled curves' own nonlinear parameters.
_FEWEST_CURVES = 2  # This many are sampled even if they exceed that total.
_MOST_CURVES = 256  # The size of the sample if all the curves' own parameters are linear.


class Start(NamedTuple):
    """The starting point that the preliminary search found, with its cost and its status."""

    x: AnyArray  # (curves, n)
    spent: AnyArray  # Evaluations of the model, for each problem of the search.
    status: AnyArray


@dataclasses.dataclass(frozen=True)
class _WithoutErrors(Fitting):
    """A fit that skips the standard errors, since the full fit that follows computes them."""

    def finish(self, flat: Result, batch: Batch, options: Options, runner: Runner) -> Any:
        return flat


def is_global(options: Options) -> bool:
    """Return whether the call asks for more than one descent from its guess."""
    has_starts = options.starts is not None and not (
        is_count(options.starts) and options.starts == 1
    )
    return has_starts or isinstance(read_method(options.method), RPSS)


def local_method(options: Options) -> str | Solver:
    """Return the method of the call without its restarts."""
    return PSS() if isinstance(read_method(options.method), RPSS) else options.method


@dataclasses.dataclass(frozen=True, eq=False)
class _OneCurve:
    """The residuals of one curve as a function of its searched parameters.

    With `has_aux` it also returns the best linear parameters, and whether the model turned out to
    be nonlinear in them.
    """

    residuals: Callable[..., AnyArray]
    entries: Entries
    projection: Projection | None
    shared: np.ndarray  # The columns that are searched and common to all the curves.
    own: np.ndarray  # The columns that are searched separately for each curve.
    has_aux: bool

    def of_parts(self, shared: AnyArray, own: AnyArray, data: tuple, box: tuple) -> Any:
        """Return the residuals. `box` holds the lower and upper bounds of the linear parameters."""
        parts = (self.shared, shared), (self.own, own)
        if self.projection is None:
            return self.residuals(self.entries.assembled(*parts), *data).reshape(-1)
        residuals, values = self.projection.solved(parts, data, *box)
        if not self.has_aux:
            return residuals
        return residuals, (values, self.projection.bends(parts, data))

    def __call__(self, own: AnyArray, data: tuple, box: tuple) -> Any:
        return self.of_parts(own[:0], own, data, box)


@dataclasses.dataclass(frozen=True, eq=False)
class _SeveralCurves:
    """The residuals of several curves as a function of one vector.

    The vector holds the shared parameters, followed by each curve's own.
    """

    curve: _OneCurve
    axes: tuple  # The axis of curves in each of `x`, `y` and `sigma`.

    def __call__(self, vector: AnyArray, data: tuple, box: tuple) -> Any:
        shared = int(self.curve.shared.sum())
        count = len(data[1])
        size = int(self.curve.own.sum())
        own = vector[shared : shared + count * size].reshape(count, size)
        if is_traced(vector):
            over_curves = jax.vmap(self.curve.of_parts, (None, 0, self.axes, 0))
            return over_curves(vector[:shared], own, data, box)
        found = [
            self.curve.of_parts(
                vector[:shared],
                own[row],
                of_rows(data, self.axes, row),
                (box[0][row], box[1][row]),
            )
            for row in range(count)
        ]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def start_of_each_curve(
    projection: Projection, options: Options, kind: Fitting, region: Region, count: int
) -> Start:
    """Search the nonlinear parameters of each of `count` independent curves.

    Args:
        projection: Solves for the linear parameters at each trial of the others.
        options: The call's keywords, with the data as `args`.
        kind: The settings of the full fit.
        region: The flat guesses and bounds of all the parameters.
        count: The number of curves.

    Returns:
        A starting point for each curve, including its linear parameters.
    """
    linear = projection.entries.mask(projection.names)
    curve = _OneCurve(
        projection.residuals, projection.entries, projection, linear & False, ~linear, False
    )
    curve = dataclasses.replace(curve, has_aux=not options.on_host)
    module = array_module(jax.tree.leaves(region))
    space = jax.tree.map(lambda a: module.broadcast_to(a, (count, len(linear))), _limits(region))
    points = module.broadcast_to(region.points, (count, *region.points.shape[1:]))
    box = (space[0][:, linear], space[1][:, linear])
    data = options.args
    if not options.batched:
        box = box[0][0], box[1][0]
    axes = {"args": (options.axes["args"], 0)} if options.batched else {}
    variables = _Variables(points, space[0], space[1], space[2], region.space.log).taken(
        lambda a: a[..., ~linear]
    )
    invalid = {"points": kind.points, "invalid": kind.invalid}
    search = _WithoutErrors(**invalid, sizes=_sizes(kind, projection))
    found = _searched(curve, variables, options, (data, box), axes, search, projection.cost)
    own = found.x.reshape(count, -1)[:, : np.count_nonzero(~linear)]
    if options.on_host:
        whole = _SeveralCurves(
            dataclasses.replace(curve, has_aux=True), options.axes.get("args", ())
        )
        aux = (
            whole(own.ravel(), data, box)[1]
            if options.batched
            else whole.curve(own[0], data, box)[1]
        )
    else:
        aux = found.aux
    values, bends = (each.reshape(count, -1) for each in aux)
    projection.refuse_if_bent(bends)
    spent = (found.nfev + options.on_host) * projection.cost + projection.cost_of_bends
    x = _joined([(~linear, own), (linear, values)], points[:, 0])
    return Start(x, spent, found.status)


def start_of_all_curves(
    residuals: Callable[..., AnyArray],
    projection: Projection | None,
    entries: Entries,
    options: Options,
    kind: Fitting,
    region: Region,
    shared: np.ndarray,
    is_used: AnyArray,
) -> Start:
    """Search the shared parameters of a global fit, on an evenly spaced sample of its curves.

    Args:
        residuals: Returns one curve's residuals, given the parameters, `x`, `y` and `sigma`.
        projection: Solves for the linear parameters, or None if there are none.
        entries: The model's parameters.
        options: The call's keywords, with the data as `args`.
        kind: The settings of the full fit.
        region: The flat guesses and bounds of all the parameters.
        shared: A mask of the columns that all the curves have in common.
        is_used: A mask of the curves that take part in the fit.

    Returns:
        A starting point for each curve. A curve outside the sample keeps the guess of its own
        parameters.
    """
    count = len(kind.points)
    module = array_module([*jax.tree.leaves(region), is_used])
    # A shared linear parameter couples the curves, so it is searched like a nonlinear one.
    linear = entries.mask(() if projection is None else projection.names)
    own = ~(shared | linear)
    wanted = max(_FEWEST_CURVES, _MOST_OWN_VARIABLES // own.sum()) if own.any() else _MOST_CURVES
    places = module.linspace(0, is_used.sum() - 1, min(count, wanted)).round().astype(np.int32)
    rows = module.argsort(~is_used, stable=True)[places]
    rows = rows if is_traced(rows) else np.unique(rows)

    space = jax.tree.map(lambda a: module.broadcast_to(a, (count, len(shared))), _limits(region))
    points = module.broadcast_to(region.points, (count, *region.points.shape[1:]))

    def as_one_problem(table: AnyArray) -> AnyArray:
        """Flatten a per-curve table into the vector that `_SeveralCurves` takes."""
        module = array_module([table, rows])
        table = module.moveaxis(rows_of(table, rows), 0, -2)
        parts = table[..., 0, shared], table[..., own].reshape(*table.shape[:-2], -1)
        return module.concatenate(parts, axis=-1)[None]

    log = np.concatenate([region.space.log[shared], np.tile(region.space.log[own], len(rows))])
    first, lower, upper, scale = map(as_one_problem, (points, *space))
    variables = _Variables(first, lower, upper, scale, log)
    curve = _OneCurve(residuals, entries, projection, shared, own, projection is not None)
    fun = _SeveralCurves(
        dataclasses.replace(curve, has_aux=curve.has_aux and not options.on_host),
        options.axes["args"],
    )
    data = of_rows(options.args, fun.axes, rows)
    box = tuple(rows_of(side, rows)[:, linear] for side in space[:2])
    cost = len(rows) * (1 if projection is None else projection.cost)
    search = _WithoutErrors(sizes=rows_of(_sizes(kind, projection), rows).max(keepdims=True))
    plain = dataclasses.replace(options, mesh=None, callback=None, checkpoint=None)
    found = _searched(fun, variables, plain, (data, box), {}, search, cost)

    size = int(shared.sum())
    spent = found.nfev * cost
    parts = [(own, found.x[size : size + len(rows) * own.sum()].reshape(len(rows), -1))]
    if projection is not None:
        on_host = options.on_host
        aux = _SeveralCurves(curve, fun.axes)(found.x, data, box)[1] if on_host else found.aux
        projection.refuse_if_bent(aux[1])
        parts.append((linear, aux[0]))
        spent = spent + len(rows) * (projection.cost_of_bends + on_host * projection.cost)
    module = array_module([found.x, points, rows])
    common = module.broadcast_to(module.asarray(found.x[:size]), (count, size))
    x = _joined([(shared, common)], points[:, 0])
    searched = _joined(parts, rows_of(x, rows))
    if module is np:
        x[rows] = searched
    else:
        x = x.at[rows].set(searched)
    return Start(x, spent, found.status)


class _Variables(NamedTuple):
    """The starts, bounds and scales of the search. All but `log` have an axis of problems."""

    points: AnyArray  # (problems, starts, n)
    lower: AnyArray
    upper: AnyArray
    scale: AnyArray
    log: np.ndarray

    def taken(self, columns: Callable[[AnyArray], AnyArray]) -> "_Variables":
        """Return the variables that `columns` selects, or one fixed dummy if it selects none."""
        kept = _Variables(*map(columns, self))
        if len(kept.log):
            return kept
        ones = [np.ones((*each.shape[:-1], 1), each.dtype) for each in kept[:-1]]
        return _Variables(ones[0], ones[1], ones[2], ones[3], np.zeros(1, bool))


def _limits(region: Region) -> tuple[AnyArray, AnyArray, AnyArray]:
    return region.space.lower, region.space.upper, region.space.scale


def _sizes(kind: Fitting, projection: Projection | None) -> AnyArray:
    """Return the scale of each curve's residuals in the preliminary search."""
    return np.ones(len(kind.points)) if projection is not None and projection.counts else kind.sizes


def _searched(
    fun: Any,
    variables: _Variables,
    options: Options,
    args: tuple,
    axes: dict,
    kind: Fitting,
    cost: int,
) -> Result:
    """Run the call's method on `fun`, one evaluation of which costs `cost` calls of the model."""
    has_points = not (options.starts is None or is_count(options.starts))
    named = {"starts": variables.points} if has_points else {"x0": variables.points[:, 0]}
    is_bounded = is_traced(variables.lower) or np.isfinite([variables.lower, variables.upper]).any()
    if is_bounded or is_traced(variables.upper):
        named |= {"lower": variables.lower, "upper": variables.upper}
    if options.scale is not None and not variables.log.any():
        named["scale"] = variables.scale
    axes = axes and axes | dict.fromkeys(named, 0)
    named = named if axes else {name: each[0] for name, each in named.items()}
    record = options.record
    curve = getattr(fun, "curve", fun)
    assert isinstance(record, Squares)
    reset: dict[str, Any] = dict.fromkeys(
        ("x0", "lower", "upper", "bounds", "scale", "fixed", "target")
    )
    options = dataclasses.replace(
        options,
        **reset | named,
        args=args,
        axes=axes,
        log=variables.log,
        record=dataclasses.replace(record, has_aux=curve.has_aux, jacobian=False),
        # The full fit that follows gets at least half of the budget.
        max_evals=options.max_evals and max(3, int(min(options.max_evals, 2**59)) // (2 * cost)),
        history=False,
        polish=False,
        callback=None,
        checkpoint=None,
    )
    found = solve(fun, options, kind)
    if is_traced(found.fun):
        return jax.lax.stop_gradient(found)
    return jax.tree.map(np.asarray, found)


def _joined(parts: list[tuple[np.ndarray, AnyArray]], otherwise: AnyArray) -> AnyArray:
    """Return the table `otherwise`, with the finite values of each part in its mask's columns."""
    for mask, values in parts:
        if mask.any():
            module = array_module([values, otherwise])
            spread = values[:, np.maximum(np.cumsum(mask) - 1, 0)].astype(otherwise.dtype)
            otherwise = module.where(mask[None, :] & module.isfinite(spread), spread, otherwise)
    return otherwise
