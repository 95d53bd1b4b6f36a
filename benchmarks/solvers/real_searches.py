"""Real searches. Each is a pair of calls, ours and its peer's, that return the value reached."""

import cma
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg
from scipy import optimize

import rpss_jax as rpss
from benchmarks.fits.real_fits import table
from benchmarks.solvers import clusters


def for_scipy(fun):
    """`fun` with its gradient, compiled by JAX."""
    both = jax.jit(jax.value_and_grad(fun))
    return lambda x: [np.asarray(each, float) for each in both(x)]


def atoms(count: int) -> tuple:
    start, half = clusters.first_points(count, 0, 1)[0], clusters.radius(count) + 0.5
    goal = clusters.MINIMA[count] + 0.01
    keywords = {"lower": -half, "upper": half, "jac": True, "target": goal}

    def peer():
        return optimize.basinhopping(
            both,
            start,
            niter=1000,
            minimizer_kwargs={"method": "L-BFGS-B", "jac": True},
            callback=lambda _, value, __: bool(value < goal),
            rng=0,
        ).fun

    both = for_scipy(clusters.energy)
    return lambda: rpss.minimize(clusters.energy, start, **keywords).fun, peer


def thomson(count: int = 150) -> tuple:
    def energy(angles):
        polar, azimuth = angles.reshape(2, -1)
        axes = jnp.sin(polar) * jnp.cos(azimuth), jnp.sin(polar) * jnp.sin(azimuth), jnp.cos(polar)
        same = np.eye(count)
        squares = sum((each[:, None] - each[None, :]) ** 2 for each in axes) + same
        return jnp.sum((1 - same) * jax.lax.rsqrt(squares)) / 2

    heights, turns = np.random.default_rng(0).uniform(-1, 1, (2, count))
    start, both = np.concatenate([np.arccos(heights), np.pi * turns]), for_scipy(energy)
    return (
        lambda: rpss.minimize(energy, start, method="pss", jac=True).fun,
        lambda: optimize.minimize(both, start, jac=True, method="L-BFGS-B").fun,
    )


def circles(count: int = 20, best_radius: float = 0.111382347512) -> tuple:
    """The variables are the centres, scaled to fill the square, and their least distance."""

    def overlaps(p):
        (first, second), centres = np.triu_indices(count, 1), p[:-1].reshape(-1, 2)
        return p[-1] ** 2 - ((centres[first] - centres[second]) ** 2).sum(axis=1)

    def radius(distance):
        return distance / (2 * (1 + distance))

    size, goal = 2 * count + 1, 2 * best_radius / (1 - 2 * best_radius) - 1e-5
    keywords = {"inequalities": overlaps, "jac": True, "target": -goal}
    jacobian = jax.jit(jax.jacfwd(overlaps))
    gaps = {"type": "ineq", "fun": lambda p: -overlaps(p), "jac": lambda p: -np.array(jacobian(p))}
    settings = {"bounds": [(0, 1)] * size, "constraints": gaps, "jac": lambda _: -np.eye(size)[-1]}

    def ours():
        found = rpss.minimize(lambda p: -p[-1], lower=np.zeros(size), upper=1, **keywords)
        return radius(-found.fun)

    def peer():
        for start in np.random.default_rng(0).uniform(size=(1000, size)):
            found = optimize.minimize(lambda p: -p[-1], start, method="SLSQP", **settings)
            if found.success and -found.fun > goal:
                break
        return radius(-found.fun)

    return ours, peer


# Franka's Panda: each joint's a, d and twist in quarter turns, by Craig's convention; its limits.
LINKS = [(0, 0.333, 0), (0, 0, -1), (0, 0.316, 1), (0.0825, 0, 1), (-0.0825, 0.384, -1)]
LINKS += [(0, 0, 1), (0.088, 0.107, 1)]
LEAST_ANGLES = np.array([-2.8973, -1.7628, -2.8973, -3.0718, -2.8973, -0.0175, -2.8973])
MOST_ANGLES = np.array([2.8973, 1.7628, 2.8973, -0.0698, 2.8973, 3.7525, 2.8973])


def pose(angles, module=jnp):
    """The hand's place, and two of its axes."""
    place, (x, y, z) = np.zeros(3), np.eye(3)
    for joint, (length, offset, twist) in enumerate(LINKS):
        y, z = (twist * z, -twist * y) if twist else (y, z)
        place = place + length * x + offset * z
        cosine, sine = module.cos(angles[joint]), module.sin(angles[joint])
        x, y = cosine * x + sine * y, cosine * y - sine * x
    return module.concatenate([place, x, z])


