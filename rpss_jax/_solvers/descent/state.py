"""The state of a descent, and the helpers that its phases share.

The descent's modules use these terms:

- *Open space* is the unbounded space of the simplex. `Space.to_user` folds it into the box.
- A *typical step* is a variable's unit of length, `Descent.scale`.
- A *held* variable is one that the descent does not move.
- A *rise* is the value at a vertex minus the value at the origin.
- An edge is *felt* if `fun` changes beyond rounding along it.
- *Wide* differences are central differences whose steps are long enough to outweigh the noise.
- A *wall* is the border of a region in which `fun` is +inf or NaN.
- A *regroup* is the O(n²) work between ticks, in which a phase decides what follows it.
"""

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

# A marker among a simplex's values: the vertex has not been evaluated yet.
PENDING = np.inf
# A marker among a simplex's values: the row lies beyond the simplex's dimension.
UNUSED = -np.inf


class Focus(NamedTuple):
    """The parts of the edges that a tick reads, which are cached so that a tick costs O(n)."""

    total: Vector  # the sum of all the edges
    rows: PerPoint  # the indices to work on next: the pending vertices, or else the worst
    # The edges in those rows. They are read after each write, so that the write is in place.
    edges: Points


class Simplex(NamedTuple):
    """A simplex, stored as an origin and the edges from it.

    Vertex i is `origin + edges[i]`. The rows beyond `size` are unused, and zero.
    """

    origin: Vector  # in open space
    edges: Vertices
    values: PerVertex  # the value at each vertex, or `PENDING` or `UNUSED`
    size: Integer  # the simplex's dimension, k
    # The cached `focus`. It is None in a small simplex, where recomputing it is cheaper.
    kept: Focus | None

    @property
    def focus(self) -> Focus:
        """Return the cached `Focus`, or compute it if this simplex caches none."""
        if self.kept is not None:
            return self.kept
        # Ties go to the first row, so a pending origin is evaluated first.
        row = fusion_barrier(operations.best_row(-self.values))
        edge = operations.read_row(self.edges, row)
        return Focus(jnp.sum(self.edges, axis=0), row[None], edge[None])

    @property
    def vertices(self) -> Vertices:
        return self.origin[None, :] + self.edges

    @property
    def used(self) -> Array:
        """Return a mask of the rows that hold a vertex."""
        return jnp.arange(len(self.values), dtype=np.int32) <= self.size

    @property
    def probed(self) -> Array:
        """Return a mask of the rows that hold a vertex other than the origin."""
        return self.used & (jnp.arange(len(self.values), dtype=np.int32) > 0)

    @property
    def lowest(self) -> Array:
        """Return the lowest value among the vertices."""
        return jnp.min(jnp.where(self.values == UNUSED, jnp.inf, self.values))

    @property
    def extent(self) -> Array:
        """Return how far the simplex reaches from its origin along each axis."""
        return jnp.max(jnp.abs(self.edges), axis=0)

    def unmeasured(self, value: Array) -> Array:
        """Return an array of values with `value` at the origin and every other vertex pending."""
        first = jnp.arange(len(self.values), dtype=np.int32) == 0
        return jnp.where(first, value, jnp.where(self.used, PENDING, UNUSED))

    def refocused(self, total: Array | None = None) -> "Simplex":
        """Return the simplex with its cached `Focus` updated after a change to values or a row.

        `total` is the new sum of the edges, if that has changed.
        """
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
        """Return the simplex with its cached `Focus` recomputed after a change to all its edges.

        This also removes the rounding error that the running sum of the edges has accumulated.
        """
        return self if self.kept is None else self.refocused(jnp.sum(self.edges, axis=0))

    def rebased(self) -> "Simplex":
        """Return the same simplex with its best vertex as the origin, in row 0."""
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
        """Return the simplex scaled about its origin, with every other vertex pending."""
        return self._replace(edges=self.edges * factor, values=self.unmeasured(self.values[0]))

    @property
    def is_felt(self) -> Array:
        """Return whether `fun` changes beyond rounding along every edge."""
        return jnp.all(self.rises()[1] | ~self.probed)

    def rises(self) -> tuple[PerVertex, PerVertex]:
        """Return each vertex's absolute difference from the origin's value, and if it is felt.

        A difference is felt if it exceeds both 16 roundings of the origin's value, and a millionth
        of the smaller of that value's magnitude and the largest difference.
        """
        size = jnp.abs(self.values[0])
        eps = float(jnp.finfo(self.values.dtype).eps)
        rise = jnp.where(self.used, jnp.abs(self.values - self.values[0]), 0)
        return rise, rise > jnp.maximum(16 * eps * size, 1e-6 * jnp.minimum(size, rise.max()))


def known(values: Array) -> Array:
    """Return `values` with +inf replaced by the largest finite number, since +inf is `PENDING`."""
    return jnp.minimum(values, jnp.finfo(values.dtype).max)


