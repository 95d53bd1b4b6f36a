"""A least-squares fit that ends with profile intervals."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from rpss_jax._base.trees import AnyArray, array_module
from rpss_jax._call import intervals
from rpss_jax._call.intervals import Centre, Intervals
from rpss_jax._fitting.ending import Fitting
from rpss_jax._fitting.robust import Loss
from rpss_jax._inference import quantiles
from rpss_jax._inference.quadratic import Surface
from rpss_jax._inference.squares import SumOfSquares
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.options import Options
from rpss_jax._problem.records import Squares
from rpss_jax._result import Result
from rpss_jax._result.fit import Fit
from rpss_jax._running.evaluator import Evaluator
from rpss_jax._running.runner import Runner


@dataclasses.dataclass(frozen=True)
class Profiled(Fitting):
    """A fit with intervals at a confidence `level`. Without a level it is a plain fit."""

    level: float | None = None

    def reserve(self, batch: Batch, options: Options) -> int:
        more = 0 if self.level is None else intervals.reserve(batch, 2 * batch.layout.size + 1)
        return super().reserve(batch, options) + more

    def finish(self, flat: Result, batch: Batch, options: Options, runner: Runner) -> Fit:
        whole = fit = super().finish(flat, batch, options, runner)
        if self.level is None:
            return fit
        if runner.traced:
            fit, batch = jax.lax.stop_gradient((fit, batch))
        record = options.record
        assert isinstance(record, Squares)
        quantile = quantiles.normal(self.level)
        if not self.absolute:
            student = quantiles.student(self.level, fit.dof)
            quantile = array_module([student]).where(fit.dof > 0, student, np.inf)
        stage = _OfSquares(tuple(batch.region.space.log.tolist()), record.loss, self.absolute)
        scales = _Scales(*self.scales(batch, record), fit.dof)
        fit = intervals.with_intervals(
            fit, batch, runner, [(stage, True)], self.level, quantile, scales
        )
        return dataclasses.replace(fit, x=whole.x, fun=whole.fun)  # with their derivatives


class _Scales(NamedTuple):
    """What the scatter of each problem's residuals is estimated from."""

    unit: AnyArray  # by which its residuals are multiplied
    f_scale: AnyArray  # in that unit
    dof: AnyArray


@dataclasses.dataclass(frozen=True)
class _OfSquares(Intervals):
    """Profiles a sum of squares, divided by the variance of its residuals."""

    loss: str
    absolute: bool  # whether that variance is known

    def surface(self, evaluate: Evaluator, centre: Centre) -> tuple[Surface, Centre, int]:
        module, (unit, f_scale, dof) = array_module([centre.x]), centre.more
        if self.absolute and self.loss == "linear":
            return SumOfSquares(evaluate, unit), centre, 0
        problems = module.arange(len(unit), dtype=np.int32)
        residuals = evaluate(centre.x[:, None], problems)[:, 0].astype(unit.dtype)
        points = dof + (centre.limits.lower < centre.limits.upper).sum(axis=1)
        sigma = unit if self.absolute else unit * np.nan
        points, dof = (each.astype(unit.dtype) for each in (points, dof))
        rise = Loss(self.loss, f_scale).scatter(residuals, points, dof, sigma).rise
        quantile = centre.quantile
        if not self.absolute:
            quantile = module.where((rise == 0) & (dof > 0), 0, quantile)
        quantile = module.where(rise < np.inf, quantile, np.inf)
        deviations = module.where((rise > 0) & (rise < np.inf), rise, 1)
        return SumOfSquares(evaluate, deviations), centre._replace(quantile=quantile), 1
