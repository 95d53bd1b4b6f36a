"""Standard errors and intervals for `minimize(..., errors=True)`.

The objective is taken to be a negative log-likelihood. After the search, a few damped Newton steps
refine each answer, and the inverse of the last Hessian gives the covariance. The Hessian comes from
JAX where possible, and otherwise from finite differences. The covariance is then checked against
values of the function. If they disagree, a plain call measures the curvature again, with steps of
one standard error.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from rpss_jax._api.solve import Kind
from rpss_jax._base.arrays import AnyArray, array_module
from rpss_jax._base.derivatives import NoDerivative
from rpss_jax._post import intervals
from rpss_jax._post.descent import Descent, Minimum, minimized
from rpss_jax._post.intervals import Centre, Intervals, Limits, normal, read_level
from rpss_jax._post.likelihood import (
    AT_ONE_ERROR,
    NEARBY,
    ByDerivatives,
    ByDifferences,
    cost_of_differences,
    disagrees,
)
from rpss_jax._post.quadratic import (
    Errors,
    Quadratic,
    Surface,
    diagonal,
    errors_of,
    inverted,
    marked_errors,
    on_a_bound,
)
from rpss_jax._problem.batch import Batch, read_batch
from rpss_jax._problem.objective import Objective
from rpss_jax._problem.options import Options
from rpss_jax._problem.records import Gradients, Record
from rpss_jax._result import Result, answering_start, charged
from rpss_jax._result.fit import FIXED, FREE, UNDETERMINED, Fit
from rpss_jax._run.evaluator import Evaluator, where
from rpss_jax._run.plan import memory_of
from rpss_jax._run.runner import Runner, Stage
from rpss_jax._status import Status

_HESSIANS_HELD = 12  # The n-by-n matrices that one problem's Newton steps hold at a time.
_MOST_TICKS = 16  # The limit on the number of Newton steps.
_USUAL_TICKS = 6  # The number of Newton steps for which evaluations are reserved.
# The Hessians that `_OverOneError` measures. Each sets the finite-difference steps of the next.
_WIDE_HESSIANS = 3
_BUDGET_SHARE = 4  # At most `max_evals` divided by this is reserved for the Newton steps.
# Two thresholds on the predicted reduction, in squared standard errors.
_TOLERANCE = 1e-10  # Below this, the Newton steps stop.
_CONFIRMED = 1e-4  # Below this, the point counts as a minimum.
# A search that ended with one of these statuses gets no standard errors.
_WITHOUT_ERRORS = (Status.UNBOUNDED, Status.INVALID_INPUT, Status.STOPPED, Status.INTERRUPTED)


def read_kind(fun: Callable[..., Any], options: Options, errors: Any, level: Any) -> Kind:
    """Check the keywords `errors` and `intervals`, and return the `Kind` that they ask for."""
    if not isinstance(errors, bool | np.bool_):
        raise TypeError(f"`errors` must be True or False, but it is {errors!r}.")
    level = read_level(level)
    if not errors and level is None:
        return Kind()
    record = options.record.values if isinstance(options.record, Gradients) else options.record
    others = {
        "constraints": record.functions,
        "`integrality`": any(map(np.any, jax.tree.leaves(options.integrality))),
        "`noisy`": options.noisy,
    }
    for name in filter(others.get, others):
        raise ValueError(
            f"`{'errors' if errors else 'intervals'}` needs a smooth likelihood within bounds, so "
            f"it cannot go with {name}."
        )
    return Likelihood(fun=fun, level=level)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Likelihood(Kind):
    """The kind of problem whose objective is a negative log-likelihood, and which gets errors."""

    fun: Callable[..., Any]
    level: float | None  # The confidence level of the intervals, or None for no intervals.

    def reserve(self, batch: Batch, options: Options) -> int:
        """Return how many evaluations of each problem to keep for Newton steps and intervals."""
        size = batch.layout.size
        _refuse_if_too_large(batch)
        cost = 1 if isinstance(batch.objective, Objective) else cost_of_differences(size)
        wanted = min(_USUAL_TICKS * cost, batch.sizes.max_evals // _BUDGET_SHARE)
        return wanted + (0 if self.level is None else intervals.reserve(batch, cost))

    def finish(self, flat: Result, batch: Batch, options: Options, runner: Runner) -> Fit:
        """Refine each answer, and return it as a `Fit` with standard errors and any intervals."""
        fixed = flat
        log = tuple(batch.region.space.log.tolist())
        with contextlib.ExitStack() as stack:
            if runner.traced:
                fixed, batch = jax.lax.stop_gradient((flat, batch))
                precise = batch
            else:
                with runner.supervisor.compiling():
                    precise = self._most_precise(batch, options, stack)
            fit, by_differences = _with_errors(fixed, precise, runner, log)
            if self.level is not None:
                stages: list[tuple[Intervals, AnyArray]] = []
                if by_differences is not True:
                    stages.append((_OfALikelihood(log, True), np.logical_not(by_differences)))
                if by_differences is not False:
                    stages.append((_OfALikelihood(log, False), by_differences))
                quantile = normal(self.level)
                fit = intervals.with_intervals(fit, precise, runner, stages, self.level, quantile)
        if not runner.traced:
            return fit
        # Add the refinement as a constant shift, so that the answer keeps its derivative.
        moved = {name: getattr(fit, name) - getattr(fixed, name) for name in ("x", "fun")}
        fun = flat.fun + array_module([flat.fun, moved["fun"]]).nan_to_num(moved["fun"])
        return dataclasses.replace(fit, x=flat.x + moved["x"], fun=fun)

    def _most_precise(self, batch: Batch, options: Options, stack: contextlib.ExitStack) -> Batch:
        """Return `batch` with `fun` traced again: with custom derivatives, in float64 if possible.

        In float32, the rounding of a sum over many events hides a tenth of a standard error. If
        float64 is used, it stays enabled until `stack` is closed.
        """
        if not isinstance(batch.objective, Objective):
            return batch

        def traced_again(dtype: DTypeLike) -> Batch:
            again = Options(
                x0=batch.layout.unflatten(np.ones(batch.layout.size, dtype), cast=False),
                args=options.args,
                seed=np.arange(batch.sizes.problems),
                axes={"args": options.axes.get("args"), "seed": 0},
                record=Record(has_aux=options.has_aux),
            )
            with warnings.catch_warnings(action="ignore"):  # the first trace has given them
                found = read_batch(self.fun, again, transformed=True)
            return dataclasses.replace(
                batch, objective=found.objective, operands=found.operands, layout=found.layout
            )

        # In float64, `fun` would draw different random numbers. Some accelerators lack float64.
        draws = any("random" in name or "threefry" in name for name in batch.objective.operations)
        if batch.layout.dtype == np.float32 and not draws and not batch.objective.observable:
            with contextlib.suppress(Exception), contextlib.ExitStack() as attempt:
                attempt.enter_context(jax.enable_x64(True))
                attempt.enter_context(jax.numpy_dtype_promotion("standard"))
                wide = traced_again(np.float64)
                if jax.device_put(np.float64(1)).dtype == np.float64:
                    stack.push(attempt.pop_all())
                    return wide
        return traced_again(batch.layout.dtype)


def _refuse_if_too_large(batch: Batch) -> None:
    """Raise a `ValueError` if the Hessians and covariances would not fit in the host's memory."""
    size = batch.layout.size
    needed = (8 * _HESSIANS_HELD + 2 * batch.layout.dtype.itemsize * batch.sizes.problems) * size**2
    if needed > (limit := memory_of("cpu")):
        raise ValueError(
            f"The errors of {size:,} variables come from a Hessian with {size**2:,} entries. That "
            f"needs about {needed / 2**30:,.1f} GiB of memory, but the limit is "
            f"{limit / 2**30:,.1f} GiB. Leave out `errors` and `intervals`."
        )


