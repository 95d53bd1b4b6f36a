"""Real fits. Each job is a pair of calls, ours and its peer's, that return the value reached."""

import functools
import os
from pathlib import Path

import iminuit
import jax
import jax.numpy as jnp
import jax.scipy.special
import lmfit
import numpy as np
import optimistix  # noqa: F401  (here, so that its import is not timed)
import pandas as pd
from scipy import optimize, special

import rpss_jax as rpss
from benchmarks.fits import spots
from benchmarks.fits.least_squares import by_optimistix

FOLDER = Path(os.environ.get("REAL_JOBS_DIR", Path(__file__).parents[3] / "shared" / "real-jobs"))


def table(name: str) -> pd.DataFrame:
    return pd.read_csv(FOLDER / f"{name}.csv")


def theophylline() -> tuple:
    def model(data, ke, ka, cl, module=jnp):
        shape = module.exp(-ke * data.Time) - module.exp(-ka * data.Time)
        return data.Dose * ke * ka / (cl * (ka - ke)) * shape

    def one(data):
        def misfit(p):
            return model(data, **p.valuesdict(), module=np) - data.conc

        return lmfit.minimize(misfit, lmfit.create_params(**guess)).chisqr

    subjects = [each for _, each in table("theophylline").groupby("Subject")]
    guess, levels = {"ke": 0.1, "ka": 1.5, "cl": 0.04}, [each.conc for each in subjects]
    return (
        lambda: rpss.curve_fit(model, subjects, levels, guess, x_per_curve=True).fun.sum(),
        lambda: sum(map(one, subjects)),
    )


def impedance() -> tuple:
    def model(hertz, r0, r1, c1, r2, c2, w, tau, module=jnp):
        s = 2j * np.pi * hertz
        q = module.sqrt(s * tau)
        return r0 + 1 / (1 / r1 + s * c1) + 1 / (1 / (r2 + w / (q * module.tanh(q))) + s * c2)

    data = table("impedance").query("imaginary < 0")
    hertz, z = data.hertz.to_numpy(), (data.real + 1j * data.imaginary).to_numpy()
    guess = {"r0": 0.01, "r1": 0.01, "c1": 100, "r2": 0.01, "c2": 1, "w": 0.05, "tau": 100}
    start = lmfit.create_params(**{name: {"value": at, "min": 0} for name, at in guess.items()})

    def misfit(p):
        return (model(hertz, **p.valuesdict(), module=np) - z).view(float)

    return (
        lambda: rpss.curve_fit(model, hertz, z, guess, lower=0).fun,
        lambda: lmfit.minimize(misfit, start).chisqr,
    )


def supernovae() -> tuple:
    def model(z, matter, offset, module=jnp):
        between = 1 + z[:, None] * (np.arange(100) + 0.5) / 100
        distance = z * module.mean((matter * between**3 + 1 - matter) ** -0.5, axis=1)
        return offset + 5 * module.log10((1 + z) * distance)

    data = table("supernovae").to_numpy()
    given, errors = (*data.T[:2], [0.3, 43]), {"sigma": data[:, 2:], "absolute_sigma": True}

    def peer():
        plain = functools.partial(model, module=np)
        return np.sum(optimize.curve_fit(plain, *given, **errors, full_output=True)[2]["fvec"] ** 2)

    return lambda: rpss.curve_fit(model, *given, **errors).fun, peer


def z_bosons() -> tuple:
    def fun(p, module=jnp, ndtr=jax.scipy.special.ndtr):
        signal, background, centre, full, width, share, rate = p
        half, edges = full / 2, np.array([70.0, 110.0]) - centre
        lorentz = half / ((mass - centre) ** 2 + half**2) / module.diff(module.arctan(edges / half))
        gauss = module.exp(-(((mass - centre) / width) ** 2) / 2) / (width * (2 * np.pi) ** 0.5)
        gauss /= module.diff(ndtr(edges / width))
        falling = rate * module.exp(-rate * (mass - 70)) / -module.expm1(-40 * rate)
        density = signal * ((1 - share) * lorentz + share * gauss) + background * falling
        return signal + background - module.log(density).sum()

    mass, guess = table("z-masses").mass.to_numpy(), np.array([9000, 1000, 91, 3, 2, 0.3, 0.05])

    def peer():
        minuit = iminuit.Minuit(lambda p: fun(p, np, special.ndtr), guess)
        minuit.errordef = iminuit.Minuit.LIKELIHOOD
        return minuit.migrad().minos().fval

    return lambda: rpss.minimize(fun, guess, method="pss", intervals=0.6827).fun, peer


def many_spots() -> tuple:
    counts, starts, _ = spots.make_spots(2**17)

    def peer():
        return spots.exact_losses(by_optimistix(counts, starts)[:1024], counts[:1024]).mean()

    return lambda: np.mean(np.asarray(spots.least_squares(counts, starts).fun)[:1024]), peer
