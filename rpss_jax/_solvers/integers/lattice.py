"""The local solver for problems with integer variables, which runs the phases in `stages`.

It searches the integers by direct moves, and calls an inner solver for the continuous variables.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base import operations
from rpss_jax._base.arrays import Flag, Integer, Points, Scalar, Vector, first_of, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import Evaluation, violations
from rpss_jax._problem.space import Space
from rpss_jax._solvers import feasibility, nesting
from rpss_jax._solvers.feasibility import Best
from rpss_jax._solvers.integers import stages
from rpss_jax._solvers.integers.moves import Basis, Moves, moves_of, reduced
from rpss_jax._solvers.integers.stages import (
    BASIS,
    CONFIRM,
    END,
    EXTEND,
    LEAP,
    NEIGHBOUR,
    PAIRS,
    POLL,
    SETTLE,
    START,
    Situation,
)
from rpss_jax._solvers.lane import NEED_NOTHING, NEED_REGROUP, NEED_VALUES, Lane, Outlook, code
from rpss_jax._solvers.nesting import Extension
from rpss_jax._solvers.solver import Solver
from rpss_jax._solvers.tolerances import noise_slack, value_tolerance
from rpss_jax._status import Status

# A descent at a neighbour is dropped once its predicted reduction is below this fraction of its gap
# to the centre's value.
_GIVE_UP = 0.1
# It is also dropped after this many evaluations per variable, unless it has improved on the centre.
_MOST_AT_A_NEIGHBOUR = 30
_ROUNDINGS = 4  # a constraint counts as met within this many rounding errors of its terms
_MOST_ROUNDING = 1e-4  # the cap on that tolerance, as a fraction of the change from a step of 1


class Centre(NamedTuple):
    """The point from which moves are made.

    It is the lane's best point or, until one is feasible, the point with the least sum of
    violations.
    """

    x: Vector
    value: Scalar  # +inf if the point is infeasible
    violation: Scalar  # the sum of the violations
    constraints: Array

    def beats(self, other: "Centre") -> Flag:
        """Return whether this has the lower value or, if `other` is infeasible, violation."""
        return (self.value < other.value) | (
            (other.value == jnp.inf) & (self.violation < other.violation)
        )


class Ties(NamedTuple):
    """What is known of the equalities that tie the integer variables together."""

    jacobian: Array  # (equalities, n): what a step of 1 added to each equality, in the last poll
    basis: Basis


class Walk(NamedTuple):
    """The state of `Lattice` for one start."""

    stage: Integer
    centre: Centre
    before: Centre  # the centre when this stage began
    trial: Vector  # the point that this stage evaluates or moves from, or where its descent began
    pending: Array  # a mask of the moves that this stage has yet to try
    turn: Integer  # the row of the table of moves from which the pending ones are tried
    spent: Integer  # the evaluations in this stage
    inner: Lane | None  # the lane of the continuous variables' solver
    # Whether the continuous variables have descended since the integers last moved.
    is_settled: Flag
    verdict: Integer  # their termination status since then, or RUNNING if they have none
    felt: Array  # a mask of the variables whose neighbours had another value in the latest poll
    units: Array  # how much a step of 1 changes each constraint
    ties: Ties | None  # None unless there are equalities and at least two integers


class Lattice(Extension):
    """A local solver for problems in which some or all variables are integers."""

    inner: Solver | None  # the solver for the continuous variables, if there are any
    candidates: int = dataclasses.field(metadata={"static": True})

    @property
    def _width(self) -> int:
        return self.candidates

    @property
    def _whole(self) -> np.ndarray:
        return np.array(self.traits.whole)

    @property
    def _moves(self) -> Moves:
        return moves_of(self.traits.whole)

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Walk:
        unknown = jnp.full((), jnp.inf, x.dtype)
        count = jnp.int32(0)
        zeros = jnp.zeros(len(self._is_equality), x.dtype)
        centre = Centre(x, unknown, unknown, zeros)
        ties = None
        if self.traits.equalities and self._whole.sum() > 1:
            ties = Ties(jnp.zeros((self.traits.equalities, x.size), x.dtype), Basis.none(x))
        return Walk(
            stage=jnp.asarray(START),
            centre=centre,
            before=centre,
            trial=x,
            pending=jnp.zeros(len(self._moves.is_single), bool),
            turn=count,
            spent=count,
            inner=None
            if self.inner is None
            else nesting.begun(self.inner, x, space.holding(self._whole, x)),
            is_settled=jnp.asarray(False),
            verdict=jnp.asarray(code(Status.RUNNING)),
            felt=jnp.zeros(x.size, bool),
            units=zeros,
            ties=ties,
        )

    def _propose(self, lane: Lane, space: Space) -> Points:
        search = lane.search

        def polled() -> Points:
            """Return the points of a stage that has no descent."""
            moves = self._moves.at(self._next_rows(search), search.trial)
            if search.ties is not None:
                moves = jnp.where(search.stage == BASIS, search.ties.basis.moves(moves), moves)
            return space.clip(search.trial[None, :] + jnp.where(search.stage >= POLL, moves, 0))

        if (inner := self.inner) is None:
            return polled()
        held = self._held(search, space)
        return lax.cond(search.stage < SETTLE, polled, lambda: inner._propose(search.inner, held))

    def _wanted(self, lane: Lane, space: Space) -> Integer | None:
        if self._width == 1:
            return None
        search = lane.search
        wanted = jnp.where(search.stage < POLL, 1, jnp.sum(search.pending, dtype=np.int32))
        if self.inner is None:
            return wanted
        inner = nesting.wanted(self.inner, search.inner, self._held(search, space))
        return jnp.where(search.stage < SETTLE, wanted, inner)

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        live = lane.need == NEED_VALUES
        if self._is_constrained:
            lane = self._within_rounding(lane, told, live, space)
        search = lane.search
        centre = select(live, self._centre(lane, told), search.centre)
        spent = search.spent + jnp.where(live, self._width, 0)
        lane = lane._replace(search=search._replace(centre=centre, spent=spent))

        def by_moves(lane: Lane) -> Lane:
            search = self._after_moves(lane.search, told, live)
            waits = live & (centre.beats(search.before) | ~search.pending.any())
            return lane._replace(need=jnp.where(waits, NEED_REGROUP, lane.need), search=search)

        if (solver := self.inner) is None:
            return by_moves(lane)

        def by_descent(lane: Lane) -> Lane:
            inner, lane = nesting.told(
                solver, lane.search.inner, lane, told, self._held(search, space)
            )
            return lane._replace(search=lane.search._replace(inner=inner))

        return lax.cond(search.stage < SETTLE, by_moves, by_descent, lane)

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        if (solver := self.inner) is None:
            return self._next_stage(lane, space)

        def descended(lane: Lane) -> tuple[Lane, Flag]:
            """Regroup the continuous variables' descent, and say whether its stage is over."""
            search = lane.search
            held = self._held(lane.search, space)
            inner = nesting.served(solver, search.inner, held)
            lane = self._adopting(lane, inner)
            outlook = solver._outlook(inner, held)
            centre = select(lane.best_fun < jnp.inf, self._best(lane), search.centre)
            is_spent = search.spent > _MOST_AT_A_NEIGHBOUR * centre.x.size
            is_futile = outlook.is_futile(inner.best_fun, search.before.value, _GIVE_UP)
            is_over = first_of(
                (inner.need == NEED_NOTHING, True),
                (search.stage == CONFIRM, False),
                (search.stage == SETTLE, outlook.is_checking),
                otherwise=outlook.is_checking
                | is_futile
                | (is_spent & ~centre.beats(search.before)),
            )
            search = search._replace(inner=inner, centre=centre)
            return lane._replace(need=nesting.need_for(inner), search=search), is_over

        lane, is_over = lax.cond(
            lane.search.stage >= SETTLE, descended, lambda lane: (lane, jnp.asarray(True)), lane
        )
        return lax.cond(is_over, self._next_stage, lambda lane, _: lane, lane, space)

    def _outlook(self, lane: Lane, space: Space) -> Outlook:
        search = lane.search
        value = lane.best_fun
        finite = jnp.where(value < jnp.inf, value, 0)
        margin = value_tolerance(finite, jnp.inf, space, noise_slack(value))
        reduction = jnp.full_like(value, jnp.inf)
        if self.inner is not None:
            inner = self.inner._outlook(search.inner, self._held(search, space))
            is_settling = (search.stage == SETTLE) & (search.spent > 0)
            value, reduction = select(
                is_settling, (inner.value, inner.reduction), (value, reduction)
            )
            margin = jnp.fmax(
                margin, jnp.where(search.verdict == code(Status.RUNNING), 0, inner.margin)
            )
        is_checking = (search.stage == PAIRS) | (search.stage > SETTLE)
        return Outlook(value, reduction, margin, is_checking)

    def _held(self, search: Walk, space: Space) -> Space:
        """Return the space with the integers fixed at their values in `search.trial`."""
        return space.holding(self._whole, search.trial)

    def _next_rows(self, search: Walk) -> Array:
        """Return the rows of the next `_width` pending moves, cyclically from `search.turn`.

        If too few are pending, the rest are an index beyond the table.
        """
        count = len(search.pending)
        rows = np.arange(count, dtype=np.int32)
        places = jnp.where(
            search.pending, jnp.where(rows < search.turn, rows + count, rows), 2 * count
        )
        if self._width == 1:
            first = places.min()[None]
        else:
            padded = jnp.pad(places, (0, self._width), constant_values=2 * count)
            first = jnp.sort(padded)[: self._width]
        return fusion_barrier(jnp.where(first < count, first, first - count))

    def _best(self, lane: Lane) -> Centre:
        """Return the lane's best point as a centre, taking it to be feasible."""
        constraints = (
            feasibility.constraints(lane.values) if self._is_constrained else lane.best_x[:0]
        )
        return Centre(lane.best_x, lane.best_fun, jnp.zeros_like(lane.best_fun), constraints)

    def _centre(self, lane: Lane, told: Evaluation) -> Centre:
        """Return the centre after this tick's evaluations."""
        old = lane.search.centre
        own = self._best(lane)
        if self._is_constrained:
            assert told.points is not None
            sums = jnp.sum(violations(told.constraints, self._is_equality), axis=1)
            sums = jnp.where(told.value < jnp.inf, sums, jnp.inf)
            x, constraints = (
                operations.lowest_row(each, sums) for each in (told.points, told.constraints)
            )
            least = Centre(x, old.value, sums.min(), constraints)
            old = select(least.beats(old), least, old)
        return select(lane.best_fun < jnp.inf, own, old)

    def _within_rounding(self, lane: Lane, told: Evaluation, live: Flag, space: Space) -> Lane:
        """Accept points whose constraints are violated only by rounding, unless `ctol` is set.

        A sum of fractional multiples of integers is seldom exact, and no integer step can mend
        that. The tolerance comes from how much the polls' steps change each constraint.
        """
        if space.ctol is not None:
            return lane
        search = lane.search
        known = feasibility.constraints(lane.values)
        changes = jnp.abs(told.constraints - known[None, :])
        changes = jnp.max(
            jnp.where((told.value < jnp.inf)[:, None] & (changes < jnp.inf), changes, 0), axis=0
        )
        is_poll = live & (search.stage == POLL) & jnp.all(jnp.abs(lane.best_x - search.trial) <= 1)
        units = jnp.where(is_poll, jnp.maximum(changes, search.units / 2), search.units)
        size = 1 + jnp.max(jnp.where(self._whole, jnp.abs(lane.best_x), 0))
        share = jnp.minimum(_ROUNDINGS * float(jnp.finfo(units.dtype).eps) * size, _MOST_ROUNDING)
        slack = dataclasses.replace(space, ctol=(share * units)[None, :])
        holds = jnp.all(violations(known, self._is_equality) <= share * units)
        again = Best(
            lane.best_x, jnp.where(holds, feasibility.value(lane.values), jnp.inf), lane.values
        )
        for found in (again, feasibility.best_of(told, lane.best, slack)):
            lane = lane.keeping(found, self._is_equality, live)
        return lane._replace(search=search._replace(units=units))

    def _after_moves(self, search: Walk, told: Evaluation, live: Flag) -> Walk:
        """Strike this tick's moves off the pending ones, and record what a poll has shown.

        A poll shows which variables change the value, and the coefficients of the equalities.
        """
        assert told.points is not None
        rows = self._next_rows(search)
        is_poll = live & (search.stage == POLL)
        tried = jnp.any(rows[:, None] == self._moves.rows[None, :], axis=0)
        is_polled = is_poll & (rows < len(tried))
        steps = jnp.where(is_polled[:, None], told.points - search.trial[None, :], 0)
        is_felt = (told.value != search.before.value)[:, None] & (steps != 0)
        if (ties := search.ties) is not None:
            changes = (told.constraints - search.before.constraints[None, :])[:, self._is_equality]
            is_sound = jnp.isfinite(changes).all(axis=1, keepdims=True)
            changes = jnp.where(is_sound, changes, 0)
            steps = jnp.where(is_sound, steps, 0)
            counts = jnp.sum(jnp.abs(steps), axis=0)[None, :]
            sums = jnp.sum(changes[:, :, None] * steps[:, None, :], axis=0)
            ties = ties._replace(jacobian=jnp.where(counts > 0, sums / counts, ties.jacobian))
        return search._replace(
            pending=search.pending & ~(tried & live),
            # A poll goes on from the first move of the next variable.
            turn=jnp.where(is_poll, rows[0] // 2 * 2 + 2, search.turn),
            felt=search.felt | is_felt.any(axis=0),
            ties=ties,
        )

    def _with_basis(self, search: Walk, is_due: Flag, space: Space) -> tuple[Walk, Array]:
        """Return the state with a new reduced basis if one `is_due`, and the moves to try on it."""
        none = jnp.zeros_like(search.pending)
        ties = search.ties
        centre = search.centre
        if ties is None:
            return search, none

        def reduce() -> tuple[Basis, Array]:
            residuals = centre.constraints[self._is_equality]
            is_feasible = centre.value < jnp.inf
            found = reduced(ties.jacobian, residuals, centre.x, is_feasible, space)
            return found, found.worth_trying(self._moves, centre.x, space)

        found, rows = lax.cond(is_due, reduce, lambda: (ties.basis, none))
        return search._replace(ties=ties._replace(basis=found)), rows

    def _next_stage(self, lane: Lane, space: Space) -> Lane:
        """Begin the stage that follows the one that has ended, or finish the search."""
        search = lane.search
        moves = self._moves
        stage = search.stage
        x = search.centre.x
        move = x - search.before.x
        has_moved = fusion_barrier(jnp.any(self._whole & (move != 0)))
        verdict = jnp.where(has_moved, code(Status.RUNNING), search.verdict)
        if search.inner is not None:
            verdict = jnp.where(stage == CONFIRM, search.inner.status, verdict)

        search, tied = self._with_basis(search, (stage == POLL) & ~has_moved, space)
        inside = moves.inside(x, space)
        further = space.clip(x + 2 * move)
        singles = inside & moves.is_single
        pairs = inside & ~moves.is_single
        neighbours = jnp.where(stage == NEIGHBOUR, search.pending, singles)
        situation = Situation(
            stage=stage,
            has_moved=has_moved,
            can_extend=jnp.any(self._whole & (further != x)),
            has_singles=singles.any(),
            has_basis=tied.any(),
            has_pairs=pairs.any(),
            has_neighbours=neighbours.any(),
            has_others=jnp.any(space.free & ~self._whole),
            is_settled=(stage >= SETTLE) | (search.is_settled & ~has_moved),
            is_judged=verdict != code(Status.RUNNING),
        )
        new = situation.next_stage()
        rows = {POLL: singles, BASIS: tied, PAIRS: pairs, NEIGHBOUR: neighbours}
        search = search._replace(
            stage=new,
            before=search.centre,
            trial=jnp.where((new == EXTEND) | (new == LEAP), further, x),
            pending=first_of(*((new == each, rows[each]) for each in rows), otherwise=False),
            spent=jnp.int32(0),
            is_settled=situation.is_settled,
            verdict=verdict,
            felt=search.felt & (new != POLL),
        )
        flat = self._flat(search, space)
        status = stages.final_status(x, lane.best_fun < jnp.inf, flat, verdict, space)
        ends = (new == END) | stages.has_run_away(x, space)
        lane = lane._replace(
            need=jnp.asarray(NEED_VALUES),
            converged=ends & (status == code(Status.CONVERGED)),
            flat=flat,
            search=self._with_descent(search, lane.key, space),
        )
        return lane.finish(ends, status)

    def _with_descent(self, search: Walk, key: Array, space: Space) -> Walk:
        """Begin a descent of the continuous variables, if the current stage has one."""
        if self.inner is None:
            return search
        row = self._next_rows(search)[:1]
        visits = search.stage == NEIGHBOUR
        trial = search.trial + jnp.where(visits, self._moves.at(row, search.trial)[0], 0)
        pending = search.pending & ~(visits & (self._moves.rows == row))
        search = search._replace(trial=fusion_barrier(trial), pending=pending)
        begun = nesting.begun(self.inner, search.trial, self._held(search, space), key)
        descends = (search.stage >= SETTLE) & (search.stage < END)
        return search._replace(inner=select(descends, begun, search.inner))

    def _flat(self, search: Walk, space: Space) -> Array:
        """Return a mask of the variables that `fun` does not depend on near the centre.

        Under constraints no integer is marked, since an infeasible neighbour shows nothing.
        """
        whole = ~search.felt & (not self._is_constrained)
        others = jnp.asarray(False)
        if search.inner is not None:
            others = search.inner.flat | (search.verdict == code(Status.FLAT))
        return space.free & jnp.where(self._whole, whole, others)
