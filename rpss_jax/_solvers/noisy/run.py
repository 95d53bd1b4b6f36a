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
from rpss_jax._base.arrays import Flag, Integer, PerPoint, Points, Scalar, Vector, first_of
from rpss_jax._base.operations import spread_of
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import violations
from rpss_jax._problem.space import Space
from rpss_jax._solvers.constrained.penalty import Penalty
from rpss_jax._solvers.evolution import Strategy
from rpss_jax._solvers.tolerances import step_tolerance, value_tolerance

# The calls of one step, in two halves, whose agreement tells how much of a ranking is noise.


class Generation(NamedTuple):
    """Call t is made at point t % rows, and each pass over the points goes to the other half."""

    points: Points  # the answer so far, then the cloud
    first: Array  # (rows, 1 + m): the value and constraints at each point's first call
    sums: Array  # (2 rows, 1 + m): of the differences from those, which float32 can add up
    done: Integer
    total: Integer

    @classmethod
    def at(cls, points: Points, columns: int, repeats: Scalar, width: int) -> "Generation":
        sums = jnp.zeros((2 * len(points), columns), points.dtype)
        ticks = jnp.ceil(repeats * len(points) / width).astype(np.int32)
        return cls(points, sums[: len(points)], sums, jnp.int32(0), ticks * width)

    def next_points(self, width: int) -> Points:
        return self.points.take(self._calls(width) % len(self.points), axis=0, mode="clip")

    def told(self, values: Array, live: Flag) -> "Generation":
        """`values` (width, 1 + m) were found at the `next_points`."""
        calls, rows = self._calls(len(values)), len(self.points)
        places = np.arange(2 * rows, dtype=np.int32)
        ahead = places[:rows] - self.done
        is_new = (live & (ahead >= 0) & (ahead < len(values)))[:, None]
        first = jnp.where(is_new, values.take(ahead, axis=0, mode="clip"), self.first)
        changes = values - first.take(calls % rows, axis=0, mode="clip")
        lands = live & (places[:, None] == (calls % (2 * rows))[None, :])
        sums = self.sums + jnp.sum(jnp.where(lands[:, :, None], changes[None], 0), axis=1)
        return self._replace(
            first=first, sums=sums, done=self.done + jnp.where(live, len(values), 0)
        )

    @property
    def counts(self) -> Array:
        """(2, rows): the calls in each half."""
        both = len(self.sums)
        counts = (self.done + both - 1 - np.arange(both, dtype=np.int32)) // both
        return counts.reshape(2, -1).astype(self.sums.dtype)

    @property
    def means(self) -> Array:
        """(rows, 1 + m); +inf where a call gave no number."""
        sums = self.sums.reshape(2, *self.first.shape).sum(axis=0)
        means = self.first + sums / self.counts.sum(axis=0)[:, None]
        return fusion_barrier(jnp.where(jnp.isfinite(means), means, jnp.inf))

    @property
    def halves(self) -> Array:
        """(2, rows, 1 + m): the means of each; NaN where it has no call."""
        return fusion_barrier(
            self.first[None] + self.sums.reshape(2, *self.first.shape) / self.counts[:, :, None]
        )

    @property
    def deviations(self) -> Array:
        """(1 + m,): the standard deviation of one call."""
        (one, other), counts = self.halves, self.counts
        squares = (one - other) ** 2 * (counts[0] * counts[1] / counts.sum(axis=0))[:, None]
        known = jnp.isfinite(squares)
        count = jnp.maximum(jnp.sum(known, axis=0, dtype=squares.dtype), 1)
        return jnp.sqrt(jnp.sum(jnp.where(known, squares, 0), axis=0) / count)

    def _calls(self, width: int) -> Array:
        return self.done + np.arange(width, dtype=np.int32)


