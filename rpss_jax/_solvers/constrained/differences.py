"""The Jacobian by finite differences, and the choice of their step for each variable.

`Probes` takes one forward difference along each variable. Its step is a fixed fraction of the
variable's size.

`Calibration` measures those sizes near the minimum, since a distant start or a wide box does not
show them. Differences to both sides show the error of a one-sided one. As the step shrinks, that
error falls if curvature causes it, and grows if noise does. So the steps are shortened for as long
as that helps, and a variable's size is then its best step divided by `usual_share`.
"""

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


def usual_share(x: Vector) -> float:
    """Return √ε, the relative finite-difference step for a function with no noise but rounding."""
    return float(jnp.finfo(x.dtype).eps) ** 0.5


class Probes(NamedTuple):
    """The progress of one sweep of finite differences over the free variables."""

    share: Scalar  # the step, as a fraction of each variable's size
    # Whether the steps go to the opposite side, or half as far on the same side if a bound is in
    # the way.
    is_mirrored: Flag
    done: Integer  # the number of variables done; -1 until the point itself has been evaluated

    @classmethod
    def first(cls, x: Vector) -> "Probes":
        """Return a sweep with the usual step, which begins by evaluating the point itself."""
        return cls(jnp.asarray(usual_share(x), x.dtype), jnp.asarray(False), jnp.int32(-1))

    def again(self) -> "Probes":
        """Return a new sweep at a point whose values are already known."""
        return self._replace(done=jnp.int32(0))

    def left(self, space: Space) -> Integer:
        """Return the number of evaluations that the sweep still needs."""
        return jnp.sum(space.free, dtype=np.int32) - self.done

    def offsets(self, model: Linear, space: Space) -> Vector:
        """Return the signed finite-difference step of each variable, within the box."""
        x = model.x
        forward = inwards(x, self.share * model.sizes(space), space)
        fits = space.clip(x - forward) == x - forward
        mirrored = fusion_barrier(x + jnp.where(fits, -forward, forward / 2)) - x
        return jnp.where(self.is_mirrored, mirrored, forward)

    def moves(self, model: Linear, space: Space, width: int) -> Points:
        """Return the displacements (width, n) from `model.x` that the next tick evaluates."""
        return jnp.where(self._probed(space, width), self.offsets(model, space)[None, :], 0)

    def told(self, model: Linear, values: Array, space: Space) -> tuple["Probes", Linear]:
        """Return the advanced sweep, and the model with its new columns of the Jacobian.

        `values` (width, 1 + m) holds `fun` and the constraints at the `moves`.
        """
        centre = jnp.where(self.done < 0, values[0], model.values)
        probed = self._probed(space, len(values))
        offsets = self.offsets(model, space)
        found = jnp.sum(jnp.where(probed[:, None, :], values[:, :, None], 0), axis=0)
        quotients = (found - centre[:, None]) / offsets[None, :]
        quotients = jnp.where(jnp.isfinite(quotients), quotients, 0)
        jacobian = jnp.where(probed.any(axis=0)[None, :], quotients, model.jacobian)
        model = model._replace(values=centre, jacobian=jacobian, offsets=offsets)
        return self._replace(done=self.done + len(values)), model

    def _probed(self, space: Space, width: int) -> Array:
        """Return a mask (width, n) of the variable that each point of a tick displaces.

        The row of the unmoved point is all False.
        """
        turns = self.done + jnp.arange(1, width + 1, dtype=np.int32)
        places = operations.running_count(space.free)
        return space.free[None, :] & (places[None, :] == turns[:, None])


_SHORTENING = 16  # the factor by which each round of calibration shortens a step
# The least size, as a fraction of the smaller of 1 and the start's size. At zero, a linear problem
# has no size of its own.
_LEAST_SIZE = 1e-12
_HARMLESS = 2  # a derivative's relative error of this many times `usual_share` is acceptable
# A size is suspect if a move by it would change the Lagrangian by this many times the sum of its
# terms.
_TOO_LARGE = 8
# The weight of the value in that sum. It is small because the value may be mostly an offset.
_VALUE_AS_A_TERM = 1 / 16


