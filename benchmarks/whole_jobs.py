"""The whole wait for real jobs, each from a fresh process, beside the tool that people use today.

Imports are left out. JAX is in float32, except for the global fits. REAL_JOBS_DIR names the data's
folder. Each job returns the value that it reached, so that a quick wrong answer shows.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile

import jax

from benchmarks.common import print_machine, print_table, timed
from benchmarks.fits import global_fits
from benchmarks.fits import real_fits as fits
from benchmarks.solvers import real_searches as searches

JOBS = {
    "theophylline, 12 subjects": (fits.theophylline, "lmfit"),
    "impedance": (fits.impedance, "lmfit"),
    "supernovae": (fits.supernovae, "SciPy"),
    "Z bosons, seven intervals": (fits.z_bosons, "iminuit"),
    "131,072 spots": (fits.many_spots, "optimistix"),
    "streak camera, 49 curves": (global_fits.streak, "SciPy, with lstsq"),
    "three contrasts": (global_fits.contrasts, "differential_evolution"),
    "13 atoms": (functools.partial(searches.atoms, 13), "basinhopping"),
    "26 atoms": (functools.partial(searches.atoms, 26), "basinhopping"),
    "Thomson's 150 charges": (searches.thomson, "L-BFGS-B"),
    "20 circles": (searches.circles, "SLSQP, restarted"),
    "an arm's 10,000 poses": (searches.arm, "Levenberg-Marquardt, restarted"),
    "STAT5": (searches.stat5, "pycma"),
}


def in_fresh_process(job: str, side: int, folder: str) -> list[float]:
    environment = {name: value for name, value in os.environ.items() if "_CACHE_" not in name}
    if job.startswith("streak"):  # The peer's small `lstsq` is far quicker on one thread.
        environment["OPENBLAS_NUM_THREADS"] = "1"
    command = [sys.executable, "-m", "benchmarks.whole_jobs", "--only", job, str(side)]
    printed = subprocess.check_output(command, env=environment | {"RPSS_JAX_CACHE": folder})
    return json.loads(printed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--only", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if only := options.only:
        call = JOBS[only[0]][0]()[int(only[1])]
        jax.block_until_ready(jax.device_put(0.0))  # starting the back end is nobody's cost
        first, value = timed(call)
        return print(json.dumps([first, timed(call)[0], float(value)]))
    print_machine()
    rows = []
    for job in options.jobs:
        with tempfile.TemporaryDirectory() as folder:
            empty, on_disk, theirs = (in_fresh_process(job, side, folder) for side in (0, 0, 1))
        ours, its = (empty[0], *on_disk[:2]), theirs[:2]
        cells = [*(f"{each:.3g}" for each in ours), JOBS[job][1], *(f"{each:.3g}" for each in its)]
        rows.append([job, *cells, f"{empty[2]:.6g}", f"{theirs[2]:.6g}"])
    header = ["job", "empty cache", "solvers on disk", "repeated", "peer", "first", "repeated"]
    return print_table("Seconds", [*header, "our value", "its value"], rows)


if __name__ == "__main__":
    main()