def rank_correlation(one: PerPoint, other: PerPoint) -> Scalar:
    """Outliers do not sway it. `other` is NaN where unknown."""
    counted, known = jnp.isfinite(one), jnp.isfinite(one) & jnp.isfinite(other)

    def places(values: PerPoint) -> PerPoint:
        """Around 0. Equal values share theirs, as outcomes of 0 and 1 must."""
        signs = jnp.where(counted[None, :], jnp.sign(values[:, None] - one[None, :]), 0)
        return fusion_barrier(jnp.sum(signs, axis=1))

    def mean_square(terms: PerPoint, where: PerPoint) -> Scalar:
        count = jnp.maximum(jnp.sum(where, dtype=one.dtype), 1)
        return jnp.sum(jnp.where(where, terms * terms, 0)) / count

    first = places(one)
    apart, by_chance = mean_square(first - places(other), known), 2 * mean_square(first, counted)
    return jnp.maximum(1 - apart / jnp.maximum(by_chance, 1), -1)


_LEAST_REPEATS, _MOST_REPEATS = 1.3, 2.0**20
_SMOOTHING = 4  # steps, over which the agreement, the noise and the multipliers are averaged
# The agreement of the halves: that the cloud's width is to keep up, that a run begins with, above
# which a ranking is clear, and below which the cloud does not feel `fun`.
_AGREEMENT, _FIRST_AGREEMENT, _CLEAR, _UNFELT = 0.45, 0.675, 0.75, 0.1125
_WIDENING = 2.5
_WIDEST = 2  # typical steps
_WIDENING_WITHOUT_A_VALUE = 1.5
_SLOWEST = 0.2  # the share of its learning rates that the shape keeps in noise
_FORGETTING = 3.0
_PATIENCE = 7  # steps in noise, before the shape slows down
_REPEAT_RATE, _REPEAT_RATE_WITHOUT_ROOM = 0.08, 0.25  # of the root of the repeats, and of those
_REPEATS_IF_CLEAR, _MEMORY_IF_CLEAR = 0.8, 0.7  # the shares that are kept
_RECENCY = 2.5  # an average is mostly of the last part in so many of the calls
_SETTLING_STEPS, _CALM = 15, 0.5
_LEAST_SPREAD = 0.35
_MOST_TIES = 6
_STIFFNESS = 1.5
_FAR_OUTSIDE = 3  # spreads of a constraint


class _Ranking(NamedTuple):
    """What a generation says of the cloud's points."""

    merits: PerPoint
    agreement: Scalar
    multipliers: Array


