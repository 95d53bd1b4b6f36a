"""A global fit: many curves with some parameters in common.

Joint Levenberg-Marquardt steps do most of the work. A first search comes before them if the call is
global or has linear parameters. In a plain call, the ordinary solver takes over what they leave
unfinished: the shared parameters if those stall, and any curve whose own parameters are in doubt.
"""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rpss_jax._api.fits import first_search, shared_result
from rpss_jax._api.fits.ending import Profiled
from rpss_jax._api.fits.entries import Entries
from rpss_jax._api.fits.joint_descent import Clock, Ended, JointDescent, SavedPoint
from rpss_jax._api.fits.linear import Projection
from rpss_jax._api.solve import check_the_ways_to_run, refuse_under_a_trace, solve
from rpss_jax._base import modes
from rpss_jax._base.arrays import AnyArray, array_module, is_traced
from rpss_jax._base.warn import warn
from rpss_jax._jax import interfaces
from rpss_jax._post import intervals
from rpss_jax._post.all_curves import InJax, OnTheHost, Split
from rpss_jax._post.joint import JointState, Problem
from rpss_jax._post.quadratic import diagonal
from rpss_jax._problem.batch import read_batch, read_budget
from rpss_jax._problem.bounds import with_sides
from rpss_jax._problem.layout import Layout, is_numeric
from rpss_jax._problem.objective import Objective
from rpss_jax._problem.options import Checks, Options
from rpss_jax._problem.records import Squares
from rpss_jax._problem.region import Region, is_count, read_region
from rpss_jax._result.fit import Fit
from rpss_jax._run import interrupts
from rpss_jax._run.checkpoints.identity import digest
from rpss_jax._run.evaluator import PlainEvaluator
from rpss_jax._run.mesh import read_mesh
from rpss_jax._run.processes import with_workers
from rpss_jax._run.watch import asks_to_stop, progress_bar
from rpss_jax._solvers.names import read_method
from rpss_jax._solvers.one_stage import LevenbergMarquardt
from rpss_jax._status import Status

_NOT_WITH_SHARED = ("target", "history", "polish")
_TOLERANCES = {4: 1e-6, 8: 1e-9}  # of χ², by the bytes in a number
_CLEAR = 0.05  # A change in χ² that counts.
# A curve may be in a wrong minimum if its mean square is above the median by this factor, and by so
# many standard deviations of chance.
_POOR_FACTOR, _POOR_DEVIATIONS = 3, 8


def read_flat_region(options: Options) -> tuple[Layout, Region]:
    """Return the layout of the parameters, and their flat guesses and bounds."""
    options = dataclasses.replace(options, starts=None) if is_count(options.starts) else options
    return read_region(with_sides(options), {}, Checks())


def fit_shared(
    residuals: Callable[..., Any],
    projection: Projection | None,
    entries: Entries,
    options: Options,
    kind: Profiled,
    names: tuple[str, ...],
    lead: tuple[int, ...],
    shared_priors: int,
) -> Fit:
    """Fit all the curves at once, with the parameters of these `names` in common."""
    for name in _NOT_WITH_SHARED:
        if options[name] is not None and options[name] is not False:
            raise ValueError(f"A fit with `shared` takes no `{name}`.")
    traced = interfaces.is_transformed((options.x0, options.args))
    check_the_ways_to_run(options, None if options.mesh is None else read_mesh(options.mesh))
    if traced:
        refuse_under_a_trace(options)
    if traced and kind.level is not None:
        raise ValueError("With `shared`, `intervals` need a plain call, outside `jit` and `grad`.")
    with contextlib.ExitStack() as stack, modes.ordinary(), np.errstate(all="ignore"):
        fit = GlobalFit(residuals, entries, options, kind, entries.mask(names), traced, stack)
        fit.prepare(shared_priors)
        show = functools.partial(shared_result.presented, fit=fit, names=names, lead=lead)
        if traced:
            state = fit.descent.run(fit.first_point(projection))
            return show(shared_result.finished(fit, state, None))
        return show(_PlainCall(fit, projection, show).run())