def arm(count: int = 10_000, goal: float = 1e-8) -> tuple:
    """The value is the percentage of poses that are reached."""

    def misses(angles, wanted):
        return pose(angles) - wanted

    def step(state, _, wanted):
        angles, damping = state
        miss, slopes = misses(angles, wanted), jax.jacfwd(misses)(angles, wanted)
        move = linalg.solve(slopes.T @ slopes + damping * np.eye(7), miss @ slopes, assume_a="pos")
        tried = jnp.clip(angles - move, LEAST_ANGLES, MOST_ANGLES)
        gains = jnp.sum(misses(tried, wanted) ** 2) < jnp.sum(miss**2)
        return (jnp.where(gains, tried, angles), damping * jnp.where(gains, 0.3, 4)), None

    @jax.jit
    @jax.vmap
    def is_reached(start, wanted):
        state = jax.lax.scan(lambda *given: step(*given, wanted), (start, 0.1), length=30)[0]
        return jnp.sum(misses(state[0], wanted) ** 2) < goal

    def peer(block: int = 512):
        """Those that are left fill whole blocks, each from new starts."""
        random, left = np.random.default_rng(1), np.arange(count)
        for _ in range(50):
            rows = np.resize(left, (-(-len(left) // block), block))
            starts = random.uniform(LEAST_ANGLES, MOST_ANGLES, (*rows.shape, 7))
            reached = np.array(list(map(is_reached, starts, poses[rows])))
            if not len(left := np.setdiff1d(left, rows[reached])):
                break
        return 100 * (1 - len(left) / count)

    def ours():
        box = {"lower": LEAST_ANGLES, "upper": MOST_ANGLES}
        fit = rpss.least_squares_batch(misses, args=(poses,), method="rpss", target=goal, **box)
        return 100 * np.mean(fit.fun < goal)

    drawn = np.random.default_rng(0).uniform(LEAST_ANGLES, MOST_ANGLES, (count, 7))
    poses = np.array([pose(angles, np) for angles in drawn], np.float32)
    return ours, peer


def stat5_likelihood():
    """The negative log-likelihood of the data of Boehm et al., from the log₁₀ of nine numbers."""
    data = table("stat5").to_numpy()
    volumes, share, diagonal = 0.45 / 1.4, 0.107, 1 - 0.5**0.5
    steps = np.diff(data[:, 0])[:, None] * np.full(8, 1 / 8)

    def rates(state, k):
        e, a, b, *dimers = state
        made = jnp.array([e * a * a, e * a * b, e * b * b])
        entering = jnp.array([k[4], k[3], k[4]]) * jnp.array(dimers[:3])
        leaving = jnp.array([k[2], k[1], k[2]]) * jnp.array(dimers[3:])
        net = volumes * leaving - made
        singles = jnp.array([-k[0] * e, 2 * net[0] + net[1], 2 * net[2] + net[1]])
        return jnp.concatenate([singles, made - entering, entering / volumes - leaving])

    def advance(state, step, k):
        """Rosenbrock's implicit method of second order, since the model is stiff."""
        factors = linalg.lu_factor(np.eye(9) - diagonal * step * jax.jacfwd(rates)(state, k))
        first = linalg.lu_solve(factors, rates(state, k))
        change = linalg.lu_solve(factors, rates(state + step / 2 * first, k) - first)
        return (state := state + step * (first + change)), state

    def fun(logarithms):
        k, deviations = jnp.split(10**logarithms, [6])
        first = jnp.array([1.25e-7 * k[5], 143.8668, 63.7332, *[0] * 6])
        states = jax.lax.scan(lambda *given: advance(*given, k), first, steps.ravel())[1]
        _, a, b, aa, ab, bb = jnp.vstack([first, states.reshape(*steps.shape, 9)[:, -1]]).T[:6]
        active_a, active_b = ab + 2 * share * aa, ab + 2 * (1 - share) * bb
        all_a, all_b = active_a + share * a, active_b + (1 - share) * b
        seen = 100 * jnp.stack([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)], 1)
        squares = ((seen - data[:, 1:]) / deviations) ** 2
        return jnp.sum(squares + jnp.log(2 * np.pi * deviations**2)) / 2

    return fun


def stat5(budget: int = 20_000, goal: float = 138.5) -> tuple:
    fun = stat5_likelihood()
    compiled, keywords = jax.jit(fun), {"max_evals": budget, "target": goal}

    def value(x):
        return float(np.nan_to_num(compiled(x), nan=1e30))

    def peer():
        random = np.random.default_rng(0)
        options = {"bounds": [-5, 5], "maxfevals": budget, "ftarget": goal, "seed": 1}
        options |= {"verbose": -9, "tolfun": 1e-3}
        return value(cma.fmin2(value, lambda: random.uniform(-4, 4, 9), 2, options, restarts=9)[0])

    return lambda: rpss.minimize(fun, lower=np.full(9, -5), upper=5, **keywords).fun, peer
