"""Labels decide what pairs with what, and they and users' names survive tables, plots and files."""

import datetime
import io
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import rpss_jax as rpss
from rpss_jax._api.data import weights
from rpss_jax._run.plan import cores_in_quota

T = np.linspace(0, 4, 8)
Y = np.arange(1, 5)[:, None] * T + np.sin(np.arange(32.0) ** 2).reshape(4, 8) / 10


def line(t, slope, offset):
    return slope * t + offset


def fitted(x, y, **keywords):
    return rpss.curve_fit(line, x, y, {"slope": 1, "offset": 0}, host=True, **keywords)


@given(st.permutations(range(8)), st.booleans())
def test_a_shuffled_series_pairs_by_label_and_a_fresh_index_is_warned_of(order, is_named):
    index = list("abcdefgh") if is_named else range(8)
    x, y = pd.Series(T, index), pd.Series(Y[0], index).iloc[order]
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = fitted(x, y)
    assert fit.x["slope"] == pytest.approx(np.polyfit(T, Y[0], 1)[0], rel=1e-6)
    told = [each for each in caught if "paired by label" in str(each.message)]
    assert bool(told) == (not is_named and order != sorted(order))


@pytest.fixture(scope="module")
def fits():
    return fitted(T, pd.DataFrame(Y, index=list("wxyz"), columns=T))


@given(st.permutations(range(4)))
def test_a_mask_selects_by_its_labels(fits, order):
    table = fits.to_dataframe().iloc[order]
    assert list(fits[table["slope"] > 2.5].to_dataframe().index) == ["y", "z"]
    dataset = fits.to_xarray().isel(problem=order)
    assert list(fits[dataset["slope"] > 2.5].to_dataframe().index) == ["y", "z"]


def test_a_mask_with_other_labels_is_refused(fits):
    with pytest.raises(IndexError, match="labels"):
        fits[pd.Series([True, False] * 2, index=list("abcd"))]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-27", periods=4, tz="Europe/Paris"),
        pd.period_range("2020", periods=4, freq="Q"),
        pd.interval_range(0.5, 2.5, periods=4),
        pd.Index([datetime.date(2020, 1, day) for day in range(1, 5)]),
        pd.Index(["a", np.nan, "1", 1]),
    ],
)
def test_labels_keep_their_types_in_a_file(index, tmp_path):
    fitted(T, pd.DataFrame(Y, index=index, columns=T)).save(tmp_path / "fits.npz")
    loaded = rpss.Result.load(tmp_path / "fits.npz").to_dataframe().index
    assert loaded.equals(index) and list(map(type, loaded)) == list(map(type, index))


NAMES = st.sampled_from(["k", "k_stderr", "k_stderr_", "fun", "fit_fun", "status", "$x", "_y$"])


@given(st.lists(NAMES, min_size=2, max_size=2, unique=True))
def test_no_column_overwrites_a_parameter(names):
    def model(t, **p):
        return line(t, *map(p.get, names))

    fit = rpss.curve_fit(model, T, Y[0], dict.fromkeys(names, 1.0), host=True)
    table = fit.to_dataframe()
    assert table.shape == (1, 8)
    assert_array_equal(table[names].iloc[0], [fit.x[name] for name in names])


def test_names_are_drawn_as_text():
    matplotlib.use("agg")
    y = pd.Series(Y[0], name="price_in_$ / cost_in_$")
    rpss.plot.fit(fitted(T, y), line, T, y).figure.savefig(io.BytesIO())
    ax = rpss.plot.waterfall({"_old": fitted(T, y), "$new_$": fitted(T, y)})
    ax.figure.savefig(io.BytesIO())
    assert len(ax.get_legend().get_texts()) == 2
    pyplot.close("all")


def test_the_abscissa_is_the_ordered_variable_or_the_one_asked_for():
    def model(data, slope, offset):
        return slope * data["t"] + offset * data["wave"]

    matplotlib.use("agg")
    data = {"t": T, "wave": np.cos(3 * T)}
    fit = rpss.curve_fit(model, data, Y[0], [1, 1], host=True)
    for abscissa, drawn in ((None, "t"), ("wave", "wave")):
        ax = rpss.plot.fit(fit, model, data, Y[0], abscissa=abscissa)
        assert_array_equal(ax.containers[0][0].get_xdata(), data[drawn])
    pyplot.close("all")


def test_masks_units_and_dates_are_honoured_or_refused():
    units, nddata = (pytest.importorskip(f"astropy.{name}") for name in ("units", "nddata"))
    is_bad = np.arange(8) == 3
    assert fitted(T, nddata.NDDataArray(Y[0] + 50 * is_bad, mask=is_bad, unit="m")).dof == 5
    with pytest.raises(ValueError, match="`upper` holds a quantity"):
        fitted(T * units.ms, Y[0] * units.m / units.s, upper={"slope": 500 / units.s})
    with pytest.raises(TypeError, match="`xdata` holds dates"):
        fitted(list(pd.date_range("2019", periods=8).date), Y[0])


@pytest.mark.parametrize("host", [True, False])
def test_a_common_covariance_is_factorized_once_for_each_pattern_of_gaps(host, monkeypatch):
    y, covariance = Y.copy(), 0.5 ** abs(np.subtract.outer(range(8), range(8)))
    y[[0, 2], 5] = np.nan
    each = rpss.curve_fit(line, T, y, sigma=covariance, host=True)
    monkeypatch.setattr(weights, "_MOST_COPIED", 0)
    once = rpss.curve_fit(line, T, y, sigma=covariance, host=host)
    assert_allclose([once.x, once.stderr], [each.x, each.stderr], rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize(("text", "cores"), [("150000 100000", 2), ("max 100000", None)])
def test_a_containers_quota_limits_the_cores(text, cores, tmp_path):
    (tmp_path / "cpu.max").write_text(text)
    assert cores_in_quota(tmp_path) == cores
