"""The paper's methods visit the same points as independent implementations."""

import collections
import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import rpss_jax as rpss
from rpss_jax._base import random
from rpss_jax._solvers.paper.pss import LINE_STREAM, RESTART_STREAM, SHRINK_STREAM
from tests import paper_transcription as paper

pytestmark = pytest.mark.usefixtures("x64")

TICKS = 30_000
# Eight variables take the indexed path through the simplex, and let q reach 3.
X2, X8 = np.array([1.3, -2.1]), np.array([1.3, -2.1, 0.4, 2.6, -0.9, 1.7, -1.4, 0.2])


def rugged(x, module=np):
    """Bumpy enough to force shrinks, with no symmetry to cause ties, and of either sign."""
    x = x - 0.1 * np.arange(1, x.shape[-1] + 1)
    return module.sum(0.3 * x**2 + 2 * module.sin(5 * x), axis=-1)


@jax.jit
def record(solver, state):
    def tick(state, _):
        points, key, size = solver.ask(state), state._lane.key, state.best_x.size
        draws = [
            random.uniform(key, stream, shape, float)
            for stream, shape in [(LINE_STREAM, ()), (SHRINK_STREAM, ()), (RESTART_STREAM, (size,))]
        ]
        running = state.status == rpss.Status.RUNNING
        return solver.tell(state, rugged(points, jnp)), (points, running, draws)

    return jax.lax.scan(tick, state, length=TICKS)


class Replay:
    """A finished run of `solver`, which checks each point that another implementation asks for."""

    def __init__(self, solver, x0, seed=0, **keywords):
        solver = dataclasses.replace(solver, check=False)
        self.state, recorded = record(solver, solver.init(x0, seed=seed, **keywords))
        self.points, running, self.draws = jax.tree.map(np.asarray, recorded)
        self.length, self.width = running.sum(), self.points.shape[1]
        assert self.length < TICKS
        self.tick, self.events = 0, collections.Counter()

    def evaluate(self, points):
        for first in range(0, len(points), self.width):
            group = points[first : first + self.width]
            padded = np.vstack([group, *[group[0]] * (self.width - len(group))])
            assert np.abs(self.points[self.tick] - padded).max() < 1e-6, f"tick {self.tick}"
            self.tick += 1
        return rugged(points)

    def draw_g(self):
        return self.draws[0][self.tick]

    def draw_q(self):
        return self.draws[1][self.tick - 1]

    def draw_omega(self, size):
        return self.draws[2][self.tick]

    def note(self, event):
        self.events[event] += 1

    def follow(self, method, x0, **settings):
        """Run `method` of the transcription to its end, and return the events on the way."""
        x, value = method(self, x0, **settings)
        assert self.tick == self.length
        assert self.state._lane.iterations == self.events["iteration"]
        assert self.state.best_fun == pytest.approx(value, abs=1e-9)
        np.testing.assert_allclose(self.state.best_x, x, atol=1e-6)
        return self.events


@settings(max_examples=8)
@given(seed=st.integers(0, 1000))
def test_nelder_mead_visits_the_points_that_scipy_does(seed):
    x0 = np.random.default_rng(seed).uniform(-3, 3, 8)
    replay = Replay(rpss.NelderMead(), x0)
    simplex = np.vstack([x0, x0 + 3 * max(1, np.abs(x0).max()) * np.eye(8)])
    options = {"initial_simplex": simplex, "maxfev": replay.length, "xatol": 0, "fatol": 0}
    optimize.minimize(
        lambda x: replay.evaluate(x[None])[0], x0, method="Nelder-Mead", options=options
    )
    assert replay.tick == replay.length > 200


def test_nelder_mead_follows_algorithms_1_and_2():
    events = Replay(rpss.NelderMead(), X8).follow(paper.nelder_mead, X8)
    assert events["shrink by 0.5"] and events["inequality 4"]


def test_each_setting_of_nelder_mead_is_the_symbol_that_it_names():
    solver = rpss.NelderMead(
        reflection=0.9, expansion=2.3, contraction=0.4, shrinkage=0.7, edge=2.0, patience=9
    )
    symbols = {"alpha": 0.9, "beta": 2.3, "gamma": 0.4, "delta": 0.7, "patience": 9}
    events = Replay(solver, X8).follow(paper.nelder_mead, X8, edge=2 * 2.6, **symbols)
    assert events["shrink by 0.7"] and events["patience"]


def test_rss_follows_section_3_2():
    events = Replay(rpss.RSS(), X8).follow(paper.rss, X8)
    assert events["phase"] == 3
    assert all(events[f"shrink by {delta}"] for delta in (0.5, 0.7, 0.9))


def test_rmnm_follows_section_3_2():
    events = Replay(rpss.RMNM(), X8).follow(paper.rmnm, X8)
    assert events["gain"] > 1 and events["short shrink"]


@pytest.mark.parametrize("candidates", [1, 5])
def test_paper_pss_follows_algorithms_3_and_4(candidates):
    events = Replay(rpss.PaperPSS(candidates=candidates), X2).follow(paper.pss, X2)
    assert events["inequality 4"]


@pytest.mark.parametrize("candidates", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_the_walk_goes_on_until_the_value_rises(candidates):
    solver = rpss.PaperRPSS(walk=True, candidates=candidates, last_restart=2)
    events = Replay(solver, X2).follow(paper.rpss, X2, walk=True, K=2)
    assert events["phase"] >= 4 and events["inequality 4"]


@pytest.mark.parametrize("seed", range(3))
def test_paper_rpss_follows_algorithm_5_with_table_1(seed):
    events = Replay(rpss.PaperRPSS(), X2, seed).follow(paper.rpss, X2)
    assert events["phase"] > 12 and events["gain"] and events["shrink 1"]


@pytest.mark.parametrize("rho", [0.0, 0.05, 1.5])
def test_each_setting_of_paper_rpss_is_the_symbol_that_it_names(rho):
    solver = rpss.PaperRPSS(
        interval_start=1.4,
        attempts_per_interval=2,
        interval_width=0.8,
        last_attempt=5,
        spacing=0.15,
        shrinkage=0.6,
        patience=60,
        progress=rho,
        last_restart=3,
        damping=2.0,
    )
    line = {"A": 1.4, "a": 2, "b": 0.8, "k_max": 5, "e": 0.15}
    events = Replay(solver, X8).follow(paper.rpss, X8, K=3, m=2, J=60, rho=rho, delta=0.6, **line)
    assert events["patience"] and events["phase"] >= 5
    assert all(events[f"shrink {q}"] for q in (1, 2, 3))


@pytest.mark.parametrize("solver", [rpss.NelderMead(check=False), rpss.PaperPSS(check=False)])
def test_a_tick_writes_the_simplex_in_place(solver, programs):
    rpss.minimize(lambda x: rugged(x, jnp), np.ones(200), method=solver, max_evals=1, fuse=True)
    # A write that XLA repeats within a read needs the old simplex too, and so a copy of it.
    writes = re.findall(r"f64\[201,200\]\S* dynamic-update-slice\(", programs[0].compiled.as_text())
    assert len(writes) == solver._width
