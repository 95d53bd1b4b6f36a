"""Evaluations to reach BBOB's targets, beside pycma and SciPy.

Runs are saved as they end, and a saved run is not repeated; `--again` forgets ours.
"""

import argparse
import itertools
import json
from collections.abc import Callable, Sequence
from unittest import mock

import jax
import numpy as np

import rpss_jax as rpss
from benchmarks.common import RESULTS, print_table
from benchmarks.solvers.bbob_peers import (
    EVALUATIONS_PER_VARIABLE,
    GAPS,
    HALF_WIDTH,
    PEERS,
    Scored,
    run_peer,
)
from rpss_jax._solvers.descent import crawl
from rpss_jax._solvers.descent.restartable import Restartable
from rpss_jax._solvers.restarts.driver import Restarts
from rpss_jax.neighbourhoods import anywhere, nearby, sweep
from rpss_jax.problems import Problem, get

SIZES, FUNCTIONS, BUDGETS = (2, 5, 10, 20), range(1, 25), (100, 1_000, 10_000)
GROUPS = {
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal, with a funnel": range(15, 20),
    "multimodal, without": range(20, 25),
}


class ShrinkingAll(Restartable):
    def _regroup(self, lane, space):
        with mock.patch.object(crawl, "_shrink_count", lambda size, key: size):
            return super()._regroup(lane, space)


class WholeShrink(rpss.RPSS):
    """A shrink moves every vertex but the best, as Nelder and Mead's does."""

    def _descent(self, candidates):
        return ShrinkingAll(candidates=candidates, jitter=self.jitter, model=self.model)


WITHOUT = {
    "the model": rpss.RPSS(model=False),
    "the model and the jitter": rpss.RPSS(model=False, jitter=0.0),
    "the model and the partial shrink": WholeShrink(model=False),
    "the line's jitter": rpss.RPSS(jitter=0.0),
    "the partial shrink": WholeShrink(),
    "CMA-ES": rpss.RPSS(cloud_share=0.0),
    "sampling before a restart": rpss.RPSS(samples=1),
    "sweeps": rpss.RPSS(neighbourhoods=(nearby, anywhere)),
    "restarts nearby": rpss.RPSS(neighbourhoods=(sweep, anywhere)),
    "restarts anywhere": rpss.RPSS(neighbourhoods=(sweep, nearby)),
    "abandoning descents": rpss.RPSS(give_up=0.0),
}
OURS = "rpss-jax"
SAVED = RESULTS / "bbob.jsonl"

Runs = dict[tuple[str, int, int, int], list[int]]  # solver, size, function, instance


def run_ours(
    solver: rpss.RPSS, size: int, cases: Sequence[tuple[int, int]], budget: int, seed: int = 0
) -> list[list[int]]:
    """One start from a random point for each (function, instance), all in one batch."""
    problems = [Scored(size, function, instance) for function, instance in cases]
    rpss.minimize_batch(
        lambda x, index: problems[index].value(x),
        args=(np.arange(len(problems)),),
        lower=np.full(size, -HALF_WIDTH),
        upper=np.full(size, HALF_WIDTH),
        target=[problem.targets[-1] for problem in problems],
        in_axes={"target": 0},
        starts=1,
        method=solver,
        seed=seed,
        max_evals=budget * size,
        host=True,
    )
    return [problem.hits for problem in problems]


def shares(runs: Sequence[list[int]], size: int, budgets: Sequence[int] = BUDGETS) -> list[float]:
    """The percentage of all targets that are reached within each budget."""
    hits = np.concatenate([*runs, []])
    return [100 * np.sum(hits <= budget * size) / (len(runs) * len(GAPS)) for budget in budgets]


def collect(solvers: Sequence[str], instances: Sequence[int], again: bool) -> Runs:
    RESULTS.mkdir(exist_ok=True)
    lines = [json.loads(line) for line in SAVED.read_text().splitlines()] if SAVED.exists() else []
    runs = {tuple(line.values())[:4]: line["hits"] for line in lines}
    for solver, size in itertools.product(solvers, SIZES):
        cases = list(itertools.product(FUNCTIONS, instances))
        if not (again and solver == OURS):
            cases = [case for case in cases if (solver, size, *case) not in runs]
        if not cases:
            continue
        print(f"{solver}, n = {size}: {len(cases)} runs", flush=True)
        if solver == OURS:
            found = run_ours(rpss.RPSS(), size, cases, EVALUATIONS_PER_VARIABLE)
        else:
            found = (run_peer(solver, size, *case) for case in cases)
        for (function, instance), hits in zip(cases, found, strict=True):
            runs[solver, size, function, instance] = hits
            line = {"solver": solver, "size": size, "function": function, "instance": instance}
            with SAVED.open("a") as file:
                print(json.dumps(line | {"hits": hits}), file=file)
    return runs


