"""Error bars are checked against the function, and hold where derivatives would mislead."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rpss_jax as rpss

T = np.linspace(0, 4, 20)
Y = 3 * np.exp(-1.3 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.05, (4, 20))


def decay(t, a, k, c):
    return a * np.e ** (-k * t) + c


def tabulated(rate, events, grid, module):
    return -module.sum(module.log(rate * module.interp(events * rate, grid, module.exp(-grid))))


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([601, 2001]))
def test_a_tabulated_likelihood_has_the_right_error_or_none(seed, knots):
    events, grid = np.random.default_rng(seed).exponential(2, 400), np.linspace(0, 30, knots)
    keywords = {"lower": 0.1, "upper": 1, "method": "pss", "host": True, "errors": True}
    fit = rpss.minimize(tabulated, 0.4, args=(events, grid, np), **keywords)
    assert fit.x == pytest.approx(1 / events.mean(), rel=0.02)
    assert not abs(fit.stderr * events.mean() * 20 - 1) > 0.1


@pytest.mark.slow
def test_the_errors_of_tabulated_likelihoods_cover_the_truth():
    events, grid = np.random.default_rng(0).exponential(2, (300, 400)), np.linspace(0, 30, 601)
    keywords = {"lower": 0.1, "upper": 1, "method": "pss", "errors": True}
    fits = rpss.minimize_batch(
        lambda a, b: tabulated(a, b, grid, jnp), 0.4, args=(events,), **keywords
    )
    is_known = np.isfinite(fits.stderr)
    assert is_known.mean() > 0.9
    assert 0.62 < np.mean((abs(fits.x - 0.5) < fits.stderr)[is_known]) < 0.75


def test_robust_errors_hold_when_the_scatter_is_uneven():
    x = np.linspace(-1, 1, 200)
    y = 1 + 2 * x + np.random.default_rng(1).normal(size=(400, 200)) * (0.05 + abs(x) ** 3)
    fits = rpss.curve_fit(lambda x, a, b: a + b * x, x, y, [0, 1], loss="soft_l1")
    covered = np.mean(abs(fits.x - np.array([1, 2])) < 1.96 * fits.stderr, axis=0)
    assert np.all((covered > 0.91) & (covered < 0.98))


@pytest.fixture(scope="module")
def fits():
    return rpss.curve_fit(decay, T, Y, {"a": 1, "k": 1, "c": 0})


@pytest.mark.parametrize("module", [np, jnp])
def test_a_value_read_off_a_grid_has_the_error_of_the_exact_one(fits, module):
    grid = module.linspace(0, 4, 4001)
    read = fits[0].derived(lambda p: grid[module.argmax(decay(grid, **p) < 1)])
    exact = fits[0].derived(lambda p: jnp.log(p["a"] / (1 - p["c"])) / p["k"])
    assert read[1] == pytest.approx(exact[1], rel=0.15)


def test_an_empty_selection_has_empty_derived_values(fits):
    value, error = fits[~fits.success].derived(lambda p: jnp.stack([p["k"], p["a"]]))
    assert value.shape == error.shape == (0, 2)


def test_float32_is_named_when_its_spacing_exceeds_an_error(fits):
    t = 3000 + np.linspace(0, 1, 200)
    y = np.exp(-(((t - 3000.5) / 0.2) ** 2)) + 1e-3 * np.sin(np.arange(200.0) ** 2)
    fit = rpss.curve_fit(
        lambda t, at, a, w: a * jnp.exp(-(((t - at) / w) ** 2)), t, y, [3000.4, 1, 0.3]
    )
    assert "float32's spacing is coarser than the error of at." in str(fit)
    assert "float32" not in str(fits)


def test_a_blank_curve_has_no_lower_minimum():
    fit = rpss.curve_fit(decay, T, 0 * T, [1, 1, 0.1], intervals=0.9)
    assert fit.status != rpss.Status.LOWER_MINIMUM and fit.fun < 1e-12


@pytest.mark.slow
def test_a_difference_across_a_jump_gives_no_success_far_from_the_minimum():
    t = np.linspace(0, 20, 101)
    y = np.where(t < 4.5, 5, 2) + 0.2 * np.sin(np.arange(101.0) ** 2)
    guess = {"at": np.arange(2.0, 19), "a": 4, "b": 3}
    fits = rpss.curve_fit(
        lambda t, at, a, b: a + (b - a) * (t >= at), t, np.tile(y, (17, 1)), guess
    )
    assert np.min(fits.fun) < 2.5 and np.all(fits.fun[fits.success] < 2.5)
