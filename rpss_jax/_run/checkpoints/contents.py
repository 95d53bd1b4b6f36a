"""Encode and decode the contents of a checkpoint file, which has two parts.

The first part has a stable format: the problem's identity, and each start's best point and value,
counts, status and history. The second is the solver's working state. It is tagged with the code
that wrote it, and any other code leaves it unread. So a change to a method needs no migration.
"""

import dataclasses
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import keystr

from rpss_jax._base.arrays import PyTree
from rpss_jax._base.caches import CODE_TAG
from rpss_jax._result import storage
from rpss_jax._run.checkpoints.identity import Identity
from rpss_jax._run.outcomes import Outcomes
from rpss_jax._run.plan import Block, Plan, platform_of
from rpss_jax._run.run import Position, Run
from rpss_jax._run.runner import Ledger

# The prefixes of the arrays' names: for the starts' outcomes, the working state, and the ledgers.
_STARTS = "starts."
_STATE = "state."
_AFTER = "after."
_ONLY = "only"


class WorkingState(NamedTuple):
    """The internal state of a search, from which the same code can resume it exactly."""

    plan: Plan
    platform: str  # the kind of device that the plan was made for
    stage: int  # the index of the solver stage
    # The problems that this stage continues, or None if it starts all of them afresh.
    only: np.ndarray | None
    position: Position  # the progress through the queue, without the pools
    arrays: Mapping[str, np.ndarray]  # the leaves of the pools, by name

    def pools_like(self, blank: Any) -> PyTree:
        """Return the saved pools, or None if their names, shapes or dtypes differ from `blank`."""
        wanted = _named(blank)
        if _kinds(wanted) != _kinds(self.arrays):
            return None
        return jax.tree.unflatten(jax.tree.structure(blank), [self.arrays[name] for name in wanted])


class Contents(NamedTuple):
    """Everything that was read from a checkpoint file."""

    identity: Identity
    signature: str  # a digest of `fun`, from `identity.sign`
    table: Outcomes
    finished: bool
    state: WorkingState | None  # None if other code wrote it
    units: np.ndarray | None = None  # the factor by which each start's residuals were multiplied
    # The progress of the stages after the search.
    ledgers: Mapping[str, Ledger] = MappingProxyType({})


def encode(
    identity: Identity, signature: str, run: Run, ledgers: Mapping[str, Ledger]
) -> tuple[dict, dict[str, np.ndarray]]:
    """Return the header and the arrays of a file."""
    columns = run.table.columns(run.batch.layout.size)
    if (units := run.batch.units) is not None:
        columns["unit"] = np.repeat(units, run.batch.sizes.starts)
    arrays = {_STARTS + name: column for name, column in columns.items()}
    state: dict[str, Any] = {"tag": code_tag(), "ledgers": {}}
    if (stage := run.stage) is not None:  # a finished file that was opened again has none
        state |= {
            "plan": dataclasses.asdict(stage.plan),
            "platform": platform_of(run.task.mesh),
            "stage": stage.number,
            "taken": list(map(int, stage.position.taken)),
            "finished": list(map(bool, stage.position.finished)),
            "ticks": stage.position.ticks,
        }
        arrays |= {_STATE + name: leaf for name, leaf in _named(stage.pools()).items()}
        arrays |= {} if stage.only is None else {_ONLY: stage.only}
    for key, ledger in ledgers.items():
        state["ledgers"][key] = storage.outline(vars(ledger))
        arrays |= storage.named_arrays(_AFTER + key, vars(ledger))
    header = {"problem": identity._asdict(), "signature": signature, "finished": run.finished}
    return header | {"state": state}, arrays


def decode(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Contents:
    """Return the contents of a file, given its header and its arrays. This reverses `encode`."""

    def part(prefix: str) -> dict[str, np.ndarray]:
        names = [name for name in arrays if name.startswith(prefix)]
        return {name.removeprefix(prefix): arrays[name] for name in names}

    saved = header["state"]
    state = None
    ledgers = {}
    if saved["tag"] == code_tag():
        for key, node in saved["ledgers"].items():
            ledgers[key] = Ledger(**storage.rebuild(node, _AFTER + key, arrays))
        if "plan" in saved:
            plan = Plan(**{**saved["plan"], "block": Block(**saved["plan"]["block"])})
            at = Position((), tuple(saved["taken"]), tuple(saved["finished"]), saved["ticks"])
            only = arrays.get(_ONLY)
            state = WorkingState(plan, saved["platform"], saved["stage"], only, at, part(_STATE))
    identity = Identity(**header["problem"])
    table = Outcomes.from_columns(part(_STARTS))
    units = part(_STARTS).get("unit")
    return Contents(identity, header["signature"], table, header["finished"], state, units, ledgers)


def code_tag() -> str:
    """Return the digest of the code, which says whether a working state can be read."""
    return CODE_TAG


def _named(tree: PyTree) -> dict[str, np.ndarray]:
    """Return the leaves of `tree`, keyed by their dotted paths."""
    pairs = jax.tree.leaves_with_path(tree)
    return {keystr(path, simple=True, separator="."): leaf for path, leaf in pairs}


def _kinds(arrays: Mapping[str, np.ndarray]) -> dict[str, tuple]:
    """Return the shape and dtype of each array."""
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}
