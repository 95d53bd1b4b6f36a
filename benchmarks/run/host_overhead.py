"""What `host=True` adds to each tick, in microseconds: `python -m benchmarks.run.host_overhead`."""

import time

import numpy as np

import rpss_jax as rpss

TICKS, REPEATS = 10_000, 5
CASES = [(2, 1, 1), (10, 1, 1), (30, 1, 1), (10, 1, 4), (10, 8, 1)]


def overhead(variables: int, starts: int, candidates: int) -> float:
    """The median over several searches of the time outside `fun`, for each tick."""
    inside = 0.0

    def rastrigin(x: np.ndarray) -> float:
        nonlocal inside
        began = time.perf_counter()
        value = np.sum(x**2 - 10 * np.cos(2 * np.pi * x))
        inside += time.perf_counter() - began
        return value

    seconds = []
    for seed in range(REPEATS + 1):
        inside, began = 0.0, time.perf_counter()
        result = rpss.minimize(
            rastrigin,
            lower=np.full(variables, -4.0),
            upper=6.0,
            method=rpss.RPSS(candidates=candidates),
            starts=starts,
            seed=seed,
            target=-np.inf,
            max_evals=TICKS * starts * candidates,
            host=True,
        )
        ticks = result.nfev / (starts * candidates)
        seconds.append((time.perf_counter() - began - inside) / ticks)
    return 1e6 * float(np.median(seconds[1:]))  # the first search compiles


if __name__ == "__main__":
    print("| variables | starts | candidates | µs a step |\n|---|---|---|---|")
    for case in CASES:
        print("| {} | {} | {} | {:.0f} |".format(*case, overhead(*case)), flush=True)
