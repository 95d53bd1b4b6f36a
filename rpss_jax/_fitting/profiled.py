"""A least-squares fit that ends with profile intervals."""

import dataclasses

import jax
import numpy as np

from rpss_jax._base.trees import AnyArray, array_module, is_traced
from rpss_jax._call import intervals
from rpss_jax._fitting.ending import Fitting
from rpss_jax._fitting.robust import Loss
from rpss_jax._inference import quantiles
from rpss_jax._inference.evaluator import Evaluator, evaluator_of
from rpss_jax._inference.squares import SumOfSquares
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.options import Options
from rpss_jax._problem.records import Squares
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
        assert isinstance(record, Squares)
        units = module.ones(len(fit.fun)) * (1 if batch.units is None else batch.units)
        deviations, quantile = units, quantiles.normal(self.level)
        with evaluator_of(batch, options) as evaluate, np.errstate(all="ignore"):
            if not self.absolute or record.loss != "linear":
                wanted = fit.success & (intervals.budget_left(fit, batch) > 0)
                points = fit.dof + batch.region.space.free.sum(axis=-1)
                sigma = units if self.absolute else units * np.nan
                given = fit.x, units * record.f_scale, points, fit.dof, sigma
                deviations = _rises(evaluate, record.loss, wanted, given)
                fit = charged(fit, wanted)
                if not self.absolute:
                    student = quantiles.student(self.level, fit.dof) * (deviations != 0)
                    quantile = module.where(fit.dof > 0, student, np.inf)
                quantile = module.where(deviations < np.inf, quantile, np.inf)
                deviations = module.where((deviations > 0) & (deviations < np.inf), deviations, 1)
            surface = SumOfSquares(evaluate, deviations)
            fit = intervals.with_intervals(fit, surface, batch, self.level, quantile)
        return dataclasses.replace(fit, x=whole.x, fun=whole.fun)  # with their derivatives


def _rises(evaluate: Evaluator, loss: str, wanted: AnyArray, given: tuple) -> AnyArray:
    """The root of each sum's rise at one standard error, by one evaluation if it is `wanted`."""

    def of(rows: np.ndarray) -> AnyArray:
        x, scale, points, dof, sigma = (each[rows] for each in given)
        residuals = evaluate(x, rows).astype(sigma.dtype)
        return Loss(loss, scale).scatter(residuals, points, dof, sigma).rise

    if is_traced(wanted):
        return of(np.arange(len(wanted)))
    rises, rows = np.ones(len(wanted)), np.flatnonzero(wanted)
    for first in range(0, len(rows), _PROBLEMS_AT_ONCE):
        some = rows[first : first + _PROBLEMS_AT_ONCE]
        rises[some] = of(some)
    return rises
