"""`as_optax`, driven by the real optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rpss_jax as rpss

PARAMS = {"weights": jnp.zeros(2), "bias": jnp.ones(())}


def loss(params, centre=3.0):
    return jnp.sum((params["weights"] - centre) ** 2) + jnp.abs(params["bias"] + 1)


def train(optimizer, steps, params=PARAMS, gradients=None, **extra):
    def step(carry, _):
        updates, state = optimizer.update(gradients, carry[1], carry[0], value_fn=loss, **extra)
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)


@pytest.mark.slow
def test_under_scan_the_parameters_follow_the_best_point_to_the_minimum():
    optimizer = rpss.as_optax()
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)
    (params, state), path = jax.jit(lambda: train(optimizer, 3000))()
    assert_allclose([*params["weights"], params["bias"]], [3, 3, -1], atol=1e-2)
    assert_allclose(loss(params), state.best_fun, atol=1e-6)
    assert np.diff(jax.vmap(loss)(path)).max() < 1e-5


@pytest.mark.slow
def test_in_a_chain_it_ignores_gradients_and_passes_on_only_the_keywords_of_the_loss():
    optimizer = optax.chain(optax.clip(1.0), rpss.as_optax("pss"))
    nonsense = jax.tree.map(lambda leaf: leaf * np.nan, PARAMS)
    (params, _), _ = train(optimizer, 1500, gradients=nonsense, centre=-2.0, value=1.0)
    assert_allclose(params["weights"], -2, atol=1e-2)


BOXED = rpss.as_optax("pss", lower=-0.1, upper=0.1)


@pytest.mark.slow
@given(st.floats(-1e3, 1e3, width=32))
def test_rounding_never_carries_an_update_past_a_bound(elsewhere):
    state, params = BOXED.init(jnp.full(2, -0.1)), jnp.array([abs(elsewhere), 0.07])
    updates, state = BOXED.update(None, state, params, value_fn=jnp.sum)
    moved = optax.apply_updates(params, updates)
    assert (moved >= state.best_x).all()
    assert_allclose(moved, state.best_x, atol=2e-4)


@pytest.mark.slow
def test_a_list_of_numbers_stays_a_list():
    optimizer, params = rpss.as_optax("pss"), [1.0, 2.0]
    updates, _ = optimizer.update(None, optimizer.init(params), params, value_fn=sum)
    assert_array_equal(optax.apply_updates(params, updates), params)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="`method` must be one of"):
        rpss.as_optax("adam")
    state = BOXED.init(jnp.zeros(2))
    with pytest.raises(ValueError, match="needs `params` and `value_fn`"):
        BOXED.update(None, state, jnp.zeros(2))
