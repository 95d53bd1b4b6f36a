"""The check that follows the end of one of the paper's methods. It is no part of the paper.

Their stopping rules hold on any small or flattened simplex, at a minimum or not, and polling the
axes misses a narrow valley. So a descent of "pss" begins at the answer, with short steps. If it
converges without a clear gain, the answer is a minimum.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers.lane import NEED_NOTHING, NEED_REGROUP, NEED_VALUES, Lane
from rpss_jax._solvers.pss import PSS

# The first steps, as a fraction of each variable's size: short enough to stay in one hollow.
_STEP = 2.0**-8
# A sound phase ends up to a few times its spread of values above the minimum.
_SPREADS = 25


class FinalCheck(NamedTuple):
    descent: Any
    steps: Array  # (n,)
    threshold: Array  # a value below this shows that the answer was no minimum


@dataclasses.dataclass(frozen=True)
class Checker:
    """Runs a `FinalCheck` on behalf of a lane that asks for `width` points a tick."""

    width: int
    space: Space

    def begin(self, x: Array, value: Array, spread: Array) -> FinalCheck:
        """The check of `x`, where the method accepts a `spread` of values."""
        steps = jnp.minimum(_STEP * (jnp.abs(x) + self.space.scale), self.space.half_width)
        rounding = 8 * float(jnp.finfo(x.dtype).eps) * jnp.abs(value)
        descent = self._solver._begin(x, self._space(steps), jnp.asarray(False))
        return FinalCheck(descent, steps, value - jnp.maximum(_SPREADS * spread, rounding))

    def points(self, check: FinalCheck, lane: Lane) -> Array:
        return self._solver._propose(lane._replace(search=check.descent), self._space(check.steps))

    def absorb(
        self, check: FinalCheck, lane: Lane, values: Array, live: Array
    ) -> tuple[FinalCheck, Array]:
        """The check after a tick, and whether it needs a regroup."""
        lane = lane._replace(search=check.descent, need=jnp.where(live, NEED_VALUES, NEED_NOTHING))
        lane = self._solver._absorb(lane, Evaluation(values), self._space(check.steps))
        return check._replace(descent=lane.search), lane.need == NEED_REGROUP

    def regroup(self, check: FinalCheck, lane: Lane) -> tuple[FinalCheck, Array, Array]:
        """The check after a regroup, whether it is over, and whether it converged."""
        lane = self._solver._regroup(lane._replace(search=check.descent), self._space(check.steps))
        # A descent that asks to begin again has converged too, next to a point a little lower.
        converged = lane.converged | (lane.need > NEED_REGROUP)
        return check._replace(descent=lane.search), lane.need != NEED_VALUES, converged

    @property
    def _solver(self) -> PSS:
        return PSS(candidates=self.width)._in_dtype(self.space.scale.dtype)

    def _space(self, steps: Array) -> Space:
        return dataclasses.replace(self.space, scale=steps, fine=steps, xtol=None, ftol=None)
