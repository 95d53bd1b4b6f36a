"""The keywords of a call as one record, and a helper that checks values that may be traced."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax.sharding import Mesh

from rpss_jax._base.arrays import AnyArray, Numeric, PyTree, Seed, is_traced
from rpss_jax._problem.layout import Layout
from rpss_jax._problem.records import Record


class Checks:
    """A collector of input checks that works on both known and traced values.

    A failed check of a known value raises at once. That of a traced value cannot, so it is recorded
    in `valid`, which has an entry for each problem.
    """

    def __init__(self) -> None:
        self.valid: AnyArray = np.array([True])
        self.has_moved: AnyArray = np.False_  # whether a first point lay outside the bounds

    def require(self, holds: AnyArray, complaint: str) -> None:
        """Require that all of `holds` is true, or fail with `complaint`.

        The leading axis of `holds` counts problems.
        """
        if is_traced(holds):
            self.valid = self.valid & holds.reshape(len(holds), -1).all(axis=1)
        elif np.count_nonzero(holds) < holds.size:  # several times quicker than `all`
            where = f" (problem {np.argwhere(~holds)[0, 0]})" if len(holds) > 1 else ""
            raise ValueError(f"{complaint}{where}.")

    def require_of(self, layout: Layout, holds: AnyArray, complaint: str) -> None:
        """Check `holds` as `require` does, and name the first variable that fails.

        The last axis of `holds` counts variables, and `complaint` has a `{}` for the name.
        """
        if not is_traced(holds) and not holds.all():
            complaint = complaint.format(f"`{layout.names[np.argwhere(~holds)[0, -1]]}`")
        self.require(holds, complaint)


# For each argument, its axis of problems or None. It is empty for a single problem.
Axes = Mapping[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of a call, as the user gave them. `minimize` documents each of them."""

    x0: PyTree = None
    args: PyTree = ()
    axes: Axes = dataclasses.field(default_factory=dict)
    lower: PyTree = None
    upper: PyTree = None
    bounds: PyTree = None
    starts: Any = None
    method: Any = "rpss"
    seed: Seed = 0
    max_evals: int | None = None
    target: Numeric = None
    xtol: PyTree = None
    ftol: PyTree = None
    ctol: PyTree = None
    scale: PyTree = None
    integrality: PyTree = None
    log: PyTree = None
    fixed: PyTree = None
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
    record: Record = dataclasses.field(default_factory=Record)  # how to read what `fun` returns
    modes: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # JAX's debugging modes

    def __getitem__(self, name: str) -> Any:
        """Return a keyword by its name, for the checks that treat several keywords alike."""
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
        """Return whether Python calls a `fun` written in JAX directly, since `jit` is disabled."""
        needs_a_trace = (
            self.mesh is not None or self.polish or getattr(self.record, "jacobian", False)
        )
        return "jax_disable_jit" in self.modes and not (self.on_host or needs_a_trace)
