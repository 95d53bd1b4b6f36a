"""One run of CMA-ES under noise, whose answer is an average of its recent centres.

Each generation's evaluations are split into two halves, whose agreement shows how much of the
ranking is noise, as in Uchida, Nishihara and Shirakawa (2024). Where the halves disagree, ours
widens the population until the differences in `fun` show again, and lets the repeats grow only as
the 2/3 power of all the evaluations. That balances the variance of the average against the bias of
a wide population. Constraints enter by an augmented Lagrangian that is scaled to the population.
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


class Generation(NamedTuple):
    """The repeated evaluations of one generation, summed in two halves.

    Evaluation t is made at point t % rows, and successive passes over the points go to alternate
    halves.
    """

    points: Points  # (rows, n): the run's current answer, and then the population
    first: Array  # (rows, 1 + m): the value and constraints at each point's first call
    # (2 rows, 1 + m): per half and point, the sum of the differences from `first`. Those are small
    # enough to add up accurately in float32.
    sums: Array
    done: Integer  # the evaluations made
    total: Integer  # the evaluations to make

    @classmethod
    def at(cls, points: Points, columns: int, repeats: Scalar, width: int) -> "Generation":
        """Return an empty generation of `repeats` calls per point, rounded up to whole ticks."""
        sums = jnp.zeros((2 * len(points), columns), points.dtype)
        ticks = jnp.ceil(repeats * len(points) / width).astype(np.int32)
        return cls(points, sums[: len(points)], sums, jnp.int32(0), ticks * width)

    def next_points(self, width: int) -> Points:
        return self.points.take(self._calls(width) % len(self.points), axis=0, mode="clip")

    def told(self, values: Array, live: Flag) -> "Generation":
        """Record the `values` (width, 1 + m) of the `next_points`, if the lane is `live`."""
        calls = self._calls(len(values))
        rows = len(self.points)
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
        """Return the number of evaluations (2, rows) of each point in each half."""
        both = len(self.sums)
        counts = (self.done + both - 1 - np.arange(both, dtype=np.int32)) // both
        return counts.reshape(2, -1).astype(self.sums.dtype)

    @property
    def means(self) -> Array:
        """Return each point's means (rows, 1 + m), with +inf where a call was not finite."""
        sums = self.sums.reshape(2, *self.first.shape).sum(axis=0)
        means = self.first + sums / self.counts.sum(axis=0)[:, None]
        return fusion_barrier(jnp.where(jnp.isfinite(means), means, jnp.inf))

    @property
    def halves(self) -> Array:
        """Return the means (2, rows, 1 + m) of each half, with NaN where it has no evaluation."""
        return fusion_barrier(
            self.first[None] + self.sums.reshape(2, *self.first.shape) / self.counts[:, :, None]
        )

    @property
    def deviations(self) -> Array:
        """Return the standard deviation (1 + m,) of one call, from the halves' differences."""
        (one, other) = self.halves
        counts = self.counts
        squares = (one - other) ** 2 * (counts[0] * counts[1] / counts.sum(axis=0))[:, None]
        known = jnp.isfinite(squares)
        count = jnp.maximum(jnp.sum(known, axis=0, dtype=squares.dtype), 1)
        return jnp.sqrt(jnp.sum(jnp.where(known, squares, 0), axis=0) / count)

    def _calls(self, width: int) -> Array:
        """Return the indices of the next `width` evaluations."""
        return self.done + np.arange(width, dtype=np.int32)


