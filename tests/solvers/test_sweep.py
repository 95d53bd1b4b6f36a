"""Shapes, sizes and dtypes in processes of their own, since XLA's abort cannot be caught."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

FITS = """
import sys
import jax.numpy as jnp, numpy as np
import rpss_jax as rpss

size, points, count = map(int, sys.argv[1:])
t = np.linspace(0, 3, points)
waves = np.cos(np.arange(size)[:, None] * t)
truth = np.random.default_rng(0).uniform(1, 2, (count, size))

def model(t, *heights):
    return sum(height * jnp.cos(at * t) for at, height in enumerate(heights))

fits = rpss.curve_fit(model, t, truth @ waves, np.ones(size), fuse=True)
assert fits.success.all() and np.allclose(fits.x, truth, atol=1e-3)
"""
DEGENERATE_FITS = """
import jax.numpy as jnp, numpy as np
import rpss_jax as rpss

def model(t, a, k, c, l, u, v, b):
    return a * jnp.exp(-k * t) + c * jnp.exp(-l * t) + jnp.exp(-(((t - u) / v) ** 2)) + b

fits = rpss.curve_fit(model, np.linspace(0, 5, 923), np.ones((49, 923)), np.ones(7), fuse=True)
assert np.all(fits.fun < 1e-3)
"""
WIDE_SEARCH = """
import numpy as np
import rpss_jax as rpss

method = rpss.RPSS(candidates=256)
found = rpss.minimize(lambda x: ((x - 1) ** 2).sum(), np.zeros(10), method=method, target=1e-6)
assert found.success
"""


def assert_runs_silently(script, *arguments, x64):
    environment = os.environ | {"JAX_ENABLE_X64": str(int(x64))}
    command = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize(
    "shape", [(7, 49, 923), (1, 3, 5000), (4, 33, 4097), (3, 5000, 9)], ids=str
)
def test_fits(shape, x64):
    assert_runs_silently(FITS, *shape, x64=x64)


def test_degenerate_fits():
    assert_runs_silently(DEGENERATE_FITS, x64=True)


def test_a_wide_search():
    assert_runs_silently(WIDE_SEARCH, x64=False)
