"""The termination status, errors and result of a global fit, once its descent has ended."""

import dataclasses
from typing import Any

import jax
import numpy as np

from rpss_jax._api.fits import shared_intervals
from rpss_jax._api.fits.global_fit import GlobalFit
from rpss_jax._api.fits.joint_descent import widened
from rpss_jax._base.arrays import AnyArray, PyTree, array_module, is_traced
from rpss_jax._post import intervals
from rpss_jax._post.all_curves import InJax, with_derivatives
from rpss_jax._post.differences import Place, by_differences, least_evaluations, norms
from rpss_jax._post.errors import MOST_ERROR
from rpss_jax._post.joint import JointState, total_rounding
from rpss_jax._post.quadratic import Errors, Quadratic, diagonal, marked_errors
from rpss_jax._post.robust import Loss, Scatter
from rpss_jax._post.sharing import eliminated, joint_errors
from rpss_jax._problem.layout import Layout, arrays_on_device
from rpss_jax._problem.records import Squares
from rpss_jax._result import Runs
from rpss_jax._result.fit import Fit
from rpss_jax._result.parameters import FIXED, FREE, UNDETERMINED
from rpss_jax._run.evaluator import repeat_in_numpy
from rpss_jax._status import Status

_SIGNIFICANT_CHANGE = 0.05  # The smallest change in χ² that counts as significant.
_GROWN = 1e3  # An undetermined parameter that exceeds its initial size by this factor has run away.
_MOST_NUMBERS = 2**24  # The most entries in a Jacobian that is measured again.


def finished(
    fit: GlobalFit, state: JointState, of_curves: Status | None, is_last: bool = True
) -> Fit:
    """Return the flat result, with its errors, its termination status and any intervals.

    Args:
        fit: The problem.
        state: The state at which the descent ended.
        of_curves: The ordinary solver's status for the curves that had not converged, or None if it
            was not given any.
        is_last: Whether this is the last attempt. If not, a failure gets no intervals.
    """
    module = array_module([state.x])
    descent = fit.descent
    if not fit.traced:
        state = jax.tree.map(lambda leaf: widened(leaf, np.float64), state)
    scatter = _scatter(fit, state)
    errors = _errors(fit, state, scatter.error)
    is_false_minimum = _sum_fails_to_rise(fit, state, errors, scatter.rise)
    is_undetermined = (errors.marks[0] == UNDETERMINED) & fit.shared
    has_grown = abs(state.x[0]) > _GROWN * descent.problem.box.sizes_at(fit.region.points[:, 0])[0]
    has_no_slope = (diagonal(state.model.curvature) == 0).all()
    is_unsettled = state.is_unsettled.any() & (of_curves is None)
    rules = [
        (~module.isfinite(state.model.value.sum()), Status.NO_FINITE_VALUE),
        ((is_undetermined & has_grown).any(), Status.RUNAWAY),
        (~state.done & (descent.left < descent.cost), Status.MAX_EVALS),
        (has_no_slope & (fit.free > 0), Status.FLAT),
        (~state.has_arrived | is_false_minimum | is_unsettled, Status.STALLED),
    ]
    conditions, statuses = zip(*rules, strict=True)
    otherwise = np.int32(Status.CONVERGED if of_curves is None else of_curves)
    status = module.select(conditions, list(map(np.int32, statuses)), otherwise)
    if fit.kind.level is None or not (is_last or status == Status.CONVERGED):
        return _result(fit, state, errors, status)
    quantile = intervals.normal(fit.kind.level)
    if not fit.kind.absolute:
        dof = np.array(fit.points - fit.free)
        quantile = intervals.student(fit.kind.level, dof) if dof > 0 else np.inf
    points, ends, status = shared_intervals.of(
        fit, state, Status(int(status)), scatter.rise, quantile
    )
    ends = tuple(_without_unused(fit, each) for each in ends)
    points = points.astype(fit.layout.dtype)
    more: dict[str, Any] = {"interval": ends, "_profile": points, "_level": fit.kind.level}
    return dataclasses.replace(_result(fit, state, errors, np.int32(status)), **more)


def so_far(fit: GlobalFit, state: JointState, status: Status) -> Fit:
    """Return the flat result of an unfinished fit, whose errors are NaN."""
    unknown = np.full(state.x.shape, np.nan)
    marks = np.where(fit.box.lower < fit.box.upper, FREE, FIXED).astype(np.int8)
    errors = marked_errors(unknown, np.full(state.model.curvature.shape, np.nan), marks)
    result = _result(fit, state, errors, np.int32(status))
    if fit.kind.level is None:
        return result
    return dataclasses.replace(result, interval=(result.stderr,) * 2, _level=fit.kind.level)


