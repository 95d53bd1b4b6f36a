"""`jac=True`: its answers, its verdict on a bad gradient, and the ways to call it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import rpss_jax as rpss
from benchmarks.solvers import clusters
from rpss_jax import Status

LOCAL = {"jac": True, "method": "pss"}
CENTRE = np.array([0.7, -1.3, 2.1], np.float32)
MANY = 300  # variables: too many for the simplex to take over
slow = pytest.mark.slow


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bowl(x, centre=CENTRE):
    return 1 + jnp.sum((x - centre) ** 2)


# Each has its lowest value, 1, where x is `centre`, and a gradient that does not lead there.
MISLEADING = {
    "hidden": lambda x, c: bowl(x[1:], c[1:]) + jax.lax.stop_gradient((x[0] - c[0]) ** 2),
    "negated": lambda x, c: 2 * jax.lax.stop_gradient(bowl(x, c)) - bowl(x, c),
    "kinked": lambda x, c: 1 + jnp.abs(x - c).max() + 10 * jnp.abs(x[0] - c[0] - x[1] + c[1]),
    "steps": lambda x, c: bowl(x[1:], c[1:]) + jnp.round(2 * (x[0] - c[0])) ** 2,
    "nan": lambda x, c: bowl(x, c) + jnp.sqrt(0 * x[0]),
}


def test_it_needs_about_the_calls_of_scipys_l_bfgs_b():
    x0 = np.array([-1.2, 1.0, -1.2], np.float32)
    theirs = optimize.minimize(optimize.rosen, x0, jac=optimize.rosen_der, method="L-BFGS-B")
    result = rpss.minimize(rosenbrock, x0, **LOCAL)
    assert result.success and result.nfev < 1.5 * theirs.nfev
    assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("unit", [[1e-10, 1, 1e10], [1e3, 1e-6, 1]])
@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_units_do_not_matter(unit, size):
    unit = np.float32(unit)
    result = rpss.minimize(lambda x: size * bowl(x / unit), unit, **LOCAL)
    assert result.success and result.nfev < 30
    assert_allclose(result.x / unit, CENTRE, atol=1e-2)


@pytest.mark.parametrize("x0", [[1e-10, 1, 1], [1e-4, 1, 1], [1e-9, 1e-9, 1e-9], CENTRE])
def test_a_start_near_zero_or_at_the_minimum(x0):
    result = rpss.minimize(bowl, np.float32(x0), **LOCAL)
    assert result.success
    assert_allclose(result.x, CENTRE, atol=1e-2)


def test_it_leaves_a_saddle_to_which_symmetry_leads():
    def wells(x):
        return 2 + (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2 + x[2] ** 2

    result = rpss.minimize(wells, np.zeros(3, np.float32), **LOCAL)
    assert result.success and result.nfev < 60
    assert_allclose(abs(result.x), [1, 1, 0], atol=1e-2)


def test_a_variable_that_changes_nothing_is_named():
    result = rpss.minimize(lambda x: bowl(x[1:], CENTRE[1:]), np.ones(3, np.float32), **LOCAL)
    assert result.success and result.flat.tolist() == [True, False, False]


def test_a_slope_without_end_is_unbounded():
    assert rpss.minimize(jnp.sum, np.ones(3, np.float32), **LOCAL).status == Status.UNBOUNDED


@pytest.mark.parametrize("name", MISLEADING)
@pytest.mark.slow
@pytest.mark.essential
def test_the_simplex_takes_over_from_a_misleading_gradient(name):
    result = rpss.minimize(MISLEADING[name], np.full(3, 3, np.float32), args=(CENTRE,), **LOCAL)
    assert result.success and result.fun < 1.001


@slow
@pytest.mark.parametrize("name", MISLEADING)
def test_restarts_hand_over_too_though_there_is_a_target(name):
    box = {"lower": -5, "upper": 5, "jac": True, "target": 1.001}
    assert rpss.minimize(MISLEADING[name], np.full(3, 3.0), args=(CENTRE,), **box).success


@pytest.mark.parametrize("name", MISLEADING)
def test_with_many_variables_a_misleading_gradient_is_named(name):
    centre = np.resize(CENTRE, MANY)
    result = rpss.minimize(MISLEADING[name], np.full(MANY, 3.0), args=(centre,), **LOCAL)
    assert not result.success and result.status == Status.BAD_GRADIENT
    assert "gradient" in result.message


@pytest.mark.slow
def test_a_valley_that_float32_hides_is_no_false_success():
    def powell(x):
        return (1e4 * x[0] * x[1] - 1) ** 2 + (jnp.exp(-x[:2]).sum() - 1.0001) ** 2 + x[2] ** 2

    result = rpss.minimize(powell, np.float32([0, 1, 0]), **LOCAL)
    # The wall of the valley is descended in any case. Its floor is at 0.135 where it is first met.
    assert result.fun < 0.14 and result.status in (Status.CONVERGED, Status.STALLED)
    assert result.fun < 1e-4 or not result.success
    with jax.enable_x64(True):
        resolved = rpss.minimize(powell, np.float64([0, 1, 0]), **LOCAL)
        assert resolved.success and resolved.fun < 1e-8


@slow
def test_a_hundred_thousand_variables_with_bounds():
    centre = np.random.default_rng(0).normal(size=100_000).astype(np.float32)
    weights = np.geomspace(1, 100, centre.size, dtype=np.float32)
    x0 = np.random.default_rng(1).uniform(-1, 1, centre.size).astype(np.float32)
    result = rpss.minimize(
        lambda x: jnp.sum(weights * (x - centre) ** 2), x0, lower=-1, upper=1, **LOCAL
    )
    assert result.success and result.nfev < 200
    assert_allclose(result.x, centre.clip(-1, 1), atol=0.05)


@slow
@pytest.mark.parametrize("pair", [True, False], ids=["pair", "function"])
def test_on_the_host_it_is_scipys_and_every_call_is_counted_and_in_the_box(pair):
    seen = []

    def fun(x):
        seen.append(x)
        return (optimize.rosen(x), optimize.rosen_der(x)) if pair else optimize.rosen(x)

    jac = True if pair else optimize.rosen_der
    result = rpss.minimize(fun, [-1.2, 0.3], upper=0.5, host=True, method="pss", jac=jac)
    assert result.success and result.nfev == len(seen) < 60 and np.max(seen) <= 0.5
    assert_allclose(result.x, [0.5, 0.25], atol=1e-7)


@slow
def test_a_checkpoint_resumes_to_the_same_answer(tmp_path):
    calls = []

    def fun(x, stop_at=None):
        calls.append(x)
        if len(calls) == 20:
            raise KeyboardInterrupt
        return optimize.rosen(x), optimize.rosen_der(x)

    options = {"upper": 2, "host": True, "checkpoint": tmp_path / "run.npz", **LOCAL}
    assert rpss.minimize(fun, [-1.2, 1.0], **options).status == Status.INTERRUPTED
    resumed = rpss.minimize(fun, [-1.2, 1.0], **options)
    whole = rpss.minimize(fun, [-1.2, 1.0], **options | {"checkpoint": None})
    assert resumed.success and resumed.nfev == whole.nfev and resumed.fun == whole.fun


@slow
def test_pytrees_logarithms_aux_and_a_while_loop():
    def loss(p):
        _, doubled = jax.lax.while_loop(
            lambda c: c[0] < 1, lambda c: (c[0] + 1, 2 * c[1]), (0, p["shift"])
        )
        return 1 + jnp.log(p["rate"] / 1e-7) ** 2 + jnp.sum((doubled - 3) ** 2), ("a", doubled)

    x0, log = {"rate": 1.0, "shift": np.zeros(2)}, {"rate": True}
    result = rpss.minimize(loss, x0, log=log, has_aux=True, starts=3, **LOCAL)
    assert result.success and result.aux[0] == "a" and result.nfev < 100
    assert_allclose([result.x["rate"], *result.aux[1]], [1e-7, 3, 3], rtol=1e-2)


@slow
def test_whole_numbers_beside_a_gradient():
    result = rpss.minimize(bowl, np.zeros(3), integrality=[True, False, False], **LOCAL)
    assert result.success
    assert_allclose(result.x, [1, *CENTRE[1:]], atol=1e-2)


@slow
def test_under_jit_vmap_and_grad():
    def answer(a):
        return rpss.minimize(lambda x: jnp.sum(jnp.cosh(x - a**2)), jnp.zeros(MANY), **LOCAL).x[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(answer)))(jnp.array([0.5, 1.5]))
    assert_allclose([*values, *slopes], [0.25, 2.25, 1, 3], atol=1e-2)


@slow
def test_hopping_finds_nineteen_atoms_and_stops_by_itself():
    result = clusters.ours(19, seeds=4, budget=150_000, target=None)
    assert result.success.all() and (result.hits > 1).all()
    assert_allclose(result.fun, clusters.MINIMA[19], atol=1e-3)


@pytest.mark.parametrize(
    ("fun", "options", "complaint"),
    [
        (bowl, {"jac": "2-point"}, "`jac` must be True, False or a function"),
        (bowl, {"jac": True, "noisy": True}, "`jac` cannot go with `noisy`"),
        (bowl, {"jac": True, "method": "nelder-mead"}, "`jac` cannot go with `NelderMead`"),
        (np.sum, {"jac": True, "host": True}, r"must return \(value, gradient\)"),
        (np.sum, {"jac": lambda x: x[:2], "host": True}, "each of the 3 variables, but it has 2"),
        (lambda x: x, {"jac": True}, "`fun` must return a scalar"),
        (lambda x: np.sin(x).sum(), {"jac": True}, "JAX cannot trace `fun`"),
        (lambda x: jax.pure_callback(np.sum, x[0], x), {"jac": True}, "cannot differentiate `fun`"),
    ],
)
def test_a_mistake_is_named(fun, options, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        rpss.minimize(fun, np.zeros(3), **options)


@slow
def test_a_smooth_constrained_problem_takes_about_as_many_calls_as_slsqp():
    costs = np.linspace(1, 4, 30)
    found = rpss.minimize(
        lambda w: jnp.sum(costs * w * w),
        np.ones(30),
        equalities=lambda w: w.sum() - 1,
        lower=0,
        **LOCAL,
    )
    assert found.success and found.nfev < 100
    assert_allclose(found.x, 1 / costs / (1 / costs).sum(), rtol=1e-2)


@slow
def test_only_independent_descents_reassure():
    def rugged(x):
        return jnp.sum(x * x / 10 - 10 * jnp.cos(2 * np.pi * x))

    found = rpss.minimize(rugged, np.full(6, 3.0), lower=-5, upper=5, jac=True, max_evals=3000)
    assert "independent descents" in str(found) and "a lower minimum is likely" in str(found)
    easy = rpss.minimize(lambda x: jnp.sum((x - 1) ** 2), np.zeros(6), lower=-5, upper=5, jac=True)
    assert easy.success and "likely" not in str(easy) and easy.nfev < 1000


@slow
def test_a_soft_variable_beside_stiff_ones_is_not_left_at_its_start():
    random = np.random.default_rng(0)
    raw = random.normal(size=(400, 10))
    labels = random.random(400) < special.expit(raw @ np.linspace(0.6, -0.6, 10))
    table = np.column_stack([np.ones(400), (raw + 2) * np.geomspace(1e-2, 1e3, 10)])

    def loss(b, table=table, module=jnp):
        return module.sum(module.logaddexp(0, table @ b) - labels * (table @ b))

    lowest = optimize.minimize(loss, np.zeros(11), (np.column_stack([np.ones(400), raw]), np)).fun
    found = rpss.minimize(loss, np.ones(11), **LOCAL)
    assert found.fun < lowest + 0.05
