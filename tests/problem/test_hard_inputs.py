"""Small inputs on which optimizers have failed their users, and their neighbours.

Compiling takes far longer than searching, so each group of cases shares one program: `choose`
picks the objective by an index in `args`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import rpss_jax as rpss
from rpss_jax import Status
from tests.functions import Recorder, rosenbrock, sphere

INF = np.inf
methods = pytest.mark.parametrize("method", ["pss", "rpss"])


def mckinnon(x):
    return jnp.where(x[0] < 0, 360, 6) * x[0] ** 2 + x[1] + x[1] ** 2


OBJECTIVES = {
    "sphere": sphere,
    "rosenbrock": rosenbrock,
    "mckinnon": mckinnon,
    "parabola": lambda x: jnp.sum(x**2) - 3,
    "log barrier": lambda x: jnp.sum(x - jnp.log(x)),
    "disc": lambda x: jnp.where(jnp.sum(x**2) <= 1, jnp.sum(x), jnp.inf),
    "mixed units": lambda x: (x[0] / 1e-19 - 2) ** 2 + (x[1] / 1e29 - 3) ** 2,
    "tiny values": lambda x: 1e-20 * sphere(x),
    "huge values": lambda x: 1e30 * sphere(x),
    "offset values": lambda x: 1e3 + sphere(x),
    "offset variables": lambda x: sphere(x, 1000.5),
    "kink": lambda x: jnp.abs(x[0] + x[1] - 2) + 3 * jnp.abs(x[0] - x[1]),
    "stairs": lambda x: jnp.sum(jnp.floor(jnp.abs(x))),
    "hinge": lambda x: jnp.sum(jnp.maximum(jnp.abs(x) - 1, 0) ** 2),
    "one of two": lambda x: (x[0] - 1) ** 2,
    "quartic": lambda x: jnp.sum(x**4),
    "nan": lambda x: jnp.nan * x[0],
    "inf": lambda x: jnp.inf + 0 * x[0],
    "constant": lambda x: 5 + 0 * x[0],
    "slope": jnp.sum,
    "dome": lambda x: -jnp.sum(x**2),
    "trough": lambda x: x[0] + x[1] ** 2,
    "logarithm": lambda x: -jnp.log1p(jnp.abs(x[0])) + x[1] ** 2,
}


def choose(x, index):
    return lax.switch(index, list(OBJECTIVES.values()), x)


def solve(name, x0, dtype, method, lower=None, upper=None, **keywords):
    index = np.int32(list(OBJECTIVES).index(name))
    return rpss.minimize(
        choose,
        np.array(x0, dtype),
        args=(index,),
        lower=lower,
        upper=upper,
        method=method,
        **keywords,
    )


def accuracy(dtype):
    return {np.float32: 3e-3, np.float64: 1e-5}[dtype]


@methods
@pytest.mark.parametrize(
    ("name", "x0", "answer"),
    [
        ("sphere", [1e-12, 0], [1, 1]),
        ("sphere", [1e-30, -1e-30], [1, 1]),
        ("sphere", [1, 1], [1, 1]),
        ("sphere", [1e15, -1e15], [1, 1]),
        ("rosenbrock", [-1.2, 1], [1, 1]),
        ("mckinnon", [0, 0], [0, -0.5]),
        ("mckinnon", [1, 1], [0, -0.5]),
        ("log barrier", [8, 0.05], [1, 1]),
        ("mixed units", [1e-19, 1e29], [2e-19, 3e29]),
        ("tiny values", [3, -2], [1, 1]),
        ("huge values", [3, -2], [1, 1]),
        ("offset variables", [1000, 1002], [1000.5, 1000.5]),
        ("kink", [-3, 5], [1, 1]),
        ("quartic", [3, -2], [0, 0]),
    ],
)
def test_converges_without_bounds(name, x0, answer, dtype, method):
    result = solve(name, x0, dtype, method)
    assert result.status == Status.CONVERGED
    assert result.success
    assert result.x.dtype == result.fun.dtype == dtype
    sizes = np.where(np.array(answer) == 0, 1, np.abs(answer))
    np.testing.assert_array_less(np.abs(result.x - np.array(answer)) / sizes, accuracy(dtype))


@methods
@pytest.mark.parametrize(
    ("name", "x0", "lowest"),
    [
        ("disc", [0, 0], -np.sqrt(2)),
        ("offset values", [3, -2], 1e3),
        ("offset variables", [1000, 1002], 0),
        ("stairs", [7.5, -4.5], 0),
        ("hinge", [5, -3], 0),
        ("hinge", [0, 0], 0),
        ("one of two", [3, 3], 0),
    ],
)
def test_reaches_the_lowest_value_past_walls_and_flat_stretches(name, x0, lowest, dtype, method):
    result = solve(name, x0, dtype, method)
    # On a curved wall, rounding decides whether the check can confirm the minimum.
    assert result.success or (name == "disc" and result.status == Status.STALLED)
    assert result.fun == pytest.approx(lowest, abs=accuracy(dtype) / 10)
    assert np.isfinite(result.x).all()


@methods
@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("nan", Status.NO_FINITE_VALUE),
        ("inf", Status.NO_FINITE_VALUE),
        ("constant", Status.FLAT),
        ("slope", Status.UNBOUNDED),
        ("dome", Status.UNBOUNDED),
        ("trough", Status.UNBOUNDED),
        ("logarithm", Status.UNBOUNDED),
    ],
)
def test_says_why_there_is_no_answer(name, status, dtype, method):
    result = solve(name, [1, 2], dtype, method)
    assert not result.success
    assert result.status == status
    assert result.message == status.message
    assert result.nfev < 10_000
    assert np.isfinite(result.x).all()


def test_nan_everywhere_ends_quickly_even_with_a_target(dtype):
    result = solve("nan", [1, 2], dtype, "rpss", target=0, max_evals=10**7)
    assert result.status == Status.NO_FINITE_VALUE
    assert result.nfev < 2_000


@methods
@pytest.mark.parametrize(
    ("name", "x0", "lower", "upper", "answer"),
    [
        ("parabola", [4, 4], 0, 4, [0, 0]),
        ("sphere", [0, 0], -3, 0.5, [0.5, 0.5]),
        ("sphere", [5, 5], [2, -INF], INF, [2, 1]),
        ("sphere", [-5, -5], -INF, [INF, 0], [1, 0]),
        ("sphere", [3, 3], -1e30, 1e30, [1, 1]),
        ("sphere", [1, 1], 0, 1.001, [1, 1]),
        ("sphere", [0, 3], [-5, 3], [5, 3], [1, 3]),
        ("slope", [0, 0], [-1, -2], 1, [-1, -2]),
        ("dome", [0, 0], [0, -3], [2, 0], [2, -3]),
    ],
)
def test_converges_with_bounds(name, x0, lower, upper, answer, dtype, method):
    result = solve(name, x0, dtype, method, lower, upper)
    assert result.success
    assert np.all((result.x >= np.array(lower)) & (result.x <= np.array(upper)))
    np.testing.assert_allclose(result.x, answer, atol=accuracy(dtype))


@methods
def test_fixing_every_variable_takes_one_evaluation(dtype, method):
    result = solve("sphere", [2, 3], dtype, method, [2, 3], [2, 3])
    assert (result.nfev, result.fun, result.success) == (1, 5, True)


def test_a_start_outside_the_box_is_moved_inside_with_a_warning():
    with pytest.warns(UserWarning, match="`x0` lies outside") as caught:
        result = solve("sphere", [9, 0], np.float32, "pss", 0, 2, max_evals=1)
    np.testing.assert_allclose(result.x, [2, 0], atol=1e-6)
    assert caught[0].filename == __file__


ROOTS = Recorder(lambda x: jnp.sum((jnp.sqrt(x) - 0.1) ** 2))


@pytest.mark.parametrize("method", ["pss", pytest.param("rpss", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_never_evaluates_outside_the_box(dtype, method):
    # Neither 0.3 nor 0.001 is a float32, and both round outwards.
    lower, upper = np.array([0, 0, 0.001, 2**-7]), np.array([1, 0.3, 1, 2**-7])
    x0 = np.array([1, 0.3, 0.5, 2**-7], dtype)
    result = rpss.minimize(ROOTS, x0, lower=lower, upper=upper, method=method, max_evals=1500)
    points, values = ROOTS.take()
    assert len(points) == result.nfev
    assert np.all((points >= lower) & (points <= upper))
    assert result.fun == values.min()
    np.testing.assert_array_equal(result.x, points[values.argmin()])
    np.testing.assert_allclose(result.x, [0.01, 0.01, 0.01, 2**-7], rtol=accuracy(dtype))


@methods
@pytest.mark.slow
def test_success_in_ten_variables_from_far_off_is_at_a_true_minimum(x64, method):
    for seed, distance in enumerate([30.0, 1e3, 1e5]):
        x0 = distance * np.random.default_rng(seed).uniform(-1, 1, 10)
        result = rpss.minimize(rosenbrock, x0, method=method)
        assert result.success
        # Rosenbrock's function in ten variables has one other local minimum.
        assert min(result.fun, abs(result.fun - 3.98657911234714)) < 1e-9


@pytest.mark.slow
def test_a_rotated_kink_is_no_success_short_of_its_minimum(x64):
    def ridges(x, rotation):
        return jnp.sum(jnp.abs(rotation @ (x - 1)))

    rotations = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 6, 6)))[0]
    result = rpss.minimize_batch(ridges, np.zeros(6), args=(rotations,), method="pss")
    assert result.success.mean() > 0.9
    assert np.all(result.fun[result.success] < 1e-6)


@pytest.mark.slow
def test_a_check_of_one_side_is_not_fooled_by_a_ledge(x64):
    def ledge(x):  # a perfect minimum at 0 from the right, beyond which it falls on to -1
        return 1 + jnp.sum(jnp.where(x > 0, x**2, x * (x + 2)))

    starts = np.random.default_rng(0).uniform(0.1, 5, (200, 2))
    runs = rpss.minimize(ledge, starts=starts, method="pss").runs
    assert runs.converged.all()
    np.testing.assert_allclose(runs.x, -1, atol=1e-4)


@pytest.mark.slow
def test_no_descent_on_a_rugged_float32_function_converges_on_a_slope():
    problem = rpss.problems.get("shubert")
    box = {"lower": problem.lower, "upper": problem.upper}
    runs = rpss.minimize(problem.fun, **box, starts=50_000, method="pss").runs
    inside = runs.converged & (np.abs(runs.x).max(axis=1) < 9.99)
    assert inside.mean() > 0.8
    # Slopes on this function reach a thousand.
    slopes = np.abs(jax.vmap(jax.grad(problem.fun))(runs.x[inside])).max(axis=1)
    assert slopes.max() < 20 and np.mean(slopes > 10) < 1e-4


@pytest.mark.slow
def test_one_variable_from_a_python_number():
    result = rpss.minimize(lambda x: x**2 - 3, 4, lower=0, upper=4)
    assert result.x.shape == ()
    assert result.success
    assert result.x == pytest.approx(0, abs=1e-3)


def test_a_list_of_integers_becomes_floats():
    result = rpss.minimize(sphere, [1, 2], args=(0.5,), method="pss")
    assert result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, 0.5, atol=1e-4)


def test_a_float64_start_in_float32_mode_gets_float32_tolerances():
    result = rpss.minimize(sphere, np.array([3.0, 2.0]), args=(0.5,), method="pss")
    assert result.x.dtype == np.float32
    assert result.success


@pytest.mark.slow
def test_a_float32_start_in_float64_mode_stays_float32(x64):
    result = rpss.minimize(sphere, np.float32([3, 2]), args=(np.float64([0.5, 2]),), method="pss")
    assert result.x.dtype == result.fun.dtype == np.float32
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 2], atol=1e-4)


@pytest.mark.slow
def test_looser_tolerances_end_sooner(x64):
    def lifted(x):
        return 1 + jnp.sum((x - 1) ** 4)

    def count(xtol, ftol):
        return rpss.minimize(lifted, [3.0, -2.0], method="pss", xtol=xtol, ftol=ftol).nfev

    assert max(count(1e-2, 0.0), count(0.0, 1e-3)) < count(0.0, 0.0)