def _scatter(fit: GlobalFit, state: JointState) -> Scatter:
    """Return the scatter of all the residuals together, in the fit's unit."""
    record = fit.options.record
    problem = fit.descent.problem
    curves = fit.descent.curves
    assert isinstance(record, Squares)
    module = array_module([state.x])
    dtype = state.x.dtype
    residuals = module.sqrt(state.model.value)[:, None]
    if record.loss != "linear":
        residuals = module.where(problem.is_used[:, None], curves.residuals(state.x), 0)
        fit.descent.charge(fit.traced * len(state.x))
    sigma = 1 / curves.unit if fit.kind.absolute else np.nan
    given = record.f_scale / curves.unit, fit.points, problem.dof, sigma
    scale, points, dof, sigma = (module.asarray(each, dtype)[None] for each in given)
    found = Loss(record.loss, scale).scatter(residuals.reshape(1, -1), points, dof, sigma)
    # An estimated scatter is at least the rounding error. With no degrees of freedom it is unknown.
    least = np.finfo(fit.layout.dtype).eps * (not fit.kind.absolute)
    is_known = fit.kind.absolute | (problem.dof > 0)
    return Scatter(*(module.where(is_known, module.maximum(a[0], least), np.inf) for a in found))


def _errors(fit: GlobalFit, state: JointState, deviation: AnyArray) -> Errors:
    """Return each curve's errors, for residuals with the standard deviation `deviation`."""
    module = array_module([state.x])
    descent = fit.descent
    model = state.model
    box = descent.problem.box
    residuals = fit.kind.information or fit.residuals
    if fit.kind.information is not None:
        curves = fit.evaluating(residuals)
        if isinstance(curves, InJax) and fit.traced:
            operands, unit = jax.lax.stop_gradient((curves.operands, curves.unit))
            curves = dataclasses.replace(curves, operands=operands, unit=unit)
        model = descent.models(curves, state.x, state.steps, box)
        model = jax.tree.map(lambda leaf: leaf.astype(state.x.dtype), model)
        descent.charge(descent.cost)

    def errors_of(model: Quadratic) -> Errors:
        return joint_errors(eliminated(state.x, model, box, fit.shared), box, fit.shared)

    # The normal matrices were summed in the model's dtype, so allow for that dtype's rounding.
    errors = errors_of(model._replace(floor=model.floor + 4 * np.finfo(fit.layout.dtype).eps))
    if not fit.traced and (errors.marks[0, fit.shared] == UNDETERMINED).any():
        closer = _measured_closely(fit, state, residuals)
        errors = errors if closer is None else errors_of(closer)
    marks = module.where((errors.marks == FREE) & (deviation == np.inf), UNDETERMINED, errors.marks)
    return marked_errors(errors.stderr * deviation, errors.raw_correlation, marks.astype(np.int8))


def _measured_closely(fit: GlobalFit, state: JointState, residuals: Any) -> Quadratic | None:
    """Return quadratic models from a more accurate Jacobian, or None if that costs too much.

    It is the Jacobian that an ordinary fit's errors use. It tries several finite-difference steps,
    and so can tell a strong correlation from a perfect one.
    """
    descent = fit.descent
    count, size = state.x.shape
    dtype = fit.layout.dtype
    allowed = int(min(descent.left / count, 2**30))
    if allowed < least_evaluations(size) or fit.points * size > _MOST_NUMBERS:
        return None
    evaluate = fit.plain_evaluator(residuals)
    space = fit.region.space
    place = Place(state.x.astype(dtype), space.lower, space.upper, space.fine)

    def at(points: np.ndarray, problems: np.ndarray) -> np.ndarray:
        return evaluate(points, problems).astype(float) / fit.unit

    try:
        jacobian = by_differences(at, place, np.full(count, allowed), repeat_in_numpy)[0]
    finally:
        descent.charge(evaluate.spent.sum())
    rows = np.where(descent.problem.is_used[:, None, None], np.nan_to_num(jacobian.rows), 0)
    errors = np.where(norms(rows) > 0, jacobian.errors + place.eps, 0)
    raw = state.model._replace(
        gradient=0 * state.x,
        curvature=rows @ rows.swapaxes(1, 2),
        lengths=np.ones_like(state.x),
        floor=(errors / MOST_ERROR) ** 2,
    )
    return Quadratic.normalized(raw, fit.box.sizes_at(state.x))


