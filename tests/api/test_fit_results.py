"""Working with a fit: derived quantities, tables, indexing, printing, files and plots."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import rpss_jax as rpss
from tests.checks import assert_same_bits

X = np.arange(10.0, 18)
NOISE = np.sin(np.arange(48.0) ** 2).reshape(2, 3, 8)
CUBE = xr.DataArray(
    1 + np.arange(1, 7).reshape(2, 3, 1) * X + 0.2 * NOISE,
    {"well": ["a", "b"], "day": pd.date_range("2020-01-01", periods=3), "t": X},
    name="signal",
).assign_coords(dose=("well", [0.1, 1.0]))
Y = CUBE.values[0, 1]
GUESS = {"slope": 1, "offset": 0}


def line(x, slope, offset):
    return offset + slope * x


@pytest.fixture(scope="module")
def fits():
    return rpss.curve_fit(line, CUBE.t, CUBE.transpose("t", ...), GUESS, host=True, intervals=0.9)


def band(x, y):
    """The textbook's error of a fitted line."""
    deviation = np.sqrt(np.polyfit(X, y, 1, full=True)[1][0] / 6)
    return deviation * np.sqrt(1 / 8 + (x - X.mean()) ** 2 / (8 * X.var()))


@pytest.mark.parametrize("module", [np, jnp])
def test_derived_gives_a_band_for_each_problem(fits, module):
    grid = np.array([0.0, 13.5, 20])
    values, errors = fits.derived(lambda p: {"band": module.asarray(line(grid, **p)), "one": 1})
    assert values["band"].shape == (2, 3, 3) and not errors["one"].any()
    assert_allclose(values["band"][0, 1], np.polyval(np.polyfit(X, Y, 1), grid), rtol=1e-5)
    assert_allclose(errors["band"][0, 1], band(grid, Y), rtol=1e-3)


