"""A progress bar, in a terminal or a notebook."""

import time
import warnings

import numpy as np

from rpss_jax._problem.units import unscaled
from rpss_jax._running.run import Run
from rpss_jax._status import Status

_SECONDS_BETWEEN = 0.1
_WORK_PER_UPDATE = 20  # times as long as reading the table took


class Progress:
    """It counts finished problems in a batch, and evaluations otherwise."""

    def __init__(self, run: Run, batched: bool, budgeted: bool) -> None:
        with warnings.catch_warnings():
            # Without widgets a notebook gets the text bar, which is no cause for a warning.
            warnings.filterwarnings("ignore", message="IProgress not found")
            from tqdm.auto import tqdm

        self._run, self._batched, self._due = run, batched, 0.0
        sizes = run.batch.sizes
        # The default budget is seldom spent, so a time left until then would mislead.
        total = sizes.problems if batched else sizes.max_evals if budgeted else None
        unit = " problems" if batched else " evals"
        self._bar = tqdm(total=total, initial=self._count(), unit=unit, miniters=0)

    def wait_for_the_compiler(self) -> None:
        self._bar.set_postfix_str("compiling")
        self._due = 0.0

    def update_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self._update()

    def show_stage(self, name: str, pending: np.ndarray) -> None:
        """Say which stage after the search is running, and how many problems it has left."""
        if (now := time.monotonic()) >= self._due:
            self._due = now + _SECONDS_BETWEEN
            self._bar.set_postfix_str(f"{name}: {np.count_nonzero(pending):,} left")

    def close(self) -> None:
        self._update()
        if self._run.finished and self._bar.total is not None:
            self._bar.total = self._bar.n  # a notebook shows a bar that ends short as a failure
        self._bar.close()

    def _update(self) -> None:
        began = time.monotonic()
        batch = self._run.batch
        lowest = self._run.table.fun.reshape(batch.sizes.problems, -1).min(axis=1)
        count, best = self._count(), unscaled(lowest, batch.units).min()
        self._due = began + max(_SECONDS_BETWEEN, _WORK_PER_UPDATE * (time.monotonic() - began))
        self._bar.set_postfix_str(f"best={best:.6g}", refresh=False)
        self._bar.update(count - self._bar.n)

    def _count(self) -> int:
        table, problems = self._run.table, self._run.batch.sizes.problems
        if not self._batched:
            return int(table.nfev.sum())
        if self._run.finished:
            return problems
        return int(np.all(table.status.reshape(problems, -1) != Status.RUNNING, axis=1).sum())
