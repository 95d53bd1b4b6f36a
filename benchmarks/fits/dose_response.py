"""7,320 measured dose-response curves, and the log-logistic model that is fitted to them.

The viability of sarcoma cell lines under 144 drugs, by Lee et al. (doi:10.1038/s44320-023-00004-7),
as the CurveCurator project distributes it in `ratio_data.txt`. Name its folder in
DOSE_RESPONSE_DIR.
"""

import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import rpss_jax as rpss

FOLDER = Path(
    os.environ.get("DOSE_RESPONSE_DIR", Path(__file__).parents[3] / "shared" / "dose-response")
)
_NANOMOLAR = [1.7e-4, 0.17, 0.51, 1.52, 4.57, 13.72, 41.15, 123.5, 370.4, 1111, 3333, 10000]
LOG_DOSES = np.log10(_NANOMOLAR) - 9
START = np.array([7.0, 1.0, 1.0, 0.5])  # pEC50, slope, front, back
LOWER = np.array([3, 0.01, 1e-4, 1e-4])
UPPER = {"narrow": np.array([11.8, 10, 3, 3]), "wide": np.array([11.8, 10, 1e6, 1e6])}


def load() -> np.ndarray:
    """The responses (7320, 12), with NaN in the gaps."""
    file, columns = FOLDER / "ratio_data.txt", range(1, 1 + len(LOG_DOSES))
    return np.genfromtxt(file, delimiter="\t", skip_header=1, usecols=columns, comments=None)


def model(log_dose, potency, slope, front, back):
    return back + (front - back) / (1 + 10 ** (slope * (log_dose + potency)))


def residuals(parameters, curve, module=jnp):
    return module.where(module.isnan(curve), 0, model(LOG_DOSES, *parameters) - curve)


def loss(parameters, curve, module=jnp):
    return (residuals(parameters, curve, module) ** 2).sum()


def fit(curves: np.ndarray, box: str = "narrow", **keywords) -> rpss.Result:
    keywords = {"lower": LOWER, "upper": UPPER[box], "method": "pss", **keywords}
    return rpss.minimize_batch(loss, START, args=(curves,), **keywords)


def least_squares(curves: np.ndarray, box: str = "narrow", **keywords) -> "rpss.Fit":
    bounds = LOWER, UPPER[box]
    return rpss.least_squares_batch(residuals, START, args=(curves,), bounds=bounds, **keywords)


def scipy_fit(curve: np.ndarray, box: str, start: np.ndarray = START) -> optimize.OptimizeResult:
    start = np.clip(np.asarray(start, float), LOWER, UPPER[box])
    with np.errstate(over="ignore"):
        return optimize.least_squares(
            residuals, start, bounds=(LOWER, UPPER[box]), args=(curve, np)
        )


def above_the_next_minimum(answers: np.ndarray, curves: np.ndarray, box: str) -> np.ndarray:
    """By what share each answer's loss exceeds that which SciPy reaches from it, in float64."""
    pairs = zip(np.asarray(answers, float), curves, strict=True)
    return np.array([loss(x, y, np) / (2 * scipy_fit(y, box, x).cost) - 1 for x, y in pairs])
