"""The supervision of a plain (untraced) call through all its stages.

This module handles the callback, the progress bar, the time limit, checkpoints and Ctrl-C.
"""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np

from rpss_jax._base.arrays import PyTree
from rpss_jax._problem.batch import unscaled
from rpss_jax._problem.options import Options
from rpss_jax._result import Result
from rpss_jax._run import interrupts
from rpss_jax._run.checkpoints.checkpoint import Checkpoint
from rpss_jax._run.plan import Task
from rpss_jax._run.run import Run
from rpss_jax._run.runner import Ledger, Stopped, Supervisor
from rpss_jax._status import Status

_SECONDS_BETWEEN = 0.1  # the least time between updates of the progress bar
_WORK_PER_UPDATE = 20  # updates are also at least this many times further apart than one takes


def progress_bar(**settings: Any) -> Any:
    """Return a tqdm bar that suits a terminal or a notebook."""
    with warnings.catch_warnings():
        # Without widgets a notebook gets the text bar, which is no cause for a warning.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm

    return tqdm(**settings)


class Progress:
    """The progress bar of a run, which counts a batch's finished problems, or else evaluations."""

    def __init__(self, run: Run, batched: bool, budgeted: bool) -> None:
        self._run = run
        self._batched = batched
        self._due = 0.0
        sizes = run.batch.sizes
        # The default budget is seldom spent, so an estimate of the time left would mislead.
        total = sizes.problems if batched else sizes.max_evals if budgeted else None
        unit = " problems" if batched else " evals"
        self._bar = progress_bar(total=total, initial=self._count(), unit=unit, miniters=0)

    def wait_for_the_compiler(self) -> None:
        """Show that a program is being compiled, and make the next update due at once."""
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
        count = self._count()
        best = unscaled(lowest, batch.units).min()
        self._due = began + max(_SECONDS_BETWEEN, _WORK_PER_UPDATE * (time.monotonic() - began))
        self._bar.set_postfix_str(f"best={best:.6g}", refresh=False)
        self._bar.update(count - self._bar.n)

    def _count(self) -> int:
        table = self._run.table
        problems = self._run.batch.sizes.problems
        if not self._batched:
            return int(table.nfev.sum())
        if self._run.finished:
            return problems
        return int(np.all(table.status.reshape(problems, -1) != Status.RUNNING, axis=1).sum())


class Watch(Supervisor):
    """The supervisor that runs the search, and then watches the stages after it.

    Use it in a `with` block, whose end saves any checkpoint and closes the progress bar.
    """

    def __init__(self, fun: Callable[..., Any], task: Task, options: Options) -> None:
        self._checkpoint = None if options.checkpoint is None else Checkpoint(fun, options, task)
        self._run = Run(task) if self._checkpoint is None else self._checkpoint.open()
        self.is_resumed = not self._run.is_new
        self._callback = options.callback
        self._progress = None
        if options.progress:
            self._progress = Progress(self._run, options.batched, options.max_evals is not None)
        self._seconds = math.inf if options.max_time is None else float(options.max_time)
        self._deadline = math.inf  # the `time.monotonic()` at which the later stages must stop
        watchers = self._checkpoint, self._progress, options.max_time
        self.is_watching = any(each is not None for each in watchers)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._checkpoint is not None:
            self._checkpoint.save(self._run)
        if self._progress is not None:
            self._progress.close()

    def search(self, show: Callable[[Result], Result]) -> Result:
        """Run the search, and return its result with flat points.

        `show` converts each intermediate result to the form that the user's callback receives.
        """
        run = self._run
        callback = self._callback
        is_unwatched = callback is None and not self.is_watching
        with interrupts.catching(lambda: bool(run.table.nfev.any())) as interrupt:
            while not run.finished:
                if run.seconds >= self._seconds:
                    self.stopped = Status.MAX_TIME
                    break
                if self._progress is not None and run.must_compile:
                    self._progress.wait_for_the_compiler()
                run.advance(callback is not None, is_unwatched, self._seconds - run.seconds)
                if self._checkpoint is not None:
                    self._checkpoint.save_if_due(run)
                if self._progress is not None:
                    self._progress.update_if_due()
                if callback is not None and _is_stopped_by(callback, run, show):
                    break
        if interrupt.was_caught:
            self.stopped = Status.INTERRUPTED
        self.has_results = True
        self._deadline = time.monotonic() + self._seconds - run.seconds
        return run.result(self.stopped or Status.STOPPED)

    def ledger(self, inputs: PyTree, fresh: Ledger) -> Ledger:
        if self.stopped is None and time.monotonic() >= self._deadline:
            self.stopped = Status.MAX_TIME
        return fresh if self._checkpoint is None else self._checkpoint.ledger(inputs, fresh)

    def poll(self, name: str, ledger: Ledger) -> None:
        if self._checkpoint is not None:
            self._checkpoint.save_if_due(self._run)
        if self._progress is not None:
            self._progress.show_stage(name, ledger.pending)
        if time.monotonic() >= self._deadline:
            self.stopped = Status.MAX_TIME
            raise Stopped

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        if self._progress is not None:
            self._progress.wait_for_the_compiler()
        began = time.monotonic()
        yield
        self._deadline += time.monotonic() - began


def _is_stopped_by(callback: Callable[[Result], Any], run: Run, show: Callable) -> bool:
    """Call `callback` if anything has been evaluated, and return whether it asks to stop."""
    if not run.table.nfev.any():
        return False
    so_far = run.result(Status.STOPPED if run.finished else Status.RUNNING)
    return asks_to_stop(callback, show(so_far))


def asks_to_stop(callback: Callable[[Result], Any], so_far: Result) -> bool:
    """Show the result so far to the user's callback, and return whether it ends the call."""
    try:
        return _is_true(callback(so_far))
    except StopIteration:
        return True


def _is_true(answer: object) -> bool:
    """Return whether `answer` is True, or a boolean array whose only element is True.

    Other truthy values do not count, such as the number that `file.write` happens to return.
    """
    if isinstance(answer, np.ndarray | np.generic | jax.Array):
        return answer.dtype == bool and answer.size == 1 and bool(answer.item())
    return answer is True
