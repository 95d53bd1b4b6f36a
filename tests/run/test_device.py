"""Every kind of problem, in float32, on whatever device JAX finds: `pytest -m device`.

Each runs as a large batch does on a GPU, even where the device is a CPU: on the reference loop,
with the outcomes, error bars and intervals compiled. It must give the known answer and, if JAX has
a CPU too, that of the CPU's own forms. No test asks for equal bits.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rpss_jax as rpss
from rpss_jax._base import devices
from rpss_jax._base.hooks import SWITCH, hooks_for
from rpss_jax._run import plan
from tests.functions import rastrigin, sphere

pytestmark = [pytest.mark.device, pytest.mark.slow]

RANDOM = np.random.default_rng(0)
CENTRES = RANDOM.uniform(1, 3, (6, 2)).astype(np.float32)
BOX = {"lower": [-5, -5], "upper": [5, 5]}

# Decays that are seen through a matrix, whose product a GPU would round if it were let.
TIMES = np.linspace(0, 2, 32)
BLUR = np.exp(-(((TIMES[:, None] - TIMES) / 0.2) ** 2)) / 5
SIGMA = 0.01
ONE_ERROR = 0.6827  # the level of an interval that reaches one standard error to each side


def blurred_decay(t, height, rate):
    return jnp.matmul(BLUR, height * jnp.exp(-rate * t))


def noisy_curve(height, rate):
    """With noise that moves no parameter, so that the answer and its errors are known."""
    decay = np.exp(-rate * TIMES)
    slopes, noise = BLUR @ np.c_[decay, -height * TIMES * decay], RANDOM.normal(0, SIGMA, 32)
    noise -= slopes @ np.linalg.lstsq(slopes, noise)[0]
    noise *= SIGMA * np.sqrt(30 / np.sum(noise**2))  # so that a robust fit sees that scatter too
    errors = SIGMA * np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    return height * BLUR @ decay + noise, errors


CURVES, ERRORS = map(np.array, zip(*(noisy_curve(*each) for each in CENTRES), strict=True))


def fit(curves=CURVES, **keywords):
    keywords |= {"sigma": SIGMA, "absolute_sigma": True}
    return rpss.curve_fit(blurred_decay, TIMES, curves, [1, 1], **keywords)


def surprise(x, curve):
    return jnp.sum(((blurred_decay(TIMES, *x) - curve) / SIGMA) ** 2) / 2


def search(fun, **keywords):
    return rpss.minimize_batch(fun, args=(CENTRES,), fuse=True, **{"method": "pss"} | keywords)


def in_the_disc(x, _):
    return jnp.sum(x**2) - 1


def count_and_rate(x, centre):
    return (x[0] - centre[0]) ** 2 + (jnp.log10(x[1]) + centre[1]) ** 2


def trial(x, centre, key):
    return sphere(x, centre) + 0.05 * jax.random.normal(key)


def valley(x, centre):
    step = x - centre
    return 30 * (step[1] - step[0] ** 2) ** 2 + step[0] ** 2


# The call, its answer, and the relative error that is allowed.
KINDS = {
    "fit": (lambda: fit(fuse=True), CENTRES, 1e-3),
    "fit with jac": (lambda: fit(fuse=True, jac=True), CENTRES, 1e-3),
    "lm": (lambda: fit(jnp.asarray(CURVES), fuse=True, method="lm"), CENTRES, 1e-3),
    "robust fit": (lambda: fit(fuse=True, method="lm", loss="huber", f_scale=10), CENTRES, 1e-3),
    "intervals": (lambda: fit(fuse=True, method="lm", intervals=ONE_ERROR), CENTRES, 1e-3),
    "likelihood": (
        lambda: rpss.minimize_batch(
            surprise, [1, 1], args=(CURVES,), fuse=True, method="lbfgs", errors=True
        ),
        CENTRES,
        1e-3,
    ),
    "restarts": (
        lambda: search(rastrigin, **BOX, method="rpss", target=1e-3),
        CENTRES,
        5e-3,
    ),
    "constraints": (
        lambda: search(sphere, **BOX, inequalities=in_the_disc),
        CENTRES / np.linalg.norm(CENTRES, axis=1, keepdims=True),
        5e-3,
    ),
    "integers and log": (
        lambda: search(
            count_and_rate,
            bounds=[(0, 20), (1e-8, 1)],
            integrality=[True, False],
            log=[False, True],
        ),
        np.c_[CENTRES[:, 0].round(), 10 ** -CENTRES[:, 1]],
        5e-3,
    ),
    "noise": (lambda: search(trial, **BOX, noisy=True, max_evals=4000), CENTRES, 0.1),
    "jac": (lambda: search(valley, **BOX, jac=True), CENTRES, 5e-3),
}


def assert_solved(result, answer, tolerance, is_robust=False):
    assert np.all(result.success), result.message
    assert_allclose(result.x, answer, rtol=tolerance)
    if isinstance(result, rpss.Fit):
        # Robust errors follow the scatter of the few points that determine each parameter.
        assert_allclose(result.stderr, ERRORS, rtol=0.4 if is_robust else 0.02)
        for end in result.interval or ():
            assert_allclose(abs(end - result.x), ERRORS, rtol=0.03)


def cpus():
    try:
        return jax.devices("cpu")[:1]
    except RuntimeError:  # as under JAX_PLATFORMS=cuda
        return []


@pytest.mark.parametrize("kind", KINDS)
def test_a_gpus_form_solves_it_as_the_cpus_forms_do(kind, plans, monkeypatch, request):
    call, answer, tolerance = KINDS[kind]
    monkeypatch.setenv(SWITCH, "1")
    on_a_cpu = []
    for cpu in cpus():
        with jax.default_device(cpu):
            on_a_cpu.append(call())
        assert plans and plan.REFERENCE not in {each.block.form for each in plans}
        plans.clear()
    if jax.default_backend() == "cpu":  # which, without its speed-ups, has the hooks of a GPU
        monkeypatch.setenv(SWITCH, "0")
    assert hooks_for(jax.default_backend()) is hooks_for("gpu")
    request.getfixturevalue("as_a_large_batch")
    monkeypatch.setattr(devices, "_LEAST_DEVICE_ELEMENTS", CURVES.size)
    monkeypatch.setattr(plan, "_ACCELERATOR_LANES", 4)  # so that lanes must take a second problem
    found = call()
    assert {(each.block.form, each.block.apart) for each in plans} == {(plan.REFERENCE, False)}
    assert found.x.devices() == {jax.devices()[0]}
    assert_solved(found, answer, tolerance, kind == "robust fit")
    for fast in on_a_cpu:
        assert_solved(fast, answer, tolerance, kind == "robust fit")
        if isinstance(found, rpss.Fit):
            assert_allclose(found.stderr, fast.stderr, rtol=0.02)
        assert_array_equal(found.status, fast.status)
        # Rounding may send a search another way, but the work must be of the same order.
        assert 0.5 < np.median(found.nfev / fast.nfev) < 2


def test_a_small_fit_runs_with_its_solver_apart(plans):
    assert_solved(fit(), CENTRES, 1e-3)
    assert plans[0].block.apart


def test_a_search_runs_under_jit_and_grad(plans, monkeypatch):
    def answers(centres):
        found = rpss.minimize_batch(sphere, args=(centres,), method="nelder-mead", **BOX)
        return jnp.sum(found.x**2), found

    monkeypatch.setenv(SWITCH, "0")
    slopes, found = jax.jit(jax.grad(answers, has_aux=True))(CENTRES)
    assert [(each.block.form, each.traced) for each in plans] == [(plan.REFERENCE, True)]
    assert_solved(found, CENTRES, 5e-3)
    assert_allclose(slopes, 2 * CENTRES, rtol=5e-3)
