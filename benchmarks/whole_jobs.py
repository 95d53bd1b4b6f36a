"""The whole wait for real jobs, each from a fresh process, beside the tool that people use today.

Imports are left out, and JAX is in its default float32. REAL_JOBS_DIR names the data's folder.
Each job returns the value that it reached, so that a quick wrong answer shows.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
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
from benchmarks import spots
from benchmarks.common import print_machine, print_table, timed
from benchmarks.least_squares import by_optimistix

FOLDER = Path(os.environ.get("REAL_JOBS_DIR", Path(__file__).parents[2] / "shared" / "real-jobs"))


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


def atoms(count: int = 13, lowest: float = -44.3268) -> tuple:
    def energy(x):
        places, (first, second) = x.reshape(-1, 3), np.triu_indices(count, 1)
        sixth = jnp.sum((places[first] - places[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(sixth * (sixth - 1))

    reach, goal = 0.55 * count ** (1 / 3) + 0.3, lowest + 0.01
    start = np.random.default_rng(0).uniform(-0.8 * reach, 0.8 * reach, 3 * count)
    box, compiled = (
        {"lower": -reach - 0.5, "upper": reach + 0.5},
        jax.jit(jax.value_and_grad(energy)),
    )

    def peer():
        local = {"method": "L-BFGS-B", "jac": True}
        return optimize.basinhopping(
            lambda x: [np.asarray(each, float) for each in compiled(x)],
            start,
            niter=1000,
            minimizer_kwargs=local,
            callback=lambda _, value, __: bool(value < goal),
            rng=0,
        ).fun

    return lambda: rpss.minimize(energy, start, **box, jac=True, target=goal).fun, peer


def many_spots() -> tuple:
    counts, starts, _ = spots.make_spots(2**17)

    def peer():
        return spots.exact_losses(by_optimistix(counts, starts)[:1024], counts[:1024]).mean()

    return lambda: np.mean(np.asarray(spots.least_squares(counts, starts).fun)[:1024]), peer


JOBS = {
    "theophylline, 12 subjects": (theophylline, "lmfit"),
    "impedance": (impedance, "lmfit"),
    "supernovae": (supernovae, "SciPy"),
    "Z bosons, seven intervals": (z_bosons, "iminuit"),
    "13 atoms, with the gradient": (atoms, "basinhopping"),
    "131,072 spots": (many_spots, "optimistix"),
}


def in_fresh_process(job: str, side: int, folder: str) -> list[float]:
    environment = {name: value for name, value in os.environ.items() if "_CACHE_" not in name}
    command = [sys.executable, "-m", "benchmarks.whole_jobs", "--only", job, str(side)]
    printed = subprocess.check_output(command, env=environment | {"RPSS_JAX_CACHE": folder})
    return json.loads(printed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs=2, help=argparse.SUPPRESS)
    if only := parser.parse_args().only:
        call = JOBS[only[0]][0]()[int(only[1])]
        jax.block_until_ready(jax.device_put(0.0))  # starting the back end is nobody's cost
        first, value = timed(call)
        return print(json.dumps([first, timed(call)[0], float(value)]))
    print_machine()
    rows = []
    for job, (_, peer) in JOBS.items():
        with tempfile.TemporaryDirectory() as folder:
            empty, on_disk, theirs = (in_fresh_process(job, side, folder) for side in (0, 0, 1))
        ours, its = (empty[0], *on_disk[:2]), theirs[:2]
        cells = [*(f"{each:.3g}" for each in ours), peer, *(f"{each:.3g}" for each in its)]
        rows.append([job, *cells, f"{empty[2]:.6g}", f"{theirs[2]:.6g}"])
    header = ["job", "empty cache", "solvers on disk", "repeated", "peer", "first", "repeated"]
    return print_table("Seconds", [*header, "our value", "its value"], rows)


if __name__ == "__main__":
    main()
