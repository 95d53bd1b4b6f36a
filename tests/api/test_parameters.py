"""Linear and fixed parameters, priors, bounds for each curve, and information criteria."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import rpss_jax as rpss
from rpss_jax._api.fits.linear import bounded_least_squares

T = np.linspace(0, 4, 20)
Y = 3 * np.exp(-1.3 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.05, (4, 20))
GUESS = {"a": 1.0, "k": 1.0, "c": 0.0}


def decay(t, a, k, c):
    return a * np.e ** (-k * t) + c


def components(t, a, k):
    return (a * np.e ** (-k * t[:, None])).sum(axis=1)


def fitted(y=Y[0], p0=GUESS, model=decay, **keywords):
    return rpss.curve_fit(model, T, y, p0, **{"host": True, **keywords})


def vector(tree):
    return np.array([tree[name] for name in GUESS])


@given(st.integers(0, 10_000))
def test_bounded_least_squares_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    rows, target = random.normal(size=(5, 12)) + 1, random.normal(size=12)
    lower, upper = np.zeros(5), random.choice([0.2, np.inf], 5)
    exact = optimize.lsq_linear(rows.T, target, (lower, upper), "bvls").x
    assert_allclose(bounded_least_squares(rows, target, lower, upper), exact, atol=1e-8)


@pytest.mark.parametrize(
    "way", ["host", *(pytest.param(a, marks=pytest.mark.slow) for a in ("plain", "jit"))]
)
def test_linear_parameters_give_the_full_problems_errors_without_a_guess(way):
    def fit(y):
        guess = {"a": -1e5, "k": 0.1, "c": 1e5}
        return fitted(y, guess, linear=["a", "c"], host=way == "host", method="lm")

    fits = jax.jit(fit)(Y) if way == "jit" else fit(Y)
    x, covariance = optimize.curve_fit(decay, T, Y[2])
    assert np.all(fits.success) and fits.dof[2] == 17
    assert_allclose(vector(fits.x)[:, 2], x, rtol=1e-3)
    assert_allclose(vector(fits.stderr)[:, 2], np.sqrt(np.diag(covariance)), rtol=1e-2)


def test_a_linear_parameter_keeps_its_bound_and_every_call_is_counted():
    calls = []
    fit = fitted(
        Y[0] - 1,
        model=lambda t, **p: calls.append(1) or decay(t, **p),
        linear=["a", "c"],
        lower={"c": 0},
    )
    x = optimize.curve_fit(lambda t, a, k: decay(t, a, k, 0), T, Y[0] - 1)[0]
    assert fit.success and fit.x["c"] == 0 and fit.nfev == len(calls)
    assert_allclose(vector(fit.x)[:2], x, rtol=1e-3)


def test_a_model_may_be_linear_in_all_its_parameters():
    fit = fitted(
        p0=[0, 0], model=lambda t, slope, offset: slope * t + offset, linear=["slope", "offset"]
    )
    assert fit.success
    assert_allclose(fit.x, np.polyfit(T, Y[0], 1), rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "names", "complaint"),
    [
        (decay, ["a", "k"], "names 'k', but the model is not linear in it"),
        (lambda t, a, k, c: a * (c + np.exp(-k * t)), ["a", "c"], "not linear in them jointly"),
    ],
)
def test_a_parameter_that_is_not_linear_is_refused(model, names, complaint):
    with pytest.raises(ValueError, match=complaint):
        fitted(model=model, linear=names)


@pytest.mark.parametrize("p0", [{"a": 1, "k": 1, "c": 0.5}, [1, 1, 0.5]], ids=["dict", "list"])
def test_a_fixed_parameter_is_held_and_not_counted(p0):
    fit = fitted(p0=p0, fixed=["c"])
    x = optimize.curve_fit(lambda t, a, k: decay(t, a, k, 0.5), T, Y[0])[0]
    assert fit.dof == 18
    assert_allclose(fit.x if isinstance(p0, list) else vector(fit.x), [*x, 0.5], rtol=1e-4)


def test_a_fixed_integer_can_index():
    def model(t, a, k, row):
        return decay(t, a, k, jnp.array([9, 0.5])[row])

    fit = fitted(p0={"a": 1, "k": 1, "row": 1}, model=model, fixed="row", host=False, method="lm")
    assert fit.success and fit.x["row"].dtype.kind == "i" and np.isnan(fit.stderr["row"])
    assert fit.x["k"] == pytest.approx(1.3, abs=0.1)


def test_a_prior_is_one_more_point():
    fit = fitted(sigma=0.05, absolute_sigma=True, priors={"k": (1.2, 0.02)})
    flat = optimize.least_squares(
        lambda p: np.append((decay(T, *p) - Y[0]) / 0.05, (p[1] - 1.2) / 0.02), [1, 1, 0]
    )
    errors = np.sqrt(np.diag(np.linalg.inv(flat.jac.T @ flat.jac)))
    assert fit.dof == 18 and fit.fun == pytest.approx(2 * flat.cost)
    assert_allclose([vector(fit.x), vector(fit.stderr)], [flat.x, errors], rtol=1e-3)
    with pytest.raises(ValueError, match="absolute_sigma=True"):
        fitted(priors={"k": (1.2, 0.02)})


def test_the_criteria_follow_their_formulas(tmp_path):
    fit, known = fitted(), fitted(sigma=0.05, absolute_sigma=True)
    assert fit.aic == pytest.approx(20 * np.log(fit.fun / 20) + 6)
    assert known.bic == pytest.approx(known.fun + 3 * np.log(20))
    assert np.isnan(fitted(loss="huber").aic)
    fit.save(tmp_path / "fit.npz")
    assert rpss.Result.load(tmp_path / "fit.npz").bic == fit.bic


LOWS = np.array([0, 0, 0.6, 0])


@pytest.mark.parametrize(
    ("p0", "keywords"),
    [
        (GUESS | {"c": 0.7}, {"bounds": {"c": (LOWS, 1)}}),
        (GUESS | {"c": 0.7}, {"lower": {"c": LOWS}}),
        ([1, 1, 0.7], {"lower": [0, 0, LOWS]}),
        ([1, 1, 0.7], {"bounds": (np.outer(LOWS, [0, 0, 1]), np.inf)}),
    ],
)
def test_each_curve_may_have_its_own_bounds(p0, keywords):
    floors = fitted(Y, p0, **keywords).to_dataframe()["c"]
    assert floors[2] == 0.6 and floors[0] < 0.58


def test_as_many_components_as_curves_are_ambiguous_until_the_shape_says():
    y = np.tile(np.exp(-0.5 * T) + 2 * np.exp(-4 * T), (2, 1))
    guess = {"a": np.ones(2), "k": np.array([0.4, 3])}
    with pytest.warns(UserWarning, match="`p0` is ambiguous"):
        fitted(y, guess, components)
    fits = fitted(y, {name: np.tile(each, (2, 1)) for name, each in guess.items()}, components)
    assert_allclose(fits.x["k"], [[0.5, 4], [0.5, 4]], rtol=1e-4)


def test_two_rows_of_two_bounds_are_ambiguous_and_three_are_lows_and_highs():
    rates = np.array([0.4, 3, 9])
    with pytest.raises(ValueError, match="ambiguous"):
        guess = {"a": np.ones(2), "k": rates[:2]}
        fitted(p0=guess, model=components, bounds={"k": (rates[:2] / 2, rates[:2])})
    guess = {"a": np.ones(3), "k": rates}
    fit = fitted(p0=guess, model=components, bounds={"k": (rates / 2, rates)}, max_evals=200)
    assert np.all((rates / 2 <= fit.x["k"]) & (fit.x["k"] <= rates))
