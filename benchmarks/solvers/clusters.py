"""Lennard-Jones clusters with `jac=True`, beside basin hopping and restarts of optax's L-BFGS.

A call is the energy with its gradient, in float32. The minima are the Cambridge Cluster Database's.
"""

import argparse
import contextlib
import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import rpss_jax as rpss
from benchmarks.common import print_table, timed

MINIMA = {13: -44.326801, 19: -72.659782, 26: -108.315616, 38: -173.928427, 55: -279.248470}
WITHIN = 1e-3
STEPS, TEMPERATURES = (0.35, 0.5), (0.8, 1.5)  # of basinhopping; the best pair is reported
OPTAX_STARTS, OPTAX_STEPS = 32, 150


class _Over(Exception):
    """The minimum is found, or the budget is spent."""


def energy(x: jax.Array) -> jax.Array:
    axes = x.reshape(-1, 3).T
    same = np.eye(axes.shape[1], dtype=np.float32)
    squares = sum((each[:, None] - each[None, :]) ** 2 for each in axes) + same
    sixth = (1 - same) / (squares * squares * squares)
    return 2 * jnp.sum(sixth * sixth - sixth)


def radius(atoms: int) -> float:
    return 0.55 * atoms ** (1 / 3) + 0.3


def first_points(atoms: int, seed: int, count: int) -> np.ndarray:
    draws = np.random.default_rng([atoms, seed]).uniform(-0.8, 0.8, (count, 3 * atoms))
    return (radius(atoms) * draws).astype(np.float32)


def ours(atoms: int, seeds: int, budget: int, target: float | None, jac: bool = True):
    half = radius(atoms) + 0.5
    return rpss.minimize_batch(
        energy,
        np.concatenate([first_points(atoms, seed, 1) for seed in range(seeds)]),
        lower=-half,
        upper=half,
        jac=jac,
        max_evals=budget,
        target=target,
        seed=np.arange(seeds),
        in_axes={"x0": 0, "seed": 0},
        fuse=True,
    )


def basinhopping(atoms: int, seed: int, budget: int, step: float, temperature: float) -> float:
    """The calls that it needs."""
    both, calls, needed = jax.jit(jax.value_and_grad(energy)), itertools.count(1), [np.inf]

    def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
        (value, gradient), count = jax.device_get(both(x.astype(np.float32))), next(calls)
        if value <= MINIMA[atoms] + WITHIN:
            needed[0] = count
        if needed[0] < np.inf or count >= budget:
            raise _Over
        return float(value), gradient.astype(float)

    # It does far better without the box, into whose corners its first step would throw the atoms.
    local = {"method": "L-BFGS-B", "jac": True}
    with contextlib.suppress(_Over):
        x0 = first_points(atoms, seed, 1)[0]
        optimize.basinhopping(counted, x0, budget, temperature, step, local, rng=seed)
    return needed[0]


@jax.jit
@jax.vmap
def _by_optax(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One descent's energy, and its calls, without those of lanes that only wait."""
    import optax

    solver, both = optax.lbfgs(), optax.value_and_grad_from_state(energy)

    def step(carry: tuple, _: None) -> tuple[tuple, tuple]:
        x, state = carry
        value, gradient = both(x, state=state)
        move, state = solver.update(gradient, state, x, value=value, grad=gradient, value_fn=energy)
        after, calls = (optax.tree.get(state, name) for name in ("value", "num_linesearch_steps"))
        return (x + move, state), (after, jnp.where(after < value, calls, 0))

    values, calls = jax.lax.scan(step, (x, solver.init(x)), length=OPTAX_STEPS)[1]
    return jnp.nanmin(values), 1 + calls.sum()


def restarted_optax(atoms: int, seed: int, budget: int) -> float:
    spent = 0
    for batch in itertools.count():
        values, calls = _by_optax(first_points(atoms, seed + 1000 * batch, OPTAX_STARTS))
        for value, count in zip(values.tolist(), calls.tolist(), strict=True):
            if (spent := spent + count) > budget:
                return np.inf
            if value <= MINIMA[atoms] + WITHIN:
                return spent
    return np.inf


def cell(calls: np.ndarray, seconds: float) -> str:
    median = f"{np.median(calls):,.0f}" if np.median(calls) < np.inf else "-"
    return f"{np.isfinite(calls).sum()} / {median} / {seconds / len(calls):.2g}"


def row(atoms: int, seeds: int, budget: int, solvers: list[str]) -> list[str]:
    def over_seeds(solver, *settings: float) -> tuple[np.ndarray, float]:
        solver(atoms, 0, 1, *settings)  # which compiles
        began = time.perf_counter()
        calls = [solver(atoms, seed, budget, *settings) for seed in range(seeds)]
        return np.array(calls, float), time.perf_counter() - began

    cells = [str(atoms)]
    if "ours" in solvers:
        ours(atoms, seeds, 1, 0.0)
        seconds, found = timed(lambda: ours(atoms, seeds, budget, MINIMA[atoms] + WITHIN))
        cells.append(cell(np.where(found.success, found.nfev, np.inf), seconds))
    if "blind" in solvers:
        found = ours(atoms, seeds, budget, None)
        right = np.sum(found.fun <= MINIMA[atoms] + WITHIN)
        cells.append(f"{right} / {np.median(found.nfev):,.0f}")
    if "basinhopping" in solvers:
        runs = [over_seeds(basinhopping, *pair) for pair in itertools.product(STEPS, TEMPERATURES)]
        cells.append(cell(*min(runs, key=lambda run: np.minimum(run[0], 2 * budget).mean())))
    if "optax" in solvers:
        cells.append(cell(*over_seeds(restarted_optax)))
    return cells


def main() -> None:
    names = ["ours", "blind", "basinhopping", "optax"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--atoms", type=int, nargs="+", choices=MINIMA, default=list(MINIMA))
    parser.add_argument(
        "--solvers", nargs="+", choices=names, default=names, help="blind: no target"
    )
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--budget", type=int, default=150_000)
    options = parser.parse_args()
    solvers = [name for name in names if name in options.solvers]
    rows = [row(atoms, options.seeds, options.budget, solvers) for atoms in options.atoms]
    title = f"Found, of {options.seeds} / median calls / mean seconds"
    print_table(title, ["atoms", *solvers], rows)


if __name__ == "__main__":
    main()
