"""Seeing a plain run through: its callback, its bar, its checkpoint, and Ctrl-C."""

import dis
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rpss_jax._problem.options import Options
from rpss_jax._result import Result
from rpss_jax._running.run import Run
from rpss_jax._running.stages import Task
from rpss_jax._saving.checkpoint import Checkpoint
from rpss_jax._saving.progress import Progress
from rpss_jax._status import Status

_SECONDS_TO_INSIST = 2.0
_last_interrupt = -math.inf


def run_watched(
    fun: Callable[..., Any], task: Task, options: Options, show: Callable[[Result], Result]
) -> Result:
    """The flat result of a plain run. A callback sees what `show` makes of one."""
    checkpoint = None if options.checkpoint is None else Checkpoint(fun, options, task)
    run, callback = Run(task) if checkpoint is None else checkpoint.open(), options.callback
    budgeted = options.max_evals is not None
    progress = Progress(run, options.batched, budgeted) if options.progress else None
    seconds = math.inf if options.max_time is None else float(options.max_time)
    unwatched = all(each is None for each in (callback, progress, checkpoint, options.max_time))
    unfinished = Status.STOPPED
    try:
        while not run.finished:
            if run.seconds >= seconds:
                unfinished = Status.MAX_TIME
                break
            if progress is not None and run.must_compile:
                progress.wait_for_the_compiler()
            run.advance(callback is not None, unwatched, seconds - run.seconds)
            if checkpoint is not None:
                checkpoint.save_if_due(run)
            if progress is not None:
                progress.update_if_due()
            if callback is not None and _asks_to_stop(callback, run, show):
                break
    except KeyboardInterrupt as interrupt:
        if not run.table.nfev.any() or insists(interrupt):
            raise
        unfinished = Status.INTERRUPTED
    finally:
        if checkpoint is not None:
            checkpoint.save(run)
        if progress is not None:
            progress.close()
    return run.result(unfinished)


def _asks_to_stop(callback: Callable[[Result], Any], run: Run, show: Callable) -> bool:
    if not run.table.nfev.any():
        return False
    so_far = run.result(Status.STOPPED if run.finished else Status.RUNNING)
    try:
        return _is_true(callback(show(so_far)))
    except StopIteration:
        return True


def _is_true(answer: object) -> bool:
    """True itself, or a comparison's. Not the count that `file.write` happens to return."""
    if isinstance(answer, np.ndarray | np.generic | jax.Array):
        return answer.dtype == bool and answer.size == 1 and bool(answer.item())
    return answer is True


def insists(interrupt: KeyboardInterrupt) -> bool:
    """Whether Ctrl-C came twice in a row. Else a loop over many calls could never be broken."""
    global _last_interrupt
    if not _came_from_a_signal(interrupt):
        return False
    previous, _last_interrupt = _last_interrupt, time.monotonic()
    if _last_interrupt - previous < _SECONDS_TO_INSIST:
        return True
    print("\nThe search was interrupted. To stop the program, press Ctrl-C twice.", file=sys.stderr)
    return False


def _came_from_a_signal(interrupt: KeyboardInterrupt) -> bool:
    """As against a `raise` statement. A signal handler could tell, but would slow every call."""
    origin = interrupt.__traceback__
    while origin is not None and origin.tb_next is not None:
        origin = origin.tb_next
    if origin is None:
        return True
    return dis.opname[origin.tb_frame.f_code.co_code[origin.tb_lasti]] != "RAISE_VARARGS"
