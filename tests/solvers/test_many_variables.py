"""Without a gradient, the default searches hundreds of variables by separable CMA-ES."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rpss_jax as rpss

CENTRE = np.random.default_rng(0).uniform(-2, 2, 220).astype(np.float32)


def ellipsoid(x):
    return 1 + jnp.sum(np.geomspace(1, 100, len(x)) * (x - CENTRE[: len(x)]) ** 2)


def test_no_state_is_of_size_n_squared():
    state = jax.eval_shape(lambda: rpss.RPSS().init(jnp.zeros(5000)))
    assert max(leaf.size for leaf in jax.tree.leaves(state)) == 5000


@pytest.mark.slow
@pytest.mark.parametrize("candidates", [1, 64])
def test_it_converges_in_a_box_under_jit(candidates):
    method = rpss.RPSS(candidates=candidates)
    search = jax.jit(lambda x0: rpss.minimize(ellipsoid, x0, lower=-1, upper=3, method=method))
    found = search(jnp.zeros(220))
    assert found.success and found.status == rpss.Status.CONVERGED
    assert_allclose(found.x, CENTRE.clip(-1, 3), atol=0.1)


@pytest.mark.slow
def test_up_to_200_variables_descents_finish_the_search():
    found = rpss.minimize(ellipsoid, np.zeros(110), target=1.0001, fuse=True)
    assert found.success


@pytest.mark.slow
def test_a_short_budget_gains_and_is_no_success():
    found = rpss.minimize(ellipsoid, np.zeros(220), max_evals=3000)
    assert found.nfev == 3000 and not found.success and found.fun < ellipsoid(np.zeros(220)) / 2


@pytest.mark.slow
def test_a_constant_is_flat():
    assert rpss.minimize(lambda x: 0 * x.sum(), np.zeros(220)).status == rpss.Status.FLAT
