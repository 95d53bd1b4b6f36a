"""A brief batch saves time on threads, labels and checks, none of which may show."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rpss_jax as rpss
from rpss_jax._drivers import calls, jobs, plan, threads
from tests.checks import assert_same_bits
from tests.functions import sphere
from tests.test_batches import CENTRES, fit


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(plan, "cores", lambda: 2)


def test_it_stays_on_the_calling_thread_with_the_same_answers(two_cores, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(threads, "_threads", None)
        brief = fit(CENTRES[:24])
        patch.setattr(plan, "_WORK_WORTH_THREADS", 0)
        with pytest.raises(TypeError, match="not callable"):
            fit(CENTRES[:24])
    monkeypatch.setattr(plan, "_WORK_WORTH_THREADS", 0)
    assert_same_bits(fit(CENTRES[:24]), brief)


def test_a_budget_that_calls_for_threads_compiles_nothing(two_cores, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(threads, "_threads", None)
        assert (fit(CENTRES[:120], max_evals=2).nfev == 2).all()
    monkeypatch.setattr(calls, "build", lambda *_: pytest.fail("It compiled again."))
    assert fit(CENTRES[:120]).success.all()


@given(st.integers(2, 4), st.integers(0, 2), st.sampled_from([None, 5, 40]))
def test_labels_that_are_kept_hold_nothing_of_an_earlier_call(count, seed, budget):
    def search():
        return fit(CENTRES[seed : seed + count], seed=seed, starts=2, max_evals=budget)

    kept = search()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jobs, "_LANES_KEPT", 0)
        assert_same_bits(kept, search())


@pytest.mark.parametrize("kind", [np.float16, np.float32, np.float64])
def test_one_number_is_read_as_that_number_for_each_variable(x64, kind):
    def search(spread):
        given = {"lower": -0.1, "upper": 0.7, "scale": 0.3}
        given = {name: spread(value) for name, value in given.items()}
        start = np.zeros(3, kind)
        return rpss.minimize(sphere, start, args=(1.0,), method="pss", max_evals=30, **given)

    assert_same_bits(search(float), search(lambda value: np.full(3, value)))


def test_each_problems_data_reach_fun_whole_in_any_dtype(x64):
    def fun(x, large, turn, narrow, flag):
        return jnp.sum((x - jnp.array([large - 2**40, turn.imag, narrow, flag])) ** 2)

    rows = np.arange(5)
    data = (2**40 + rows, 1j * rows / 3, rows.astype(jnp.bfloat16), rows % 2 == 0)
    result = rpss.minimize_batch(fun, np.zeros(4), args=data, method="pss")
    expected = np.stack([rows, rows / 3, rows, rows % 2 == 0], axis=1)
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
