"""What a least-squares fit adds to a search: scaling, its solvers, errors and intervals.

`Fitting` scales the residuals, chooses the solvers, and computes the standard errors after the
search. It takes them from the search's last Jacobian if that is accurate enough, and otherwise
measures the Jacobian again. `Profiled` adds profile-likelihood intervals.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rpss_jax._api.solve import Kind, on_the_device
from rpss_jax._base.arrays import AnyArray, array_module, is_traced
from rpss_jax._post import errors, intervals
from rpss_jax._post.differences import Place, least_evaluations
from rpss_jax._post.intervals import Centre, Intervals, budget_left
from rpss_jax._post.quadratic import Errors, SumOfSquares, Surface
from rpss_jax._post.robust import Loss
from rpss_jax._problem.batch import Batch, in_units, read_batch, units_for
from rpss_jax._problem.host_objective import HostObjective
from rpss_jax._problem.objective import Objective
from rpss_jax._problem.options import Options
from rpss_jax._problem.records import Squares
from rpss_jax._result import Result, charged
from rpss_jax._result.fit import ESTIMATED_SCATTER, FREE, KNOWN_SCATTER, Fit
from rpss_jax._run.blocks import for_all_problems
from rpss_jax._run.evaluator import Evaluator
from rpss_jax._run.runner import Runner, Stage
from rpss_jax._solvers.fitting.handover import for_residuals
from rpss_jax._solvers.solver import Solver
from rpss_jax._status import Status

_BUDGET_SHARE = 4  # At most `max_evals` divided by this is reserved for the error bars.
# The evaluations reserved for the error bars, per variable. A checkpoint records the budget that
# this leaves for the search.
_KEPT_FOR_EACH_VARIABLE = 4
_CLEAR_GAIN = 0.01  # A point that lowers the sum by this fraction shows that a fit has stalled.


@dataclasses.dataclass(frozen=True)
class Fitting(Kind):
    """The kind of problem that minimizes a sum of squares, and gets standard errors.

    The array fields have an axis of problems.
    """

    absolute: bool = False  # Whether the residuals' variance is known to be 1.
    points: AnyArray = None  # The number of residuals that count, or None if all do.
    invalid: AnyArray = None  # Whether the problem's data cannot be fitted.
    # Other residuals, whose Jacobian gives the covariance. Poisson fits have them.
    information: Callable[..., Any] | None = None
    # Whether the search's own Jacobian is too inaccurate to stand in for that of `information`.
    doubted: AnyArray = None
    labels: tuple[str, ...] = ()  # The names of positional parameters.
    sizes: AnyArray = None  # The scale of the residuals, if it is known from the data.

    def scaled(self, batch: Batch, runner: Runner) -> Batch:
        """Mark the problems that cannot be fitted, and rescale residuals that are far from 1."""
        objective = batch.objective
        sizes = self.sizes
        if self.points is not None:  # An invalid problem gets no budget, and so no later stage.
            valid = batch.region.valid & ~self.invalid & (self.points > 0)
            if not is_traced(valid) and valid.all():
                valid = batch.region.valid
            batch = dataclasses.replace(batch, region=batch.region._replace(valid=valid))
        if self._measures_sizes(batch):
            sizes = _sizes_at_the_start(batch, runner)
        elif sizes is None and isinstance(objective, HostObjective) and batch.sizes.problems == 1:
            sizes = objective.early[0].evaluation.largest_residual[None]
        if sizes is None:
            return batch
        sizes = jax.lax.stop_gradient(sizes) if is_traced(sizes) else sizes
        return in_units(batch, units_for(sizes, batch.layout.dtype))

    def stages(self, method: Solver, batch: Batch) -> tuple[Solver, ...]:
        """Return the solvers that `method` stands for in a least-squares problem."""
        objective = batch.objective
        frugal = not isinstance(objective, Objective) or objective.observable
        has_jacobian = objective.shapes.jacobian is not None
        precision = objective.precision if isinstance(objective, Objective) else 0.0
        return for_residuals(method, batch.layout.size, has_jacobian, frugal, precision)

    def reserve(self, batch: Batch, options: Options) -> int:
        """Return the evaluations to keep for the errors. Raise if a lone curve lacks points."""
        dof = self._dof(batch)
        if self.points is not None and not (options.batched or is_traced(dof)) and dof[0] < 0:
            raise ValueError(
                f"`ydata` has too few points: {self.points[0]} that are not NaN or masked, for "
                f"{self.points[0] - dof[0]} free parameters."
            )
        return _reserve(batch)

    def finish(self, flat: Result, batch: Batch, options: Options, runner: Runner) -> Fit:
        """Return the search's result as a `Fit`, with standard errors and the final status."""
        problems = batch.sizes.problems
        if self._measures_sizes(batch):
            flat = charged(flat, np.ones(problems, np.int32))
        fixed = flat
        if runner.traced:
            fixed, batch = jax.lax.stop_gradient((flat, batch))
        dof = self._dof(batch)
        dof = array_module([dof, flat.fun]).broadcast_to(dof, problems)
        found, unfinished = self._errors(fixed, dof, batch, options, runner)

        module = array_module([found.spent, flat.fun])
        status = flat.status
        success = flat.success
        if runner.traced or found.spent.any() or unfinished.any():
            flat = charged(flat, found.spent)
            status = module.where(found.is_beaten, np.int32(Status.STALLED), status)
            status = runner.status(status, unfinished)
            success = success & ~found.is_beaten
        if self.points is not None:
            is_unfit = (dof < 0) | self.invalid
            if is_traced(is_unfit) or is_unfit.any():
                status = module.where(dof < 0, np.int32(Status.TOO_FEW_POINTS), status)
                status = module.where(self.invalid, np.int32(Status.INVALID_DATA), status)
                success = success & ~is_unfit
        known: dict[str, Any] = vars(flat) | {"status": status, "success": success, "_spread": None}
        known["flat"] = found.flat
        return Fit(
            **known,
            stderr=found.errors.stderr,
            covariance=found.errors.covariance,
            _correlation=found.errors.correlation if _loses_correlations(found.errors) else None,
            dof=dof,
            _marks=found.errors.marks,
            _labels=self.labels,
            _likelihood=self.likelihood(options),
        )

    def likelihood(self, options: Options) -> str:
        """Return how the sum of squares gives the likelihood, as `Fit.aic` needs to know."""
        if getattr(options.record, "loss", None) != "linear":
            return ""
        return KNOWN_SCATTER if self.absolute else ESTIMATED_SCATTER

    def scales(self, batch: Batch, record: Squares) -> tuple[AnyArray, AnyArray]:
        """Return the factor by which each problem's residuals are multiplied, and its `f_scale`."""
        dtype = batch.layout.dtype
        units = np.ones(1, dtype) if batch.units is None else batch.units
        return units, units * array_module([record.f_scale]).asarray(record.f_scale, dtype)

    def _errors(
        self, flat: Result, dof: AnyArray, batch: Batch, options: Options, runner: Runner
    ) -> tuple[errors.Measured, AnyArray]:
        """Return each problem's errors, and a mask of those that a stop left unmeasured.

        The sources are tried in order: the search's last Jacobian, JAX's Jacobian if `jac=True`,
        and finite differences.
        """
        record = options.record
        space = batch.region.space
        size = batch.layout.size
        assert isinstance(record, Squares)
        module = array_module([flat.fun, dof])
        dtype = batch.layout.dtype
        units, f_scale = self.scales(batch, record)
        deviation = units if record.loss == "linear" else np.ones(1, dtype)
        if record.loss == "linear" and not self.absolute:
            with np.errstate(all="ignore"):
                deviation = module.where(dof > 0, module.sqrt(flat.fun / dof.astype(dtype)), np.inf)
        place = Place(flat.x, space.lower, space.upper, space.fine)
        answer = errors.Answer(place, flat.flat, deviation)
        # The step scale is used only for finite differences, so it need not be transferred here.
        given = answer._replace(place=place._replace(scale=np.zeros((1, size), dtype)))
        known, lacks = for_all_problems(
            errors.from_the_search,
            (space.bounded,),
            batch.sizes.problems,
            (given, *self._known_spread(flat, batch, record)),
        )
        nowhere = np.zeros(len(lacks), bool)
        found = errors.Measured(known, flat.flat, nowhere, nowhere, np.zeros(len(lacks), np.int32))
        if not (runner.traced or lacks.any()):
            return found, nowhere

        if self.information is not None:
            with runner.supervisor.compiling():
                batch = _of_other_residuals(self.information, batch, options, runner.traced)
        lacks = lacks & module.isfinite(flat.fun) & (flat.status != np.int32(Status.INTERRUPTED))
        sigma = units if self.absolute else units * np.nan
        allowed = budget_left(flat, batch)
        to_beat = self._to_beat(flat, batch).astype(dtype)
        request = errors.Request(answer, allowed, dof.astype(np.int32), f_scale, sigma, to_beat)
        unfinished = nowhere
        earlier = found.spent
        if record.jacobian and record.loss == "linear":
            exact = errors.FromJaxsJacobian(space.bounded)
            found, unfinished = runner.run(exact, batch, request, lacks & (allowed > 0), found)
            lacks = found.has_failed
            earlier = found.spent
            request = request._replace(allowed=allowed - earlier)
            found = found._replace(spent=0 * earlier)
        lacks = lacks & (request.allowed >= least_evaluations(size))
        stage = errors.FromDifferences(space.bounded, record.loss)
        found, left = runner.run(stage, batch, request, lacks, found)
        return found._replace(spent=found.spent + earlier), unfinished | left

    def _measures_sizes(self, batch: Batch) -> bool:
        """Return whether an extra evaluation at the start measures the scale of the residuals."""
        return self.sizes is None and isinstance(batch.objective, Objective) and _reserve(batch) > 0

    def _to_beat(self, flat: Result, batch: Batch) -> AnyArray:
        """Return the sum below which a point disproves each fit's success, or 0 for no test."""
        module = array_module([flat.fun])
        ftol = batch.region.space.ftol
        margin = _CLEAR_GAIN if ftol is None else module.maximum(_CLEAR_GAIN, 4 * ftol)
        is_claimed = flat.success & (self.information is None and not batch.sizes.has_target)
        return module.where(is_claimed, flat.fun * (1 - margin), 0)

    def _known_spread(self, flat: Result, batch: Batch, record: Squares) -> tuple:
        """Return the spreads from the search's last Jacobians, and which of them are unreliable.

        A spread is the form in which `_post/errors.py` holds a covariance.
        """
        # With `log`, the search's Jacobian is with respect to the logarithms, so it is of no use.
        if flat._spread is None or batch.region.space.coding is not None or record.loss != "linear":
            return np.full((1, batch.layout.size**2), np.nan, flat.x.dtype), np.zeros(1, bool)
        return flat._spread, np.zeros(1, bool) if self.doubted is None else self.doubted

    def _dof(self, batch: Batch) -> AnyArray:
        """Return each problem's degrees of freedom: its points minus its free parameters."""
        residuals: Any = batch.objective.shapes.residuals
        points = len(residuals) if self.points is None else self.points
        return points - batch.region.space.free.sum(axis=-1)


