"""`errors=True` and `intervals` for a negative log-likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import rpss_jax as rpss

SAMPLE = 3 + 2 * np.sin(np.arange(12.0) ** 2)
MEAN, DEVIATION = SAMPLE.mean(), SAMPLE.std()
ERRORS = DEVIATION / np.sqrt([12, 24])
LOCAL = {"method": "pss", "intervals": 0.95}
WAYS = pytest.mark.parametrize("host", [pytest.param(False, marks=pytest.mark.slow), True])


def normal(p, sample=SAMPLE):
    log = np.log if isinstance(p, np.ndarray) else jnp.log
    return (((sample - p[0]) / p[1]) ** 2 / 2 + log(p[1])).sum()


def exact_interval():
    rise = stats.chi2.ppf(0.95, 1) / 12
    half = DEVIATION * np.sqrt(np.expm1(rise))
    low, high = (
        optimize.brentq(lambda r: r**-2 - 1 + 2 * np.log(r) - rise, *ends)
        for ends in ((0.1, 1), (1, 9))
    )
    return [[MEAN - half, DEVIATION * low], [MEAN + half, DEVIATION * high]]


@WAYS
@pytest.mark.parametrize("unit", [1, 1e-20, 1e20])
def test_a_normal_sample_has_the_errors_and_intervals_of_the_formulas(host, unit):
    box = {"lower": [-np.inf, 0.01 * unit], "args": (unit * SAMPLE,)}
    fit = rpss.minimize(normal, [unit * 1.0, unit * 1.0], host=host, **box, **LOCAL)
    assert isinstance(fit, rpss.Fit) and fit.success and fit.dof is None
    assert_allclose(fit.stderr / unit, ERRORS, rtol=1e-3)
    assert_allclose(np.divide(fit.interval, unit), exact_interval(), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_a_search_by_gradients_has_them_too(host):
    fun = jax.jit(jax.value_and_grad(normal)) if host else normal
    fit = rpss.minimize(fun, [1, 1], lower=0.01, jac=True, host=host, **LOCAL)
    assert_allclose(fit.interval, exact_interval(), rtol=0.01)


def test_float32_inside_a_function_on_the_host_is_noticed():
    fit = rpss.minimize(jax.jit(normal), [1, 1], lower=0.01, host=True, **LOCAL)
    assert_allclose(fit.stderr, ERRORS, rtol=0.02)


@pytest.mark.parametrize("budget", [None, 120])
def test_every_call_is_counted_and_within_the_budget_and_the_bounds(budget):
    calls = []

    def fun(p):
        calls.append(p)
        return normal(p)

    fit = rpss.minimize(
        fun, [1, 2], lower=[0, 1.5], upper=3.5, host=True, max_evals=budget, **LOCAL
    )
    assert fit.nfev == len(calls) <= (budget or np.inf)
    assert (np.min(calls, axis=0) >= [0, 1.5]).all() and np.max(calls) <= 3.5


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_parameters_on_a_bound_or_undetermined_are_marked(host):
    def marks(fun, **box):
        return rpss.minimize(fun, [1.0, 2.0], host=host, method="pss", errors=True, **box)

    bounded = marks(normal, lower=[-9, 2])
    assert_allclose(bounded.stderr, [2 / np.sqrt(12), np.nan], rtol=3e-3)
    assert "on a bound" in str(bounded)
    assert_array_equal(marks(lambda p: ((SAMPLE - p[0] * p[1]) ** 2).sum()).stderr, np.inf)
    kinked = marks(lambda p: abs(SAMPLE[:11] - p[0]).sum() + p[1] ** 2 / 2)
    assert_allclose(kinked.stderr, [np.inf, 1], rtol=1e-3)


@pytest.mark.slow
def test_a_derivative_that_is_nan_is_replaced_by_differences():
    def fun(p):
        return normal(p) + jnp.where(p[1] > 0, 0, jnp.sqrt(-p[1]))

    assert_allclose(rpss.minimize(fun, [1, 1], lower=0.01, **LOCAL).stderr, ERRORS, rtol=1e-3)


@pytest.mark.slow
def test_a_batch_has_each_problems_errors():
    samples = np.stack([SAMPLE, 2 * SAMPLE, np.nan * SAMPLE])
    fits = rpss.minimize_batch(normal, [1, 1], args=(samples,), lower=0.01, **LOCAL)
    assert_allclose(fits.stderr, [ERRORS, 2 * ERRORS, [np.nan] * 2], rtol=1e-3)
    assert_allclose(fits[0].interval, exact_interval(), rtol=2e-3)


@pytest.mark.slow
def test_it_works_under_a_transformation_and_the_answer_keeps_its_derivative():
    def mean(sample):
        fit = rpss.minimize(
            normal, [1.0, 1.0], args=(sample,), lower=0.01, method="nelder-mead", errors=True
        )
        return fit.x[0], fit.stderr

    gradient, stderr = jax.jit(jax.grad(mean, has_aux=True))(SAMPLE)
    assert_allclose(gradient, 1 / 12, rtol=1e-3)
    assert_allclose(stderr, ERRORS, rtol=1e-3)


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"errors": True, "inequalities": normal}, "`errors` needs a smooth.*constraints"),
        ({"intervals": 0.9, "integrality": [True, False]}, "`intervals` needs.*`integrality`"),
        ({"errors": True, "noisy": True}, "`noisy`"),
        ({"errors": "hesse"}, "`errors` must be True or False"),
    ],
)
def test_a_mistake_is_named(keywords, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        rpss.minimize(normal, [1, 1], **keywords)