@dataclasses.dataclass
class GlobalFit:
    """One call's problem, and the means to evaluate it."""

    residuals: Callable[..., Any]
    entries: Entries
    options: Options
    kind: Profiled
    shared: np.ndarray
    traced: bool
    stack: contextlib.ExitStack

    def prepare(self, shared_priors: int) -> None:
        """Read the guesses and bounds, and set up the descent."""
        options, kind, shared = self.options, self.kind, self.shared[None, :]
        self.layout, region = read_flat_region(options)
        self.region = region = _with_common_values(region, self.shared, len(kind.points))
        space, dtype = region.space, self.layout.dtype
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
        if self.traced:  # The answer gets its derivative afterwards, from the conditions there.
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
        """Return what evaluates these `residuals` for all the curves."""
        options, dtype = self._without_jacobian, self.layout.dtype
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
        """Return the guess, or else what a first search makes of it."""
        guess = self.region.points[:, 0]
        if projection is not None or is_rescue or first_search.is_global(self.options):
            options, problem = self.remaining(1), self.descent.problem
            with self.clock.paused():  # That search leaves its own compiling out of its limit.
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
            guess, self.search_status = start.x, start.status
        return jax.lax.stop_gradient(guess) if self.traced else guess

    search_status: AnyArray = None

    def remaining(self, problems: int) -> Options:
        """Return the options with what is left of the budget, for each of so many problems."""
        options, budget = self.options, self.descent.budget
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


class _PlainCall:
    """The descents of a plain call, with its fallbacks, and whatever watches it."""

    def __init__(self, fit: GlobalFit, projection: Projection | None, show: Callable) -> None:
        self._fit, self._projection, self._show = fit, projection, show
        self._saved = _checkpoint(fit)
        self._bar = (
            fit.stack.enter_context(progress_bar(unit=" steps")) if fit.options.progress else None
        )
        self._best: JointState | None = None

    def run(self) -> Fit:
        descent, status = self._fit.descent, Status.INTERRUPTED
        with interrupts.catching(lambda: descent.spent > self._fit.kind.spent):
            try:
                return self._finished()
            except Ended as ended:
                status = ended.status
            finally:
                if self._saved is not None and (best := self._lowest()) is not None:
                    self._saved.save(best.x, int(descent.spent))
        guess = self._fit.region.points[:, 0]
        best = self._lowest() or JointState.at(guess, self._fit.box.sizes)
        return shared_result.so_far(self._fit, best, status)

    def _finished(self) -> Fit:
        fit = self._fit
        if saved := self._saved and self._saved.load():
            start = saved[0]
            fit.descent.charge(saved[1] - fit.kind.spent)
        else:
            start = fit.first_point(self._projection)
        state = self._descended(start)
        if isinstance(read_method(fit.options.method), LevenbergMarquardt):
            return shared_result.finished(fit, state, None)
        state, verdict = self._with_curves_refitted(state)
        result = shared_result.finished(fit, state, verdict, is_last=fit.search_status is not None)
        if result.status == Status.CONVERGED or fit.search_status is not None:
            return result
        self._descended(fit.first_point(None, is_rescue=True))
        assert self._best is not None
        return shared_result.finished(fit, *self._with_curves_refitted(self._best))

    def _descended(self, x: np.ndarray) -> JointState:
        """Descend from `x`, and return the state at which that descent ended."""
        state = self._fit.descent.run(x, watch=self._watch)
        self._best = self._lowest()
        return state

    def _lowest(self) -> JointState | None:
        states = [each for each in (self._fit.descent.latest, self._best) if each is not None]
        return min(states, key=lambda state: state.model.value.sum(), default=None)

    def _watch(self, state: JointState) -> None:
        fit = self._fit
        if fit.search_status is not None and fit.search_status in (
            Status.INTERRUPTED,
            Status.MAX_TIME,
        ):
            raise Ended(Status(int(fit.search_status)))
        if self._saved is not None:
            self._saved.save(state.x, int(fit.descent.spent), only_if_due=True)
        if self._bar is not None:
            self._bar.set_postfix_str(f"best={state.model.value.sum() * fit.unit**2:.6g}", False)
            self._bar.update()
        if (callback := fit.options.callback) is not None:
            so_far = self._show(shared_result.so_far(fit, state, Status.RUNNING))
            if asks_to_stop(callback, so_far):
                raise Ended(Status.STOPPED)

    def _with_curves_refitted(self, state: JointState) -> tuple[JointState, Status | None]:
        """Give the doubtful curves to the ordinary solver, with the shared parameters fixed.

        Returns the state after that, and that solver's verdict on the curves that did not settle.
        """
        fit, is_used = self._fit, self._fit.descent.problem.is_used
        doubtful = is_used & (_doubtful_curves(fit, state) | first_search.is_global(fit.options))
        if not doubtful.any() or fit.shared.all():
            return state, None
        start = np.where(fit.shared, state.x, fit.region.points[:, 0])
        x, values, _ = self._refitted(start, doubtful, fit.options)
        variance = np.median(state.model.value[is_used] / fit.kind.points[is_used])
        margin = _CLEAR * np.nan_to_num(variance, posinf=0) + 4 * state.model.rounding
        if (is_lower := doubtful & (values < state.model.value - margin)).any():
            state = self._descended(np.where(is_lower[:, None], x, state.x))
        if not state.is_unsettled.any():
            return state, None
        local = dataclasses.replace(
            fit.options, method=first_search.local_method(fit.options), starts=None
        )
        x, values, status = self._refitted(state.x, state.is_unsettled, local)
        failed = np.flatnonzero(state.is_unsettled & (status != Status.CONVERGED))
        if (is_lower := state.is_unsettled & (values < state.model.value - margin)).any():
            state = self._descended(np.where(is_lower[:, None], x, state.x))
        if not len(failed):
            return state, Status.CONVERGED
        warn(
            f"The own parameters of {len(failed):,} of the curves did not converge, first those of "
            f"number {failed[0]}."
        )
        return state, Status(status[failed[0]])

    def _refitted(self, start: np.ndarray, wanted: np.ndarray, options: Options) -> tuple:
        """Return the parameters, sums and statuses of ordinary fits of the `wanted` curves."""
        fit, layout = self._fit, self._fit.layout
        if fit.descent.left < 2 * fit.descent.cost:
            raise Ended(Status.MAX_EVALS)
        options = dataclasses.replace(
            fit.remaining(2 * len(start)),
            method=options.method,
            starts=options.starts if is_count(options.starts) else None,
            x0=layout.unflatten(start),
            fixed=layout.unflatten(fit.shared | ~fit.region.space.free[0], cast=False),
            axes={**fit.options.axes, "x0": 0},
        )
        kind = dataclasses.replace(fit.kind, invalid=~wanted, level=None, spent=0, information=None)
        with fit.clock.paused():
            fits = solve(fit.residuals, options, kind)
        fit.descent.charge(fits.nfev.sum(dtype=np.int64))
        for status in (Status.INTERRUPTED, Status.MAX_TIME):
            if (fits.status == status).any():
                raise Ended(status)
        x = np.concatenate(layout.flatten("x", fits.x, (0,)), axis=1)
        values = np.asarray(fits.fun, float) / float(fit.unit) ** 2
        return x, values, np.where(fits.success, Status.CONVERGED, fits.status)