def rank_correlation(one: PerPoint, other: PerPoint) -> Scalar:
    """Return a rank correlation between two measurements of the same points.

    Outliers do not sway it. `other` is NaN at points that were not measured twice.
    """
    counted = jnp.isfinite(one)
    known = jnp.isfinite(one) & jnp.isfinite(other)

    def places(values: PerPoint) -> PerPoint:
        """Return the ranks of `values` among `one`, centred on 0.

        Equal values share a rank, as outcomes that are only 0 or 1 require.
        """
        signs = jnp.where(counted[None, :], jnp.sign(values[:, None] - one[None, :]), 0)
        return fusion_barrier(jnp.sum(signs, axis=1))

    def mean_square(terms: PerPoint, where: PerPoint) -> Scalar:
        count = jnp.maximum(jnp.sum(where, dtype=one.dtype), 1)
        return jnp.sum(jnp.where(where, terms * terms, 0)) / count

    first = places(one)
    apart = mean_square(first - places(other), known)
    by_chance = 2 * mean_square(first, counted)
    return jnp.maximum(1 - apart / jnp.maximum(by_chance, 1), -1)


_LEAST_REPEATS = 1.3  # the least mean number of evaluations per point
_MOST_REPEATS = 2.0**20
# The generations over which the agreement, the noise and the multipliers are averaged.
_SMOOTHING = 4
# The *agreement* is the rank correlation between the halves. Below this target, the population
# widens and the repeats grow.
_AGREEMENT = 0.45
_FIRST_AGREEMENT = 0.675  # the agreement that a new run assumes
_CLEAR = 0.75  # above this agreement, the ranking is clear of noise
_UNFELT = 0.1125  # below this agreement, the ranking says nothing about `fun`
_WIDENING = 2.5  # the rate at which a shortfall in agreement widens the population
_WIDEST = 2  # the population is not widened beyond this many typical steps
# The factor on the population's width when no point has a finite value.
_WIDENING_WITHOUT_A_VALUE = 1.5
_SLOWEST = 0.2  # the fraction of its learning rates that the covariance keeps in noise
_FORGETTING = 3.0  # the exponent by which a fall in the spread of values shrinks `Run.gathered`
_PATIENCE = 7  # the generations in noise after which the covariance learns more slowly
_REPEAT_RATE = 0.08  # in noise, the repeats grow by this times their square root per generation
# They grow by this fraction instead if the population cannot widen.
_REPEAT_RATE_WITHOUT_ROOM = 0.25
_REPEATS_IF_CLEAR = 0.8  # the factor on the repeats when the ranking is clear
_MEMORY_IF_CLEAR = 0.7  # the factor on `Run.gathered` when the ranking is clear
_RECENCY = 2.5  # the averages mostly cover the last 1 / `_RECENCY` of the evaluations in noise
_SETTLING_STEPS = 15  # the fewest generations after which a run counts as settled
_CALM = 0.5  # a settled mean is within this many standard deviations of its own average
_LEAST_SPREAD = 0.35  # the least spread of the population in an integer variable
_MOST_TIES = 6  # a run ends after this many generations in a row whose values are all equal
_STIFFNESS = 1.5  # the penalty parameter, in spreads of the Lagrangian over √n
_FAR_OUTSIDE = 3  # a multiplier is not updated if its violation exceeds this many spreads


class _Ranking(NamedTuple):
    """The merits of a generation's population, their reliability, and the new multipliers."""

    merits: PerPoint  # each point's mean value, plus the augmented Lagrangian's terms
    agreement: Scalar  # the rank correlation between the two halves
    multipliers: Array


