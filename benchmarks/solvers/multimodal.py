"""The default search beside independent descents, basin hopping and CMA-ES, at equal evaluations.

A cell is the share of all pairs of seeds in which the default ends lower, with a tie as a half.
Values within 1e-4 of each other, relative, are tied. With `--policies`, it instead trains two
control policies beside evosax's Sep-CMA-ES.
"""

import argparse
import contextlib
import functools

import jax
import numpy as np
from scipy import optimize

import rpss_jax as rpss
from benchmarks.common import print_table
from benchmarks.solvers.multimodal_problems import PROBLEMS, TUNED, Problem, policy

POLICY_BUDGET, POPULATION = 6400, 32


class _Spent(Exception):
    """The budget is spent."""


def ours(problem: Problem, seeds: range, method="rpss") -> rpss.Result:
    starts = np.array([problem.start(np.random.default_rng(seed)) for seed in seeds])
    box = {"lower": problem.lower, "upper": problem.upper} if problem.has_box else {}
    return rpss.minimize_batch(
        problem.fun,
        starts,
        **box,
        jac=problem.has_gradient,
        max_evals=problem.budget,
        method=method,
        seed=np.array(seeds),
        in_axes={"x0": 0, "seed": 0},
        fuse=True,
    )


def _local(problem: Problem) -> dict:
    bounds = optimize.Bounds(problem.lower, problem.upper) if problem.has_box else None
    return {"method": "L-BFGS-B", "jac": problem.has_gradient or None, "bounds": bounds}


def independent_descents(fun, problem: Problem, random) -> None:
    optimize.minimize(fun, problem.start(random), **_local(problem))


def basin_hopping(fun, problem: Problem, random) -> None:
    def step(x):
        return x + 0.15 * (problem.upper - problem.lower) * random.uniform(-1, 1, len(x))

    options = {"minimizer_kwargs": _local(problem), "take_step": step, "rng": random}
    optimize.basinhopping(fun, problem.start(random), problem.budget, **options)


def cma_es(fun, problem: Problem, random) -> None:
    import cma

    options = {"CMA_stds": problem.upper - problem.lower, "verbose": -9}
    options |= {"seed": int(random.integers(1, 2**31))}
    options |= {"bounds": [problem.lower, problem.upper]} if problem.has_box else {}
    value = (lambda x: fun(x)[0]) if problem.has_gradient else fun
    cma.fmin2(value, lambda: problem.start(random), 0.25, options, restarts=9)


PEERS = {"independent": independent_descents, "hopping": basin_hopping, "CMA-ES": cma_es}


def theirs(peer, problem: Problem, seeds: range) -> np.ndarray:
    """Return the lowest value that each seed of a peer reaches, restarted until the budget ends."""
    compiled = jax.jit(jax.value_and_grad(problem.fun) if problem.has_gradient else problem.fun)

    def lowest(seed: int) -> float:
        values, random = [], np.random.default_rng(seed)

        def counted(x):
            if len(values) == problem.budget:
                raise _Spent
            found = compiled(np.asarray(x))
            values.append(float(found[0] if problem.has_gradient else found))
            return (values[-1], np.asarray(found[1])) if problem.has_gradient else values[-1]

        with contextlib.suppress(_Spent):
            while True:
                peer(counted, problem, random)
        return np.nanmin(values)

    return np.array([lowest(seed) for seed in seeds])


def share_won(mine: np.ndarray, others: np.ndarray) -> float:
    gaps = others[None, :] - np.asarray(mine)[:, None]
    return float(np.mean(np.where(abs(gaps) <= 1e-4 * abs(others), 0.5, gaps > 0)))


def sep_cma_es(cost, weights: jax.Array, seed: jax.Array) -> jax.Array:
    from evosax.algorithms import Sep_CMA_ES

    strategy = Sep_CMA_ES(population_size=POPULATION, solution=np.zeros(len(weights), np.float32))
    settings = strategy.default_params.replace(std_init=0.2)

    def generation(state, key):
        points, state = strategy.ask(key, state, settings)
        values = jax.vmap(cost)(points)
        return strategy.tell(key, points, values, state, settings)[0], values.min()

    keys = jax.random.split(jax.random.key(seed), POLICY_BUDGET // POPULATION)
    return jax.lax.scan(generation, strategy.init(keys[0], weights, settings), keys)[1].min()


def compare_policies(seeds: range) -> None:
    rows = []
    for hidden in [(16,), (32, 32)]:
        cost = policy(hidden, 0)[0]
        weights = np.array([policy(hidden, seed)[1] for seed in seeds], np.float32)
        mine = rpss.minimize_batch(cost, weights, in_axes={"x0": 0}, max_evals=POLICY_BUDGET).fun
        compiled = jax.jit(functools.partial(sep_cma_es, cost))
        peer = list(map(compiled, weights, seeds))
        rows.append([weights.shape[1], f"{np.median(mine):.3f}", f"{np.median(peer):.3f}"])
    print_table("Median cost", ["weights", "rpss-jax", "Sep-CMA-ES"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 110), help="first and end")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--policies", action="store_true")
    options = parser.parse_args()
    seeds = range(*options.seeds)
    if options.policies:
        compare_policies(seeds)
        return
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name in options.problems:
        problem = PROBLEMS[name]()
        found = ours(problem, seeds).fun
        shares = [share_won(found, theirs(PEERS[peer], problem, seeds)) for peer in options.peers]
        label = name + " (tuned on)" * (name in TUNED)
        rows.append([label, f"{problem.budget:,}", *(f"{share:.0%}" for share in shares)])
    print_table("Pairs of seeds won", ["problem", "evaluations", *options.peers], rows)


if __name__ == "__main__":
    main()