def _doubtful_curves(fit: GlobalFit, state: JointState) -> np.ndarray:
    """Return which curves have not settled, ignore a parameter, or fit far worse than most."""
    is_used, points = fit.descent.problem.is_used, np.maximum(fit.kind.points, 1)
    squares = state.model.value / points
    factor = np.maximum(_POOR_FACTOR, 1 + _POOR_DEVIATIONS * np.sqrt(2 / points))
    is_poor = ~(squares <= factor * np.median(squares[is_used]) + state.model.rounding)
    is_free = (fit.box.lower < fit.box.upper) & ~fit.shared
    ignores = (is_free & (diagonal(state.model.curvature) == 0)).any(axis=1)
    return state.is_unsettled | is_poor | ignores


def _with_common_values(region: Region, shared: np.ndarray, count: int) -> Region:
    """Return the region with a row for each curve, in which all agree on the shared parameters."""
    module, space = array_module(jax.tree.leaves(region)), region.space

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
    if not is_used.any() or points < free:
        raise ValueError(
            f"`ydata` has too few points: {points} that can be used, for {free} free parameters."
        )
    if not is_used.all():
        warn(
            f"{np.count_nonzero(~is_used):,} of the curves, first number {is_used.argmin()}, have "
            "invalid data or too few points. They are left out, and their own parameters are NaN."
        )


def _checkpoint(fit: GlobalFit) -> SavedPoint | None:
    if (path := fit.options.checkpoint) is None:
        return None
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`checkpoint` must be a path, but it is {path!r}.")
    parts = {
        "the data": [np.asarray(a) for a in jax.tree.leaves(fit.options.args) if is_numeric(a)],
        "`p0`": fit.region.points,
        "the bounds": (fit.region.space.lower, fit.region.space.upper),
        "`shared`": fit.shared,
        "`loss`": fit.options.record.settings["`loss`"],
    }
    return SavedPoint(Path(path).absolute(), {name: digest(part) for name, part in parts.items()})
