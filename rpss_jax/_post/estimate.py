"""Estimate the value of a noisy function at the answer.

The estimate is a mean of fresh calls. No choice of the search has depended on them, so it is free
of the bias that the lowest observed value has.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.arrays import AnyArray, array_module
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.evaluation import Evaluation, violations
from rpss_jax._problem.host_objective import HostObjective
from rpss_jax._problem.objective import Objective
from rpss_jax._problem.seeds import seeds_of
from rpss_jax._result import Result, charged
from rpss_jax._run.jobs import by_slices
from rpss_jax._solvers.lane import code
from rpss_jax._solvers.starts import start_key
from rpss_jax._status import Status

_USUAL_CALLS = 30  # the least number of fresh calls, if the budget allows
_MOST_CALLS = 10_000
# Problems that ended with one of these statuses get no estimate.
_LEFT_ALONE = (Status.INTERRUPTED, Status.INVALID_INPUT, Status.NO_FINITE_VALUE, Status.UNBOUNDED)


def fresh_calls(budget: int) -> int:
    """Return how many of the `budget` evaluations go to the final estimate.

    With fewer than 30, two standard errors would cover the truth less often than they should.
    """
    return max(2, min(max(_USUAL_CALLS, budget // 20), budget // 3, _MOST_CALLS))


def estimated(flat: Result, batch: Batch) -> Result:
    """Return `flat` with the mean of fresh calls as `fun`, and its standard error as `fun_error`.

    The calls are counted. The constraint violation is estimated from them too, and a target that
    the estimate misses by more than two standard errors gives `TARGET_MISSED`.
    """
    calls = fresh_calls(batch.sizes.max_evals)
    objective = batch.objective
    module = array_module([flat.fun])
    wanted = ~module.isin(flat.status, np.array(_LEFT_ALONE, np.int32))
    problems = np.arange(len(flat.fun), dtype=np.int32)
    seeds, streams = seeds_of(batch.seed, problems, batch.sizes.own_seeds)
    if isinstance(objective, HostObjective):
        keys = np.asarray(_keys(seeds, streams))
        rows = [
            _on_host(objective, x, problem, keys[problem], calls * bool(wanted[problem]))
            for problem, x in enumerate(flat.x)
        ]
        means, errors = (np.array(part, flat.x.dtype) for part in zip(*rows, strict=True))
    else:
        of_all = functools.partial(_of_all, objective, calls)
        means, errors = map(module.asarray, by_slices(of_all, batch, flat.x, _keys(seeds, streams)))

    fun = module.where(
        wanted, module.where(module.isnan(means[:, 0]), np.inf, means[:, 0]), flat.fun
    )
    error = module.where(wanted, errors[:, 0], np.nan)
    status = flat.status
    success = flat.success & (fun < np.inf)
    violation = flat.violation
    if violation is not None:
        broken = violations(means[:, 1:], objective.shapes.is_equality)
        violation = module.where(wanted, broken.max(axis=1), violation)
    if batch.sizes.has_target:
        missed = (status == code(Status.TARGET_REACHED)) & ~(fun - 2 * error <= batch.target)
        status = module.where(missed, code(Status.TARGET_MISSED), status)
        success = success & ~missed
    flat = charged(flat, wanted * calls)
    return dataclasses.replace(
        flat, fun=fun, fun_error=error, violation=violation, status=status, success=success
    )


@jax.jit
@jax.vmap
def _keys(seed: Array, stream: Array) -> Array:
    """Return each problem's random key for the fresh calls."""
    return start_key(seed, stream, -1)  # no start has this index


@functools.partial(jax.jit, static_argnums=(0, 1))
def _of_all(
    objective: Objective, calls: int, x: Array, keys: Array, operands: tuple
) -> tuple[Array, Array]:
    """Return each problem's means and standard errors over `calls` evaluations at its `x`."""

    def of_one(problem: Array) -> tuple[Array, Array]:
        own = objective.of_problem(operands, problem)
        words = random.counted_words(keys[problem], 0, calls)

        def at(two: Array) -> Array:
            return _as_vector(objective.evaluate(x[problem], own, two))

        return _mean_and_error(objective.map(at, words, calls=1))

    problems = jnp.arange(len(x), dtype=np.int32)
    return objective.map(of_one, problems, calls=calls)


def _on_host(
    objective: HostObjective, x: np.ndarray, problem: int, key: np.ndarray, calls: int
) -> tuple:
    """Return one problem's means and standard errors, for a `fun` in plain Python."""
    found: list[Evaluation] = []
    if calls:
        words = np.asarray(random.counted_words(jnp.asarray(key), 0, calls))
        objective.evaluate(np.tile(x, (calls, 1)), [problem] * calls, found, words)
    with np.errstate(invalid="ignore"):
        return _mean_and_error(
            np.array([_as_vector(each) for each in found or [objective.shapes] * 2])
        )


def _as_vector(found: Evaluation) -> AnyArray:
    """Return a vector of the value followed by each constraint."""
    return array_module(found).hstack([part for part in found if part is not None])


def _mean_and_error(values: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the mean over the first axis, and its standard error."""
    changes = values - values[:1]  # differences are small enough to sum accurately in float32
    return values[0] + changes.mean(axis=0), changes.std(axis=0, ddof=1) / len(values) ** 0.5
