"""What a fit adds to a search: its solver, and error bars at its end."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rpss_jax._base.trees import AnyArray, array_module, is_traced
from rpss_jax._call.solve import Kind
from rpss_jax._fitting import covariance, errors
from rpss_jax._problem.batch import Batch, read_batch
from rpss_jax._problem.objective import Objective
from rpss_jax._problem.options import Options
from rpss_jax._result import Result
from rpss_jax._result.fit import Fit
from rpss_jax._solvers.fitting.handover import for_residuals
from rpss_jax._solvers.solver import Solver
from rpss_jax._status import Status

_BUDGET_SHARE = 4  # at most one part in so many is kept for the error bars


@dataclasses.dataclass(frozen=True)
class Fitting(Kind):
    """The arrays have an axis of problems."""

    absolute: bool = False  # whether the residuals' variance is known to be 1
    points: AnyArray = None  # how many residuals count, if not all
    invalid: AnyArray = None  # whose data cannot be fitted
    information: Callable[..., Any] | None = None  # residuals whose Jacobian gives the covariance
    doubted: AnyArray = None  # for which the search's own Jacobian cannot stand in for that
    labels: tuple[str, ...] = ()

    def stages(self, method: Solver, batch: Batch) -> tuple[Solver, ...]:
        objective = batch.objective
        frugal = not isinstance(objective, Objective) or objective.observable
        has_jacobian = objective.shapes.jacobian is not None
        return for_residuals(method, batch.layout.size, has_jacobian, frugal)

    def reserve(self, batch: Batch, options: Options) -> int:
        dof = self._dof(batch)
        if self.points is not None and not (options.batched or is_traced(dof)) and dof[0] < 0:
            raise ValueError(
                f"`ydata` has too few points: {self.points[0]} that are not NaN or masked, for "
                f"{self.points[0] - dof[0]} free parameters."
            )
        cost = covariance.evaluations(batch.layout.size)
        return cost if _BUDGET_SHARE * cost <= batch.sizes.max_evals else 0

    def finish(self, flat: Result, batch: Batch, options: Options) -> Fit:
        module, problems = array_module([flat.fun, self.points]), batch.sizes.problems
        fixed, budget = flat, batch.sizes.max_evals
        if is_traced(flat.fun):
            fixed, batch = jax.lax.stop_gradient((flat, batch))
        if batch.region.space.coding is not None:  # the search's Jacobian is of the logarithms
            fixed = dataclasses.replace(fixed, _notes=None)
        measured = batch
        if self.information is not None:
            measured = read_batch(self.information, options, is_traced(flat.fun))
            if fixed._notes is not None:
                notes = module.where(self.doubted[:, None], np.nan, fixed._notes)
                fixed = dataclasses.replace(fixed, _notes=notes)
        counted, unscaled = errors.unscaled_covariance(fixed, measured, budget)
        dof = module.broadcast_to(self._dof(batch), (problems,))
        variance = module.where(dof > 0, fixed.fun / module.maximum(dof, 1), np.inf)
        variance = (module.ones_like(variance) if self.absolute else variance).astype(flat.x.dtype)
        matrix, stderr, marks = errors.marked(unscaled, variance, fixed.x, flat.flat, batch)

        status, success = flat.status, flat.success
        if self.points is not None:
            status = module.where(dof < 0, np.int32(Status.TOO_FEW_POINTS), status)
            status = module.where(self.invalid, np.int32(Status.INVALID_DATA), status)
            success = success & (dof >= 0) & ~self.invalid
        runs = dataclasses.replace(flat.runs, nfev=counted.runs.nfev)
        known: dict[str, Any] = vars(flat) | {"nfev": counted.nfev, "runs": runs, "_notes": None}
        return Fit(
            **known | {"status": status, "success": success},
            stderr=stderr,
            covariance=matrix,
            dof=dof,
            _marks=marks,
            _labels=self.labels,
        )

    def _dof(self, batch: Batch) -> AnyArray:
        residuals: Any = batch.objective.shapes.residuals
        points = len(residuals) if self.points is None else self.points
        return points - batch.region.space.free.sum(axis=-1)
