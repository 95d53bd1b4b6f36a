"""Fits with shared parameters: two real jobs, and many curves beside their independent fits.

As a command it compares the evaluations and the time of a shared fit with those of independent fits
of the same curves. `benchmarks.whole_jobs` times the real jobs.
"""

import argparse
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from scipy import optimize, special

import rpss_jax as rpss
from benchmarks.common import fastest, print_machine, print_table
from benchmarks.fits.real_fits import table

RATES = np.array([0.2, 0.07, 0.02, 0.00016])


def concentrations(t, rates, zero, width, module=jnp, erfc=jax.scipy.special.erfc):
    """Return the four species of a sequential decay, seen by a streak camera."""
    u, k = t[:, None] - zero, rates[None, :]
    decays = module.exp(k * (k * width**2 / 2 - u)) * erfc((k * width - u / width) / 2**0.5) / 2
    swept = module.exp(-k * (u + 13200)) + module.exp(-k * (6600 - u))
    decays = decays + swept / (1 - module.exp(-13200 * k))
    gaps = module.cumprod(rates[:, None] - k + np.eye(4), axis=0)
    yields = module.cumprod(module.concatenate([module.ones(1), rates[:-1]]))
    return decays @ module.tril(yields[:, None] / gaps).T


def streak_fit() -> Callable[[], rpss.Fit]:
    data = table("streak")
    times, spectra = data.ps.to_numpy(), data.to_numpy()[:, 1:].T

    def model(t, amplitudes, rates, zero, width):
        return concentrations(t, rates, zero, width) @ amplitudes

    guess = {"amplitudes": np.ones(4), "rates": RATES, "zero": -83.0, "width": 1.5}
    keywords = {"shared": ["rates", "zero", "width"], "linear": ["amplitudes"]}
    return lambda: rpss.curve_fit(model, times, spectra, guess, lower={"amplitudes": 0}, **keywords)


def streak() -> tuple:
    """Time-resolved fluorescence at 49 wavelengths, from pyglotaran's examples, in float64."""
    jax.config.update("jax_enable_x64", True)
    data, fit = table("streak"), streak_fit()
    times, spectra = data.ps.to_numpy(), data.to_numpy()[:, 1:]

    def misfit(p):
        basis = concentrations(times, p[:4], p[4], p[5], np, special.erfc)
        return (basis @ np.linalg.lstsq(basis, spectra)[0] - spectra).ravel()

    start = np.append(RATES, [-83, 1.5])
    return lambda: fit().fun, lambda: 2 * optimize.least_squares(misfit, start, x_scale="jac").cost


def log_reflectivity(data, scale, background, oxide, film, density, solvation, module=jnp):
    """Parratt's recursion for a solvated film on oxidized silicon, with 5% resolution in q."""
    nodes, weights = np.polynomial.legendre.leggauss(17)
    weights = weights * np.exp(-((3.5 * nodes) ** 2) / 2)
    q, solvent = data[0][:, None] * (1 + 3.5 * nodes * 0.05 / 2.3548), data[1][:, None]
    layers = 2.07, 3.47, density * (1 - solvation) + solvation * solvent, solvent
    k = [module.sqrt(q**2 / 4 - 4e-6 * np.pi * (each - 2.07) + 0j) for each in layers]
    r = [
        (k[j] - k[j + 1]) / (k[j] + k[j + 1]) * module.exp(-18 * k[j] * k[j + 1]) for j in range(3)
    ]
    total = r[2]
    for j, thickness in ((1, film), (0, oxide)):
        below = total * module.exp(2j * k[j + 1] * thickness)
        total = (r[j] + below) / (1 + r[j] * below)
    return module.log(
        scale * (total.real**2 + total.imag**2) @ weights / weights.sum() + background
    )


BOX = {"scale": (0.9, 1.1), "background": (9e-9, 3e-5), "oxide": (1, 50), "film": (200, 300)}
BOX |= {"density": (0.1, 2), "solvation": (0, 1)}


def contrasts(seed: int = 0) -> tuple:
    """Neutron reflectivity of one film in three solvents, from refnx's tests, in float64."""
    jax.config.update("jax_enable_x64", True)
    solvent, q, measured, error = table("contrasts").to_numpy().T.reshape(4, 3, -1)
    y, sigma = np.log(measured), error / measured
    guess = dict(zip(BOX, [1, 1e-7, 30, 250, 2, 0], strict=True))
    keywords = {"x_per_curve": True, "shared": list(BOX)[2:], "method": "rpss", "seed": seed}

    def chi_squared(p):
        curves = (
            log_reflectivity((q[at], solvent[at]), *p[2 * at : 2 * at + 2], *p[6:], module=np)
            for at in range(3)
        )
        return np.sum(((np.array(list(curves)) - y) / sigma) ** 2)

    box = list(BOX.values())[:2] * 3 + list(BOX.values())[2:]
    return (
        lambda: (
            rpss.curve_fit(
                log_reflectivity, (q, solvent), y, guess, sigma=sigma, bounds=BOX, **keywords
            ).fun
        ),
        lambda: optimize.differential_evolution(chi_squared, box, rng=seed).fun,
    )


def lifetimes(t, fast, slow, floor, shift, short, long, rise):
    u = t - shift
    return (fast * jnp.exp(-u / short) + slow * jnp.exp(-u / long)) * jax.nn.sigmoid(
        u / rise
    ) + floor


def peak(x, height, centre, width, floor):
    return height * jnp.exp(-(((x - centre) / width) ** 2) / 2) + floor


def many_curves(kind: str, count: int) -> tuple:
    """Return the arguments of `curve_fit`, and the names that the curves share."""
    random = np.random.default_rng(0)

    def own(low: float, high: float) -> np.ndarray:
        return random.uniform(low, high, (count, 1))

    if kind == "peaks":
        x = np.linspace(-4, 4, 40)
        y = peak(x, own(50, 150), own(-1, 1), 1, own(5, 15)) + random.normal(0, 3, (count, 40))
        return (peak, x, np.asarray(y), [80, 0, 1.5, 5]), {}, ["width"]
    t = np.linspace(-3, 30, 525)
    means = lifetimes(t, own(200, 600), own(50, 200), own(2, 6), own(-0.2, 0.2), 1.7, 8, 0.2)
    given = lifetimes, t, random.poisson(means), [300, 100, 3, 0, 1.2, 6, 0.15]
    return given, {"likelihood": "poisson"}, ["short", "long", "rise"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peaks", type=int, nargs="*", default=[1000, 10_000, 100_000])
    parser.add_argument("--lifetimes", type=int, nargs="*", default=[3000])
    options = parser.parse_args()
    print_machine()
    rows = []
    for kind, counts in vars(options).items():
        for count in counts:
            given, keywords, shared = many_curves(kind, count)
            (alone, each), (together, fit) = (
                fastest(lambda: rpss.curve_fit(*given, **keywords, shared=names), 1)  # noqa: B023
                for names in (None, shared)
            )
            calls = f"{fit.nfev / count:.0f} / {each.nfev.mean():.0f}"
            rows.append([kind, f"{count:,}", calls, f"{together:.2g} / {alone:.2g}", fit.status])
    header = ["kind", "curves", "evaluations of each", "seconds", "status"]
    print_table("Shared / independent, once compiled", header, rows)


if __name__ == "__main__":
    main()
