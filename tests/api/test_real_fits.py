"""Four fits of real data, each as one call, with the answers of lmfit, SciPy and iminuit."""

import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import rpss_jax as rpss
from tests.checks import require_data

FOLDER = Path(os.environ.get("REAL_JOBS_DIR", Path(__file__).parents[3] / "shared" / "real-jobs"))

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("dtype")]


def table(name):
    require_data(FOLDER, "REAL_JOBS_DIR")
    return pd.read_csv(FOLDER / f"{name}.csv")


def assert_close(fit, **expected):
    assert fit.success
    for name, (value, error) in expected.items():
        assert abs(fit.x[name] - value) < 0.05 * error, name
        assert fit.stderr[name] == pytest.approx(error, rel=0.02), name


def test_theophylline_has_times_of_its_own_and_one_rate_for_all():
    def model(data, ke, ka, cl):
        shape = jnp.exp(-ke * data.Time) - jnp.exp(-ka * data.Time)
        return data.Dose * ke * ka / (cl * (ka - ke)) * shape

    subjects = [each for _, each in table("theophylline").groupby("Subject")]
    given = model, subjects, [each.conc for each in subjects], {"ke": 0.1, "ka": 1.5, "cl": 0.04}
    fits = rpss.curve_fit(*given, x_per_curve=True)
    assert_close(fits[8], ke=(0.08663, 0.0109), ka=(8.866, 3.89), cl=(0.032687, 0.00322))
    fit = rpss.curve_fit(*given, x_per_curve=True, shared=["ke"])
    assert_close(fit, ke=(0.08584, 0.00448))
    assert fit.fun == pytest.approx(54.129, rel=1e-4)


def test_an_impedance_is_complex():
    def model(hertz, r0, r1, c1, r2, c2, w, tau):
        s = 2j * np.pi * hertz
        q = jnp.sqrt(s * tau)
        return r0 + 1 / (1 / r1 + s * c1) + 1 / (1 / (r2 + w / (q * jnp.tanh(q))) + s * c2)

    data = table("impedance").query("imaginary < 0")
    guess = {"r0": 0.01, "r1": 0.01, "c1": 100, "r2": 0.01, "c2": 1, "w": 0.05, "tau": 100}
    fit = rpss.curve_fit(model, data.hertz, data.real + 1j * data.imaginary, guess, lower=0)
    assert_close(fit, r0=(0.016519, 0.000154))
    assert fit.dof == 107 and fit.fun == pytest.approx(1.9428e-5, rel=1e-3)


def test_supernovae_have_a_covariance():
    def model(z, matter, offset):
        between = 1 + z[:, None] * (np.arange(100) + 0.5) / 100
        distance = z * jnp.mean((matter * between**3 + 1 - matter) ** -0.5, axis=1)
        return offset + 5 * jnp.log10((1 + z) * distance)

    data, guess = table("supernovae"), {"matter": 0.3, "offset": 43}
    fit = rpss.curve_fit(model, data.z, data.mu, guess, sigma=data.iloc[:, 2:], absolute_sigma=True)
    assert_close(fit, matter=(0.35592, 0.02669))


def test_z_bosons_have_the_intervals_of_minos():
    def fun(p, mass):
        centre, half, width = p["M"], p["gamma"] / 2, p["sigma"]
        lorentz = half / ((mass - centre) ** 2 + half**2)
        lorentz /= jnp.arctan((110 - centre) / half) - jnp.arctan((70 - centre) / half)
        gauss = norm.pdf(mass, centre, width) / (
            norm.cdf(110, centre, width) - norm.cdf(70, centre, width)
        )
        falling = p["k"] * jnp.exp(-p["k"] * (mass - 70)) / -jnp.expm1(-40 * p["k"])
        density = p["s"] * ((1 - p["g"]) * lorentz + p["g"] * gauss) + p["b"] * falling
        return p["s"] + p["b"] - jnp.log(density).sum()

    guess = {"s": 9000, "b": 1000, "M": 91, "gamma": 3, "sigma": 2, "g": 0.3, "k": 0.05}
    mass = table("z-masses").mass.to_numpy()
    fit = rpss.minimize(fun, guess, args=(mass,), method="pss", intervals=0.6827)
    assert_close(fit, M=(90.7785, 0.02895), gamma=(4.110, 0.2488), g=(0.2032, 0.03869))
    minos = {"M": (-0.02908, 0.02882), "gamma": (-0.2206, 0.2959), "g": (-0.03747, 0.04093)}
    for name, sides in minos.items():
        assert_allclose([end[name] - fit.x[name] for end in fit.interval], sides, rtol=0.02)
