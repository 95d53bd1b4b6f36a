"""What SciPy's users type either works, or is told what to write."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import rpss_jax as rpss

X = np.arange(8.0)
Y = 1 + 2 * X + 0.3 * np.sin(X**2)


def line(x, slope, offset):
    return offset + slope * x


def test_a_fit_needs_no_guess():
    assert_allclose(rpss.curve_fit(line, X, Y, host=True).x, np.polyfit(X, Y, 1), rtol=1e-5)
    with pytest.raises(TypeError, match="Give `p0`"):
        rpss.curve_fit(lambda x, *p: line(x, *p), X, Y)


@pytest.mark.parametrize("bounds", [([2, -np.inf], [6, 0]), {"slope": (2, 6), "offset": (None, 0)}])
def test_without_a_guess_it_starts_within_the_bounds_as_scipy_does(bounds):
    calls = []

    def model(x, slope, offset):
        calls.append((slope, offset))
        return line(x, slope, offset)

    rpss.curve_fit(model, X, Y, bounds=bounds, host=True)
    assert_array_equal(calls[0], [4, -1])


@pytest.mark.parametrize(
    ("keywords", "advice"),
    [
        ({"maxfev": 9}, "Write `max_evals`"),
        ({"max_nfev": 9}, "Write `max_evals`"),
        ({"tol": 1e-6}, "Write `xtol`"),
        ({"x_scale": "jac"}, "Write `scale`"),
        ({"nan_policy": "omit"}, "Leave it out.*NaN"),
        ({"constraints": []}, "`inequalities` and `equalities`"),
        ({"method": "trf"}, "Levenberg-Marquardt|`least_squares`"),
        ({"method": "L-BFGS-B"}, 'Write `method="pss"`'),
    ],
)
def test_a_keyword_of_scipys_is_translated(keywords, advice):
    calls = [
        lambda: rpss.curve_fit(line, X, Y, **keywords),
        lambda: rpss.least_squares(np.sin, [1.0], **keywords),
        lambda: rpss.minimize(np.sum, [1.0], **keywords),
        lambda: rpss.minimize_batch(np.sum, [1.0], **keywords),
    ]
    for call in calls:
        with pytest.raises((TypeError, ValueError), match=advice):
            call()


@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "ineq", "fun": np.sum},
        [{"type": "ineq", "fun": np.sum}],
        optimize.NonlinearConstraint(np.sum, 0, 1),
        optimize.LinearConstraint([[1]], 0, 1),
    ],
)
def test_a_constraint_of_scipys_is_told_of_the_sign(constraint):
    with pytest.raises(TypeError, match="opposite sign"):
        rpss.minimize(np.sum, [1.0], inequalities=constraint)


def test_scipys_ways_with_a_result_are_translated():
    fit = rpss.curve_fit(line, X, Y, host=True)
    with pytest.raises(TypeError, match=r"popt, pcov = fit\.x, fit\.covariance"):
        _, _ = fit
    with pytest.raises(AttributeError, match=r"fit\.fun / 2"):
        _ = fit.cost
    with pytest.raises(TypeError, match=r"write `result\.x`"):
        fit["x"]
