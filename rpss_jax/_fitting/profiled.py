"""A least-squares fit that ends with profile intervals."""

import dataclasses
from typing import Any

import jax
import numpy as np

from rpss_jax._base.trees import AnyArray, array_module, is_traced
from rpss_jax._call import intervals
from rpss_jax._fitting.ending import Fitting
from rpss_jax._inference import evaluator, quantiles
from rpss_jax._inference.squares import Scatter, SumOfSquares
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.options import Options
from rpss_jax._result import Result
from rpss_jax._result.charging import charged
from rpss_jax._result.fit import Fit

_PROBLEMS_AT_ONCE = 4096


@dataclasses.dataclass(frozen=True)
class Profiled(Fitting):
    """Without a `level` it is a plain fit."""

    level: float | None = None

    def reserve(self, batch: Batch, options: Options) -> int:
        more = 0 if self.level is None else intervals.reserve(batch, 2 * batch.layout.size + 1)
        return super().reserve(batch, options) + more

    def finish(self, flat: Result, batch: Batch, options: Options) -> Fit:
        whole = fit = super().finish(flat, batch, options)
        if self.level is None:
            return fit
        if is_traced(fit.fun):
            fit, batch = jax.lax.stop_gradient((fit, batch))
        module, record = array_module([fit.fun]), options.record
        deviations, quantile = module.ones(len(fit.fun)), quantiles.normal(self.level)
        with evaluator.evaluator_of(batch, options) as evaluate, np.errstate(all="ignore"):
            if not self.absolute:
                wanted = fit.success & (intervals.budget_left(fit, batch) > 0)
                points = fit.dof + batch.region.space.free.sum(axis=-1)
                deviations = scatter(evaluate, fit.x, points, record, wanted).deviation(fit.dof)
                quantile = quantiles.student(self.level, fit.dof) * (deviations > 0)
                quantile = module.where(fit.dof > 0, quantile, np.inf)
                deviations = module.where(deviations > 0, deviations, 1)
                fit = charged(fit, wanted)
            surface = SumOfSquares(evaluate, deviations)
            fit = intervals.with_intervals(fit, surface, batch, self.level, quantile)
        return dataclasses.replace(fit, x=whole.x, fun=whole.fun)  # with their derivatives


def scatter(
    evaluate: evaluator.Evaluator, x: AnyArray, points: AnyArray, record: Any, wanted: AnyArray
) -> Scatter:
    """Of each problem's residuals at `x`, by one evaluation if it is `wanted`, or else zeros."""

    def of(rows: np.ndarray) -> Scatter:
        found = evaluate(evaluator.residuals, rows, x[rows])
        found = found if is_traced(found) else found.astype(float)
        return Scatter.of(found, points[rows], record.loss, record.f_scale)

    if is_traced(x):
        return of(np.arange(len(x)))
    whole, rows = np.zeros((len(Scatter._fields), len(x))), np.flatnonzero(wanted)
    for first in range(0, len(rows), _PROBLEMS_AT_ONCE):
        some = rows[first : first + _PROBLEMS_AT_ONCE]
        whole[:, some] = of(some)
    return Scatter(*whole)
