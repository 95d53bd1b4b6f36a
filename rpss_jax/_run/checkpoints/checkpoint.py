"""Save a plain call at intervals, and resume it if the file is of the same problem."""

import dataclasses
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from rpss_jax._base.arrays import PyTree
from rpss_jax._base.hooks import PLAIN, hooks_for
from rpss_jax._base.warn import warn
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.objective import Objective
from rpss_jax._problem.options import Options
from rpss_jax._result import storage
from rpss_jax._run.checkpoints import contents, legacy
from rpss_jax._run.checkpoints.contents import Contents
from rpss_jax._run.checkpoints.identity import (
    changed_constraints,
    changed_value,
    digest,
    identify,
    sign,
)
from rpss_jax._run.plan import REFERENCE, Task, platform_of
from rpss_jax._run.run import Position, Run
from rpss_jax._run.runner import Ledger
from rpss_jax._solvers.names import read_method

_KIND = "checkpoint"
_SECONDS_BETWEEN = 0.5  # the least time between two periodic saves
_WORK_PER_SAVE = 20  # the next save waits at least this many times as long as the last took
_ADVICE = "It was left as it is: give another path, or delete it to start afresh."


class Checkpoint:
    """The checkpoint file of one call, which decides when to save and how to resume."""

    def __init__(self, fun: Callable[..., Any], options: Options, task: Task) -> None:
        if not isinstance(options.checkpoint, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be a path, but it is {options.checkpoint!r}.")
        # Absolute, since the objective may change the working directory.
        self._path = Path(options.checkpoint).absolute()
        self._task = task
        self._batch = (batch := task.batch)
        self._call = options, read_method(options.method), batch
        self._identity = identify(*self._call)
        self._signature = sign(fun, options, batch)
        self._due = 0.0
        self._saved: Position | None = None
        # The ledgers of the stages after the search, keyed by a digest of each stage and its
        # inputs.
        self._ledgers: dict[str, Ledger] = {}
        self._saved_work: list[tuple[int, int]] = []  # how far the file's ledgers have come

    def open(self) -> Run:
        """Return the run that the file holds or, if there is no file, a new one."""
        if (mesh := self._task.mesh) is not None and mesh.is_multi_process:
            raise ValueError("`checkpoint` cannot save a `mesh` that spans several processes.")
        if not self._path.exists():
            storage.require_writable(self._path)
            return Run(self._task)
        saved = self._read()
        if not saved.finished:
            storage.require_writable(self._path)
        run = self._resumed(saved) or self._continued(saved)
        self._saved = _position(run)
        if run.finished and not self._identity.has_other_data(saved.identity):
            self._ledgers = dict(saved.ledgers)
            self._saved_work = _work(self._ledgers)
        return run

    def ledger(self, inputs: PyTree, fresh: Ledger) -> Ledger:
        """Return the file's ledger for a stage's `inputs`, or else keep the `fresh` one."""
        return self._ledgers.setdefault(digest(inputs), fresh)

    def save_if_due(self, run: Run) -> None:
        if time.monotonic() >= self._due:
            self.save(run)

    def save(self, run: Run) -> None:
        """Write the file, if there has been progress since the last save.

        A failure to write only warns, since the search in memory is worth more than its copy.
        """
        position = _position(run)
        began = time.monotonic()
        has_moved = position is not None and position is not self._saved and any(position.taken)
        if not (has_moved or (run.finished and _work(self._ledgers) != self._saved_work)):
            return
        try:
            ledgers = self._ledgers if run.finished else {}
            encoded = contents.encode(self._identity, self._signature, run, ledgers)
            storage.write(self._path, _KIND, *encoded)
            self._saved = position
            self._saved_work = _work(ledgers)
        except OSError as error:
            message = f"The checkpoint {self._path} was not saved: {error.strerror}."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        now = time.monotonic()
        self._due = now + max(_SECONDS_BETWEEN, _WORK_PER_SAVE * (now - began))

    def _read(self) -> Contents:
        """Return the file's contents, or raise a `ValueError` if they are of another problem."""
        header, arrays = storage.read(self._path, _KIND)
        version = header["version"]
        is_old = version <= legacy.LAST_VERSION
        try:
            saved = (
                legacy.decode(header, arrays, self._batch.layout.size)
                if is_old
                else contents.decode(header, legacy.renamed(arrays, version, self._batch))
            )
        except (KeyError, TypeError, ValueError) as error:
            raise storage.damaged(self._path, _KIND) from error
        identity = legacy.identify(*self._call) if is_old else self._identity
        differing = identity.differences(saved.identity)
        if legacy.may_be_the_same(differing, version, self._batch):
            saved = saved._replace(signature="")
        elif differing:
            raise self._foreign(f"it differs in {', '.join(differing)}")
        saved = _in_this_calls_terms(saved, self._batch)
        if saved.signature != self._signature:
            # `fun` has changed. Go on only if it still gives the saved values, as it would after a
            # fix for a crash.
            table = saved.table
            x = saved.table.x(self._batch.layout.size)
            if self._call[0].noisy:
                warn(f"The noisy `fun` may have changed since {self._path} was saved.")
                return saved
            change = changed_value(self._batch, x, table.fun)
            if self._batch.objective.shapes.inequalities is not None:
                change = change or changed_constraints(self._batch, x, table.values)
            if change:
                raise self._foreign(change)
            if self._identity.has_other_data(saved.identity):
                warn(f"The data that `fun` reads have changed since {self._path} was saved.")
        return saved

    def _resumed(self, saved: Contents) -> Run | None:
        """Return the saved run, bit for bit, or None if its working state cannot be used."""
        if (state := saved.state) is None or saved.finished:
            return None
        mesh = self._task.mesh
        block = state.plan.block
        # A plan that suits one kind of device would be slow on another.
        if state.platform != platform_of(mesh) and isinstance(self._batch.objective, Objective):
            return None
        if mesh is not None and mesh.size != state.plan.shards:
            raise ValueError(
                f"{self._path} needs a `mesh` of size {state.plan.shards}, or none, but this one "
                f"has size {mesh.size}. {_ADVICE}"
            )
        # The saved plan is kept, since it assigned the lanes. But the speed-ups may now be off.
        if hooks_for("cpu" if block.apart else platform_of(mesh)) is PLAIN:
            block = dataclasses.replace(block, form=REFERENCE)
        if block.apart and mesh is not None:
            return None
        run = Run(self._task, saved.table)
        stage = run.begin(state.stage, dataclasses.replace(state.plan, block=block), state.only)
        if (pools := state.pools_like(stage.pools())) is None:
            return None
        stage.move_to(pools, state.position)
        return run

    def _continued(self, saved: Contents) -> Run:
        """Return a run in which each unfinished start goes on from its saved best point."""
        run = Run(self._task, saved.table)
        if not run.finished:
            warn(
                f"The checkpoint {self._path} was written by another release of rpss-jax, or on "
                "another kind of device. Each unfinished start goes on from its best point, with "
                "the budget that is left."
            )
        return run

    def _foreign(self, reason: str) -> ValueError:
        """Return the error for a file that belongs to another problem."""
        return ValueError(f"The checkpoint {self._path} is of another problem: {reason}. {_ADVICE}")


def _in_this_calls_terms(saved: Contents, batch: Batch) -> Contents:
    """Convert a fit's saved values to the units by which this call scales its residuals.

    If the units differ, the working state is dropped.
    """
    table = saved.table
    size = batch.layout.size
    if batch.objective.shapes.residuals is None:
        return saved
    units = 1 if batch.units is None else np.repeat(batch.units, batch.sizes.starts)
    ratios = np.reshape(units / (1 if saved.units is None else saved.units), (-1, 1))
    with np.errstate(over="ignore"):
        for values in (table.fun[:, None], table.history(size)):
            values[...] = values * ratios * ratios
    if table.spread is not None:
        table.spread[:, :: size + 1] /= ratios
    return saved._replace(table=table, state=saved.state if np.all(ratios == 1) else None)


def _position(run: Run) -> Position | None:
    return None if run.stage is None else run.stage.position


def _work(ledgers: dict[str, Ledger]) -> list[tuple[int, int]]:
    """Return a summary of each ledger that changes whenever its stage makes progress."""
    return [
        (int(np.count_nonzero(each.pending)), 0 if each.spent is None else int(each.spent.sum()))
        for each in ledgers.values()
    ]
