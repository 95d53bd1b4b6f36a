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


class Scheduler(NamedTuple):
    kind: Integer  # of the restart under way
    cost: Integer  # its evaluations
    debts: Array  # for each kind, the evaluations it has spent, over its share
    credits: Array  # for each kind, its recent gains
    visits: Array  # for each kind
    fruitless: Integer  # descents in all the variables since the last gain
    fruitful: Integer  # those up to that gain
    revisited: Flag

    @classmethod
    def opened(cls, neighbourhoods: int, delay: int, dtype: DTypeLike) -> "Scheduler":
        """Hops and clouds wait in proportion to `delay`."""
        debts = jnp.asarray(
            [0] * neighbourhoods + [_HOP_DELAY * delay, _CLOUD_DELAY * delay], dtype
        )
        zero, visits = jnp.int32(0), jnp.zeros(len(debts), np.int32)
        credits, no = jnp.zeros_like(debts), jnp.asarray(False)
        return cls(jnp.asarray(FIRST), zero, debts, credits, visits, zero, zero, no)

    @property
    def is_extra(self) -> Flag:
        return self.kind < 0

    @property
    def is_hop(self) -> Flag:
        return self.kind == len(self.debts) - 2

    @property
    def is_cloud(self) -> Flag:
        return self.kind == len(self.debts) - 1

    def settled(self, gained: Flag, moved_all: Flag, shares: Sequence[Any]) -> "Scheduler":
        """Charge the restart that has ended."""
        dtype, is_its = self.debts.dtype, self._kinds == self.kind
        credits = jnp.where(
            is_its, jnp.minimum(self.credits + 1, _MOST_CREDIT), _CREDIT_KEPT * self.credits
        )
        credits = jnp.where(gained, credits, self.credits)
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
        )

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
