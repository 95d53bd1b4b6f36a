"""Multimodal problems of different real kinds, and two control policies with many weights.

The restarts were tuned on the problems in `TUNED`, and the others served only as a check.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.fits.real_fits import FOLDER
from benchmarks.solvers import clusters


class Problem(NamedTuple):
    fun: Callable
    lower: np.ndarray
    upper: np.ndarray
    budget: int
    has_gradient: bool = True
    has_box: bool = True  # Without one, `lower` and `upper` only say where the starts are drawn.

    def start(self, random: np.random.Generator) -> np.ndarray:
        return random.uniform(self.lower, self.upper)


def _box(*pairs) -> tuple[np.ndarray, np.ndarray]:
    return tuple(np.array(pairs, float).T)


def gaussian_process() -> Problem:
    """The marginal likelihood of a spectral mixture kernel, on the Mauna Loa record of CO₂."""
    ppm = np.loadtxt(FOLDER / "co2.csv", delimiter=",", skiprows=1, usecols=1)
    y, months = ppm - ppm.mean(), np.arange(len(ppm))
    lags, distances = months[:, None] / 12, abs(months[:, None] - months)

    def loss(x):
        weights, widths, frequencies = jnp.exp(x[:3]), jnp.exp(x[3:6]), x[6:9]
        terms = jnp.exp(-2 * (np.pi * lags * widths) ** 2) * jnp.cos(2 * np.pi * lags * frequencies)
        factor = jnp.linalg.cholesky((terms @ weights)[distances] + jnp.exp(x[9]) * np.eye(len(y)))
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return white @ white / 2 + jnp.log(jnp.diag(factor)).sum() + len(y) / 2 * np.log(2 * np.pi)

    box = [np.log([0.01, 100])] * 3 + [np.log([1e-3, 1])] * 3 + [(0, 3)] * 3 + [np.log([1e-3, 10])]
    return Problem(loss, *_box(*box), 2500)


def coating() -> Problem:
    """The antireflection coating of thirty layers of Aguilera et al. (1988)."""
    indices, wavenumbers = np.tile([4.2, 2.2], 16)[:, None], 2 * np.pi / np.linspace(7.7, 12.3, 47)

    def reflectance(thicknesses):
        # A layer's matrix is [[a, ib], [ic, d]], with real entries. Neighbours are multiplied in
        # pairs, after two layers of no thickness have made their number a power of two.
        phases = jnp.pad(thicknesses, (0, 2))[:, None] * wavenumbers
        cosine, sine = jnp.cos(phases), jnp.sin(phases)
        stack = jnp.stack([cosine, sine / indices, sine * indices, cosine])
        while stack.shape[1] > 1:
            (e, f, g, h), (a, b, c, d) = stack[:, ::2], stack[:, 1::2]
            stack = jnp.stack([a * e - b * g, a * f + b * h, c * e + d * g, d * h - c * f])
        a, b, c, d = stack[:, 0]
        reflected = ((a - 4 * d) ** 2 + (4 * b - c) ** 2) / ((a + 4 * d) ** 2 + (4 * b + c) ** 2)
        return 100 * jnp.sqrt(jnp.mean(reflected**2))

    return Problem(reflectance, np.zeros(30), np.full(30, 3.0), 20_000)


def qaoa() -> Problem:
    """Minus the expected cut of a random graph on eight vertices, after three layers of QAOA."""
    random, bits = np.random.default_rng(3), np.array(list(itertools.product([0, 1], repeat=8)))
    edges = [pair for pair in itertools.combinations(range(8), 2) if random.random() < 0.45]
    cuts, spins = sum(bits[:, i] != bits[:, j] for i, j in edges), 8 - 2 * bits.sum(axis=1)
    half = (-1.0) ** (bits[:16, 4:] @ bits[:16, 4:].T) / 4

    def hadamard(state):
        return (half @ state.reshape(16, 16) @ half).ravel()

    def loss(angles):
        state = jnp.full(256, 1 / 16, complex)
        for cost, mixer in zip(angles[:3], angles[3:], strict=True):
            state = hadamard(jnp.exp(-1j * cost * cuts) * state)
            state = hadamard(jnp.exp(-1j * mixer * spins) * state)
        return -(state.real**2 + state.imag**2) @ cuts

    return Problem(loss, *_box(*[(-np.pi, np.pi)] * 3, *[(-np.pi / 4, np.pi / 4)] * 3), 3000)


def atoms(count: int, budget: int, has_box: bool) -> Problem:
    half = np.full(3 * count, clusters.radius(count) + 0.5 * has_box)
    return Problem(clusters.energy, -half, half, budget, has_box=has_box)


def mixture() -> Problem:
    """The likelihood of six Gaussians in a plane, two of them small."""
    random = np.random.default_rng(1)
    centres, sizes = random.uniform(-8, 8, (6, 2)), [50, 40, 30, 20, 6, 6]
    points = np.repeat(centres, sizes, axis=0) + 0.6 * random.normal(size=(sum(sizes), 2))

    def loss(x):
        means, logs, weights = x[:12].reshape(6, 2), x[12:18], jax.nn.log_softmax(x[18:])
        squares = jnp.sum((points[:, None] - means) ** 2, axis=2) * jnp.exp(-2 * logs)
        return -jax.nn.logsumexp(weights - 2 * logs - squares / 2, axis=1).sum()

    return Problem(loss, *_box(*[(-10, 10)] * 12, *[(-1, 2)] * 6, *[(-3, 3)] * 6), 3000)


def sinusoids(has_gradient: bool) -> Problem:
    """The frequencies and amplitudes of three tones in an unevenly sampled signal."""
    random = np.random.default_rng(2)
    times = random.uniform(-4, 4, (60, 1))

    def signal(x):
        return jnp.sin(times * x[:3]) @ x[3:6] + jnp.cos(times * x[:3]) @ x[6:]

    y = signal(np.array([2.3, 7.1, 12.6, 1, -0.5, 0.3, 0.4, 0.6, -0.4]))
    y = np.asarray(y) + 0.2 * random.normal(size=60)
    box = _box(*[(0.5, 20)] * 3, *[(-2, 2)] * 6)
    budget = 1500 if has_gradient else 6000
    return Problem(lambda x: jnp.sum((signal(x) - y) ** 2), *box, budget, has_gradient)


def orbit(has_gradient: bool) -> Problem:
    """A planet's period, eccentricity, phase, orientation and amplitude, from radial velocities."""
    random = np.random.default_rng(4)
    days = random.uniform(-150, 150, 35)

    def velocity(x):
        mean = 2 * np.pi * days * jnp.exp(-x[0]) + x[2]
        anomaly = mean
        for _ in range(6):  # Newton's method on Kepler's equation
            anomaly -= (anomaly - x[1] * jnp.sin(anomaly) - mean) / (1 - x[1] * jnp.cos(anomaly))
        sine, cosine = jnp.sqrt(1 - x[1] ** 2) * jnp.sin(anomaly), jnp.cos(anomaly) - x[1]
        turned = (cosine * jnp.cos(x[3]) - sine * jnp.sin(x[3])) / (1 - x[1] * jnp.cos(anomaly))
        return x[4] * (turned + x[1] * jnp.cos(x[3]))

    y = np.asarray(velocity(np.array([np.log(17.3), 0.5, 1, 2, 20]))) + 3 * random.normal(size=35)
    box = _box(np.log([5, 200]), (0, 0.75), (-5, 5), (-5, 5), (1, 50))
    budget = 2000 if has_gradient else 5000
    return Problem(lambda x: jnp.sum((velocity(x) - y) ** 2) / 9, *box, budget, has_gradient)