class Run(NamedTuple):
    """The state of one CMA-ES run under noise."""

    strategy: Strategy
    # The answer: a running average of the centres, in the unbounded coordinates of
    # `Space.from_user`.
    mean: Vector
    trail: Vector  # the same running average of `mean`, which shows whether that is still moving
    repeats: Scalar  # the mean number of evaluations per point
    gathered: Scalar  # the sum of `repeats` over the generations in noise
    multipliers: Array
    value: Scalar  # a running average of the values found at `mean`
    variance: Scalar  # the variance of that average
    spread: Scalar  # the population's median merit less its lowest
    agreement: Scalar  # a running average of the rank correlation between the halves
    log_spread: Scalar  # a running average of log `spread`, scaled to one evaluation per point
    least_log_spread: Scalar  # the lowest `log_spread` so far
    steps: Integer  # the generations so far
    ties: Integer  # the consecutive latest generations in which all points had the same value
    ended: Flag  # whether the population has shrunk to the tolerance, or has tied too often

    @classmethod
    def at(cls, centre: Vector, steps: Vector, constraints: int) -> "Run":
        """Return a new run at `centre`, whose initial standard deviations are `steps`."""
        zero = jnp.zeros((), centre.dtype)
        count = jnp.int32(0)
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
        """Return the mean and then `count` random points, in the user's variables."""
        points = jnp.concatenate([self.mean[None], self.strategy.points(key, count)])
        return space.decoded(space.searched.to_user(points))

    @property
    def is_in_noise(self) -> Flag:
        """Return whether noise has dominated for long enough that the averages have a memory."""
        return self.gathered > 2 * _RECENCY * self.repeats

    @property
    def is_settled(self) -> Flag:
        """Return whether the run is at rest, and only noise keeps its population from shrinking.

        The ranking must still carry some information about `fun`.
        """
        spread = jnp.sqrt(jnp.sum(self.strategy.edges**2, axis=0))
        is_calm = jnp.all(jnp.abs(self.mean - self.trail) <= _CALM * spread)
        is_calm &= self.steps >= _SETTLING_STEPS
        return self.is_in_noise & is_calm & (self.agreement > _UNFELT)

    def told(self, found: Generation, key: Array, is_equality: np.ndarray, space: Space) -> "Run":
        """Return the run after the generation `found`, whose points were drawn with `key`."""
        ranking = self._ranking(found, is_equality, space)
        strategy, lowest, median = self.strategy.told(ranking.merits, key, space.searched)
        agreement = _smoothed(self.agreement, ranking.agreement)
        has_room = self._has_room(strategy, space)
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
        """Return the population's merits, the agreement of the halves, and new multipliers."""
        means = found.means[1:]
        halves = found.halves[:, 1:]
        multipliers = self.multipliers
        merits = means[:, 0]
        one = halves[0, :, 0]
        other = halves[1, :, 0]
        if len(is_equality):
            sound = jnp.all(means < jnp.inf, axis=1)
            penalty = self._penalty(means, sound)
            added = jax.vmap(lambda values: penalty.of(values[1:], is_equality))(means)
            merits = jnp.where(sound, merits + added, jnp.inf)
            one = one + self._priced(halves[0])
            other = other + self._priced(halves[1])
            multipliers = self._multipliers(penalty, means[:, 1:], sound, is_equality)
        if space.whole.any() and not space.whole.all():
            # Points with other integer values are easily told apart, and would hide the noise. So
            # use only those that share the mean's integers, if at least half do.
            is_same = jnp.all(
                ~space.whole[None, :] | (found.points[1:] == found.points[:1]), axis=1
            )
            one = jnp.where(is_same | (2 * is_same.sum() < len(one)), one, jnp.nan)
        return _Ranking(merits, rank_correlation(one, other), multipliers)

    def _has_room(self, strategy: Strategy, space: Space) -> Flag:
        """Return whether the population is narrow enough to be widened further."""
        steps = jnp.maximum(space.searched.scale, jnp.abs(self.mean) * ~space.searched.boxed)
        return jnp.all(jnp.max(jnp.abs(strategy.edges), axis=0) <= _WIDEST * steps)

    def _edges(self, learnt: Strategy, agreement: Scalar, has_room: Flag, has_value: Flag) -> Array:
        """Return the new covariance factor, part of the way from the old one to the `learnt` one.

        In noise the population would grow thin by chance, so it learns slowly and is widened.
        """
        old = self.strategy.edges
        pace = jnp.clip(_PATIENCE * self.repeats / (self.gathered + self.repeats), _SLOWEST, 1)
        lack = jnp.where(has_room, jnp.maximum(_AGREEMENT - agreement, 0), 0)
        edges = (old + pace * (learnt.edges - old)) * jnp.exp(pace * (1 - pace) * _WIDENING * lack)
        return jnp.where(has_value, edges, _WIDENING_WITHOUT_A_VALUE * old)

    def _repeats(self, agreement: Scalar, has_room: Flag, is_tied: Flag) -> Scalar:
        """Return the number of evaluations per point for the next generation."""
        old = self.repeats
        is_noisy = agreement < _AGREEMENT
        repeats = first_of(
            (is_tied, 2 * old),  # a rare event may not show in a few calls
            (agreement > _CLEAR, _REPEATS_IF_CLEAR * old),
            (is_noisy & has_room, old + _REPEAT_RATE * jnp.sqrt(old)),
            (is_noisy, old + _REPEAT_RATE_WITHOUT_ROOM * old),
            otherwise=old,
        )
        return jnp.clip(repeats, _LEAST_REPEATS, _MOST_REPEATS)

    def _log_spread(self, spread: Scalar) -> Scalar:
        """Return the running average `log_spread`, updated with this generation's `spread`."""
        old, new = self.log_spread, jnp.log(spread * jnp.sqrt(self.repeats))
        return first_of(
            (~jnp.isfinite(new), old), (old == jnp.inf, new), otherwise=_smoothed(old, new)
        )

    def _averaged(self, found: Generation, weight: Scalar) -> "Run":
        """Add the newest centre, and the value `found` at the mean, to the running averages."""
        own = jnp.where(self.value < jnp.inf, weight, 1)
        value = found.means[0, 0]
        variance = found.deviations[0] ** 2 / found.counts[:, 0].sum()
        return self._replace(
            mean=self.mean + weight * (self.strategy.centre - self.mean),
            trail=self.trail + weight * (self.mean - self.trail),
            value=jnp.where(own < 1, (1 - own) * self.value + own * value, value),
            variance=(1 - own) ** 2 * self.variance + own**2 * variance,
        )

    def _priced(self, values: Array) -> Array:
        """Return the multiplier terms of the Lagrangian, without the steep quadratic penalty."""
        return jnp.sum(values[:, 1:] * self.multipliers[None, :], axis=1)

    def _penalty(self, means: Array, sound: Array) -> Penalty:
        """Return an augmented Lagrangian scaled to the spreads of the `sound` (finite) points."""
        lagrangian = (means[:, 0] + self._priced(means))[:, None]
        spreads = spread_of(jnp.concatenate([lagrangian, means[:, 1:]], axis=1), sound)
        stiffness = jnp.where(spreads[0] > 0, spreads[0], 1) * _STIFFNESS / self.mean.size**0.5
        return Penalty(self.multipliers, jnp.where(spreads[1:] > 0, spreads[1:], 1), stiffness)

    def _multipliers(
        self, penalty: Penalty, constraints: Array, sound: Array, is_equality: np.ndarray
    ) -> Array:
        """Return the multipliers, smoothly updated from the population's mean constraints.

        They change only near a constraint. Far outside it, the penalty alone leads back.
        """
        count = jnp.maximum(jnp.sum(sound, dtype=constraints.dtype), 1)
        levels = jnp.sum(jnp.where(sound[:, None], constraints, 0), axis=0) / count
        is_far = violations(relative(levels, penalty.units), is_equality) > _FAR_OUTSIDE
        updated = penalty.updated_multipliers(jnp.where(is_far, 0, levels), is_equality)
        return _smoothed(self.multipliers, updated)


def _smoothed(old: Array, new: Array) -> Array:
    """Return the exponential moving average `old`, updated with `new`."""
    return old + (new - old) / _SMOOTHING


def _is_resolved(centre: Vector, edges: Array, space: Space) -> Flag:
    """Return whether the population is within the step tolerance in every continuous variable.

    The answer is False if all the variables are integers.
    """
    least = step_tolerance(centre, space.searched.steps_at(centre), space)
    is_small = jnp.max(jnp.abs(edges), axis=0) <= least
    return jnp.all(jnp.where(space.whole, ~space.whole.all(), is_small))
