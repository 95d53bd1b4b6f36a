"""The driver of a global fit, which fits many curves that have some parameters in common.

Joint Levenberg-Marquardt steps in all the parameters do most of the work. A preliminary search
precedes them if the method is global or some parameters are linear. In a plain call, the ordinary
solver takes over what they leave unfinished: the shared parameters if those stall, and the own (not
shared) parameters of any curve that has not converged or fits poorly.
"""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rpss_jax._api.fits import first_search, shared_result
from rpss_jax._api.fits.ending import Profiled
from rpss_jax._api.fits.entries import Entries
from rpss_jax._api.fits.global_fit import GlobalFit
from rpss_jax._api.fits.joint_descent import Ended, SavedPoint
from rpss_jax._api.fits.linear import Projection
from rpss_jax._api.solve import check_the_ways_to_run, refuse_under_a_trace, solve
from rpss_jax._base import modes
from rpss_jax._base.warn import warn
from rpss_jax._jax import interfaces
from rpss_jax._post.joint import JointState
from rpss_jax._post.quadratic import diagonal
from rpss_jax._problem.layout import is_numeric
from rpss_jax._problem.options import Options
from rpss_jax._problem.region import is_count
from rpss_jax._result.fit import Fit
from rpss_jax._run import interrupts
from rpss_jax._run.checkpoints.identity import digest
from rpss_jax._run.mesh import read_mesh
from rpss_jax._run.watch import asks_to_stop, progress_bar
from rpss_jax._solvers.names import read_method
from rpss_jax._solvers.one_stage import LevenbergMarquardt
from rpss_jax._status import Status

_NOT_WITH_SHARED = ("target", "history", "polish")
_SIGNIFICANT_CHANGE = 0.05  # The smallest change in χ² that counts as significant.
# A curve may be in a wrong local minimum if its mean squared residual exceeds the median curve's
# both by this factor and by this many standard deviations of its sampling distribution.
_POOR_FACTOR = 3
_POOR_DEVIATIONS = 8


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
    """Fit all the curves at once, with the parameters in `names` common to all of them.

    Args:
        residuals: Returns one curve's residuals, given the parameters, `x`, `y` and `sigma`.
        projection: Solves for the linear parameters, or None if there are none.
        entries: The model's parameters.
        options: The call's keywords, with the data as `args`.
        kind: The settings for the errors and the intervals.
        names: The names of the shared parameters.
        lead: The shape of the curves' axes, as the user gave them.
        shared_priors: The number of priors on shared parameters.

    Returns:
        The `Fit` as the user sees it.
    """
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


class _PlainCall:
    """A global fit outside any trace, with its fallbacks, checkpoint, progress bar and callback."""

    def __init__(self, fit: GlobalFit, projection: Projection | None, show: Callable) -> None:
        self._fit = fit
        self._projection = projection
        self._show = show
        self._saved = _checkpoint(fit)
        self._bar = (
            fit.stack.enter_context(progress_bar(unit=" steps")) if fit.options.progress else None
        )
        self._best: JointState | None = None

    def run(self) -> Fit:
        """Return the finished fit, or the best point so far if the call is stopped early."""
        descent = self._fit.descent
        status = Status.INTERRUPTED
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
        """Descend, refit suspect curves, and retry from a search if that does not converge."""
        fit = self._fit
        if saved := self._saved and self._saved.load():
            start = saved[0]
            fit.descent.charge(saved[1] - fit.kind.spent)
        else:
            start = fit.first_point(self._projection)
        state = self._descended(start)
        if isinstance(read_method(fit.options.method), LevenbergMarquardt):
            return shared_result.finished(fit, state, None)
        state, curve_status = self._with_curves_refitted(state)
        result = shared_result.finished(
            fit, state, curve_status, is_last=fit.search_status is not None
        )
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
        """Return the state with the lowest sum of squares so far, or None before the first step."""
        states = [each for each in (self._fit.descent.latest, self._best) if each is not None]
        return min(states, key=lambda state: state.model.value.sum(), default=None)

    def _watch(self, state: JointState) -> None:
        """Report a step to the checkpoint, progress bar and callback. Raise `Ended` to stop."""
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
        """Refit the suspect curves with the ordinary solver, holding the shared parameters fixed.

        With a global method, every curve is refitted. Returns the state after that, and that
        solver's status for the curves that had still not converged, or None if it got none.
        """
        fit = self._fit
        is_used = self._fit.descent.problem.is_used
        doubtful = is_used & (_doubtful_curves(fit, state) | first_search.is_global(fit.options))
        if not doubtful.any() or fit.shared.all():
            return state, None
        start = np.where(fit.shared, state.x, fit.region.points[:, 0])
        x, values, _ = self._refitted(start, doubtful, fit.options)
        variance = np.median(state.model.value[is_used] / fit.kind.points[is_used])
        margin = _SIGNIFICANT_CHANGE * np.nan_to_num(variance, posinf=0) + 4 * state.model.rounding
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
        fit = self._fit
        layout = self._fit.layout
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
    """Return which curves are unconverged, do not depend on a free parameter, or fit poorly."""
    is_used = fit.descent.problem.is_used
    points = np.maximum(fit.kind.points, 1)
    squares = state.model.value / points
    factor = np.maximum(_POOR_FACTOR, 1 + _POOR_DEVIATIONS * np.sqrt(2 / points))
    is_poor = ~(squares <= factor * np.median(squares[is_used]) + state.model.rounding)
    is_free = (fit.box.lower < fit.box.upper) & ~fit.shared
    ignores = (is_free & (diagonal(state.model.curvature) == 0)).any(axis=1)
    return state.is_unsettled | is_poor | ignores


def _checkpoint(fit: GlobalFit) -> SavedPoint | None:
    """Return the checkpoint, with digests that identify this fit, or None if there is no path."""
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