def along_axes(steps: Vector) -> Vertices:
    """Return one axis-aligned edge for each nonzero step, in the rows after the origin's."""
    rows = jnp.arange(steps.size + 1, dtype=np.int32)
    places = operations.running_count(steps != 0)
    return jnp.where(rows[:, None] == places[None, :], steps[None, :], 0)


def in_first_rows(edges: Array, kept: Vector) -> Vertices:
    """Return the `kept` rows of `edges` (n, n), packed into the rows after the origin's."""
    rows = jnp.arange(kept.size + 1, dtype=np.int32)
    places = operations.running_count(kept)
    source = jnp.sum(places[None, :] < rows[:, None], axis=1, dtype=np.int32)
    is_used = (rows > 0) & (source < kept.size)
    return jnp.where(is_used[:, None], edges.take(source, axis=0, mode="clip"), 0)


def lowest_trial(values: PerPoint, g: PerPoint) -> tuple[Scalar, Scalar]:
    """Return the lowest of the `values` on a line, and the coefficient g of its point."""
    if len(values) == 1:
        return values[0], g[0]
    lowest = jnp.min(values)
    return lowest, jnp.max(jnp.where(values == lowest, g, -jnp.inf))


# The phases of a descent. Each is described in the module of the same name.
SURVEY, PAIR, PROBE, CHECK, CROSS, NOISE, CRAWL = np.arange(7, dtype=np.int32)
# The moves, which say what a tick does. The first four are the simplex search's trial points on the
# line of the paper's equation (2): reflection, inside contraction, expansion and outside
# contraction. FILL evaluates pending vertices, and STEP a multiple of the model's step. SHRINK is
# left to a regroup.
REFLECT, INSIDE, EXPAND, OUTSIDE, FILL, STEP, SHRINK = np.arange(7, dtype=np.int32)

NOISE_POINTS = 10  # the evaluations in one estimate of the noise
_LONGEST_IN_NOISE = 16  # the longest edge in noise beyond rounding, in typical steps


class Model(NamedTuple):
    """The quadratic model of `fun` near the origin, in the coordinates of the edges.

    It takes f(origin + z @ edges) to be const + curvature * |z - newton|² / 2.
    """

    curvature: Scalar  # the second derivative along every edge; 0 until the first gradient is known
    newton: PerVertex  # the Newton step to the model's minimum, in units of the edges
    step: Vector  # the same step as a displacement: newton @ edges
    reduction: Scalar  # the reduction in `fun` that the model predicts for that step
    value: Scalar  # the value of `fun` where the model was built
    reach: Scalar  # the factor that enlarges the edges to a size fit for the simplex search


class LineSearch(NamedTuple):
    """The state of a line search, whose trial points are `origin + g * step`."""

    g: Scalar  # the step length of the next trial
    best_g: Scalar  # the step length of the best trial; 0 if none has improved
    best_value: Scalar  # the value that a trial must beat
    trials_left: Integer


class Pair(NamedTuple):
    """The first of two evaluations along each edge, which is kept while the second is made."""

    rises: PerVertex  # the first evaluations, minus the origin's value
    ratios: PerVertex  # each present edge as a signed multiple of the first one


class Noise(NamedTuple):
    """The noise estimate that is under way, and the results of the last one that found noise."""

    spacing: Vector  # the displacement between consecutive sample points
    values: PerPoint  # the values at the sample points
    filled: Integer  # how many of those have been evaluated
    suspected: Flag  # whether a line search prompted this estimate while it was still improving
    reduction: Scalar  # the largest reduction that the model has predicted in vain, over |f|
    readings: Integer  # the number of estimates since the last survey
    share: Scalar  # the noise's standard deviation over |f|; 0 if none is known
    read_at: Scalar  # the value of `fun` where `share` was estimated
    wide: Flag  # whether the finite differences are central, and sized to the noise
    # Counts the iterations that have improved by no more than the noise. Each adds 2, or 1 while
    # the edges are still being resized.
    idle: Integer
    lowest: Scalar  # the value at the last improvement beyond the noise


class Check(NamedTuple):
    """The state of the convergence check."""

    side: Integer  # which side of the edges is being evaluated; see the module `check`
    overshoot: Scalar  # the value well beyond the model's minimum; +inf if it was not tried


class Cross(NamedTuple):
    """The derivatives along the edges, which are updated as the edges are made conjugate."""

    gradient: PerVertex  # the first derivative along each edge
    curvatures: PerVertex  # the second derivative along each edge
    pivot: Integer  # the row whose mixed derivatives are being measured
    repairs: Integer  # how often the Hessian has been measured since the last improvement
    value: Scalar  # the value of `fun` where the Hessian was last measured
    smooth: Flag  # whether each edge curved as much as shorter ones did, unlike at a kink


class Crawl(NamedTuple):
    """The state of the simplex search within an iteration."""

    reflected: Scalar  # the value of this iteration's reflection
    ticks_left: Integer  # the ticks until the search pauses for a regroup


