"""The state machine that the five methods of Zhao, Mladenović and Urošević (2011) share.

A search is a sequence of phases. A phase builds a simplex, and iterates on it until the stopping
rule of the paper's section 3.1 holds. An iteration searches the line of equation (2), from the
worst vertex through the centroid of the others, and shrinks the simplex if that fails. Each method
supplies the points to try on the line, the decision on their values, and the start of its next
phase.

Building and shrinking evaluate a few vertices in each tick, so that a tick costs O(n). Work that
needs the whole simplex is left to an occasional "regroup".

We add three things to the paper: points are mirrored into the bounds, a phase also ends when its
simplex is within `xtol`, and the answer is verified by `check.py`.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base import operations
from rpss_jax._base.arrays import Numeric, select
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers.lane import NEED_REGROUP, NEED_VALUES, Lane, code
from rpss_jax._solvers.paper.check import Checker, FinalCheck
from rpss_jax._solvers.paper.simplex import VertexSimplex
from rpss_jax._solvers.solver import Solver
from rpss_jax._status import Status

# The tasks: evaluate a new simplex, shrink it, search the line, or run the final check.
BUILD, SHRINK, SEARCH, CHECK = np.arange(4, dtype=np.int32)


class Attempt(NamedTuple):
    """The state of a line search. It begins as zeros."""

    attempt: Array  # the number of the attempt or, for Nelder-Mead, the current move
    remembered: Array  # a value from an earlier attempt
    walk: Any = None  # any state that a method keeps within one attempt


class Decision(NamedTuple):
    """A method's decision after it has seen the values on the line.

    If neither `accepted` nor `failed` is set, the line search continues from the state `line`.
    """

    accepted: Array  # the point at `g`, with `value`, replaces the worst vertex
    failed: Array  # the line search has failed, so the simplex must shrink
    g: Array
    value: Array
    line: Attempt


class Phase(NamedTuple):
    """The state of one local search, from its first simplex until its stopping rule holds."""

    simplex: VertexSimplex
    task: Array  # BUILD, SHRINK, SEARCH or CHECK
    line: Attempt
    # (n + 1,): the rows that the current build or shrink has not yet visited. It is all true during
    # a line search.
    waiting: Array
    left: Array  # how many more vertices that build or shrink will evaluate
    anchor: Array  # (n,): the best vertex x₁ when the shrink began, which it moves towards
    record: Array  # the value f* against which inequality (3) measures progress
    idle: Array  # the number of iterations in a row without progress
    settled: Array  # inequality (4) holds: the vertices' values are nearly equal
    ended: Array  # a stopping criterion holds


class PhasedSearch(NamedTuple):
    """The state of a whole search: the current phase, and what is kept between phases."""

    phase: Phase
    counter: Array  # the method's own count of phases
    first_edges: Array  # (n,): the lengths of the edges of the first phase's first simplex
    incumbent: Array  # the lowest value of the earlier phases
    settled: Array  # the phase that found `incumbent` ended by inequality (4) or by `xtol`
    height: Array  # the best value after the first tick that found a finite one
    highest: Array  # the highest finite value
    clock: Array  # ticks until the next regroup
    check: FinalCheck | None


class Sequel(NamedTuple):
    """The start of the next phase, which is run only if `goes_on` is true."""

    goes_on: Array
    counter: Array  # the new value of `PhasedSearch.counter`
    x: Array  # (n,): the first vertex
    edges: Array  # (n,): the lengths of the edges along the axes


class PhasedSolver(Solver):
    """The settings and the state machine that are common to the paper's methods."""

    shrinkage: Numeric = 0.5
    edge: Numeric = 3.0
    tolerance: Numeric = 1e-6
    patience: Numeric = 10_000
    check: bool = dataclasses.field(default=True, metadata={"static": True})

    _regroups = True
    _shrinks_worst_first: ClassVar[bool] = True
    _shrink_is_an_iteration: ClassVar[bool] = False
    # If true, an accepted vertex is stored as mirrored into the box, as it was evaluated. Otherwise
    # it is stored unmirrored.
    _stays_in_the_box: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._require("shrinkage", lambda value: (value > 0) & (value < 1), "between 0 and 1")
        if self.edge is not None:
            self._require_positive("edge")
        self._require_not_negative("tolerance")
        self._require_whole("patience", least=1)
        self._require("check", lambda value: isinstance(value, bool), "True or False")

    # Each method overrides some of the following.

    @abc.abstractmethod
    def _coefficients(self, line: Attempt, key: Array) -> Array:
        """Return the coefficients g (width,) of the points on the line to try in this tick."""

    @abc.abstractmethod
    def _judge(self, line: Attempt, simplex: VertexSimplex, g: Array, values: Array) -> Decision:
        """Decide from the `values` at `g` whether to accept a point, to shrink, or to go on."""

    def _first_attempt(self, zero: Array) -> Attempt:
        return Attempt(jnp.int32(0), zero)

    def _shrink_count(self, size: int, key: Array) -> Array:
        """Return how many vertices a shrink moves."""
        return jnp.int32(size)

    def _shrink_factor(self, search: PhasedSearch) -> Array:
        return self.shrinkage

    def _cuts_shrink_short(self, simplex: VertexSimplex, values: Array) -> Array:
        """Return whether a shrink ends early, given the new `values` of the vertices in focus."""
        return jnp.asarray(False)

    def _is_progress(self, record: Array, lowest: Array) -> Array:
        """Return whether an iteration that ends at `lowest` resets the count of idle ones."""
        return lowest < record

    def _sequel(self, lane: Lane, improved: Array, space: Space) -> Sequel | None:
        """Return the start of the next phase, or None for a method with only one phase.

        `improved` says whether the phase that ended found a lower value than all the earlier ones.
        """
        return None

    # The following implement the `Solver` protocol.

    def _begin(self, x: Array, space: Space, persist: Array) -> PhasedSearch:
        edges = self._edges(x, space)
        unknown = jnp.full((), jnp.inf, x.dtype)
        nothing = jnp.zeros((), x.dtype)
        return PhasedSearch(
            phase=self._new_phase(x, edges, unknown, space),
            counter=jnp.int32(0),
            first_edges=edges,
            incumbent=unknown,
            settled=jnp.asarray(False),
            height=unknown,
            highest=-unknown,
            clock=jnp.int32(_ticks_per_refresh(x.size)),
            check=Checker(self._width, space).begin(x, nothing, nothing) if self.check else None,
        )

    def _propose(self, lane: Lane, space: Space) -> Array:
        search = lane.search
        phase = lane.search.phase
        on_line = phase.simplex.line(self._coefficients(phase.line, lane.key))
        points = space.mirror(jnp.where(phase.task == SEARCH, on_line, self._due_vertices(search)))
        if not self.check:
            return points
        checked = Checker(self._width, space).points(search.check, lane)
        return jnp.where(phase.task == CHECK, checked, points)

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        live = lane.need == NEED_VALUES
        search = lane.search
        values = told.value
        checking = search.phase.task == CHECK
        phase, iterated = self._advance(search, values, lane.key, live & ~checking, space)
        highest = jnp.max(jnp.where(live & (values < jnp.inf), values, -jnp.inf))
        search = search._replace(
            phase=phase,
            height=jnp.where(live & (search.height == jnp.inf), lane.best_fun, search.height),
            highest=jnp.maximum(search.highest, highest),
            clock=jnp.where(live & ~checking, search.clock - 1, search.clock),
        )
        pauses = live & ~checking & (phase.ended | (search.clock == 0))
        lane = lane._replace(
            search=search,
            need=jnp.where(pauses, NEED_REGROUP, lane.need),
            iterations=lane.iterations + iterated.astype(np.int32),
        )
        return self._absorb_check(lane, values, live & checking, space) if self.check else lane

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        if not self.check:
            return self._regroup_phase(lane, space)
        checking = lane.search.phase.task == CHECK
        return lax.cond(checking, self._regroup_check, self._regroup_phase, lane, space)

    def _ticks_per_regroup(self, size: int) -> int:
        return super()._ticks_per_regroup(size) if self.check else _ticks_per_refresh(size)

    # The following run one phase.

    def _regroup_phase(self, lane: Lane, space: Space) -> Lane:
        """Recompute the sum of the vertices. If the phase has ended, restart or conclude."""
        search = lane.search
        phase = lane.search.phase
        tiny = (phase.task == SEARCH) & _is_tiny(phase.simplex, space)
        ended = phase.ended | tiny
        improved = ended & (lane.best_fun < search.incumbent)
        search = search._replace(
            phase=phase._replace(simplex=phase.simplex.refreshed()),
            incumbent=jnp.where(improved, lane.best_fun, search.incumbent),
            settled=jnp.where(improved, phase.settled | tiny, search.settled),
            clock=jnp.int32(_ticks_per_refresh(lane.best_x.size)),
        )
        sequel = self._sequel(lane, improved, space)
        if sequel is not None:
            fresh = self._new_phase(sequel.x, sequel.edges, lane.best_fun, space)
            restarted = search._replace(phase=fresh, counter=sequel.counter)
            search = select(ended & sequel.goes_on, restarted, search)
            ended &= ~sequel.goes_on
        lane = lane._replace(search=search, need=jnp.asarray(NEED_VALUES))
        lane = self._conclude(lane, ended, space)
        # A little further, and the sum of the vertices would overflow.
        ran_away = jnp.max(jnp.abs(lane.best_x)) > jnp.finfo(lane.best_x.dtype).max / 2**12
        lane = lane._replace(converged=lane.converged & ~ran_away)
        return lane.finish(ran_away, code(Status.UNBOUNDED))

    def _edges(self, x: Array, space: Space) -> Array:
        """Return the lengths of the edges of a new simplex at `x`.

        These are lines 5 and 6 of Algorithm 5, with the factor τ that only the paper's text has.
        """
        if self.edge is None:
            return space.scale
        length = self.edge * jnp.maximum(1, jnp.max(jnp.abs(x)))
        # A longer edge could be mirrored back onto `x`.
        return jnp.minimum(length, space.half_width)

    def _new_phase(self, x: Array, edges: Array, record: Array, space: Space) -> Phase:
        inwards = jnp.where(x + edges > space.upper, -edges, edges)
        return Phase(
            simplex=VertexSimplex.along_axes(x, inwards, self._width),
            task=jnp.asarray(BUILD),
            line=self._first_attempt(jnp.zeros((), x.dtype)),
            waiting=jnp.ones(x.size + 1, bool),
            left=jnp.int32(x.size + 1),
            anchor=x,
            record=record,
            idle=jnp.int32(0),
            settled=jnp.asarray(False),
            ended=jnp.asarray(False),
        )

    def _due_vertices(self, search: PhasedSearch) -> Array:
        """Return the vertices (width, n) that a build or a shrink evaluates in this tick."""
        phase = search.phase
        shrunk = operations.shrink(phase.simplex.focus, phase.anchor, self._shrink_factor(search))
        return jnp.where(phase.task == SHRINK, shrunk, phase.simplex.focus)

    def _advance(
        self, search: PhasedSearch, values: Array, key: Array, live: Array, space: Space
    ) -> tuple[Phase, Array]:
        """Update the phase with a tick's `values`. Also return whether an iteration ended."""
        phase = search.phase
        simplex = search.phase.simplex
        searching = live & (phase.task == SEARCH)
        filling = live & (phase.task != SEARCH)
        shrinking = filling & (phase.task == SHRINK)

        decision = self._judge(phase.line, simplex, self._coefficients(phase.line, key), values)
        point = simplex.line(decision.g[None])
        point = space.mirror(point) if self._stays_in_the_box else point
        # A point that overflowed was never evaluated.
        accepted = searching & decision.accepted & jnp.all(jnp.isfinite(point))
        failed = searching & (decision.accepted | decision.failed) & ~accepted
        line = select(searching, decision.line, phase.line)
        line = line._replace(attempt=jnp.where(accepted | failed, 0, line.attempt))

        slots = jnp.arange(self._width, dtype=np.int32)
        cut_short = shrinking & self._cuts_shrink_short(simplex, values)
        filled = filling & ((phase.left <= self._width) | cut_short)
        simplex = simplex.replaced(
            jnp.where(searching, accepted & (slots == 0), filling & (slots < phase.left)),
            jnp.where(searching, point, self._due_vertices(search)),
            jnp.where(searching, decision.value, values),
        )
        phase = phase._replace(simplex=simplex, line=line)
        phase = self._assign(phase, key, filling, filled, failed)

        iterated = accepted | (shrinking & filled) | (failed & self._shrink_is_an_iteration)
        return self._apply_stopping_rule(phase, iterated, filled & ~shrinking, space), iterated

    def _assign(
        self, phase: Phase, key: Array, filling: Array, filled: Array, failed: Array
    ) -> Phase:
        """Choose the next tick's task, and the rows that it works on."""
        simplex = phase.simplex
        indices = phase.simplex.indices
        task = jnp.where(failed, SHRINK, jnp.where(filled, SEARCH, phase.task))
        visited = filling & jnp.any(indices[None, :] == simplex.rows[:, None], axis=0)
        waiting = jnp.where(failed, indices != simplex.best_row, filled | phase.waiting & ~visited)
        left = jnp.where(filled, 0, jnp.where(filling, phase.left - self._width, phase.left))
        left = jnp.where(failed, self._shrink_count(simplex.best.size, key), left)
        priority = jnp.where(task == BUILD, -indices.astype(simplex.values.dtype), simplex.values)
        if not self._shrinks_worst_first:
            priority = jnp.where(task == SHRINK, -priority, priority)
        return phase._replace(
            simplex=simplex.focused(priority, waiting, left),
            task=task,
            waiting=waiting,
            left=left,
            anchor=jnp.where(failed, simplex.best, phase.anchor),
        )

    def _apply_stopping_rule(
        self, phase: Phase, iterated: Array, built: Array, space: Space
    ) -> Phase:
        """Apply the two stopping criteria of section 3.1, after an iteration or a build."""
        lowest = phase.simplex.lowest
        highest = phase.simplex.focus_value
        due = iterated | built
        idle = jnp.where(self._is_progress(phase.record, lowest), 0, phase.idle + 1)
        idle = jnp.where(iterated, idle, phase.idle)
        # Inequality (4), halved so that it cannot overflow.
        size = jnp.abs(lowest) / 2 + jnp.abs(highest) / 2 + self.tolerance / 2
        settled = (highest / 2 - lowest / 2 <= self._ftol(space) * size) & (highest < jnp.inf)
        # Without one finite value there is nothing to compare.
        ended = settled | (idle >= self.patience) | (lowest == jnp.inf)
        record = jnp.where(due, jnp.minimum(phase.record, lowest), phase.record)
        return phase._replace(
            record=jnp.where(built, self._first_record(record, lowest), record),
            idle=idle,
            settled=jnp.where(due, settled, phase.settled),
            ended=jnp.where(due, ended, phase.ended),
        )

    def _first_record(self, overall: Array, lowest: Array) -> Array:
        """Return the value that a new simplex must improve on to make progress.

        By default it is the simplex's own `lowest` value. A method may use the lowest `overall`.
        """
        return lowest

    def _ftol(self, space: Space) -> Array:
        return self.tolerance if space.ftol is None else space.ftol

    # The following end the search, and run the final check.

    def _conclude(self, lane: Lane, ended: Array, space: Space) -> Lane:
        """Begin the final check if the method has `ended`, or stop the lane if none is due."""
        search = lane.search
        if not self.check:
            return _stop(lane, ended, search.settled)
        # The scale of the values is capped by their total decrease so far. A large offset in `fun`,
        # or tiny units, then cannot hide a gain from the check.
        size = jnp.minimum(
            2 * jnp.abs(lane.best_fun) + self.tolerance, search.height - lane.best_fun
        )
        spread = self._ftol(space) * size
        search = search._replace(
            phase=search.phase._replace(task=jnp.where(ended, CHECK, search.phase.task)),
            check=Checker(self._width, space).begin(lane.best_x, lane.best_fun, spread),
        )
        return _stop(lane._replace(search=search), ended & ~search.settled, jnp.asarray(False))

    def _absorb_check(self, lane: Lane, values: Array, live: Array, space: Space) -> Lane:
        """Update the final check with a tick's `values`, and stop at its first clear gain."""
        check, pauses = Checker(self._width, space).absorb(lane.search.check, lane, values, live)
        need = jnp.where(pauses, NEED_REGROUP, lane.need)
        lane = lane._replace(search=lane.search._replace(check=check), need=need)
        return _stop(lane, live & (lane.best_fun < check.threshold), jnp.asarray(False))

    def _regroup_check(self, lane: Lane, space: Space) -> Lane:
        check, over, converged = Checker(self._width, space).regroup(lane.search.check, lane)
        lane = lane._replace(
            search=lane.search._replace(check=check),
            need=jnp.asarray(NEED_VALUES),
            flat=check.descent.survey.flat,
        )
        return _stop(lane, over, converged)

    # The following validate settings. They also accept an array of values, as in a sweep.

    def _require_positive(self, name: str) -> None:
        self._require(name, lambda value: (value > 0) & (value < np.inf), "positive and finite")

    def _require_not_negative(self, name: str) -> None:
        self._require(name, lambda value: (value >= 0) & (value < np.inf), "finite, from 0 up")

    def _require_whole(self, name: str, least: int) -> None:
        def holds(value: Any) -> Any:
            return np.asarray(value).dtype.kind in "iu" and (value >= least) & (value <= 2**31 - 1)

        self._require(name, holds, f"an integer from {least} to 2**31 - 1")


