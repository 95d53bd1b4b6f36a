"""Stages, and the solver apart from `fun`: what compiles, and that no answer depends on it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rpss_jax as rpss
from rpss_jax import Status
from rpss_jax._run import plan
from tests.api.test_least_squares import DECAY, TIMES, decay
from tests.checks import assert_same_bits
from tests.functions import rosenbrock, sphere
from tests.run.test_long_runs import after

KINKS = np.float32([0, 1, 0, 0, 1, 0])


def kinked(p, kink):
    """Its minimum is at (1.5, 1.5), where Gauss-Newton steps fail if there is a `kink`."""
    apart = p[0] - p[1]
    return jnp.stack([jnp.where(kink > 0, abs(apart) + 1, apart), p[0] + p[1] - 3, 0 * kink + 0.5])


def fits(kinks=KINKS, **keywords):
    return rpss.least_squares_batch(kinked, [1, 5], args=(kinks,), **keywords)


def test_an_easy_fit_never_reaches_the_simplex(plans):
    assert fits(0 * KINKS).success.all() and len(plans) == 1


@pytest.mark.parametrize(
    "launch",
    [
        pytest.param(fits, id="apart"),
        pytest.param(lambda: fits(fuse=True), id="fused", marks=pytest.mark.slow),
        pytest.param(lambda: jax.jit(fits)(KINKS), id="traced", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_the_simplex_finishes_what_the_steps_leave(launch, plans):
    found = launch()
    assert found.success.all() and len(plans) == 2
    assert plans[1].teams == (6 if plans[1].traced else 2)
    assert_allclose(found.x, 1.5, atol=2e-3)
    assert_allclose(found.fun, 0.25 + KINKS, rtol=1e-4)
    assert found.nfev[KINKS == 0].max() < 30 < found.nfev[KINKS == 1].min()


@pytest.mark.slow
@pytest.mark.essential
def test_a_checkpoint_resumes_within_and_between_stages(tmp_path, plans):
    whole, seen = fits(), []
    with warnings.catch_warnings(action="error"):
        while not seen or Status.STOPPED in seen[-1].status:
            seen.append(fits(checkpoint=tmp_path / "run", callback=after(2)))
    assert len(seen) > 4 and not any(Status.STALLED in each.status for each in seen)
    assert_same_bits(fits(checkpoint=tmp_path / "run"), whole)


@pytest.mark.slow
def test_a_callback_changes_no_bit_of_many_fits():
    curves = DECAY + np.random.default_rng(0).normal(0, 0.3, (5000, 20))
    plain, watched = (
        rpss.least_squares_batch(decay, [1, 1], args=(curves,), callback=each)
        for each in (None, lambda _: None)
    )
    assert_same_bits(watched, plain)


def test_an_edit_or_fewer_points_compile_only_the_model(compiles):
    rpss.least_squares(decay, [1, 1])
    for residuals in (lambda p: p[0] / (1 + p[1] * TIMES) - DECAY, lambda p: decay(p)[:11]):
        compiles.clear()
        assert rpss.least_squares(residuals, [4, 1]).success
        assert len(compiles) == 2  # for the size of the residuals, and for a step


@pytest.mark.parametrize(
    ("keywords", "apart"),
    [({}, True), ({"starts": 8}, True), ({"starts": 4096}, False), ({"fuse": True}, False)],
)
def test_the_amount_of_work_decides_whether_to_fuse(keywords, apart, monkeypatch):
    def stop(task, number, plan, *_):
        raise LookupError(plan.block.apart)

    monkeypatch.setattr("rpss_jax._run.run.Stage", stop)
    with pytest.raises(LookupError, match=str(apart)):
        rpss.minimize(sphere, np.zeros(2), **keywords)


@pytest.mark.slow
def test_a_long_search_fuses_on_its_way_and_resumes_to_the_same_bits(monkeypatch, calls, tmp_path):
    def search(**keywords):
        return rpss.minimize(rosenbrock, np.zeros(3), method="pss", **keywords)

    monkeypatch.setattr(plan, "_TICKS_WORTH_FUSING", 37)
    monkeypatch.setattr(plan, "_has_advised", True)
    whole = search()
    assert calls and whole.success and np.allclose(whole.x, 1, atol=1e-2)
    stops = [search(checkpoint=tmp_path / "run", callback=after(4)).nfev for _ in range(3)]
    assert stops[0] < 37 < stops[2] < whole.nfev
    assert_same_bits(search(checkpoint=tmp_path / "run"), whole)


def test_a_long_loop_is_told_once_of_fuse(monkeypatch):
    monkeypatch.setattr(plan, "_has_advised", False)
    monkeypatch.setattr(plan, "_loops", {})
    with warnings.catch_warnings(record=True, action="always") as told:
        for fuse, expected in ((False, 0), (None, 1)):
            for _ in range(120):
                rpss.minimize(sphere, np.zeros(2), method="pss", max_evals=3, fuse=fuse)
            assert len(told) == expected
    assert "fuse=True" in str(told[0].message) and told[0].filename == __file__


def test_the_time_is_up_with_the_best_point_so_far():
    found = rpss.minimize(sphere, np.zeros(2), target=-np.inf, max_evals=10**12, max_time=0.05)
    assert found.status == Status.MAX_TIME and not found.success
    assert abs(found.fun - sphere(found.x)) < 1e-6 and found.fun < sphere(np.zeros(2))


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"fuse": "yes"}, "`fuse` must be True, False or None"),
        ({"fuse": True, "host": True}, "cannot go with `host`"),
        ({"max_time": 0}, "`max_time` must be a positive"),
        ({"max_time": "1 s"}, "`max_time` must be a positive"),
    ],
)
def test_a_mistake_is_named(keywords, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        rpss.minimize(sphere, np.zeros(2), **keywords)
