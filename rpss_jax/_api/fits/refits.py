"""The fits of all the curves for given shared parameters, within one budget."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from rpss_jax._api.fits.ending import Fitting
from rpss_jax._api.solve import solve
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.options import Options
from rpss_jax._result.fit import Fit
from rpss_jax._status import Status

_MODELS_KEPT = 12  # for so many models of each curve, a refit leaves the evaluations
_MANY_CURVES = 2048


class Ended(Exception):
    """The budget or the time is spent, or the user interrupted."""

    def __init__(self, status: Status) -> None:
        self.status = status


@dataclasses.dataclass
class Refits:
    """Each is an ordinary batch of fits, in which equal bounds fix the shared parameters."""

    residuals: Callable[..., Any]
    options: Options
    kind: Fitting
    batch: Batch
    shared: np.ndarray  # (n,) booleans
    rows: np.ndarray  # the curves that take part
    spent: int
    began: float = dataclasses.field(default_factory=time.monotonic)
    ended: Status | None = None
    last: Fit | None = None

    @property
    def left(self) -> int:
        """Evaluations, each of one curve."""
        return (
            2**62 if self.options.max_evals is None else self.batch.sizes.max_evals
        ) - self.spent

    @property
    def least(self) -> int:
        """The budget below which no refit begins."""
        return 2 * self.batch.sizes.problems * self._kept

    def charge(self, evaluations: int) -> None:
        self.spent += int(evaluations)

    def for_all(self, table: np.ndarray, absent: Any = None) -> np.ndarray:
        """With a row for every curve. Those that are left out have only what is shared."""
        if len(table) == self.batch.sizes.problems:
            return table
        whole = np.repeat(table[:1], self.batch.sizes.problems, axis=0)
        if absent is not None:
            whole[(slice(None), ~self.shared)[: table.ndim]] = absent
            if table.ndim == 3:  # a matrix of the parameters
                whole[:, :, ~self.shared] = absent
        whole[self.rows] = table
        return whole

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """From `x` (rows, n), the best for its shared parameters."""
        if self.ended is not None:
            raise Ended(self.ended)
        if self.left < self.least:
            raise Ended(Status.MAX_EVALS)
        if self.shared.all() and self.last is not None:
            return x
        layout, space, curves = (
            self.batch.layout,
            self.batch.region.space,
            self.batch.sizes.problems,
        )
        start = np.tile(x[0], (curves, 1))
        start[self.rows] = x
        lower, upper = (np.where(self.shared, x[0], side[0]) for side in (space.lower, space.upper))
        budget, seconds = self.options.max_evals, self.options.max_time
        options = dataclasses.replace(
            self.options,
            x0=layout.unflatten(start),
            lower=layout.unflatten(lower),
            upper=layout.unflatten(upper),
            bounds=None,
            fuse=self._fuse,
            axes={**self.options.axes, "x0": 0},
            max_evals=budget and self.left // curves - self._kept,
            max_time=seconds and max(seconds - (time.monotonic() - self.began), 1e-6),
        )
        fits = self.last = solve(self.residuals, options, self.kind)
        self.charge(fits.nfev.sum(dtype=np.int64))
        if seconds and time.monotonic() - self.began > seconds:
            self.ended = Status.MAX_TIME
        if (fits.status == Status.INTERRUPTED).any():
            self.ended = Status.INTERRUPTED
        return np.concatenate(layout.flatten("x", fits.x, (0,)), axis=1)[self.rows].astype(float)

    @property
    def _fuse(self) -> bool | None:
        """A loop of small calls that leaves this open is advised to fuse, but this one is ours."""
        is_small = self.batch.sizes.problems * self.batch.sizes.starts < _MANY_CURVES
        is_open = self.options.fuse is None and self.options.mesh is None
        return False if is_small and is_open else self.options.fuse

    @property
    def _kept(self) -> int:
        return _MODELS_KEPT * (2 * len(self.shared) + 1)
