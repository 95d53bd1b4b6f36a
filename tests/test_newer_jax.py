"""On a JAX that is newer than any tested one, calls take the plain path to the same answers."""

import gc
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rpss_jax as rpss
from rpss_jax._jax import interfaces
from rpss_jax._run import disk

X = np.linspace(0, 4, 20)
Y = 3 * np.exp(-np.array([[0.5], [1.0], [2.0]]) * X) + 0.01 * np.sin(7 * X)


def decay(x, height, rate):
    return height * jnp.exp(-rate * x)


CALLS = {
    "fit": lambda: rpss.curve_fit(decay, X, Y, [1, 1], method="lm"),
    "fused": lambda: rpss.curve_fit(decay, X, Y, [1, 1], method="lm", fuse=True),
    "traced": lambda: jax.jit(lambda y: rpss.curve_fit(decay, X, y, [1, 1], method="lm"))(Y),
    "search": lambda: rpss.minimize(lambda p: jnp.sum((decay(X, *p) - Y[0]) ** 2), [1, 1]),
}


@pytest.fixture
def upgrade(monkeypatch, tmp_path):
    """Return a function after which JAX claims to be of a future release."""

    def fake():
        monkeypatch.setattr(jax, "__version_info__", (9, 0, 0))
        monkeypatch.setenv(disk.FOLDER, str(tmp_path))
        assert not interfaces.is_tested()

    return fake


@pytest.mark.parametrize(
    "name", ["fit", *(pytest.param(name, marks=pytest.mark.slow) for name in list(CALLS)[1:])]
)
def test_the_plain_path_gives_the_same_answers(name, upgrade, plans, tmp_path):
    tested = CALLS[name]()
    plans.clear()
    upgrade()
    newer = CALLS[name]()
    assert {plan.block.form for plan in plans} == {"reference"}
    assert np.all(newer.success)
    assert_allclose(newer.x, tested.x, rtol=1e-3)
    assert not list(tmp_path.iterdir())  # Stored machine code is an unstable interface too.


@pytest.mark.slow
def test_changed_data_are_seen_on_the_plain_path(upgrade):
    upgrade()
    centre = np.zeros(2)

    def distance(x):
        return jnp.sum((x - centre) ** 2)

    for value in (1, 2):
        centre[:] = value
        assert_allclose(rpss.minimize(distance, np.zeros(2), method="lbfgs").x, value, atol=1e-3)


def test_a_call_leaves_the_collector_and_the_signal_handler_as_they_are():
    handler, states = signal.getsignal(signal.SIGINT), []

    def watched(x, *parameters):
        states.append(gc.isenabled())
        return decay(x, *parameters)

    assert rpss.curve_fit(watched, X, Y, [1, 1], method="lm").success.all()
    assert states and all(states)
    assert signal.getsignal(signal.SIGINT) is handler
