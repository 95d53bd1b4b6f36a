"""The parts of the restarts against their formulas, and what the driver promises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import rpss_jax as rpss
from rpss_jax._problem.space import Space
from rpss_jax._solvers.evolution import Strategy
from rpss_jax._solvers.restarts.hopping import Walker
from rpss_jax._solvers.restarts.scheduler import Ending, Scheduler
from rpss_jax._solvers.restarts.state import Samples
from rpss_jax._solvers.solver import Traits

KEY, YES, NO = np.uint32(7), np.True_, np.False_


def open_space(size):
    ones = np.ones(size)
    return Space(-np.inf * ones, np.inf * ones, ones, ones, None, None, False)


def test_a_generation_moves_and_stretches_as_in_hansens_tutorial(x64):
    size, count, steps = 4, 20, np.array([1.0, 2, 0.5, 1])
    old = Strategy.at(jnp.zeros(size), steps)
    points = np.asarray(jax.jit(old.points, static_argnums=1)(KEY, count))
    values = np.sum((points - 0.3) ** 2, axis=1)
    new, lowest, _ = jax.jit(old.told)(values, KEY, open_space(size))

    draws, raw = (points / steps)[values.argsort()], np.log((count + 1) / 2 / np.arange(1, 21))
    good, bad = raw.clip(0) / raw.clip(0).sum(), raw.clip(None, 0) / -raw.clip(None, 0).sum()
    effective = 1 / np.sum(good**2)
    c_sigma, c_1 = (effective + 2) / (size + effective + 5), 2 / ((size + 1.3) ** 2 + effective)
    c_mu = 2 * (effective - 1.75 + 1 / effective) / ((size + 2) ** 2 + effective)
    bad *= min(1 + c_1 / c_mu, (1 - c_1 - c_mu) / (size * c_mu))
    path = np.sqrt(c_sigma * (2 - c_sigma) * effective) * good @ draws
    weights = good + bad * size / np.sum(draws**2, axis=1)
    covariance = (1 - c_1 - c_mu * (1 + bad.sum())) * np.eye(size) + c_1 * np.outer(path, path)
    covariance += c_mu * (weights * draws.T) @ draws
    damping = 1 + c_sigma + 2 * max(0, np.sqrt((effective - 1) / (size + 1)) - 1)
    growth = np.exp(c_sigma / damping * (np.linalg.norm(path) / np.sqrt(size - 0.5) - 1))
    assert lowest == values.min()
    assert_allclose(new.centre, good @ draws * steps)
    assert_allclose(new.edges / steps, growth * linalg.sqrtm(covariance), atol=0.01)


def test_a_strategy_leaves_a_held_variable_alone():
    old = Strategy.at(jnp.ones(3), jnp.array([1.0, 0, 1]))
    new = jax.jit(old.told)(np.arange(12.0), KEY, open_space(3))[0]
    assert new.centre[1] == 1 and not new.edges[1].any() and not new.edges[:, 1].any()


def spent_by_kind(shares, gaining):
    def restart(scheduler, _):
        scheduler = scheduler.begun(scheduler.least_indebted)._replace(cost=jnp.int32(10))
        ending = Ending(scheduler.kind == gaining, YES, NO, YES, jnp.float32(0))
        return scheduler.settled(ending, shares, races=False), None

    visits = jax.lax.scan(restart, Scheduler.opened(2, 0, 0, np.float32), length=3000)[0].visits
    return visits / visits[0]


def test_each_kind_of_restart_gets_its_share_and_one_that_gains_gets_more():
    assert_allclose(spent_by_kind([1, 1, 0, 3], -1), [1, 1, 0, 3], atol=0.01)
    # It is charged a fifth, and its share is fourfold.
    assert_allclose(spent_by_kind([1, 1, 1, 1], 1), [1, 20, 1, 1], rtol=0.03)


def test_a_walker_learns_to_go_uphill_and_to_leave():
    told, there = jax.jit(Walker.told), jnp.ones(2)
    first = Walker.at(jnp.zeros(2))._replace(value=jnp.float32(0))
    assert told(first, there, 0.0, YES).step > first.step > told(first, there, 1.0, NO).step
    assert told(first, there, -1.0, NO).value == -1
    walker, refusals = told(first, there, 1.0, NO), 0
    while walker.value == 0:
        walker, refusals = told(walker, there, 1.0, NO), refusals + 1
    # It allows half the first rise, and 5% more after each refusal.
    assert refusals == 1 + np.ceil(np.log(2) / np.log(1.05)) and (walker.x == 1).all()


def test_a_samples_penalty_measures_each_constraint_by_its_spread():
    values, limits = np.float32([0, 2, 4, 6]), np.float32([[300], [100], [-100], [-300]])
    samples = Samples(np.zeros((4, 1)), values, limits, 4, 4)
    merits = jax.jit(lambda: samples.merits(np.array([False])))()
    assert_allclose(merits, values + 3 * 2 * limits[:, 0].clip(0) / 200)


def test_with_a_gradient_the_state_grows_in_proportion_to_the_variables():
    def numbers(size):
        (solver,) = rpss.RPSS()._stages(Traits(gradient=size))
        state = jax.eval_shape(solver._begin, np.zeros(size), open_space(size), YES)
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert numbers(100_000) < 100 * numbers(1000) < 100 * 100 * 1000


@pytest.mark.slow
def test_hits_tell_a_sure_minimum_from_a_lucky_one():
    def needles(x, rough):  # hollows of random depths, everywhere
        cell = jnp.round(20 * x)
        depth = jnp.sin(cell @ jnp.array([12.9898, 78.233, 37.719])) * 437.5 % 1
        return 1 + jnp.where(rough, jnp.sum((20 * x - cell) ** 2) + depth, jnp.sum(x**2))

    box = {"lower": np.full(3, -5), "upper": 5}
    sure, lucky = (rpss.minimize(needles, args=(rough,), **box) for rough in (False, True))
    assert sure.hits > 20 and lucky.hits < sure.hits / 4
    assert rpss.minimize(needles, args=(False,), method="pss", **box).hits is None


@pytest.mark.slow
def test_a_global_fit_ends_once_its_residuals_are_rounding():
    times = np.linspace(0, 3, 20, dtype=np.float32)

    def residuals(p, extra):
        return p[0] * jnp.exp(-p[1] * times) - 2 * np.exp(-1.3 * times) + extra * np.sin(9 * times)

    exact, noisy = (
        rpss.least_squares(residuals, [1.0, 1.0], args=(extra,), method="rpss")
        for extra in (0, 0.01)
    )
    assert exact.success and noisy.success and exact.nfev < 100 < 1000 < noisy.nfev
    assert_allclose(exact.x, [2, 1.3], rtol=1e-5)
