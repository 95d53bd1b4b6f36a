"""Profile intervals beside iminuit and lmfit, their coverage, and the growth of shared fits.

    python -m benchmarks.fits.intervals [race] [coverage] [growth]

The race needs iminuit and lmfit. It times each on the first curves, and scales that to them all.
"""

import sys
import warnings

import jax.numpy as jnp
import numpy as np

import rpss_jax as rpss
from benchmarks.common import fastest, print_machine, print_table, timed

X = np.linspace(-4, 4, 40)
GUESS = {"height": 80.0, "centre": 0.0, "width": 1.5, "floor": 5.0}
DEVIATION, LEVEL = 3.0, 0.95
CURVES, CURVES_OF_A_PEER = 10_000, 100


def peak(x, height, centre, width, floor, module=jnp):
    return height * module.exp(-(((x - centre) / width) ** 2) / 2) + floor


def numpy_peak(x, height, centre, width, floor):
    return peak(x, height, centre, width, floor, np)


def make_peaks(count: int, widths: tuple[float, float] = (0.8, 1.2)) -> np.ndarray:
    random = np.random.default_rng(0)
    truth = random.uniform([50, -1, widths[0], 5], [100, 1, widths[1], 15], (count, 4))
    return random.normal(numpy_peak(X, *truth.T[..., None]), DEVIATION)


def by_us(curves: np.ndarray, **keywords) -> np.ndarray:
    """The ends (curves, parameters, 2)."""
    low, high = rpss.curve_fit(peak, X, curves, GUESS, intervals=LEVEL, **keywords).interval
    return np.array([[low[name], high[name]] for name in GUESS]).transpose(2, 0, 1)


def by_iminuit(curves: np.ndarray) -> np.ndarray:
    from iminuit import Minuit
    from iminuit.cost import LeastSquares

    ends = []
    for y in curves:
        fit = Minuit(LeastSquares(X, y, DEVIATION, numpy_peak), **GUESS).migrad().minos(cl=LEVEL)
        sides = [[fit.merrors[name].lower, fit.merrors[name].upper] for name in GUESS]
        ends.append(np.array(fit.values)[:, None] + sides)
    return np.array(ends)


def by_lmfit(curves: np.ndarray) -> np.ndarray:
    import lmfit

    ends, model = [], lmfit.Model(numpy_peak)
    for y in curves:
        found = model.fit(y, x=X, **GUESS).conf_interval(sigmas=[LEVEL])
        ends.append([[found[name][0][1], found[name][-1][1]] for name in GUESS])
    return np.array(ends)


def race() -> None:
    curves, rows = make_peaks(CURVES), []
    known = {"sigma": DEVIATION, "absolute_sigma": True}
    for name, peer, keywords in ("iminuit", by_iminuit, known), ("lmfit", by_lmfit, {}):
        first, _ = timed(lambda keywords=keywords: by_us(curves, **keywords))
        again, ours = fastest(lambda keywords=keywords: by_us(curves, **keywords))
        peer(curves[:1])
        seconds, theirs = timed(lambda peer=peer: peer(curves[:CURVES_OF_A_PEER]))
        seconds *= CURVES / CURVES_OF_A_PEER
        gap = np.max(abs(ours[: len(theirs)] - theirs) / (np.diff(theirs) / 2))
        times = (f"{each:.3g}" for each in (seconds, first, again))
        rows.append([name, *times, f"{seconds / again:.0f}", f"{gap:.2%}"])
    header = ["peer", "its seconds", "ours, first call", "ours, repeated", "ratio", "largest gap"]
    print_table(f"{CURVES:,} peaks, each with four intervals", header, rows)


def coverage(count: int = 4000) -> None:
    def decay(t, height, rate, floor=0):
        return height * jnp.exp(-rate * t) + floor

    def saturation(x, top, half):
        return top * x / (half + x)

    def line(x, offset, slope):
        return offset + slope * x

    def with_outliers(expected):
        is_outlier = random.random(expected.shape) < 0.1
        return random.normal(expected, np.where(is_outlier, 3, 0.3))

    def with_noise(expected):
        return random.normal(expected, 0.3)

    random, t, rows = np.random.default_rng(0), np.linspace(0, 4, 7), []
    known, robust = {"sigma": 0.3, "absolute_sigma": True}, {"loss": "huber", "f_scale": 0.4}
    jobs = {
        "a decay on a floor": (decay, t, [5, 1, 1], with_noise, {}),
        "the same, with `absolute_sigma`": (decay, t, [5, 1, 1], with_noise, known),
        "a saturation, far from its top": (saturation, t[1:] * 0.75, [10, 3], with_noise, {}),
        "a decay of few counts": (decay, t, [8, 0.6], random.poisson, {"likelihood": "poisson"}),
        'a line with outliers, by `"huber"`': (line, X, [1, 2], with_outliers, robust),
    }
    for name, (model, x, truth, draw, keywords) in jobs.items():
        y, row = draw(np.tile(np.asarray(model(x, *truth), float), (count, 1))), [name, len(x)]
        for level in 0.68, 0.95:
            with warnings.catch_warnings(action="ignore"):  # of a few lower minima
                low, high = rpss.curve_fit(model, x, y, truth, intervals=level, **keywords).interval
            shares = 100 * np.mean((low <= truth) & (truth <= high), axis=0)
            row.append(f"{shares.min():.1f} to {shares.max():.1f}")
        rows.append(row)
    print_table(f"Coverage in {count:,} fits, in percent", ["fit", "points", "68%", "95%"], rows)


def growth() -> None:
    rows = []
    for count in 1000, 10_000, 100_000:
        curves = make_peaks(count, widths=(1, 1))
        seconds, fit = fastest(
            lambda curves=curves: rpss.curve_fit(peak, X, curves, GUESS, shared=["width"]), 2
        )
        width = f"{fit.x['width']:.5f} ± {fit.stderr['width']:.5f}"
        rows.append([f"{count:,}", f"{seconds:.3g}", f"{fit.nfev / count:.0f}", width, fit.status])
    header = ["curves", "seconds", "evaluations of each", "width", "status"]
    print_table("Peaks with one width of 1", header, rows)


if __name__ == "__main__":
    print_machine()
    for part in sys.argv[1:] or ["race", "coverage", "growth"]:
        {"race": race, "coverage": coverage, "growth": growth}[part]()
