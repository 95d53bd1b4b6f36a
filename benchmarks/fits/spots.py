"""Gpufit's job: a Gaussian spot on 5 × 5 pixels, with Poisson noise."""

import jax.numpy as jnp
import numpy as np

import rpss_jax as rpss

PIXELS = np.stack(np.divmod(np.arange(25, dtype=np.float32), 5))


def model(pixels, height, u, v, width, background, module=jnp):
    squared = (pixels[0] - u) ** 2 + (pixels[1] - v) ** 2
    return height * module.exp(-squared / (2 * width**2)) + background


def residuals(parameters, counts, module=jnp):
    return model(PIXELS, *parameters, module) - counts


def loss(parameters, counts, module=jnp):
    return (residuals(parameters, counts, module) ** 2).sum(axis=-1)


def make_spots(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The counts (count, 25), each fit's start (count, 5), and the truth, in float32."""
    random = np.random.default_rng(seed)
    truth = random.uniform([300, 1.5, 1.5, 0.8, 8], [700, 2.5, 2.5, 1.2, 12], (count, 5))
    counts = random.poisson(model(PIXELS, *truth.T[..., None], np))
    starts = truth * random.uniform(0.8, 1.2, truth.shape)
    starts[:, 1:3] = 2
    return counts.astype(np.float32), starts.astype(np.float32), truth.astype(np.float32)


def fit(counts: np.ndarray, starts: np.ndarray, **keywords) -> rpss.Result:
    keywords = {"in_axes": {"x0": 0}, "method": "pss", **keywords}
    return rpss.minimize_batch(loss, starts, args=(counts,), **keywords)


def least_squares(counts: np.ndarray, starts: np.ndarray, **keywords) -> "rpss.Fit":
    return rpss.least_squares_batch(
        residuals, starts, args=(counts,), in_axes={"x0": 0}, **keywords
    )


def exact_losses(parameters: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return loss(np.asarray(parameters, float).T[..., None], counts, np)


def lowest_losses(counts: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """By Gauss-Newton steps from the truth, in float64, with derivatives from complex steps."""
    x = truth.astype(float)
    for _ in range(15):
        moved = (x[:, None, :] + 1e-20j * np.eye(5)).transpose(2, 0, 1)[..., None]
        found = residuals(moved, counts[:, None, :], np)
        rows, errors = found.imag * 1e20, found.real[:, 0, :, None]
        x = x - np.linalg.solve(rows @ rows.transpose(0, 2, 1), rows @ errors)[..., 0]
    return exact_losses(x, counts)
