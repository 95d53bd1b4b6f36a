"""The state of a descent, and what its phases share."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import operations
from rpss_jax._base.arrays import (
    Flag,
    Integer,
    PerPoint,
    PerVertex,
    Points,
    Scalar,
    Vector,
    Vertices,
)
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.space import Space
from rpss_jax._solvers.lane import NEED_REGROUP, Lane, code
from rpss_jax._solvers.tolerances import step_tolerance, value_margin, value_tolerance
from rpss_jax._status import Status

# A descent's simplex: an origin, and edges from it.


# Two marks among the values: not evaluated yet, and beyond the simplex's dimension.
PENDING, UNUSED = np.inf, -np.inf


class Focus(NamedTuple):
    """All that a tick reads of the edges, so that it costs O(n)."""

    total: Vector  # their sum
    rows: PerPoint  # the rows to work on next: the pending ones, else the worst
    edges: Points  # those rows; read after each write, so that it is in place


class Simplex(NamedTuple):
    """Vertex i is `origin + edges[i]`. Rows beyond `size` are unused, and zero."""

    origin: Vector  # in open space
    edges: Vertices
    values: PerVertex
    size: Integer  # the simplex's dimension, k
    kept: Focus | None  # None in a small simplex, where it costs less to work out than to keep

    @property
    def focus(self) -> Focus:
        if self.kept is not None:
            return self.kept
        row = fusion_barrier(
            operations.best_row(-self.values)
        )  # the first, so the origin's goes first
        edge = operations.read_row(self.edges, row)
        return Focus(jnp.sum(self.edges, axis=0), row[None], edge[None])

    @property
    def vertices(self) -> Vertices:
        return self.origin[None, :] + self.edges

    @property
    def used(self) -> Array:
        return jnp.arange(len(self.values), dtype=np.int32) <= self.size

    @property
    def probed(self) -> Array:
        """The rows in use, but for the origin's."""
        return self.used & (jnp.arange(len(self.values), dtype=np.int32) > 0)

    @property
    def lowest(self) -> Array:
        return jnp.min(jnp.where(self.values == UNUSED, jnp.inf, self.values))

    @property
    def extent(self) -> Array:
        """How far the simplex reaches along each axis."""
        return jnp.max(jnp.abs(self.edges), axis=0)

    def unmeasured(self, value: Array) -> Array:
        """The values when only the origin's is known."""
        first = jnp.arange(len(self.values), dtype=np.int32) == 0
        return jnp.where(first, value, jnp.where(self.used, PENDING, UNUSED))

    def refocused(self, total: Array | None = None) -> "Simplex":
        """After a change to the values or to a row, with the new `total` if that has changed."""
        if self.kept is None:
            return self
        total = self.kept.total if total is None else total
        rows = operations.worst_row(self.values)[None]
        if len(self.kept.rows) == 1:
            edges = operations.read_row_after_write(self.edges, rows[0])[None]
            return self._replace(kept=Focus(total, rows, edges))
        pending = self.values == PENDING
        turn = jnp.cumsum(pending, dtype=np.int32) - 1
        slots = jnp.arange(len(self.kept.rows), dtype=np.int32)
        waiting = jax.vmap(lambda slot: operations.last_where(pending & (turn == slot)))(slots)
        rows = jnp.where(slots <= turn[-1], waiting, rows)
        edges = jax.vmap(operations.read_row, (None, 0))(self.edges, rows)
        return self._replace(kept=Focus(total, rows, edges))

    def refreshed(self) -> "Simplex":
        """After a change to the whole simplex. It also ends the running sum's drift."""
        return self if self.kept is None else self.refocused(jnp.sum(self.edges, axis=0))

    def rebased(self) -> "Simplex":
        """The same simplex with its best vertex as the origin, in row 0."""
        row = operations.best_row(jnp.where(self.used, self.values, jnp.inf))
        best = fusion_barrier(operations.read_row(self.edges, row))
        index = jnp.arange(len(self.values), dtype=np.int32)
        edges = jnp.where((index == row)[:, None], self.edges[:1], self.edges) - best[None, :]
        values = jnp.where(index == row, self.values[0], self.values)
        return self._replace(
            origin=self.origin + best,
            edges=jnp.where(self.probed[:, None], edges, 0),
            values=jnp.where(index == 0, self.lowest, values),
        )

    def resized(self, factor: Array) -> "Simplex":
        """Scaled about its origin, whose value alone is still known."""
        return self._replace(edges=self.edges * factor, values=self.unmeasured(self.values[0]))

    @property
    def is_felt(self) -> Array:
        """Whether `fun` felt the step along every edge."""
        return jnp.all(self.rises()[1] | ~self.probed)

    def rises(self) -> tuple[PerVertex, PerVertex]:
        """How far each vertex's value is from the origin's, and whether `fun` felt the step."""
        size, eps = jnp.abs(self.values[0]), float(jnp.finfo(self.values.dtype).eps)
        rise = jnp.where(self.used, jnp.abs(self.values - self.values[0]), 0)
        return rise, rise > jnp.maximum(16 * eps * size, 1e-6 * jnp.minimum(size, rise.max()))