class Run(NamedTuple):
    strategy: Strategy
    mean: Vector  # the average of its centres, in open space
    trail: Vector  # the same average of `mean`
    repeats: Scalar  # calls at each point
    gathered: Scalar  # their sum over the steps in noise
    multipliers: Array
    value: Scalar  # an average of what was found at `mean`
    variance: Scalar  # of that average
    spread: Scalar  # of the cloud's values
    agreement: Scalar  # an average
    log_spread: Scalar  # an average, as it would be with single calls
    least_log_spread: Scalar
    steps: Integer
    ties: Integer  # the last steps in which all its points had one value
    ended: Flag

    @classmethod
    def at(cls, centre: Vector, steps: Vector, constraints: int) -> "Run":
        zero, count = jnp.zeros((), centre.dtype), jnp.int32(0)
        return cls(
            strategy=Strategy.at(centre, steps),
            mean=centre,
            trail=centre,
            repeats=zero + _LEAST_REPEATS,
            gathered=zero,
            multipliers=jnp.zeros(constraints, centre.dtype),
            value=zero + jnp.inf,
            variance=zero,
            spread=zero + jnp.inf,
            agreement=zero + _FIRST_AGREEMENT,
            log_spread=zero + jnp.inf,
            least_log_spread=zero + jnp.inf,
            steps=count,
            ties=count,
            ended=jnp.asarray(False),
        )

    def points(self, key: Array, count: int, space: Space) -> Points:
        points = jnp.concatenate([self.mean[None], self.strategy.points(key, count)])
        return space.decoded(space.searched.to_user(points))

    @property
    def is_in_noise(self) -> Flag:
        return self.gathered > 2 * _RECENCY * self.repeats

    @property
    def is_settled(self) -> Flag:
        """The cloud feels `fun` and goes nowhere, and only noise keeps it from shrinking."""
        spread = jnp.sqrt(jnp.sum(self.strategy.edges**2, axis=0))
        is_calm = jnp.all(jnp.abs(self.mean - self.trail) <= _CALM * spread)
        is_calm &= self.steps >= _SETTLING_STEPS
        return self.is_in_noise & is_calm & (self.agreement > _UNFELT)

    def told(self, found: Generation, key: Array, is_equality: np.ndarray, space: Space) -> "Run":
        ranking = self._ranking(found, is_equality, space)
        strategy, lowest, median = self.strategy.told(ranking.merits, key, space.searched)
        agreement, has_room = (
            _smoothed(self.agreement, ranking.agreement),
            self._has_room(strategy, space),
        )
        edges = self._edges(strategy, agreement, has_room, lowest < jnp.inf)
        is_resolved = _is_resolved(strategy.centre, edges, space)
        if space.whole.any():
            edges = space.with_least_spread(edges, strategy.centre, _LEAST_SPREAD)

        is_level = ranking.merits.max() - lowest <= value_tolerance(lowest, jnp.inf, space)
        ties = jnp.where(is_level & ~space.whole.any(), self.ties + 1, 0)
        log_spread = self._log_spread(median - lowest)
        # Noise that shrinks with the value is no reason to slow down, or to average.
        memory = jnp.exp(_FORGETTING * jnp.fmin(log_spread - self.least_log_spread, 0))
        memory = jnp.where(agreement > _CLEAR, _MEMORY_IF_CLEAR, memory)
        stepped = self._replace(
            strategy=strategy._replace(edges=edges),
            repeats=self._repeats(agreement, has_room, ties > 0),
            gathered=memory * self.gathered + self.repeats,
            multipliers=ranking.multipliers,
            spread=median - lowest,
            agreement=agreement,
            log_spread=log_spread,
            least_log_spread=jnp.minimum(log_spread, self.least_log_spread),
            steps=self.steps + 1,
            ties=ties,
            ended=is_resolved | (ties >= _MOST_TIES),
        )
        return stepped._averaged(found, jnp.minimum(_RECENCY * self.repeats / stepped.gathered, 1))

    def _ranking(self, found: Generation, is_equality: np.ndarray, space: Space) -> _Ranking:
        means, halves, multipliers = found.means[1:], found.halves[:, 1:], self.multipliers
        merits, one, other = means[:, 0], halves[0, :, 0], halves[1, :, 0]
        if len(is_equality):
            sound = jnp.all(means < jnp.inf, axis=1)
            penalty = self._penalty(means, sound)
            added = jax.vmap(lambda values: penalty.of(values[1:], is_equality))(means)
            merits = jnp.where(sound, merits + added, jnp.inf)
            one, other = one + self._priced(halves[0]), other + self._priced(halves[1])
            multipliers = self._multipliers(penalty, means[:, 1:], sound, is_equality)
        if space.whole.any() and not space.whole.all():
            # Points with other whole numbers are easily told apart, and would hide the noise.
            is_same = jnp.all(
                ~space.whole[None, :] | (found.points[1:] == found.points[:1]), axis=1
            )
            one = jnp.where(is_same | (2 * is_same.sum() < len(one)), one, jnp.nan)
        return _Ranking(merits, rank_correlation(one, other), multipliers)

    def _has_room(self, strategy: Strategy, space: Space) -> Flag:
        steps = jnp.maximum(space.searched.scale, jnp.abs(self.mean) * ~space.searched.boxed)
        return jnp.all(jnp.max(jnp.abs(strategy.edges), axis=0) <= _WIDEST * steps)

    def _edges(self, learnt: Strategy, agreement: Scalar, has_room: Flag, has_value: Flag) -> Array:
        """In noise the shape would grow thin by chance. So it learns slowly, and widens."""
        old = self.strategy.edges
        pace = jnp.clip(_PATIENCE * self.repeats / (self.gathered + self.repeats), _SLOWEST, 1)
        lack = jnp.where(has_room, jnp.maximum(_AGREEMENT - agreement, 0), 0)
        edges = (old + pace * (learnt.edges - old)) * jnp.exp(pace * (1 - pace) * _WIDENING * lack)
        return jnp.where(has_value, edges, _WIDENING_WITHOUT_A_VALUE * old)

    def _repeats(self, agreement: Scalar, has_room: Flag, is_tied: Flag) -> Scalar:
        old, is_noisy = self.repeats, agreement < _AGREEMENT
        repeats = first_of(
            (is_tied, 2 * old),  # a rare event may not show in a few calls
            (agreement > _CLEAR, _REPEATS_IF_CLEAR * old),
            (is_noisy & has_room, old + _REPEAT_RATE * jnp.sqrt(old)),
            (is_noisy, old + _REPEAT_RATE_WITHOUT_ROOM * old),
            otherwise=old,
        )
        return jnp.clip(repeats, _LEAST_REPEATS, _MOST_REPEATS)

    def _log_spread(self, spread: Scalar) -> Scalar:
        old, new = self.log_spread, jnp.log(spread * jnp.sqrt(self.repeats))
        return first_of(
            (~jnp.isfinite(new), old), (old == jnp.inf, new), otherwise=_smoothed(old, new)
        )

    def _averaged(self, found: Generation, weight: Scalar) -> "Run":
        """With its newest centre, and the value that was `found` at its mean, at this `weight`."""
        own, value = jnp.where(self.value < jnp.inf, weight, 1), found.means[0, 0]
        variance = found.deviations[0] ** 2 / found.counts[:, 0].sum()
        return self._replace(
            mean=self.mean + weight * (self.strategy.centre - self.mean),
            trail=self.trail + weight * (self.mean - self.trail),
            value=jnp.where(own < 1, (1 - own) * self.value + own * value, value),
            variance=(1 - own) ** 2 * self.variance + own**2 * variance,
        )

    def _priced(self, values: Array) -> Array:
        """What the Lagrangian adds to each value. It has none of the penalty's own steepness."""
        return jnp.sum(values[:, 1:] * self.multipliers[None, :], axis=1)

    def _penalty(self, means: Array, sound: Array) -> Penalty:
        lagrangian = (means[:, 0] + self._priced(means))[:, None]
        spreads = spread_of(jnp.concatenate([lagrangian, means[:, 1:]], axis=1), sound)
        stiffness = jnp.where(spreads[0] > 0, spreads[0], 1) * _STIFFNESS / self.mean.size**0.5
        return Penalty(self.multipliers, jnp.where(spreads[1:] > 0, spreads[1:], 1), stiffness)

    def _multipliers(
        self, penalty: Penalty, constraints: Array, sound: Array, is_equality: np.ndarray
    ) -> Array:
        """They learn only near a constraint: far outside it, the penalty alone leads back."""
        count = jnp.maximum(jnp.sum(sound, dtype=constraints.dtype), 1)
        levels = jnp.sum(jnp.where(sound[:, None], constraints, 0), axis=0) / count
        is_far = violations(relative(levels, penalty.units), is_equality) > _FAR_OUTSIDE
        updated = penalty.updated_multipliers(jnp.where(is_far, 0, levels), is_equality)
        return _smoothed(self.multipliers, updated)


def _smoothed(old: Array, new: Array) -> Array:
    return old + (new - old) / _SMOOTHING


def _is_resolved(centre: Vector, edges: Array, space: Space) -> Flag:
    least = step_tolerance(centre, space.searched.steps_at(centre), space)
    is_small = jnp.max(jnp.abs(edges), axis=0) <= least
    return jnp.all(jnp.where(space.whole, ~space.whole.all(), is_small))
