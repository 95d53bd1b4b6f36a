import dataclasses
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rpss_jax as rpss
from tests.made_up import made_up_result

# The roots of x² + y = 11 and x + y² = 7.
HIMMELBLAU = np.array(
    [[-3.779310, -3.283186], [-2.805118, 3.131312], [3.0, 2.0], [3.584428, -1.848126]]
)


def himmelblau(x, offset=0.0, unit=1.0, floor=0.0):
    x, y = (x - offset) / unit
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2 + floor


def bowl(x, power, floor):
    return jnp.sum(jnp.abs(x) ** power) + floor


def search_himmelblau(method, offset=0.0, unit=(1.0, 1.0), floor=0.0, reach=5):
    unit = np.array(unit)
    box = {"lower": offset - reach * unit, "upper": offset + reach * unit}
    result = rpss.minimize(himmelblau, args=(offset, unit, floor), starts=64, method=method, **box)
    found = rpss.minima(result)
    points = (found.x - offset) / unit
    return points[np.argsort(points[:, 0])], found


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pss", "rpss"])
def test_finds_himmelblaus_four_minima_once_each(method):
    points, found = search_himmelblau(method)
    np.testing.assert_allclose(points, HIMMELBLAU, atol=1e-3)
    assert found.count.sum() == 64


@pytest.mark.parametrize(
    "change",
    [{"offset": 1e3}, {"unit": (1e-12, 1e9)}, {"floor": 1e3}, {"floor": -7.0}, {"reach": 5000}],
    ids=str,
)
@pytest.mark.slow
def test_units_offsets_and_a_wide_box_change_nothing(dtype, change):
    points, found = search_himmelblau("pss", **change)
    np.testing.assert_allclose(points, HIMMELBLAU, atol=0.02)
    assert found.x.dtype == dtype


@pytest.mark.parametrize(("power", "floor"), [(2, 0), (2, 1), (2, 1000), (4, 0), (4, 1), (1, 0)])
@pytest.mark.slow
@pytest.mark.essential
def test_a_minimum_at_zero_is_one_minimum(power, floor):
    args = (float(power), float(floor))
    result = rpss.minimize(bowl, args=args, lower=[-3, -3], upper=5, starts=64, method="pss")
    assert rpss.minima(result).count.tolist() == [64]


def test_the_same_answers_are_two_minima_in_small_units_and_one_in_large():
    x = np.array([[-1e-9], [1e-9]])
    assert len(rpss.minima(made_up_result([0, 0], x, scale=1e-9))) == 2
    assert len(rpss.minima(made_up_result([0, 0], x, scale=1.0))) == 1


def test_each_minimum_is_its_best_answer_and_the_best_comes_first():
    x = np.array([[2.0], [5.0], [2.0 + 1e-9], [5.0 - 1e-9], [5.0], [9.0]])
    result = made_up_result([0.3, 0.2, 0.25, 0.1, 0.2, -1], x, converged=[1, 1, 1, 1, 1, 0])
    found = rpss.minima(result)
    assert [(each.x[0], each.fun, each.count) for each in found] == [
        (5.0 - 1e-9, 0.1, 3),
        (2.0 + 1e-9, 0.25, 2),
    ]
    assert repr(found).splitlines()[0] == "2 minima"


def test_xtol_overrides_the_automatic_choice():
    result = made_up_result([1, 2, 3], np.array([[0.0], [0.5], [10.0]]), scale=10.0)
    assert rpss.minima(result, xtol=0.1).count.tolist() == [2, 1]
    assert rpss.minima(result, xtol=0.01).count.tolist() == [1, 1, 1]


def test_without_a_converged_start_there_are_no_minima():
    found = rpss.minima(made_up_result([np.inf, 1], np.zeros((2, 3)), converged=[0, 0]))
    assert (len(found), found.x.shape, repr(found)) == (0, (0, 3), "0 minima")


def test_keeps_the_structure_of_the_variables_and_copes_with_a_fixed_one():
    result = made_up_result([2, 1, 2], np.zeros((3, 5)), scale=[1, 1, 1, 1, 0])
    rate = np.array([1, 3, 1], np.float32)
    x = {"act": jnp.tanh, "grid": np.ones((3, 2, 2)) * rate[:, None, None], "held": np.zeros(3)}
    found = rpss.minima(dataclasses.replace(result, runs=dataclasses.replace(result.runs, x=x)))
    assert found.x["act"] is jnp.tanh
    assert found.x["grid"].tolist() == [[[3, 3], [3, 3]], [[1, 1], [1, 1]]]
    assert found.count.tolist() == [1, 2]


@pytest.mark.parametrize("distinct", [1, 400, 20_000])
def test_many_starts_need_no_table_of_all_pairs(distinct):
    random = np.random.default_rng(0)
    which = np.arange(20_000) % distinct
    x = random.uniform(-2, 2, (distinct, 6))[which] + random.normal(0, 1e-8, (20_000, 6))
    result = made_up_result(which + 1.0, x)
    rpss.minima(made_up_result([0.0]))  # so that imports are not counted
    tracemalloc.start()
    found = rpss.minima(result)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.count.tolist() == [20_000 // distinct] * distinct
    assert peak < 20_000**2 / 8  # less than one bit a pair


@given(
    counts=st.lists(st.integers(1, 6), min_size=1, max_size=6),
    powers=st.tuples(st.integers(-30, 30), st.integers(-30, 30)),
    offset=st.sampled_from([0.0, -3.0, 1e5]),
    scatter=st.sampled_from([0.0, 1e-12, 1e-8, 1e-5]),
)
def test_recovers_planted_minima_in_any_units(counts, powers, offset, scatter):
    random, unit = np.random.default_rng(0), 10.0 ** np.array(powers)
    which = random.permutation(np.repeat(np.arange(len(counts)), counts))
    x = np.c_[which // 2, which % 2] + offset + random.normal(0, scatter, (len(which), 2))
    found = rpss.minima(made_up_result(which + 1.0, x * unit, scale=unit))
    assert found.count.tolist() == counts


def test_mistakes_are_named():
    result = made_up_result([1.0, 2.0])
    with pytest.raises(ValueError, match="batch of 3 problems"):
        rpss.minima(jax.tree.map(lambda leaf: np.stack([leaf] * 3), result))
    with pytest.raises(TypeError, match="traced"):
        jax.eval_shape(rpss.minima, result)
    with pytest.raises(TypeError, match="must come from `minimize`"):
        rpss.minima(result.runs)
    with pytest.raises(ValueError, match="`xtol`"):
        rpss.minima(result, xtol=np.nan)


def test_a_lone_float32_prints_with_its_own_digits():
    result = dataclasses.replace(made_up_result([1], np.zeros((1, 1))), x={"rate": np.float32(0.1)})
    assert "['rate'] 0.1\n" in repr(result)
