"""Backtracking on Powell's merit function, along an arc that follows curved constraints."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.algebra import combined, norm
from rpss_jax._base.shapes import Flag, Integer, Scalar, Vector
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import violations
from rpss_jax._solvers import feasibility
from rpss_jax._solvers.constrained.linear import Linear, Step
from rpss_jax._solvers.secant import parabola_minimum

_MOST_TRIALS = 8
# Shares of the predicted fall: to take a trial (Armijo's rule), and to call it a gain.
_SUFFICIENT, _NOTABLE = 0.01, 1e-4
_SHORTEST, _LONGEST = 0.1, 0.5  # a trial's t, as a multiple of the one before
_ROUNDINGS = 4


class Merit(NamedTuple):
    counts_value: Flag  # False while only feasibility is sought
    weights: Array  # of the violations

    def penalty(self, values: Array, is_equality: np.ndarray) -> Scalar:
        broken = violations(feasibility.constraints(values), is_equality)
        return jnp.sum(jnp.where(self.weights > 0, self.weights * broken, 0))

    def of(self, values: Array, is_equality: np.ndarray) -> Scalar:
        value = jnp.where(self.counts_value, feasibility.value(values), 0)
        return value + self.penalty(values, is_equality)


class Trial(NamedTuple):
    is_taken: Flag
    has_gained: Flag  # more than rounding
    is_last: Flag


class Line(NamedTuple):
    """Trials on the arc t y + t² correction."""

    merit: Merit
    level: Scalar  # of the merit at t = 0
    slope: Scalar
    t: Scalar
    correction: Vector  # of second order: it brings the step back onto the active constraints
    trials: Integer

    @classmethod
    def along(cls, step: Step, merit: Merit, level: Scalar, slope: Scalar) -> "Line":
        return cls(merit, level, slope, jnp.ones_like(level), jnp.zeros_like(step.y), jnp.int32(0))

    def y(self, step: Step) -> Vector:
        return self.t * (step.y + self.t * self.correction)

    def told(
        self, values: Array, model: Linear, step: Step, is_equality: np.ndarray
    ) -> tuple["Line", Trial]:
        """The line with its next trial laid out, and what became of the one that gave `values`."""
        rise = self.merit.of(values, is_equality) - self.level
        rounding = _ROUNDINGS * jnp.finfo(rise.dtype).eps * jnp.abs(self.level)
        is_low_enough = rise <= _SUFFICIENT * self.t * self.slope + rounding
        trial = Trial(
            is_taken=fusion_barrier((jnp.max(values) < jnp.inf) & is_low_enough),
            has_gained=-rise > jnp.maximum(_ROUNDINGS * rounding, -_NOTABLE * self.slope),
            is_last=self.trials + 1 >= _MOST_TRIALS,
        )
        # Along a curved constraint a good step can raise the merit (the Maratos effect).
        planned = (1 - step.share) * violations(model.constraints, is_equality)
        excess = feasibility.constraints(values) - jnp.sign(model.constraints) * planned
        correction = combined(excess, step.correction)
        length = norm(correction)
        is_the_cause = self.merit.penalty(values, is_equality) > rise / 2
        corrects = (self.trials == 0) & is_the_cause & (length > 0) & (length < norm(step.y))
        corrects = fusion_barrier(corrects)
        foot = parabola_minimum(rise, -self.slope * self.t, _SHORTEST)
        ratio = jnp.where(foot > _SHORTEST, jnp.minimum(foot, _LONGEST), _SHORTEST)
        line = self._replace(
            t=jnp.where(corrects, self.t, ratio * self.t),
            correction=jnp.where(corrects, correction, self.correction),
            trials=self.trials + 1,
        )
        return line, trial
