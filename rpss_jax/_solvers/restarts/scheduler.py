"""Choose the next kind of restart: the kind that has used the least of its share of evaluations.

Each kind has a *debt*, which is the evaluations that it has spent divided by its share, and a
*credit* for recent success, which raises its share. The scheduler also counts the descents since
the best minimum last improved, by which the search is stopped.

A restart that finds a better minimum is charged only part of its cost. A *hop* is one step of basin
hopping, and a *cloud* is a run of CMA-ES. Both begin with a debt, which delays their first turn.

With a gradient, descents are so cheap that plain multi-start is hard to beat. The kinds then earn
their credit in a *race* against the descents from random points.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rpss_jax._base import operations
from rpss_jax._base.arrays import Flag, Integer

# The scheduled kinds of restart are numbered from 0: the neighbourhoods, then a hop, then a CMA-ES
# run. The three extra kinds below are negative, and have no share.
FIRST = np.int32(-1)  # the descent from the best of the start and a few other points
CONFIRM = np.int32(-2)  # a descent from a best point at which no descent has converged
REVISIT = np.int32(-3)  # a descent from the start itself, which the user may have chosen well

_REFUND = 0.8  # the fraction of its cost that is not charged if a restart finds a better minimum
# The initial debt of hops. In a search by finite differences, every neighbourhood gets this many
# evaluations per variable before the first hop.
_HOP_DELAY = 200
_CLOUD_DELAY = 70  # the initial debt of CMA-ES runs, per variable
# The cap on a kind's credit without a gradient. A better minimum raises the credit by 1, and the
# share is multiplied by 1 + credit.
_MOST_CREDIT = 3
_CREDIT_KEPT = 0.5  # the fraction of its credit that a kind keeps when another kind succeeds
_MOST_CREDIT_IN_A_RACE = 30  # the cap on credit when descents follow a gradient
# With a gradient, the fraction of its credit that a kind keeps at each of its own restarts.
_CREDIT_KEPT_IN_A_RACE = 0.97
_FORGETTING = 0.03  # the rate at which `Scheduler.good_value` rises towards higher values


class Ending(NamedTuple):
    """The outcome of one restart."""

    gained: Flag  # whether the best point has moved to a lower minimum
    moved_all: Flag  # whether its descent was in all the variables
    is_independent: Flag  # whether it began at a random point, regardless of the best one
    found_another: Flag  # whether it ended away from the minimum that it started around
    value: Array  # the lowest value that its descent reached


class Scheduler(NamedTuple):
    """The evaluations and successes of each kind of restart, and the counts for stopping."""

    kind: Integer  # the kind of the restart under way
    cost: Integer  # the evaluations that it has used so far
    debts: Array  # per kind, the evaluations spent divided by its share
    credits: Array  # per kind, a measure of its recent successes
    visits: Array  # per kind, the number of restarts begun
    fruitless: Integer  # the descents in all the variables since the best minimum last improved
    fruitful: Integer  # the number of such descents before that improvement
    revisited: Flag  # whether the `REVISIT` restart has begun
    independent: Integer  # the restarts from random points since that improvement
    good_value: Array  # the lowest end of a descent from a random point, slowly forgotten

    @classmethod
    def opened(
        cls, neighbourhoods: int, hop_delay: int, size: int, dtype: DTypeLike
    ) -> "Scheduler":
        """Return a new scheduler.

        The initial debt of hops is proportional to `hop_delay`, and that of CMA-ES to `size`, the
        number of variables.
        """
        debts = jnp.asarray(
            [0] * neighbourhoods + [_HOP_DELAY * hop_delay, _CLOUD_DELAY * size], dtype
        )
        zero = jnp.int32(0)
        visits = jnp.zeros(len(debts), np.int32)
        credits = jnp.zeros_like(debts)
        no = jnp.asarray(False)
        unknown = jnp.full((), jnp.inf, dtype)
        return cls(jnp.asarray(FIRST), zero, debts, credits, visits, zero, zero, no, zero, unknown)

    @property
    def is_extra(self) -> Flag:
        """Return whether the current restart is `FIRST`, `CONFIRM` or `REVISIT`."""
        return self.kind < 0

    @property
    def is_hop(self) -> Flag:
        return self.kind == len(self.debts) - 2

    @property
    def is_cloud(self) -> Flag:
        """Return whether the current restart runs CMA-ES before its descent."""
        return self.kind == len(self.debts) - 1

    def settled(self, ending: Ending, shares: Sequence[Any], races: bool) -> "Scheduler":
        """Charge the restart that has ended to its kind, and update the counts for stopping.

        Args:
            ending: The outcome of the restart.
            shares: Each kind's share of the evaluations. A share of 0 turns the kind off.
            races: Whether descents follow a gradient, which changes how credit is earned.
        """
        gained = ending.gained
        moved_all = ending.moved_all
        dtype = self.debts.dtype
        is_its = self._kinds == self.kind
        credits = self._credits_in_a_race(ending) if races else self._credits(gained)
        earned = jnp.asarray(shares, dtype) * (1 + credits)
        cost = self.cost.astype(dtype)
        cost = jnp.where(gained, cost * (1 - _REFUND), cost)
        debts = jnp.where(earned > 0, self.debts + jnp.where(is_its, cost / earned, 0), jnp.inf)
        fruitless = self.fruitless + (moved_all & ~self.is_extra).astype(np.int32)
        return self._replace(
            debts=debts - jnp.min(debts),  # small numbers keep their precision
            credits=credits,
            fruitless=jnp.where(gained, 0, fruitless),
            fruitful=jnp.where(gained, self.fruitful + fruitless, self.fruitful),
            independent=jnp.where(gained, 0, self.independent + ending.is_independent),
            good_value=jnp.where(ending.is_independent, self._good(ending.value), self.good_value),
        )

    def _credits(self, gained: Flag) -> Array:
        """Return the credits after a restart. A gain raises its kind's, and lowers the others'."""
        raised = jnp.minimum(self.credits + 1, _MOST_CREDIT)
        credits = jnp.where(self._kinds == self.kind, raised, _CREDIT_KEPT * self.credits)
        return jnp.where(gained, credits, self.credits)

    def _credits_in_a_race(self, ending: Ending) -> Array:
        """Return the credits when each kind must prove itself against independent descents.

        A kind earns credit by reaching a minimum below nearly all of theirs, and an independent
        descent that finds a new best point cancels every credit.
        """
        is_ahead = ending.found_another & (ending.value < self.good_value)
        earned = _CREDIT_KEPT_IN_A_RACE * self.credits + is_ahead.astype(self.credits.dtype)
        earned = jnp.minimum(earned, _MOST_CREDIT_IN_A_RACE)
        credits = jnp.where(self._kinds == self.kind, earned, self.credits)
        return jnp.where(ending.is_independent, jnp.where(ending.gained, 0, self.credits), credits)

    def _good(self, value: Array) -> Array:
        """Return `good_value` after one more descent. It falls at once, and rises only slowly."""
        old = self.good_value
        risen = old + _FORGETTING * jnp.minimum(value - old, jnp.abs(old))
        return jnp.where(value < old, value, jnp.where(value < jnp.inf, risen, old))

    @property
    def least_indebted(self) -> Integer:
        """Return the kind that has used the least of its share."""
        return operations.best_row(self.debts)

    def begun(self, kind: Integer) -> "Scheduler":
        """Return the scheduler at the beginning of a restart of this `kind`."""
        visits = self.visits + (self._kinds == kind).astype(np.int32)
        revisited = self.revisited | (kind == REVISIT)
        return self._replace(kind=kind, cost=jnp.int32(0), visits=visits, revisited=revisited)

    @property
    def _kinds(self) -> Array:
        return jnp.arange(len(self.debts), dtype=np.int32)
