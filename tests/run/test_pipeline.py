"""The stages after the search: how they are supervised, and that their three ways agree."""

import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rpss_jax as rpss
from rpss_jax import Status
from rpss_jax._base import devices
from rpss_jax._base.arrays import rows_of
from rpss_jax._run import blocks, runner
from tests.checks import assert_same_bits

TIMES = np.linspace(0, 4, 16)
GUESS = {"height": 2.0, "rate": 1.0}


def decay(t, height, rate):
    return height * (np if isinstance(height, float | np.ndarray) else jnp).exp(-rate * t)


def curves(count):
    random = np.random.default_rng(0)
    heights, rates = random.uniform([2, 0.8], [4, 1.6], (count, 2)).T[..., None]
    return decay(TIMES, heights, rates) + random.normal(0, 0.05, (count, len(TIMES)))


class Watched:
    """The model in NumPy, which counts its calls and does something at each."""

    def __init__(self, at_each_call=lambda count: None):
        self.calls, self.at_each_call = 0, at_each_call

    def fit(self, **keywords):
        def model(t, height, rate):
            self.calls += 1
            self.at_each_call(self.calls)
            return height * np.exp(-rate * t)

        return rpss.curve_fit(model, TIMES, curves(4), GUESS, host=True, **keywords)


def test_the_time_limit_covers_the_intervals(monkeypatch):
    plain, whole = Watched().fit(), Watched().fit(intervals=0.9)
    middle, now, clock = (plain.nfev.sum() + whole.nfev.sum()) // 2, [0], time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: clock() + now[0])
    model = Watched(lambda count: now.__setitem__(0, 1e6 * (count >= middle)))
    found = model.fit(intervals=0.9, max_time=1e5)
    assert model.calls == found.nfev.sum() < whole.nfev.sum()
    is_late = np.isnan(found.interval[0]["rate"])
    assert 0 < is_late.sum() < 4
    assert_array_equal(found.status, np.where(is_late, Status.MAX_TIME, Status.CONVERGED))
    assert_array_equal(found.interval[0]["rate"][~is_late], whole.interval[0]["rate"][~is_late])
    assert_array_equal(found.stderr["rate"], whole.stderr["rate"])


def test_ctrl_c_in_the_intervals_keeps_the_fits_and_a_checkpoint_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr("rpss_jax._run.interrupts._last_signal", -np.inf)
    whole, keywords = Watched().fit(intervals=0.9), {"intervals": 0.9, "checkpoint": tmp_path / "c"}
    late = whole.nfev.sum() - 20
    model = Watched(lambda count: count == late and signal.raise_signal(signal.SIGINT))
    stopped = model.fit(**keywords)
    assert stopped.status[0] == Status.CONVERGED and stopped.status[-1] == Status.INTERRUPTED
    assert_array_equal(stopped.x["rate"], whole.x["rate"])
    for most_calls in 50, 10:  # the rest of the work, and then none
        model.calls = 0
        resumed = model.fit(**keywords)
        assert model.calls < most_calls
        assert_same_bits(resumed.interval, whole.interval)


def test_a_checkpoint_of_other_intervals_is_not_reused(tmp_path):
    Watched().fit(intervals=0.5, checkpoint=tmp_path / "c")
    found = Watched().fit(intervals=0.9, checkpoint=tmp_path / "c")
    assert_same_bits(found.interval, Watched().fit(intervals=0.9).interval)


def test_errors_go_with_a_given_gradient():
    def half_of_chi_squared(x):
        return jnp.sum(((x - 1) / jnp.array([2, 0.5])) ** 2) / 2

    keywords = {"jac": jax.grad(half_of_chi_squared), "errors": True, "method": "pss"}
    found = rpss.minimize(half_of_chi_squared, np.zeros(2), **keywords)
    assert_allclose(found.stderr, [2, 0.5], rtol=1e-3)


def test_a_hessian_that_cannot_fit_in_memory_is_refused_before_the_search(plans):
    with pytest.raises(ValueError, match="Leave out `errors`"):
        rpss.minimize(jnp.sum, np.zeros(10**6), method="lbfgs", errors=True)
    assert not plans


def likelihoods(y, **keywords):
    def surprise(p, y):
        return jnp.sum(((decay(TIMES, **p) - y) / 0.05) ** 2) / 2

    return rpss.minimize_batch(surprise, GUESS, args=(y,), method="lbfgs", **keywords)


