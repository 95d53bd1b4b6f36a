"""A check, which the paper lacks, that one of its methods ended at a minimum.

The methods' stopping rules hold on any small or flattened simplex, at a minimum or not, and trying
a step along each axis would miss a narrow valley. So a "pss" descent begins at the answer, with
short steps. If it converges without a clear gain, the answer is a minimum.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rpss_jax._base.arrays import PyTree
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers.lane import NEED_NOTHING, NEED_REGROUP, NEED_VALUES, Lane
from rpss_jax._solvers.pss import PSS

# The first steps, as a fraction of each variable's size. They are short enough to stay near one
# local minimum.
_STEP = 2.0**-8
# A gain is clear if it exceeds this many times the spread of values that the stopping rule allows.
# A phase that has truly converged ends up to a few such spreads above the minimum.
_SPREADS = 25


class FinalCheck(NamedTuple):
    """The state of the check."""

    descent: PyTree  # the state of the "pss" descent
    steps: Array  # (n,): its first step in each variable
    threshold: Array  # a value below this shows that the answer was no minimum


@dataclasses.dataclass(frozen=True)
class Checker:
    """Runs a `FinalCheck` for a lane that evaluates `width` points in each tick."""

    width: int
    space: Space

    def begin(self, x: Array, value: Array, spread: Array) -> FinalCheck:
        """Begin a check at `x`, where the method's stopping rule allows a `spread` of values."""
        steps = jnp.minimum(_STEP * (jnp.abs(x) + self.space.scale), self.space.half_width)
        rounding = 8 * float(jnp.finfo(x.dtype).eps) * jnp.abs(value)
        descent = self._solver._begin(x, self._space(steps), jnp.asarray(False))
        return FinalCheck(descent, steps, value - jnp.maximum(_SPREADS * spread, rounding))

    def points(self, check: FinalCheck, lane: Lane) -> Array:
        """Return the points (width, n) that the check evaluates in this tick."""
        return self._solver._propose(lane._replace(search=check.descent), self._space(check.steps))

    def absorb(
        self, check: FinalCheck, lane: Lane, values: Array, live: Array
    ) -> tuple[FinalCheck, Array]:
        """Update the check with this tick's `values`. Also return whether it needs a regroup."""
        lane = lane._replace(search=check.descent, need=jnp.where(live, NEED_VALUES, NEED_NOTHING))
        lane = self._solver._absorb(lane, Evaluation(values), self._space(check.steps))
        return check._replace(descent=lane.search), lane.need == NEED_REGROUP

    def regroup(self, check: FinalCheck, lane: Lane) -> tuple[FinalCheck, Array, Array]:
        """Regroup the descent. Return the check, whether it is over, and whether it converged."""
        lane = self._solver._regroup(lane._replace(search=check.descent), self._space(check.steps))
        # A descent that asks to begin again has converged too, next to a point a little lower.
        converged = lane.converged | (lane.need > NEED_REGROUP)
        return check._replace(descent=lane.search), lane.need != NEED_VALUES, converged

    @property
    def _solver(self) -> PSS:
        return PSS(candidates=self.width)._in_dtype(self.space.scale.dtype)

    def _space(self, steps: Array) -> Space:
        """Return the problem's space with `steps` as its scale, and the default tolerances."""
        return dataclasses.replace(self.space, scale=steps, fine=steps, xtol=None, ftol=None)
