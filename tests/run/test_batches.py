"""Many starts, many problems, and structured variables."""

import signal
import subprocess
import sys
from typing import NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import rpss_jax as rpss
from rpss_jax import Status
from rpss_jax._problem.batch import read_batch
from rpss_jax._problem.options import Options
from rpss_jax._run import plan
from rpss_jax._run.plan import Task
from rpss_jax._run.speedups import choice
from tests.checks import assert_same_bits
from tests.functions import rastrigin, rosenbrock, sphere

CENTRES = np.random.default_rng(0).normal(size=(10_000, 3)).astype(np.float32)


def fit(centres, **keywords):
    return rpss.minimize_batch(sphere, np.zeros(3), args=(centres,), method="pss", **keywords)


@pytest.mark.slow
@given(st.integers(300, 10_000))
def test_each_answer_belongs_to_its_own_problem(count):
    result = fit(CENTRES[:count])
    assert result.success.all()
    np.testing.assert_allclose(result.x, CENTRES[:count], atol=1e-4)


def test_every_field_has_an_axis_of_problems():
    result = fit(CENTRES[:5], starts=3, history=True)
    assert {leaf.shape[0] for leaf in jax.tree.leaves(result)} == {5}
    assert result.runs.x.shape == (5, 3, 3)
    assert result.history.fun.shape[:2] == (5, 3)
    assert list(result.message) == [Status.CONVERGED.message] * 5
    assert "5 CONVERGED" in repr(result)


@pytest.mark.slow
def test_one_bad_row_fails_alone():
    spoilt = CENTRES[:400].copy()
    spoilt[7] = np.nan
    clean, result, others = fit(CENTRES[:400]), fit(spoilt), np.arange(400) != 7
    assert result.status[7] == Status.NO_FINITE_VALUE
    assert not result.success[7]
    for expected, found in zip(jax.tree.leaves(clean), jax.tree.leaves(result), strict=True):
        np.testing.assert_array_equal(found[others], expected[others])


@pytest.mark.slow
def test_answers_do_not_depend_on_the_number_of_threads(monkeypatch, plans):
    results = []
    for cores in (1, 3):
        monkeypatch.setattr(choice, "cores", lambda cores=cores: cores)
        results.append(fit(CENTRES[:1000], fuse=True))
    np.testing.assert_array_equal(results[0].x, results[1].x)
    np.testing.assert_array_equal(results[0].nfev, results[1].nfev)
    assert [each.shards for each in plans] == [1, 3]


def test_an_objective_that_factorizes_is_left_to_xlas_own_threads():
    def factorizes(x, centre):
        return jnp.linalg.eigvalsh(jnp.diag(x - centre) ** 2).sum()

    options = Options(x0=np.zeros(3), args=(CENTRES,), axes={"args": 0})
    batches = [read_batch(fun, options) for fun in (factorizes, sphere)]
    plans = [plan.make_plan(Task((rpss.PSS(),), batch), 0, traced=False) for batch in batches]
    assert [each.shards for each in plans] == [1, plan.cores()]


@pytest.mark.slow
def test_vmapped_lanes_are_refilled_too():
    def needs_the_runtime(x, centre):  # a sort keeps lanes from taking turns in one function
        return jnp.sum(jnp.sort((x - centre) ** 2))

    result = rpss.minimize_batch(needs_the_runtime, np.zeros(3), args=(CENTRES,), method="pss")
    assert result.success.all()
    np.testing.assert_allclose(result.x, CENTRES, atol=1e-4)


@pytest.mark.slow
def test_a_start_box_and_target_for_each_problem():
    lower = np.arange(-3.0, 3.0)[:, None] * np.ones(2)
    target = np.sum((np.clip(1, lower, lower + 0.5) - 1) ** 2, axis=1) + 1e-4
    result = rpss.minimize_batch(
        sphere,
        (lower + 0.25).T,
        lower=lower,
        upper=lower[:, 0] + 0.5,
        target=target,
        starts=3,
        method="pss",
        in_axes={"x0": 1, "lower": 0, "upper": 0, "target": 0},
    )
    assert result.success.all()
    assert np.all((result.x >= lower) & (result.x <= lower + 0.5))
    assert np.all(result.fun <= target)


@pytest.mark.slow
def test_common_and_mapped_args_mix_with_strings_and_keys():
    def loss(x, data, key, weight, kind):
        assert kind == "squares"
        return weight * jnp.sum((x - data["shift"] - jax.random.normal(key, (3,))) ** 2)

    keys = jax.random.split(jax.random.key(0), 4)
    result = rpss.minimize_batch(
        loss,
        np.zeros(3),
        args=({"shift": CENTRES[:4].T}, keys, 2.0, "squares"),
        in_axes={"args": (1, 0, None, None)},
        method="pss",
    )
    noise = jax.vmap(lambda key: jax.random.normal(key, (3,)))(keys)
    np.testing.assert_allclose(result.x, CENTRES[:4] + noise, atol=1e-4)


