"""The Parametric Simplex Search, as in Algorithms 3 and 4 of the paper.

The paper is Zhao, Mladenović and Urošević (2011). The method tries random points on the line from
the worst vertex through the centroid of the others. If none is better than the worst vertex, it
shrinks a random number of the worst vertices towards the best.

The paper does not say how large its set M of trial points is. Here M is `candidates` evenly spaced
points or, with `walk=True`, a local search that begins with them.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import operations, random
from rpss_jax._base.arrays import Numeric, select
from rpss_jax._solvers.paper.phases import Attempt, Decision, PhasedSolver
from rpss_jax._solvers.paper.simplex import VertexSimplex

# The streams of random numbers: for g′ on the line, the size q of a shrink, and a restart's ω.
LINE_STREAM, SHRINK_STREAM, RESTART_STREAM = range(3)


class Walk(NamedTuple):
    """The state of the local search along the line, with `walk=True`. It begins as zeros."""

    g: Array  # the position of the lowest point so far, whose value is in `Attempt.remembered`
    heading: Array  # the direction, 1 or -1, or 0 if no walk is under way
    may_turn: Array  # true while the opposite direction is still untried


class PaperPSS(PhasedSolver):
    """The paper's Parametric Simplex Search, without restarts, and with Table 1's settings.

    It is for study and comparison. For a fast local search, use `PSS`. The symbols below are the
    paper's. A phase is one run from a new simplex, and this method has only one.

    Attributes:
        candidates: The number of points in M, the set of trial points around a random position g′
            on the search line. They are evaluated at once.
        spacing: e, the distance in g between them.
        walk: If True, treat M as a local search: go on from the lowest of those points, in steps of
            e, until f rises. With `candidates=1` no point is evaluated beyond that.
        interval_start: A. Attempt k draws g′ from [A − ⌊k/a⌋, A − ⌊k/a⌋ + b], as in (5).
        attempts_per_interval: a, the number of attempts before the interval moves down by 1.
        interval_width: b, the width of the interval.
        last_attempt: k_max, which Table 1 calls I. If this attempt fails too, the simplex shrinks.
        shrink_share: r/n. A shrink moves the q worst vertices, where 1 ≤ q < r, or else q = 1.
        shrinkage: The shrink coefficient δ.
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
    spacing: Numeric = 0.2
    walk: bool = dataclasses.field(default=False, metadata={"static": True})
    interval_start: Numeric = 2.5
    attempts_per_interval: Numeric = 5
    interval_width: Numeric = 1.0
    last_attempt: Numeric = 25
    shrink_share: Numeric = 0.5
    patience: Numeric = 500
    progress: Numeric = 1.5

    # In Algorithm 4, a failed line search and the shrink after it are two passes of the loop.
    _shrink_is_an_iteration = True
    # Vertices are mirrored into the box. Otherwise the method's long steps would scatter them over
    # the box's mirror images, and they would never gather again.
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
        """Return the set M around a random g′ in the interval (5): line 5 of Algorithm 3.

        During a walk, return the walk's next positions instead.
        """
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
        """Accept the lowest point if it beats the worst vertex: lines 6 to 11 of Algorithm 3."""
        is_over = jnp.asarray(True)
        lowest_g = g[operations.best_row(values)]
        value = jnp.min(values)
        if self.walk:
            walk, value = _walked(line.walk, line.remembered, g, values)
            is_over = walk.heading == 0
            lowest_g = walk.g
            line = Attempt(line.attempt, value, walk)
        return Decision(
            accepted=is_over & (value < simplex.focus_value),
            failed=is_over & (line.attempt >= self.last_attempt),
            g=lowest_g,
            value=value,
            line=line._replace(attempt=line.attempt + is_over.astype(np.int32)),
        )

    def _shrink_count(self, size: int, key: Array) -> Array:
        """Draw q, the number of vertices that a shrink moves: line 6 of Algorithm 4."""
        most = jnp.maximum(1, jnp.ceil(self.shrink_share * size) - 1)
        return 1 + (most * random.uniform(key, SHRINK_STREAM, (), most.dtype)).astype(np.int32)

    def _is_progress(self, record: Array, lowest: Array) -> Array:
        """Return whether inequality (3) holds: the gain on `record` is more than ρ·|f*|."""
        return record - lowest > self.progress * jnp.abs(record)

    def _first_record(self, overall: Array, lowest: Array) -> Array:
        """Return `overall`, since this method's f* is the lowest value found in any phase."""
        return overall


def _walked(walk: Walk, lowest: Array, g: Array, values: Array) -> tuple[Walk, Array]:
    """Update the walk with the `values` at `g`, and return it with its lowest value.

    The heading is 0 if the walk is over.
    """
    count = len(values)
    row = operations.best_row(values)
    heading = jnp.where(row == count - 1, 1, jnp.where(row == 0, -1, 0)).astype(g.dtype)
    begun = Walk(g[row], heading, jnp.asarray(count == 1)), values[row]

    before = jnp.concatenate([lowest[None], values])
    falls = jnp.min(jnp.where(values < before[:-1], count, np.arange(count, dtype=np.int32)))
    heading = jnp.where(falls == count, walk.heading, jnp.where(walk.may_turn, -walk.heading, 0))
    onward = Walk(jnp.concatenate([walk.g[None], g])[falls], heading, jnp.asarray(False))
    return select(walk.heading == 0, begun, (onward, before[falls]))