def fits(y, **keywords):
    return rpss.curve_fit(decay, TIMES, y, GUESS, method="lm", **keywords)


CALLS = {
    "plain": fits,
    "robust": lambda y: fits(y, loss="huber", f_scale=0.05),
    "jac and log": lambda y: fits(y, jac=True, log=True, lower=1e-3),
    "counts": lambda y: fits(jnp.round(20 * abs(y)), likelihood="poisson"),
    "intervals": lambda y: fits(y, intervals=0.9),
    "likelihood": lambda y: likelihoods(y, intervals=0.9),
}


def assert_same_answers(found, expected):
    assert np.all(found.success)
    for name, tolerance in ("x", 2e-3), ("stderr", 1e-2), ("interval", 3e-3):
        pair = (jax.tree.leaves(getattr(each, name)) for each in (found, expected))
        assert_allclose(*pair, rtol=tolerance, err_msg=name)
    assert np.mean(found.nfev) == pytest.approx(np.mean(expected.nfev), rel=0.2)


@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[] if kind == "robust" else pytest.mark.slow) for kind in CALLS],
)
@pytest.mark.slow
@pytest.mark.essential
def test_compiled_stages_agree_with_those_in_numpy(kind, request, monkeypatch):
    y, fused, run = curves(21), [], runner.Runner._fused
    expected = CALLS[kind](y)
    request.getfixturevalue("as_a_large_batch")
    monkeypatch.setattr(runner.Runner, "_fused", lambda *given: fused.append(1) or run(*given))
    assert_same_answers(CALLS[kind](y), expected)
    assert fused or kind == "plain"  # whose errors come from the search's own Jacobian


@pytest.mark.slow
@pytest.mark.parametrize("kind", CALLS)
def test_traced_stages_agree_with_those_in_numpy(kind):
    assert_same_answers(jax.jit(CALLS[kind])(curves(21)), CALLS[kind](curves(21)))


@pytest.mark.parametrize("keywords", [{}, pytest.param({"intervals": 0.9}, marks=pytest.mark.slow)])
def test_data_on_a_device_are_never_copied_to_the_host(keywords, as_a_large_batch, monkeypatch):
    y = curves(21)
    y[3, 5], y[4, 0] = np.nan, np.inf
    sigma, starts = np.full(y.shape, 0.05), np.tile([2.0, 1.0], (21, 1))

    def fit(y, sigma, starts):
        return rpss.curve_fit(decay, TIMES, y, starts, sigma=sigma, fuse=True, **keywords)

    expected, convert, copied = fit(y, sigma, starts), np.asarray, []

    def spy(value, *arguments, **more):
        if isinstance(value, jax.Array) and value.shape[-1:] == TIMES.shape and value.ndim > 1:
            copied.append(value.shape)
        return convert(value, *arguments, **more)

    inputs = [jnp.asarray(each) for each in (y, sigma, starts)]
    with monkeypatch.context() as patch:
        patch.setattr(np, "asarray", spy)
        fit(*inputs)
        assert copied  # since so few numbers do not repay compiling
        copied.clear()
        patch.setattr(devices, "_LEAST_DEVICE_ELEMENTS", 40)
        found = fit(*inputs)
    assert not copied
    assert found.status[4] == Status.INVALID_DATA and found.dof[3] == 13
    assert_same_bits(found, expected)
    assert [type(leaf) for leaf in jax.tree.leaves(found)] == list(
        map(type, jax.tree.leaves(expected))
    )


@given(st.integers(0, 3000), st.integers(1, 3000), st.sampled_from([-1, 0, 1, 2]))
def test_rows_are_the_same_as_a_view_or_as_a_copy(first, count, stride):
    array, rows = np.arange(8000).reshape(4000, 2), first + stride * np.arange(count)
    assert_array_equal(rows_of(array, rows), array[np.clip(rows, 0, 3999)])


def _weighted_sums(given):
    return (given[0] * given[1]).sum(axis=1)


@given(st.integers(1, 40))
def test_blocks_cover_every_problem_once(count):
    rows, common = np.arange(2 * count, dtype=np.int32).reshape(count, 2), np.int32([[3, 5]])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_WIDTHS_ON_A_CPU", (1, 8))
        patch.setattr(blocks, "_WIDTHS_ELSEWHERE", (1, 8))
        patch.setattr(blocks, "works_on_the_device", lambda rows: True)
        found = blocks.for_all_problems(_weighted_sums, (), count, (rows, common))
    assert_array_equal(found, rows @ common[0])
