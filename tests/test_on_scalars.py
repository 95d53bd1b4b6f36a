"""A GPU's form of the first stages, run here, against the reference loop."""

import jax.numpy as jnp
import numpy as np
import pytest

import rpss_jax as rpss
from rpss_jax._base import hooks
from rpss_jax._speedups.on_scalars import GpuHooks, OnScalars

TIMES = np.linspace(0, 3, 9)


def residuals(parameters, curve):
    return parameters[0] * jnp.exp(-parameters[1] * TIMES) - curve


def least_squares(curves):
    return rpss.least_squares_batch(residuals, [1, 1], args=(curves,), lower=0.6, fuse=True)


def gradients(curves):
    keywords = {"args": (curves,), "method": "pss", "jac": True, "fuse": True}
    return rpss.minimize_batch(lambda *given: jnp.sum(residuals(*given) ** 2), [1, 1], **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("fit", [least_squares, gradients])
def test_a_step_on_scalars_finds_the_same_minima(fit, monkeypatch):
    rng, rounds, advance = np.random.default_rng(0), [], OnScalars.advance
    curves = 3 * np.exp(-rng.uniform(0.5, 2, (20, 1)) * TIMES) + rng.normal(0, 0.05, (20, 9))
    monkeypatch.setenv(hooks.SWITCH, "0")
    plain = fit(curves)
    monkeypatch.setenv(hooks.SWITCH, "1")
    monkeypatch.setitem(hooks._by_platform, "cpu", GpuHooks())
    monkeypatch.setattr(OnScalars, "advance", lambda *given: rounds.append(1) or advance(*given))
    written_out = fit(curves)
    assert rounds and written_out.success.all()
    np.testing.assert_allclose(written_out.x, plain.x, rtol=2e-3)
    assert np.median(written_out.nfev) == pytest.approx(np.median(plain.nfev), rel=0.2)