@pytest.mark.slow
def test_a_seed_for_each_problem_gives_what_minimize_gives():
    box = {"lower": [-5, -5], "upper": [5, 5], "max_evals": 60, "method": "pss"}
    batch = rpss.minimize_batch(rastrigin, seed=[3, 4], in_axes={"seed": 0}, **box)
    for seed in (4, jax.random.key(4), jax.random.PRNGKey(4), np.int32(4)):
        np.testing.assert_allclose(rpss.minimize(rastrigin, seed=seed, **box).x, batch.x[1], 1e-3)
    assert not np.allclose(batch.x[0], batch.x[1])


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 6])
def test_starts_begin_at_x0_and_cover_the_box_more_evenly_than_chance(size):
    x0 = np.full(size, 0.25)
    result = rpss.minimize(sphere, x0, lower=0, upper=1, starts=512, max_evals=512, method="pss")
    np.testing.assert_array_equal(result.runs.x[0], x0)
    by_chance = [np.random.default_rng(seed).random((512, size)) for seed in range(5)]
    assert qmc.discrepancy(result.runs.x) < min(map(qmc.discrepancy, by_chance))


@pytest.mark.slow
@pytest.mark.essential
def test_explicit_starts_each_descend_from_their_own_point():
    starts = np.array([[-2.3, 0.7], [0.7, 3.7], [0.7, 0.7]]) + 0.05
    result = rpss.minimize(rastrigin, starts=starts, scale=0.01, method="pss")
    np.testing.assert_allclose(result.runs.x, starts - 0.05, atol=0.03)
    np.testing.assert_array_equal(result.x, result.runs.x[2])


class Pair(NamedTuple):
    first: jax.Array
    second: float


@pytest.mark.slow
def test_structured_variables_come_back_in_their_structure():
    def loss(tree):
        return sum(
            jnp.sum((leaf - 0.5) ** 2) for leaf in jax.tree.leaves(tree) if equinox.is_array(leaf)
        )

    module = equinox.nn.MLP(1, 1, 1, 1, key=jax.random.key(0))
    x0 = {
        "list": [jnp.ones(2), jnp.ones((1, 2), jnp.float16)],
        "pair": Pair(jnp.zeros(1), 3),
        "module": module,
    }
    upper = {"list": None, "pair": Pair(0.25, np.inf), "module": 9}
    result = rpss.minimize(loss, x0, upper=upper, starts=2, method="pss")
    assert jax.tree.structure(result.x) == jax.tree.structure(x0)
    assert result.x["module"].activation is module.activation
    assert result.x["list"][1].dtype == jnp.float16
    assert result.runs.x["list"][1].shape == (2, 1, 2)
    np.testing.assert_allclose(result.x["pair"].first, 0.25, atol=1e-3)
    np.testing.assert_allclose(result.x["pair"].second, 0.5, atol=1e-2)
    np.testing.assert_allclose(result.x["module"].layers[0].weight, 0.5, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("candidates", [2, 7])
def test_more_candidates_reach_the_same_minimum(x64, candidates):
    result = rpss.minimize(rosenbrock, np.zeros(8), method=rpss.RPSS(candidates=candidates))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.slow
def test_a_long_call_answers_ctrl_c_with_its_best_point():
    program = """
import signal, numpy as np, rpss_jax as rpss
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
def search(**keywords):
    return rpss.minimize(fun, lower=[-5, -5], upper=[5, 5], target=-np.inf, **keywords)
def fun(x):
    return ((x - 1) ** 2).sum()
search(max_evals=10)
import threading
threading.Timer(0.5, print, ["searching"], {"flush": True}).start()
result = search(max_evals=10**12)
print(result.status.name, result.fun < 1e-6)
"""
    with subprocess.Popen(
        [sys.executable, "-c", program], stdout=subprocess.PIPE, text=True
    ) as run:
        try:
            assert run.stdout.readline() == "searching\n"
            run.send_signal(signal.SIGINT)
            assert run.communicate(timeout=60)[0] == "INTERRUPTED True\n"
        finally:
            run.kill()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [np.float16, np.float32, np.float64])
def test_one_number_is_read_as_that_number_for_each_variable(x64, kind):
    def search(spread):
        given = {"lower": -0.1, "upper": 0.7, "scale": 0.3}
        given = {name: spread(value) for name, value in given.items()}
        start = np.zeros(3, kind)
        return rpss.minimize(sphere, start, args=(1.0,), method="pss", max_evals=30, **given)

    assert_same_bits(search(float), search(lambda value: np.full(3, value)))


@pytest.mark.slow
def test_each_problems_data_reach_fun_whole_in_any_dtype(x64):
    def fun(x, large, turn, narrow, flag):
        return jnp.sum((x - jnp.array([large - 2**40, turn.imag, narrow, flag])) ** 2)

    rows = np.arange(5)
    data = (2**40 + rows, 1j * rows / 3, rows.astype(jnp.bfloat16), rows % 2 == 0)
    result = rpss.minimize_batch(fun, np.zeros(4), args=data, method="pss")
    expected = np.stack([rows, rows / 3, rows, rows % 2 == 0], axis=1)
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
