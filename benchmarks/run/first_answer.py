"""The wait for a first answer, and for the next after an edit, from fresh processes.

The unit is the first fit of optimistix's Levenberg-Marquardt. Imports are left out.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import rpss_jax as rpss
from benchmarks.common import print_machine, print_table, timed

TIMES = np.linspace(0, 4, 37)
GUESS = np.array([2.0, 1.0, 0.5])
BOX = {"lower": np.full(4, -5.0), "upper": np.full(4, 5.0)}
KINDS = {
    "plain": {},
    "constraints": {"inequalities": lambda x: jnp.sum(x * x) - 3},
    "integers": {"integrality": [True, True, False, False]},
    "both": {"inequalities": lambda x: jnp.sum(x * x) - 3, "integrality": [True] * 2 + [False] * 2},
}


def edited(value: jax.Array) -> jax.Array:
    """With operations that no cache knows. A number would be passed as data; a power is not."""
    return value + 1e-30 * jnp.tanh(value) ** int(np.random.default_rng().integers(2, 1000))


def model(t, height, rate, floor):
    return edited(height * jnp.exp(-rate * t) + floor)


def curves(*shape: int) -> np.ndarray:
    noise = np.random.default_rng(0).normal(0, 0.05, (*shape, len(TIMES)))
    return 3 * np.exp(-1.3 * TIMES) + 0.4 + noise


def _seconds(call) -> float:
    seconds, result = timed(call)
    assert np.mean(result.success) > 0.999, result
    return seconds


def fit(y: np.ndarray) -> float:
    return _seconds(lambda: rpss.curve_fit(model, TIMES[: y.shape[-1]], y, GUESS))


def search(kind: str) -> float:
    def bumpy(x):
        return edited(jnp.sum((x - 1) ** 2 + 3 * jnp.sin(3 * (x - 1)) ** 2))

    return _seconds(lambda: rpss.minimize(bumpy, **BOX, **KINDS[kind]))


def unit() -> list[float]:
    import optimistix

    def residuals(p, y):
        return model(TIMES, *p) - y

    solver, y = optimistix.LevenbergMarquardt(rtol=1e-5, atol=1e-5), curves()
    return [timed(lambda: optimistix.least_squares(residuals, solver, GUESS, y).value)[0]]


CASES = {
    "unit": unit,
    "fit": lambda: [fit(curves()), fit(curves()), fit(curves()[:30])],
    "many": lambda: [fit(curves(100_000))],
    **{kind: lambda kind=kind: [search(kind), search(kind)] for kind in KINDS},
}


def in_fresh_process(case: str, folder: str) -> list[float]:
    environment = {name: value for name, value in os.environ.items() if "_CACHE_" not in name}
    command = [sys.executable, "-m", "benchmarks.run.first_answer", "--only", case]
    return json.loads(
        subprocess.check_output(command, env=environment | {"RPSS_JAX_CACHE": folder})
    )


def one_turn(cases: list[str]) -> dict[str, float]:
    waits = {}
    with tempfile.TemporaryDirectory() as folder:
        waits["optimistix's first fit"] = in_fresh_process("unit", folder)[0]
        for case in cases:
            first, *later = in_fresh_process(case, folder)
            name = {"fit": "a fit", "many": "100,000 fits"}.get(case, f"a search, {case}")
            waits[f"{name}: with an empty cache"] = first
            waits |= zip(
                [f"{name}: after an edit", f"{name}: with fewer points"], later, strict=False
            )
            if later:
                waits[f"{name}: a new process"] = in_fresh_process(case, folder)[0]
    return waits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES)[1:])
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--only", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.only:
        jax.block_until_ready(jax.device_put(0.0))  # starting the back end is nobody's cost
        return print(json.dumps(CASES[options.only]()))
    print_machine()
    turns = [one_turn(options.cases) for _ in range(options.turns)]
    waits = {name: statistics.median(turn[name] for turn in turns) for name in turns[0]}
    first = next(iter(waits.values()))
    rows = [[name, f"{seconds:.2f}", f"{seconds / first:.2f}"] for name, seconds in waits.items()]
    return print_table("The wait", ["", "seconds", "units"], rows)


if __name__ == "__main__":
    main()
