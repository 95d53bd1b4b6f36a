"""The outcome of each start, packed into a few arrays that are cheap to move.

Counts of evaluations can exceed 2**31, and JAX has no int64 in its default mode. So this module
also defines `Count`, which holds a count in two int32 words.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.arrays import AnyArray, array_module, is_traced, setting
from rpss_jax._solvers.lane import Kept, Lane
from rpss_jax._status import Status

_BITS = 29  # in the low word of a `Count`, after a carry
BASE = 2**_BITS


class Count(NamedTuple):
    """A count in two int32 words, whose value is `high * BASE + low`.

    Ticks add to `low` alone, and `carried` keeps it from overflowing.
    """

    high: Array
    low: Array

    def carried(self) -> "Count":
        """Return the same count, with the multiples of `BASE` moved from `low` to `high`."""
        return Count(self.high + (self.low >> _BITS), self.low & (BASE - 1))

    def low_at(self, limit: "Count") -> Array:
        """Return the value of `low` at which this count reaches `limit`.

        A distant limit is capped to fit an int32, at more than one round can add.
        """
        return limit.low + BASE * jnp.minimum(limit.high - self.high, 2)

    def approximately(self) -> Array:
        """Return the count as a float32."""
        return self.high.astype(np.float32) * BASE + self.low.astype(np.float32)


def joined(high: AnyArray, low: AnyArray) -> AnyArray:
    """Return a two-word count as one integer. Traced in 32-bit mode, it saturates at int32."""
    if not is_traced(high) or setting("jax_enable_x64"):
        return high.astype(np.int64) * BASE + low
    high, low = Count(high, low).carried()
    return jnp.where(high < 2**31 // BASE, high * BASE + low, 2**31 - 1)


def total(counts: AnyArray) -> AnyArray:
    """Sum `counts` along the last axis. An int32 sum saturates rather than overflows."""
    if counts.shape[-1] == 1:
        return counts[..., 0].copy()  # NumPy is slow to sum along so short an axis
    exact = counts.sum(axis=-1, dtype=counts.dtype)
    if counts.dtype == np.int64:
        return exact
    overflowed = (counts.astype(np.float32).sum(axis=-1) > 1.5 * 2**31) | (exact < 0)
    return jnp.where(overflowed, 2**31 - 1, exact)


# The columns of `Outcomes.counts`. From `_FLAT` on there is one for each variable.
_ROW, _STATUS, _CONVERGED, _NFEV_HIGH, _NFEV_LOW, _NIT_HIGH, _NIT_LOW = range(7)
_HITS, _DESCENTS, _INDEPENDENT_HITS, _INDEPENDENT_DESCENTS, _FLAT = range(7, 12)
_TALLIES = "hits", "descents", "independent_hits", "independent_descents"


class Outcomes(NamedTuple):
    """A table of results, with one row for each lane, or for each start of each problem.

    Most properties have the meaning of the field of `Lane` with the same name.
    """

    numbers: AnyArray  # the best value, the best point, then the history
    counts: AnyArray  # integers, read through the properties below
    values: AnyArray = None  # under constraints: `fun` and each constraint at the best point
    spread: AnyArray = None  # in a fit: standard deviations and correlations, as in `Lane`

    @classmethod
    def of(
        cls, row: AnyArray, lane: Lane, spent: Count, iterations: Count, history: AnyArray
    ) -> "Outcomes":
        """Pack the state and the counts of lanes into outcomes."""
        module = array_module([lane.status])
        counts = [row, lane.status, lane.converged.astype(np.int32), *spent, *iterations]
        counts += [getattr(lane, name) for name in _TALLIES]
        numbers = module.concatenate([lane.best_fun[..., None], lane.best_x, history], axis=-1)
        counts = [module.stack(counts, axis=-1), lane.flat.astype(np.int32)]
        return cls(numbers, module.concatenate(counts, axis=-1), lane.values, lane.spread)

    @classmethod
    def blank(
        cls, rows: int, size: int, marks: int, kept: Kept, dtype: np.dtype, module: AnyArray = np
    ) -> "Outcomes":
        """Return a table of `rows` rows that belong to no start and have no value yet."""
        counts = np.zeros(_FLAT + size, np.int32)
        counts[_ROW] = -1
        shape = (rows, len(counts))
        numbers = module.full((rows, 1 + size + marks), np.inf, dtype)
        unknown = (module.full((rows, each), np.nan, dtype) if each else None for each in kept)
        return cls(numbers, module.full(shape, counts), *unknown)

    @classmethod
    def from_columns(cls, columns: Mapping[str, np.ndarray]) -> "Outcomes":
        """Build a table from a checkpoint's named columns. This is the inverse of `columns`."""
        nfev, nit = (divmod(columns[name], BASE) for name in ("nfev", "nit"))
        counts = [np.arange(len(columns["fun"])), columns["status"], columns["converged"]]
        tallies = [columns.get(name, np.zeros_like(counts[0])) for name in _TALLIES]
        numbers = [columns["fun"][:, None], columns["x"], columns["history"]]
        table = cls(
            np.hstack(numbers),
            np.column_stack([*counts, *nfev, *nit, *tallies, columns["flat"]]).astype(np.int32),
            *map(columns.get, Kept._fields),
        )
        return jax.tree.map(np.ascontiguousarray, table)

    def columns(self, size: int) -> dict[str, np.ndarray]:
        """Return the table's columns, under the names that a checkpoint gives them."""
        names = (
            "fun",
            "nfev",
            "nit",
            "status",
            "converged",
            "flat",
            *_TALLIES,
            *Kept._fields,
        )
        named = {name: column for name in names if (column := getattr(self, name)) is not None}
        if self.spread is not None:  # on a device it is padded with extra rows
            named["spread"] = np.asarray(self.spread)[: len(self.counts)]
        return named | {"x": self.x(size), "history": self.history(size)}

    @property
    def row(self) -> AnyArray:
        """The start's index among all the starts of all the problems, or -1 for no start."""
        return self.counts[..., _ROW]

    @property
    def status(self) -> AnyArray:
        return self.counts[..., _STATUS]

    @property
    def converged(self) -> AnyArray:
        return self.counts[..., _CONVERGED] > 0

    @property
    def flat(self) -> AnyArray:
        """Return which variables `fun` was found not to depend on near the best point."""
        return self.counts[..., _FLAT:] > 0

    @property
    def hits(self) -> AnyArray:
        return self.counts[..., _HITS]

    @property
    def descents(self) -> AnyArray:
        return self.counts[..., _DESCENTS]

    @property
    def independent_hits(self) -> AnyArray:
        return self.counts[..., _INDEPENDENT_HITS]

    @property
    def independent_descents(self) -> AnyArray:
        return self.counts[..., _INDEPENDENT_DESCENTS]

    @property
    def spent(self) -> Count:
        """The number of evaluations, in two words."""
        return Count(self.counts[..., _NFEV_HIGH], self.counts[..., _NFEV_LOW])

    @property
    def iterations(self) -> Count:
        return Count(self.counts[..., _NIT_HIGH], self.counts[..., _NIT_LOW])

    @property
    def nfev(self) -> AnyArray:
        return joined(*self.spent)

    @property
    def nit(self) -> AnyArray:
        return joined(*self.iterations)

    @property
    def fun(self) -> AnyArray:
        return self.numbers[..., 0]

    def x(self, size: int) -> AnyArray:
        return self.numbers[..., 1 : 1 + size]

    def history(self, size: int) -> AnyArray:
        return self.numbers[..., 1 + size :]

    def copy(self) -> "Outcomes":
        """Copy the arrays that are in NumPy. Those on a device never change."""
        return jax.tree.map(lambda part: part.copy() if type(part) is np.ndarray else part, self)

    def reopened(self) -> "Outcomes":
        """Return the table with stalled starts running again, and their `spread` cleared.

        The next stage then takes over those starts.
        """
        module = array_module([self.counts])
        stalled = self.status == np.int32(Status.STALLED)
        if module is np and not stalled.any():
            return self
        is_status = np.arange(self.counts.shape[-1]) == _STATUS
        running = np.int32(Status.RUNNING)
        return self._replace(
            counts=module.where(stalled[:, None] & is_status[None, :], running, self.counts),
            spread=None
            if self.spread is None
            else module.where(stalled[:, None], np.nan, self.spread),
        )

    def as_kept(self, kept: Kept) -> "Outcomes":
        """Return the table without `spread` if the next stage's solver does not keep that field."""
        return self if kept.spread else self._replace(spread=None)

    def enter(self, found: "Outcomes") -> None:
        """Write each outcome in `found` to its start's row of this NumPy table, in place."""
        (real,) = (found.row >= 0).nonzero()
        rows = found.row[real].astype(np.intp)
        for table, new in zip(self, found, strict=True):
            if new is not None:
                new = np.ascontiguousarray(new[:, : table.shape[1]], table.dtype)
                _whole_rows(table)[rows] = _whole_rows(new)[real]

    def count_in(self, lane: int, x: np.ndarray, value: AnyArray) -> None:
        """Count an evaluation that the lane never received, and keep its point if it is best."""
        self.counts[lane, _NFEV_LOW] += 1
        if value < self.fun[lane]:
            self.numbers[lane, : 1 + x.size] = value, *x
            self.counts[lane, _CONVERGED] = 0


def _whole_rows(matrix: np.ndarray) -> np.ndarray:
    """View each row as one item, which NumPy copies several times faster than a short row."""
    return matrix.view(f"V{matrix.shape[1] * matrix.itemsize}")[:, 0]
