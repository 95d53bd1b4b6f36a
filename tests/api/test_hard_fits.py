"""Fits in odd units, from odd starts, and with models that mislead. The answers are SciPy's."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import rpss_jax as rpss
from rpss_jax import Status
from rpss_jax._post.differences import Jacobian
from rpss_jax._post.errors import from_jacobian

TIMES = np.linspace(0, 60, 40)


def noise(count):
    return np.sin(np.arange(count) ** 2)


def peak(t, height, centre, width, floor=0):
    module = jnp if isinstance(centre, jax.Array) else np
    return height * module.exp(-(((t - centre) / width) ** 2) / 2) + floor


PEAK = peak(TIMES, 3, 25, 7) + 0.05 * noise(40)


def scipys(model, x, y, p0, **keywords):
    values, matrix = optimize.curve_fit(model, x, y, p0, **keywords)
    return values, np.sqrt(np.diag(matrix))


def assert_right(fit, values, errors, units=1.0):
    assert np.all(fit.success)
    assert np.all(abs(np.asarray(fit.x, float) / units - values) < 0.05 * np.asarray(errors))
    assert_allclose(np.asarray(fit.stderr, float) / units / errors, 1, rtol=0.02)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("power", [-30, -20, -18, 17, 30])
def test_data_in_any_units(power, weighted, dtype):
    unit = 10.0 ** (power * (1 if dtype is np.float32 else 9))
    sigma = np.full(40, 0.05 * unit) if weighted else None
    fit = rpss.curve_fit(peak, TIMES, unit * PEAK, [2 * unit, 20, 10], sigma=sigma)
    assert_right(fit, *scipys(peak, TIMES, PEAK, [2, 20, 10]), np.array([unit, 1, 1]))


def disguised(p, units, offset, size):
    return size * (peak(TIMES, *(p / units - offset)) - PEAK - 0.5)


@given(
    powers=st.tuples(*[st.integers(-25, 25)] * 5),
    offset=st.sampled_from([0, 100]),
    floor=st.sampled_from([0, 1, 1e3]),
    box=st.sampled_from([1e3, 1e6, np.inf]),
    rows=st.sampled_from([1, 3]),
)
@pytest.mark.slow
@pytest.mark.essential
def test_units_offsets_starts_boxes_and_batches_change_nothing(powers, offset, floor, box, rows):
    units, offset = 10.0 ** np.array(powers[:4]), np.array([0, offset, 0, 0])
    start = (np.array([2, 20, 10, floor]) + offset) * units
    given = units, offset, np.full(rows, 10.0 ** powers[4])
    bounds = -2 * box * units, 2 * box * units
    axes = {"args": (None, None, 0)}
    fits = rpss.least_squares_batch(disguised, start, args=given, bounds=bounds, in_axes=axes)
    values, errors = scipys(peak, TIMES, PEAK + 0.5, [2, 20, 10, 0])
    # The model is even in the width, so a distant start may end at either sign.
    fits = dataclasses.replace(fits, x=np.where(np.arange(4) == 2, abs(fits.x), fits.x))
    if floor or abs(powers[3]) < 8 or box < np.inf or fits.success.any():
        assert_right(fits, values + offset, errors, units)


@pytest.mark.parametrize("unit", [1e-20, 1e-10, 1e11, 1e25])
def test_a_guess_of_zero_learns_its_size(unit, dtype):
    fit = rpss.curve_fit(peak, TIMES, unit * (PEAK + 0.1), [2 * unit, 20, 10, 0])
    assert_right(
        fit, *scipys(peak, TIMES, PEAK + 0.1, [2, 20, 10, 0]), np.array([unit, 1, 1, unit])
    )


@pytest.mark.parametrize("unit", [1e-20, 1e-8, 1e8])
def test_a_start_far_from_the_answer_sets_no_tolerance(unit):
    def line(t, offset, slope):
        return offset + slope * t

    y = 3 + 0.5 * TIMES + noise(40)
    assert_right(
        rpss.curve_fit(line, TIMES, unit * y, [1, 1]), *scipys(line, TIMES, y, [1, 1]), unit
    )


@pytest.mark.slow
def test_tiny_units_under_jit():
    fit = jax.jit(lambda y: rpss.curve_fit(peak, TIMES, y, [2e-20, 20, 10], loss="soft_l1"))(
        1e-20 * PEAK
    )
    assert_right(fit, *scipys(peak, TIMES, PEAK, [2, 20, 10]), np.array([1e-20, 1, 1]))


@pytest.mark.parametrize("start", [150, 150.5, 20, 62.5])
@pytest.mark.slow
def test_a_step_is_found_or_is_no_success(start, dtype):
    def step(x, at, low, high):
        return jnp.where(x < at, low, high)

    x = np.arange(200.0)
    y = np.where(x < 61.5, 2, 7) + 0.3 * noise(200)
    local = rpss.curve_fit(step, x, y, [start, 1, 5])
    searched = rpss.curve_fit(step, x, y, [start, 1, 5], method="rpss")

    def is_found(fit):
        return 61 < fit.x[0] <= 62 and abs(fit.fun - 8.7973) < 1e-3

    assert is_found(local) or not local.success
    assert is_found(searched)


def test_a_runaway_valley_is_no_success_and_ends_early(dtype):
    def power(x, exponent, factor, offset):
        return offset + factor * x**exponent

    x = np.linspace(0.02, 0.4, 15)
    fit = rpss.curve_fit(power, x, power(x, -0.5, 1.2, -1.5) + 0.05 * noise(15), [1, 1, 1])
    assert fit.status == Status.RUNAWAY and not fit.success and fit.nfev < 5000


@pytest.mark.slow
def test_no_fit_of_an_absent_peak_cycles_until_its_budget_is_spent():
    """A peak that shrinks onto one point has a singular model, whose forecast is mere rounding."""
    x, curves = np.linspace(-4, 4, 40), np.random.default_rng(0).normal(10, 3, (20_000, 40))
    fits = rpss.curve_fit(lambda x, *p: peak(x, *p[:3]) + p[3], x, curves, [80, 0, 1.5, 5])
    assert np.all(fits.status != Status.MAX_EVALS) and fits.nfev.max() < 15_000


@pytest.mark.slow
def test_an_exact_solution_with_a_spare_variable_is_a_success(dtype):
    def arm(angles, target):
        turned = jnp.cumsum(angles)
        return jnp.stack([jnp.cos(turned).sum(), jnp.sin(turned).sum()]) - target

    targets = np.vstack([[0.31493184, 0.8475692], np.random.default_rng(0).uniform(-2, 2, (31, 2))])
    fits = rpss.least_squares_batch(arm, np.full(3, 0.5), args=(targets,))
    assert fits.success.all() and np.all(fits.fun < (20 * np.finfo(dtype).eps) ** 2)
    assert fits.nfev[0] < 100 and np.isinf(fits.stderr).all()


def test_a_perfect_fit_has_no_error_of_zero():
    fit = rpss.curve_fit(lambda t, a, b: a + b * t, [0.0, 1, 2, 3], [1.0, 3, 5, 7], [1, 2])
    assert fit.success and fit.fun == 0 and np.all((fit.stderr > 0) & (fit.stderr < 1e-5))


def test_single_precision_inside_a_host_objective():
    fit = rpss.curve_fit(jax.jit(peak), TIMES, PEAK + 0.5, [2, 20, 10, 1], host=True)
    assert_right(fit, *scipys(peak, TIMES, PEAK + 0.5, [2, 20, 10, 1]))
    assert fit.nfev < 70


@pytest.mark.parametrize(("bits", "most"), [(10, 200), (7, np.inf)], ids=["tf32", "bfloat16"])
@pytest.mark.parametrize("is_hidden", [False, True])
@pytest.mark.slow
def test_a_coarse_model_has_right_errors_or_none(bits, most, is_hidden):
    def model(t, height, centre, width):
        exact = peak(t, height, centre, width)
        if not is_hidden:
            return jax.lax.reduce_precision(exact, 8, bits)
        words = jax.lax.bitcast_convert_type(exact, np.int32) + (1 << (22 - bits))
        return jax.lax.bitcast_convert_type(words & -(1 << (23 - bits)), np.float32)

    curves = np.array([PEAK, *(peak(TIMES, 3, 25, 7) + 0.05 * noise(40 * 16).reshape(16, 40))])
    curves = curves if is_hidden else curves[:1]
    values, errors = np.swapaxes([scipys(peak, TIMES, y, [2, 20, 10]) for y in curves], 0, 1)
    fit = rpss.curve_fit(model, TIMES, curves, [2, 20, 10])
    known = np.isfinite(fit.stderr)
    assert np.all(abs(fit.x - values) < errors) and (is_hidden or fit.nfev < most)
    assert known.all() or (bits < 10 and (known.mean() > 0.3 or not is_hidden))
    assert_allclose(fit.stderr[known], errors[known], rtol=0.1)


def test_a_slope_too_rough_for_an_error_still_widens_those_of_its_neighbours():
    rows = np.array([[[1.0, 1, 0], [1, 0, 0], [0, 0, 2]]])
    jacobian = Jacobian(rows, np.array([[0.05, 0, 0]]), np.array([False]))
    found = from_jacobian(jacobian, np.zeros((1, 3), bool), 1e-7)
    assert_allclose(found[0].diagonal(), [np.inf, 2**0.5, 0.5])


def test_one_heavy_point_leaves_the_errors_finite(dtype):
    x = np.arange(12.0)
    y, sigma = 1 + 0.5 * x + 0.2 * noise(12), np.where(x == 3, 1e-3, 0.2)
    fit = rpss.curve_fit(lambda x, a, b: a + b * x, x, y, [1, 1], sigma=sigma, absolute_sigma=True)
    assert_right(fit, [1.12469, 0.48591], [0.04066, 0.013546])


@pytest.mark.slow
def test_a_derivative_that_is_nan_at_one_point_leaves_the_errors_finite():
    def hill(x, top, half, power):
        return top / (1 + (half / x) ** power)

    x = np.arange(20.0)
    y = np.asarray(hill(jnp.asarray(x), 40, 6, 1.7)) + 0.5 * noise(20)
    fit = rpss.curve_fit(hill, x, y, [30, 5, 1], jac=True)
    assert fit.success
    assert_allclose(fit.stderr, [0.5988, 0.1378, 0.04776], rtol=0.02)


@pytest.mark.slow
def test_counts_with_no_background_have_errors(dtype):
    x = np.arange(30.0)
    counts = np.random.default_rng(0).poisson(peak(x, 12, 14.3, 2, 0.02), (200, 30))
    fits = rpss.curve_fit(peak, x, counts, [10, 15, 3, 0.5], likelihood="poisson")
    errors = fits.stderr[:, 1]
    assert np.all((errors > 0.1) & (errors < 0.5)) and abs(np.median(errors) - 0.27) < 0.02


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize(("loss", "outliers"), [("huber", 0.1), ("cauchy", 0), ("soft_l1", 0.1)])
@pytest.mark.slow
def test_a_robust_fits_errors_cover_the_truth(loss, outliers, absolute):
    random = np.random.default_rng(1)
    scatter = np.where(random.random((2000, 40)) < outliers, 10, 1)
    y = 1 + 0.5 * TIMES + scatter * random.normal(size=scatter.shape)
    keywords = {"loss": loss, "sigma": 1.0, "absolute_sigma": absolute}
    fits = rpss.curve_fit(lambda t, a, b: a + b * t, TIMES, y, [0, 1], **keywords)
    covered = np.mean(abs(fits.x - np.array([1, 0.5])) < fits.stderr, axis=0)
    assert np.all((covered > 0.65) & (covered < 0.73))


def test_a_late_interrupt_keeps_the_fits_and_the_errors_that_are_known():
    x, calls, limit = np.arange(30.0), [], np.inf
    counts = np.random.default_rng(0).poisson(peak(x, 12, 14.3, 2, 2), (20, 30))

    def fit():
        calls.clear()
        return rpss.curve_fit(model, x, counts, [10, 15, 3, 1], likelihood="poisson", host=True)

    def model(*given):
        if len(calls) == limit:
            raise KeyboardInterrupt
        calls.append(given)
        return peak(*given)

    whole = fit()
    limit = int(0.9 * len(calls))
    cut = fit()
    known = cut.status != Status.INTERRUPTED
    assert 0 < known.sum() < 20 and cut.nfev.sum() == limit and np.isnan(cut.stderr[~known]).all()
    assert np.array_equal(cut.x, whole.x) and np.array_equal(cut.stderr[known], whole.stderr[known])


def test_absurd_sizes_are_refused_at_once(monkeypatch):
    monkeypatch.setattr("rpss_jax._run.plan.memory_of", lambda _: 6 * 2**30)
    with pytest.raises(ValueError, match="fewer `candidates`"):
        rpss.minimize(jnp.sum, np.zeros(2), method=rpss.RPSS(candidates=10**8))
    with pytest.raises(ValueError, match="fewer parameters or residuals"):
        rpss.least_squares(lambda p: jnp.tile(p, 10**4), np.ones(1000))


@pytest.mark.slow
def test_redundant_parameters_far_from_their_start_have_not_run_away(dtype):
    x = np.linspace(1, 2, 15)
    fit = rpss.curve_fit(lambda x, a, b: (a + b) * x, x, 5000 * x + noise(15), [1, 1])
    assert fit.success and abs(np.sum(fit.x) - 5000) < 1