def known(values: Array) -> Array:
    """`values` as a simplex holds them: a real +inf becomes the largest finite number."""
    return jnp.minimum(values, jnp.finfo(values.dtype).max)


def along_axes(steps: Vector) -> Vertices:
    """Edges along the axes whose step is not 0, in the first rows after the origin's."""
    rows = jnp.arange(steps.size + 1, dtype=np.int32)
    places = operations.running_count(steps != 0)
    return jnp.where(rows[:, None] == places[None, :], steps[None, :], 0)


def in_first_rows(edges: Array, kept: Vector) -> Vertices:
    """The `kept` rows of `edges` (n, n), as the first ones after the origin's."""
    rows = jnp.arange(kept.size + 1, dtype=np.int32)
    places = operations.running_count(kept)
    source = jnp.sum(places[None, :] < rows[:, None], axis=1, dtype=np.int32)
    is_used = (rows > 0) & (source < kept.size)
    return jnp.where(is_used[:, None], edges.take(source, axis=0, mode="clip"), 0)


def lowest_trial(values: PerPoint, g: PerPoint) -> tuple[Scalar, Scalar]:
    """The lowest value on a line, and its g."""
    if len(values) == 1:
        return values[0], g[0]
    lowest = jnp.min(values)
    return lowest, jnp.max(jnp.where(values == lowest, g, -jnp.inf))


SURVEY, PAIR, PROBE, CHECK, CROSS, NOISE, CRAWL = np.arange(7, dtype=np.int32)
# What a tick does. The first four are a crawl's points on the line of equation (2). FILL evaluates
# pending vertices, and STEP a multiple of the model's step. SHRINK is left to a regroup.
REFLECT, INSIDE, EXPAND, OUTSIDE, FILL, STEP, SHRINK = np.arange(7, dtype=np.int32)

NOISE_POINTS = 10  # in a reading
_LONGEST_IN_NOISE = 16  # typical steps


class Model(NamedTuple):
    """Near the origin, f(origin + z @ edges) is taken to be const + curvature |z - newton|² / 2."""

    curvature: Scalar  # 0 until the first gradient is known
    newton: PerVertex  # its minimum, in units of the edges
    step: Vector  # the same as a displacement: newton @ edges
    reduction: Scalar  # the predicted reduction: the gain that is thought to be left
    value: Scalar  # where the model was made
    reach: Scalar  # how many times its edges a simplex must span to crawl


class LineSearch(NamedTuple):
    """Trials at `origin + g * step`."""

    g: Scalar  # of the next trial
    best_g: Scalar  # 0 if none has gained
    best_value: Scalar
    trials_left: Integer


class Pair(NamedTuple):
    """The first of two measurements along each edge."""

    rises: PerVertex
    ratios: PerVertex  # of the present edges to those


class Noise(NamedTuple):
    """The reading under way, and what the last one that found noise has led to."""

    spacing: Vector
    values: PerPoint
    filled: Integer  # how many of those are in
    suspected: Flag  # whether the probes were still gaining
    reduction: Scalar  # the most that the model has predicted in vain, over the value
    readings: Integer  # since the last survey
    share: Scalar  # the noise's standard deviation over |f|; 0 if none is known
    read_at: Scalar  # the value there
    wide: Flag  # whether the probes are sized to it
    idle: Integer  # how long they have gained no more than the noise
    lowest: Scalar  # the value of their last gain


class Check(NamedTuple):
    side: Integer  # which side of the edges is being measured; see `check`
    overshoot: Scalar  # the value well beyond the model's minimum; +inf if it was not tried


class Cross(NamedTuple):
    """Derivatives along the edges, as these are made conjugate."""

    gradient: PerVertex
    curvatures: PerVertex
    pivot: Integer  # the row whose cross terms are being measured
    repairs: Integer  # how often they have shown no minimum since the last gain
    value: Scalar  # where they were last measured
    smooth: Flag  # whether each edge curved as much as shorter ones did, which a kink does not


