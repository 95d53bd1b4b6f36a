"""What each lane has to show, in two arrays that are cheap to move."""

from typing import NamedTuple

import numpy as np

from rpss_jax._drivers import counter
from rpss_jax._drivers.counter import Count
from rpss_jax._methods.lane import Lane
from rpss_jax._trees import AnyArray, array_module

_ROW, _STATUS, _CONVERGED, _NFEV_HIGH, _NFEV_LOW, _NIT_HIGH, _NIT_LOW = range(7)


class Outcomes(NamedTuple):
    """One row for each lane, or for each start of each problem."""

    numbers: AnyArray  # the best value, the best point, then the history
    counts: AnyArray  # integers, read through the properties below

    @classmethod
    def of(
        cls, row: AnyArray, lane: Lane, spent: Count, iterations: Count, history: AnyArray
    ) -> "Outcomes":
        module = array_module([lane.status])
        counts = [row, lane.status, lane.converged.astype(np.int32), *spent, *iterations]
        numbers = module.concatenate([lane.best_fun[..., None], lane.best_x, history], axis=-1)
        return cls(numbers, module.stack(counts, axis=-1))

    @classmethod
    def blank(cls, rows: int, numbers: int, dtype: np.dtype, module: AnyArray = np) -> "Outcomes":
        """Rows that belong to no start, and have seen no value."""
        counts = np.zeros(_NIT_LOW + 1, np.int32)
        counts[_ROW] = -1
        shape = (rows, len(counts))
        return cls(module.full((rows, numbers), np.inf, dtype), module.full(shape, counts))

    @property
    def row(self) -> AnyArray:
        return self.counts[..., _ROW]

    @property
    def status(self) -> AnyArray:
        return self.counts[..., _STATUS]

    @property
    def converged(self) -> AnyArray:
        return self.counts[..., _CONVERGED] > 0

    @property
    def nfev(self) -> AnyArray:
        return counter.joined(self.counts[..., _NFEV_HIGH], self.counts[..., _NFEV_LOW])

    @property
    def nit(self) -> AnyArray:
        return counter.joined(self.counts[..., _NIT_HIGH], self.counts[..., _NIT_LOW])

    @property
    def fun(self) -> AnyArray:
        return self.numbers[..., 0]

    def x(self, size: int) -> AnyArray:
        return self.numbers[..., 1 : 1 + size]

    def history(self, size: int) -> AnyArray:
        return self.numbers[..., 1 + size :]

    def only_row(self) -> tuple[int, bool, int, int]:
        """The status, `converged`, `nfev` and `nit` of a table of one, as Python numbers."""
        counts = self.counts[0].tolist()
        nfev = counts[_NFEV_HIGH] * counter.BASE + counts[_NFEV_LOW]
        nit = counts[_NIT_HIGH] * counter.BASE + counts[_NIT_LOW]
        return counts[_STATUS], counts[_CONVERGED] > 0, nfev, nit

    def enter(self, found: "Outcomes") -> None:
        """Write the rows of `found` at their places in this NumPy table."""
        (real,) = (found.row >= 0).nonzero()
        counts = found.counts.take(real, axis=0)
        rows = counts[:, _ROW].astype(np.intp)
        self.numbers[rows] = found.numbers.take(real, axis=0)[:, : self.numbers.shape[1]]
        self.counts[rows] = counts

    def count_in(self, lane: int, x: np.ndarray, value: float) -> None:
        """Add an evaluation of which the lane was never told."""
        self.counts[lane, _NFEV_LOW] += 1
        if value < self.fun[lane]:
            self.numbers[lane, : 1 + x.size] = value, *x
            self.counts[lane, _CONVERGED] = 0