def test_derived_works_in_a_trace_and_on_complex_values(fits):
    errors = jax.jit(lambda fit: fit.derived(lambda p: p["slope"] + 2j * p["offset"]))(fits)[1]
    assert_allclose(errors, fits.stderr["slope"] + 2j * fits.stderr["offset"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.essential
def test_derived_knows_which_parameters_have_no_error():
    unused = rpss.curve_fit(lambda x, a, b: a * x, X, Y, host=True)
    assert_allclose(
        unused.derived(lambda p: [2 * p[0], p[0] + p[1]])[1], [2 * unused.stderr[0], np.inf]
    )
    fixed = rpss.curve_fit(line, X, Y, GUESS, bounds={"offset": (0, 0)}, host=True)
    error = fixed.derived(lambda p: p["slope"] + jnp.sqrt(p["offset"]))[1]
    assert error == pytest.approx(fixed.stderr["slope"])


def test_tables_have_the_labels_of_the_data(fits):
    dataset, frame = fits.to_xarray(), fits.to_dataframe()
    xr.testing.assert_equal(
        dataset.coords.to_dataset(), CUBE.isel(t=0, drop=True).coords.to_dataset()
    )
    assert list(frame)[:5] == ["slope", "slope_stderr", "slope_low", "slope_high", "offset"]
    row = frame.loc[("b", pd.Timestamp("2020-01-02"))]
    assert row.slope == pytest.approx(5, abs=0.1) and row.status == "CONVERGED"
    assert dataset.slope_stderr.sel(well="b")[1] == row.slope_stderr == fits.stderr["slope"][1, 1]
    table = CUBE.drop_vars("dose").to_series().unstack("t")
    assert rpss.curve_fit(line, X, table, host=True).to_dataframe().index.equals(table.index)
    assert fits[0, 0].to_dataframe().shape == (1, 12)


@pytest.mark.parametrize(
    "index", [1, -1, (0, 2), (..., 1), (slice(None), [2, 0]), np.array([False, True]), slice(1)]
)
def test_an_index_takes_problems_and_their_labels(fits, index):
    xr.testing.assert_identical(fits[index].to_xarray(), fits.to_xarray().isel(
        dict(zip(("well", "day"), _expanded(index), strict=False))
    ))  # fmt: skip
    assert_array_equal(fits[index].covariance, fits.covariance[(*_expanded(index), ...)])


def _expanded(index):
    parts = index if isinstance(index, tuple) else (index,)
    return [slice(None) if part is ... else part for part in parts]


def test_a_mask_lists_the_problems_and_one_problem_is_a_plain_fit(fits):
    steep = fits[fits.x["slope"] > 2.5].to_dataframe()
    assert list(steep.index.get_level_values("well")) == list("abbb")
    assert fits[1, 2].status is rpss.Status.CONVERGED and "0" in str(fits[fits.fun < 0])
    with pytest.raises(IndexError):
        fits[2]
    with pytest.raises(TypeError, match="one problem"):
        fits[0, 0][0]


def test_fits_of_other_labels_still_stack_and_no_label_goes_astray(fits):
    both = jax.tree.map(lambda *leaves: np.concatenate(leaves), fits[1:], fits[:1])
    assert both.to_xarray().slope.dims == ("dim_0", "dim_1")


def test_the_print_keeps_the_order_and_shows_chi_square_and_correlations(fits):
    lines = str(fits[0, 1]).splitlines()
    assert [each.split()[0] for each in lines[1:5]] == ["slope", "offset", "fun", "correlated"]
    assert lines[3].endswith(f"reduced χ² of {np.polyfit(X, Y, 1, full=True)[1][0] / 6:.4g}")
    assert lines[4].endswith(f"slope and offset: {-X.mean() / np.sqrt(np.mean(X**2)):.4f}")


def test_all_of_it_is_saved_and_pickled(fits, tmp_path):
    fits.save(tmp_path / "fits.npz")
    for loaded in rpss.Result.load(tmp_path / "fits.npz"), pickle.loads(pickle.dumps(fits)):
        assert_same_bits(loaded, fits)
        assert str(loaded[1, 1]) == str(fits[1, 1])
        assert loaded.to_dataframe().equals(fits.to_dataframe())


def plotted(*arguments, **keywords):
    figure = Figure()
    rpss.plot.fit(*arguments, **keywords, ax=figure.subplots())
    figure.draw_without_rendering()
    return figure.axes


def test_the_plot_reads_a_cube_as_the_fit_did_and_shows_values_and_weighted_residuals(fits):
    ax, below = plotted(fits, line, CUBE.t, CUBE.transpose("t", ...), sigma=0.2, index=(0, 1))
    assert_allclose(
        below.lines[1].get_ydata(), (Y - np.polyval(np.polyfit(X, Y, 1), X)) / 0.2, atol=1e-3
    )
    assert (
        ax.get_legend().get_title().get_text().startswith(f"slope = {np.polyfit(X, Y, 1)[0]:.2f}")
    )
    assert (ax.get_ylabel(), below.get_ylabel()) == ("signal", "residual / σ")


def test_the_plot_of_a_fit_on_the_host_is_in_float64():
    def peak(t, centre, width):
        return np.exp(-(((t - centre) / width) ** 2))

    t = 1.7e9 + X
    y = peak(t, 1.7e9 + 13, 2) + 0.01 * NOISE[0, 0]
    fit = rpss.curve_fit(peak, t, y, [1.7e9 + 13.5, 2], scale=1, host=True)
    ax, below = plotted(fit, peak, t, y)
    assert_allclose(ax.lines[0].get_ydata(), peak(ax.lines[0].get_xdata(), *fit.x), atol=1e-6)
    assert abs(below.lines[1].get_ydata()).max() < 0.02


def test_the_plot_draws_curves_of_their_own_from_tables():
    def model(table, slope, offset):
        return line(table.t, slope, offset)

    tables = [pd.DataFrame({"y": Y[:count], "t": X[:count]}) for count in (8, 5, 6)]
    rows = [table.y for table in tables]
    fit = rpss.curve_fit(model, tables, rows, GUESS, x_per_curve=True, shared="slope", host=True)
    ax, _ = plotted(fit, model, tables, rows, index=1)
    assert_array_equal(ax.lines[0].get_xdata()[[0, -1]], X[[0, 4]])


def test_the_plot_draws_both_parts_of_complex_data():
    def wave(x, height, rate):
        return height * np.exp(1j * rate * x)

    y = wave(X, 2, 0.3) + 0.1 * NOISE[0, 0]
    ax, _ = plotted(rpss.curve_fit(wave, X, y, [1, 0.29], host=True), wave, X, y)
    drawn = {each.get_label(): each.lines[0].get_ydata() for each in ax.containers}
    assert_array_equal(drawn["data, real"] + 1j * drawn["data, imaginary"], y)


@pytest.mark.parametrize("shape", [(2, 4), (8,)])
def test_the_plot_draws_data_in_two_variables_as_maps(shape):
    def plane(x, a, b):
        return a * x[0] + b * x[1]

    x = np.indices((2, 4)).reshape(2, *shape)
    y = plane(x, 1, 2) + 0.1 * NOISE[0, 0].reshape(shape)
    fit = rpss.curve_fit(plane, x, y, host=True)
    ax, below = plotted(fit, plane, x, y)
    assert_array_equal(ax.collections[0].get_array(), y)
    assert_allclose(below.collections[0].get_array(), y - plane(x, *fit.x))


def test_the_profile_of_a_line_is_the_parabola(fits):
    ax = rpss.plot.profile(fits, "offset", index=(0, 1), ax=Figure().subplots())
    drawn = {each.get_label(): each.get_xydata() for each in ax.lines}
    assert_allclose(drawn["profile"], drawn["from the standard error"], atol=0.01)
    assert_allclose(drawn["profile"][[0, -1], 0], [end["offset"][0, 1] for end in fits.interval])
    with pytest.raises(ValueError, match="the fit's are 'slope', 'offset'"):
        rpss.plot.profile(fits[0, 0], "rate")
    with pytest.raises(ValueError, match="needs intervals"):
        rpss.plot.profile(rpss.curve_fit(line, X, Y, host=True))
