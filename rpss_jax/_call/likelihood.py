"""What `errors=True` adds to a search: Newton steps at its end, and the inverse Hessian there."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rpss_jax._base.trees import AnyArray, array_module, is_traced
from rpss_jax._call import intervals
from rpss_jax._call.solve import Kind
from rpss_jax._derivatives.gradient import NoDerivative
from rpss_jax._inference import lanes, quantiles
from rpss_jax._inference.descent import Descent, Minimum, minimized
from rpss_jax._inference.evaluator import Evaluator, evaluator_of
from rpss_jax._inference.likelihood import ByDerivatives, ByDifferences
from rpss_jax._inference.quadratic import (
    Quadratic,
    Surface,
    diagonal,
    errors_of,
    inverted,
    on_a_bound,
)
from rpss_jax._problem.batch import Batch, read_batch
from rpss_jax._problem.objective import Objective
from rpss_jax._problem.options import Options
from rpss_jax._problem.records import Record
from rpss_jax._result import Result
from rpss_jax._result.charging import answering_start, charged
from rpss_jax._result.fit import UNDETERMINED, Fit
from rpss_jax._status import Status

_MOST_TICKS, _USUAL_TICKS = 16, 6
_BUDGET_SHARE = 4  # at most one part in so many is kept from the search
_TOLERANCE, _CONFIRMED = 1e-10, 1e-4  # squared standard errors
_WITHOUT_ERRORS = (Status.UNBOUNDED, Status.INVALID_INPUT, Status.STOPPED, Status.INTERRUPTED)


def read_kind(fun: Callable[..., Any], options: Options, errors: Any, level: Any) -> Kind:
    if not isinstance(errors, bool | np.bool_):
        raise TypeError(f"`errors` must be True or False, but it is {errors!r}.")
    level = quantiles.read_level(level)
    if not errors and level is None:
        return Kind()
    others = {
        "constraints": options.record.functions,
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
    fun: Callable[..., Any]
    level: float | None

    def reserve(self, batch: Batch, options: Options) -> int:
        is_traceable = isinstance(batch.objective, Objective)
        cost = 1 if is_traceable else ByDifferences(Evaluator(batch)).cost
        wanted = min(_USUAL_TICKS * cost, batch.sizes.max_evals // _BUDGET_SHARE)
        return wanted + (0 if self.level is None else intervals.reserve(batch, cost))

    def finish(self, flat: Result, batch: Batch, options: Options) -> Fit:
        fixed = flat
        with contextlib.ExitStack() as stack:
            if is_traced(flat.fun):
                fixed, batch = jax.lax.stop_gradient((flat, batch))
                precise = batch
            else:
                precise = self._most_precise(batch, options, stack)
            stack.enter_context(np.errstate(all="ignore"))
            fit, surface = _with_errors(
                fixed, batch, stack.enter_context(evaluator_of(precise, options))
            )
            if self.level is not None:
                quantile = quantiles.normal(self.level)
                fit = intervals.with_intervals(fit, surface, batch, self.level, quantile)
        if not is_traced(flat.fun):
            return fit
        # The answer keeps its derivative.
        moved = {name: getattr(fit, name) - getattr(fixed, name) for name in ("x", "fun")}
        fun = flat.fun + array_module([flat.fun]).nan_to_num(moved["fun"])
        return dataclasses.replace(fit, x=flat.x + moved["x"], fun=fun)

    def _most_precise(self, batch: Batch, options: Options, stack: contextlib.ExitStack) -> Batch:
        """`fun` traced again with its custom derivatives, and in float64 if it allows that.

        In float32, the rounding of a sum over many events hides a tenth of a standard error.
        """
        if not isinstance(batch.objective, Objective):
            return batch

        def traced_again(dtype: Any) -> Batch:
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

        # Random numbers would be other ones in float64, and some accelerators lack it.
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


def _with_errors(flat: Result, batch: Batch, evaluate: Evaluator) -> tuple[Fit, Surface]:
    module, dtype = array_module([flat.fun]), flat.x.dtype
    x, steps, box = intervals.surroundings(flat.x, 0 * flat.x, batch)
    wanted = module.isfinite(flat.fun)
    for status in _WITHOUT_ERRORS:
        wanted &= flat.status != np.int32(status)
    start = Descent.begin(x, steps, box, np.arange(len(x)))
    left = module.where(wanted, intervals.budget_left(flat, batch), 0)
    surface, found, spent, interrupt = _refined(evaluate, start, left)
    x, model = found.descent.x, found.descent.model
    if isinstance(surface, ByDifferences) and interrupt is None:
        model, ticks, interrupt = _checked(surface, found)
        spent += ticks * surface.cost

    # Along a valley of equal minima, what is left of the gradient shows as a curvature.
    held = on_a_bound(model, x, box)
    bias = abs(model.gradient) * module.minimum(model.lengths / abs(x), 1)
    bias = module.where(held | (diagonal(model.curvature) == 0), 0, bias)
    model = model._replace(floor=model.floor + bias.sum(axis=1, keepdims=True))
    errors = errors_of(inverted(model.curvature, held, model.floor), model, held, box)

    moves = module.isfinite(found.descent.model.value) & (x != start.x).any(axis=1)
    value = found.descent.model.value / 2
    x, fun = lanes.where(moves, (x.astype(dtype), value.astype(dtype)), (flat.x, flat.fun))
    flat = charged(flat, spent)
    best = answering_start(flat)
    # Newton's steps may confirm a minimum where the search, in its rounding, could not.
    confirms = (flat.status == np.int32(Status.STALLED)) & (model.value < np.inf)
    confirms &= (found.promise < _CONFIRMED) & (errors.marks != UNDETERMINED).all(axis=1)
    confirms &= not batch.sizes.has_target
    converged = np.int32(Status.CONVERGED)
    runs = dataclasses.replace(
        flat.runs,
        status=module.where(best & confirms[:, None], converged, flat.runs.status),
        converged=flat.runs.converged | (best & confirms[:, None]),
        x=module.where(best[..., None], x[:, None], flat.runs.x),
        fun=module.where(best, fun[:, None], flat.runs.fun),
    )
    known: dict[str, Any] = vars(flat) | {
        "x": x,
        "fun": fun,
        "runs": runs,
        "status": module.where(confirms, converged, flat.status),
        "success": flat.success | confirms,
        "flat": flat.flat & ~module.isfinite(errors.stderr),
    }
    if interrupt is not None:
        known["status"] = np.full_like(flat.status, intervals.interrupted(interrupt))
    return Fit(
        **known,
        stderr=errors.stderr.astype(dtype),
        covariance=errors.covariance.astype(dtype),
        dof=None,
        _marks=errors.marks,
        _correlation=errors.correlation.astype(dtype),
    ), surface


def _refined(
    evaluate: Evaluator, start: Descent, left: AnyArray
) -> tuple[Surface, Minimum, AnyArray, KeyboardInterrupt | None]:
    """By JAX's derivatives, unless it has none or they are NaN. Also returns the evaluations."""
    module, spent = array_module([start.x]), 0 * left
    if isinstance(evaluate.batch.objective, Objective):
        with contextlib.suppress(NoDerivative):
            exact = ByDerivatives(evaluate)
            found, interrupt = minimized(
                exact, start, _TOLERANCE, module.minimum(left, _MOST_TICKS)
            )
            spent, is_lost = found.ticks, (found.ticks > 0) & (found.descent.model.value == np.inf)
            if is_traced(spent) or interrupt is not None or not is_lost.any():
                return exact, found, spent, interrupt
    surface = ByDifferences(evaluate)
    allowed = module.clip((left - spent) // surface.cost - 1, 0, _MOST_TICKS)
    found, interrupt = minimized(surface, start, _TOLERANCE, allowed)
    return surface, found, spent + found.ticks * surface.cost, interrupt


def _checked(
    surface: Surface, found: Minimum
) -> tuple[Quadratic, AnyArray, KeyboardInterrupt | None]:
    """Longer differences must give the same Hessian. At a kink, or in noise, they do not."""
    model, module = found.descent.model, array_module([found.first])
    longer = Descent.begin(
        found.descent.x, 3 * model.steps, found.descent.box, found.descent.problem
    )
    again, interrupt = minimized(surface, longer, _TOLERANCE, module.minimum(found.ticks, 1))
    other = again.descent.model
    change = other.per(model.lengths).curvature - model.curvature
    return (
        model._replace(
            value=module.where(other.value < np.inf, model.value, np.inf),
            floor=model.floor + 2 * abs(change).sum(axis=2),
        ),
        again.ticks,
        interrupt,
    )
