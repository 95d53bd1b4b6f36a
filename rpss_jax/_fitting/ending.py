"""What a fit adds to a search: its solver, and error bars at its end."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rpss_jax._base.trees import AnyArray, array_module, is_traced
from rpss_jax._call.solve import Kind
from rpss_jax._fitting import errors
from rpss_jax._fitting.differences import Place
from rpss_jax._inference.evaluator import Evaluator
from rpss_jax._problem.batch import Batch, read_batch
from rpss_jax._problem.host_objective import HostObjective
from rpss_jax._problem.objective import Objective
from rpss_jax._problem.options import Options
from rpss_jax._problem.records import Squares
from rpss_jax._problem.units import in_units, units_for
from rpss_jax._result import Result
from rpss_jax._result.charging import charged
from rpss_jax._result.fit import Fit
from rpss_jax._solvers.fitting.handover import for_residuals
from rpss_jax._solvers.solver import Solver
from rpss_jax._status import Status

_BUDGET_SHARE = 4  # at most one part in so many is kept for the error bars
_KEPT_FOR_EACH_VARIABLE = 4  # evaluations. A checkpoint's budget is what this leaves.
_MOST_FOR_ERRORS = 2**30
_CLEAR_GAIN = 0.01  # of the sum


@dataclasses.dataclass(frozen=True)
class Fitting(Kind):
    """The arrays have an axis of problems."""

    absolute: bool = False  # whether the residuals' variance is known to be 1
    points: AnyArray = None  # how many residuals count, if not all
    invalid: AnyArray = None  # whose data cannot be fitted
    information: Callable[..., Any] | None = None  # residuals whose Jacobian gives the covariance
    doubted: AnyArray = None  # for which the search's own Jacobian cannot stand in for that
    labels: tuple[str, ...] = ()
    sizes: AnyArray = None  # of the residuals' terms, if the data tell it

    def scaled(self, batch: Batch) -> Batch:
        objective, sizes = batch.objective, self.sizes
        if self.points is not None:  # what cannot be fitted gets no budget, and so no later stage
            valid = batch.region.valid & ~self.invalid & (self.points > 0)
            batch = dataclasses.replace(batch, region=batch.region._replace(valid=valid))
        if self._measures_sizes(batch):
            sizes = _sizes_at_the_start(batch)
        elif sizes is None and isinstance(objective, HostObjective) and batch.sizes.problems == 1:
            sizes = objective.early[0].evaluation.largest_residual[None]
        if sizes is None:
            return batch
        sizes = jax.lax.stop_gradient(sizes) if is_traced(sizes) else sizes
        return in_units(batch, units_for(sizes, batch.layout.dtype))

    def stages(self, method: Solver, batch: Batch) -> tuple[Solver, ...]:
        objective = batch.objective
        frugal = not isinstance(objective, Objective) or objective.observable
        has_jacobian = objective.shapes.jacobian is not None
        precision = objective.precision if isinstance(objective, Objective) else 0.0
        return for_residuals(method, batch.layout.size, has_jacobian, frugal, precision)

    def reserve(self, batch: Batch, options: Options) -> int:
        dof = self._dof(batch)
        if self.points is not None and not (options.batched or is_traced(dof)) and dof[0] < 0:
            raise ValueError(
                f"`ydata` has too few points: {self.points[0]} that are not NaN or masked, for "
                f"{self.points[0] - dof[0]} free parameters."
            )
        return _reserve(batch)

    def finish(self, flat: Result, batch: Batch, options: Options) -> Fit:
        module, problems = array_module([flat.fun, self.points]), batch.sizes.problems
        if self._measures_sizes(batch):
            flat = charged(flat, np.ones(problems, int))
        fixed, dtype = flat, batch.layout.dtype
        if is_traced(flat.fun):
            fixed, batch = jax.lax.stop_gradient((flat, batch))
        space, record = batch.region.space, options.record
        assert isinstance(record, Squares)

        def each(values: AnyArray, *shape: int) -> AnyArray:
            return module.broadcast_to(values, (problems, *shape))

        sides = (each(side, batch.layout.size) for side in (space.lower, space.upper, space.fine))
        place, dof = Place(fixed.x, *sides), each(self._dof(batch))
        units = each(module.ones((), dtype) if batch.units is None else batch.units)
        spread = self._known_spread(fixed, batch, record)
        lacks = module.isnan(spread[:, 0, 0]) & module.isfinite(fixed.fun)
        lacks &= fixed.status != np.int32(Status.INTERRUPTED)
        left = min(batch.sizes.max_evals, np.iinfo(fixed.nfev.dtype).max) - fixed.nfev
        wanted = errors.Wanted(
            place,
            allowed=module.where(lacks, module.minimum(left, _MOST_FOR_ERRORS), 0).astype(np.int32),
            points=(dof + space.free.sum(axis=-1)).astype(dtype),
            dof=dof.astype(dtype),
            f_scale=units * module.asarray(record.f_scale, dtype),
            sigma=units if self.absolute else units * np.nan,
            to_beat=self._to_beat(fixed, batch),
        )
        if self.information is not None and (is_traced(lacks) or lacks.any()):
            batch = _of_other_residuals(self.information, batch, options, is_traced(flat.fun))
        measured = errors.measure(batch, wanted, record.loss, spread)
        with np.errstate(all="ignore"):
            scatter = module.where(dof > 0, module.sqrt(fixed.fun / wanted.dof), np.inf)
            deviation = units if self.absolute else scatter
            deviation = deviation if record.loss == "linear" else module.ones_like(units)
            found = errors.marked(measured.spread, deviation, place, flat.flat, space.bounded)
        counted = charged(flat, measured.spent) if is_traced(lacks) or lacks.any() else flat
        stalled = module.where(measured.beaten, np.int32(Status.STALLED), flat.status)
        status = module.where(measured.interrupted, np.int32(Status.INTERRUPTED), stalled)
        flat = dataclasses.replace(flat, status=status, success=flat.success & ~measured.beaten)
        status, success = flat.status, flat.success
        if self.points is not None:
            status = module.where(dof < 0, np.int32(Status.TOO_FEW_POINTS), status)
            status = module.where(self.invalid, np.int32(Status.INVALID_DATA), status)
            success = success & (dof >= 0) & ~self.invalid
        runs = dataclasses.replace(flat.runs, nfev=counted.runs.nfev)
        known: dict[str, Any] = vars(flat) | {"nfev": counted.nfev, "runs": runs, "_spread": None}
        return Fit(
            **known | {"status": status, "success": success},
            stderr=found.stderr,
            covariance=found.covariance,
            _correlation=found.correlation,
            dof=dof,
            _marks=found.marks,
            _labels=self.labels,
        )

    def _measures_sizes(self, batch: Batch) -> bool:
        """Whether it evaluates the start for that alone."""
        return self.sizes is None and isinstance(batch.objective, Objective) and _reserve(batch) > 0

    def _to_beat(self, flat: Result, batch: Batch) -> AnyArray:
        module, ftol = array_module([flat.fun]), batch.region.space.ftol
        margin = _CLEAR_GAIN if ftol is None else module.maximum(_CLEAR_GAIN, 4 * ftol)
        is_claimed = flat.success & (self.information is None and not batch.sizes.has_target)
        return module.where(is_claimed, flat.fun * (1 - margin), 0)

    def _known_spread(self, flat: Result, batch: Batch, record: Squares) -> AnyArray:
        """That of the search's last model, where it serves, and otherwise NaN."""
        module, size = array_module([flat.fun, self.points]), batch.layout.size
        shape = len(flat.fun), size, size
        # With `log`, the search's Jacobian is of the logarithms.
        if flat._spread is None or batch.region.space.coding is not None or record.loss != "linear":
            return module.full(shape, np.nan, flat.x.dtype)
        if self.doubted is None:
            return flat._spread.reshape(shape)
        return module.where(self.doubted[:, None], np.nan, flat._spread).reshape(shape)

    def _dof(self, batch: Batch) -> AnyArray:
        residuals: Any = batch.objective.shapes.residuals
        points = len(residuals) if self.points is None else self.points
        return points - batch.region.space.free.sum(axis=-1)


def _sizes_at_the_start(batch: Batch) -> AnyArray:
    """Each problem's largest residual at its first point, which takes one evaluation."""
    if any(map(is_traced, jax.tree.leaves(batch))):
        batch = jax.lax.stop_gradient(batch)
    problems = np.arange(batch.sizes.problems, dtype=np.int32)
    points = batch.region.points[:, 0]
    points = array_module([points]).broadcast_to(points, (len(problems), points.shape[1]))
    return Evaluator(batch)(points, problems, "largest_residual")


def _of_other_residuals(
    fun: Callable[..., Any], batch: Batch, options: Options, traced: bool
) -> Batch:
    """The same problems, with as many residuals from another function."""
    other = read_batch(fun, options, traced)
    if isinstance(other.objective, HostObjective):
        objective = dataclasses.replace(other.objective, shapes=batch.objective.shapes)
        other = dataclasses.replace(other, objective=objective)
    return in_units(jax.lax.stop_gradient(other) if traced else other, batch.units)


def _reserve(batch: Batch) -> int:
    cost = _KEPT_FOR_EACH_VARIABLE * batch.layout.size
    return cost if _BUDGET_SHARE * cost <= batch.sizes.max_evals else 0
