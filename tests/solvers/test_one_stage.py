"""The methods with no fallback stage: "lm" in the fits, and "lbfgs" in `minimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import rpss_jax as rpss
from rpss_jax import Status
from tests.api.test_least_squares import DECAY, TIMES, decay
from tests.checks import assert_same_bits
from tests.functions import rosenbrock, sphere
from tests.run.test_stages import KINKS, fits


@pytest.mark.parametrize("method", ["lm", "LM", rpss.LevenbergMarquardt()])
def test_lm_gives_scipys_values_and_errors(method):
    noisy = DECAY + np.random.default_rng(0).normal(0, 0.05, len(TIMES))
    found = rpss.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), TIMES, noisy, [1, 1], method=method)
    x, covariance = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), TIMES, noisy, [1, 1])
    assert found.success
    assert_allclose(found.x, x, rtol=1e-3)
    assert_allclose(found.covariance, covariance, rtol=2e-2)


def test_lm_takes_the_steps_of_the_default():
    assert_same_bits(fits(0 * KINKS, method="lm"), fits(0 * KINKS))


@pytest.mark.parametrize(
    "launch",
    [lambda call: call, pytest.param(jax.jit, marks=pytest.mark.slow)],
    ids=["plain", "jit"],
)
def test_lm_admits_what_it_cannot_finish(launch, plans):
    found = launch(lambda kinks: fits(kinks, method="lm"))(KINKS)
    assert len(plans) == 1
    assert_array_equal(found.status, np.where(KINKS, Status.STALLED, Status.CONVERGED))
    assert_array_equal(found.success, KINKS == 0)


def test_lbfgs_takes_the_gradient_unasked_and_keeps_to_the_bounds(plans):
    found = rpss.minimize(rosenbrock, np.zeros(2), upper=[0.5, 2], method="lbfgs")
    assert found.success and found.nfev < 100 and len(plans) == 1
    assert_allclose(found.x, [0.5, 0.25], atol=1e-3)


def test_lbfgs_uses_a_gradient_that_is_given():
    calls = []

    def gradient(x):
        calls.append(x)
        return optimize.rosen_der(x)

    found = rpss.minimize(optimize.rosen, [0, 0], jac=gradient, host=True, method=rpss.LBFGS())
    assert found.success and calls
    assert_allclose(found.x, 1, atol=1e-4)


def test_lbfgs_admits_a_wrong_gradient(plans):
    def half_hidden(x):
        return (x[0] - 1) ** 2 + jax.lax.stop_gradient((x[1] - 1) ** 2)

    found = rpss.minimize(half_hidden, np.zeros(2), method="lbfgs")
    assert found.status == Status.BAD_GRADIENT and not found.success and len(plans) == 1


@pytest.mark.slow
def test_lbfgs_solves_a_batch_under_jit_in_one_stage(plans):
    centres = np.float32([[1, 2], [3, -4], [0.5, 6]])
    found = jax.jit(lambda c: rpss.minimize_batch(sphere, np.zeros(2), args=(c,), method="lbfgs"))(
        centres
    )
    assert np.all(found.success) and len(plans) == 1
    assert_allclose(found.x, centres, atol=1e-3)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: rpss.minimize(sphere, [0, 0], method=rpss.LevenbergMarquardt()), "for residuals"),
        (lambda: rpss.least_squares(decay, [1, 1], method="lbfgs"), 'use `method="lm"`'),
        (lambda: rpss.minimize(sphere, [0, 0], method="lbfgs", integrality=True), "`integrality`"),
        (lambda: rpss.minimize(sphere, [0, 0], method="lbfgs", equalities=sphere), "cannot go"),
    ],
)
def test_a_method_for_another_kind_of_problem_is_refused(call, complaint):
    with pytest.raises(ValueError, match=complaint):
        call()