def look_too_long(model: Linear, multipliers: Array, space: Space) -> Flag:
    """Return whether some variable's assumed size is far too large for the current point."""
    weights = jnp.concatenate([jnp.ones(1, model.x.dtype), jnp.abs(multipliers)])
    rates = combined(weights, jnp.abs(model.jacobian))
    terms = jnp.sum(rates * jnp.abs(model.x)) + _VALUE_AS_A_TERM * jnp.abs(model.value)
    return jnp.any(rates * model.sizes(space) > _TOO_LARGE * terms)


class Estimate(NamedTuple):
    """An estimate of the Jacobian from finite differences to both sides."""

    sizes: Vector  # the variables' sizes, which set the steps
    jacobian: Array
    errors: Array  # the estimated error of each one-sided difference


class Calibration(NamedTuple):
    """The search for each variable's best finite-difference step."""

    forward: Array  # the Jacobian from the differences to the first side
    offsets: Vector  # the signed steps of those differences
    best: Estimate  # the most accurate estimate so far, chosen per variable
    is_first: Flag  # whether `best` is yet to be made
    is_open: Array  # a mask of the variables whose steps may be shortened further

    @classmethod
    def of(cls, model: Linear) -> "Calibration":
        """Return a calibration that begins at the model's current sizes."""
        zeros = jnp.zeros_like(model.jacobian)
        best = Estimate(model.ceiling, zeros, zeros)
        return cls(zeros, model.offsets, best, jnp.asarray(True), jnp.ones(model.x.size, bool))

    def regroup(
        self, probes: Probes, model: Linear, is_equality: np.ndarray, space: Space
    ) -> tuple["Calibration", Probes, Linear, Flag]:
        """Take in a finished sweep of differences to one side, and set up the next sweep.

        Returns:
            The new calibration, the next sweep, the model with its new `ceiling` on the sizes, and
            whether the calibration is over.
        """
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
        """Return the least ratio of a variable's size to its size `before` the last regroup."""
        has_shrunk = ~before.is_first & (self.best.sizes < before.best.sizes)
        return jnp.min(jnp.where(has_shrunk, self.best.sizes / before.best.sizes, 1))

    def _estimate(self, model: Linear, space: Space) -> Estimate:
        """Combine the two sides' differences into a second-order Jacobian, and their errors."""
        first, second = self.offsets, model.offsets
        share = jnp.where(first != second, first / (first - second), 0)
        # The bias of the forward difference, from the parabola through the three points.
        bias = (self.forward - model.jacobian) * share[None, :]
        return Estimate(model.sizes(space), self.forward - bias, jnp.abs(bias))

    def _improves(
        self, new: Estimate, model: Linear, is_equality: np.ndarray, space: Space
    ) -> Array:
        """Return, for each variable, whether the `new` estimate is better than the best so far.

        The errors are summed over `fun`, the equalities, and the inequalities that are within a
        step of being active, each in its own units.
        """
        old = self.best
        steps = jnp.minimum(self.best.sizes, space.half_width)
        changes = model._replace(jacobian=abs(old.jacobian) + old.errors).changes(steps)
        is_near = is_equality | (model.constraints > -changes[1:])
        counts = jnp.concatenate([np.ones(1, bool), is_near])
        weights = relative(counts.astype(changes.dtype), changes)
        # Noise can make both sides agree with each other but not with the last estimate, so that
        # difference counts as an error. A higher power of the variable does the same, but then the
        # derivative has only shrunk.
        has_shrunk = (new.jacobian != 0) & (abs(new.jacobian) < abs(old.jacobian) / _SHORTENING)
        errors = jnp.maximum(new.errors, jnp.where(has_shrunk, 0, abs(new.jacobian - old.jacobian)))
        allowed = old.errors + _HARMLESS * usual_share(model.x) * abs(old.jacobian)
        return combined(weights, errors - allowed) < 0
