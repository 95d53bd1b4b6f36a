"""`success` means a minimum: in float32, with offsets, in wide boxes, and under slight noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import rpss_jax as rpss
from benchmarks.fits import dose_response, spots
from tests.checks import require_data

methods = pytest.mark.parametrize("method", ["pss", "rpss"])
ENERGIES = np.arange(5860, 5930, 0.5)
GUESS = np.array([800.0, 5895, 2, 5])


def line(p, module=jnp):
    return p[0] * module.exp(-(((ENERGIES - p[1]) / p[2]) ** 2) / 2) + p[3]


def line_loss(p, spectrum):
    return jnp.sum((line(p) - spectrum) ** 2)


@pytest.mark.slow
def test_a_slight_ripple_stops_it_no_more_than_nelder_mead():
    def rippled(x):
        return optimize.rosen(x) * (1 + 1e-3 * np.cos(3e4 * np.linalg.norm(x)))

    def solved(method):
        options = {"maxfev": 400, "adaptive": True}
        starts = np.random.default_rng(0).uniform(-1, 1, (20, 3))
        return sum(
            optimize.minimize(rippled, x0, method=method, options=options).fun < 1e-4
            for x0 in starts
        )

    assert solved(rpss.scipy_method) >= solved("Nelder-Mead") > 10


@pytest.mark.slow
@methods
def test_a_variable_with_an_offset_stays_in_its_hollow(dtype, method):
    random = np.random.default_rng(1)
    truth = random.uniform([600, 5892, 1.2, 10], [1200, 5898, 2, 10], (200, 4))
    truth[:61] = [[900, centre, 1.6, 10] for centre in np.linspace(5892, 5898, 61)]
    spectra = line(truth.T[..., None], np)
    spectra[61:] = random.poisson(spectra[61:])
    result = rpss.minimize_batch(line_loss, GUESS, args=(spectra,), method=method)
    assert result.success.all()
    pairs = zip(truth, spectra, strict=True)
    fits = [
        optimize.least_squares(lambda p, y=y: line(p, np) - y, p, method="lm") for p, y in pairs
    ]
    # In float32 the centre is resolved to 0.0005, which is worth about 0.1.
    lowest = np.array([2 * each.cost for each in fits])
    np.testing.assert_allclose(
        result.fun, lowest, rtol=1e-3, atol=0.5 if dtype is np.float32 else 1e-9
    )


FEATURES = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 1], [1, 0, 0], [1, 0, 0]], float)
MOMENTS = np.array([1, 0.3, 0.5])


@pytest.mark.slow
@methods
def test_a_redundant_variable_stays_near_its_start_and_is_reported(dtype, method):
    def dual(x):
        return jax.nn.logsumexp(FEATURES @ x) - MOMENTS @ x

    seeds = {"seed": np.arange(40), "in_axes": {"seed": 0}}
    result = rpss.minimize_batch(dual, np.zeros(3), method=method, **seeds)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, 1.559132, atol=3e-6)
    assert np.abs(result.x[:, 0]).max() < 5
    assert (result.flat == [True, False, False]).all()
    assert "does not depend on some variable in 40" in repr(result)


@pytest.mark.slow
@pytest.mark.essential
def test_a_redundant_variable_does_not_run_away_to_an_overflow():
    def dual(x):
        return np.log(np.exp(FEATURES @ x).sum()) - MOMENTS @ x

    for x0 in np.random.default_rng(0).normal(size=(20, 3)):
        result = optimize.minimize(dual, x0, method=rpss.scipy_method)
        assert result.success and result.fun == pytest.approx(1.559132, abs=1e-6)
        assert abs(result.x[0] - x0[0]) < 5


@methods
def test_a_tiny_value_in_a_wide_box_is_resolved(dtype, method):
    volts = np.linspace(0.3, 0.7, 25)
    logs = np.log(2.5e-12) + volts / (0.02585 * 1.4)

    def tiny(p, is_diode):
        diode = jnp.sum((jnp.log(p[0]) + volts / (0.02585 * p[1]) - logs) ** 2)
        return jnp.where(is_diode, diode, 1 + (p[0] / 3e-13 - 1) ** 2 + (p[1] - 1.4) ** 2)

    for is_diode, x0, lower, answer in [(1, 1e-9, 0, 2.5e-12), (0, 6e-13, -1e4, 3e-13)]:
        box = {"lower": [lower, 1], "upper": [max(1, -lower), 2]}
        result = rpss.minimize(tiny, [x0, 1.5], args=(is_diode,), method=method, **box)
        assert result.success
        np.testing.assert_allclose(result.x, [answer, 1.4], rtol=3e-3)


def test_a_distant_bound_changes_nothing(x64):
    def search(far):
        return rpss.minimize(
            optimize.rosen, [-1.2, 1], lower=-far, upper=far, method="pss", host=True
        )

    near, far = search(1e3), search(np.inf)
    assert near.nfev == far.nfev and np.array_equal(near.x, far.x)


@pytest.mark.slow
def test_real_curves_fit_as_well_in_a_wide_box(dtype):
    require_data(dose_response.FOLDER, "DOSE_RESPONSE_DIR")
    curves = dose_response.load()[::6]
    result = dose_response.fit(curves, "wide")
    assert result.success.mean() > 0.95
    above = dose_response.above_the_next_minimum(result.x, curves, "wide")
    assert np.mean(result.success & (above > 0.01)) < (0.025 if dtype is np.float32 else 0.005)


@pytest.mark.slow
def test_rounding_in_a_sum_of_squares_hides_no_minimum_and_a_loose_tolerance_is_met():
    counts, starts, truth = spots.make_spots(4096, seed=3)
    lowest = spots.lowest_losses(counts, truth)
    usual, loose = spots.fit(counts, starts), spots.fit(counts, starts, ftol=1e-4)
    for result in (usual, loose):
        assert result.success.mean() > 0.999
        assert np.mean(spots.exact_losses(result.x, counts) > lowest * (1 + 1e-3)) < 1e-3
    assert np.mean(spots.exact_losses(loose.x, counts) > lowest * (1 + 2e-4)) < 0.01
    assert loose.nfev.mean() < 0.95 * usual.nfev.mean()


@pytest.mark.slow
def test_a_model_that_underflows_is_solved_or_called_flat(dtype):
    years, sales = np.arange(2014, 2022), np.array([120, 151, 178, 226, 270, 338, 405, 501])

    def loss(p):
        return jnp.sum((p[0] * jnp.exp(p[1] * years + p[2]) - sales) ** 2)

    seeds = {"seed": np.arange(1000), "in_axes": {"seed": 0}}
    result = rpss.minimize_batch(loss, np.ones(3), method="pss", **seeds)
    is_solved, is_flat = np.isclose(result.fun, 72.289, rtol=1e-2), result.flat.all(axis=1)
    assert np.mean(result.success & is_solved) >= 0.04  # about 6% are, give or take 0.8
    # Now and then a float32 descent ends where the exponent's terms cancel: see docs/limits.md.
    assert np.mean(result.success & ~is_solved & ~is_flat) <= (0.03 if dtype is np.float32 else 0)
    assert "does not depend on any variable" in repr(result[int(is_flat.argmax())])


@pytest.mark.slow
def test_a_meeting_of_kinks_is_a_success_only_at_the_minimum(x64):
    grid, sizes = np.linspace(0, 1, 41), np.repeat([2, 3, 6], 8)
    designs, wanted = np.vander(grid, 6) * (np.arange(6, 0, -1) <= sizes[:, None, None]), grid**0.5

    def least_by_a_linear_program(design):
        rows = np.c_[np.r_[design, -design], -np.ones(2 * len(grid))]
        return optimize.linprog(
            np.eye(7)[-1], rows, np.r_[wanted, -wanted], bounds=(None, None)
        ).fun

    result = rpss.minimize_batch(
        lambda p, design: jnp.max(jnp.abs(design @ p - wanted)),
        np.zeros(6),
        args=(designs,),
        method="pss",
        max_evals=20_000,
    )
    is_minimum = result.fun < 1.001 * np.array(list(map(least_by_a_linear_program, designs)))
    assert result.success[sizes == 2].all() and not np.any(result.success & ~is_minimum)


@pytest.mark.parametrize("method", ["pss", "nelder-mead"])
@pytest.mark.slow
def test_flat_is_shaped_like_x_and_named_in_the_summary(method):
    def partial(x):
        return (x["a"] - 1) ** 2 + (x["b"][0] - 2) ** 2

    result = rpss.minimize(partial, {"a": 0.0, "b": [3.0, 4.0]}, method=method, host=True)
    assert result.success and not result.flat["a"] and list(result.flat["b"]) == [False, True]
    assert "does not depend on x['b'][1]." in repr(result)
    assert "flat" not in repr(rpss.minimize(optimize.rosen, np.zeros(3), method=method, host=True))


@pytest.mark.slow
def test_a_kink_is_not_taken_for_rounding_noise():
    starts = np.random.default_rng(0).uniform(-3, 5, (300, 2))
    keywords = {"lower": -3, "upper": 5, "method": "pss", "in_axes": {"x0": 0}}
    result = rpss.minimize_batch(lambda x: 1 + jnp.sum(jnp.abs(x)), starts, **keywords)
    assert result.success.mean() > 0.98 and result.fun[result.success].max() < 1.001


@pytest.mark.slow
def test_any_start_near_zero_finds_its_scale():
    random = np.random.default_rng(0)
    starts = 10 ** random.uniform(-30, -5, (300, 2)) * random.choice([-1, 0, 1], (300, 2))
    keywords = {"method": "pss", "in_axes": {"x0": 0}}
    result = rpss.minimize_batch(lambda x: jnp.sum((x - 1) ** 2), starts, **keywords)
    assert result.success.all() and result.fun.max() < 1e-6


@pytest.mark.slow
def test_a_start_behind_a_wall_is_no_plateau_of_noise():
    def walled(x):
        return jnp.where(x < 1, (x - 0.7) ** 2, jnp.inf)

    keywords = {"lower": 0, "upper": 2, "method": "pss", "in_axes": {"x0": 0}}
    result = rpss.minimize_batch(walled, np.linspace(1, 1.04, 20), **keywords)
    assert result.success.all() and np.abs(result.x - 0.7).max() < 1e-3
