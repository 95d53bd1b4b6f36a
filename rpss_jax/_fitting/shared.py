"""One fit of many curves with shared parameters, by variable projection.

Damped Gauss-Newton steps move the shared parameters. After each, every curve's own are fitted
again by the ordinary call, so a hard curve holds back no other.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from rpss_jax._base import modes, unstable
from rpss_jax._base.warn import warn
from rpss_jax._call import intervals
from rpss_jax._fitting import shared_intervals
from rpss_jax._fitting.profiled import Profiled, scatter
from rpss_jax._fitting.refits import Ended, Refits
from rpss_jax._inference import lanes, quantiles
from rpss_jax._inference.descent import Descent, minimized
from rpss_jax._inference.evaluator import Evaluator, evaluator_of
from rpss_jax._inference.quadratic import Errors
from rpss_jax._inference.sharing import Blocks, Curves, Projected
from rpss_jax._inference.squares import Scatter, SumOfSquares
from rpss_jax._problem.batch import Batch, read_batch
from rpss_jax._problem.layout import arrays_on_device
from rpss_jax._problem.options import Options
from rpss_jax._result import Runs
from rpss_jax._result.fit import Fit
from rpss_jax._result.parameters import FREE, UNDETERMINED
from rpss_jax._status import Status

_NOT_WITH_SHARED = ("target", "history", "callback", "checkpoint", "polish")
_MOST_ROUNDS, _MOST_STEPS = 12, 60
# In squared standard errors: what a descent may leave to gain, what a minimum may, and what fall
# or rise at a probe counts.
_TOLERANCE, _ARRIVED, _CLEAR = 1e-6, 0.01, 0.05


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
    if unstable.is_transformed((options.x0, options.args)):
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
    with evaluator_of(batch, options) as evaluate, modes.ordinary(), np.errstate(all="ignore"):
        search = _Search(refits, evaluate)
        status = search.run()
        fit = search.result(status, kind.level)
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


class _Search:
    def __init__(self, refits: Refits, evaluate: Evaluator) -> None:
        self._refits, self._evaluate, self._steps = refits, evaluate, 0
        batch, rows, shared = refits.batch, refits.rows, refits.shared
        whole = np.broadcast_to(batch.region.points[:, 0], (batch.sizes.problems, len(shared)))
        self._guess = whole[rows].astype(float)
        # One of the guesses, which is inside the bounds, and exact in the dtype.
        self._guess[:, shared] = np.sort(self._guess[:, shared], axis=0)[len(rows) // 2]
        free = batch.region.space.free[0]
        self._dof = (
            refits.kind.points[rows].sum() - free[shared].sum() - len(rows) * free[~shared].sum()
        )

        x = refits(self._guess)
        assert refits.last is not None
        errors = np.concatenate(batch.layout.flatten("stderr", refits.last.stderr, (0,)), axis=1)
        _, steps, box = lanes.rows(intervals.surroundings(self._spread(x), errors, batch), rows)
        self._box = box
        self._begin(x, steps, self._deviation(self._scatter(x)))

    def run(self) -> Status:
        try:
            if not np.isfinite(self._surface.best.total.value[0]):
                return self._refits.ended or Status.NO_FINITE_VALUE
            for _ in range(_MOST_ROUNDS):
                if (status := self._round()) is not None:
                    return self._refits.ended or status
        except Ended as ended:
            return ended.status
        except KeyboardInterrupt as interrupt:
            return intervals.interrupted(interrupt)
        return Status.STALLED

    def _round(self) -> Status | None:
        """A descent and its checks. None if there is more to do."""
        surface, curves = self._surface, self._surface.curves
        point, total = surface.best.x[:1, curves.shared], surface.best.total
        start = Descent.begin(point, total.lengths, curves.shared_box, np.zeros(1, int))
        found, interrupt = minimized(surface, start, _TOLERANCE, np.array([_MOST_STEPS]))
        self._steps += int(found.ticks[0])
        if interrupt is not None:
            raise interrupt
        best, deviation = surface.best, self._deviation(self._scatter(surface.best.x))
        if deviation < self._unit / 2:  # the tolerances were of a larger scatter
            self._begin(best.x, best.model.steps, deviation)
            return None
        slack = 4 * best.total.rounding[0]
        if not found.done[0] or self._restarts_lower(best, slack):
            return None
        rises = self._probed(best)
        if rises.min(initial=0) < -_CLEAR - slack:
            return None
        surface.best = best
        # At a step, or far down a valley, the sum does not rise as the model says.
        is_true = slack > _CLEAR or np.all(rises.max(axis=1, initial=0) > _CLEAR)
        if not (is_true and found.promise[0] < _ARRIVED + slack):
            return Status.STALLED
        return self._verdict_of_curves()

    def _restarts_lower(self, best: Blocks, slack: float) -> bool:
        """Poor shared values on the way may have led a curve astray, so each begins again."""
        curves = self._surface.curves
        x = self._refits(np.where(curves.shared, best.x, self._guess))
        model, spent = curves.measured(x, best.model.steps)
        self._refits.charge(spent)
        margin = _CLEAR + 4 * best.model.rounding
        is_lower = model.value < best.model.value - margin
        # A curve has converged if either of its fits at this value has.
        fits, rows = self._refits.last, self._refits.rows
        assert fits is not None
        self._doubted = ~fits.success[rows] | (model.value > best.model.value + margin)
        if is_lower.any():
            self._begin(
                *lanes.where(is_lower, (x, model.steps), (best.x, best.model.steps)), self._unit
            )
        return bool(is_lower.any())

    def _probed(self, best: Blocks) -> np.ndarray:
        """The rise (parameters, 2) at one standard error to each side, along the valley's floor."""
        surface, curves = self._surface, self._surface.curves
        shared, box, point = curves.shared, curves.shared_box, best.x[:1, curves.shared]
        errors, rises = lanes.rows(curves.errors(best), 0), []
        stderr, correlation = errors.stderr[shared], errors.correlation[np.ix_(shared, shared)]
        for at, mark in enumerate(errors.marks[shared]):
            move = np.nan_to_num(correlation[at] * stderr)
            if mark == UNDETERMINED:
                move[at] = box.sizes_at(point)[0, at] / 4
            if move.any():
                trials = (box.clip(point + side * move, surface.dtype)[0] for side in (1, -1))
                found = np.array(
                    [(surface.at(a).total.value - best.total.value)[0] for a in trials]
                )
                is_cut = np.any(abs(move) > np.minimum(point - box.lower, box.upper - point))
                is_telling = mark == FREE and not is_cut
                rises.append((found.min(), found.max() if is_telling else np.inf))
        return np.reshape(rises, (-1, 2))

    def _verdict_of_curves(self) -> Status:
        refits = self._refits
        if self._doubted.any():
            refits(self._surface.best.x)
            assert refits.last is not None
            failed = refits.rows[self._doubted & ~refits.last.success[refits.rows]]
            if len(failed):
                warn(
                    f"The own parameters of {len(failed):,} of the curves did not converge, first "
                    f"those of number {failed[0]}."
                )
                status = Status(refits.last.status[failed[0]])
                return Status.STALLED if status is Status.CONVERGED else status
        return Status.CONVERGED

    def result(self, status: Status, level: float | None) -> Fit:
        """Flat, with an axis of curves in all that is shaped like the parameters."""
        refits, batch, best = self._refits, self._refits.batch, self._surface.best
        dtype, value = batch.layout.dtype, best.model.value.sum()
        fun = dtype.type(value * self._unit * self._unit)
        found = self._scatter(best.x)
        deviation = 1.0 if refits.kind.absolute else self._deviation(found)
        is_known = refits.kind.absolute or self._dof > 0
        factor = deviation / self._unit * np.sqrt(found.weights / np.maximum(found.curvature, 1))[0]
        errors = self._errors(best, factor if is_known else np.inf)
        more: dict[str, Any] = {}
        if level is not None:
            quantile = quantiles.normal(level)
            if not refits.kind.absolute:
                quantile = quantiles.student(level, np.array(self._dof)) if is_known else np.inf
            more, status = self._intervals(status, level, deviation, float(quantile))
        assert refits.last is not None
        x = self._spread(best.x, np.nan).astype(dtype)
        nfev, success = np.int64(refits.spent), np.bool_(status is Status.CONVERGED)
        return Fit(
            x=x,
            fun=fun,
            nfev=nfev,
            nit=np.int64(self._steps),
            success=success,
            status=status,
            runs=Runs(x, *(np.array([each]) for each in (fun, nfev, np.int32(status), success))),
            history=None,
            _scale=refits.last._scale,
            flat=self._spread(
                (errors.marks == UNDETERMINED)
                & (np.diagonal(best.model.curvature, 0, 1, 2) == 0)
                & ~refits.shared,
                False,
            ),
            stderr=self._spread(errors.stderr, np.nan).astype(dtype),
            covariance=self._spread(errors.covariance, np.nan).astype(dtype),
            dof=np.int64(self._dof),
            _marks=self._spread(errors.marks, FREE),
            _correlation=self._spread(errors.correlation, np.nan).astype(dtype),
            _labels=refits.kind.labels,
            **more,
        )

    def _errors(self, best: Blocks, factor: float) -> Errors:
        refits, curves = self._refits, self._surface.curves
        if refits.kind.information is not None and np.isfinite(best.total.value[0]):
            batch = read_batch(refits.kind.information, refits.options)
            with evaluator_of(batch, refits.options) as evaluate:
                surface = SumOfSquares(evaluate, np.full(batch.sizes.problems, self._unit))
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

    def _intervals(
        self, status: Status, level: float, deviation: float, quantile: float
    ) -> tuple[dict[str, Any], Status]:
        batch, is_sound = self._refits.batch, status is Status.CONVERGED
        wanted = is_sound and quantile < np.inf
        # The surface keeps its unit, so the quantile is given in that.
        factor = deviation / self._unit
        if wanted and self._refits.left >= self._refits.least:
            self._begin(self._surface.best.x, self._surface.best.model.steps, deviation)
            factor = 1
        points, found = shared_intervals.profiled(
            self._surface, self._refits, quantile, wanted and factor == 1
        )
        unlimited = (self._box.lower == self._box.upper) | (is_sound and not wanted)
        ends = intervals.ends_of(points, self._box, batch, unlimited)
        return {
            "interval": tuple(self._spread(each, np.nan) for each in ends),
            "_profile": self._spread(points, np.nan).astype(batch.layout.dtype),
            "_level": level,
        }, found or status

    def _begin(self, x: np.ndarray, steps: np.ndarray, unit: float) -> None:
        """From here on, a residual of size `unit` adds 1."""
        refits, self._unit = self._refits, unit
        squares = SumOfSquares(self._evaluate, np.full(refits.batch.sizes.problems, unit))
        curves = Curves(squares, refits.rows, self._box, refits.shared)
        model, spent = curves.measured(x, steps)
        refits.charge(spent)
        self._surface = Projected(curves, refits, refits.charge, curves.blocks(x, model))

    def _scatter(self, x: np.ndarray) -> Scatter:
        refits = self._refits
        wanted = self._spread(np.ones(len(x), bool), False)
        refits.charge(len(x))
        found = scatter(
            self._evaluate, self._spread(x), refits.kind.points, refits.options.record, wanted
        )
        return found.pooled()

    def _deviation(self, found: Scatter) -> float:
        """Never below the rounding of the first that was seen, as that of exact data would be."""
        deviation = float(found.deviation(np.array([self._dof]))[0])
        return deviation if 0 < deviation < np.inf else getattr(self, "_unit", 1.0)

    def _spread(self, table: np.ndarray, absent: Any = None) -> np.ndarray:
        """With a row for each curve. Those that are left out have only what is shared."""
        refits = self._refits
        if len(table) == refits.batch.sizes.problems:
            return table
        whole = np.repeat(table[:1], refits.batch.sizes.problems, axis=0)
        if absent is not None:
            whole[(slice(None), ~refits.shared)[: table.ndim]] = absent
        whole[refits.rows] = table
        return whole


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
