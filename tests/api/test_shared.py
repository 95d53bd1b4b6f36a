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


@pytest.mark.parametrize("budget", [None, 100])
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
        ({"target": 1}, "takes no `target`"),
        ({"max_evals": 40}, "`max_evals` counts each curve's evaluations"),
        ({"y": np.where(T == 0, Y, np.nan)}, "too few points: 3"),
    ],
)
def test_a_mistake_is_named(keywords, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        fitted(**keywords)


def test_the_probes_and_the_steps_need_few_evaluations():
    y = curves(30)
    assert fitted(y).nfev < 2 * fitted(y, shared=None).nfev.sum()


@pytest.mark.slow
def test_it_works_under_jit_and_has_the_derivative_of_the_dense_fit(x64):
    def rate(y):
        found = fitted(y, host=False)
        return found.x["rate"], found

    slopes, found = jax.jit(jax.grad(rate, has_aux=True))(Y)
    x, covariance, _ = dense()
    assert found.success and found.dof == 20
    assert_allclose(vector(found.x), x, rtol=1e-5)
    assert_allclose(vector(found.stderr), np.sqrt(np.diag(covariance)), rtol=1e-3)
    step = 1e-4 * np.cos(np.arange(24.0)).reshape(3, 8)
    change = (dense(Y + step)[0][0] - dense(Y - step)[0][0]) / 2
    assert np.sum(slopes * step) == pytest.approx(change, rel=1e-2)


@pytest.mark.slow
def test_a_mesh_gives_the_same_answer():
    found = fitted(host=False, mesh=jax.make_mesh((1,), ("curves",)))
    assert found.success
    assert_allclose(vector(found.x), dense()[0], rtol=1e-3)


def test_a_callback_stops_it_and_a_checkpoint_goes_on(tmp_path):
    seen, path = [], tmp_path / "fit.npz"
    stopped = fitted(checkpoint=path, callback=lambda so_far: seen.append(so_far) or len(seen) == 3)
    assert stopped.status == rpss.Status.STOPPED and seen[-1].fun < seen[0].fun
    resumed = fitted(checkpoint=path)
    assert resumed.success and resumed.nfev > stopped.nfev
    assert_allclose(vector(resumed.x), dense()[0], rtol=1e-4)
    with pytest.raises(ValueError, match="differs in the data"):
        fitted(Y + 1, checkpoint=path)


@pytest.mark.parametrize("call", [5, 20, 50])
def test_ctrl_c_returns_the_best_so_far(call):
    calls = []

    def interrupted(t, **parameters):
        calls.append(1)
        if len(calls) == call:
            raise KeyboardInterrupt
        return decay(t, **parameters)

    assert fitted(model=interrupted).status == rpss.Status.INTERRUPTED


def test_a_robust_loss_ignores_an_outlier():
    spiked = Y + 30 * (np.arange(24).reshape(3, 8) == 13)
    found = fitted(spiked, loss="cauchy", f_scale=0.2)
    flat = optimize.least_squares(residuals, dense()[0], args=(spiked,), loss="cauchy", f_scale=0.2)
    assert found.success
    assert_allclose(vector(found.x), flat.x, rtol=1e-3)


def test_a_shared_prior_counts_once():
    found = fitted(sigma=0.2, absolute_sigma=True, priors={"rate": (1, 0.05), "height": (3, 2)})
    flat = optimize.least_squares(
        lambda p: np.hstack([residuals(p) / 0.2, (p[0] - 1) / 0.05, (p[1:] - 3) / 2]), np.ones(4)
    )
    assert found.dof == 24 and found.fun == pytest.approx(2 * flat.cost)
    errors = np.sqrt(np.diag(np.linalg.inv(flat.jac.T @ flat.jac)))
    assert_allclose([vector(found.x), vector(found.stderr)], [flat.x, errors], rtol=1e-3)
    assert found.aic == pytest.approx(found.fun + 8)


def test_linear_parameters_need_no_guess():
    found = fitted(p0={"rate": 0.5, "height": -1e6}, linear=["height"])
    x, covariance, _ = dense()
    assert found.success and found.dof == 20
    assert_allclose([vector(found.x), vector(found.stderr) ** 2], [x, np.diag(covariance)], 1e-3)


@pytest.mark.slow
def test_restarts_search_the_shared_parameters():
    t = np.linspace(0, 6, 40)
    y = np.array([[1.0], [2.0], [-1.5]]) * np.sin(7.3 * t) + 0.05 * np.sin(np.arange(40.0) ** 2)
    keywords = {"shared": "rate", "bounds": {"rate": (0.5, 12)}, "method": "rpss"}
    found = rpss.curve_fit(
        lambda t, rate, height: height * jnp.sin(rate * t), t, y, GUESS, **keywords
    )
    assert found.success and found.x["rate"] == pytest.approx(7.3, abs=0.02)


def test_a_curve_that_is_selected_twice_is_one_curve(fit):
    assert fit[[0, 0]].derived(lambda p: p["height"][0] - p["height"][1])[1] < 1e-8
