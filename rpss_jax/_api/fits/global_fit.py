"""The setup of a global fit: its guesses and bounds, and the evaluators of its curves.

A global fit is one fit of many curves that share some parameters. The remaining parameters are
called a curve's "own".
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rpss_jax._api.fits import first_search
from rpss_jax._api.fits.ending import Profiled
from rpss_jax._api.fits.entries import Entries
from rpss_jax._api.fits.joint_descent import Clock, JointDescent
from rpss_jax._api.fits.linear import Projection
from rpss_jax._base.arrays import AnyArray, array_module, is_traced
from rpss_jax._base.warn import warn
from rpss_jax._post import intervals
from rpss_jax._post.all_curves import InJax, OnTheHost, Split
from rpss_jax._post.joint import Problem
from rpss_jax._problem.batch import read_batch, read_budget
from rpss_jax._problem.bounds import with_sides
from rpss_jax._problem.layout import Layout
from rpss_jax._problem.objective import Objective
from rpss_jax._problem.options import Checks, Options
from rpss_jax._problem.records import Squares
from rpss_jax._problem.region import Region, is_count, read_region
from rpss_jax._run.evaluator import PlainEvaluator
from rpss_jax._run.mesh import read_mesh
from rpss_jax._run.processes import with_workers

_TOLERANCES = {4: 1e-6, 8: 1e-9}  # The default tolerance on χ², by the dtype's size in bytes.


def read_flat_region(options: Options) -> tuple[Layout, Region]:
    """Return the layout of the parameters, and their flat guesses and bounds."""
    options = dataclasses.replace(options, starts=None) if is_count(options.starts) else options
    return read_region(with_sides(options), {}, Checks())


@dataclasses.dataclass
class GlobalFit:
    """The problem of one call with `shared`, and the means to evaluate its curves.

    `prepare` must be called before any other method.
    """

    residuals: Callable[..., Any]
    entries: Entries
    options: Options
    kind: Profiled
    shared: np.ndarray  # A mask of the columns that all the curves have in common.
    traced: bool  # Whether the call is under a JAX transformation.
    stack: contextlib.ExitStack  # Closes worker pools and the progress bar when the call ends.
    search_status: AnyArray = None  # How the first search ended, if there has been one.

    def prepare(self, shared_priors: int) -> None:
        """Read the guesses and bounds, and set up the descent.

        `shared_priors` is the number of priors on shared parameters. Each counts as one data point.
        """
        options = self.options
        kind = self.kind
        shared = self.shared[None, :]
        self.layout, region = read_flat_region(options)
        self.region = region = _with_common_values(region, self.shared, len(kind.points))
        space = region.space
        dtype = self.layout.dtype
        module = array_module([*jax.tree.leaves(region), kind.points])
        own = (space.free & ~shared).sum(axis=1)
        is_used = ~kind.invalid & (kind.points >= module.maximum(own, 1))
        self.points = module.where(is_used, kind.points, 0).sum() + shared_priors
        self.free = module.where(is_used, own, 0).sum() + (space.free & shared)[0].sum()
        if not is_traced(is_used):
            _check_the_points(is_used, int(self.points), int(self.free))

        guess = region.points[:, 0]
        limits = intervals.Limits(space.lower, space.upper, space.fine)
        self.box = intervals.surroundings(guess, 0 * guess, limits, space.log, dtype)[1]
        size = module.where(is_used, kind.sizes, 0).max()
        self.unit = module.where((size > 0) & (size < np.inf), size, 1).astype(dtype)
        dof = (self.points - self.free).astype(dtype)
        tolerance = _TOLERANCES[dtype.itemsize] if space.ftol is None else space.ftol[0] * dof
        problem = Problem(self.box, is_used, dof, module.asarray(tolerance, dtype))
        self.clock = Clock(options.max_time)
        self.curves = self.evaluating(self.residuals)
        constant = self.curves
        if self.traced:  # The answer is differentiated afterwards, by its optimality conditions.
            assert isinstance(constant, InJax)
            problem, operands, unit = jax.lax.stop_gradient((problem, constant.operands, self.unit))
            constant = dataclasses.replace(constant, operands=operands, unit=unit)
        budget = math.inf if options.max_evals is None else read_budget(options.max_evals, 1)
        budget = math.inf if budget >= 2**31 and self.traced else budget
        self.descent = JointDescent(
            constant, self.shared, problem, dtype, self.traced, budget, self.clock, kind.spent
        )
        if self.descent.left < self.descent.cost:
            raise ValueError(
                "With `shared`, `max_evals` counts each curve's evaluations, and must be at least "
                f"{4 * self.descent.cost + kind.spent:,} here."
            )

    def evaluating(self, residuals: Callable[..., Any]) -> InJax | OnTheHost:
        """Return an evaluator of these `residuals` for all the curves, in JAX or on the host."""
        options = self._without_jacobian
        dtype = self.layout.dtype
        if options.on_host or options.eager:
            return OnTheHost(self.plain_evaluator(residuals), self.unit)
        split = Options(
            x0=np.zeros(max(1, np.count_nonzero(~self.shared)), dtype),
            args=(np.zeros(self.shared.sum(), dtype), *options.args),
            axes={"args": (None, *options.axes["args"])},
            record=options.record,
            mesh=options.mesh,
        )
        batch = read_batch(_InParts(residuals, self.entries, self.shared), split, self.traced)
        assert isinstance(batch.objective, Objective)
        mesh = None if options.mesh is None else read_mesh(options.mesh)
        parts = Split(batch.objective, tuple(self.shared.tolist()), 0)
        return InJax(parts, batch.operands, self.unit, self.traced, mesh, self.clock.paused)

    def plain_evaluator(self, residuals: Callable[..., Any]) -> PlainEvaluator:
        """Return an evaluator for which the curves need not agree in their shared parameters."""
        options = dataclasses.replace(self._without_jacobian, mesh=None)
        batch = with_workers(read_batch(residuals, options), options.workers, self.stack)
        return PlainEvaluator(batch, compiling=self.clock.paused)

    def first_point(self, projection: Projection | None, is_rescue: bool = False) -> AnyArray:
        """Return the point at which the joint descent starts.

        That is the guess, unless a preliminary search runs first. One does if there are linear
        parameters, if the method is global, or if `is_rescue` says that a descent has failed.
        """
        guess = self.region.points[:, 0]
        if projection is not None or is_rescue or first_search.is_global(self.options):
            options = self.remaining(1)
            problem = self.descent.problem
            with self.clock.paused():  # That search keeps its own clock, which skips compiling.
                start = first_search.start_of_all_curves(
                    self.residuals,
                    projection,
                    self.entries,
                    options,
                    self.kind,
                    self.region,
                    self.shared,
                    problem.is_used,
                )
            self.descent.charge(start.spent.sum())
            guess = start.x
            self.search_status = start.status
        return jax.lax.stop_gradient(guess) if self.traced else guess

    def remaining(self, problems: int) -> Options:
        """Return the options for a nested search, with the time and the budget that are left.

        The budget is divided among that many `problems`.
        """
        options = self.options
        budget = self.descent.budget
        left = None if budget == math.inf else max(1, int(self.descent.left) // problems)
        seconds = options.max_time and max(self.clock.left, 1e-6)
        quiet = {"callback": None, "checkpoint": None, "progress": False}
        return dataclasses.replace(options, max_evals=left, max_time=seconds, **quiet)  # type: ignore[arg-type]

    @property
    def _without_jacobian(self) -> Options:
        assert isinstance(self.options.record, Squares)
        record = dataclasses.replace(self.options.record, jacobian=False)
        return dataclasses.replace(self.options, record=record)


@dataclasses.dataclass(frozen=True, eq=False)
class _InParts:
    """A curve's residuals as a function of its own parameters, with the shared ones as data."""

    residuals: Callable[..., Any]
    entries: Entries
    shared: np.ndarray

    def __call__(self, own: AnyArray, shared: AnyArray, *data: Any) -> AnyArray:
        parameters = self.entries.assembled((self.shared, shared), (~self.shared, own))
        return self.residuals(parameters, *data)


