"""Variables that are whole numbers, or are searched in their logarithm."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import rpss_jax as rpss
from rpss_jax import Status

slow = pytest.mark.slow
WHOLE = {"integrality": True, "host": True, "method": "pss"}


@given(st.integers(0, 10**6))
def test_success_means_that_no_neighbour_is_better(seed):
    random, seen = np.random.default_rng(seed), []
    factor, centre = random.normal(size=(3, 3)), random.uniform(-40, 40, 3)

    def fun(x):
        return np.sum((factor @ (x - centre)) ** 2) + 5 * np.sin(x).sum()

    result = rpss.minimize(
        lambda x: seen.append(x) or fun(x), np.full(3, 0.4), lower=-30.5, upper=29.9, **WHOLE
    )
    assert result.success and result.nfev == len(seen)
    assert (np.round(seen) == seen).all() and np.min(seen) >= -30 and np.max(seen) <= 29
    neighbours = np.clip(result.x + np.vstack([np.eye(3), -np.eye(3)]), -30, 29)
    assert result.fun == fun(result.x) <= min(map(fun, neighbours))


def test_a_distant_minimum_takes_few_evaluations():
    result = rpss.minimize(
        lambda x: np.abs(x - [1e6, -3, 77]).sum(), np.zeros(3), lower=-1e9, **WHOLE
    )
    assert result.x.tolist() == [1e6, -3, 77] and result.nfev < 500


@pytest.mark.parametrize(
    ("fun", "status"),
    [
        (lambda x: -x[0], Status.UNBOUNDED),
        (lambda x: 1.0, Status.FLAT),
        (lambda x: np.nan, Status.NO_FINITE_VALUE),
    ],
)
def test_no_minimum_is_no_success(fun, status):
    result = rpss.minimize(fun, np.zeros(3), lower=-1e9, **WHOLE)
    assert result.status == status and not result.success


def test_an_unfelt_whole_number_is_marked():
    result = rpss.minimize(lambda x: (x[0] - 2) ** 2 + x[2] ** 2, np.zeros(3), lower=-1e9, **WHOLE)
    assert result.success and result.flat.tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        (
            {"integrality": True, "lower": {"a": 0, "b": 1.2}, "upper": 1.8},
            r"of `x\['b'\]` hold no whole",
        ),
        ({"log": {"b": True}, "lower": 0}, r"`lower` must be positive.*x\['b'\]"),
        ({"log": True, "x0": {"a": -1.0, "b": 1.0}}, r"`x0` must be positive.*x\['a'\]"),
        ({"integrality": {"a": 2, "b": 0}}, "True or False"),
        ({"integrality": True, "method": "nelder-mead"}, "`integrality`.*NelderMead"),
        ({"log": True, "method": "rss"}, "`log`.*RSS"),
        ({"integrality": True, "polish": True}, "`polish`.*`integrality`"),
    ],
)
def test_mistakes_are_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        rpss.minimize(lambda x: x["a"] + x["b"], **{"x0": {"a": 1.5, "b": 1.5}} | keywords)


@slow
def test_knapsacks_match_an_exact_solver():
    random = np.random.default_rng(0)
    worth, weight = random.integers(5, 60, (2, 20, 12)).astype(np.float32)
    result = rpss.minimize_batch(
        lambda x, worth, weight: -x @ worth,
        args=(worth, weight),
        inequalities=lambda x, worth, weight: x @ weight - 150,
        lower=np.zeros(12),
        upper=1,
        integrality=True,
    )
    exact = [
        optimize.milp(-one, integrality=1, bounds=(0, 1), constraints=(other, -np.inf, 150)).fun
        for one, other in zip(worth, weight, strict=True)
    ]
    assert result.success.all() and np.isclose(result.fun, exact).mean() >= 0.75


@slow
def test_an_equality_of_fractions_holds_within_rounding():
    shares, centre = np.array([0.1, 0.2, 0.7], np.float32), np.array([4.2, 0.3, 5.1], np.float32)
    result = rpss.minimize(
        lambda x: jnp.sum((x - centre) ** 2),
        lower=np.zeros(3),
        upper=9,
        equalities=lambda x: x @ shares - 3.3,
        integrality=True,
    )
    points = [x for x in itertools.product(range(10), repeat=3) if np.dot(x, [1, 2, 7]) == 33]
    assert result.success
    assert tuple(result.x.tolist()) == min(points, key=lambda x: np.sum((x - centre) ** 2))


@slow
def test_the_pressure_vessel_has_its_proven_optimum(dtype):
    def cost(x):  # Yang, Huyck, Karamanoglu and Khan (2013) prove that it is 6059.714335
        (shell, head), radius, length = x[:2] / 16, x[2], x[3]
        return (
            0.6224 * shell * radius * length
            + 1.7781 * head * radius**2
            + shell**2 * (3.1661 * length + 19.84 * radius)
        )

    def limits(x):
        volume = jnp.pi * x[2] ** 2 * (x[3] + 4 / 3 * x[2])
        return [0.0193 * x[2] - x[0] / 16, 0.00954 * x[2] - x[1] / 16, 1_296_000 - volume]

    box = {"lower": np.array([1, 1, 10, 10], dtype), "upper": np.array([99, 99, 200, 200], dtype)}
    result = rpss.minimize_batch(
        cost,
        **box,
        inequalities=limits,
        integrality=[1, 1, 0, 0],
        seed=np.arange(8),
        in_axes={"seed": 0},
    )
    assert result.success.all() and (result.x[:, :2] == np.array([13, 7])).all()
    np.testing.assert_allclose(result.fun, 6059.714335, rtol=2e-5)


@slow
@pytest.mark.parametrize("candidates", [1, 4])
def test_the_others_follow_a_whole_number_along_a_valley(candidates):
    def answer(centre):
        def fun(x):
            return 100 * (x["real"] - x["count"] * centre) ** 2 + (x["count"] - 300.2) ** 2

        method = rpss.PSS(candidates=candidates)
        result = rpss.minimize(
            fun, {"count": 0.0, "real": 1.0}, integrality={"count": True}, method=method
        )
        return result.x["real"], result

    slope, result = jax.jit(jax.grad(answer, has_aux=True))(2.0)
    assert result.success and result.x["count"] == 300 and slope == pytest.approx(300, rel=1e-4)


@slow
def test_starts_and_steps_are_even_in_the_logarithm():
    def fun(x):
        return jnp.sum(jnp.log(x / jnp.array([3e-7, 4e5])) ** 2)

    box = {"lower": np.full(2, 1e-9), "upper": 1e9, "log": True, "starts": 400}
    first = np.log10(rpss.minimize(fun, **box, max_evals=400).runs.x)
    assert abs(np.histogram(first, 3, (-9, 9))[0] / first.size - 1 / 3).max() < 0.03
    result = rpss.minimize(fun, **box, max_evals=400 * 300)
    np.testing.assert_allclose(result.runs.x, np.tile([3e-7, 4e5], (400, 1)), rtol=1e-3)


@slow
def test_a_logarithmic_variable_lands_on_its_bound_and_never_passes_it():
    seen = []
    result = rpss.minimize(
        lambda x: seen.append(x) or x[0] - x[1],
        [1.0, 1],
        lower=0.3,
        upper=7,
        log=True,
        host=True,
        method="pss",
    )
    assert seen[0].tolist() == [1, 1] and np.min(seen) >= 0.3 and np.max(seen) <= 7
    assert result.success and result.x == pytest.approx([0.3, 7], rel=1e-9)


@slow
@pytest.mark.parametrize("jac", [False, True])
def test_a_fit_in_logarithms_keeps_the_users_units(jac, x64):
    dose = np.logspace(-9, -3, 15)
    response = 1 / (1 + dose / 2e-7) + 0.01 * np.random.default_rng(0).normal(size=15)

    def model(dose, top, half):
        return top / (1 + dose / half)

    fit = rpss.curve_fit(model, dose, response, [1.0, 1e-3], log=[False, True], jac=jac)
    expected, covariance = optimize.curve_fit(model, dose, response, [1.0, 2e-7])
    np.testing.assert_allclose(fit.x, expected, rtol=1e-5)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=1e-3)


@slow
@pytest.mark.parametrize("candidates", [1, 3])
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("integrality", [True, [True, False, False]], ids=["all", "some"])
def test_every_kind_together_keeps_float32_in_the_wider_mode(candidates, noisy, integrality, x64):
    def solve(x0):
        kinds = {"integrality": integrality, "log": [True, True, False], "noisy": noisy}
        limits = {"inequalities": jnp.prod, "equalities": jnp.sin}
        return rpss.minimize(
            jnp.sum, x0, method=rpss.RPSS(candidates=candidates), **kinds, **limits
        )

    result = jax.eval_shape(solve, np.ones(3, np.float32))
    assert result.x.dtype == result.fun.dtype == result.violation.dtype == np.float32
