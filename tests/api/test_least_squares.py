"""Least squares: certified answers, honest ends, and all that `minimize` composes with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import rpss_jax as rpss
from benchmarks.fits import dose_response, nist, spots
from tests.checks import require_data

TIMES = np.linspace(0, 4, 20)
DECAY = 5 * np.exp(-0.7 * TIMES) + np.random.default_rng(0).normal(0, 0.1, 20)
ON_HOST = {"host": True}


def decay(p, y=DECAY):
    return p[0] * (jnp if isinstance(p, jax.Array) else np).exp(-p[1] * TIMES) - y


def reference(residuals=decay, x0=(1, 1), **keywords):
    """SciPy's parameters, sum of squares and covariance."""
    found = optimize.least_squares(residuals, x0, xtol=1e-14, ftol=1e-14, **keywords)
    variance = 2 * found.cost / (len(found.fun) - len(found.x))
    return found.x, 2 * found.cost, variance * np.linalg.inv(found.jac.T @ found.jac)


def assert_as_scipy(fit, rtol=2e-3):
    x, value, covariance = reference()
    assert fit.success and fit.dof == 18
    assert_allclose([*fit.x, fit.fun], [*x, value], rtol=rtol)
    assert_allclose(fit.covariance, covariance, rtol=5 * rtol)
    assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=5 * rtol)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(nist.MODELS.keys() - {"Lanczos1"}))
@pytest.mark.essential
def test_nists_parameters_and_deviations_from_both_starts(name, x64):
    require_data(nist.FOLDER, "NIST_STRD_DIR")
    regression = nist.load(name)
    for start in regression.starts:
        with np.errstate(all="ignore"):
            fit = rpss.least_squares(regression.residuals, start, **ON_HOST)
        assert fit.success and regression.is_solved(fit.fun)
        assert_allclose(fit.x, regression.certified, rtol=1e-4)
        assert_allclose(fit.stderr, regression.deviations, rtol=1e-3)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"jac": True},
        pytest.param({"method": "rpss"}, marks=pytest.mark.slow),
        {"method": "nelder-mead"},
        ON_HOST,
    ],
    ids=str,
)
def test_it_gives_scipys_answer_and_covariance(keywords):
    assert_as_scipy(rpss.least_squares(decay, [1, 1], **keywords))


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy"])
def test_robust_losses_are_scipys(loss):
    spoilt = DECAY + 3 * (np.arange(20) % 7 == 3)
    fit = rpss.least_squares(decay, [1, 1], args=(spoilt,), loss=loss, f_scale=0.2, **ON_HOST)
    x, value, _ = reference(args=(spoilt,), loss=loss, f_scale=0.2)
    assert fit.success
    assert_allclose([*fit.x, fit.fun], [*x, value], rtol=1e-5)


@given(
    units=st.tuples(st.integers(-12, 12), st.integers(-12, 12)),
    size=st.integers(-8, 8),
    offset=st.sampled_from([0, 1, -30]),
)
def test_units_and_offsets_change_nothing(units, size, offset):
    def disguised(p, units, size, offset):
        return decay(p / units - offset) * size

    units = 10.0 ** np.array(units)
    fit = rpss.least_squares(disguised, (1.5 + offset) * units, args=(units, 10.0**size, offset))
    x, value, covariance = reference()
    assert fit.success
    assert_allclose([*(fit.x / units - offset), fit.fun / 100.0**size], [*x, value], rtol=2e-3)
    assert_allclose(fit.stderr / units, np.sqrt(np.diag(covariance)), rtol=0.02)


@given(budget=st.integers(2, 80), upper=st.floats(0.1, 2), anchored=st.booleans())
def test_every_call_is_counted_and_inside_the_box_and_the_budget(budget, upper, anchored):
    calls = []
    fit = rpss.least_squares(
        lambda p: calls.append(p) or decay(p),
        [1, 0.05] if anchored else None,
        bounds=([0, 0], [9, upper]),
        max_evals=budget,
        **ON_HOST,
    )
    assert len(calls) == fit.nfev <= budget
    assert np.min(calls) >= 0 and np.all(np.max(calls, axis=0) <= [9, upper])