class _Size(NamedTuple):
    """Each problem's largest residual at its first point, and the evaluations used to find it."""

    largest: AnyArray
    spent: AnyArray


@dataclasses.dataclass(frozen=True)
class _LargestResidual(Stage):
    """The stage that evaluates each problem at one point, to learn the scale of its residuals."""

    name = "scaling"
    break_even = 2**12

    def numbers(self, size: int, evaluated: int) -> int:
        return size + evaluated

    def __call__(self, evaluate: Evaluator, given: AnyArray) -> _Size:
        module = array_module([given])
        problems = module.arange(len(given), dtype=np.int32)
        largest = evaluate(given[:, :1], problems, "largest_residual")[:, 0]
        return _Size(largest, module.ones_like(problems))


def _sizes_at_the_start(batch: Batch, runner: Runner) -> AnyArray:
    """Return each problem's largest residual at its first point, which takes one evaluation."""
    if runner.traced:
        batch = jax.lax.stop_gradient(batch)
    unknown = _Size(np.zeros(1, batch.layout.dtype), np.zeros(1, np.int32))
    return runner.run(_LargestResidual(), batch, batch.region.points, True, unknown)[0].largest


def _loses_correlations(found: Errors) -> bool:
    """Return whether some covariance may overflow or underflow, though its errors do not."""
    if is_traced(found.stderr):
        return True
    stderr = np.asarray(found.stderr)
    limits = np.finfo(found.stderr.dtype)
    least, most = (limits.tiny / limits.eps) ** 0.5, limits.max**0.5
    return bool(((stderr < least) | ((stderr > most) & (found.marks == FREE))).any())


