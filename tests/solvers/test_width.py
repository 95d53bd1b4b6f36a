"""Width pays: many candidates take few steps, and a wide block does not wait for its slowest."""

import jax
import numpy as np
import pytest

import rpss_jax as rpss
from benchmarks.solvers import width
from rpss_jax._base.hooks import SWITCH
from rpss_jax._run import loop, plan
from tests.functions import rastrigin, sphere

pytestmark = pytest.mark.slow


# The steps of pycma with the same population, from `python -m benchmarks.solvers.width`.
@pytest.mark.parametrize(("name", "theirs"), [("Rastrigin", 119), ("absolute values", 115)])
def test_it_takes_under_twice_the_steps_of_cma_es(x64, name, theirs):
    runs = (width.ours(width.rotated(name, 20, seed), 20, 1024, seed) for seed in range(3))
    assert np.median([width.steps_to(1e-6, run, 2 * theirs) for run in runs]) <= 2 * theirs


def test_a_wide_search_ends_by_itself_on_a_bound_in_float32():
    box = {"lower": [-5, -5, 1, -5], "upper": [5, 5, 1, -0.3]}
    result = rpss.minimize(rastrigin, **box, method=rpss.RPSS(candidates=64), max_evals=200_000)
    assert result.success and result.status == rpss.Status.CONVERGED
    np.testing.assert_allclose(result.x, [0.7, 0.7, 1, -0.3], atol=2e-3)


@pytest.mark.parametrize("launch", [lambda same: same, jax.jit], ids=["plain", "traced"])
def test_narrower_blocks_change_no_answer(launch, monkeypatch):
    widths, one_round = set(), loop.Loop.round
    centres = np.geomspace(1, 1e6, 60)[:, None] * np.ones(2)
    keywords = {"method": "nelder-mead", "fuse": True}

    def run():
        jax.clear_caches()
        search = lambda c: rpss.minimize_batch(sphere, [0, 0], args=(c,), **keywords)  # noqa: E731
        return launch(search)(centres)

    monkeypatch.setenv(SWITCH, "0")
    monkeypatch.setattr(
        loop.Loop,
        "round",
        lambda self, *rest: widths.add(self.block.lanes) or one_round(self, *rest),
    )
    whole = run()
    monkeypatch.setattr(plan, "_NARROWED_ON_A_CPU", (16, 64))
    drained = run()
    assert widths == {64, 16, 2} and np.mean(whole.nfev == drained.nfev) > 0.9
    np.testing.assert_array_equal(whole.status, drained.status)
    np.testing.assert_allclose(whole.x, drained.x, rtol=1e-5)
