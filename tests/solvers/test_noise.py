"""`noisy=True`: an estimate of the best point, with an honest error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rpss_jax as rpss
from rpss_jax import Status
from tests.checks import assert_same_bits

slow = pytest.mark.slow
ON_HOST = {"noisy": True, "host": True, "method": "pss"}
SEEDS = {"seed": np.arange(300), "in_axes": {"seed": 0}, "noisy": True}


def truth(x):
    return 1 + jnp.sum(jnp.exp(x - 1) - x, axis=-1)


def added(x, key):
    return truth(x) + 0.3 * jax.random.normal(key)


def multiplied(x, *, key):
    return truth(x) * (1 + 0.3 * jax.random.normal(key))


def test_the_value_is_a_mean_of_fresh_calls_within_the_budget():
    random, calls = np.random.default_rng(0), []

    def fun(x):
        calls.append((x, np.sum((x - 1) ** 2) + random.normal()))
        return calls[-1][1]

    result = rpss.minimize(fun, np.full(2, 4.0), max_evals=2000, **ON_HOST)
    points, values = map(np.array, zip(*calls[-100:], strict=True))
    assert result.nfev == len(calls) == 2000 and (points == result.x).all()
    assert result.fun == pytest.approx(values.mean()) and "±" in repr(result)
    assert result.fun_error == pytest.approx(values.std(ddof=1) / 10)
    assert np.abs(result.x - 1).max() < 0.4


def test_ctrl_c_during_the_fresh_calls_keeps_the_answer():
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) == 390:
            raise KeyboardInterrupt
        return x @ x + np.sin(1e3 * len(calls))

    result = rpss.minimize(fun, np.full(2, 4.0), max_evals=400, **ON_HOST)
    assert result.status == Status.INTERRUPTED and np.isnan(result.fun_error)
    assert (result.x == calls[-1]).all()


def test_every_call_gets_a_key_of_its_own():
    keys = []

    def fun(x, key, offset):
        keys.append(tuple(jax.random.key_data(key).tolist()))
        return x @ x + offset

    rpss.minimize(fun, np.ones(2), args=(1.0,), max_evals=200, **ON_HOST)
    assert len(set(keys)) == len(keys) == 200


@pytest.mark.parametrize(
    ("fun", "status"),
    [
        (lambda x: 1.0, Status.FLAT),
        (lambda x: np.nan, Status.NO_FINITE_VALUE),
        (lambda x: x[0], Status.UNBOUNDED),
    ],
)
def test_no_minimum_is_no_success(fun, status):
    result = rpss.minimize(fun, np.ones(2), **ON_HOST)
    assert result.status == status and not result.success


def test_pure_noise_is_no_success():
    random = np.random.default_rng(0)
    results = [
        rpss.minimize(lambda x: random.normal(), np.ones(2), max_evals=3000, seed=seed, **ON_HOST)
        for seed in range(8)
    ]
    assert sum(bool(result.success) for result in results) == 0


@pytest.mark.slow
def test_outcomes_of_zero_and_one_are_averaged():
    random = np.random.default_rng(0)

    def fails(x):
        return float(random.uniform() < 0.9 - 0.85 * np.exp(-np.sum((x - 1) ** 2) / 2))

    for seed in range(3):
        result = rpss.minimize(fails, np.full(2, 2.0), max_evals=5000, seed=seed, **ON_HOST)
        assert result.nfev == 5000 and np.abs(result.x - 1).max() < 0.25


def test_a_lucky_call_does_not_reach_the_target():
    random = np.random.default_rng(0)
    result = rpss.minimize(
        lambda x: x @ x + random.normal(), np.ones(2), target=-1, max_evals=3000, **ON_HOST
    )
    assert not result.success and result.nfev == 3000


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"method": "paper-rpss"}, ValueError, "`noisy`.*PaperRPSS"),
        ({"polish": True}, ValueError, "`polish`.*`noisy`"),
        ({"max_evals": 2}, ValueError, "`max_evals` must be more than 2"),
        ({"args": (jax.random.key(0),)}, TypeError, "`args` must not hold one"),
    ],
)
def test_mistakes_are_named(keywords, error, words):
    with pytest.raises(error, match=words):
        rpss.minimize(added, jnp.ones(2), noisy=True, **keywords)


@slow
@pytest.mark.parametrize(("fun", "method"), [(added, "rpss"), (multiplied, "pss")])
def test_the_error_bar_is_honest_and_x_improves_with_the_budget(fun, method):
    errors = []
    for budget in (600, 6_000, 60_000):
        result = rpss.minimize_batch(
            fun, jnp.full(3, 3.0), max_evals=budget, method=method, **SEEDS
        )
        assert 0.91 < np.mean(abs(truth(result.x) - result.fun) < 2 * result.fun_error) < 0.985
        errors.append(np.median(np.linalg.norm(result.x - 1, axis=1)))
    assert errors[2] < 0.65 * errors[1] < 0.65**2 * errors[0] and result.success.mean() > 0.9


@slow
def test_challengers_find_the_deeper_well():
    def fun(x, key):
        wells = jnp.exp(-jnp.sum((x + 3) ** 2)) + 2 * jnp.exp(-jnp.sum((x - 3) ** 2) / 4)
        return 0.1 * jax.random.normal(key) - wells

    box = {"lower": -5, "upper": 5, "scale": 1.0, "max_evals": 20_000}
    result = rpss.minimize_batch(fun, jnp.full(2, -3.0), **box, **SEEDS)
    assert np.mean(np.abs(result.x - 3).max(axis=1) < 0.3) > 0.95


@slow
def test_all_four_together_under_jit():
    def fun(x, key):
        smooth = (x[0] - 7.3) ** 2 + (x[1] - 3) ** 2 + jnp.log(x[2] / 1e-3) ** 2 + x[3] ** 2
        return smooth + 0.2 * jax.random.normal(key)

    def solve(seed):
        return rpss.minimize(
            fun,
            jnp.ones(4),
            inequalities=lambda x: x[1] ** 2 - 4,
            equalities=lambda x: x[3] - x[1] / 2,
            integrality=[True, False, False, False],
            log=[False, False, True, False],
            noisy=True,
            max_evals=20_000,
            seed=seed,
        )

    result = jax.jit(jax.vmap(solve))(jnp.arange(32))
    assert result.violation.max() < 1e-5 and result.success.mean() > 0.8
    np.testing.assert_allclose(np.median(result.x, axis=0), [7, 2, 1e-3, 1], rtol=0.03)
    np.testing.assert_allclose(result.x, np.tile([7, 2, 1e-3, 1], (32, 1)), rtol=0.25)


@slow
def test_a_noisy_constraint_holds_on_average():
    def limit(x, key):
        return x.sum() - 1 + 0.1 * jax.random.normal(jax.random.fold_in(key, 1))

    result = rpss.minimize_batch(
        added, jnp.zeros(2), inequalities=limit, max_evals=20_000, method="pss", **SEEDS
    )
    assert np.median(np.abs(result.x - 0.5)) < 0.06 and result.x.sum(axis=1).max() < 1.1


@slow
def test_the_derivative_is_that_of_the_mean():
    def answer(centre):
        def fun(x, key):
            return (x - centre * (1 + 0.3 * jax.random.normal(key))) ** 2

        return rpss.minimize(fun, 0.0, noisy=True, max_evals=2000, method="pss").x

    assert jax.grad(answer)(2.0) == pytest.approx(1, abs=0.06)


@slow
def test_a_checkpoint_resumes_bit_for_bit(tmp_path):
    call = {
        "x0": jnp.zeros(2),
        "noisy": True,
        "max_evals": 3000,
        "method": rpss.RPSS(candidates=4),
        "starts": 2,
    }
    rpss.minimize(added, **call, checkpoint=tmp_path / "a.npz", callback=lambda r: r.nfev > 900)
    resumed = rpss.minimize(added, **call, checkpoint=tmp_path / "a.npz")
    assert_same_bits(resumed, rpss.minimize(added, **call))
