"""The accounts by which restarts are chosen, and the search is ended."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rpss_jax._base import operations
from rpss_jax._base.arrays import Flag, Integer

# The kinds of restart count from 0: the neighbourhoods, a hop, and a cloud. These are extra.
FIRST = np.int32(-1)  # the descent from the best of the start and a few other points
CONFIRM = np.int32(-2)  # a descent from a best point that none has converged on
REVISIT = np.int32(-3)  # a descent from the start itself, which the user may have chosen well

_REFUND = 0.8  # of the cost of a restart that gained
# Evaluations for each variable that every neighbourhood gets first, in a search by differences.
_HOP_DELAY, _CLOUD_DELAY = 200, 70
_MOST_CREDIT = 3  # a kind's share is multiplied by 1 + its credit, which a gain raises by 1
_CREDIT_KEPT = 0.5  # when another kind gains
# The same with a gradient, where a kind's credit fades with each of its own restarts instead.
_MOST_CREDIT_IN_A_RACE, _CREDIT_KEPT_IN_A_RACE = 30, 0.97
_FORGETTING = 0.03


class Ending(NamedTuple):
    """How a restart has ended."""

    gained: Flag  # whether the best point has moved to a lower minimum
    moved_all: Flag  # whether its descent was in all the variables
    is_independent: Flag
    found_another: Flag  # whether it ended away from the minimum that it started around
    value: Array


class Scheduler(NamedTuple):
    kind: Integer  # of the restart under way
    cost: Integer  # its evaluations
    debts: Array  # for each kind, the evaluations it has spent, over its share
    credits: Array  # for each kind, its recent gains
    visits: Array  # for each kind
    fruitless: Integer  # descents in all the variables since the last gain
    fruitful: Integer  # those up to that gain
    revisited: Flag
    independent: Integer  # of the fruitless descents, those from random points
    good_value: Array  # a low quantile of the values at which descents from random points end

    @classmethod
    def opened(
        cls, neighbourhoods: int, hop_delay: int, size: int, dtype: DTypeLike
    ) -> "Scheduler":
        """Return accounts in which hops wait in proportion to `hop_delay`, and CMA-ES to `size`."""
        debts = jnp.asarray(
            [0] * neighbourhoods + [_HOP_DELAY * hop_delay, _CLOUD_DELAY * size], dtype
        )
        zero, visits = jnp.int32(0), jnp.zeros(len(debts), np.int32)
        credits, no = jnp.zeros_like(debts), jnp.asarray(False)
        unknown = jnp.full((), jnp.inf, dtype)
        return cls(jnp.asarray(FIRST), zero, debts, credits, visits, zero, zero, no, zero, unknown)

    @property
    def is_extra(self) -> Flag:
        return self.kind < 0

    @property
    def is_hop(self) -> Flag:
        return self.kind == len(self.debts) - 2

    @property
    def is_cloud(self) -> Flag:
        return self.kind == len(self.debts) - 1

    def settled(self, ending: Ending, shares: Sequence[Any], races: bool) -> "Scheduler":
        """Charge the restart that has ended to the account of its kind."""
        gained, moved_all = ending.gained, ending.moved_all
        dtype, is_its = self.debts.dtype, self._kinds == self.kind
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
        return operations.best_row(self.debts)

    def begun(self, kind: Integer) -> "Scheduler":
        visits = self.visits + (self._kinds == kind).astype(np.int32)
        revisited = self.revisited | (kind == REVISIT)
        return self._replace(kind=kind, cost=jnp.int32(0), visits=visits, revisited=revisited)

    @property
    def _kinds(self) -> Array:
        return jnp.arange(len(self.debts), dtype=np.int32)