def _ticks_per_refresh(size: int) -> int:
    """Return the number of ticks between recomputations of the sum of the vertices.

    The running sum drifts slowly, so this O(n²) work can be rare enough to cost O(n) for each tick.
    """
    return 4 * size + 16


def _is_tiny(simplex: VertexSimplex, space: Space) -> Array:
    """Return whether the simplex is smaller than `xtol`, or down to rounding. This is O(n²)."""
    eps = float(jnp.finfo(simplex.best.dtype).eps)
    xtol = 2 * eps if space.xtol is None else jnp.maximum(space.xtol, 2 * eps)
    reach = xtol * (jnp.abs(simplex.best) + eps**0.5 * space.scale)
    return jnp.all(jnp.abs(simplex.vertices - simplex.best[None, :]) <= reach[None, :])


def _stop(lane: Lane, condition: Array, at_minimum: Array) -> Lane:
    """Finish the lane if `condition` holds, with the status that describes its outcome."""
    status = jnp.where(at_minimum, code(Status.CONVERGED), code(Status.STALLED))
    status = jnp.where(lane.search.highest == lane.best_fun, code(Status.FLAT), status)
    status = jnp.where(lane.best_fun == jnp.inf, code(Status.NO_FINITE_VALUE), status)
    converged = lane.converged | (condition & (status == code(Status.CONVERGED)))
    return lane._replace(converged=converged).finish(condition, status)
