"""A descent in which some variables are whole numbers.

Those move by steps of 1, one or two variables at a time, and a move that gains is doubled. The
other variables descend in between, with the whole ones held. A neighbour may be better only once
the others have followed it, so each gets a short descent too. The last thing done is always a poll
of every neighbour, which is what `success` promises.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base import operations
from rpss_jax._base.shapes import Flag, Integer, Points, Scalar, Vector
from rpss_jax._base.trees import fusion_barrier, select
from rpss_jax._problem.evaluation import Evaluation, violations
from rpss_jax._problem.space import Space
from rpss_jax._solvers import feasibility, nesting
from rpss_jax._solvers.descent.tolerances import noise_slack, value_tolerance
from rpss_jax._solvers.feasibility import Best
from rpss_jax._solvers.lane import NEED_NOTHING, NEED_REGROUP, NEED_VALUES, Lane, Outlook, code
from rpss_jax._solvers.nesting import Extension
from rpss_jax._solvers.solver import Solver
from rpss_jax._status import Status

# Up to PAIRS a stage evaluates single points. From SETTLE on, the other variables descend:
# at the centre, at a neighbour, further along a move that gained, or at the centre to its verdict.
_START, _EXTEND, _POLL, _PAIRS, _SETTLE, _NEIGHBOUR, _LEAP, _CONFIRM, _END = np.arange(
    9, dtype=np.int32
)
_MOST_PARTNERS = 8  # to either side of a variable, in the moves of two at once
_GIVE_UP = 0.1
_MOST_AT_A_NEIGHBOUR = 30  # evaluations for each variable, unless they gain


class Moves(NamedTuple):
    """A table: each row adds `signs` to two `variables`. The moves of a single one come first."""

    variables: np.ndarray  # (2, rows)
    signs: np.ndarray

    @property
    def is_single(self) -> np.ndarray:
        return self.signs[1] == 0

    def at(self, rows: Array, x: Vector) -> Points:
        index = np.arange(x.size, dtype=np.int32)[None, :]
        ends = jnp.asarray(np.stack(self), np.int32).take(rows, axis=2, mode="clip")[..., None]
        one, other = (jnp.where(ends[0, end] == index, ends[1, end], 0) for end in (0, 1))
        return (one + other).astype(x.dtype)

    def inside(self, x: Vector, space: Space) -> Array:
        up, down = (x < space.upper)[self.variables], (x > space.lower)[self.variables]
        return jnp.all((up | (self.signs <= 0)) & (down | (self.signs >= 0)), axis=0)


@functools.cache
def _moves(whole: tuple[bool, ...]) -> Moves:
    index = np.flatnonzero(whole).tolist()
    rows = [(each, each, sign, 0) for each in index for sign in (1, -1)]
    for apart in range(1, min(len(index) // 2, _MOST_PARTNERS) + 1):
        pairs = {(min(pair), max(pair)) for pair in zip(index, np.roll(index, apart), strict=True)}
        rows += [(*pair, a, b) for pair in sorted(pairs) for a in (1, -1) for b in (-a, a)]
    table = np.array(rows, np.int32).T
    return Moves(table[:2], table[2:])


class Centre(NamedTuple):
    """The lane's best point or, until one is feasible, that with the least sum of violations."""

    x: Vector
    value: Scalar
    shortfall: Scalar

    def beats(self, other: "Centre") -> Flag:
        return (self.value < other.value) | (
            (other.value == jnp.inf) & (self.shortfall < other.shortfall)
        )


class Search(NamedTuple):
    stage: Integer
    centre: Centre
    before: Centre  # when this stage began
    trial: Vector  # the point of a stage that has one, or where its descent set out
    pending: Array  # the moves that this stage has yet to try
    turn: Integer  # the row at which they are taken up
    spent: Integer  # in this stage
    inner: Lane | None
    is_settled: Flag  # whether the other variables have descended since the whole ones moved
    verdict: Integer  # theirs, if they have given one since then
    felt: Array  # the variables whose neighbours have shown another value
    units: Array  # how much a step of 1 changes each constraint


