"""Profile intervals of fits: formulas, a walk by SciPy, open ends, and their coverage."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import rpss_jax as rpss
from rpss_jax._post import intervals

X = np.linspace(0.5, 4, 8)
NOISE = np.sin(np.arange(8.0) ** 2)
Y = 1 + 2 * X + 0.3 * NOISE


def line(x, offset, slope):
    return offset + slope * x


def saturation(x, top, half):
    return top * x / (half + x)


def fitted(model, y, p0, **keywords):
    return rpss.curve_fit(model, X, y, p0, **{"host": True, "intervals": 0.95, **keywords})


@pytest.mark.parametrize("level", [0.1, 0.6827, 0.95, 0.9999994])
def test_the_quantiles_are_scipys(level):
    dof = np.array([1, 2, 3, 10, 100, 101, 5000])
    assert_allclose(intervals.student(level, dof), stats.t.isf((1 - level) / 2, dof), rtol=1e-4)


@pytest.mark.parametrize(
    ("weights", "quantile"),
    [({}, stats.t.ppf(0.975, 6)), ({"sigma": 0.3, "absolute_sigma": True}, stats.norm.ppf(0.975))],
)
def test_a_linear_model_has_the_textbook_interval(weights, quantile):
    fit = fitted(line, Y, [0, 1], **weights)
    x, covariance = optimize.curve_fit(line, X, Y, **weights)
    half = quantile * np.sqrt(np.diag(covariance))
    assert_allclose(fit.interval, [x - half, x + half], rtol=1e-4)
    assert "95% in [" in str(fit)


def test_at_each_end_the_profile_has_risen_to_the_level():
    y = saturation(X, 10, 3) + 0.3 * NOISE
    fit = fitted(saturation, y, [8, 2])
    low, high = fit.interval
    assert (high - fit.x > 1.3 * (fit.x - low)).all()
    for at, end in [(0, low[0]), (0, high[0]), (1, low[1]), (1, high[1])]:
        other = optimize.least_squares(
            lambda p, at=at, end=end: saturation(X, *np.insert(p, at, end)) - y, fit.x[1 - at]
        )
        rise = (2 * other.cost - fit.fun) / (fit.fun / 6)
        assert rise == pytest.approx(stats.f.ppf(0.95, 1, 6), rel=0.005)


def test_an_end_that_the_data_do_not_limit_is_infinite_or_the_bound():
    y = saturation(X, 10, 10) - 0.3 * NOISE
    assert_array_equal(fitted(saturation, y, [8, 8]).interval[1], np.inf)
    assert fitted(saturation, y, [8, 8], upper=[np.inf, 500]).interval[1][1] == 500
    assert_array_equal(
        fitted(lambda x, a, b: (a + b) * x, Y, [1, 1]).interval, [[-np.inf] * 2, [np.inf] * 2]
    )
    two = np.where(X < 1.2, Y, np.nan)
    assert_array_equal(fitted(line, two, [0, 1], lower=-9).interval, [[-9] * 2, [np.inf] * 2])


def test_on_a_bound_the_interval_is_one_sided_and_a_fixed_parameter_has_none():
    known = {"sigma": 1, "absolute_sigma": True}
    fit = fitted(line, 2 * X - 0.5, [1, 2], bounds=([0, 2], [np.inf, 2]), **known)
    # The rise is 8 (a + 0.5)² - 2.
    high = np.sqrt((stats.chi2.ppf(0.95, 1) + 2) / 8) - 0.5
    assert_allclose(fit.interval, [[0, 2], [high, 2]], rtol=1e-3, atol=1e-9)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_an_end_beyond_a_wall_is_nan():
    low, high = fitted(lambda x, a, b: np.sqrt(a) + b * x, Y - 0.9, [1, 1]).interval
    assert np.isnan(low[0]) and np.isfinite(high[0])


def test_a_lower_minimum_is_reported():
    def residuals(p):
        return [p[0] ** 2 - 1, 0.4 * (p[0] + 1), p[1]]

    with pytest.warns(UserWarning, match=r"lower minimum, near x\[0\] = -"):
        fit = rpss.least_squares(residuals, [1, 1], host=True, absolute_sigma=True, intervals=0.99)
    assert fit.x[0] > 0 and not fit.success and fit.status is rpss.Status.LOWER_MINIMUM


@pytest.mark.parametrize("budget", [None, 70, 50])
def test_every_call_is_counted_and_within_the_budget_and_the_bounds(budget):
    calls = []

    def model(x, *p):
        calls.append(p)
        return saturation(x, *p)

    y = saturation(X, 10, 10) - 0.3 * NOISE
    fit = fitted(model, y, [8, 8], bounds=(1, 50), max_evals=budget)
    assert fit.nfev == len(calls) <= (budget or np.inf)
    assert np.min(calls) >= 1 and np.max(calls) <= 50
    assert np.isnan(fit.interval).any() == (budget is not None)


def test_an_interrupt_in_the_profiles_keeps_the_fit():
    plain, calls = fitted(line, Y, [0, 1], intervals=None), []

    def model(x, *p):
        calls.append(p)
        if len(calls) == plain.nfev + 12:
            raise KeyboardInterrupt
        return line(x, *p)

    fit = fitted(model, Y, [0, 1])
    assert fit.status is rpss.Status.INTERRUPTED and np.isnan(fit.interval).all()
    assert_array_equal([fit.x, fit.stderr], [plain.x, plain.stderr])


def test_a_failed_row_has_no_interval_and_the_others_are_as_alone():
    fits = fitted(line, np.stack([Y, np.where(X < 1, Y, np.nan), -Y]), [0, 1])
    assert np.isnan(fits[1].interval).all()
    assert_allclose(fits[0].interval, fitted(line, Y, [0, 1]).interval, rtol=1e-6)


@pytest.mark.parametrize("level", [True, 95, 0, "0.9", [0.68, 0.95]])
def test_a_level_that_is_none_is_refused(level):
    with pytest.raises(ValueError, match="`intervals` must be a confidence level"):
        fitted(line, Y, [0, 1], intervals=level)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A profile found a lower")
@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_small_samples_are_covered_at_the_level(likelihood):
    def decay(x, height, rate):
        return height * np.e ** (-rate * x)

    random, truth = np.random.default_rng(0), np.array([12, 0.5])
    expected = np.tile(decay(X, *truth), (2000, 1))
    y = random.normal(expected, 1.5) if likelihood == "gaussian" else random.poisson(expected)
    for level in 0.68, 0.95:
        fits = fitted(decay, y, truth, host=False, intervals=level, likelihood=likelihood)
        low, high = fits.interval
        assert_allclose(np.mean((low <= truth) & (truth <= high), axis=0), level, atol=0.03)


@pytest.mark.slow
def test_they_work_under_jit_with_a_covariance():
    covariance = 0.1 * 0.5 ** abs(np.subtract.outer(X, X))
    y = np.where(X == 4, np.nan, saturation(X, 10, 3) + 0.3 * NOISE)

    plain = fitted(saturation, y, [8, 2], sigma=covariance)
    quick = {"method": "nelder-mead", "target": 1.0001 * plain.fun, "host": False}  # to compile

    def fit(y, sigma):
        return fitted(saturation, y, [8, 2], sigma=sigma, **quick)

    assert_allclose(jax.jit(fit)(jnp.asarray(y), covariance).interval, plain.interval, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-20, 1e30])
@pytest.mark.parametrize("shared", [None, ["half"]])
@pytest.mark.parametrize("kind", ["scatter", "absolute", "robust"])
def test_they_are_alike_in_every_unit_in_float32(kind, shared, unit):
    y = saturation(X, np.array([[10], [7], [12]]), 3) + 0.3 * np.stack([NOISE, -NOISE, NOISE[::-1]])

    def fit(unit, host):
        keywords = {
            "scatter": {},
            "absolute": {"sigma": 0.3 * unit, "absolute_sigma": True},
            "robust": {"loss": "soft_l1", "f_scale": 0.4 * unit},
        }[kind]
        found = fitted(saturation, unit * y, [8 * unit, 2], shared=shared, host=host, **keywords)
        return np.array([found.x, found.stderr, *found.interval], float) / [unit, 1]

    assert_allclose(fit(unit, host=False), fit(1, host=True), rtol=0.01)