@pytest.mark.parametrize("host", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_parameter_without_an_error_is_marked(host):
    def residuals(p):
        line = p["height"] + p["twin"] + p["rate"] * TIMES + p["bend"] * TIMES**2
        return line + p["fixed"] * np.sin(TIMES) + 0 * p["unused"] - DECAY

    x0 = dict.fromkeys(["bend", "fixed", "height", "rate", "twin", "unused"], 0.05)
    fit = rpss.least_squares(
        residuals, x0, bounds={"bend": (0, 0.1), "fixed": (0.05, 0.05)}, host=host
    )
    errors = fit.stderr
    assert fit.success and fit.dof == 15 and fit.x["bend"] == pytest.approx(0.1)
    assert np.isnan([errors["bend"], errors["fixed"]]).all()
    assert errors["height"] == errors["twin"] == errors["unused"] == np.inf
    assert errors["rate"] == pytest.approx(np.sqrt(fit.fun / 15 / (20 * TIMES.var())), rel=0.01)
    assert np.isfinite(fit.covariance).sum() == 1
    assert all(word in str(fit) for word in ("(fixed)", "(on a bound)", "(undetermined)", "±"))


HARD = {
    "a ridge of symmetry": (lambda p: [p[0], p[0] ** 2 - 1, p[1] - 1], [0, 0], 0.75),
    "no slope at the minimum": (lambda p: [p[0] ** 2 + 1, p[1] ** 2 + 1], [1, 2], 2),
    "a kink": (lambda p: [abs(p[0] - p[1]) + 1, p[0] + p[1] - 3], [1, 5], 1),
    "a wall": (lambda p: [p[0] + 1 if p[0] >= 0 else np.inf, p[1] - 1], [4, 0], 1),
    "NaN at the start": (lambda p: [np.log(p[0]), p[1] - 1, 1], [-0.01, 0], 1),
    "few residuals": (lambda p: [p[0] * p[1] - 3], [1, 1], 0),
    "an exact start": (lambda p: p - 1, [1, 1], 0),
    "printed digits": (lambda p: decay(p).round(4), [1, 1], reference()[1]),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.slow
def test_a_hard_fit_is_solved_and_the_simplex_runs_where_the_model_fails(name, plans):
    residuals, x0, lowest = HARD[name]
    with np.errstate(invalid="ignore"):
        fit = rpss.least_squares(residuals, x0, **ON_HOST)
    assert fit.success and fit.fun == pytest.approx(lowest, rel=2e-3, abs=1e-12)
    by_steps = "a ridge of symmetry", "few residuals", "an exact start", "printed digits"
    assert len(plans) == (1 if name in by_steps else 2)  # a plan for each stage that ran


@pytest.mark.slow
def test_restarts_find_a_frequency_that_one_descent_misses():
    def residuals(p):
        return p[0] * np.sin(p[1] * TIMES) - 2 * np.sin(9 * TIMES)

    keywords = {"x0": [1, 1], "bounds": (0, [5, 12]), **ON_HOST}
    assert rpss.least_squares(residuals, **keywords).fun > 1
    fit = rpss.least_squares(residuals, method="rpss", **keywords)
    assert fit.success
    assert_allclose(fit.x, [2, 9], rtol=1e-6)


@pytest.mark.slow
def test_it_works_under_jit_vmap_and_grad():
    def fitted(y):
        return rpss.least_squares(decay, [1, 1], args=(y,))

    many = jax.jit(jax.vmap(fitted))(np.stack([DECAY, 2 * DECAY]))
    assert_as_scipy(jax.tree.map(lambda leaf: leaf[0], many))
    push = np.cos(TIMES)
    ahead, behind = (reference(args=(DECAY + step * push,))[0][1] for step in (1e-4, -1e-4))
    slope = jax.jit(jax.grad(lambda y: fitted(y).x[1]))(DECAY)
    assert slope @ push == pytest.approx((ahead - behind) / 2e-4, rel=0.01)


@pytest.mark.slow
def test_it_works_on_a_mesh():
    mesh = jax.make_mesh((jax.device_count(),), ("fits",))
    fits = rpss.least_squares_batch(decay, [1, 1], args=(np.stack([2 * DECAY, DECAY]),), mesh=mesh)
    assert_as_scipy(jax.tree.map(lambda leaf: leaf[1], fits))


def test_a_fit_resumes_from_its_checkpoint_and_survives_a_file(tmp_path):
    calls = []

    def interrupted(p):
        calls.append(p)
        if len(calls) == 8:
            raise KeyboardInterrupt
        return decay(p)

    keywords = {"x0": [1, 1], "checkpoint": tmp_path / "run", **ON_HOST}
    assert rpss.least_squares(interrupted, **keywords).status == rpss.Status.INTERRUPTED
    fit = rpss.least_squares(interrupted, **keywords)
    assert_as_scipy(fit, 1e-5)
    with pytest.raises(ValueError, match="differs in `loss`"):
        rpss.least_squares(interrupted, loss="huber", **keywords)
    fit.save(tmp_path / "fit")
    loaded = rpss.Result.load(tmp_path / "fit")
    assert isinstance(loaded, rpss.Fit) and str(loaded) == str(fit)
    assert_array_equal(loaded.covariance, fit.covariance)


@pytest.mark.slow
@pytest.mark.essential
def test_the_spots_are_right_and_going_in_step_changes_no_answer(plans):
    counts, starts, truth = spots.make_spots(4096 + 37)
    counts[3], starts[4, 0] = np.nan, 0
    quick, plain = (spots.least_squares(counts, starts, fuse=fuse) for fuse in (None, False))
    assert plans[0].block.form == "in step" and np.array_equal(quick.status, plain.status)
    assert np.flatnonzero(~quick.success).tolist() == [3]
    assert np.mean(quick.nfev == plain.nfev) > 0.9
    assert_allclose(quick.stderr, plain.stderr, rtol=0.01)
    lowest = spots.lowest_losses(counts[4:], truth[4:])
    assert_allclose(spots.exact_losses(quick.x[4:], counts[4:]), lowest, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("box", ["narrow", "wide"])
def test_real_curves_fit_as_well_as_by_scipy(box, dtype):
    require_data(dose_response.FOLDER, "DOSE_RESPONSE_DIR")
    curves = dose_response.load()[::16]
    fits = dose_response.least_squares(curves, box)
    theirs = np.array([2 * dose_response.scipy_fit(curve, box).cost for curve in curves])
    assert np.mean(fits.fun > theirs * 1.001) < 0.015


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"loss": "arctan"}, "`loss` must be one of"),
        ({"f_scale": 0}, "`f_scale` must be one positive"),
        ({"jac": "2-point"}, "`jac` must be True"),
        ({"jac": True, "host": True}, "cannot go with `host`"),
        ({"bounds": [(0, 1)] * 3}, r"\(lower, upper\)"),
        ({"max_nfev": 3}, "no keyword `max_nfev`"),
        ({"residuals": lambda p: p[:0]}, "at least one number"),
        ({"residuals": lambda p: p[: 1 + (p[0] == 1)], "host": True}, "at every call"),
    ],
)
def test_a_mistake_is_named(keywords, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        rpss.least_squares(**{"residuals": decay, "x0": [1, 1], **keywords})


@pytest.mark.slow
def test_a_narrow_curved_valley_is_followed_to_its_end(x64):
    require_data(nist.FOLDER, "NIST_STRD_DIR")
    regression = nist.load("MGH17")
    for shift in np.random.default_rng(1).normal(1, 1e-3, (6, 5)):
        with np.errstate(all="ignore"):
            fit = rpss.least_squares(regression.residuals, regression.starts[0] * shift, **ON_HOST)
        assert fit.success and regression.is_solved(fit.fun)
