"""The fitting race: many small robust fits, against vmapped peers and loops.

Each peer is first tried on a sample. It races at its fastest block size, and at the loosest
setting that gets 99% right or, failing that, comes within half a point of its own best.
"""

import argparse
import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

import rpss_jax as rpss
from benchmarks.common import FIGURES, OURS, PEER, print_machine, print_table, timed
from benchmarks.fits import fitting_peers as peers
from benchmarks.fits.fitting_problem import (
    fit,
    make_spectra,
    robust_loss,
    share_right,
    squared_loss,
)

TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8)
SAMPLE, LOOP_SAMPLE = 2048, 512
ROUNDS, TRIALS = 9, 7


@dataclasses.dataclass
class Row:
    name: str
    settings: str
    solve: Callable[[], np.ndarray]  # gives the losses
    losses: np.ndarray = dataclasses.field(init=False)
    rates: list[float] = dataclasses.field(default_factory=list)  # fits a second, in each round

    @property
    def rate(self) -> float:
        return float(np.median(self.rates))


def race(rows: list[Row]) -> None:
    """The rows take turns, so that the machine's drift falls on all alike."""
    for row in rows:
        row.losses = np.asarray(row.solve())
    for _ in range(ROUNDS):
        for row in rows:
            row.rates.append(len(row.losses) / timed(row.solve)[0])


def lead(ours: Row, other: Row) -> float:
    return float(np.median(np.divide(ours.rates, other.rates)))


def our_rows(loss: Callable, spectra: np.ndarray, best: np.ndarray) -> list[Row]:
    """At the defaults, and at the tolerance that the peers' rule gives."""
    ftol = loosest(lambda ftol: fit(loss, spectra, ftol=ftol).fun, TOLERANCES, best)
    return [
        Row(
            "rpss-jax",
            f"{settings}, {fit(loss, spectra, **keywords).nfev.mean():.0f} evaluations",
            lambda keywords=keywords: fit(loss, spectra, **keywords).fun,
        )
        for settings, keywords in {"defaults": {}, f"`ftol={ftol:g}`": {"ftol": ftol}}.items()
    ]


def gradient_row(spectra: np.ndarray) -> Row:
    solve = functools.partial(fit, robust_loss, spectra, jac=True)
    settings = f"`jac=True`, {solve().nfev.mean():.0f} evaluations"
    return Row("rpss-jax", settings, lambda: solve().fun)


def loosest(solve: Callable, settings: Sequence, best: np.ndarray) -> float:
    shares = [share_right(solve(setting), best) for setting in settings]
    enough = 0.99 if max(shares) >= 0.99 else max(shares) - 0.005
    return next(setting for setting, share in zip(settings, shares, strict=True) if share >= enough)


def fastest_block(peer: Callable, spectra: np.ndarray, setting: float) -> int:
    sample = spectra[: max(SAMPLE, *peers.BLOCKS)]
    calls = [
        functools.partial(peers.in_blocks, peer, block, sample, setting) for block in peers.BLOCKS
    ]
    # They take turns, so that a slow spell does not hand the peer a poor size.
    seconds = np.min([[timed(call)[0] for call in calls] for _ in range(TRIALS)], axis=0)
    return peers.BLOCKS[seconds.argmin()]


def vmapped_row(
    name: str, peer: Callable, settings: Sequence, spectra: np.ndarray, best: np.ndarray
) -> Row:
    sample = spectra[: max(SAMPLE, *peers.BLOCKS)]
    setting = loosest(
        functools.partial(peers.in_blocks, peer, peers.BLOCKS[1], sample), settings, best
    )
    block = fastest_block(peer, spectra, setting)
    kind = "tolerance" if setting < 1 else "generations"
    solve = functools.partial(peers.in_blocks, peer, block, spectra, setting)
    return Row(name, f"blocks of {block}, {kind} {setting:g}", solve)


def loop_row(name: str, peer: Callable, spectra: np.ndarray, best: np.ndarray) -> Row:
    solve = functools.partial(peer, spectra[:LOOP_SAMPLE])
    setting = loosest(solve, TOLERANCES[2:5], best)
    return Row(name, f"a loop on one core, tolerance {setting:g}", lambda: solve(setting))


def limit_row(name: str, objective: Callable, spectra: np.ndarray, evaluations: int) -> Row:
    block = fastest_block(objective, spectra, evaluations)
    solve = functools.partial(peers.in_blocks, objective, block, spectra, evaluations)
    return Row(name, f"{evaluations} times a fit, in blocks of {block}", solve)


