"""The Jacobian by finite differences, and the choice of their step for each variable."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import operations
from rpss_jax._base.algebra import combined, relative
from rpss_jax._base.arrays import Flag, Integer, Points, Scalar, Vector, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.space import Space
from rpss_jax._solvers.constrained.linear import Linear
from rpss_jax._solvers.fitting.state import inwards

# The Jacobian by finite differences: one probe along each variable.


def usual_share(x: Vector) -> float:
    """Of a variable's size, for a function that has no noise but rounding."""
    return float(jnp.finfo(x.dtype).eps) ** 0.5


class Probes(NamedTuple):
    share: Scalar  # of each variable's size
    is_mirrored: Flag  # whether they go to the other side, or half as far if a bound is there
    done: Integer  # how many variables; -1 until the point itself is

    @classmethod
    def first(cls, x: Vector) -> "Probes":
        return cls(jnp.asarray(usual_share(x), x.dtype), jnp.asarray(False), jnp.int32(-1))

    def again(self) -> "Probes":
        return self._replace(done=jnp.int32(0))

    def left(self, space: Space) -> Integer:
        return jnp.sum(space.free, dtype=np.int32) - self.done

    def offsets(self, model: Linear, space: Space) -> Vector:
        x = model.x
        forward = inwards(x, self.share * model.sizes(space), space)
        fits = space.clip(x - forward) == x - forward
        mirrored = fusion_barrier(x + jnp.where(fits, -forward, forward / 2)) - x
        return jnp.where(self.is_mirrored, mirrored, forward)

    def moves(self, model: Linear, space: Space, width: int) -> Points:
        return jnp.where(self._probed(space, width), self.offsets(model, space)[None, :], 0)

    def told(self, model: Linear, values: Array, space: Space) -> tuple["Probes", Linear]:
        """`values` (width, 1 + m) were found at the `moves`."""
        centre = jnp.where(self.done < 0, values[0], model.values)
        probed, offsets = self._probed(space, len(values)), self.offsets(model, space)
        found = jnp.sum(jnp.where(probed[:, None, :], values[:, :, None], 0), axis=0)
        quotients = (found - centre[:, None]) / offsets[None, :]
        quotients = jnp.where(jnp.isfinite(quotients), quotients, 0)
        jacobian = jnp.where(probed.any(axis=0)[None, :], quotients, model.jacobian)
        model = model._replace(values=centre, jacobian=jacobian, offsets=offsets)
        return self._replace(done=self.done + len(values)), model

    def _probed(self, space: Space, width: int) -> Array:
        """(width, n): which variable each point of a tick probes. The point itself probes none."""
        turns = self.done + jnp.arange(1, width + 1, dtype=np.int32)
        places = operations.running_count(space.free)
        return space.free[None, :] & (places[None, :] == turns[:, None])


# How large each variable is at the answer, which a distant start or a wide box does not tell.
#
# Probes to both sides show the error of a difference. If curvature causes it, it falls as they are
# shortened, and if noise does, it grows. So they are shortened for as long as that helps, and a
# variable's size is the length of which the best interval is the usual share.


_SHORTENING = 16
_LEAST_SIZE = 1e-12  # of the start's, or of 1: at zero a linear problem has no size of its own
_HARMLESS = 2  # an error of so many times the usual share of a derivative
_TOO_LARGE = 8  # times the length over which a variable changes the Lagrangian by all its terms
_VALUE_AS_A_TERM = 1 / 16  # since it may be mostly an offset


def look_too_long(model: Linear, multipliers: Array, space: Space) -> Flag:
    """Whether the model's sizes are far beyond anything in the answer."""
    weights = jnp.concatenate([jnp.ones(1, model.x.dtype), jnp.abs(multipliers)])
    rates = combined(weights, jnp.abs(model.jacobian))
    terms = jnp.sum(rates * jnp.abs(model.x)) + _VALUE_AS_A_TERM * jnp.abs(model.value)
    return jnp.any(rates * model.sizes(space) > _TOO_LARGE * terms)