def report(runs: Runs, solvers: Sequence[str], instances: Sequence[int]) -> None:
    def of(solver: str, size: int, functions: Sequence[int] = FUNCTIONS) -> list[list[int]]:
        return [runs[solver, size, *case] for case in itertools.product(functions, instances)]

    def cell(values: Sequence[float], digits: int) -> str:
        return " / ".join(f"{value:.{digits}f}" for value in values)

    rows = [[size, *(cell(shares(of(name, size), size), 1) for name in solvers)] for size in SIZES]
    print_table("Targets reached (%) within 100n / 1,000n / 10,000n", ["n", *solvers], rows)
    rows = [
        [group, size, *(cell(shares(of(name, size, members), size), 0) for name in solvers)]
        for group, members in GROUPS.items()
        for size in (5, 20)
    ]
    print_table("The same, by group of functions", ["group", "n", *solvers], rows)
    if len(solvers) > 1:  # the figure is a comparison
        draw(of, solvers)


def draw(of: Callable[[str, int], list[list[int]]], solvers: Sequence[str]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 6.5), layout="constrained")
    budgets = np.geomspace(1, EVALUATIONS_PER_VARIABLE, 120)
    colours = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#555555"]
    styles = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))]
    for axes, size in zip(figure.subplots(2, 2, sharey=True).flat, SIZES, strict=True):
        for name, colour, style in zip(solvers, colours, styles, strict=False):
            reached = shares(of(name, size), size, budgets)
            axes.semilogx(budgets, reached, label=name, color=colour, linestyle=style)
        axes.set(title=f"n = {size}", xlabel="evaluations / n", ylabel="targets reached (%)")
        axes.set(xlim=(1, budgets[-1]), ylim=(0, 100))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(RESULTS / "bbob.png", dpi=80)


def over_seeds(instances: Sequence[int], size: int = 2, seeds: int = 20) -> None:
    """Short runs in few variables owe much to luck, so these are repeated."""
    cases, budgets = list(itertools.product(FUNCTIONS, instances)), BUDGETS[:2]
    runs = (run_ours(rpss.RPSS(), size, cases, budgets[-1], seed) for seed in range(seeds))
    found = np.array([shares(hits, size, budgets) for hits in runs])
    rows = [
        [f"{budget:,}n", *(f"{each:.1f}" for each in (cell.mean(), cell.min(), cell.max()))]
        for budget, cell in zip(budgets, found.T, strict=True)
    ]
    print_table(f"n = {size}, over {seeds} seeds", ["within", "mean", "lowest", "highest"], rows)


class Unshared(Restarts):
    _shares = False


def to_target(solver: rpss.RPSS, problem: Problem, runs: int = 100, starts: int = 1) -> str:
    """The mean evaluations to the paper's target, and how many runs never reach it."""
    result = rpss.minimize_batch(
        problem.fun,
        lower=problem.lower,
        upper=problem.upper,
        target=problem.target,
        seed=np.arange(runs),
        in_axes={"seed": 0},
        starts=starts,
        method=solver,
    )
    failures = np.sum(~result.success)
    return f"{result.nfev.mean():,.0f}" + (f" ({failures} fail)" if failures else "")


def ablate(instances: Sequence[int]) -> None:
    jax.config.update("jax_enable_x64", True)
    sizes, budgets = (2, 5, 10), (100, 1_000)
    cases = list(itertools.product(FUNCTIONS, instances))
    rows = []
    for idea, solver in {"nothing": rpss.RPSS(), **WITHOUT}.items():
        found = [
            shares(run_ours(solver, size, cases, budgets[-1]), size, budgets) for size in sizes
        ]
        counts = [to_target(solver, get(name)) for name in ("hartmann6", "rosenbrock")]
        rows.append([idea, *(f"{small:.1f} / {large:.1f}" for small, large in found), *counts])
    header = ["without", *(f"n = {size}" for size in sizes), "H6", "RO10"]
    print_table("Targets reached (%) within 100n / 1,000n; evaluations to the target", header, rows)
    rastrigin = get("rastrigin", 20).moved(0)
    apart = Unshared(local=rpss.RPSS()._descent(1), watches=False)
    shared, alone = (to_target(solver, rastrigin, 20, 8) for solver in (rpss.RPSS(), apart))
    print(f"\nEight starts on Rastrigin, n = 20: {shared} evaluations as a team, {alone} apart.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, nargs=2, default=(6, 15), help="first and last")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--again", action="store_true")
    parser.add_argument("--ablate", action="store_true", help="what each idea adds")
    options = parser.parse_args()
    instances = range(options.instances[0], options.instances[1] + 1)
    if options.ablate:
        ablate(instances)
    else:
        solvers = [OURS] if options.no_peers else [OURS, *PEERS]
        report(collect(solvers, instances, options.again), solvers, instances)
        over_seeds(instances)


if __name__ == "__main__":
    main()
