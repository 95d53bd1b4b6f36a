"""What `xdata`, `ydata`, `sigma` and `p0` mean, whatever holds them."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import rpss_jax as rpss

X = np.arange(1.0, 9)
NOISE = np.sin(np.arange(8.0) ** 2)
SIGMA = np.linspace(0.1, 0.8, 8)
Y = 1 + 2 * X + SIGMA * NOISE
ROWS = np.stack([Y, 2 * Y - 3, Y[::-1]])
SHUFFLE = np.array([3, 7, 0, 5, 1, 6, 2, 4])
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.6 ** abs(np.subtract.outer(X, X))


def line(x, offset, slope):
    return offset + slope * x


def fitted(*arguments, model=line, **keywords):
    """On the host, where a new model compiles nothing."""
    return rpss.curve_fit(model, *arguments, host=True, **keywords)


def assert_as_scipy(fit, x=X, y=Y, model=line, p0=(0, 1), rtol=1e-4, **keywords):
    values, covariance = optimize.curve_fit(model, x, y, p0, **keywords)
    assert fit.success and fit.dof == len(y) - len(p0)
    assert_allclose(fit.x, values, rtol=rtol)
    assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=30 * rtol)


@pytest.fixture
def units():
    return pytest.importorskip("astropy.units")


def cubic(x, a, b, c):
    return a + b * x + c * x**3


@pytest.mark.parametrize("host", [pytest.param(False, marks=pytest.mark.slow), True])
def test_integers_do_not_wrap_round_in_a_power(host):
    x = np.arange(300, 2001, 100, dtype=np.int32)
    y = cubic(1.0 * x, 20, 0.01, 2e-9) + 0.1 * np.sin(np.arange(18.0) ** 2)
    fit = rpss.curve_fit(cubic, x, y, [20, 0.01, 1e-9], host=host)
    assert_allclose(fit.x, [20.012, 0.0099695, 2.0022e-9], rtol=1e-3)


def test_unsigned_times_can_be_negated():
    y = 5 * np.exp(-X / 3)
    fit = fitted(X.astype(np.uint16), y, [1, 1], model=lambda t, a, tau: a * np.exp(-t / tau))
    assert_allclose(fit.x, [5, 3], rtol=1e-6)


@pytest.mark.parametrize("host", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_model_may_index_with_some_integers_and_raise_others_to_a_power(host):
    def model(x, offsets, scale):
        group, kelvin = x
        return offsets[group] + scale * 1e-12 * kelvin**4

    x = np.arange(8, dtype=np.uint8) % 2, np.arange(500, 1300, 100, dtype=np.int32)
    y = np.array([1, 4])[x[0]] + 3e-12 * (1.0 * x[1]) ** 4
    fit = rpss.curve_fit(model, x, y, {"offsets": [0, 0], "scale": 1}, host=host)
    assert_allclose([*fit.x["offsets"], fit.x["scale"]], [1, 4, 3], rtol=1e-4)


@pytest.mark.slow
def test_integers_that_float32_would_blur_stay_whole():
    seconds = 1_700_000_000 + X.astype(int)
    with warnings.catch_warnings(action="error"):
        fit = rpss.curve_fit(lambda t, a, b: a + b * (t - 1_700_000_000), seconds, Y, [0, 1])
    assert_as_scipy(fit, rtol=1e-3)


def test_a_power_of_integers_that_must_stay_whole_is_warned_of():
    table, x = jnp.ones(3000), np.arange(2000, 2008)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="wrap round"):
        rpss.curve_fit(lambda x, a, b: a * table[x] + b * x**3, x, Y, [0, 1])


def test_masks_inside_lists_are_kept():
    row = np.ma.masked_equal(np.where(X == 3, 999, Y), 999)
    fits = fitted(X, [row, row], [0, 1])
    assert_as_scipy(fits[1], X[X != 3], Y[X != 3])
    assert_as_scipy(fitted(X, list(row), [0, 1]), X[X != 3], Y[X != 3])
    sigma = [np.ma.array(SIGMA, mask=X == 3), SIGMA]
    assert_array_equal(fitted(X, [Y, Y], [0, 1], sigma=sigma).dof, [5, 6])
    assert fitted([row, X], Y, [0, 1], model=lambda x, a, b: a + b * x[1]).dof == 5


def labelled(values, library):
    if library == "pandas":
        return pd.Series(values, index=pd.Index(X, name="t"))
    return xr.DataArray(values, {"t": X})


@pytest.mark.parametrize("library", ["pandas", "xarray"])
def test_sigma_and_xdata_are_matched_by_label(library):
    x, y, sigma = (labelled(each, library) for each in (X, Y, SIGMA))
    take = (lambda a, at: a.iloc[at]) if library == "pandas" else (lambda a, at: a[at])
    fit = fitted(take(x, SHUFFLE), take(y, slice(None, None, -1)), [0, 1], sigma=sigma)
    assert_as_scipy(fit, sigma=SIGMA)
    assert_as_scipy(
        fitted(x, take(y, slice(2, None)), [0, 1], sigma=sigma), X[2:], Y[2:], sigma=SIGMA[2:]
    )
    assert_as_scipy(fitted(x, [y, take(y, SHUFFLE)], [0, 1])[1])


def test_labels_that_cannot_be_matched_are_refused():
    y = labelled(Y, "xarray")
    with pytest.raises(ValueError, match="labels of `sigma` do not match"):
        fitted(X, y, [0, 1], sigma=y.assign_coords(t=X + 0.5))
    with pytest.warns(UserWarning, match="labels of `xdata`.*by position"):
        fitted(pd.Series(X, index=range(1, 9)), pd.Series(Y, index=range(2, 10)), [0, 1])


def test_an_index_that_only_counts_the_rows_pairs_by_position():
    assert_as_scipy(fitted(X, labelled(Y, "pandas"), [0, 1], sigma=pd.Series(SIGMA)), sigma=SIGMA)


def test_a_guess_finds_its_problem_by_label():
    def even(x, root):
        return root**2 * x

    frame = pd.DataFrame(np.outer([4, 9, 16], X), index=["a", "b", "c"])
    roots = pd.Series({"c": -1.0, "a": 1.0, "b": 1.0})
    assert_allclose(fitted(X, frame, {"root": roots}, model=even).x["root"], [2, 3, -4], rtol=1e-6)
    assert_allclose(
        fitted(X, frame, roots.to_frame("root"), model=even).x["root"], [2, 3, -4], rtol=1e-6
    )
    cube = xr.DataArray(np.tile(4 * X, (2, 2, 1)), {"row": [5, 6], "column": [1, 2], "t": X})
    by_row = xr.DataArray([-1, 1], {"row": [6, 5]})
    assert_allclose(fitted(X, cube, [by_row], model=even).x[..., 0], [[2, 2], [-2, -2]], rtol=1e-6)


def test_a_dataset_as_xdata_is_read_by_its_variables():
    def model(data, a, b):
        return a + b * data["u"]

    data = xr.Dataset({"u": labelled(X, "xarray")})
    assert_as_scipy(fitted(data, Y, [0, 1], model=model))
    assert_as_scipy(fitted(data, labelled(Y, "xarray")[SHUFFLE], [0, 1], model=model))


def test_a_table_may_have_a_column_for_each_curve():
    frame = pd.DataFrame(ROWS.T, index=X, columns=list("abc"))
    fits = fitted(frame.index, frame, [0, 1])
    assert_as_scipy(fits[2], y=ROWS[2])
    assert list(fits.to_dataframe().index) == list("abc")


def test_quantities_are_converted_to_the_units_of_the_data(units):
    sigma = 1000 * SIGMA * units.mJy
    fit = fitted(X * units.s, Y * units.Jy, [500 * units.mJy, 1], sigma=sigma, absolute_sigma=True)
    assert_as_scipy(fit, sigma=SIGMA, absolute_sigma=True)
    assert_as_scipy(fitted(X, [Y * units.Jy, 1000 * Y * units.mJy], [0, 1])[1])
    covariance = 1e6 * COVARIANCE * units.mJy**2
    fit = fitted(X, Y * units.Jy, [0, 1], sigma=covariance, absolute_sigma=True)
    assert_as_scipy(fit, sigma=COVARIANCE, absolute_sigma=True)
    capped = fitted(X, Y * units.Jy, [0, 1], upper=[200 * units.mJy, np.inf])
    assert capped.x[0] == pytest.approx(0.2)


def test_the_masks_of_astropy_are_kept(units):
    from astropy.table import MaskedColumn, Table
    from astropy.utils.masked import Masked

    spoilt, used = np.where(X == 3, 999, Y), X != 3
    for y in Masked(spoilt * units.Jy, mask=~used), MaskedColumn(spoilt, mask=~used, unit="Jy"):
        fit = fitted(X, y, [0, 1], sigma=1000 * SIGMA * units.mJy, absolute_sigma=True)
        assert_as_scipy(fit, X[used], Y[used], sigma=SIGMA[used], absolute_sigma=True)
    table = Table({"t": MaskedColumn(np.where(used, X, 999), mask=~used)})
    assert_as_scipy(
        fitted(table, Y, [0, 1], model=lambda d, a, b: a + b * d["t"]), X[used], Y[used]
    )


def test_units_that_do_not_convert_are_refused(units):
    for y, sigma in [(Y * units.Jy, SIGMA * units.m), (Y, SIGMA * units.mJy)]:
        with pytest.raises(ValueError, match="`sigma` is in m"):
            fitted(X, y, [0, 1], sigma=sigma)
    with pytest.raises(ValueError, match="`p0` holds a quantity in Jy / ms"):
        fitted(X * units.s, Y * units.Jy, [0, 1 * units.Jy / units.ms])


def test_units_in_xarrays_attributes_must_agree():
    y, sigma = (labelled(a, "xarray").assign_attrs(units=u) for a, u in ((Y, "K"), (SIGMA, "mK")))
    with pytest.raises(ValueError, match="`sigma` is in mK, but must be in K"):
        fitted(X, y, [0, 1], sigma=sigma)


@pytest.mark.parametrize("container", [list, tuple])
def test_a_list_as_xdata_is_an_array_as_in_scipy(container):
    def plane(x, a, b):
        u, v = 2 * x
        return a * u + b * v

    x = container([X, NOISE])
    assert_as_scipy(fitted(x, Y, [1, 1], model=plane), x, model=plane, p0=(1, 1))


def test_a_list_of_guesses_that_could_be_read_two_ways_is_warned_of():
    guesses = [np.array([0.0, 1.0]), np.array([2.0, 3.0])]
    with pytest.warns(UserWarning, match="each is taken as one curve's"):
        fitted(X, ROWS[:2], guesses)
    with warnings.catch_warnings(action="error"):
        assert fitted(X, ROWS[:2], np.array(guesses)).success.all()
        assert fitted(X, ROWS, [np.zeros(3), np.ones(3)]).success.all()


@pytest.mark.parametrize("ydata", [np.zeros((0, 8)), np.zeros((3, 0, 8)), []])
def test_an_empty_batch_is_named(ydata):
    with pytest.raises(ValueError, match="`ydata` is empty"):
        rpss.curve_fit(line, X, ydata, [0, 1])


CONTAINERS = {
    "array": lambda a: a,
    "list": lambda a: a.tolist(),
    "tuple": lambda a: tuple(a.tolist()),
    "scalars": list,
    "jax": lambda a: jnp.asarray(a if a.dtype.itemsize <= 8 else a.astype(float)),
    "masked": lambda a: np.ma.array(a, mask=False),
    "strided": lambda a: np.repeat(a, 2)[::2],
    "swapped": lambda a: a.astype(a.dtype.newbyteorder()),
    "pandas": pd.Series,
    "nullable": lambda a: pd.Series(a.tolist()).convert_dtypes(),
    "xarray": lambda a: xr.DataArray(a, dims="t"),
}
DTYPES = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8"]
FORMS = st.tuples(st.sampled_from(sorted(CONTAINERS)), st.sampled_from(DTYPES))


@pytest.mark.parametrize("host", [pytest.param(False, marks=pytest.mark.slow), True])
@settings(max_examples=60)
@given(forms=st.tuples(FORMS, FORMS, FORMS))
def test_neither_the_container_nor_its_dtype_matters(host, forms):
    def model(x, a, b, c):
        return a - b * x + c * x**5 / 1e9

    plain = np.arange(15.0, 121, 15), np.array([90.0, 81, 70, 64, 55, 58, 71, 104]), 1 + X % 3
    x, y, sigma = (
        CONTAINERS[name](each.astype(dtype))
        for each, (name, dtype) in zip(plain, forms, strict=True)
    )
    fit = rpss.curve_fit(model, x, y, [80, 1, 1], sigma=sigma, host=host)
    assert_as_scipy(fit, *plain[:2], model, (80, 1, 1), rtol=1e-3, sigma=plain[2])


TIMES = [X, X[:5] + 0.5, X[2:] / 2]
CURVES = [line(t, at, 2) + 0.1 * NOISE[: len(t)] for at, t in enumerate(TIMES, 1)]


@pytest.mark.parametrize("host", [pytest.param(False, marks=pytest.mark.slow), True])
def test_curves_may_have_their_own_x_and_lengths(host):
    sigma = [SIGMA[: len(t)] for t in TIMES]
    fits = rpss.curve_fit(line, TIMES, CURVES, [0, 1], sigma=sigma, x_per_curve=True, host=host)
    for at in range(3):
        assert_as_scipy(fits[at], TIMES[at], CURVES[at], sigma=sigma[at], rtol=1e-3)


@pytest.mark.parametrize(
    ("xdata", "unpack"),
    [
        ((TIMES, [1, 2, 3]), lambda x: x),
        ({"t": TIMES, "dose": np.array([1, 2, 3])}, lambda x: (x["t"], x["dose"])),
        (list(zip(TIMES, [1, 2, 3], strict=True)), lambda x: x),
        ([np.stack([t, 0 * t + at]) for at, t in enumerate(TIMES, 1)], lambda x: x),
        ([np.column_stack([t, 0 * t + at]) for at, t in enumerate(TIMES, 1)], lambda x: x.T),
        (
            [pd.DataFrame({"t": t, "dose": at, "note": "a"}) for at, t in enumerate(TIMES, 1)],
            lambda x: (x.t, x.dose),
        ),
    ],
    ids=["tuple", "dict", "tuples", "rows", "columns", "tables"],
)
def test_each_curve_may_have_several_variables(xdata, unpack):
    calls = []

    def model(x, a, b):
        calls.append(x)
        t, dose = unpack(x)
        return a * dose + b * t

    fits = fitted(xdata, CURVES, [0, 1], model=model, x_per_curve=True)
    assert fits.nfev.sum() == len(calls)
    assert_as_scipy(fits[2], TIMES[2], CURVES[2], lambda t, a, b: 3 * a + b * t)


def test_x_per_curve_in_a_cube_with_a_gap():
    x = X * np.arange(1, 7).reshape(2, 3, 1)
    y = line(x, 1, 2) + NOISE
    x[1, 2, 0] = np.nan
    fits = fitted(x, y, [0, 1], x_per_curve=True)
    assert_array_equal(fits.dof, [[6, 6, 6], [6, 6, 5]])
    assert_as_scipy(fits[1, 2], x[1, 2, 1:], y[1, 2, 1:])
    x, y = (xr.DataArray(each, dims=["row", "column", "t"]) for each in (x, y))
    assert_array_equal(fitted(x.T, y, [0, 1], x_per_curve=True).x, fits.x)


def test_a_model_that_would_feel_the_padding_is_refused():
    with pytest.raises(ValueError, match="padded with their last point"):
        fitted(
            TIMES, CURVES, [0, 1], model=lambda x, a, b: a + b * (x - x.mean()), x_per_curve=True
        )


def wave(x, height, rate):
    return height * np.e ** (1j * rate * x)


def stacked(values):
    return np.concatenate([values.real, values.imag])


WAVE = wave(X, 2, 0.3) + 0.1 * (NOISE + 1j * NOISE[::-1])


@pytest.mark.parametrize("host", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_complex_point_counts_as_two(host):
    def parts(x, *p):
        return stacked(wave(x, *p))

    y, sigma = np.where(X == 8, np.nan, WAVE), SIGMA + 2j * SIGMA
    fit = rpss.curve_fit(wave, X, y, [1, 0.2], sigma=sigma, host=host)
    assert_as_scipy(fit, X[:7], stacked(WAVE[:7]), parts, (1, 0.2), 1e-3, sigma=stacked(sigma[:7]))
    fit = rpss.least_squares(lambda p: wave(X, *p) - WAVE, [1, 0.2], absolute_sigma=True, host=host)
    assert_as_scipy(fit, X, stacked(WAVE), parts, (1, 0.2), 1e-3, absolute_sigma=True)


def test_a_covariance_is_scipys_and_a_gap_leaves_the_marginal():
    assert_as_scipy(fitted(X, Y, [0, 1], sigma=COVARIANCE), sigma=COVARIANCE)
    rows, used = np.where([X < 0, X == 3, X < 0], np.nan, ROWS), X != 3
    fits = fitted(X, rows, [0, 1], sigma=COVARIANCE, absolute_sigma=True)
    marginal = COVARIANCE[np.ix_(used, used)]
    assert_as_scipy(fits[1], X[used], ROWS[1, used], sigma=marginal, absolute_sigma=True)
    table = pd.DataFrame(COVARIANCE, index=X, columns=X).iloc[SHUFFLE, ::-1]
    assert_as_scipy(fitted(X, labelled(Y, "pandas"), [0, 1], sigma=table), sigma=COVARIANCE)


@pytest.mark.slow
def test_each_curve_may_have_its_covariance():
    fits = fitted(X, ROWS, [0, 1], sigma=[4 * COVARIANCE, np.ones((8, 8)), np.diag(SIGMA**2)])
    assert fits.status[1] == rpss.Status.INVALID_DATA
    assert_as_scipy(fits[0], sigma=COVARIANCE)
    assert_as_scipy(fits[2], y=ROWS[2], sigma=SIGMA)
    sigma = [COVARIANCE[: len(t), : len(t)] for t in TIMES]
    fits = fitted(TIMES, CURVES, [0, 1], sigma=sigma, x_per_curve=True)
    assert_as_scipy(fits[1], TIMES[1], CURVES[1], sigma=sigma[1])


@pytest.mark.slow
def test_a_square_sigma_that_broadcasts_is_still_a_deviation_for_each_point():
    rows = np.tile(Y, (8, 1))
    with pytest.warns(UserWarning, match=r"pass `sigma\[None\]`"):
        assert_as_scipy(fitted(X, rows, [0, 1], sigma=COVARIANCE)[2], sigma=COVARIANCE[2])
    assert_as_scipy(fitted(X, rows, [0, 1], sigma=COVARIANCE[None])[2], sigma=COVARIANCE)


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        (
            {"sigma": np.ones((8, 8))},
            "`sigma`, as a covariance, must be finite and positive definite",
        ),
        ({"sigma": np.triu(COVARIANCE)}, "must be symmetric"),
        ({"sigma": 1j * SIGMA}, "`sigma` is complex"),
        ({"model": wave}, "`model` gives complex numbers, but `ydata` is real"),
        ({"ydata": WAVE, "likelihood": "poisson"}, "must hold counts"),
        ({"xdata": TIMES, "ydata": CURVES}, "pass `x_per_curve=True`"),
        ({"xdata": TIMES[::-1], "ydata": CURVES, "x_per_curve": True}, r"Curve 0 has shape \(6,\)"),
        ({"ydata": ROWS, "x_per_curve": True}, "must begin with the axes of the problems"),
        (
            {"xdata": TIMES, "ydata": CURVES, "sigma": [SIGMA] * 3, "x_per_curve": True},
            r"Curve 1 has shape \(8,\) in `sigma`",
        ),
    ],
)
def test_a_mistake_is_named(keywords, complaint):
    given = {"model": line, "xdata": X, "ydata": Y, "p0": [0, 1], "host": True, **keywords}
    with pytest.raises((TypeError, ValueError), match=complaint):
        rpss.curve_fit(**given)
