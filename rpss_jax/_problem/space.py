"""The search space: its bounds, steps and tolerances, and the transform of the variables.

A solver may move in *open space*, which has no bounds. `Space.to_user` folds a point from there
into the box of the bounds. `Space.decoded` undoes logarithms and rounds integers.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.arrays import Scalar, Vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coding:
    """A record of which variables are integers, and which are searched in their logarithm."""

    searched: "Space"  # the space of the logarithms, and of the integers before rounding
    whole: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    log: tuple[bool, ...] = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """The bounds, typical steps and tolerances of a problem.

    A simplex lives in open space, and its points are folded into this box. Clipping them instead
    would flatten the simplex against a face.
    """

    lower: Vector  # -inf where there is no bound
    upper: Vector  # +inf where there is no bound
    scale: Vector  # each variable's typical step
    # The typical step near the start. It is below `scale` if the box is far larger than the start.
    fine: Vector
    xtol: Scalar | None  # the tolerance on the variables; None leaves the choice to the method
    ftol: Scalar | None  # the tolerance on the value, likewise
    bounded: bool = dataclasses.field(metadata={"static": True})  # False skips all folding
    ctol: Scalar | None = None  # the tolerance on the constraints
    coding: Coding | None = None  # None if no variable is an integer or logarithmic

    @property
    def free(self) -> Array:
        """A mask of the variables that the bounds do not fix."""
        return self.lower < self.upper

    @property
    def boxed(self) -> Array:
        """A mask of the variables that have two finite bounds."""
        return jnp.isfinite(self.lower) & jnp.isfinite(self.upper)

    @property
    def half_width(self) -> Array:
        # Halving first keeps the widest box from overflowing.
        return self.upper / 2 - self.lower / 2

    def with_default_tolerances(self) -> "Space":
        return dataclasses.replace(self, xtol=None, ftol=None)

    def steps_at(self, x: Vector) -> Vector:
        """Return a local search's typical steps from `x`, which a distant bound does not affect.

        Each is `|x| / 4`, kept between `fine` and `scale`, or 0 for a fixed variable.
        """
        return jnp.where(self.free, jnp.clip(jnp.abs(x) / 4, self.fine, self.scale), 0)

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper) if self.bounded else x

    def mirror(self, x: Array) -> Array:
        """Reflect `x` (n,) or (m, n) in the faces of the box until it lies inside."""
        if x.ndim > 1:
            return jax.vmap(self.mirror)(x)
        return self.clip(_mirror(x, self.lower, self.upper)) if self.bounded else x

    def to_user(self, x: Array) -> Array:
        """Fold open space into the box: like `mirror`, but along a parabola near each face.

        A mirror puts a kink at a minimum on a bound. The parabola leaves it smooth, so that a
        descent converges there as fast as anywhere, and lands on the bound itself.
        """
        if not self.bounded:
            return x
        if x.ndim > 1:
            return jax.vmap(self.to_user)(x)
        margin = self._margin
        x = _mirror(x, self.lower - margin, self.upper + margin)
        above, below = (x - self.lower + margin) / 2, (self.upper + margin - x) / 2
        x = jnp.where(above < margin, self.lower + above * (above / margin), x)
        return self.clip(jnp.where(below < margin, self.upper - below * (below / margin), x))

    def from_user(self, x: Array) -> Array:
        """Invert `to_user`: return the point nearest the box that it maps to `x`."""
        if not self.bounded:
            return x
        margin = self._margin
        above, below = x - self.lower, self.upper - x
        x = jnp.where(above < margin, self.lower + margin * (2 * jnp.sqrt(above / margin) - 1), x)
        return jnp.where(
            below < margin, self.upper - margin * (2 * jnp.sqrt(below / margin) - 1), x
        )

    def beyond(self, x: Array) -> Array:
        """Return how far each coordinate of the points (m, n) lies outside the box and its margin.

        That is the part of open space that `to_user` maps onto the box without reflection.
        """
        lower, upper = (self.lower - self._margin)[None, :], (self.upper + self._margin)[None, :]
        return jnp.maximum(jnp.maximum(lower - x, x - upper), 0)

    def spread(self, centre: Array, unit: Array) -> Array:
        """Map a point `unit` (n,) of the unit cube onto the box.

        A variable without two finite bounds is mapped to within two steps of `centre` instead.
        """
        around = centre + self.scale * (4 * unit - 2)
        if not self.bounded:
            return around
        return jnp.where(self.boxed, self.lower * (1 - unit) + self.upper * unit, around)

    @property
    def whole(self) -> np.ndarray:
        """A mask of the integer variables."""
        return np.array(self.coding.whole if self.coding else [False] * self.lower.shape[-1])

    @property
    def log(self) -> np.ndarray:
        """A mask of the variables that are searched in their logarithm."""
        return np.array(self.coding.log if self.coding else [False] * self.lower.shape[-1])

    @property
    def searched(self) -> "Space":
        """The space in which the search moves. `decoded` maps a point of its box into this one."""
        return self.coding.searched if self.coding else self

    def encoded(self, x: Array) -> Array:
        """Map the user's variables into `searched`, by taking logarithms where `log` is true."""
        if x.ndim > 1:
            return jax.vmap(self.encoded)(x)
        return self.searched.clip(jnp.where(self.log, jnp.log(x), x)) if self.log.any() else x

    def decoded(self, x: Array) -> Array:
        """Map a point of `searched` to the user's variables: undo logarithms, round, and clip."""
        if self.coding is None:
            return x
        if x.ndim > 1:
            return jax.vmap(self.decoded)(x)
        if self.log.any():
            limits = jnp.finfo(x.dtype)
            grown = jnp.clip(jnp.exp(x), jnp.where(self.whole, 1, limits.tiny), limits.max / 2)
            if self.bounded:  # the exponential of a bound's logarithm is not quite that bound
                grown = jnp.where(x <= self.searched.lower, self.lower, grown)
                grown = jnp.where(x >= self.searched.upper, self.upper, grown)
            x = jnp.where(self.log, grown, x)
        return self.clip(jnp.where(self.whole, jnp.round(x) + 0, x))

    def with_least_spread(self, edges: Array, centre: Vector, share: float) -> Array:
        """Widen a CMA-ES population so that it still samples each integer variable's neighbours.

        Args:
            edges: The factor of the population's covariance, with a column for each variable.
            centre: The population's mean, in `searched`.
            share: A factor on the smallest standard deviation that an integer variable may have.

        Returns:
            `edges`, with the columns of integer variables stretched where they were too narrow.
        """
        least = share / float(2 * np.log(self.whole.sum() + 1)) ** 0.5
        least *= jnp.where(self.log, jnp.exp(-jnp.maximum(centre, 0)), 1)
        spread = jnp.sqrt(jnp.sum(edges * edges, axis=0))
        lacks = self.whole & (spread > 0) & (spread < least)
        return edges * jnp.where(lacks, least / spread, 1)[None, :]

    def holding(self, held: np.ndarray | Array, x: Vector) -> "Space":
        """Return this space with the `held` variables fixed at their values in `x`."""
        coding = self.coding and dataclasses.replace(
            self.coding, searched=self.searched.holding(held, self.encoded(x))
        )
        lower, upper = (jnp.where(held, x, side) for side in (self.lower, self.upper))
        scale, fine = (jnp.where(held, 0, steps) for steps in (self.scale, self.fine))
        return Space(lower, upper, scale, fine, self.xtol, self.ftol, True, self.ctol, coding)

    @property
    def _margin(self) -> Array:
        """The half-width of the zone around each face in which `to_user` follows a parabola."""
        return jnp.minimum(self.fine, self.half_width) / 12


def _mirror(x: Array, lower: Array, upper: Array) -> Array:
    """Reflect `x` in the faces of the box, as many times as it takes to bring it inside."""
    too_low = x < lower
    width = upper - lower
    excess = jnp.where(too_low, lower - x, x - upper)
    # Take away whole trips across the box and back.
    trips = jnp.round(excess / (2 * width))
    depth = jnp.abs(jnp.where((trips > 0) & (width > 0), excess - 2 * width * trips, excess))
    return jnp.where(too_low, lower + depth, jnp.where(x > upper, upper - depth, x))
