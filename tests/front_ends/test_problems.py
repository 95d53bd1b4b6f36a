import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from benchmarks.solvers.instances import TABLE_3, TABLE_6
from rpss_jax import problems

each_name = pytest.mark.parametrize("name", problems.NAMES)


@jax.jit
def values_at(fun, points):
    return jax.vmap(fun)(points)


def sample(problem, count=2000):
    return np.random.default_rng(0).uniform(
        problem.lower, problem.upper, (count, problem.lower.size)
    )


@each_name
def test_the_minimum_is_at_the_minimizer_and_nothing_in_the_box_is_lower(name, x64):
    for problem in [problems.get(name), problems.get(name).moved(1).moved(2)]:
        points = sample(problem)
        points[:1000] = problem.minimizer + 1e-4 * (points[:1000] - problem.minimizer)
        points[0] = problem.minimizer
        values = np.asarray(values_at(problem.fun, points))
        assert values[0] == pytest.approx(problem.minimum, abs=1e-11)
        assert values.min() >= problem.minimum - 1e-11


@each_name
def test_float32_stays_float32_in_either_mode(name, dtype):
    problem = problems.get(name).moved(0)
    point = jax.ShapeDtypeStruct(problem.lower.shape, np.float32)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(problem.fun, point).dtype == np.float32


def goldstein_price(a, b):
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)


@pytest.mark.parametrize(
    ("name", "x", "expected"),
    [
        ("dixon-price", [1 / 3, 0, 0], 2 / 3),
        ("dixon-price", [2, 2, 2], 1 + 2 * 36 + 3 * 36),
        ("griewank", [np.pi, 2**1.5 * np.pi], 9 * np.pi**2 / 4000 + 2),
        ("powell", [3, -1, 0, 1] * 2, 2 * 215),
        ("rosenbrock", [0.3, -2, 4], optimize.rosen([0.3, -2, 4])),
        ("schwefel", [0, -(np.pi**2) / 4], 2 * 418.9828872724337 + np.pi**2 / 4),
        ("zakharov", [1, 2], 5 + 2.5**2 + 2.5**4),
        ("rastrigin", [0.5, 1], 20.25 + 1),
        ("branin", [-np.pi, 12.275], 5 / (4 * np.pi)),
        ("goldstein-price", [0.7, -1.9], goldstein_price(0.7, -1.9)),
        ("goldstein-price", [1.2, 0.8], 840),
    ],
)
def test_values_follow_the_textbook_formulas(name, x, expected, x64):
    value = values_at(problems.get(name, len(x)).fun, np.array([x], float))[0]
    assert value == pytest.approx(expected, rel=1e-12)


@given(seed=st.integers(0, 2**32))
def test_moving_schwefel_brings_no_lower_value_into_the_box(seed):
    problem = problems.get("schwefel", 1).moved(seed)
    grid = np.linspace(-500, 500, 4001)[:, None]
    values = np.asarray(values_at(problem.fun, grid))
    assert values.min() == pytest.approx(0, abs=0.01)
    assert abs(grid[values.argmin(), 0] - problem.minimizer[0]) < 0.3
    assert abs(problem.minimizer[0]) <= 400


def test_schwefel_falls_below_its_minimum_outside_the_box():
    assert problems.get("schwefel", 1).fun([713]) < -290


def test_moved_copies_and_repeated_calls_share_one_trace():
    traces = []

    @jax.jit
    def at_the_corner(problem):
        traces.append(problem.name)
        return problem.fun(problem.lower)

    values = {float(at_the_corner(problems.get("zakharov").moved(seed))) for seed in range(3)}
    values.add(float(at_the_corner(problems.get("zakharov"))))
    assert (len(traces), len(values)) == (1, 4)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: problems.get("ackley"), "one of dixon-price"),
        (lambda: problems.get("powell", 10), "multiple of 4"),
        (lambda: problems.get("branin", 3), "must be 2"),
        (lambda: problems.get("rosenbrock", 1), "at least 2"),
        (lambda: problems.get("griewank", 2.0), "`size`"),
        (lambda: problems.get("branin").moved(0.5), "`seed`"),
        (lambda: problems.get("branin").fun(jnp.zeros(3)), r"shape \(2,\)"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_the_instances_are_those_of_the_paper():
    assert len({(label, problem.lower.size) for label, problem in TABLE_3}) == 138
    printed = [0.3979, 3, -3.8628, -3.3224, -186.7309, 0, 0, -10.1532]
    assert [round(problem.minimum, 4) for _, problem in TABLE_6] == printed
