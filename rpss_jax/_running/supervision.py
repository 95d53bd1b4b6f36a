"""What the runner of the stages after the search tells, and asks of, whoever watches a call."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from rpss_jax._status import Status


class Stopped(Exception):
    """The call must end now. `Supervisor.stopped` says why."""


@dataclasses.dataclass
class Ledger:
    """How far one stage has come, which is what a checkpoint saves of it."""

    outputs: list[np.ndarray]  # the leaves of its results, with a row for every problem
    pending: np.ndarray  # for each problem, whether it is wanted and not yet finished
    # For the block that is under way: the leaves of each loop's state, and the evaluations so far.
    loops: list[list[np.ndarray]] = dataclasses.field(default_factory=list)
    spent: np.ndarray | None = None


class Supervisor:
    """Watches nothing. `_saving/watch.py` has the one that watches."""

    stopped: Status | None = None  # why no more work may begin, if that is so
    is_watching = False  # whether it must be polled between steps
    has_results = False  # whether the search has run, so that Ctrl-C leaves something to return

    def ledger(self, inputs: Any, fresh: Ledger) -> Ledger:
        """Return the saved ledger of the stage that has these `inputs`, or else the `fresh` one."""
        return fresh

    def poll(self, name: str, ledger: Ledger) -> None:
        """Note the progress of a stage, and raise `Stopped` if the time is up."""

    def compiling(self) -> contextlib.AbstractContextManager:
        """Return a context whose time does not count towards `max_time`."""
        return contextlib.nullcontext()
