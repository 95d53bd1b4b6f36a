"""The fitting race's spectra: a peak on a baseline, with noise and spikes."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import rpss_jax as rpss

GRID = np.linspace(-4, 4, 32)
START = np.array([2.0, 0.1, 1.0, 0.5])
STEP = 0.5


def residuals(parameters, spectrum, module=jnp):
    height, centre, width, baseline = parameters
    return height * module.exp(-(((GRID - centre) / width) ** 2) / 2) + baseline - spectrum


def robust_loss(parameters, spectrum, module=jnp):
    return module.log1p((residuals(parameters, spectrum, module) / 0.1) ** 2).sum()


def squared_loss(parameters, spectrum):
    return (residuals(parameters, spectrum) ** 2).sum()


def fit(loss: Callable, spectra: np.ndarray, **keywords) -> rpss.Result:
    return rpss.minimize_batch(loss, START, args=(spectra,), method="pss", scale=STEP, **keywords)


def make_spectra(count: int, seed: int = 0, spikes: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The spectra (count, 32), and the parameters that they were made from (count, 4)."""
    random = np.random.default_rng(seed)
    truth = random.uniform([1, -1, 0.6, 0], [3, 1, 1.4, 1], (count, 4))
    spectra = random.normal(0, 0.05, (count, len(GRID)))
    for first in range(0, count, 4096):  # in pieces, so that making them does not set peak memory
        piece = spectra[first : first + 4096]
        piece += residuals(truth[first : first + 4096].T[..., None], 0, np)
        if spikes:
            piece += (random.random(piece.shape) < 0.05) * random.uniform(1, 3, piece.shape)
    return spectra, truth


def share_right(losses: np.ndarray, best: np.ndarray) -> float:
    """A fit is right within 1e-4, relative, of the best loss that any solver found."""
    return float(np.mean(losses <= best[: len(losses)] * (1 + 1e-4)))
