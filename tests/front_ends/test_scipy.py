"""`scipy_method` as the `method` of the real `scipy.optimize.minimize`."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import rosen

import rpss_jax as rpss

X0 = [-1.2, 1.0]


def ours(fun=rosen, x0=X0, **keywords):
    return optimize.minimize(fun, x0, method=rpss.scipy_method, **keywords)


def theirs(fun=rosen, x0=X0, **keywords):
    return optimize.minimize(fun, x0, method="Nelder-Mead", **keywords)


def rastrigin(x):
    return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x))


@pytest.mark.parametrize(
    "options", [{}, {"maxfev": 20}, {"maxfev": 1}, {"maxiter": 5}, {"return_all": True}], ids=str
)
def test_the_result_has_nelder_meads_fields_and_verdicts(options):
    result, expected = ours(options=options), theirs(options=options)
    assert isinstance(result, optimize.OptimizeResult)
    assert {name: type(value) for name, value in result.items()} == {
        name: type(value) for name, value in expected.items()
    }
    limits = {"maxfev": "nfev", "maxiter": "nit"}
    for name in ["status", "success", "message", *(limits[key] for key in options.keys() & limits)]:
        assert result[name] == expected[name]
    assert [each.shape for each in result.final_simplex] == [(3, 2), (3,)]


def test_the_final_simplex_holds_true_values_in_order_and_can_start_another_search():
    result = ours(options={"maxfev": 40})
    points, values = result.final_simplex
    assert values.tolist() == sorted(values) == [rosen(point) for point in points]
    assert_array_equal(points[0], result.x)
    assert len(np.unique(points, axis=0)) == 3
    assert_allclose(ours(options={"initial_simplex": points}).x, 1, atol=1e-4)


@given(st.floats(-9, -2), st.floats(-2, 5), st.integers(0, 99))
def test_tol_is_absolute_however_far_the_minimum_lies(digits, distance, seed):
    centre = np.random.default_rng(seed).normal(size=2) * 10**distance
    result = ours(lambda x, centre: rosen(x - centre + 1), args=(centre,), tol=10**digits)
    assert result.success and result.fun <= 10**digits
    # A simplex collapses at 8 roundings, and this valley is 50 times as long as it is wide.
    rounding = 4e3 * np.finfo(float).eps * np.abs(centre).max()
    assert_allclose(result.x, centre, atol=max(10**digits, rounding), rtol=0)


def test_loose_tolerances_save_evaluations():
    def cost(tolerance):
        options = {"xatol": tolerance, "fatol": tolerance}
        return sum(ours(options={**options, "seed": seed}).nfev for seed in range(8))

    assert cost(0.1) < cost(1e-10)


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (-2, None)],
        np.array([[-2, 0.5], [-2, 2]]),
        optimize.Bounds(-2, [0.5, np.inf]),
        [(-np.inf, 0.5), (-np.inf, np.inf)],
    ],
)
def test_bounds_hold_in_every_call(bounds):
    calls = []
    result = ours(lambda x: calls.append(x) or rosen(x), bounds=bounds)
    assert_allclose(result.x, [0.5, 0.25], atol=1e-4)
    assert len(calls) == result.nfev and max(x[0] for x in calls) <= 0.5


def test_an_initial_simplex_is_evaluated_first_and_overrides_x0():
    simplex, calls = np.array([[3.0, -2.0], [3.1, -2.0], [3.0, -2.1]]), []
    result = ours(lambda x: calls.append(x) or rastrigin(x), options={"initial_simplex": simplex})
    assert_array_equal(calls[:3], simplex)
    assert_allclose(result.x, [3, -2], atol=0.02)


def test_both_styles_of_callback_see_every_iteration():
    points, results = [], []
    result = ours(callback=points.append, options={"return_all": True, "adaptive": False})
    ours(callback=lambda intermediate_result: results.append(intermediate_result))
    assert len(points) == result.nit > 10
    assert_array_equal([X0, *points], result.allvecs)
    assert_array_equal(points, [each.x for each in results])
    values = [each.fun for each in results]
    assert values == [rosen(point) for point in points] == sorted(values, reverse=True)


def test_stop_iteration_in_a_callback_ends_the_search_as_in_scipy():
    def stop(intermediate_result):
        raise StopIteration

    result, expected = ours(callback=stop), theirs(callback=stop)
    assert (result.status, result.success, result.message) == (99, False, expected.message)
    assert result.nit == 1


@pytest.mark.parametrize("kind", [StopIteration, KeyboardInterrupt, ZeroDivisionError])
def test_exceptions_of_fun_pass_through(kind):
    error = kind()

    def fun(x):
        if rosen(x) < 1:
            raise error
        return rosen(x)

    with pytest.raises(kind) as caught:
        ours(fun)
    assert caught.value is error


def test_disp_prints_a_success_and_warns_of_a_failure(capsys):
    result = ours(options={"disp": True})
    assert f"Function evaluations: {result.nfev}" in capsys.readouterr().out
    with pytest.warns(RuntimeWarning, match="Maximum number of iterations"):
        ours(options={"disp": True, "maxiter": 2})


@pytest.mark.slow
def test_it_is_local_unless_asked_to_restart():
    problem = {"fun": rastrigin, "x0": [3.0, -2.0], "bounds": [(-5, 5)] * 2}
    assert_allclose(ours(**problem).x, theirs(**problem).x, atol=1e-3)
    assert_allclose(ours(**problem, options={"restarts": True, "seed": 1}).x, 0, atol=1e-4)


def test_it_works_inside_basinhopping():
    keywords = {"method": rpss.scipy_method}
    result = optimize.basinhopping(
        rastrigin, [2.0, -1.0], niter=40, stepsize=1.0, minimizer_kwargs=keywords, rng=0
    )
    assert result.success and result.minimization_failures == 0
    assert_allclose(result.x, 0, atol=1e-4)


def test_no_finite_value_is_a_failure_that_says_so():
    result = ours(lambda x: np.nan)
    assert (result.success, result.status) == (False, 3) and "NaN" in result.message


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"constraints": {"type": "less", "fun": sum}}, '"eq" or "ineq"'),
        ({"constraints": [optimize.LinearConstraint([1, 1, 1], 0, 1)]}, "3 columns"),
        ({"bounds": [(0, 1)] * 3}, "each of the 2 variables"),
        ({"bounds": [(1, 0)] * 2}, "lower bound above"),
        ({"options": {"initial_simplex": np.eye(2)}}, r"shape \(3, 2\)"),
        ({"tol": -1}, "must not be negative"),
        ({"x0": [np.nan, 1]}, "`x0` must hold finite"),
    ],
)
def test_mistakes_are_refused_before_any_call(keywords, words):
    with pytest.raises(ValueError, match=words):
        ours(pytest.fail, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("pair", [False, True], ids=["function", "pair"])
def test_it_uses_a_gradient_that_it_is_given(pair):
    def both(x):
        return optimize.rosen(x), optimize.rosen_der(x)

    fun, jac = (both, True) if pair else (optimize.rosen, optimize.rosen_der)
    theirs, found = (
        optimize.minimize(fun, [-1.2, 1], jac=jac, method=method)
        for method in ("L-BFGS-B", rpss.scipy_method)
    )
    assert found.success and found.njev == found.nfev < 1.5 * theirs.nfev
    np.testing.assert_allclose(found.x, 1, atol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "kind", "words"),
    [
        ({"options": {"maxfun": 5}}, optimize.OptimizeWarning, "Unknown solver options: maxfun"),
        ({"bounds": [(0, 2)] * 2}, optimize.OptimizeWarning, "outside `bounds`"),
        ({"hess": optimize.rosen_hess}, RuntimeWarning, "does not use `hess`"),
    ],
)
def test_what_is_ignored_or_moved_gets_scipys_kind_of_warning(keywords, kind, words):
    with pytest.warns(kind, match=words):
        assert ours(**keywords).success


def test_importing_the_package_loads_none_of_the_libraries_it_adapts_to():
    check = "import sys, rpss_jax; print({'scipy', 'optax', 'tqdm', 'matplotlib'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "set()"


def test_a_float32_start_keeps_its_dtype_and_its_bounds():
    calls = []
    result = optimize.minimize(
        lambda x: calls.append(x) or optimize.rosen(x),
        np.float32([0, 0]),
        method=rpss.scipy_method,
        bounds=[(None, 0.1), (None, None)],
    )
    assert result.success and result.x.dtype == np.array(calls).dtype == np.float32
    assert np.array(calls, float)[:, 0].max() <= 0.1
    assert_allclose(result.x, [0.1, 0.01], atol=1e-3)


@pytest.mark.parametrize("bounds", [(0, 1), (0.5, 1)])
@pytest.mark.slow
def test_an_answer_on_a_bound_is_the_bound_itself(bounds):
    result = optimize.minimize(lambda x: x @ x, [1], method=rpss.scipy_method, bounds=[bounds])
    assert result.x[0] == bounds[0]