class Crawl(NamedTuple):
    reflected: Scalar  # the value of this iteration's reflection
    ticks_left: Integer  # before it pauses for a regroup


class Survey(NamedTuple):
    """The last one that was made."""

    x: Vector
    value: Scalar
    fruitless: Integer  # how many in a row have led to nothing
    astray: Integer  # how many since the last gain set out aside, and did not come back
    aside: Flag  # whether this one does; see `verdict`
    varied: Flag  # whether `fun` has ever shown two values
    made: Flag  # False while the first probes stand in for one
    walled: Flag  # whether one has met +inf or NaN since the last gain
    flat: Vector  # which variables `fun` has not felt since the last gain


class StallCounters(NamedTuple):
    """They count a crawl's pauses."""

    pauses: Integer
    allowance: Integer  # how many it may take while it gains
    idle: Integer  # how many since the last gain
    lowest: Scalar  # the value of that gain


class Descent(NamedTuple):
    simplex: Simplex
    phase: Integer
    move: Integer
    model: Model
    line: LineSearch
    pair: Pair
    noise: Noise
    check: Check
    cross: Cross
    crawl: Crawl
    survey: Survey
    stall: StallCounters
    scale: Vector  # each variable's typical step; 0 where it is held
    height: Scalar  # the first value

    def filling(self, phase: Integer | np.int32, simplex: Simplex) -> "Descent":
        """About to evaluate the pending vertices of `simplex`."""
        return self._replace(simplex=simplex, phase=jnp.asarray(phase), move=jnp.asarray(FILL))

    def moves_all(self, space: Space) -> Flag:
        """Whether it moves every free variable."""
        return jnp.all((self.scale > 0) | ~space.free)

    @property
    def noise_level(self) -> Scalar:
        return self.noise.share * jnp.abs(self.simplex.values[0])

    @property
    def noise_is_rounding(self) -> Flag:
        """Whether it is no more than a long sum's rounding can be."""
        return self.noise.share < float(jnp.finfo(self.scale.dtype).eps) ** 0.5

    def spans(self, edges: Vertices) -> PerVertex:
        """Each edge's length, over the longest that is tried where `fun` does not curve."""
        longest = jnp.maximum(self.scale, jnp.abs(self.simplex.origin - self.survey.x))
        # In real noise the typical step may be too short for `fun` to show any curvature.
        longest *= jnp.where(self.noise_is_rounding, 1, _LONGEST_IN_NOISE)
        return jnp.max(
            jnp.where(longest[None, :] > 0, jnp.abs(edges) / longest[None, :], 0), axis=1
        )

    @property
    def lowest(self) -> Scalar:
        lowest, survey = self.simplex.lowest, self.survey
        return jnp.where(survey.aside, jnp.minimum(survey.value, lowest), lowest)

    def is_near(self, gain: Scalar, step: Vector, space: Space, slack: Array | float) -> Flag:
        """Whether the `gain` or the `step` that is left is within `slack` times its tolerance."""
        # Slack is for noise, which grows with the value however little that has fallen.
        height = jnp.where(slack > 1, jnp.inf, self.height)
        small = gain <= value_tolerance(self.simplex.values[0], height, space, slack)
        least_step = step_tolerance(self.simplex.origin, self.scale, space, slack)
        return small | jnp.all(jnp.abs(step) <= least_step)

    def margin(self, space: Space) -> Scalar:
        """By how much a value can be lower, through rounding, and still be the same minimum."""
        rounding = value_margin(self.lowest, space)
        return jnp.maximum(rounding, jnp.where(self.noise.wide, 8 * self.noise_level, 0))


@dataclasses.dataclass(frozen=True)
class Context:
    """What a regroup knows beside the descent."""

    space: Space
    key: Array
    ticks: int  # between a crawl's pauses
    model: bool  # False leaves only surveys and crawls
    careful: Flag  # whether to spend evaluations on learning scales and on reading the noise
    best: tuple[Vector, Scalar] | None = None  # the best point evaluated, if it is this descent's


class Told(NamedTuple):
    """A descent after a tick."""

    descent: Descent
    waits: Flag  # for a regroup
    iterated: Flag  # whether an iteration ended

    def into(self, lane: Lane) -> Lane:
        return lane._replace(
            search=self.descent,
            need=jnp.where(self.waits, NEED_REGROUP, lane.need),
            iterations=lane.iterations + self.iterated.astype(np.int32),
        )


Judged = tuple[Descent, Integer]  # a descent after a regroup, and its status


def running(descent: Descent) -> Judged:
    return descent, jnp.asarray(code(Status.RUNNING))
