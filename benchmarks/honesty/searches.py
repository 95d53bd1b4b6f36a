"""Does `success` mean a minimum? Problems from outside, in both dtypes, plain and in disguise.

Each solver makes one local run, of at most 1,000(n + 1) evaluations. The peers' verdicts and each
problem's lowest value are saved, and not worked out again.
"""

import argparse
import concurrent.futures
import contextlib
import dataclasses
import functools
import itertools
import json
import multiprocessing
import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np
from scipy import optimize

import rpss_jax as rpss
from benchmarks.common import RESULTS, print_table
from benchmarks.honesty.judge import DISGUISES, Disguised, Verdict, improved, judge
from benchmarks.honesty.problems import Case, cases

DTYPES = {"float32": np.float32, "float64": np.float64}
BUDGET = 10  # times the early one


def run_ours(runs: Sequence[Disguised], solver=rpss.PSS()) -> list[bool]:  # noqa: B008
    """Runs of one size and dtype, in step. Ask and tell let NumPy evaluate in float32."""
    starts, uppers = (np.stack([getattr(run, at) for run in runs]) for at in ("start", "upper"))
    begin = jax.vmap(lambda x0, upper, seed: solver.init(x0, lower=-upper, upper=upper, seed=seed))
    states = jax.jit(begin)(starts, uppers.astype(starts.dtype), np.arange(len(runs)))
    tell = jax.jit(jax.vmap(solver.tell))
    for _ in range(BUDGET * runs[0].early):
        (live,) = np.nonzero(np.asarray(states.status) == rpss.Status.RUNNING)
        if not live.size:
            break
        points, values = np.asarray(solver.ask(states)), np.zeros(len(runs), starts.dtype)
        values[live] = [runs[at](points[at, 0]) for at in live]
        states = tell(states, values)
    return (np.asarray(states.status) == rpss.Status.CONVERGED).tolist()


def nelder_mead(run: Disguised) -> bool:
    options = {"adaptive": True, "maxfev": BUDGET * run.early, "fatol": np.inf}
    options["xatol"] = 1e-8 * np.where(run.start == 0, 1, abs(run.start)).min()
    bounds = optimize.Bounds(-run.upper, run.upper) if np.isfinite(run.upper).all() else None
    start = run.start.astype(float)
    return optimize.minimize(
        run, start, method="Nelder-Mead", bounds=bounds, options=options
    ).success


def bobyqa(run: Disguised) -> bool:
    import nlopt

    search = nlopt.opt(nlopt.LN_BOBYQA, len(run.start))
    search.set_min_objective(lambda y, _: min(run(y), 1e100))
    search.set_lower_bounds(-run.upper)
    search.set_upper_bounds(run.upper)
    search.set_initial_step(0.1 * np.where(run.start == 0, 1, abs(run.start)).astype(float))
    search.set_xtol_rel(1e-10)
    search.set_maxeval(BUDGET * run.early)
    # NLopt documents that a search which rounding ends has mostly found its answer.
    with contextlib.suppress(nlopt.RoundoffLimited):
        search.optimize(run.start.astype(float))
    return search.last_optimize_result() != nlopt.MAXEVAL_REACHED


PEERS = {"Nelder-Mead": nelder_mead, "BOBYQA": bobyqa}


def saved(name: str, compute: Callable[[], object]) -> object:
    file = RESULTS / "honesty" / f"{name}.json"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(compute()))
    return json.loads(file.read_text())


@functools.cache
def lowest(case: Case) -> float:
    def compute() -> float:
        ends = []
        for peer in PEERS.values():
            peer(run := Disguised(case, "plain", np.float64))
            ends.append(improved(case, run.best))
        return min(*ends, improved(case, case.start))

    return saved(case.name, compute)


def verdicts(solver: str, dtype: str, seed: int) -> dict[str, list[Verdict]]:
    jax.config.update("jax_enable_x64", dtype == "float64")
    warnings.simplefilter("ignore", RuntimeWarning)
    pairs = itertools.product(cases(), DISGUISES)
    runs = sorted((Disguised(*pair, DTYPES[dtype], seed) for pair in pairs), key=_size)

    def compute() -> list[dict]:
        if solver in PEERS:
            successes = [bool(PEERS[solver](run)) for run in runs]
        else:
            groups = itertools.groupby(runs, _size)
            successes = [each for _, group in groups for each in run_ours(list(group))]
        judged = zip(runs, successes, strict=True)
        return [dataclasses.asdict(judge(run, said, lowest(run.case))) for run, said in judged]

    found = saved(f"{solver}-{dtype}-{seed}", compute) if solver in PEERS else compute()
    pairs = list(zip(runs, found, strict=True))
    return {
        name: [Verdict(**each) for run, each in pairs if run.disguise == name] for name in DISGUISES
    }


def _size(run: Disguised) -> int:
    return len(run.start)


def cell(found: Sequence[Verdict]) -> str:
    counts = [
        sum(each.solved_early for each in found),
        sum(each.solved for each in found),
        sum(each.success and not each.is_minimum for each in found),
        sum(each.is_minimum and not each.success for each in found),
    ]
    return " / ".join(map(str, counts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="any other moves the starts by 2%%")
    seed, solvers = parser.parse_args().seed, ["rpss-jax", *PEERS]
    with np.errstate(all="ignore"):
        for case in cases():
            lowest(case)
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(2, spawn) as pool:
        pairs = itertools.product(solvers, DTYPES)
        found = {pair: pool.submit(verdicts, *pair, seed) for pair in pairs}
    rows = [
        [disguise, dtype, *(cell(found[name, dtype].result()[disguise]) for name in solvers)]
        for disguise, dtype in itertools.product(DISGUISES, DTYPES)
    ]
    title = f"Of {len(cases())}: solved early / solved / false successes / false failures"
    print_table(title, ["disguise", "dtype", *solvers], rows)


if __name__ == "__main__":
    main()
