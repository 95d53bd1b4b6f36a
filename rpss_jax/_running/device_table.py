"""The outcomes of a large search, collected on the device, so that Python sees only the end."""

import threading

import jax
import jax.numpy as jnp
import numpy as np

from rpss_jax._running.blocks import works_on_the_device
from rpss_jax._running.outcomes import Outcomes
from rpss_jax._running.plan import power_of_two_below
from rpss_jax._running.programs import run_compiled
from rpss_jax._running.stages import Task
from rpss_jax._solvers.lane import Kept


class DeviceTable:
    """A row for each start, like a table of `Outcomes` in NumPy, for the first stage of a search.

    Each call's report is only noted. The reports are written into a fresh copy of the table when
    it is read, or when they have outgrown it, so Ctrl-C never finds the table half written.
    """

    def __init__(self, task: Task, marks: int) -> None:
        self._batch = batch = task.batch
        self._hands_on = len(task.stages) > 1
        self._rows = batch.sizes.problems * batch.sizes.starts
        # Rounding the length up lets batches of similar size share these programs.
        self._length = power_of_two_below(2 * self._rows - 1)
        self._columns = batch.layout.size, marks, tuple(task.stages[0]._kept), batch.layout.dtype
        self._state: tuple[Outcomes | None, tuple[Outcomes, ...]] = None, ()  # table and reports
        self._read: Outcomes | None = None
        self._lock = threading.Lock()

    def enter(self, found: Outcomes) -> None:
        """Note the outcomes that one call has reported."""
        with self._lock:
            table, reports = self._state
            self._read = None
            self._state = table, (*reports, found)
            if len(reports) * len(found.counts) > 2 * self._length:
                self._write_reports()

    def read(self) -> Outcomes:
        """Return the table in NumPy. For many fits, its `spread` stays on the device, padded."""
        with self._lock:
            if self._read is None:
                self._read = self._fetched(self._write_reports())
            return self._read

    def _write_reports(self) -> Outcomes:
        table, reports = self._state
        if table is None:
            table = run_compiled(_blank, (self._length, *self._columns))
        elif reports:
            table = jax.tree.map(jnp.copy, table)
        for found in reports:
            table = run_compiled(_entered, (self._hands_on,), table, found, donates=True)
        self._state = table, ()
        return table

    def _fetched(self, table: Outcomes) -> Outcomes:
        rows, sizes = self._rows, self._batch.sizes

        def copied(part: jax.Array | None) -> np.ndarray | None:
            return None if part is None else np.asarray(part)[:rows].copy()

        fetched = Outcomes(
            copied(table.numbers),
            np.asarray(run_compiled(_transposed, (), table.counts))[:, :rows].T,
            copied(table.values),
            table.spread if works_on_the_device(sizes.problems) else copied(table.spread),
        )
        if (is_waiting := fetched.row < 0).any():
            size = self._batch.layout.size
            points = np.broadcast_to(
                self._batch.region.points, (sizes.problems, sizes.starts, size)
            )
            fetched.x(size)[is_waiting] = points[is_waiting.reshape(points.shape[:2])]
        return fetched


def _blank(length: int, size: int, marks: int, kept: tuple, dtype: np.dtype) -> Outcomes:
    return Outcomes.blank(length, size, marks, Kept(*kept), dtype, jnp)


def _entered(hands_on: bool, table: Outcomes, found: Outcomes) -> Outcomes:
    """Write the rows of `found` at their places. If it `hands_on`, stalled starts run again."""
    found = found.reopened() if hands_on else found
    rows = jnp.where(found.row < 0, len(table.counts), found.row)

    def write(column: jax.Array, new: jax.Array) -> jax.Array:
        return column.at[rows].set(new[:, : column.shape[1]], mode="drop")

    return jax.tree.map(write, table, found)


def _transposed(counts: jax.Array) -> jax.Array:
    """Make each column contiguous, since the summary reads them one by one."""
    return counts.T