def _sum_fails_to_rise(
    fit: GlobalFit, state: JointState, errors: Errors, rise: AnyArray
) -> AnyArray:
    """Return whether the sum fails to rise when a shared parameter moves by a standard error.

    Each shared parameter is moved to both sides, and the others follow as their correlations
    predict. The sum falls, or stays level, if the descent has stopped at a discontinuity of the
    model or far down a valley.
    """
    module = array_module([state.x])
    descent = fit.descent
    box, is_used = descent.problem[:2]
    x = state.x
    disagrees = np.False_
    least = (_SIGNIFICANT_CHANGE * rise**2 + 4 * total_rounding(state.model)).astype(x.dtype)
    # Parameters that have no error stay where they are.
    moves = module.nan_to_num(errors.correlation * errors.stderr[:, None, :], posinf=0, neginf=0)
    for column in np.flatnonzero(fit.shared):
        mark = errors.marks[0, column]
        is_this_column = np.arange(len(fit.shared)) == column
        move = module.where(fit.shared[None, :], moves[:1, column], moves[:, column])
        move = module.where(
            mark == UNDETERMINED, is_this_column[None, :] * box.sizes_at(x) / 4, move
        )
        trials = [box.clip(x + side * move, fit.layout.dtype) for side in (1, -1)]
        changes = [descent.curves.values(trial) - state.model.value for trial in trials]
        rises = module.stack([module.where(is_used, each, 0).sum() for each in changes])
        descent.charge(fit.traced * 2 * len(x))
        is_cut = (abs(move) > module.minimum(x - box.lower, box.upper - x))[0, fit.shared].any()
        is_conclusive = (
            (mark == FREE) & ~is_cut & (least < 2 * _SIGNIFICANT_CHANGE * rise**2) & (rise < np.inf)
        )
        disagrees |= (rises < -least).any() | (
            is_conclusive & (rises < _SIGNIFICANT_CHANGE * rise**2).all()
        )
    return disagrees


def _without_unused(fit: GlobalFit, table: AnyArray, absent: Any = np.nan) -> AnyArray:
    """Return `table` with `absent` in place of the own parameters of the unused curves.

    The table has the shape (curves, n) or (curves, n, n).
    """
    is_used = fit.descent.problem.is_used
    module = array_module([table])
    table = widened(table, fit.layout.dtype)
    if not is_traced(is_used) and is_used.all():
        return table
    is_kept = is_used[:, None] | fit.shared[None, :]
    is_kept = is_kept[:, :, None] & is_kept[:, None, :] if table.ndim == 3 else is_kept
    return module.where(is_kept, table, absent).astype(table.dtype)


def _result(fit: GlobalFit, state: JointState, errors: Errors, status: AnyArray) -> Fit:
    """Build the flat `Fit`, in which every field shaped like the parameters has a row per curve."""
    module = array_module([state.x])
    descent = fit.descent
    dtype = fit.layout.dtype
    unit = descent.curves.unit.astype(state.x.dtype)
    x, fun = state.x.astype(dtype), (state.model.value.sum() * unit * unit).astype(dtype)
    if fit.traced:
        assert isinstance(fit.curves, InJax)
        given = descent.problem.is_used, fit.box, fit.curves.operands
        x, fun = with_derivatives(fit.curves.split, x, fun, *given)
    is_flat = (errors.marks == UNDETERMINED) & (diagonal(state.model.curvature) == 0)
    is_flat = module.where(fit.shared[None, :], is_flat.all(axis=0, keepdims=True), is_flat)
    x = _without_unused(fit, x)
    success = status == np.int32(Status.CONVERGED)
    nfev, steps = (module.asarray(each, int)[()] for each in (descent.spent, descent.steps))
    return Fit(
        x=x,
        fun=fun,
        nfev=nfev,
        nit=steps,
        success=success,
        status=status if fit.traced else Status(int(status)),
        runs=Runs(x, *(module.asarray(each)[None] for each in (fun, nfev, status, success))),
        history=None,
        _scale=(descent.problem.box.sizes / 4).astype(dtype),
        flat=_without_unused(fit, is_flat, False),
        stderr=_without_unused(fit, errors.stderr),
        covariance=_without_unused(fit, errors.covariance),
        dof=fit.points - fit.free,
        _marks=_without_unused(fit, errors.marks, FREE),
        _correlation=_without_unused(fit, errors.correlation),
        _labels=fit.kind.labels,
        _free=fit.free,
        _likelihood=fit.kind.likelihood(fit.options),
    )


def presented(flat: Fit, fit: GlobalFit, names: tuple[str, ...], lead: tuple[int, ...]) -> Fit:
    """Return the result as the user sees it.

    In a dict, a shared parameter has no axes of curves. In an array it is repeated for each.
    """

    def shaped(array: AnyArray) -> AnyArray:
        return array.reshape(lead + array.shape[1:])

    def tree(table: AnyArray, layout: Layout = fit.layout.of_floats, cast: bool = True) -> PyTree:
        whole = layout.unflatten(shaped(table), cast)
        if isinstance(whole, dict):
            whole |= {name: whole[name][(0,) * len(lead)] for name in names}
        return whole

    x, fun = tree(flat.x, fit.layout), flat.fun
    runs = dataclasses.replace(flat.runs, x=jax.tree.map(lambda leaf: leaf[None], x))
    x, fun = (x, fun) if fit.options.on_host or fit.traced else arrays_on_device((x, fun))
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