def best_known(loss: Callable, spectra: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """From the true parameters and from eight starts, so that no racer is its own judge."""
    informed = rpss.minimize_batch(
        loss, truth, args=(spectra,), in_axes={"x0": 0}, method="pss", scale=0.1
    )
    return np.minimum(informed.fun, fit(loss, spectra, starts=8).fun)


def show(title: str, rows: list[Row], best: np.ndarray) -> None:
    best = np.array(best)
    for row in rows:
        best[: len(row.losses)] = np.fmin(best[: len(row.losses)], row.losses)
    lines = [
        [
            row.name,
            row.settings,
            f"{row.rate:,.0f}",
            f"{share_right(row.losses, best):.1%}",
            *(f"{lead(ours, row):.2f}" for ours in rows[:2]),
        ]
        for row in rows
    ]
    header = ["solver", "settings", "fits/s", "right", "our lead, first row", "second row"]
    print_table(title, header, lines)


def draw(rows: list[Row], count: int) -> None:
    from matplotlib.figure import Figure

    rows = sorted(
        [rows[0], *(row for row in rows if row.name != rows[0].name)], key=lambda row: row.rate
    )
    figure = Figure(figsize=(8, 2.9), layout="constrained")
    axes = figure.subplots()
    colours = [OURS if row.name == "rpss-jax" else PEER for row in rows]
    bars = axes.barh([row.name for row in rows], [row.rate for row in rows], color=colours)
    axes.bar_label(bars, [f"{row.rate:,.0f}" for row in rows], padding=3)
    device = jax.default_backend().upper()
    axes.set(
        xlabel="fits a second", title=f"{count:,} robust fits of four parameters, on a {device}"
    )
    axes.margins(x=0.12)
    axes.spines[["top", "right"]].set_visible(False)
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / "fitting.png", dpi=90)


def robust_race(options: argparse.Namespace) -> None:
    spectra, truth = make_spectra(options.spectra, options.seed)
    best = best_known(robust_loss, spectra, truth)
    rows = our_rows(robust_loss, spectra, best)
    few = spectra[: max(2 * SAMPLE, *peers.BLOCKS)]
    rows += [
        vmapped_row(
            "optimistix BFGS (gradients)", peers.optimistix_bfgs, TOLERANCES, spectra, best
        ),
        vmapped_row("TFP Nelder-Mead", peers.tfp_nelder_mead, TOLERANCES[2:], few, best),
        vmapped_row("evosax CMA-ES", peers.evosax_cma_es, (40, 50, 60, 80), few, best),
        loop_row("NLopt Nelder-Mead", peers.nlopt_nelder_mead, spectra, best),
        loop_row("SciPy Nelder-Mead", peers.scipy_nelder_mead, spectra, best),
    ]
    rows.append(gradient_row(spectra))
    evaluations = round(fit(robust_loss, spectra).nfev.mean())
    limit = limit_row("The objective alone", peers.objective_alone, spectra, evaluations)
    race([limit, *rows])
    show(f"{len(spectra):,} robust fits", rows, best)
    print(f"\nWith `jac=True`, our lead over {rows[2].name} is {lead(rows[-1], rows[2]):.2f}.")
    share = lead(rows[0], limit)
    print(f"\n{limit.name}, {limit.settings}: {limit.rate:,.0f} fits/s. Our share: {share:.0%}.")
    if options.draw:
        draw(rows, len(spectra))


def gradient_race(options: argparse.Namespace) -> None:
    """Both sides have the gradient, and JAX's default float32."""
    spectra, truth = (
        each.astype(np.float32) for each in make_spectra(options.spectra, options.seed)
    )
    best = best_known(robust_loss, spectra, truth)
    peer = vmapped_row("optimistix BFGS", peers.optimistix_bfgs, TOLERANCES, spectra, best)
    rows = [gradient_row(spectra), peer]
    race(rows)
    show(f"{len(spectra):,} robust fits with a gradient, in float32", rows, best)


def least_squares_race(options: argparse.Namespace) -> None:
    spectra, truth = make_spectra(options.spectra, options.seed, spikes=False)
    best = best_known(squared_loss, spectra, truth)
    rows = our_rows(squared_loss, spectra, best)
    name, peer = "optimistix Levenberg-Marquardt", peers.optimistix_levenberg_marquardt
    rows.append(vmapped_row(name, peer, TOLERANCES, spectra, best))
    race(rows)
    show(f"{len(spectra):,} plain least-squares fits", rows, best)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spectra", type=int, default=32_768, help="a multiple of 2,048")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--draw", action="store_true", help="redraw the README's chart")
    parser.add_argument("--least-squares", action="store_true", help="run that race alone")
    parser.add_argument("--gradient", action="store_true", help="race in float32, with gradients")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.gradient)
    print_machine()

    if options.gradient:
        gradient_race(options)
        return
    if not options.least_squares:
        robust_race(options)
    least_squares_race(options)


if __name__ == "__main__":
    main()
