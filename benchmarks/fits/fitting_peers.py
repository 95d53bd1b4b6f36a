"""The peers of the fitting race. Each maps spectra and one setting to the losses it reached."""

import concurrent.futures
import functools
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import nlopt
import numpy as np
import optimistix
from evosax.algorithms import CMA_ES
from jax import lax
from scipy import optimize
from tensorflow_probability.substrates import jax as tfp

from benchmarks.fits.fitting_problem import START, STEP, residuals, robust_loss, squared_loss

ON_CPU = jax.default_backend() == "cpu"
BLOCKS = (16, 64, 256, 1024) if ON_CPU else (1024, 8192, 32768)


def in_blocks(fit: Callable, block: int, spectra: np.ndarray, setting: float) -> np.ndarray:
    """`fit`, vmapped over blocks of this size, on every core, as our own lanes are."""
    run = _compiled(fit, block)
    # A factorization has threads of its own, and deadlocks if ours hold every core.
    threaded = ON_CPU and fit not in (evosax_cma_es, optimistix_levenberg_marquardt)
    workers = min(os.cpu_count() or 1, len(spectra) // block) if threaded else 1
    blocks = spectra.reshape(-1, block, spectra.shape[1])
    parts = np.array_split(blocks, min(len(blocks), 4 * workers))  # a quick core takes more
    with concurrent.futures.ThreadPoolExecutor(workers) as pool:
        return np.concatenate(list(pool.map(lambda part: np.ravel(run(part, setting)), parts)))


@functools.cache
def _compiled(fit: Callable, block: int) -> Callable:
    def run(blocks, setting):
        return lax.map(lambda spectra: jax.vmap(fit, (0, None))(spectra, setting), blocks)

    # The same wide vectors that rpss-jax asks XLA for.
    return jax.jit(run, compiler_options={"xla_cpu_prefer_vector_width": 512} if ON_CPU else None)


def objective_alone(spectrum, evaluations):
    def evaluate(_, x):
        return x + 1e-12 * robust_loss(x, spectrum)

    return lax.fori_loop(0, evaluations, evaluate, jnp.asarray(START))[0]


def tfp_nelder_mead(spectrum, tolerance):
    return tfp.optimizer.nelder_mead_minimize(
        lambda x: robust_loss(x, spectrum),
        initial_vertex=jnp.asarray(START),
        step_sizes=jnp.full(4, STEP),
        func_tolerance=tolerance,
        position_tolerance=tolerance,
        max_iterations=500,
    ).objective_value


def optimistix_bfgs(spectrum, tolerance):
    solver = optimistix.BFGS(rtol=tolerance, atol=tolerance)
    found = optimistix.minimise(
        robust_loss, solver, jnp.asarray(START), spectrum, max_steps=200, throw=False
    )
    return robust_loss(found.value, spectrum)


def optimistix_levenberg_marquardt(spectrum, tolerance):
    solver = optimistix.LevenbergMarquardt(rtol=tolerance, atol=tolerance)
    found = optimistix.least_squares(
        residuals, solver, jnp.asarray(START), spectrum, max_steps=100, throw=False
    )
    return squared_loss(found.value, spectrum)


@functools.cache
def _strategy() -> tuple[CMA_ES, object]:
    with jax.ensure_compile_time_eval():
        strategy = CMA_ES(population_size=8, solution=jnp.asarray(START))
        return strategy, strategy.default_params.replace(std_init=jnp.asarray(STEP))


def evosax_cma_es(spectrum, generations):
    (strategy, parameters), key = _strategy(), jax.random.key(0)

    def generation(index, state):
        own = jax.random.fold_in(key, index)
        points, state = strategy.ask(own, state, parameters)
        values = jax.vmap(robust_loss, (0, None))(points, spectrum)
        return strategy.tell(own, points, values, state, parameters)[0]

    state = strategy.init(key, jnp.asarray(START), parameters)
    return lax.fori_loop(0, generations, generation, state).best_fitness


@np.errstate(divide="ignore")
def scipy_nelder_mead(spectra: np.ndarray, tolerance: float) -> np.ndarray:
    simplex = np.vstack([START, START + STEP * np.eye(4)])
    options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": tolerance}
    return np.array(
        [
            optimize.minimize(robust_loss, START, (row, np), "Nelder-Mead", options=options).fun
            for row in spectra
        ]
    )


@np.errstate(divide="ignore")  # a simplex may land on a width of zero
def nlopt_nelder_mead(spectra: np.ndarray, tolerance: float) -> np.ndarray:
    losses = []
    for spectrum in spectra:
        solver = nlopt.opt(nlopt.LN_NELDERMEAD, 4)
        solver.set_min_objective(lambda x, _, spectrum=spectrum: robust_loss(x, spectrum, np))
        solver.set_initial_step(STEP)
        solver.set_ftol_abs(tolerance)
        solver.set_maxeval(2000)
        solver.optimize(START)
        losses.append(solver.last_optimum_value())
    return np.array(losses)
