"""A table that collects the outcomes of a large search on the device.

The outcomes are copied to the host only when they are read, which is usually once, at the end.
"""

import concurrent.futures
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rpss_jax._base import modes
from rpss_jax._run.blocks import works_on_the_device
from rpss_jax._run.outcomes import Outcomes
from rpss_jax._run.plan import Task, power_of_two_below
from rpss_jax._run.programs import run_compiled
from rpss_jax._solvers.lane import Kept


class DeviceTable:
    """A table of `Outcomes` on the device, with a row per start, for a search's first stage.

    Each call's report overwrites the table in place. A dedicated thread does all the writing and
    reading, since Ctrl-C in the middle of a write would lose the whole table.
    """

    def __init__(self, task: Task, marks: int) -> None:
        self._batch = batch = task.batch
        self._hands_on = len(task.stages) > 1
        self._rows = batch.sizes.problems * batch.sizes.starts
        # Rounding the length up lets batches of similar size share these programs.
        self._length = power_of_two_below(2 * self._rows - 1)
        self._columns = batch.layout.size, marks, tuple(task.stages[0]._kept), batch.layout.dtype
        self._table: Outcomes | None = None
        self._read: Outcomes | None = None  # the fetched table, cached until the next report
        self._thread = concurrent.futures.ThreadPoolExecutor(1, thread_name_prefix="rpss")
        # Allocate the table in the background, while `fun` compiles.
        self._last = self._thread.submit(modes.carried_over(self._on_the_device))

    def enter(self, found: Outcomes) -> None:
        """Write the outcomes that one call has reported."""
        self._then(self._enter, found)

    def read(self) -> Outcomes:
        """Return the table in NumPy. For many fits, its `spread` stays on the device, padded."""
        return self._then(self._fetch).result()

    def _then(self, work: Callable[..., Any], *arguments: Any) -> concurrent.futures.Future:
        """Wait for the thread's previous task, raise any error from it, and then submit `work`."""
        self._last.result()
        self._last = self._thread.submit(modes.carried_over(work), *arguments)
        return self._last

    def _enter(self, found: Outcomes) -> None:
        table = self._on_the_device()
        # The fetched table may still be in use, and shares memory that the write would overwrite.
        if self._read is not None:
            table = jax.tree.map(jnp.copy, table)
            self._read = None
        self._table = run_compiled(_entered, (self._hands_on,), table, found, donates=True)

    def _fetch(self) -> Outcomes:
        if self._read is None:
            self._read = self._fetched(self._on_the_device())
        return self._read

    def _on_the_device(self) -> Outcomes:
        """Return the table on the device, allocating it on first use."""
        if self._table is None:
            self._table = run_compiled(_blank, (self._length, *self._columns))
        return self._table

    def _fetched(self, table: Outcomes) -> Outcomes:
        """Copy `table` to the host. A start that has not begun gets its given point as `x`."""
        rows = self._rows
        sizes = self._batch.sizes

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
    """Return `table` with each outcome in `found` written to its start's row.

    `hands_on` says that another stage follows, so stalled starts are marked as running again.
    """
    found = found.reopened() if hands_on else found
    rows = jnp.where(found.row < 0, len(table.counts), found.row)

    def write(column: jax.Array, new: jax.Array) -> jax.Array:
        return column.at[rows].set(new[:, : column.shape[1]], mode="drop")

    return jax.tree.map(write, table, found)


def _transposed(counts: jax.Array) -> jax.Array:
    """Make each column contiguous, since the summary reads them one by one."""
    return counts.T