def _with_common_values(region: Region, shared: np.ndarray, count: int) -> Region:
    """Return the region with a row for each curve, in which all agree on the shared parameters."""
    module = array_module(jax.tree.leaves(region))
    space = region.space

    def common(rows: AnyArray, value: AnyArray) -> AnyArray:
        return module.broadcast_to(module.where(shared, value, rows), (count, *rows.shape[1:]))

    def middle(rows: AnyArray) -> AnyArray:
        return module.sort(rows, axis=0)[len(rows) // 2] if len(rows) > 1 else rows[0]

    lower, upper = space.lower.max(axis=0), space.upper.min(axis=0)
    if module is np and (shared & (lower > upper)).any():
        raise ValueError("The curves' bounds or fixed values of a shared parameter conflict.")
    space = dataclasses.replace(
        space,
        lower=common(space.lower, lower),
        upper=common(space.upper, upper),
        scale=common(space.scale, middle(space.scale)),
        fine=common(space.fine, middle(space.fine)),
    )
    points = common(region.points, module.clip(middle(region.points), lower, upper))
    return region._replace(points=points, space=space)


def _check_the_points(is_used: np.ndarray, points: int, free: int) -> None:
    """Raise if there are too few points for the fit, and warn if some curves are left out."""
    if not is_used.any() or points < free:
        raise ValueError(
            f"`ydata` has too few points: {points} that can be used, for {free} free parameters."
        )
    if not is_used.all():
        warn(
            f"{np.count_nonzero(~is_used):,} of the curves, first number {is_used.argmin()}, have "
            "invalid data or too few points. They are left out, and their own parameters are NaN."
        )
