"""Real Equinox, Flax and diffrax models as variables and objectives."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rpss_jax as rpss

POINTS = np.random.default_rng(0).normal(size=(60, 2)).astype(np.float32)
LABELS = POINTS @ [1.0, -2.0] > 0.5


def mistakes(model):
    """A count, so its gradient is zero wherever it has one."""
    return jnp.sum((jax.vmap(model)(POINTS).reshape(-1) > 0) != LABELS)


@pytest.mark.slow
def test_an_equinox_module_learns_from_a_count_and_survives_a_file(tmp_path):
    model = eqx.nn.MLP(2, "scalar", 2, 1, activation=jnp.tanh, key=jax.random.key(0))
    result = rpss.minimize(mistakes, model, scale=1.0, target=0)
    assert isinstance(result.x, eqx.nn.MLP)
    assert mistakes(model) > 0 == mistakes(result.x)

    result.save(tmp_path / "model.npz")
    assert eqx.tree_equal(rpss.Result.load(tmp_path / "model.npz", like=model).x, result.x)
    plain = rpss.Result.load(tmp_path / "model.npz").x
    assert_array_equal(plain["layers"][1]["weight"], result.x.layers[1].weight)


@pytest.mark.slow
def test_a_flax_model_learns_from_a_count_and_survives_a_file(tmp_path):
    # Flax uses private parts of JAX, so its latest release may lag behind JAX's.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    graph, params = nnx.split(model)
    assert mistakes(model) > 0
    result = rpss.minimize(lambda p: mistakes(nnx.merge(graph, p)), params, scale=1.0, target=0)
    result.save(tmp_path / "model.npz")
    nnx.update(model, rpss.Result.load(tmp_path / "model.npz", like=params).x)
    assert mistakes(model) == 0


TIMES = np.linspace(0.1, 1, 10)


def growth_error(rate, observed):
    """y' = rate y² from y = 1 is 1 / (1 - rate t), which blows up in time if rate >= 1."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rate: rate * y**2),
        diffrax.Tsit5(),
        t0=0.0,
        t1=1.0,
        dt0=None,
        y0=1.0,
        args=rate,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
        max_steps=64,
        throw=False,
    )
    return jnp.sum((solution.ys - observed) ** 2)


@pytest.mark.slow
def test_an_ode_fit_begins_where_the_solver_fails_and_has_a_derivative(x64):
    def fitted(rate):
        observed = 1 / (1 - rate * TIMES)
        result = rpss.minimize(growth_error, 1.05, args=(observed,), lower=0, upper=2, method="pss")
        return result.x, growth_error(1.05, observed)

    (rate, at_start), slope = jax.jit(jax.value_and_grad(fitted, has_aux=True))(0.7)
    assert not np.isfinite(at_start)
    assert_allclose([rate, slope], [0.7, 1], rtol=1e-4)
