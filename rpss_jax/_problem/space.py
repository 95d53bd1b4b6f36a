"""The one transform between a solver's open space and the user's variables, and its tolerances."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.arrays import Scalar, Vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coding:
    """Which variables are whole numbers, and which are searched in their logarithm."""

    searched: "Space"  # of the logarithms, and of the numbers before they are rounded
    whole: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    log: tuple[bool, ...] = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """A simplex lives in open space, and its points are folded into this box.

    Clipping them instead would flatten the simplex against a face.
    """

    lower: Vector  # -inf where there is no bound
    upper: Vector  # +inf where there is no bound
    scale: Vector  # each variable's typical step
    fine: Vector  # the same near the start, which is less where the box is far larger than that
    xtol: Scalar | None  # None leaves the choice to the method
    ftol: Scalar | None
    bounded: bool = dataclasses.field(metadata={"static": True})  # False skips all folding
    ctol: Scalar | None = None
    coding: Coding | None = None

    @property
    def free(self) -> Array:
        """Which variables the bounds do not fix."""
        return self.lower < self.upper

    @property
    def boxed(self) -> Array:
        """Which variables have both bounds."""
        return jnp.isfinite(self.lower) & jnp.isfinite(self.upper)

    @property
    def half_width(self) -> Array:
        # Halving first keeps the widest box from overflowing.
        return self.upper / 2 - self.lower / 2

    def with_default_tolerances(self) -> "Space":
        return dataclasses.replace(self, xtol=None, ftol=None)

    def steps_at(self, x: Vector) -> Vector:
        """A local search's typical steps from `x`, which a distant bound does not change."""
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
        """The point nearest the box that `to_user` takes to `x`."""
        if not self.bounded:
            return x
        margin = self._margin
        above, below = x - self.lower, self.upper - x
        x = jnp.where(above < margin, self.lower + margin * (2 * jnp.sqrt(above / margin) - 1), x)
        return jnp.where(
            below < margin, self.upper - margin * (2 * jnp.sqrt(below / margin) - 1), x
        )

    def beyond(self, x: Array) -> Array:
        """How far points (m, n) of open space lie outside the part that holds the box once."""
        lower, upper = (self.lower - self._margin)[None, :], (self.upper + self._margin)[None, :]
        return jnp.maximum(jnp.maximum(lower - x, x - upper), 0)

    def spread(self, centre: Array, unit: Array) -> Array:
        """Map `unit` (n,) in (0, 1) onto the box, or to within two steps of `centre` without."""
        around = centre + self.scale * (4 * unit - 2)
        if not self.bounded:
            return around
        return jnp.where(self.boxed, self.lower * (1 - unit) + self.upper * unit, around)

    @property
    def whole(self) -> np.ndarray:
        return np.array(self.coding.whole if self.coding else [False] * self.lower.shape[-1])

    @property
    def log(self) -> np.ndarray:
        return np.array(self.coding.log if self.coding else [False] * self.lower.shape[-1])

    @property
    def searched(self) -> "Space":
        """The space in which a search moves. `decoded` takes a point in its box to this one."""
        return self.coding.searched if self.coding else self

    def encoded(self, x: Array) -> Array:
        if x.ndim > 1:
            return jax.vmap(self.encoded)(x)
        return self.searched.clip(jnp.where(self.log, jnp.log(x), x)) if self.log.any() else x

    def decoded(self, x: Array) -> Array:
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
        """A cloud's `edges`, stretched so that it still reaches each whole number's neighbours."""
        least = share / float(2 * np.log(self.whole.sum() + 1)) ** 0.5
        least *= jnp.where(self.log, jnp.exp(-jnp.maximum(centre, 0)), 1)
        spread = jnp.sqrt(jnp.sum(edges * edges, axis=0))
        lacks = self.whole & (spread > 0) & (spread < least)
        return edges * jnp.where(lacks, least / spread, 1)[None, :]

    def holding(self, held: np.ndarray | Array, x: Vector) -> "Space":
        """With the `held` variables fixed where they are in `x`."""
        coding = self.coding and dataclasses.replace(
            self.coding, searched=self.searched.holding(held, self.encoded(x))
        )
        lower, upper = (jnp.where(held, x, side) for side in (self.lower, self.upper))
        scale, fine = (jnp.where(held, 0, steps) for steps in (self.scale, self.fine))
        return Space(lower, upper, scale, fine, self.xtol, self.ftol, True, self.ctol, coding)

    @property
    def _margin(self) -> Array:
        return jnp.minimum(self.fine, self.half_width) / 12


def _mirror(x: Array, lower: Array, upper: Array) -> Array:
    too_low = x < lower
    width = upper - lower
    excess = jnp.where(too_low, lower - x, x - upper)
    # Take away whole trips across the box and back.
    trips = jnp.round(excess / (2 * width))
    depth = jnp.abs(jnp.where((trips > 0) & (width > 0), excess - 2 * width * trips, excess))
    return jnp.where(too_low, lower + depth, jnp.where(x > upper, upper - depth, x))
