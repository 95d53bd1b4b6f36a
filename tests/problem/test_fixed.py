"""`fixed`, and the leaves of a model that are carried along rather than searched."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rpss_jax as rpss

TABLE = jnp.array([5.0, 1.0, 3.0])
LOCAL = {"method": "lbfgs"}


def lookup(p):
    return jnp.sum((p["x"] - TABLE[p["rows"]]) ** 2)


@pytest.mark.parametrize("fixed", ["rows", ["rows"], {"rows": True}])
def test_a_fixed_leaf_keeps_its_dtype_and_can_index(fixed):
    found = rpss.minimize(
        lookup, {"x": np.zeros(2), "rows": np.array([2, 0])}, fixed=fixed, **LOCAL
    )
    assert found.success and found.x["rows"].dtype.kind == "i"
    assert_allclose(found.x["x"], [3, 5], atol=1e-4)


@pytest.mark.slow
def test_each_problem_may_fix_its_own_integers():
    x0 = {"x": np.zeros((2, 2)), "rows": np.array([[2, 0], [1, 1]])}
    found = rpss.minimize_batch(lookup, x0, in_axes={"x0": 0}, fixed=["rows"], **LOCAL)
    assert_array_equal(found.x["rows"], x0["rows"])
    assert_allclose(found.x["x"], [[3, 5], [1, 1]], atol=1e-4)


def test_part_of_an_array_is_held_as_by_equal_bounds():
    found = rpss.minimize(
        lambda x: (x[0] - x[1]) ** 2 + (x[1] - 3) ** 2, [1.0, 0.0], fixed=[True, False], **LOCAL
    )
    assert found.x[0] == 1 and found.x[1] == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("key", [jax.random.key(3), jax.random.PRNGKey(3)], ids=["typed", "raw"])
def test_a_key_is_carried_printed_and_saved(key, tmp_path):
    def distance(p):
        return jnp.sum((p["x"] - jax.random.normal(p["key"], (2,))) ** 2)

    found = rpss.minimize(distance, {"x": np.zeros(2), "key": key}, **LOCAL)
    assert_allclose(found.x["x"], jax.random.normal(key, (2,)), atol=1e-4)
    found.save(tmp_path / "found.npz")
    loaded = rpss.Result.load(tmp_path / "found.npz")
    assert jnp.all(loaded.x["key"] == key) and str(loaded) == str(found)


@pytest.mark.slow
def test_flax_statistics_and_dropout_keys_are_not_searched():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    rngs, inputs = nnx.Rngs(0), np.random.default_rng(0).normal(size=(20, 2))
    net = nnx.Sequential(
        nnx.Linear(2, 1, rngs=rngs),
        nnx.BatchNorm(1, use_running_average=True, rngs=rngs),
        nnx.Dropout(0.5, deterministic=True, rngs=rngs),
    )
    found = rpss.minimize(
        lambda net: jnp.mean((net(inputs)[:, 0] - inputs.sum(1)) ** 2), net, **LOCAL
    )
    assert found.fun < 1e-6 and found.x.layers[1].mean[...] == 0 and found.x.layers[1].var[...] == 1


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"`fixed` names 'y', but .* are 'rows', 'x'"):
        rpss.minimize(lookup, {"x": np.zeros(2), "rows": np.array([2, 0])}, fixed=["y"])
    with pytest.raises(ValueError, match="it needs `x0`"):
        rpss.minimize(jnp.sum, lower=[0, 0], upper=[1, 1], fixed=[True, False])
    with pytest.raises(TypeError, match="noisy=True"):
        rpss.minimize(lambda x, key: x, 1.0)
