"""`curve_fit`: SciPy's errors, cubes of curves, gaps, counts, and the containers people have."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import rpss_jax as rpss
from benchmarks.fits import spots
from rpss_jax._api.data.residuals import deviance

X = np.linspace(0, 3, 8)
SIGMA = np.linspace(0.1, 0.3, 8)
CUBE = 1 + np.arange(6).reshape(2, 3, 1) * X + np.random.default_rng(0).normal(0, SIGMA, (2, 3, 8))
Y = CUBE[1, 1]


def line(x, offset, slope):
    return offset + slope * x


def assert_as_scipy(x, covariance, y=Y, used=slice(None), sigma=None, **keywords):
    sigma = None if sigma is None else sigma[used]
    theirs = optimize.curve_fit(line, X[used], y[used], sigma=sigma, **keywords)
    assert_allclose(x, theirs[0], rtol=2e-3, atol=2e-3)
    assert_allclose(covariance, theirs[1], rtol=0.01)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(
    "weights", [{}, {"sigma": SIGMA}, {"sigma": SIGMA, "absolute_sigma": True}]
)
def test_it_gives_scipys_answer_and_covariance(weights, host):
    fit = rpss.curve_fit(line, X, Y, [0, 1], host=host, **weights)
    assert fit.success and fit.dof == 6 and "slope" in str(fit)
    assert_as_scipy(fit.x, fit.covariance, **weights)


def test_every_call_of_a_model_on_the_host_is_counted():
    calls = []
    fit = rpss.curve_fit(lambda x, *p: calls.append(p) or line(x, *p), X, Y, [0, 1], host=True)
    assert fit.nfev == len(calls)


@pytest.mark.parametrize(
    "p0",
    [np.ones((2, 3, 2)), [np.ones((2, 3)), 1], {"offset": np.ones((2, 3)), "slope": 1}],
    ids=["array", "list", "dict"],
)
def test_a_cube_gives_an_image_and_a_bad_row_spoils_no_other(p0):
    cube, sigma = np.ma.array(CUBE, copy=True), np.tile(SIGMA, (2, 3, 1))
    cube[0, 0, 1:], cube[0, 1, 2], cube[0, 1, 5], sigma[0, 2, 0] = np.nan, np.nan, np.ma.masked, -1
    fits = rpss.curve_fit(line, X, cube, p0, sigma=sigma)
    assert_array_equal(fits.dof, [[-1, 4, 6], [6, 6, 6]])
    assert [rpss.Status(each).name for each in fits.status[0]] == [
        "TOO_FEW_POINTS", "CONVERGED", "INVALID_DATA",
    ]  # fmt: skip
    assert_array_equal(fits.success, fits.status == rpss.Status.CONVERGED)
    assert not np.isfinite(fits.covariance[0, ::2]).any() and "4 of 6" in str(fits)
    x = np.stack(list(fits.x.values()), -1) if isinstance(p0, dict) else fits.x
    assert_as_scipy(x[1, 1], fits.covariance[1, 1], sigma=SIGMA)
    assert_as_scipy(x[0, 1], fits.covariance[0, 1], CUBE[0, 1], [0, 1, 3, 4, 6, 7], SIGMA)


def test_a_gap_in_x_leaves_its_point_out():
    fit = rpss.curve_fit(line, pd.Series([*X[:7], None], dtype="Float64"), pd.Series(Y), [0, 1])
    assert fit.dof == 5
    assert_as_scipy(fit.x, fit.covariance, used=slice(7))


@pytest.mark.slow
def test_tables_and_named_axes():
    table = pd.DataFrame({"t": X, "label": "a"})
    fit = rpss.curve_fit(lambda d, a, b: line(d["t"], a, b), table, Y, pd.Series({"a": 0, "b": 1}))
    assert_as_scipy([fit.x["a"], fit.x["b"]], fit.covariance)
    cube = xr.DataArray(CUBE, dims=["row", "column", "t"], coords={"t": X}).transpose("t", ...)
    sigma = xr.DataArray(SIGMA, dims="t")
    fits = rpss.curve_fit(line, cube.t, cube, [0, 1], sigma=sigma, host=True)
    assert_as_scipy(fits.x[1, 1], fits.covariance[1, 1], sigma=SIGMA)


def test_a_parameter_may_be_an_array():
    fit = rpss.curve_fit(lambda x, c: c[0] + c[1] * x, X, Y, {"c": [0, 1]}, host=True)
    assert_as_scipy(fit.x["c"], fit.covariance)


@pytest.mark.slow
def test_it_works_under_jit_with_gaps():
    y = np.where(np.arange(8) == 7, np.nan, Y)
    fit = jax.jit(lambda y: rpss.curve_fit(line, X, y, [0, 1], sigma=SIGMA, jac=True))(y)
    assert_as_scipy(fit.x, fit.covariance, used=slice(7), sigma=SIGMA)


def test_the_deviance_is_accurate_in_float32():
    counts, ratios = np.meshgrid([0, 1, 7, 1e6], [1e-9, 0.3, 0.94, 0.999, 1.00001, 1.08, 50])
    expected = (np.maximum(counts, 1) * ratios).astype(np.float32).astype(float)
    exact = 2 * (expected - counts + counts * np.log(np.maximum(counts, 1) / expected))
    found = jax.jit(deviance)(expected, counts)
    assert_allclose(found**2, exact, rtol=1e-4)


@pytest.mark.slow
def test_one_standard_error_covers_the_truth_in_68_of_100_poisson_fits():
    counts, starts, truth = spots.make_spots(8192, seed=1)
    fits = rpss.curve_fit(spots.model, spots.PIXELS, counts, starts, likelihood="poisson")
    assert fits.success.mean() > 0.999 and fits.stderr.dtype == np.float32
    assert_allclose(np.mean(abs(fits.x - truth) < fits.stderr, axis=0), 0.68, atol=0.02)


def test_few_counts_get_fishers_error():
    counts = np.array([0, 0, 1, 0, 0, 0, 2, 0])
    fit = rpss.curve_fit(lambda x, rate: rate, X, counts, [1], likelihood="poisson", host=True)
    assert_allclose([*fit.x, *fit.stderr], [3 / 8, np.sqrt(3) / 8], rtol=1e-4)


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"ydata": Y[:7]}, r"shape \(8,\) for `xdata`, but `ydata` has shape \(7,\)"),
        ({"sigma": SIGMA[:7]}, "`sigma` has shape"),
        ({"sigma": 0}, "`sigma` must be positive"),
        ({"ydata": CUBE, "sigma": -SIGMA}, "`sigma` must be positive"),
        ({"ydata": Y * np.inf}, "holds infinity"),
        ({"xdata": X[:1], "ydata": Y[:1]}, "too few points: 1"),
        ({"ydata": CUBE, "p0": np.ones((4, 2))}, r"`p0` holds guesses of shape \(4,\)"),
        ({"p0": []}, "`p0` is empty"),
        ({"p0": [1, 2, 3]}, "positional argument"),
        ({"ydata": -Y, "likelihood": "poisson"}, "negative count"),
        ({"likelihood": "poisson", "sigma": 1}, "takes no `sigma`"),
        ({"likelihood": "normal"}, "`likelihood` must be"),
        ({"model": lambda x, a, b: np.exp(a * x)}, "host=True"),
    ],
)
def test_a_mistake_is_named(keywords, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        rpss.curve_fit(**{"model": line, "xdata": X, "ydata": Y, "p0": [0, 1], **keywords})


def test_the_plot_shows_the_data_the_band_and_the_residuals():
    fits, figure = rpss.curve_fit(line, X, CUBE, [0, 1], host=True), Figure()
    ax = rpss.plot.fit(fits, line, X, CUBE, index=(1, 1), ax=figure.subplots())
    assert_array_equal(ax.lines[1].get_ydata(), Y)
    assert_allclose(figure.axes[1].lines[1].get_ydata(), Y - line(X, *fits.x[1, 1]), atol=1e-5)
    corners = ax.collections[0].get_paths()[0].vertices
    assert np.ptp(corners[corners[:, 0] == 0, 1]) / 2 == pytest.approx(fits.stderr[1, 1, 0], 1e-3)
    with pytest.raises(ValueError, match="`index` must pick"):
        rpss.plot.fit(fits, line, X, CUBE)
