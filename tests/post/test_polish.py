"""`polish=True`: L-BFGS from the best point."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rpss_jax as rpss

pytestmark = pytest.mark.usefixtures("x64")
CENTRE = np.linspace(0.5, 2.0, 6)
# A pure simplex with a loose tolerance leaves L-BFGS something to do.
ROUGH = {"method": rpss.PSS(model=False), "xtol": 0.1, "ftol": 0.1}


def bowl(x, centre):
    return jnp.sum(jnp.arange(1.0, 7.0) ** 2 * (jnp.cosh(x - centre) - 1))


def fit(centre=CENTRE, lower=-5.0, upper=5.0, fun=bowl, **options):
    options = {**ROUGH, "starts": 2, "history": True, **options}
    return rpss.minimize(fun, np.zeros(6), args=(centre,), lower=lower, upper=upper, **options)


@pytest.mark.slow
def test_it_refines_a_rough_answer_and_credits_the_best_start():
    rough, fine = fit(), fit(polish=True)
    assert rough.fun > 1e-6
    assert_allclose(fine.x, CENTRE, atol=1e-7)
    best = int(np.argmin(rough.runs.fun))
    assert fine.runs.fun[best] == fine.fun == fine.history.fun[best, -1]
    assert_array_equal(fine.runs.x[best], fine.x)
    assert fine.runs.nfev.sum() == fine.nfev > rough.nfev
    assert_array_equal(fine.history.nfev[:, -1], fine.runs.nfev)
    assert fine.runs.nfev[1 - best] == rough.runs.nfev[1 - best]


@pytest.mark.slow
@pytest.mark.essential
def test_it_finds_a_minimum_on_the_bounds():
    assert_allclose(fit(upper=1.0, polish=True).x, np.minimum(CENTRE, 1), atol=1e-7)


@pytest.mark.slow
@pytest.mark.essential
def test_it_uses_its_part_of_a_budget_that_the_search_would_spend():
    options = {"max_evals": 200, "xtol": 0.0, "ftol": 0.0}
    assert fit(polish=True, **options).fun < fit(**options).fun / 1e3


@pytest.mark.slow
def test_reaching_the_target_is_a_success():
    assert not fit(target=1e-12).success
    fine = fit(target=1e-12, polish=True)
    assert fine.success and fine.status == rpss.Status.TARGET_REACHED and fine.fun <= 1e-12


SEEN = []


def watched_bowl(x, centre):
    jax.debug.callback(lambda x: SEEN.append(np.array(x)), x)
    return bowl(x, centre)


@pytest.mark.slow
@given(st.integers(1, 400), st.floats(0.1, 3))
def test_every_call_is_counted_within_the_budget_and_the_box(budget, upper):
    SEEN.clear()
    with jax.enable_x64(False):  # as in the thread that runs the callback
        result = fit(fun=watched_bowl, upper=upper, max_evals=budget, polish=True)
        jax.effects_barrier()
        lowest = jax.vmap(bowl, (0, None))(np.array(SEEN), CENTRE).min()
    assert len(SEEN) == result.nfev <= budget
    assert np.min(SEEN) >= -5 and np.max(SEEN) <= upper
    assert_allclose(result.fun, lowest, rtol=1e-5, atol=1e-4)


def test_a_misleading_gradient_changes_nothing_but_the_count():
    def misleading(x, centre):
        return 2 * jax.lax.stop_gradient(bowl(x, centre)) - bowl(x, centre)

    rough, fine = fit(fun=misleading), fit(fun=misleading, polish=True)
    assert_array_equal(fine.x, rough.x)
    assert fine.fun == rough.fun and rough.nfev < fine.nfev < rough.nfev + 30


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "traced"])
def test_a_batch_is_polished_row_by_row(wrap):
    centres = np.stack([CENTRE, np.full(6, np.nan), -CENTRE])
    solve = functools.partial(rpss.minimize_batch, bowl, np.zeros(6), polish=True, **ROUGH)
    result = wrap(lambda centres: solve(args=(centres,)))(centres)
    assert_allclose(result.x[::2], centres[::2], atol=1e-7)
    assert result.status[1] == rpss.Status.NO_FINITE_VALUE
    assert_array_equal(result.runs.nfev[:, 0], result.nfev)


@pytest.mark.slow
def test_float32_variables_of_mixed_units_with_a_derivative():
    def answer(a):
        def loss(x):
            return jnp.cosh(x[0] / 1e-19 - a) + jnp.cosh(x[1] / 1e29 - 3)

        x0 = np.array([1e-19, 1e29], np.float32)
        x = rpss.minimize(loss, x0, polish=True, **ROUGH).x
        return x[0] / 1e-19, x

    slope, x = jax.jit(jax.grad(answer, has_aux=True))(np.float32(2))
    assert x.dtype == np.float32
    assert_allclose([*x, slope], [2e-19, 3e29, 1], rtol=1e-3)


def test_ctrl_c_during_the_polish_keeps_the_answer_of_the_search(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("rpss_jax._post.polish._refine_all", interrupted)
    result = fit(polish=True)
    assert result.status == rpss.Status.INTERRUPTED and result.fun == fit().fun


def test_a_second_call_compiles_nothing(caplog):
    fit(polish=True)
    with jax.log_compiles():
        fit(CENTRE + 1, upper=2.5, max_evals=5000, polish=True)
    assert "Compiling" not in caplog.text


def test_it_is_refused_before_the_search_where_there_is_no_gradient():
    def opaque(x):
        return jax.pure_callback(pytest.fail, jax.ShapeDtypeStruct((), x.dtype), x)

    with pytest.raises(TypeError, match="`polish` needs a gradient"):
        rpss.minimize(opaque, 0.0, polish=True)
    with pytest.raises(ValueError, match=r"`polish`.*`host`"):
        rpss.minimize(pytest.fail, 0.0, polish=True, host=True)
