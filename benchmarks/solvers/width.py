"""Steps, one after another, when a step may evaluate many points, as on a GPU.

The peers have a population of that width, and are restarted when they stop.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from scipy import optimize

import rpss_jax as rpss
from benchmarks.common import print_table

HALF_WIDTH, TARGET, MOST_STEPS = 5, 1e-6, 1000
FORMULAS: dict[str, Callable] = {
    "Rastrigin": lambda z: (z**2 + 10 - 10 * np.cos(2 * np.pi * z)).sum(-1),
    "Rosenbrock": lambda z: optimize.rosen(z.T + 1),
    "ellipsoid": lambda z: (np.logspace(0, 6, z.shape[1]) * z**2).sum(-1),
    "Ackley": lambda z: (
        20
        - 20 * np.exp(-0.2 * np.sqrt((z**2).mean(-1)))
        + np.e
        - np.exp(np.cos(2 * np.pi * z).mean(-1))
    ),
    "absolute values": lambda z: abs(z).sum(-1),
}
ROWS = [("Rastrigin", 10), *itertools.product(FORMULAS, [20])]


def rotated(name: str, size: int, seed: int) -> Callable:
    random = np.random.default_rng([seed, size])
    turn, centre = np.linalg.qr(random.normal(size=(size, size)))[0], random.uniform(-4, 4, size)
    return lambda points: FORMULAS[name]((points - centre) @ turn)


def ours(fun: Callable, size: int, width: int, seed: int) -> Iterator[float]:
    """The lowest value of each step, and likewise for the peers."""
    solver, upper = rpss.RPSS(candidates=width), np.full(size, float(HALF_WIDTH))
    state = solver.init(lower=-upper, upper=upper, seed=seed)
    while True:
        values = fun(np.asarray(solver.ask(state)))
        state = solver.tell(state, values)
        yield values.min()


def pycma(fun: Callable, size: int, width: int, seed: int) -> Iterator[float]:
    """Without bounds, which at this width slow it greatly."""
    import cma

    random = np.random.default_rng(seed)
    while True:
        options = {"popsize": width, "seed": random.integers(1, 2**31), "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(random.uniform(-4, 4, size), 2, options)
        while not strategy.stop():
            points = strategy.ask()
            values = fun(np.array(points))
            strategy.tell(points, values.tolist())
            yield values.min()


def differential_evolution(fun: Callable, size: int, width: int, seed: int) -> Iterator[float]:
    random, lowest = np.random.default_rng(seed), []

    def noted(points: np.ndarray) -> np.ndarray:
        values = fun(points.T)
        lowest.append(values.min())
        return values

    while True:
        optimize.differential_evolution(
            noted,
            [(-HALF_WIDTH, HALF_WIDTH)] * size,
            init=random.uniform(-HALF_WIDTH, HALF_WIDTH, (width, size)),
            callback=lambda intermediate_result: intermediate_result.fun < 1e-8,
            maxiter=MOST_STEPS,
            tol=1e-9,
            polish=False,
            rng=random,
            vectorized=True,
            updating="deferred",
        )
        yield from lowest
        lowest.clear()


SOLVERS = {"rpss-jax": ours, "pycma": pycma, "differential evolution": differential_evolution}


def steps_to(target: float, lowest: Iterator[float], most: int = MOST_STEPS) -> float:
    steps = enumerate(itertools.islice(lowest, most), 1)
    return next((step for step, value in steps if value <= target), np.inf)


def on_bbob(solver: Callable, size: int, width: int, instances: range, most: int) -> str:
    from benchmarks.solvers.bbob_peers import GAPS, Scored

    reached = []
    for function, instance in itertools.product(range(1, 25), instances):
        problem, gaps = Scored(size, function, instance), [np.inf]
        least = problem.targets[-1] - GAPS[-1]
        search = solver(
            lambda x, p=problem, least=least: np.array(list(map(p.value, x))) - least,
            size,
            width,
            instance,
        )
        while len(gaps) <= most and gaps[-1] > GAPS[-1]:
            gaps.append(min(gaps[-1], next(search)))
        marks = [steps for steps in (30, 100, 1000) if steps <= most]
        reached.append([np.mean(gaps[min(steps, len(gaps) - 1)] <= GAPS) for steps in marks])
    return " / ".join(f"{100 * share:.0f}" for share in np.mean(reached, axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--seeds", type=int, default=3, help="or instances of BBOB")
    parser.add_argument("--bbob", type=int, metavar="WIDTH", help="run BBOB at this width instead")
    parser.add_argument("--steps", type=int, default=MOST_STEPS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    solvers, seeds = [SOLVERS[name] for name in options.solvers], range(6, 6 + options.seeds)

    def median(solver: Callable, name: str, size: int) -> str:
        runs = (solver(rotated(name, size, seed), size, 1024, seed) for seed in seeds)
        return f"{np.median([steps_to(TARGET, run, options.steps) for run in runs]):.0f}"

    if options.bbob:
        given = options.bbob, seeds, options.steps
        rows = [[n, *(on_bbob(solver, n, *given) for solver in solvers)] for n in (5, 10, 20)]
        print_table("Targets reached (%) in 30 / 100 / 1,000 steps", ["n", *options.solvers], rows)
    else:
        rows = [[*row, *(median(solver, *row) for solver in solvers)] for row in ROWS]
        print_table("Median steps to 1e-6, 1,024 wide", ["function", "n", *options.solvers], rows)


if __name__ == "__main__":
    main()
