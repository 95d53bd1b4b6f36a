"""Run every benchmark of speed and memory. Run nothing else meanwhile."""

import subprocess
import sys

BENCHMARKS = (
    "run.first_answer",
    "whole_jobs",
    "fits.fitting",
    "fits.least_squares",
    "solvers.search",
    "run.pipeline",
    "fits.intervals",
    "run.scaling",
    "run.host_overhead",
    "run.speedups",
)

if __name__ == "__main__":
    for name in BENCHMARKS:
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
