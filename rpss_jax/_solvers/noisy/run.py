"""One evolution strategy under noise. It answers with an average of its recent centres.

Two halves of the calls tell how much of a ranking is noise, as in Uchida, Nishihara and Shirakawa
(2024). Where they disagree, the cloud widens until it feels `fun` again, and the repeats grow only
as the 2/3 power of all the calls. That balances the average's scatter against the bias of a wide
cloud. Constraints enter by an augmented Lagrangian whose scale is that of the cloud.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.algebra import relative
from rpss_jax._base.operations import spread_of
from rpss_jax._base.shapes import Flag, Integer, Points, Scalar, Vector
from rpss_jax._problem.space import Space
from rpss_jax._solvers.constrained.penalty import Penalty
from rpss_jax._solvers.descent.tolerances import step_tolerance, value_tolerance
from rpss_jax._solvers.evolution import Strategy
from rpss_jax._solvers.noisy.generation import Generation, agreement

LEAST_REPEATS, _MOST_REPEATS = 1.3, 2.0**20
_AGREEMENT = 0.45  # that the cloud's width is to keep up
_WIDENING = 2.5
_SLOWEST = 0.2  # the share of its learning rates that the shape keeps in noise
_FORGETTING = 3.0
_PATIENCE = 7  # steps in noise, before the shape slows down
_REPEAT_RATE = 0.08
_RECENCY = 2.5  # an average is mostly of the last part in so many of the calls
_SETTLING_STEPS, _CALM = 15, 0.5
_LEAST_SPREAD = 0.35
_MOST_TIES = 6
_STIFFNESS = 1.5


class Run(NamedTuple):
    swarm: Strategy
    mean: Vector  # the average of its centres, in open space
    trail: Vector  # the same average of `mean`
    repeats: Scalar  # calls at each point
    gathered: Scalar  # their sum over the steps in noise
    multipliers: Array
    value: Scalar  # an average of what was found at `mean`
    variance: Scalar  # of that average
    spread: Scalar  # of the cloud's values
    agreement: Scalar  # an average
    level: Scalar  # an average of the logarithm of `spread`, as it would be with single calls
    lowest_level: Scalar
    steps: Integer
    ties: Integer  # the last steps in which all its points had one value
    ended: Flag

    @classmethod
    def at(cls, centre: Vector, steps: Vector, constraints: int) -> "Run":
        zero, count = jnp.zeros((), centre.dtype), jnp.int32(0)
        return cls(
            swarm=Strategy.at(centre, steps),
            mean=centre,
            trail=centre,
            repeats=zero + LEAST_REPEATS,
            gathered=zero,
            multipliers=jnp.zeros(constraints, centre.dtype),
            value=zero + jnp.inf,
            variance=zero,
            spread=zero + jnp.inf,
            agreement=zero + 1.5 * _AGREEMENT,
            level=zero + jnp.inf,
            lowest_level=zero + jnp.inf,
            steps=count,
            ties=count,
            ended=jnp.asarray(False),
        )

    def points(self, key: Array, count: int, space: Space) -> Points:
        points = jnp.concatenate([self.mean[None], self.swarm.points(key, count)])
        return space.decoded(space.searched.to_user(points))

    @property
    def is_in_noise(self) -> Flag:
        return self.gathered > 2 * _RECENCY * self.repeats

    @property
    def is_settled(self) -> Flag:
        """The cloud feels `fun` and goes nowhere, and only noise keeps it from shrinking."""
        spread = jnp.sqrt(jnp.sum(self.swarm.edges**2, axis=0))
        is_calm = jnp.all(jnp.abs(self.mean - self.trail) <= _CALM * spread)
        is_calm &= self.steps >= _SETTLING_STEPS
        return self.is_in_noise & is_calm & (self.agreement > _AGREEMENT / 4)

    def told(self, found: Generation, key: Array, is_equality: np.ndarray, space: Space) -> "Run":
        means, halves, multipliers = found.means, found.halves[:, 1:], self.multipliers
        sound = jnp.all(means[1:] < jnp.inf, axis=1)
        merits, one, other = means[1:, 0], halves[0, :, 0], halves[1, :, 0]
        if len(is_equality):
            augmented = self._augmented(means[1:], sound)
            penalty = jax.vmap(lambda notes: augmented.of(notes[1:], is_equality))
            merits = jnp.where(sound, merits + penalty(means[1:]), jnp.inf)
            one, other = one + self._pull(halves[0]), other + self._pull(halves[1])
            multipliers = self._multipliers(augmented, means[1:, 1:], sound, is_equality)
        if space.whole.any() and not space.whole.all():
            # Points with other whole numbers are easily told apart, and would hide the noise.
            is_same = jnp.all(
                ~space.whole[None, :] | (found.points[1:] == found.points[:1]), axis=1
            )
            one = jnp.where(is_same | (2 * is_same.sum() < len(one)), one, jnp.nan)
        swarm, lowest, median = self.swarm.told(merits, key, space.searched)

        average = self.agreement + (agreement(one, other) - self.agreement) / 4
        lack = _AGREEMENT - average
        reach = jnp.maximum(space.searched.scale, jnp.abs(self.mean) * ~space.searched.boxed)
        has_room = jnp.all(jnp.max(jnp.abs(swarm.edges), axis=0) <= 2 * reach)
        # In noise the shape would wander, and grow thin by chance.
        pace = jnp.clip(_PATIENCE * self.repeats / (self.gathered + self.repeats), _SLOWEST, 1)
        edges = self.swarm.edges + pace * (swarm.edges - self.swarm.edges)
        edges *= jnp.exp(
            pace * (1 - pace) * _WIDENING * jnp.where(has_room, jnp.maximum(lack, 0), 0)
        )
        growth = jnp.where(has_room, _REPEAT_RATE * jnp.sqrt(self.repeats), self.repeats / 4)
        is_clear = lack < -0.3
        repeats = jnp.where(is_clear, 0.8 * self.repeats, self.repeats + (lack > 0) * growth)
        # A rare event may not show in a few calls.
        is_level = merits.max() - lowest <= value_tolerance(lowest, jnp.inf, space)
        ties = jnp.where(is_level & ~space.whole.any(), self.ties + 1, 0)
        repeats = jnp.where(ties > 0, 2 * self.repeats, repeats)
        repeats = jnp.clip(repeats, LEAST_REPEATS, _MOST_REPEATS)
        # Noise that shrinks with the value is no reason to slow down, or to average.
        level = jnp.log((median - lowest) * jnp.sqrt(self.repeats))
        level = jnp.where(self.level < jnp.inf, self.level + (level - self.level) / 4, level)
        level = jnp.where(jnp.isfinite(level), level, self.level)
        kept = jnp.exp(_FORGETTING * jnp.fmin(level - self.lowest_level, 0))
        gathered = jnp.where(is_clear, 0.7, kept) * self.gathered + self.repeats
        # With no value anywhere, the cloud looks further afield.
        swarm = swarm._replace(edges=jnp.where(lowest < jnp.inf, edges, 1.5 * self.swarm.edges))
        extent = jnp.max(jnp.abs(swarm.edges), axis=0)
        least = step_tolerance(swarm.centre, space.searched.steps_at(swarm.centre), space)
        is_resolved = jnp.all(jnp.where(space.whole, ~space.whole.all(), extent <= least))
        if space.whole.any():
            swarm = swarm._replace(
                edges=space.with_least_spread(swarm.edges, swarm.centre, _LEAST_SPREAD)
            )

        weight, value = jnp.minimum(_RECENCY * self.repeats / gathered, 1), means[0, 0]
        own = jnp.where(self.value < jnp.inf, weight, 1)
        variance = found.deviations[0] ** 2 / found.counts[:, 0].sum()
        return Run(
            swarm=swarm,
            mean=self.mean + weight * (swarm.centre - self.mean),
            trail=self.trail + weight * (self.mean - self.trail),
            repeats=repeats,
            gathered=gathered,
            multipliers=multipliers,
            value=jnp.where(own < 1, (1 - own) * self.value + own * value, value),
            variance=(1 - own) ** 2 * self.variance + own**2 * variance,
            spread=median - lowest,
            agreement=average,
            level=level,
            lowest_level=jnp.minimum(level, self.lowest_level),
            steps=self.steps + 1,
            ties=ties,
            ended=is_resolved | (ties >= _MOST_TIES),
        )

    def _pull(self, notes: Array) -> Array:
        """What the Lagrangian adds to each value. It has none of the penalty's own steepness."""
        return jnp.sum(notes[:, 1:] * self.multipliers[None, :], axis=1)

    def _augmented(self, means: Array, sound: Array) -> Penalty:
        lagrangian = (means[:, 0] + self._pull(means))[:, None]
        spreads = spread_of(jnp.concatenate([lagrangian, means[:, 1:]], axis=1), sound)
        height = jnp.where(spreads[0] > 0, spreads[0], 1) * _STIFFNESS / self.mean.size**0.5
        return Penalty(self.multipliers, jnp.where(spreads[1:] > 0, spreads[1:], 1), height)

    def _multipliers(
        self, augmented: Penalty, constraints: Array, sound: Array, is_equality: np.ndarray
    ) -> Array:
        """They learn only near a constraint: far outside it, the penalty alone leads back."""
        count = jnp.maximum(jnp.sum(sound, dtype=constraints.dtype), 1)
        levels = jnp.sum(jnp.where(sound[:, None], constraints, 0), axis=0) / count
        distance = relative(levels, augmented.units)
        is_far = (distance > 3) | (is_equality & (distance < -3))
        pressed = augmented.updated_multipliers(jnp.where(is_far, 0, levels), is_equality)
        return self.multipliers + (pressed - self.multipliers) / 4