class _Answer(NamedTuple):
    """Each problem's result from the search, at which the Newton steps begin."""

    x: AnyArray
    fun: AnyArray
    limits: Limits
    budget: AnyArray  # The evaluations that are left.


class _Refined(NamedTuple):
    """The point at which each problem's Newton steps ended, and the standard errors there."""

    x: AnyArray
    fun: AnyArray
    errors: Errors
    is_minimum: AnyArray  # Whether the gradient and the Hessian confirm a minimum.
    is_lost: AnyArray  # Whether the value or a derivative was not finite.
    is_doubted: AnyArray  # Whether the function fails to rise as the Hessian predicts.
    spent: AnyArray  # The evaluations that were used.


@dataclasses.dataclass(frozen=True)
class _NewtonSteps(Stage):
    """The stage that refines each answer by damped Newton steps, and inverts the last Hessian."""

    log: tuple[bool, ...]  # which variables were searched in their logarithm
    exact: bool  # whether the derivatives are JAX's, rather than from differences

    name = "error bars"
    needs_float64 = True
    factorizes = True

    def numbers(self, size: int, evaluated: int) -> int:
        return _HESSIANS_HELD * size * size + (size if self.exact else size * size) * evaluated

    def __call__(self, evaluate: Evaluator, given: _Answer) -> _Refined:
        module = array_module([given.x])
        surface = _surface(evaluate, self.exact)
        steps, box = intervals.surroundings(
            given.x, 0 * given.x, given.limits, np.array(self.log), evaluate.dtype
        )
        start = Descent.begin(given.x, steps, box, module.arange(len(steps), dtype=np.int32))
        # With finite differences, keep enough evaluations for a second Hessian, as a check.
        allowed = module.clip(given.budget // surface.cost - (not self.exact), 0, _MOST_TICKS)
        found = minimized(surface, start, _TOLERANCE, allowed, evaluate.repeat)
        x = found.descent.x
        model = found.descent.model
        ticks = found.ticks
        if not self.exact:
            model, more = _checked_with_longer_steps(surface, found, evaluate)
            ticks = ticks + more

        # Along a valley of equal minima, the remaining gradient appears as a spurious curvature.
        # So it raises the floor below which a curvature counts as zero.
        held = on_a_bound(model, x, box)
        bias = abs(model.gradient) * module.minimum(model.lengths / abs(x), 1)
        bias = module.where(held | (diagonal(model.curvature) == 0), 0, bias)
        model = model._replace(floor=model.floor + bias.sum(axis=1, keepdims=True))
        errors = errors_of(inverted(model.curvature, held, model.floor), model, held, box)

        can_check = given.budget - ticks * surface.cost >= 2 * x.shape[1]
        is_doubted, checks = disagrees(evaluate, x, model, errors, box, can_check, NEARBY)
        value = found.descent.model.value / 2
        moves = module.isfinite(value) & (x != given.x).any(axis=1)
        is_minimum = (model.value < np.inf) & (found.promise < _CONFIRMED)
        return _Refined(
            *where(moves, (x, value), (given.x, given.fun)),
            _unknown_where(is_doubted, errors),
            is_minimum=is_minimum & (errors.marks != UNDETERMINED).all(axis=1),
            is_lost=(found.ticks > 0) & (value == np.inf),
            is_doubted=is_doubted,
            spent=ticks * surface.cost + checks,
        )


@dataclasses.dataclass(frozen=True)
class _OverOneError(Stage):
    """The stage that measures the Hessian with finite-difference steps of one standard error.

    At the scale that matters to an error bar, a lookup table or a set of small kinks is smooth,
    although its derivatives at a single point suggest otherwise.
    """

    log: tuple[bool, ...]  # which variables were searched in their logarithm

    name = "error bars"
    needs_float64 = True
    factorizes = True

    def numbers(self, size: int, evaluated: int) -> int:
        return size * size * (_HESSIANS_HELD + evaluated)

    def __call__(self, evaluate: Evaluator, given: _Answer) -> "_WideErrors":
        module = array_module([given.x])
        x = given.x
        surface = ByDifferences(evaluate)
        steps, box = intervals.surroundings(
            x, 0 * x, given.limits, np.array(self.log), evaluate.dtype
        )
        problems = module.arange(len(x), dtype=np.int32)
        for _ in range(_WIDE_HESSIANS):
            model = surface.measure(x, steps, box, problems)
            steps = module.minimum(model.lengths, box.sizes_at(x) / 4)
        held = on_a_bound(model, x, box)
        errors = errors_of(inverted(model.curvature, held, model.floor), model, held, box)
        is_doubted, checks = disagrees(evaluate, x, model, errors, box, problems >= 0, AT_ONE_ERROR)
        return _WideErrors(
            _unknown_where(is_doubted, errors), _WIDE_HESSIANS * surface.cost + checks
        )


class _WideErrors(NamedTuple):
    """The standard errors that `_OverOneError` found, and the evaluations that it used."""

    errors: Errors
    spent: AnyArray


def _unknown_where(is_doubted: AnyArray, errors: Errors) -> Errors:
    """Return `errors` with NaN in place of the finite ones of each problem that `is_doubted`."""
    module = array_module([is_doubted, *errors])
    stderr = module.where(is_doubted[:, None], np.nan, errors.stderr)
    correlation = module.where(is_doubted[:, None, None], np.nan, errors.raw_correlation)
    return marked_errors(stderr, correlation, errors.marks)


@dataclasses.dataclass(frozen=True)
class _OfALikelihood(Intervals):
    """The stage that finds intervals by profiling twice the negative log-likelihood."""

    exact: bool  # whether the derivatives are JAX's, rather than from differences

    factorizes = True

    def surface(self, evaluate: Evaluator, centre: Centre) -> tuple[Surface, Centre, int]:
        return _surface(evaluate, self.exact), centre, 0


def _surface(evaluate: Evaluator, exact: bool) -> Surface:
    return ByDerivatives(evaluate) if exact else ByDifferences(evaluate)


def _with_errors(
    flat: Result, batch: Batch, runner: Runner, log: tuple[bool, ...]
) -> tuple[Fit, AnyArray]:
    """Return the refined result with its errors, and which problems needed finite differences.

    The second item is a plain True or False if it is known to be the same for all the problems.
    """
    module = array_module([flat.fun])
    wanted = module.isfinite(flat.fun)
    for status in _WITHOUT_ERRORS:
        wanted &= flat.status != np.int32(status)
    answer = _Answer(flat.x, flat.fun, Limits.of(batch), intervals.budget_left(flat, batch))
    found = _unrefined(flat, batch)
    status = flat.status
    by_differences: AnyArray = True
    if isinstance(batch.objective, Objective):
        with contextlib.suppress(NoDerivative):
            found, unfinished = runner.run(_NewtonSteps(log, True), batch, answer, wanted, found)
            status = runner.status(status, unfinished)
            # JAX's derivative is NaN at many harmless points, so a plain call falls back on finite
            # differences there. A traced call compiles only one of the two methods.
            has_nonfinite = not runner.traced and found.is_lost.any()
            by_differences = found.is_lost if has_nonfinite else False
    spent = found.spent
    if by_differences is not False:
        answer = answer._replace(budget=answer.budget - spent)
        found = found._replace(spent=np.zeros(1, np.int32))
        stage = _NewtonSteps(log, False)
        found, unfinished = runner.run(stage, batch, answer, wanted & by_differences, found)
        status = runner.status(status, unfinished)
        spent = spent + found.spent

    module = array_module([found.x, flat.fun])
    errors = found.errors
    if not runner.traced and found.is_doubted.any():
        size = batch.layout.size
        budget = intervals.budget_left(flat, batch) - spent
        can_afford = budget >= _WIDE_HESSIANS * cost_of_differences(size) + 2 * size
        answer = answer._replace(x=found.x, budget=budget)
        otherwise = _WideErrors(errors, np.zeros(1, np.int32))
        (errors, more), unfinished = runner.run(
            _OverOneError(log), batch, answer, found.is_doubted & can_afford, otherwise
        )
        status = runner.status(status, unfinished)
        spent = spent + more
    flat = charged(flat, spent)
    best = answering_start(flat)
    # The Newton steps may confirm a minimum where rounding made the search stall.
    confirms = (status == np.int32(Status.STALLED)) & found.is_minimum
    confirms &= not batch.sizes.has_target
    converged = np.int32(Status.CONVERGED)
    runs = dataclasses.replace(
        flat.runs,
        status=module.where(best & confirms[:, None], converged, flat.runs.status),
        converged=flat.runs.converged | (best & confirms[:, None]),
        x=module.where(best[..., None], found.x[:, None], flat.runs.x),
        fun=module.where(best, found.fun[:, None], flat.runs.fun),
    )
    known: dict[str, Any] = vars(flat) | {
        "x": found.x,
        "fun": found.fun,
        "runs": runs,
        "status": module.where(confirms, converged, status),
        "success": flat.success | confirms,
        "flat": flat.flat & ~module.isfinite(errors.stderr),
    }
    return Fit(
        **known,
        stderr=errors.stderr,
        covariance=errors.covariance,
        dof=None,
        _marks=errors.marks,
        _correlation=errors.correlation,
    ), by_differences


def _unrefined(flat: Result, batch: Batch) -> _Refined:
    """Return the result of a problem that gets no Newton steps: its answer, with NaN errors."""
    size = batch.layout.size
    free = batch.region.space.free
    unknown = np.full((1, size, size), np.nan, flat.x.dtype)
    marks = array_module([free]).where(free, FREE, FIXED).astype(np.int8)
    errors = Errors(unknown[:, 0], unknown, unknown, marks)
    flags = np.zeros(1, bool), np.zeros(1, bool), np.zeros(1, bool)
    return _Refined(flat.x, flat.fun, errors, *flags, np.zeros(1, np.int32))


def _checked_with_longer_steps(
    surface: Surface, found: Minimum, evaluate: Evaluator
) -> tuple[Quadratic, AnyArray]:
    """Estimate the error of a finite-difference Hessian from one with steps three times as long.

    The two differ at a kink or in noise. Returns the quadratic model with that difference added to
    its curvature floor, and the number of Hessians that the check measured.
    """
    descent = found.descent
    module = array_module([found.first])
    model = descent.model
    longer = Descent.begin(descent.x, 3 * model.steps, descent.box, descent.problem)
    allowed = module.minimum(found.ticks, 1)
    again = minimized(surface, longer, _TOLERANCE, allowed, evaluate.repeat)
    other = again.descent.model
    change = other.per(model.lengths).curvature - model.curvature
    checked = model._replace(
        value=module.where(other.value < np.inf, model.value, np.inf),
        floor=model.floor + 2 * abs(change).sum(axis=2),
    )
    return checked, again.ticks
