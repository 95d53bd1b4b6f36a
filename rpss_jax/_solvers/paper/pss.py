"""The Parametric Simplex Search as published: Algorithms 3 and 4."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import operations, random
from rpss_jax._base.arrays import select
from rpss_jax._solvers.paper.phases import Attempt, Decision, PhasedSolver
from rpss_jax._solvers.paper.simplex import VertexSimplex

# The streams of random numbers, for g′, q and ω.
LINE_STREAM, SHRINK_STREAM, RESTART_STREAM = range(3)


class Walk(NamedTuple):
    """It begins as zeros."""

    g: Array  # of the lowest point so far, whose value the attempt remembers
    heading: Array  # 1 or -1; 0 until the first points have their values
    may_turn: Array  # whether the other way is still unknown


class PaperPSS(PhasedSolver):
    """One phase of the paper's method, with Table 1's values. For a quick descent, use `PSS`.

    Attributes:
        candidates: How many points make up M, the set around g′. They are evaluated at once.
        spacing: e, the distance in g between them.
        walk: Read M as a local search: from the lowest of those points, go on in steps of e until
            f rises. With `candidates=1` no point is evaluated beyond that.
        interval_start: A. Attempt k draws g′ from [A − ⌊k/a⌋, A − ⌊k/a⌋ + b], as in (5).
        attempts_per_interval: a.
        interval_width: b.
        last_attempt: k_max, which Table 1 calls I. If it fails too, the simplex shrinks.
        shrink_share: r/n. A shrink moves the q worst vertices, where 1 ≤ q < r, or else q = 1.
        shrinkage: δ.
        edge: τ. The first simplex has edges of τ·max(1, max|x0|) along the axes, but at most half
            the box. With None, its edges are the `scale` of `minimize`.
        tolerance: The 10^ε of inequality (4), which ends a phase once its values are that close.
            The `ftol` of `minimize` replaces it on the right-hand side.
        patience: J. A phase also ends after so many iterations in a row without progress.
        progress: ρ. By inequality (3), progress is a gain of more than ρ·|f*|.
        check: After the method's own end, begin a `PSS` descent at the answer, and stop with
            `Status.STALLED` at its first clear gain. False leaves the paper's evaluations only.

    >>> import rpss_jax as rpss
    >>> solver = rpss.PaperPSS(candidates=5)
    >>> print(solver.ask(solver.init([2.0, 0.0]))[:3])
    [[2. 0.]
     [8. 0.]
     [2. 6.]]
    """

    candidates: int = dataclasses.field(default=3, metadata={"static": True})
    spacing: Any = 0.2
    walk: bool = dataclasses.field(default=False, metadata={"static": True})
    interval_start: Any = 2.5
    attempts_per_interval: Any = 5
    interval_width: Any = 1.0
    last_attempt: Any = 25
    shrink_share: Any = 0.5
    patience: Any = 500
    progress: Any = 1.5

    # In Algorithm 4, a failed line search and the shrink after it are two passes of the loop.
    _shrink_is_an_iteration = True
    # Its long steps would scatter the vertices over the box's mirror images, never to gather again.
    _stays_in_the_box = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_count("candidates")
        self._require_not_negative("spacing")
        self._require("walk", lambda value: isinstance(value, bool), "True or False")
        self._require_positive("interval_start")
        self._require_whole("attempts_per_interval", least=1)
        self._require_not_negative("interval_width")
        self._require_whole("last_attempt", least=0)
        self._require("shrink_share", lambda value: (value > 0) & (value <= 1), "in (0, 1]")
        self._require_not_negative("progress")

    @property
    def _width(self) -> int:
        return self.candidates

    def _coefficients(self, line: Attempt, key: Array) -> Array:
        """Line 5 of Algorithm 3: the set M around a random g′ in the interval (5)."""
        dtype = line.remembered.dtype
        start = self.interval_start - (line.attempt // self.attempts_per_interval).astype(dtype)
        centre = start + self.interval_width * random.uniform(key, LINE_STREAM, (), dtype)
        offsets = np.arange(self.candidates) - (self.candidates - 1) / 2
        first = centre + self.spacing * offsets.astype(dtype)
        if not self.walk:
            return first
        steps = line.walk.heading * self.spacing * np.arange(1, self.candidates + 1, dtype=dtype)
        return jnp.where(line.walk.heading == 0, first, line.walk.g + steps)

    def _first_attempt(self, zero: Array) -> Attempt:
        return Attempt(
            jnp.int32(0), zero, Walk(zero, zero, jnp.asarray(False)) if self.walk else None
        )

    def _judge(self, line: Attempt, simplex: VertexSimplex, g: Array, values: Array) -> Decision:
        """Lines 6 to 11 of Algorithm 3."""
        is_over, lowest_g, value = (
            jnp.asarray(True),
            g[operations.best_row(values)],
            jnp.min(values),
        )
        if self.walk:
            walk, value = _walked(line.walk, line.remembered, g, values)
            is_over, lowest_g, line = walk.heading == 0, walk.g, Attempt(line.attempt, value, walk)
        return Decision(
            accepted=is_over & (value < simplex.focus_value),
            failed=is_over & (line.attempt >= self.last_attempt),
            g=lowest_g,
            value=value,
            line=line._replace(attempt=line.attempt + is_over.astype(np.int32)),
        )

    def _shrink_count(self, size: int, key: Array) -> Array:
        """Line 6 of Algorithm 4."""
        most = jnp.maximum(1, jnp.ceil(self.shrink_share * size) - 1)
        return 1 + (most * random.uniform(key, SHRINK_STREAM, (), most.dtype)).astype(np.int32)

    def _is_progress(self, record: Array, lowest: Array) -> Array:
        """Inequality (3)."""
        return record - lowest > self.progress * jnp.abs(record)

    def _first_record(self, overall: Array, lowest: Array) -> Array:
        """f* is the lowest value ever found, in any phase."""
        return overall


def _walked(walk: Walk, lowest: Array, g: Array, values: Array) -> tuple[Walk, Array]:
    """The walk after these points, with no heading if it is over, and its lowest value."""
    count, row = len(values), operations.best_row(values)
    heading = jnp.where(row == count - 1, 1, jnp.where(row == 0, -1, 0)).astype(g.dtype)
    begun = Walk(g[row], heading, jnp.asarray(count == 1)), values[row]

    before = jnp.concatenate([lowest[None], values])
    falls = jnp.min(jnp.where(values < before[:-1], count, np.arange(count, dtype=np.int32)))
    heading = jnp.where(falls == count, walk.heading, jnp.where(walk.may_turn, -walk.heading, 0))
    onward = Walk(jnp.concatenate([walk.g[None], g])[falls], heading, jnp.asarray(False))
    return select(walk.heading == 0, begun, (onward, before[falls]))
