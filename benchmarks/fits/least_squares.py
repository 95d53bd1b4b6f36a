"""Least squares beside its peers: the spots in float32, and the dose-response curves."""

import argparse
import concurrent.futures
import functools
import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.common import fastest, print_machine, print_table, timed
from benchmarks.fits import dose_response, spots
from rpss_jax._jax.native import native

_BLOCK, _ITERATIONS = 32, 5


def _solved(matrix: list, vector: list) -> list:
    """Gaussian elimination, written out on rows of lanes."""
    size = len(vector)
    for pivot, row in itertools.combinations(range(size), 2):
        share = matrix[pivot][row] / matrix[pivot][pivot]
        matrix[row] = [
            mine - share * its for mine, its in zip(matrix[row], matrix[pivot], strict=True)
        ]
        vector[row] -= share * vector[pivot]
    for row in reversed(range(size)):
        known = sum(matrix[row][at] * vector[at] for at in range(row + 1, size))
        vector[row] = (vector[row] - known) / matrix[row][row]
    return vector


def bare_steps(counts, x):
    """Levenberg-Marquardt for a fixed count of steps: no bounds, no verdict, no errors."""

    def residuals(x):
        return spots.model(spots.PIXELS[..., None], *x) - counts

    def iterate(_, state):
        x, centre, damping = state
        steps = 1e-3 * jnp.abs(x)
        rows = [(residuals(x.at[at].add(steps[at])) - centre) / steps[at] for at in range(len(x))]
        rows = lax.optimization_barrier(rows)
        normal = [[(one * other).sum(0) for other in rows] for one in rows]
        normal, slopes = lax.optimization_barrier((normal, [(row * centre).sum(0) for row in rows]))
        for at in range(len(x)):
            normal[at][at] *= 1 + damping
        trial = x - jnp.stack(_solved(normal, slopes))
        found = residuals(trial)
        gains = (found**2).sum(0) < (centre**2).sum(0)
        damping *= jnp.where(gains, 0.1, 10)
        return jnp.where(gains, trial, x), jnp.where(gains, found, centre), damping

    return lax.fori_loop(0, _ITERATIONS, iterate, (x, residuals(x), jnp.full_like(x[0], 1e-3)))[0]


def _bare(counts, starts):
    blocks = (each.reshape(-1, _BLOCK, each.shape[1]).swapaxes(1, 2) for each in (counts, starts))
    return lax.map(lambda pair: bare_steps(*pair), tuple(blocks)).swapaxes(1, 2).reshape(-1, 5)


@functools.cache
def _bare_program():
    return jax.jit(native(_bare), compiler_options={"xla_cpu_experimental_ynn_fusion_type": ""})


def bare(counts, starts):
    """On every core, and as one native function, as ours is."""
    parts = (np.split(each, 16) for each in (counts, starts))
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        return np.concatenate(
            list(pool.map(lambda *part: np.asarray(_bare_program()(*part)), *parts))
        )


@functools.partial(jax.jit, static_argnames="block")
def by_optimistix(counts, starts, block=1024):
    import optimistix

    def fit(pair):
        solver = optimistix.LevenbergMarquardt(rtol=1e-3, atol=1e-1)
        residuals = lambda x, counts: spots.residuals(x, counts)  # noqa: E731
        return optimistix.least_squares(
            residuals, solver, pair[1], pair[0], max_steps=20, throw=False
        ).value

    return lax.map(fit, (counts, starts), batch_size=block)


def race_on_spots() -> None:
    counts, starts, truth = spots.make_spots(2**17)
    lowest, rows = spots.lowest_losses(counts[:8192], truth[:8192]), []
    for name, size, fit in [
        ("`least_squares_batch`", None, lambda *given: spots.least_squares(*given).x),
        ("the same, `jac=True`", None, lambda *given: spots.least_squares(*given, jac=True).x),
        ('`minimize_batch`, `"pss"`', 2**15, lambda *given: spots.fit(*given).x),
        ("a bare Levenberg-Marquardt", None, bare),
        ("optimistix's Levenberg-Marquardt", 2**13, by_optimistix),
    ]:
        seconds, x = fastest(functools.partial(fit, counts[:size], starts[:size]))
        right = np.mean(spots.exact_losses(x[:8192], counts[:8192]) < lowest * 1.001)
        rows.append([name, f"{len(x) / seconds:,.0f}", f"{right:.2%}"])
    print_table("The spots", ["solver", "fits a second", "right"], rows)


def race_on_curves(every: int) -> None:
    curves, rows = dose_response.load(), []
    for box in dose_response.UPPER:
        loop = functools.partial(map, functools.partial(dose_response.scipy_fit, box=box))
        slow, theirs = timed(lambda loop=loop: [2 * each.cost for each in loop(curves[::every])])
        for x64 in (False, True):
            with jax.enable_x64(x64):
                seconds, fits = fastest(
                    functools.partial(dose_response.least_squares, curves, box), 1
                )
            pairs = zip(np.asarray(fits.x, float)[::every], curves[::every], strict=True)
            ratios = np.array([dose_response.loss(*pair, np) for pair in pairs]) / theirs
            shares = (f"{np.mean(each):.1%}" for each in (ratios <= 1.001, ratios < 0.99))
            rows.append([box, fits.x.dtype, *shares, f"{slow * every / seconds:.0f}"])
    header = ["box", "dtype", "no worse", "better", "× a SciPy loop"]
    print_table("The dose-response curves", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=3, help="compare every so many-th curve")
    every = parser.parse_args().every
    print_machine()
    race_on_spots()
    race_on_curves(every)


if __name__ == "__main__":
    main()
