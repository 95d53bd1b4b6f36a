"""The keywords of a call as one record, and checks of values that may be traced."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax.sharding import Mesh

from rpss_jax._base.arrays import AnyArray, is_traced
from rpss_jax._problem.layout import Layout
from rpss_jax._problem.records import Record

# Checks of values that may be traced.


class Checks:
    """Raises at once for a fault in a known value, and keeps one in a traced value for later."""

    def __init__(self) -> None:
        self.valid: AnyArray = np.array([True])
        self.has_moved: AnyArray = np.False_  # whether a first point lay outside the bounds

    def require(self, holds: AnyArray, complaint: str) -> None:
        if is_traced(holds):
            self.valid = self.valid & holds.reshape(len(holds), -1).all(axis=1)
        elif np.count_nonzero(holds) < holds.size:  # several times quicker than `all`
            where = f" (problem {np.argwhere(~holds)[0, 0]})" if len(holds) > 1 else ""
            raise ValueError(f"{complaint}{where}.")

    def require_of(self, layout: Layout, holds: AnyArray, complaint: str) -> None:
        """The last axis is the variables', and `complaint` has a place for the name of one."""
        if not is_traced(holds) and not holds.all():
            complaint = complaint.format(f"`{layout.names[np.argwhere(~holds)[0, -1]]}`")
        self.require(holds, complaint)


# The keywords of a call, as one record.


# For each argument, its axis of problems or None. It is empty for a single problem.
Axes = Mapping[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """They are as the user gave them, and `minimize` documents each."""

    x0: Any = None
    args: Any = ()
    axes: Axes = dataclasses.field(default_factory=dict)
    lower: Any = None
    upper: Any = None
    bounds: Any = None
    starts: Any = None
    method: Any = "rpss"
    seed: Any = 0
    max_evals: int | None = None
    target: Any = None
    xtol: Any = None
    ftol: Any = None
    ctol: Any = None
    scale: Any = None
    integrality: Any = None
    log: Any = None
    fixed: Any = None
    noisy: bool = False
    history: bool = False
    mesh: Mesh | None = None
    host: bool = False
    workers: int | Callable[..., Any] | None = None
    callback: Callable[[Any], Any] | None = None
    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    polish: bool = False
    fuse: bool | None = None
    max_time: float | None = None
    vectorized: bool = False
    record: Record = dataclasses.field(default_factory=Record)  # what `fun` returns
    modes: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # JAX's, for debugging

    def __getitem__(self, name: str) -> Any:
        """For the checks that treat several keywords alike."""
        return getattr(self, name)

    @property
    def batched(self) -> bool:
        return bool(self.axes)

    @property
    def has_aux(self) -> bool:
        return self.record.has_aux

    @property
    def on_host(self) -> bool:
        return bool(self.host) or self.workers is not None

    @property
    def eager(self) -> bool:
        """Whether Python calls a `fun` that is written in JAX, since `jit` is turned off."""
        needs_a_trace = (
            self.mesh is not None or self.polish or getattr(self.record, "jacobian", False)
        )
        return "jax_disable_jit" in self.modes and not (self.on_host or needs_a_trace)
