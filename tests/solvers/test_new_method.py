"""Local methods from outside the package, by the public protocol and by the older one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rpss_jax as rpss
from rpss_jax._solvers.lane import NEED_VALUES, code

pytestmark = [pytest.mark.slow, pytest.mark.essential]


class Poll(NamedTuple):
    size: jax.Array  # of the steps, in typical ones
    turn: jax.Array  # which of the 2n steps is next
    failures: jax.Array
    value: jax.Array


class Centre(NamedTuple):
    x: jax.Array
    value: jax.Array
    size: jax.Array  # of the steps, in typical ones


class Pattern(rpss.Solver):
    """Try a step to both sides along both axes. Halve the steps when none gains."""

    smallest: float = 1e-4
    points_per_step = 4

    def begin(self, x, space):
        return Centre(x, jnp.full((), jnp.inf, x.dtype), jnp.full((), 0.1, x.dtype))

    def propose(self, state, space):
        steps = jnp.diag(state.size * space.scale)
        return state.x + jnp.concatenate([steps, -steps])

    def update(self, state, points, values, space):
        gains = values.min() < state.value
        return Centre(
            jnp.where(gains, points[values.argmin()], state.x),
            jnp.minimum(values.min(), state.value),
            jnp.where(gains, state.size, state.size / 2),
        )

    def has_converged(self, state):
        return state.size < self.smallest


class Compass(rpss.Solver):
    """The same, one point at a time, by the names with underscores that must keep working."""

    smallest: float = 1e-4

    @property
    def _width(self):
        return 1

    def _begin(self, x, space, persist):
        return Poll(jnp.full((), 0.1, x.dtype), jnp.int32(-1), jnp.int32(0), x[0] + jnp.inf)

    def _propose(self, lane, space):
        poll, x = lane.search, lane.best_x
        is_its = jnp.arange(x.size, dtype=np.int32) == poll.turn // 2
        step = jnp.where(poll.turn % 2 == 0, poll.size, -poll.size) * space.scale
        return space.clip(x + jnp.where(is_its, step, 0))[None]

    def _absorb(self, lane, told, space):
        poll, live, steps = lane.search, lane.need == NEED_VALUES, 2 * lane.best_x.size
        failures = jnp.where(lane.best_fun < poll.value, 0, poll.failures + 1)
        size = jnp.where(failures == steps, poll.size / 2, poll.size)
        new = Poll(size, (poll.turn + 1) % steps, failures % steps, lane.best_fun)
        lane = lane._replace(search=jax.tree.map(lambda a, b: jnp.where(live, a, b), new, poll))
        return lane.finish(live & (size < self.smallest), code(rpss.Status.CONVERGED))


BOX = {"x0": [4.0, -4.0], "lower": -5, "upper": 5}
both = pytest.mark.parametrize("local", [Pattern(), Compass()], ids=["public", "older"])


def ripples(x, centre, module=jnp):
    return module.sum((x - centre) ** 2 + 10 * module.sin(np.pi * (x - centre)) ** 2)


@both
def test_alone_it_finds_the_nearest_minimum_and_with_restarts_the_lowest(local):
    centres = np.random.default_rng(0).uniform(-2, 2, (20, 2))
    alone, restarted = (
        rpss.minimize_batch(ripples, **BOX, args=(centres,), method=method, starts=starts)
        for method, starts in [(local, 1), (rpss.Restarts(local=local), 2)]
    )
    assert alone.success.all() and alone.fun.min() > 1
    assert restarted.success.all() and np.median(restarted.hits) > 3
    assert_allclose(restarted.x, centres, atol=2e-3)


@both
def test_it_resumes_from_a_checkpoint_bit_for_bit(tmp_path, local):
    calls, method = [], rpss.Restarts(local=local)

    def fun(x):
        calls.append(x)
        if len(calls) == 300:
            raise KeyboardInterrupt
        return ripples(x, 0.3, np)

    def search(**options):
        return rpss.minimize(fun, **BOX, method=method, host=True, **options)

    assert search(checkpoint=tmp_path / "run.npz").status == rpss.Status.INTERRUPTED
    resumed, repeated = search(checkpoint=tmp_path / "run.npz"), len(calls)
    whole = search()
    assert resumed.success and resumed.nfev == whole.nfev >= repeated - 8
    assert_array_equal(resumed.x, whole.x)


def test_the_driver_can_still_be_imported_from_its_module():
    from rpss_jax._solvers.restarts.driver import Restarts

    assert Restarts is rpss.Restarts
