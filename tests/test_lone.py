"""One start takes a shortcut once it is compiled, which must not show."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import rpss_jax as rpss
from rpss_jax import Status, _solve
from rpss_jax._drivers.packing import Packing
from tests.checks import assert_same_bits

START = {"a": 0.5, "b": np.zeros((1, 2), np.float16), "name": "kept"}


def bowl(x, floor):
    return (x["a"] - 1) ** 2 + jnp.sum((x["b"] - 2.0) ** 2) + floor


@pytest.mark.parametrize(
    ("floor", "keywords", "status"),
    [
        (0.0, {}, Status.CONVERGED),
        (0.0, {"target": 0.1}, Status.TARGET_REACHED),
        (1.0, {"target": 0.1}, Status.TARGET_MISSED),
        (0.0, {"max_evals": 3}, Status.MAX_EVALS),
        (np.nan, {}, Status.NO_FINITE_VALUE),
        (-np.inf, {}, Status.UNBOUNDED),
    ],
)
def test_the_shortcut_gives_the_very_same_result(floor, keywords, status, monkeypatch):
    def search(**more):
        return rpss.minimize(bowl, START, args=(floor,), method="pss", seed=-5, **keywords, **more)

    long_way = search(callback=lambda _: False)
    search()  # from which it learns how many rounds to ask for
    monkeypatch.setattr(_solve, "Run", None)
    short_way = search()
    assert short_way.status is status
    for short, long in zip(*map(jax.tree.leaves, (short_way, long_way)), strict=True):
        assert type(short) is type(long)
        np.testing.assert_array_equal(short, long, strict=True)


def test_a_search_that_outlasts_its_first_call_goes_on(monkeypatch):
    def search(**more):
        return rpss.minimize(bowl, START, args=(1.0,), method="pss", **more)

    whole = search()
    monkeypatch.setattr("rpss_jax._drivers.plain._MOST_ROUNDS", 1)
    search(callback=lambda _: False)  # from which it learns to ask for one round
    assert whole.nfev > 50
    jax.tree.map(np.testing.assert_array_equal, search(), whole)


LEAVES = st.sampled_from([np.float32, np.int32, np.uint32, bool]).flatmap(
    lambda dtype: arrays.arrays(dtype, arrays.array_shapes(min_dims=0, min_side=0, max_side=3))
)


@given(st.lists(LEAVES, max_size=6))
def test_packing_loses_nothing(leaves):
    tree = {"leaves": leaves, "float": np.float32(0.5), "flag": np.True_}
    packing = Packing.of(tree, np.dtype(np.float32))
    back = packing.unpack(*packing.pack(jax.tree.leaves(tree)))
    assert_same_bits(back, tree)
