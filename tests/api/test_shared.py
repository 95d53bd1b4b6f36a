"""Shared parameters, against the dense fit of all the parameters at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import rpss_jax as rpss
from rpss_jax._api.fits import shared_intervals
from tests.checks import assert_same_bits

T = np.linspace(0, 3, 8)
GUESS = {"rate": 0.5, "height": 1.0}


def decay(t, rate, height):
    return height * np.e ** (-rate * t)


def curves(count):
    noise = np.sin(np.arange(8.0 * count) ** 2).reshape(count, 8)
    return decay(T, 1.2, np.linspace(2, 5, count)[:, None]) + 0.2 * noise


Y = curves(3)


def fitted(y=Y, p0=GUESS, model=decay, **keywords):
    return rpss.curve_fit(model, T, y, p0, **{"shared": ["rate"], "host": True, **keywords})


def residuals(p, y=Y):
    return (decay(T, p[0], p[1:, None]) - y).ravel()


def dense(y=Y):
    found = optimize.least_squares(
        residuals, np.ones(1 + len(y)), args=(y,), xtol=1e-14, ftol=1e-14
    )
    variance = 2 * found.cost / (y.size - len(found.x))
    return found.x, variance * np.linalg.inv(found.jac.T @ found.jac), 2 * found.cost


def vector(tree):
    return np.hstack([tree["rate"], tree["height"]])


@pytest.fixture(scope="module")
def fit():
    return fitted(intervals=0.9)


def test_it_is_one_fit_with_the_dense_fits_errors(fit):
    x, covariance, value = dense()
    assert fit.success and fit.dof == 20 and np.shape(fit.x["rate"]) == ()
    assert fit.fun == pytest.approx(value)
    assert_allclose(vector(fit.x), x, rtol=1e-4)
    assert_allclose(vector(fit.stderr), np.sqrt(np.diag(covariance)), rtol=1e-3)
    assert_allclose(fit.covariance[2], covariance[np.ix_([3, 0], [3, 0])], rtol=1e-3)
    assert "(shared)" in str(fit) and fit[2].x["height"] == fit.x["height"][2]


def test_at_each_end_the_whole_profile_has_risen_to_the_level(fit):
    for ends in map(vector, fit.interval):
        for at, end in enumerate(ends):
            rest = optimize.least_squares(
                lambda p, at=at, end=end: residuals(np.insert(p, at, end)), np.ones(3)
            )
            rise = (2 * rest.cost - fit.fun) / (fit.fun / 20)
            assert rise == pytest.approx(stats.f.ppf(0.9, 1, 20), rel=0.005)


def test_the_profiles_for_many_curves_agree_with_those_for_few(fit, monkeypatch):
    monkeypatch.setattr(shared_intervals, "_FEW_PARAMETERS", 0)
    monkeypatch.setattr(shared_intervals, "_FEW_CURVES", 0)
    for ours, exact in zip(fitted(intervals=0.9).interval, fit.interval, strict=True):
        assert_allclose(vector(ours) - vector(fit.x), vector(exact) - vector(fit.x), rtol=0.01)


@pytest.mark.parametrize("module", [np, jnp])
def test_a_derived_quantity_feels_the_correlations_between_curves(fit, module):
    x, covariance, _ = dense()
    found = fit.derived(
        lambda p: (module.log(p["height"][0] / p["height"][2]), p["height"] / p["rate"])
    )
    ratio = np.array([0, 1 / x[1], 0, -1 / x[3]])
    areas = np.column_stack([-x[1:] / x[0] ** 2, np.eye(3) / x[0]])
    assert found[1][0] == pytest.approx(np.sqrt(ratio @ covariance @ ratio), rel=1e-3)
    assert_allclose(found[1][1], np.sqrt(np.diag(areas @ covariance @ areas.T)), rtol=1e-3)


def test_it_is_saved_and_listed(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded = rpss.Result.load(tmp_path / "fit.npz")
    assert_same_bits(loaded, fit)
    assert str(loaded) == str(fit) and loaded.to_xarray()["rate_low"].dims == ()
    assert_array_equal(loaded.to_dataframe()["height_high"], fit.interval[1]["height"])


def test_a_list_names_its_parameters_by_the_signature(fit):
    listed = fitted(p0=[0.5, 1], shared="rate")
    assert_allclose(listed.x, np.column_stack([[fit.x["rate"]] * 3, fit.x["height"]]), rtol=1e-4)


def test_all_may_be_shared():
    together = fitted(shared=["rate", "height"])
    x, covariance = optimize.curve_fit(decay, np.tile(T, 3), Y.ravel())
    assert_allclose(
        [vector(together.x), vector(together.stderr) ** 2], [x, np.diag(covariance)], rtol=1e-3
    )


def test_a_shared_parameter_on_a_bound_or_undetermined_is_marked():
    capped = fitted(bounds={"rate": (0, 1)})
    assert capped.success and capped.x["rate"] == 1 and np.isnan(capped.stderr["rate"])
    scaled = fitted(model=lambda t, rate, height: rate * height * np.exp(-t))
    assert scaled.success and np.isinf(vector(scaled.stderr)).all()


def test_an_empty_curve_is_left_out():
    with pytest.warns(UserWarning, match="1 of the curves, first number 1.*left out"):
        found = fitted(np.where([[True], [False], [True]], Y, np.nan))
    x, covariance, _ = dense(Y[::2])
    assert found.success and found.dof == 13
    assert_allclose(vector(found.x), np.insert(x, 2, np.nan), rtol=1e-4)
    assert found.stderr["rate"] == pytest.approx(np.sqrt(covariance[0, 0]), rel=1e-3)


@pytest.mark.parametrize("budget", [None, 500])
def test_every_call_is_counted_and_within_the_budget(budget):
    calls = []
    found = fitted(
        model=lambda t, **p: calls.append(p) or decay(t, **p), max_evals=budget, intervals=0.9
    )
    assert found.nfev == len(calls) <= (budget or np.inf)
    assert found.status is (rpss.Status.MAX_EVALS if budget else rpss.Status.CONVERGED)


def test_counts_get_fishers_errors():
    counts = np.array(
        [[3, 1, 0, 2, 0, 0, 0, 0], [5, 2, 2, 0, 1, 0, 0, 0], [1, 2, 0, 0, 0, 1, 0, 0]]
    )
    found = fitted(counts, likelihood="poisson", lower=1e-3)
    expected = decay(T, found.x["rate"], found.x["height"][:, None])
    # Given each curve's total, the rate is known from the spread of the times of its counts.
    mean = (expected * T).sum(axis=1, keepdims=True) / expected.sum(axis=1, keepdims=True)
    assert_allclose(expected.sum(axis=1), counts.sum(axis=1), rtol=1e-4)
    assert found.stderr["rate"] == pytest.approx(
        (expected * (T - mean) ** 2).sum() ** -0.5, rel=1e-3
    )


@pytest.mark.slow
def test_evaluations_grow_in_proportion_to_the_curves_in_float32():
    few, many = (fitted(curves(count), host=False) for count in (100, 1000))
    x, covariance, _ = dense(curves(100))
    assert few.success and many.success and many.nfev < 12 * few.nfev
    assert_allclose(vector(few.stderr), np.sqrt(np.diag(covariance)), rtol=0.01)
    areas = np.column_stack([-x[1:] / x[0] ** 2, np.eye(100) / x[0]])
    errors = few.derived(lambda p: p["height"] / p["rate"])[1]
    assert_allclose(errors, np.sqrt(np.diag(areas @ covariance @ areas.T)), rtol=0.01)
    error = few.derived(lambda p: p["height"].mean())[1]
    assert error == pytest.approx(np.sqrt(covariance[1:, 1:].mean()), rel=0.01)


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        (
            {"shared": ["rat"]},
            "`shared` names 'rat', but the parameters' names are 'rate', 'height'",
        ),
        ({"shared": True}, "`shared` must be a list"),
        ({"model": lambda t, *p: decay(t, *p), "p0": [1, 1]}, "make `p0` a dict"),
        ({"checkpoint": "file"}, "takes no `checkpoint`"),
        ({"max_evals": 100}, "`max_evals` counts each curve's evaluations"),
        ({"y": np.where(T == 0, Y, np.nan)}, "too few points: 3"),
    ],
)
def test_a_mistake_is_named(keywords, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        fitted(**keywords)


def test_it_is_refused_under_jit():
    with pytest.raises(ValueError, match="`shared` needs a plain call"):
        jax.jit(lambda y: fitted(y, host=False))(Y)
