"""One fit of many curves with shared parameters: its arguments, and its result."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from rpss_jax._api.fits import shared_intervals
from rpss_jax._api.fits.ending import Profiled
from rpss_jax._api.fits.projection import Search
from rpss_jax._api.fits.refits import Refits
from rpss_jax._base import modes
from rpss_jax._base.warn import warn
from rpss_jax._jax import interfaces
from rpss_jax._post import intervals
from rpss_jax._post.quadratic import Errors, SumOfSquares, diagonal
from rpss_jax._problem.batch import Batch, read_batch
from rpss_jax._problem.layout import arrays_on_device
from rpss_jax._problem.options import Options
from rpss_jax._result import Runs
from rpss_jax._result.fit import Fit
from rpss_jax._result.parameters import FREE, UNDETERMINED
from rpss_jax._run.evaluator import PlainEvaluator
from rpss_jax._run.processes import with_workers
from rpss_jax._status import Status

_NOT_WITH_SHARED = ("target", "history", "callback", "checkpoint", "polish")


def read_names(shared: Any, parameters: Any, labels: tuple[str, ...]) -> tuple[str, ...]:
    if shared is None:
        return ()
    if not isinstance(shared, str | list | tuple | set | frozenset):
        raise TypeError(f"`shared` must be a list of parameters' names, but it is {shared!r}.")
    known = list(parameters) if isinstance(parameters, Mapping) else list(labels)
    names = [shared] if isinstance(shared, str) else list(shared)
    for name in names:
        if name not in known:
            listed = (
                f"are {', '.join(map(repr, known))}" if known else "have none: make `p0` a dict"
            )
            raise ValueError(f"`shared` names {name!r}, but the parameters' names {listed}.")
    return tuple(name for name in known if name in names)


def fit_shared(
    residuals: Callable[..., Any],
    options: Options,
    kind: Profiled,
    names: tuple[str, ...],
    lead: tuple[int, ...],
) -> Fit:
    for name in _NOT_WITH_SHARED:
        if options[name] is not None and options[name] is not False:
            raise ValueError(f"`shared` makes many searches of one fit, so it takes no `{name}`.")
    if interfaces.is_transformed((options.x0, options.args)):
        raise ValueError("`shared` needs a plain call, outside `jit`, `vmap` and `grad`.")
    batch = read_batch(residuals, options)
    shared = _columns(batch, names, kind.labels)
    inner = dataclasses.replace(kind, level=None, spent=0)
    refits = Refits(
        residuals, options, inner, batch, shared, _rows(batch, kind, shared), kind.spent
    )
    if refits.left < refits.least:
        raise ValueError(
            f"With `shared`, `max_evals` counts each curve's evaluations, and must be at least "
            f"{refits.least + kind.spent:,} here."
        )
    with contextlib.ExitStack() as stack, modes.ordinary(), np.errstate(all="ignore"):
        search = Search(refits, PlainEvaluator(with_workers(batch, options.workers, stack)))
        fit = _result(search, refits, search.run(), kind.level)
    return _presented(fit, batch, options, names, lead)


def _columns(batch: Batch, names: tuple[str, ...], labels: tuple[str, ...]) -> np.ndarray:
    if labels:
        return np.isin(labels, names)
    numbered = batch.layout.unflatten(np.arange(batch.layout.size), cast=False)
    return np.isin(range(batch.layout.size), np.concatenate([np.ravel(numbered[a]) for a in names]))


def _rows(batch: Batch, kind: Profiled, shared: np.ndarray) -> np.ndarray:
    """The curves that can take part."""
    free = batch.region.space.free[0]
    own = np.count_nonzero(free & ~shared)
    usable = ~kind.invalid & (kind.points >= max(own, 1))
    points, wanted = kind.points[usable].sum(), own * max(usable.sum(), 1) + (free & shared).sum()
    if not usable.any() or points < wanted:
        raise ValueError(
            f"`ydata` has too few points: {points} that can be used, for {wanted} free parameters."
        )
    if not usable.all():
        warn(
            f"{np.count_nonzero(~usable):,} of the curves, first number {usable.argmin()}, have "
            "invalid data or too few points. They are left out, and their own parameters are NaN."
        )
    return np.flatnonzero(usable)


def _result(search: Search, refits: Refits, status: Status, level: float | None) -> Fit:
    """Flat, with an axis of curves in all that is shaped like the parameters."""
    best, dtype = search.surface.best, search.surface.dtype
    fun = dtype.type(best.model.value.sum() * search.unit * search.unit)
    scatter = search.scatter(best.x, refits.kind.absolute)
    is_known = (refits.kind.absolute or search.dof > 0) and scatter.rise < np.inf
    # Exact data are known to the rounding that the search last saw.
    deviation, error = scatter if scatter.rise else [search.unit * np.finfo(dtype).eps] * 2
    errors = _errors(search, refits, error / search.unit if is_known else np.inf)
    more: dict[str, Any] = {}
    if level is not None:
        quantile = intervals.normal(level)
        if not refits.kind.absolute:
            quantile = intervals.student(level, np.array(search.dof))
        quantile = quantile if is_known else np.inf
        points, ends, status = shared_intervals.of(search, refits, status, deviation, quantile)
        more = {
            "interval": tuple(refits.for_all(each, np.nan) for each in ends),
            "_profile": refits.for_all(points, np.nan).astype(dtype),
            "_level": level,
        }
    x, stderr, covariance, correlation = (
        refits.for_all(each, np.nan).astype(dtype)
        for each in (best.x, errors.stderr, errors.covariance, errors.correlation)
    )
    is_flat = (errors.marks == UNDETERMINED) & (diagonal(best.model.curvature) == 0)
    is_flat[:, refits.shared] = is_flat[:, refits.shared].all(axis=0)
    nfev, success = np.int64(refits.spent), np.bool_(status is Status.CONVERGED)
    return Fit(
        x=x,
        fun=fun,
        nfev=nfev,
        nit=np.int64(search.steps),
        success=success,
        status=status,
        runs=Runs(x, *(np.array([each]) for each in (fun, nfev, np.int32(status), success))),
        history=None,
        _scale=refits.for_all(search.box.sizes / 4).astype(dtype),
        flat=refits.for_all(is_flat, False),
        stderr=stderr,
        covariance=covariance,
        dof=np.int64(search.dof),
        _marks=refits.for_all(errors.marks, FREE),
        _correlation=correlation,
        _labels=refits.kind.labels,
        **more,
    )


def _errors(search: Search, refits: Refits, factor: float) -> Errors:
    best, curves = search.surface.best, search.surface.curves
    if refits.kind.information is not None and np.isfinite(best.total.value[0]):
        batch = read_batch(refits.kind.information, refits.options)
        with contextlib.ExitStack() as stack:
            evaluate = PlainEvaluator(with_workers(batch, refits.options.workers, stack))
            surface = SumOfSquares(evaluate, np.full(batch.sizes.problems, search.unit))
            model = surface.measure(best.x, best.model.steps, curves.box, curves.problems)
        refits.charge(surface.cost * len(best.x))
        best = curves.blocks(best.x, model)
    errors = curves.errors(best)
    marks = np.where((errors.marks == FREE) & (factor == np.inf), UNDETERMINED, errors.marks)
    return errors._replace(
        stderr=errors.stderr * factor,
        covariance=errors.covariance * factor * factor,
        marks=marks.astype(np.int8),
    )


def _presented(
    flat: Fit, batch: Batch, options: Options, names: tuple[str, ...], lead: tuple[int, ...]
) -> Fit:
    """In a dict, a shared parameter has no axes of curves. In an array it is repeated."""

    def shaped(array: np.ndarray) -> np.ndarray:
        return array.reshape(lead + array.shape[1:])

    def tree(table: np.ndarray, cast: bool = True) -> Any:
        whole = batch.layout.unflatten(shaped(table), cast)
        if isinstance(whole, dict):
            whole |= {name: whole[name][(0,) * len(lead)] for name in names}
        return whole

    x, fun = tree(flat.x), flat.fun
    runs = dataclasses.replace(flat.runs, x=jax.tree.map(lambda leaf: leaf[None], x))
    x, fun = (x, fun) if options.on_host else arrays_on_device((x, fun))
    arrays = "covariance", "_scale", "_marks", "_correlation", "_profile"
    return dataclasses.replace(
        flat,
        **{name: jax.tree.map(shaped, getattr(flat, name)) for name in arrays},
        x=x,
        fun=fun,
        runs=runs,
        flat=tree(flat.flat, cast=False),
        stderr=tree(flat.stderr),
        interval=flat.interval and tuple(map(tree, flat.interval)),
        _shared=names,
    )