class Estimate(NamedTuple):
    """Of the Jacobian, from probes to both sides."""

    sizes: Vector
    jacobian: Array
    errors: Array  # of a probe to one side


class Calibration(NamedTuple):
    forward: Array  # the Jacobian from the first side
    offsets: Vector  # of those probes
    best: Estimate
    is_first: Flag  # whether `best` is yet to be made
    is_open: Array  # the variables whose probes may be shortened further

    @classmethod
    def of(cls, model: Linear) -> "Calibration":
        zeros = jnp.zeros_like(model.jacobian)
        best = Estimate(model.ceiling, zeros, zeros)
        return cls(zeros, model.offsets, best, jnp.asarray(True), jnp.ones(model.x.size, bool))

    def regroup(
        self, probes: Probes, model: Linear, is_equality: np.ndarray, space: Space
    ) -> tuple["Calibration", Probes, Linear, Flag]:
        """After the probes to one side. It also says whether the model's ceiling is now final."""
        new = self._estimate(model, space)
        improves = self.is_first | (self.is_open & self._improves(new, model, is_equality, space))
        best = Estimate(*(jnp.where(improves, *pair) for pair in zip(new, self.best, strict=True)))
        shorter = best.sizes / _SHORTENING
        least = jnp.maximum(
            _LEAST_SIZE * jnp.minimum(space.fine, 1),
            _SHORTENING * usual_share(model.x) * abs(model.x),
        )
        is_open = improves & space.free & (shorter >= least)
        judged = Calibration(self.forward, self.offsets, best, jnp.asarray(False), is_open)
        ceiling = jnp.where(space.free, jnp.where(is_open, shorter, best.sizes), jnp.inf)
        calibration, ceiling = select(
            probes.is_mirrored,
            (judged, ceiling),
            (self._replace(forward=model.jacobian, offsets=model.offsets), model.ceiling),
        )
        is_over = (probes.is_mirrored & ~is_open.any()) | ~(model.value < jnp.inf)
        probes = probes.again()._replace(is_mirrored=~probes.is_mirrored)
        return calibration, probes, model._replace(ceiling=ceiling), is_over

    def shrinkage(self, before: "Calibration") -> Scalar:
        """The least ratio of a variable's size to what it was `before` a regroup."""
        has_shrunk = ~before.is_first & (self.best.sizes < before.best.sizes)
        return jnp.min(jnp.where(has_shrunk, self.best.sizes / before.best.sizes, 1))

    def _estimate(self, model: Linear, space: Space) -> Estimate:
        first, second = self.offsets, model.offsets
        share = jnp.where(first != second, first / (first - second), 0)
        bias = (self.forward - model.jacobian) * share[None, :]  # by the parabola through all three
        return Estimate(model.sizes(space), self.forward - bias, jnp.abs(bias))

    def _improves(
        self, new: Estimate, model: Linear, is_equality: np.ndarray, space: Space
    ) -> Array:
        """For each variable. `fun` and the constraints within a step count, each in its units."""
        old, steps = self.best, jnp.minimum(self.best.sizes, space.half_width)
        changes = model._replace(jacobian=abs(old.jacobian) + old.errors).changes(steps)
        is_near = is_equality | (model.constraints > -changes[1:])
        counts = jnp.concatenate([np.ones(1, bool), is_near])
        weights = relative(counts.astype(changes.dtype), changes)
        # Noise can leave both sides alike, but not like the last estimate. A higher power of the
        # variable does that too, but then the derivative has only shrunk.
        has_shrunk = (new.jacobian != 0) & (abs(new.jacobian) < abs(old.jacobian) / _SHORTENING)
        errors = jnp.maximum(new.errors, jnp.where(has_shrunk, 0, abs(new.jacobian - old.jacobian)))
        allowed = old.errors + _HARMLESS * usual_share(model.x) * abs(old.jacobian)
        return combined(weights, errors - allowed) < 0
