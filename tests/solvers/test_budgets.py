"""Budgets, targets, counts and history."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rpss_jax as rpss
from rpss_jax import Status
from rpss_jax._problem.batch import read_batch
from rpss_jax._problem.options import Options
from rpss_jax._run import history, outcomes
from rpss_jax._run.outcomes import BASE, Count
from rpss_jax._run.plan import Task
from rpss_jax._run.run import Run
from rpss_jax._solvers.solver import Traits
from tests.functions import Recorder, rastrigin, sphere

BOX = {"lower": [-5, -5], "upper": [5, 5]}
RECORDED = Recorder(rastrigin)


@pytest.mark.parametrize("candidates", [1, pytest.param(4, marks=pytest.mark.slow)])
@given(max_evals=st.sampled_from([1, 7, 100]) | st.integers(1, 400), seed=st.integers(0, 2**40))
@pytest.mark.slow
@pytest.mark.essential
def test_spends_exactly_the_budget_and_keeps_the_best_point(candidates, max_evals, seed):
    method = rpss.PSS(candidates=candidates) if candidates > 1 else "rpss"
    result = rpss.minimize(
        RECORDED, **BOX, starts=8, method=method, max_evals=max_evals, seed=seed, history=True
    )
    points, values = RECORDED.take()
    assert len(values) == result.nfev == result.runs.nfev.sum() <= max_evals
    assert result.nfev == max_evals or result.runs.converged.any()
    assert result.fun == values.min()
    assert any(np.array_equal(result.x, point) for point in points[values == values.min()])
    np.testing.assert_array_equal(result.history.fun[:, -1], result.runs.fun)
    np.testing.assert_array_equal(result.history.nfev[:, -1], result.runs.nfev)


@pytest.mark.slow
def test_history_holds_the_best_value_after_each_count():
    result = rpss.minimize(RECORDED, [3.0, 4.0], **BOX, starts=1, max_evals=700, history=True)
    points, values = RECORDED.take()
    np.testing.assert_array_equal(points[0], [3, 4])
    counts = result.history.nfev[0]
    assert list(counts[:16]) == list(range(1, 17))
    np.testing.assert_array_equal(result.history.fun[0], np.minimum.accumulate(values)[counts - 1])


@pytest.mark.slow
def test_a_large_budget_is_spent_in_full_with_a_short_history():
    result = rpss.minimize(rastrigin, **BOX, max_evals=10**6, target=-np.inf, history=True)
    assert (result.nfev, result.status, result.success) == (10**6, Status.MAX_EVALS, False)
    assert result.history.fun.shape[-1] < 200
    assert result.runs.converged.all()


@pytest.mark.slow
@pytest.mark.essential
def test_a_budget_beyond_32_bits_is_accepted():
    result = rpss.minimize(rastrigin, **BOX, max_evals=10**10, target=1e-3, history=True)
    assert result.success
    assert result.status == Status.TARGET_REACHED
    assert result.history.nfev.max() == result.nfev
    assert result.history.fun[0, -2] <= 1e-3


@pytest.mark.slow
@pytest.mark.essential
def test_a_search_counts_on_past_ten_billion():
    """Resumes a pool whose count was set near the budget, as no test can wait for it."""
    budget = 19 * BASE + 500  # a little over ten billion
    options = Options(**BOX, target=-np.inf, max_evals=budget)
    batch = read_batch(rastrigin, options)
    run = Run(Task((rpss.RPSS()._for(Traits())._in_dtype(np.float32),), batch, history=True))
    run.advance(one_round=True)
    [pool] = run.stage.pools()
    pool = pool._replace(spent=Count(np.int32([18]), np.int32([BASE - 500])))
    run.stage.move_to([pool], run.stage.position)
    while not run.finished:
        run.advance()
    result = run.result(Status.STOPPED)
    assert result.nfev.item() == budget and result.status.item() == Status.MAX_EVALS


def test_traced_counts_stop_at_the_largest_int32_rather_than_wrap():
    counts = jax.jit(outcomes.joined)(np.int32([3, 4, 30]), np.int32([5, 0, 5]))
    assert counts.tolist() == [3 * BASE + 5, 2**31 - 1, 2**31 - 1]
    assert jax.jit(outcomes.total)(np.int32([[2**30] * 5, [1] * 5])).tolist() == [2**31 - 1, 5]


@given(st.integers(1, 2**24))
def test_a_value_is_recorded_at_the_first_mark_not_before_it(ticks):
    recorded = history.record(jnp.zeros(len(history.MARKS)), jnp.float32(ticks), jnp.float32(1))
    assert int(recorded.argmax()) == np.searchsorted(history.MARKS, ticks)


def test_one_start_stops_at_the_very_evaluation_that_reaches_the_target():
    result = rpss.minimize(RECORDED, **BOX, starts=1, target=0.5, history=True)
    _, values = RECORDED.take()
    assert values[-1] <= 0.5 < values[:-1].min()
    assert result.success


@pytest.mark.slow
def test_all_starts_stop_soon_after_one_reaches_the_target():
    result = rpss.minimize(sphere, **BOX, starts=1000, target=1e-3, method="pss")
    assert result.status == Status.TARGET_REACHED
    assert result.runs.nfev.max() <= 24


@pytest.mark.slow
@pytest.mark.essential
def test_a_descent_that_ends_above_the_target_is_no_success():
    result = rpss.minimize(sphere, **BOX, starts=1000, target=-1.0, method="pss")
    assert (result.status, result.success) == (Status.TARGET_MISSED, False)


def test_a_budget_that_ends_mid_descent_is_no_success():
    result = rpss.minimize(rastrigin, **BOX, max_evals=20, history=True)
    assert (result.status, result.success) == (Status.MAX_EVALS, False)


@pytest.mark.slow
@pytest.mark.parametrize("patience", [2**32 + 1, np.int64(2**32 + 1)])
def test_a_setting_beyond_32_bits_does_not_wrap_round(patience):
    result = rpss.minimize(sphere, [1.0, 2.0], method=rpss.RPSS(patience=patience), max_evals=9000)
    assert result.nfev == 9000