class Lattice(Extension):
    inner: Solver | None  # for the other variables
    candidates: int = dataclasses.field(metadata={"static": True})

    @property
    def _width(self) -> int:
        return self.candidates

    @property
    def _whole(self) -> np.ndarray:
        return np.array(self.traits.whole)

    @property
    def _moves(self) -> Moves:
        return _moves(self.traits.whole)

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Search:
        unknown, count = jnp.full((), jnp.inf, x.dtype), jnp.int32(0)
        centre = Centre(x, unknown, unknown)
        return Search(
            stage=jnp.asarray(_START),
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
            units=jnp.zeros(len(self._is_equality), x.dtype),
        )

    def _propose(self, lane: Lane, space: Space) -> Points:
        search = lane.search

        def polled() -> Points:
            moves = self._moves.at(self._next_rows(search), search.trial)
            return space.clip(search.trial[None, :] + jnp.where(search.stage >= _POLL, moves, 0))

        if (inner := self.inner) is None:
            return polled()
        held = self._held(search, space)
        return lax.cond(search.stage < _SETTLE, polled, lambda: inner._propose(search.inner, held))

    def _wanted(self, lane: Lane, space: Space) -> Integer | None:
        if self._width == 1:
            return None
        search = lane.search
        wanted = jnp.where(search.stage < _POLL, 1, jnp.sum(search.pending, dtype=np.int32))
        if self.inner is None:
            return wanted
        inner = nesting.wanted(self.inner, search.inner, self._held(search, space))
        return jnp.where(search.stage < _SETTLE, wanted, inner)

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        live = lane.need == NEED_VALUES
        if self._is_constrained:
            lane = self._within_rounding(lane, told, live, space)
        search = lane.search
        centre = select(live, self._centre(lane, told), search.centre)
        spent = search.spent + jnp.where(live, self._width, 0)
        lane = lane._replace(search=search._replace(centre=centre, spent=spent))

        def by_moves(lane: Lane) -> Lane:
            search, is_poll = lane.search, live & (lane.search.stage == _POLL)
            rows = self._next_rows(search)
            tried = jnp.any(
                rows[:, None] == np.arange(len(search.pending), dtype=np.int32)[None, :], axis=0
            )
            pending = search.pending & ~(tried & live)
            assert told.points is not None
            differs = (told.value != search.before.value)[:, None] & (
                told.points != search.trial[None, :]
            )
            differs &= (rows < len(pending))[:, None]
            search = search._replace(
                pending=pending,
                turn=jnp.where(is_poll, rows[0] // 2 * 2 + 2, search.turn),
                felt=search.felt | (is_poll & differs.any(axis=0)),
            )
            waits = live & (centre.beats(search.before) | ~pending.any())
            return lane._replace(need=jnp.where(waits, NEED_REGROUP, lane.need), search=search)

        if (solver := self.inner) is None:
            return by_moves(lane)

        def by_descent(lane: Lane) -> Lane:
            inner, lane = nesting.told(
                solver, lane.search.inner, lane, told, self._held(search, space)
            )
            return lane._replace(search=lane.search._replace(inner=inner))

        return lax.cond(search.stage < _SETTLE, by_moves, by_descent, lane)

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        if (solver := self.inner) is None:
            return self._next_stage(lane, space)

        def descended(lane: Lane) -> tuple[Lane, Flag]:
            search, held = lane.search, self._held(lane.search, space)
            inner = nesting.served(solver, search.inner, held)
            lane, outlook = self._adopting(lane, inner), solver._outlook(inner, held)
            centre = select(lane.best_fun < jnp.inf, self._best(lane), search.centre)
            is_over = outlook.is_futile(inner.best_fun, search.before.value, _GIVE_UP)
            is_over |= ~centre.beats(search.before) & (
                search.spent > _MOST_AT_A_NEIGHBOUR * centre.x.size
            )
            is_over = outlook.is_checking | (is_over & (search.stage != _SETTLE))
            is_over = (inner.need == NEED_NOTHING) | (is_over & (search.stage != _CONFIRM))
            search = search._replace(inner=inner, centre=centre)
            return lane._replace(need=nesting.need_for(inner), search=search), is_over

        lane, is_over = lax.cond(
            lane.search.stage >= _SETTLE, descended, lambda lane: (lane, jnp.asarray(True)), lane
        )
        return lax.cond(is_over, self._next_stage, lambda lane, _: lane, lane, space)

    def _outlook(self, lane: Lane, space: Space) -> Outlook:
        search, value = lane.search, lane.best_fun
        finite = jnp.where(value < jnp.inf, value, 0)
        margin = value_tolerance(finite, jnp.inf, space, noise_slack(value))
        promise = jnp.full_like(value, jnp.inf)
        if self.inner is not None:
            inner = self.inner._outlook(search.inner, self._held(search, space))
            is_settling = (search.stage == _SETTLE) & (search.spent > 0)
            value, promise = select(is_settling, (inner.value, inner.reduction), (value, promise))
            margin = jnp.fmax(
                margin, jnp.where(search.verdict == code(Status.RUNNING), 0, inner.margin)
            )
        return Outlook(value, promise, margin, (search.stage == _PAIRS) | (search.stage > _SETTLE))

    def _phase(self, lane: Lane) -> str:
        if self.inner is None or lane.search.stage < _SETTLE:
            return "probe"
        return self.inner._phase(lane.search.inner)

    def _held(self, search: Search, space: Space) -> Space:
        return space.holding(self._whole, search.trial)

    def _next_rows(self, search: Search) -> Array:
        """The first pending rows from the turn on, and then one that lies beyond the table."""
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
        return Centre(lane.best_x, lane.best_fun, jnp.zeros_like(lane.best_fun))

    def _centre(self, lane: Lane, told: Evaluation) -> Centre:
        old, own = lane.search.centre, self._best(lane)
        if self._is_constrained:
            assert told.points is not None
            sums = jnp.sum(violations(told.constraints, self._is_equality), axis=1)
            sums = jnp.where(told.value < jnp.inf, sums, jnp.inf)
            least = Centre(operations.lowest_row(told.points, sums), old.value, sums.min())
            old = select(least.beats(old), least, old)
        return select(lane.best_fun < jnp.inf, own, old)

    def _within_rounding(self, lane: Lane, told: Evaluation, live: Flag, space: Space) -> Lane:
        """A sum of fractions of whole numbers is seldom exact, and no step can mend it."""
        if space.ctol is not None:
            return lane
        search, known = lane.search, feasibility.constraints(lane.notes)
        changes = jnp.abs(told.constraints - known[None, :])
        changes = jnp.max(
            jnp.where((told.value < jnp.inf)[:, None] & (changes < jnp.inf), changes, 0), axis=0
        )
        is_poll = live & (search.stage == _POLL) & jnp.all(jnp.abs(lane.best_x - search.trial) <= 1)
        units = jnp.where(is_poll, jnp.maximum(changes, search.units / 2), search.units)
        size = 1 + jnp.max(jnp.where(self._whole, jnp.abs(lane.best_x), 0))
        share = jnp.minimum(4 * float(jnp.finfo(units.dtype).eps) * size, 1e-4)
        slack = dataclasses.replace(space, ctol=(share * units)[None, :])
        holds = jnp.all(violations(known, self._is_equality) <= share * units)
        again = Best(
            lane.best_x, jnp.where(holds, feasibility.value(lane.notes), jnp.inf), lane.notes
        )
        for found in (again, feasibility.best_of(told, lane.best, slack)):
            lane = lane.keeping(found, self._is_equality, live)
        return lane._replace(search=search._replace(units=units))

    def _next_stage(self, lane: Lane, space: Space) -> Lane:
        search, moves = lane.search, self._moves
        stage, x = search.stage, search.centre.x
        move = x - search.before.x
        moved = fusion_barrier(jnp.any(self._whole & (move != 0)))
        has_others = jnp.any(space.free & ~self._whole)
        is_settled = jnp.where(stage >= _SETTLE, True, search.is_settled & ~moved)
        verdict = jnp.where(moved, code(Status.RUNNING), search.verdict)
        flat = jnp.zeros_like(search.felt)
        if search.inner is not None:
            verdict = jnp.where(stage == _CONFIRM, search.inner.status, verdict)
            flat = search.inner.flat | (verdict == code(Status.FLAT))

        inside, further = moves.inside(x, space), space.clip(x + 2 * move)
        singles, pairs = inside & moves.is_single, inside & ~moves.is_single
        neighbours = jnp.where(stage == _NEIGHBOUR, search.pending, singles)
        # From the last to the first, each stage stands in for the next one if it has work to do.
        new = jnp.where(neighbours.any(), _NEIGHBOUR, _CONFIRM)
        new = jnp.where(has_others, new, _END)
        new = jnp.where(pairs.any() & (stage != _PAIRS) & (stage != _NEIGHBOUR), _PAIRS, new)
        new = jnp.where(verdict != code(Status.RUNNING), _END, new)
        new = jnp.where(has_others & ~is_settled, _SETTLE, new)
        was_polled = ~moved & ((stage == _POLL) | (stage == _PAIRS) | (stage == _NEIGHBOUR))
        new = jnp.where(singles.any() & ~was_polled, _POLL, new)
        extends = moved & jnp.any(self._whole & (further != x))
        new = fusion_barrier(jnp.where(extends, jnp.where(stage < _SETTLE, _EXTEND, _LEAP), new))

        pending = jnp.where(
            new == _PAIRS, pairs, jnp.where(new == _NEIGHBOUR, neighbours, singles & (new == _POLL))
        )
        search = search._replace(
            stage=new, before=search.centre, pending=pending, spent=jnp.int32(0)
        )
        row = self._next_rows(search)[:1]
        trial = jnp.where(
            extends, further, x + jnp.where(new == _NEIGHBOUR, moves.at(row, x)[0], 0)
        )
        search = search._replace(
            trial=fusion_barrier(trial),
            pending=pending
            & ((new != _NEIGHBOUR) | (np.arange(len(pending), dtype=np.int32) != row)),
            is_settled=is_settled,
            verdict=verdict,
            felt=search.felt & (new != _POLL),
        )
        if self.inner is not None:
            begun = nesting.begun(self.inner, search.trial, self._held(search, space), lane.key)
            search = search._replace(
                inner=select((new >= _SETTLE) & (new < _END), begun, search.inner)
            )

        flat = space.free & jnp.where(self._whole, ~search.felt & (not self._is_constrained), flat)
        is_sound = ~has_others | (verdict == code(Status.FLAT))
        status = jnp.where(is_sound, code(Status.CONVERGED), verdict)
        status = jnp.where(jnp.all(flat | ~space.free), code(Status.FLAT), status)
        # Beyond this size the dtype no longer holds every whole number.
        is_far = self._whole & space.free & (jnp.abs(x) >= 2 / float(jnp.finfo(x.dtype).eps))
        ran_away = jnp.any(is_far & jnp.isinf(jnp.where(x > 0, space.upper, space.lower)))
        status = jnp.where(is_far.any(), code(Status.STALLED), status)
        status = jnp.where(ran_away & (lane.best_fun < jnp.inf), code(Status.UNBOUNDED), status)
        ends = (new == _END) | ran_away
        lane = lane._replace(
            need=jnp.asarray(NEED_VALUES),
            converged=ends & (status == code(Status.CONVERGED)),
            flat=flat,
            search=search,
        )
        return lane.finish(ends, status)