def swing_up() -> Problem:
    """Twenty-four torques that swing up a pendulum, each too weak to lift it directly."""

    def cost(torques):
        def step(state, torque):
            speed = state[1] + 0.15 * (torque - 4 * jnp.sin(state[0]))
            return (state[0] + 0.15 * speed, speed), 1 + jnp.cos(state[0])

        (angle, speed), depths = jax.lax.scan(step, (0.0, 0.0), jnp.repeat(torques, 3))
        return depths.mean() + 5 * (1 + jnp.cos(angle)) + speed**2 + 0.01 * torques @ torques

    return Problem(cost, np.full(24, -1.2), np.full(24, 1.2), 6000)


def sensors() -> Problem:
    """The positions of twenty sensors, from their distances to near neighbours, with no box."""
    random = np.random.default_rng(5)
    truth = random.uniform(-1, 1, (20, 2))
    distances = np.linalg.norm(truth[:, None] - truth, axis=2)
    first, second = np.nonzero(np.triu(distances < 0.8, 1))
    measured = distances[first, second] + 0.01 * random.normal(size=len(first))

    def stress(x):
        gaps = x.reshape(20, 2)[first] - x.reshape(20, 2)[second]
        return jnp.sum((jnp.sqrt(jnp.sum(gaps**2, axis=1) + 1e-12) - measured) ** 2)

    return Problem(stress, np.full(40, -1.0), np.ones(40), 3000, has_box=False)


PROBLEMS = {
    "Gaussian process": gaussian_process,
    "coating": coating,
    "QAOA": qaoa,
    "26 atoms": lambda: atoms(26, 12_000, True),
    "13 atoms, no box": lambda: atoms(13, 2000, False),
    "orbit, no gradient": lambda: orbit(False),
    "mixture": mixture,
    "sinusoids": lambda: sinusoids(True),
    "orbit": lambda: orbit(True),
    "swing-up": swing_up,
    "sensors, no box": sensors,
    "sinusoids, no gradient": lambda: sinusoids(False),
}
TUNED = list(PROBLEMS)[:6]


def policy(hidden: tuple[int, ...], seed: int) -> tuple[Callable, np.ndarray]:
    """Return the cost of a tanh network that swings up a cart-pole, and its initial weights."""
    shapes, random = list(itertools.pairwise([5, *hidden, 1])), np.random.default_rng(seed)
    layers = [(random.normal(0, rows**-0.5, rows * out), np.zeros(out)) for rows, out in shapes]

    def cost(weights):
        def force(signal):
            rest = weights
            for rows, out in shapes:
                matrix, bias, rest = jnp.split(rest, [rows * out, rows * out + out])
                signal = jnp.tanh(signal @ matrix.reshape(rows, out) + bias)
            return 10 * signal[0]

        def step(state, _):
            place, speed, angle, spin = state
            sine, cosine = jnp.sin(angle), jnp.cos(angle)
            push = force(jnp.stack([place, speed, sine, cosine, spin / 4])) + 0.05 * spin**2 * sine
            turning = (9.8 * sine - cosine * push / 1.1) / (2 / 3 - 0.05 * cosine**2 / 1.1)
            speed += 0.04 * (push - 0.05 * turning * cosine) / 1.1
            spin += 0.04 * turning
            state = place + 0.04 * speed, speed, angle + 0.04 * spin, spin
            return state, 1 - cosine + 0.05 * place**2

        return jax.lax.scan(step, (0.0, 0.0, np.pi, 0.0), length=100)[1].mean()

    return cost, np.concatenate([part for layer in layers for part in layer])
