"""Constraints. The answers are Hock and Schittkowski's, CEC 2006's, or known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import rpss_jax as rpss
from rpss_jax import Status
from rpss_jax._result import charged
from rpss_jax._solvers.constrained.linear import Rows, nearest
from tests.checks import assert_same_bits

slow = pytest.mark.slow
ON_HOST = {"host": True, "method": "pss"}
HS71 = {
    "x0": np.array([1.0, 5, 5, 1]),
    "lower": 1,
    "upper": 5,
    "inequalities": lambda x: 25 - x.prod(),
    "equalities": lambda x: (x**2).sum() - 40,
}
HS71_X, HS71_FUN = [1, 4.7429994, 3.8211503, 1.3794082], 17.0140173


def hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def distance(x, centre):
    return ((x - centre) ** 2).sum()


def disc(x, *_):
    return (x**2).sum() - 1


def test_an_infeasible_start_reaches_the_published_answer():
    order = []

    def noting(name, function):
        return lambda x: order.append((name, x.tobytes())) or function(x)

    limits = {name: noting(name, HS71[name]) for name in ("inequalities", "equalities")}
    result = rpss.minimize(noting("fun", hs71), **HS71 | limits, **ON_HOST)
    assert result.success and result.violation < 1e-7 and "violation" in repr(result)
    assert result.fun == pytest.approx(HS71_FUN, rel=1e-7) and result.fun == hs71(result.x)
    np.testing.assert_allclose(result.x, HS71_X, atol=1e-4)
    # One evaluation is all three at one point, in turn.
    assert [name for name, _ in order] == ["fun", *limits] * result.nfev
    assert order[0::3] == [("fun", x) for _, x in order[2::3]]


@pytest.mark.parametrize("units", [(1e9, 1e-9, 1), (1e-9, 1e9, 1e-6), (1, 1e-12, 1e12)])
def test_mixed_units_need_no_scaling(units):
    limits = {
        "inequalities": lambda x: units[1] * HS71["inequalities"](x),
        "equalities": lambda x: units[2] * HS71["equalities"](x),
    }
    result = rpss.minimize(lambda x: units[0] * hs71(x), **HS71 | limits, **ON_HOST)
    assert result.success
    np.testing.assert_allclose(result.x, HS71_X, atol=1e-4)


@pytest.mark.parametrize("budget", [1, 2, 7, 30])
def test_a_short_budget_is_kept_and_is_no_success(budget):
    calls = []
    result = rpss.minimize(
        lambda x: calls.append(x) or hs71(x), **HS71, **ON_HOST, max_evals=budget
    )
    assert result.nfev == len(calls) <= budget and not result.success
    assert result.fun == hs71(result.x)


def test_without_a_feasible_point_the_answer_is_the_least_violating():
    # No point of the box has a product of 700, and the corner comes nearest.
    limits = {"inequalities": lambda x: 700 - x.prod(), "equalities": lambda x: 0 * x[0]}
    result = rpss.minimize(hs71, **HS71 | limits, **ON_HOST)
    assert result.status == Status.INFEASIBLE and not result.success
    assert result.violation == pytest.approx(75) and result.fun == pytest.approx(380)


@slow
def test_a_constraint_that_is_nan_is_broken():
    limits = {"inequalities": lambda x: np.nan if x[0] < 1.5 else -1.0}
    result = rpss.minimize(hs71, **HS71 | limits | {"x0": np.full(4, 3.0)}, **ON_HOST)
    assert result.x[0] >= 1.5 and result.violation < 1e-6


@given(st.integers(0, 10**6))
def test_the_quadratic_program_meets_its_optimality_conditions(seed):
    random = np.random.default_rng(seed)
    normals = random.normal(size=(6, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    upper = normals @ random.normal(size=3) + random.uniform(0, 1, 6) * (np.arange(6) > 0)
    lower, start = np.where(np.arange(6) > 0, -np.inf, upper), 3 * random.normal(size=3)
    found = jax.jit(nearest)(start, Rows(normals, lower, upper, np.zeros(6)))
    slack, multipliers = upper - normals @ found.y, np.asarray(found.multipliers)
    assert found.is_feasible and slack.min() > -1e-4 and abs(slack[0]) < 1e-4
    assert multipliers[1:].min() > -1e-4 and np.abs(multipliers * slack).max() < 1e-3
    np.testing.assert_allclose(found.y, start - multipliers @ normals, atol=1e-3)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"inequalities": [disc]}, TypeError, "one function"),
        ({"inequalities": lambda x: x > 0}, TypeError, "not booleans"),
        ({"equalities": lambda x: x[:0]}, ValueError, "at least one number"),
        ({"ctol": 1e-3}, ValueError, "neither `inequalities`"),
        ({"inequalities": disc, "ctol": -1}, ValueError, "`ctol` must"),
        ({"inequalities": disc, "method": "paper-pss"}, ValueError, "`inequalities`.*PaperPSS"),
        ({"equalities": disc, "polish": True}, ValueError, "`polish`.*`equalities`"),
    ],
)
def test_mistakes_are_named(keywords, error, words):
    with pytest.raises(error, match=words):
        rpss.minimize(jnp.sum, jnp.ones(2), **keywords)


def test_a_fit_refuses_constraints():
    with pytest.raises(ValueError, match="takes no `inequalities`"):
        rpss.least_squares(lambda x: x, jnp.ones(2), inequalities=disc)


@slow
def test_a_batch_projects_onto_a_disc(dtype):
    centres = np.random.default_rng(0).normal(size=(3000, 3)).astype(dtype)
    result = rpss.minimize_batch(
        distance, np.full(3, 2, dtype), args=(centres,), inequalities=disc, method="pss"
    )
    nearest_points = centres / np.maximum(1, np.linalg.norm(centres, axis=1, keepdims=True))
    assert result.success.mean() > 0.995 and result.violation.max() < 1e-5
    np.testing.assert_allclose(result.x, nearest_points, atol=5e-3 if dtype == np.float32 else 1e-5)


@slow
def test_kinks_and_rounded_output_give_no_false_success_and_ripples_few():
    def fun(x, centre, kind):
        plain = distance(x, centre)
        rippled = plain * (1 + 1e-4 * jnp.sin(1e4 * x.sum()))
        return jnp.stack([jnp.sqrt(plain), rippled, jnp.round(plain, 4), plain + 1000, plain])[kind]

    def limit(x, centre, kind):
        return jnp.where(kind == 4, jnp.abs(x).max() - 1, disc(x))

    random, kinds = np.random.default_rng(1), np.arange(500) % 5
    centres = (random.uniform(1, 3, (500, 3)) * random.choice([-1, 1], (500, 3))).astype(np.float32)
    result = rpss.minimize_batch(
        fun, jnp.zeros(3), args=(centres, kinds), inequalities=limit, method="pss"
    )
    best = np.where(
        kinds[:, None] == 4, np.sign(centres), centres / np.linalg.norm(centres, axis=1)[:, None]
    )
    lowest = np.sum((best - centres) ** 2, axis=1)
    is_right = np.sum((result.x - centres) ** 2, axis=1) - lowest < 2e-3 * (1 + lowest)
    is_false = np.asarray(result.success & ~is_right)
    # A ripple as steep as the distance itself can hold a descent: see docs/limits.md.
    assert not is_false[kinds != 1].any() and is_false[kinds == 1].sum() <= 2
    assert is_right.mean() > 0.95 and result.success.mean() > 0.9


@slow
@pytest.mark.parametrize("candidates", [1, 8])
def test_restarts_find_the_best_of_two_islands(candidates):
    def limits(x):  # g24 of CEC 2006
        return {
            "first": -2 * x[0] ** 4 + 8 * x[0] ** 3 - 8 * x[0] ** 2 + x[1] - 2,
            "second": -4 * x[0] ** 4 + 32 * x[0] ** 3 - 88 * x[0] ** 2 + 96 * x[0] + x[1] - 36,
        }

    method = rpss.RPSS(candidates=candidates)
    box = {"lower": [0, 0], "upper": [3, 4], "starts": 3, "history": True}
    result = rpss.minimize(
        lambda x: -x.sum(), [0.5, 0.5], inequalities=limits, method=method, **box
    )
    assert result.success and result.fun == pytest.approx(-5.508013, abs=1e-4)


@slow
def test_a_fall_without_end_is_no_success():
    result = rpss.minimize(
        lambda x: x[0], jnp.ones(2), equalities=lambda x: x[0] - x[1], method="pss"
    )
    assert result.status == Status.UNBOUNDED and not result.success


@slow
def test_derivatives_follow_the_active_constraints(x64):
    def solved(centre, radius):
        def limits(x, _):
            return [x @ x - radius**2, x[0] - 50]

        def level(x, _):
            return [x[2] - radius / 2, 2 * x[2] - radius]  # the same one twice

        result = rpss.minimize(
            distance,
            jnp.zeros(3),
            args=(centre,),
            inequalities=limits,
            equalities=level,
            method="pss",
        )
        return jnp.append(result.x, result.fun)

    def exact(centre, radius):
        shrink = jnp.minimum(1, radius * 0.75**0.5 / jnp.linalg.norm(centre[:2]))
        x = jnp.append(shrink * centre[:2], radius / 2)
        return jnp.append(x, distance(x, centre))

    # Outside the disc, inside it, and inside with an equality on which nothing presses.
    centres, radii = jnp.array([[3, 1, 2], [0.1, 0.2, 2], [0.1, 0.2, 0.5]]), jnp.array([2.0, 1, 1])
    ours, theirs = (
        jax.jit(jax.vmap(jax.jacrev(each, (0, 1))))(centres, radii) for each in (solved, exact)
    )
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


@slow
def test_a_linear_program_has_its_shadow_prices():
    def profit(stock, most):
        limits = {"inequalities": lambda x: jnp.array([x[0] + x[1], x[0] + 3 * x[1]]) - stock}
        return -rpss.minimize(
            lambda x: -x[0] - 2 * x[1], jnp.zeros(2), lower=0, upper=most, **limits, method="pss"
        ).fun

    stocks = jnp.array([[4.0, 6], [4, 6], [-1, 6]])
    prices, by_bound = jax.vmap(jax.grad(profit, (0, 1)))(stocks, jnp.array([10.0, 2, 10]))
    np.testing.assert_allclose(prices, [[0.5, 0.5], [0, 2 / 3], [0, 0]], atol=1e-4)
    np.testing.assert_allclose(by_bound, [0, 1 / 3, 0], atol=1e-4)


@slow
def test_ask_and_tell(x64):
    solver = rpss.PSS(candidates=2)
    state = solver.init(HS71["x0"], lower=1, upper=5, inequalities=1, equalities=HS71["equalities"])
    with pytest.raises(ValueError, match="`inequalities` must hold one number for each"):
        solver.tell(state, [1.0, 2.0])
    limits = {name: HS71[name] for name in ("inequalities", "equalities")}
    while state.status == Status.RUNNING:
        state = solver.step(hs71, state, **limits)
    assert state.status == Status.CONVERGED and state.violation < 1e-7
    np.testing.assert_allclose(state.best_x, HS71_X, atol=1e-4)


def test_a_checkpoint_resumes_and_knows_its_constraints(tmp_path):
    whole, path = rpss.minimize(hs71, **HS71, **ON_HOST), tmp_path / "search.npz"
    rpss.minimize(hs71, **HS71, **ON_HOST, checkpoint=path, callback=lambda r: r.nfev > 20)
    resumed = rpss.minimize(hs71, **HS71, **ON_HOST, checkpoint=path)
    assert (resumed.x == whole.x).all() and resumed.violation == whole.violation
    with pytest.raises(ValueError, match="the constraints gave"):
        rpss.minimize(hs71, **HS71 | {"equalities": disc}, **ON_HOST, checkpoint=path)
    with pytest.raises(ValueError, match="`ctol`"):
        rpss.minimize(hs71, **HS71, **ON_HOST, checkpoint=path, ctol=1e-3)
    whole.save(tmp_path / "result.npz")
    assert_same_bits(rpss.Result.load(tmp_path / "result.npz"), whole)


@slow
@pytest.mark.parametrize(
    "constraints",
    [
        [
            {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)},
            {"type": "eq", "fun": lambda x: x @ x - 40},
        ],
        optimize.NonlinearConstraint(lambda x: [x.prod(), x @ x], [25, 40], [np.inf, 40]),
        [
            optimize.LinearConstraint([[1, 1, 0, 0]], ub=5.5),
            optimize.NonlinearConstraint(lambda x: x @ x, 40, 40),
        ],
    ],
)
def test_scipys_forms_give_what_slsqp_does(constraints):
    problem = {"fun": hs71, "x0": HS71["x0"], "bounds": [(1, 5)] * 4, "constraints": constraints}
    ours = optimize.minimize(**problem, method=rpss.scipy_method)
    assert ours.success and ours.maxcv < 1e-7 and ours.fun == hs71(ours.x)
    assert ours.fun == pytest.approx(optimize.minimize(**problem, method="SLSQP").fun, rel=1e-5)


@slow
def test_calls_at_the_answer_are_charged_to_its_start_though_none_is_feasible():
    starts = np.array([[3.0, 3.0], [2.0, 2.0]])
    result = rpss.minimize_batch(
        distance, starts=starts, args=([[3.0, 3.0]],), inequalities=disc, max_evals=2, **ON_HOST
    )
    assert result.x.tolist() == [[2, 2]]
    assert charged(result, np.array([3])).runs.nfev.tolist() == [[1, 4]]


@slow
def test_gradients_spare_the_probes_and_a_false_one_costs_only_evaluations():
    def fun(x, centre, kind):
        hidden = jnp.where((kind == 1) & (np.arange(12) < 6), jax.lax.stop_gradient(x), x)
        return distance(hidden, centre) + jnp.sqrt(jnp.where(kind == 2, 0, 1) + 0 * x[0]) * 0

    centres, kinds = np.random.default_rng(0).normal(size=(30, 12)), np.arange(30) % 3
    lowest = (np.linalg.norm(centres, axis=1) - 1) ** 2
    call = {"args": (centres, kinds), "inequalities": disc, "method": "pss", "jac": True}
    call["in_axes"] = {"args": 0, "target": 0}
    quick = rpss.minimize_batch(fun, jnp.ones(12), **call, target=1.0001 * lowest)
    # By probes a step takes 13 evaluations, and it needs several.
    assert quick.success.all() and np.median(quick.nfev[kinds == 0]) < 26
    whole = rpss.minimize_batch(fun, jnp.ones(12), **call, target=np.full(30, -np.inf))
    assert (whole.status == Status.TARGET_MISSED).all()  # so it converged
    np.testing.assert_allclose(whole.fun, lowest, rtol=1e-4)


@pytest.mark.slow
def test_rounding_in_a_wide_box_does_not_excuse_contradictory_constraints():
    def apart(x):
        return jnp.stack([x[1] - x[0] - 2, 2.2 - x[1] + x[0]])

    box = {"lower": [-3e7] * 2, "upper": 3e7}
    assert not rpss.minimize(jnp.sum, **box, inequalities=apart, method="pss").success