def _of_other_residuals(
    fun: Callable[..., Any], batch: Batch, options: Options, traced: bool
) -> Batch:
    """Return the problems of `batch` with their residuals, equally many, computed by `fun`."""
    other = read_batch(fun, options, traced)
    if isinstance(other.objective, HostObjective):
        assert isinstance(batch.objective, HostObjective)
        shapes = batch.objective.shapes
        workers = batch.objective.map
        objective = dataclasses.replace(other.objective, shapes=shapes, map=workers)
        other = dataclasses.replace(other, objective=objective)
    elif not traced:
        other = on_the_device(other, options.mesh)
    return in_units(jax.lax.stop_gradient(other) if traced else other, batch.units)


def _reserve(batch: Batch) -> int:
    """Return the evaluations to keep for the error bars, or 0 if the budget is too small."""
    cost = _KEPT_FOR_EACH_VARIABLE * batch.layout.size
    return cost if _BUDGET_SHARE * cost <= batch.sizes.max_evals else 0


@dataclasses.dataclass(frozen=True)
class Profiled(Fitting):
    """A least-squares fit that ends with profile intervals at a confidence `level`.

    If `level` is None, it behaves exactly like `Fitting`.
    """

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
        quantile = intervals.normal(self.level)
        if not self.absolute:
            student = intervals.student(self.level, fit.dof)
            quantile = array_module([student]).where(fit.dof > 0, student, np.inf)
            # Data that are all zero have no scatter, whatever tiny residuals the fit has left.
            if self.sizes is not None:
                is_blank = (self.sizes == 0) & (fit.dof > 0)
                quantile = array_module([is_blank, quantile]).where(is_blank, 0, quantile)
        stage = _OfSquares(tuple(batch.region.space.log.tolist()), record.loss, self.absolute)
        scales = _Scales(*self.scales(batch, record), fit.dof)
        fit = intervals.with_intervals(
            fit, batch, runner, [(stage, True)], self.level, quantile, scales
        )
        return dataclasses.replace(fit, x=whole.x, fun=whole.fun)  # These carry the derivatives.


class _Scales(NamedTuple):
    """The quantities needed to estimate the scatter of each problem's residuals."""

    unit: AnyArray  # The factor by which the residuals are multiplied.
    f_scale: AnyArray  # The scale of the robust loss, multiplied by the same factor.
    dof: AnyArray


@dataclasses.dataclass(frozen=True)
class _OfSquares(Intervals):
    """The stage that profiles a sum of squares, divided by the variance of its residuals."""

    loss: str
    absolute: bool  # Whether the variance of the residuals is known.

    def surface(self, evaluate: Evaluator, centre: Centre) -> tuple[Surface, Centre, int]:
        module = array_module([centre.x])
        unit, f_scale, dof = centre.more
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
