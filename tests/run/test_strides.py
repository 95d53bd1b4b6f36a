"""A long queue of small descents runs by strides, and must find what ticks would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rpss_jax as rpss
from rpss_jax import Status

MANY, FEW = 4096, 256
CENTRES = np.random.default_rng(0).uniform(-1.5, 1.5, (MANY, 3))
# Each row has one of these, so that a block holds lanes in every phase at once.
SMOOTH, KINKED, PLATEAU, UNDEFINED, FALLING = range(5)
KINDS = np.arange(MANY) % 5


def mixed(x, centre, kind):
    offset = (x - centre) * np.array([1, 2, 3])
    smooth = jnp.log1p(jnp.sum(offset**2)) + 1
    values = [smooth, jnp.sum(jnp.abs(offset)) + 1, jnp.minimum(smooth, 3), jnp.nan, -jnp.inf]
    value = jnp.select([kind == each for each in range(5)], values)
    return jnp.where(jnp.all(jnp.abs(x) <= 1), value, -1e9)  # a point outside would be the answer


def fit(count, **keywords):
    args = (CENTRES[:count], KINDS[:count])
    return rpss.minimize_batch(
        mixed, np.zeros(3), args=args, lower=-1, upper=1, method="pss", fuse=True, **keywords
    )


@pytest.mark.slow
@pytest.mark.essential
def test_strides_find_what_ticks_find(x64, plans):
    strides, ticks = fit(MANY), fit(FEW)
    assert [each.block.form for each in plans] == ["strides", "in turns"]
    np.testing.assert_array_equal(strides.status[:FEW], ticks.status)
    solved = KINDS <= KINKED
    assert strides.success[solved].all()
    np.testing.assert_allclose(strides.x[solved], CENTRES[solved].clip(-1, 1), atol=1e-4)
    assert (strides.status[KINDS == UNDEFINED] == Status.NO_FINITE_VALUE).all()
    assert (strides.nfev[KINDS == FALLING] == 1).all()
    for kind in (SMOOTH, KINKED, PLATEAU, UNDEFINED):
        mine = KINDS[:FEW] == kind
        assert np.median(strides.nfev[:FEW][mine]) == pytest.approx(
            np.median(ticks.nfev[mine]), rel=0.15
        )


@pytest.mark.slow
@given(st.integers(1, 14))
def test_a_budget_cuts_a_stride_where_it_would_cut_the_ticks(max_evals):
    with jax.enable_x64(True):
        strides, ticks = fit(MANY, max_evals=max_evals), fit(FEW, max_evals=max_evals)
    assert (strides.nfev[KINDS == SMOOTH] == max_evals).all()
    np.testing.assert_array_equal(strides.nfev[:FEW], ticks.nfev)
    smooth = KINDS[:FEW] == SMOOTH
    np.testing.assert_allclose(
        np.asarray(strides.x)[:FEW][smooth], np.asarray(ticks.x)[smooth], atol=1e-4
    )


@pytest.mark.slow
def test_strides_resume_to_the_same_bits(x64, tmp_path, plans):
    stopped = fit(MANY, checkpoint=tmp_path / "run.npz", callback=lambda _: True)
    assert (stopped.status == Status.STOPPED).any()
    seen = []
    resumed = fit(MANY, checkpoint=tmp_path / "run.npz", callback=seen.append)
    assert seen[0].nfev.sum() > 1.2 * stopped.nfev.sum()  # starting afresh, they would be equal
    jax.tree.map(np.testing.assert_array_equal, resumed, fit(MANY))
    assert [each.block.form for each in plans] == ["strides"] * 2  # the resumed run has its own


@pytest.mark.slow
def test_strides_find_what_the_reference_loop_finds(x64, plans, monkeypatch):
    strides = fit(MANY, max_evals=14)
    monkeypatch.setenv("RPSS_JAX_SPEEDUPS", "0")
    reference = fit(MANY, max_evals=14)
    assert [each.block.form for each in plans] == ["strides", "reference"]
    np.testing.assert_array_equal(strides.nfev, reference.nfev)
    np.testing.assert_allclose(strides.x[KINDS == SMOOTH], reference.x[KINDS == SMOOTH], atol=1e-4)


@pytest.mark.slow
def test_strides_run_under_jit_and_vmap(plans):
    def fit_line(centres):
        return rpss.minimize_batch(
            lambda x, at: (x - at) ** 2, 0.0, args=(centres,), method="pss"
        ).x

    found = jax.jit(jax.vmap(fit_line))(CENTRES.T[:2])
    assert [each.block.form for each in plans] == ["strides"]
    np.testing.assert_allclose(found, CENTRES.T[:2], atol=1e-4)