class Survey(NamedTuple):
    """The record of the last survey, and the counters of the simplex search's termination test."""

    x: Vector  # the point at which the survey began
    value: Scalar  # the value at that point
    fruitless: Integer  # how many surveys in a row have led to no improvement
    # How many searches since the last improvement started beside the point, and did not come back
    # to its value.
    astray: Integer
    aside: Flag  # whether this search starts beside the point; see `crawl.conclude`
    varied: Flag  # whether `fun` has ever returned two different values
    made: Flag  # False while the first finite differences stand in for a survey
    walled: Flag  # whether a survey has met +inf or NaN since the last improvement
    # A mask of the variables that `fun` was found not to depend on since the last improvement.
    flat: Vector


class StallCounters(NamedTuple):
    """The counters that end a simplex search, in units of its pauses for a regroup."""

    pauses: Integer  # the pauses since the last survey
    allowance: Integer  # how many pauses a search that has improved may take
    idle: Integer  # the pauses since the last improvement
    lowest: Scalar  # the value at that improvement


class Descent(NamedTuple):
    """The whole state of one descent. Every phase's part is always present, so shapes are fixed."""

    simplex: Simplex
    phase: Integer  # one of `SURVEY` to `CRAWL`
    move: Integer  # what the next tick does: one of `REFLECT` to `SHRINK`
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
    height: Scalar  # the first value of `fun`, from which the total decrease is measured

    def filling(self, phase: Integer | np.int32, simplex: Simplex) -> "Descent":
        """Return the descent in `phase`, set to evaluate the pending vertices of `simplex`."""
        return self._replace(simplex=simplex, phase=jnp.asarray(phase), move=jnp.asarray(FILL))

    def moves_all(self, space: Space) -> Flag:
        """Return whether the descent moves every variable that the bounds leave free."""
        return jnp.all((self.scale > 0) | ~space.free)

    @property
    def noise_level(self) -> Scalar:
        """Return the noise's standard deviation at the origin, in the units of `fun`."""
        return self.noise.share * jnp.abs(self.simplex.values[0])

    @property
    def noise_is_rounding(self) -> Flag:
        """Return whether the noise is small enough to be the rounding error of a long sum."""
        return self.noise.share < float(jnp.finfo(self.scale.dtype).eps) ** 0.5

    def spans(self, edges: Vertices) -> PerVertex:
        """Return each edge's length, relative to the longest to try where `fun` does not curve."""
        longest = jnp.maximum(self.scale, jnp.abs(self.simplex.origin - self.survey.x))
        # In noise beyond rounding, a typical step may be too short to show any curvature.
        longest *= jnp.where(self.noise_is_rounding, 1, _LONGEST_IN_NOISE)
        return jnp.max(
            jnp.where(longest[None, :] > 0, jnp.abs(edges) / longest[None, :], 0), axis=1
        )

    @property
    def lowest(self) -> Scalar:
        """Return the simplex's lowest value or, if lower, that of the point it started beside."""
        lowest = self.simplex.lowest
        survey = self.survey
        return jnp.where(survey.aside, jnp.minimum(survey.value, lowest), lowest)

    def is_near(self, gain: Scalar, step: Vector, space: Space, slack: Array | float) -> Flag:
        """Return whether the remaining `gain` or `step` is within `slack` times its tolerance."""
        # Slack allows for noise, which grows with |f| however little f has decreased. So the
        # tolerance is then not capped by that decrease.
        height = jnp.where(slack > 1, jnp.inf, self.height)
        small = gain <= value_tolerance(self.simplex.values[0], height, space, slack)
        least_step = step_tolerance(self.simplex.origin, self.scale, space, slack)
        return small | jnp.all(jnp.abs(step) <= least_step)

    def margin(self, space: Space) -> Scalar:
        """Return by how much rounding or noise can lower a value at the same minimum."""
        rounding = value_margin(self.lowest, space)
        return jnp.maximum(rounding, jnp.where(self.noise.wide, 8 * self.noise_level, 0))


@dataclasses.dataclass(frozen=True)
class Context:
    """The inputs of a regroup other than the descent itself."""

    space: Space
    key: Array
    ticks: int  # the ticks between two pauses of the simplex search
    model: bool  # whether to use the quasi-Newton model; False leaves surveys and simplex searches
    careful: Flag  # whether to spend evaluations on learning scales and estimating noise
    # The best point evaluated and its value, if they belong to this descent.
    best: tuple[Vector, Scalar] | None = None


class Told(NamedTuple):
    """The outcome of a tick: the updated descent, and two flags for its lane."""

    descent: Descent
    waits: Flag  # whether the descent needs a regroup before its next tick
    iterated: Flag  # whether an iteration ended

    def into(self, lane: Lane) -> Lane:
        """Return `lane` with this descent as its search, and its need and counter updated."""
        return lane._replace(
            search=self.descent,
            need=jnp.where(self.waits, NEED_REGROUP, lane.need),
            iterations=lane.iterations + self.iterated.astype(np.int32),
        )


Judged = tuple[Descent, Integer]  # a descent after a regroup, and its termination status


def running(descent: Descent) -> Judged:
    """Return the outcome of a regroup that does not end the descent."""
    return descent, jnp.asarray(code(Status.RUNNING))
