"""The solver for `noisy=True`. A lane's best point is an estimate, not the luckiest call."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rpss_jax._base.arrays import Flag, Integer, Points, Vector, select
from rpss_jax._problem.evaluation import Evaluation, violations
from rpss_jax._problem.space import Space
from rpss_jax._solvers import feasibility
from rpss_jax._solvers.constrained import sqp
from rpss_jax._solvers.constrained.linear import Linear
from rpss_jax._solvers.constrained.sqp import Iterate
from rpss_jax._solvers.descent.tick import ran_away
from rpss_jax._solvers.feasibility import Best
from rpss_jax._solvers.lane import NEED_REGROUP, NEED_VALUES, Lane, code
from rpss_jax._solvers.nesting import Extension
from rpss_jax._solvers.noisy.contest import Contest, Standing
from rpss_jax._solvers.noisy.run import Generation, Run
from rpss_jax._status import Status

_SMALLEST_CLOUD, _LARGEST_CLOUD, _LARGEST_FOR_WIDTH = 10, 60, 256
_SURE = 2  # standard errors
_REAL_FALL = 0.5  # the agreement above which a cloud that runs away follows `fun`, and not noise
_FRUITLESS_PER_CHALLENGER = 5  # of `RPSS.patience`
_MOST_RESTORING_STEPS, _RESTORING_SHARE = 8, 0.2  # of the calls
_MOST_STEPS_WITHOUT_A_VALUE = 30


class Restoration(NamedTuple):
    """A cloud's mean lies only near a constraint. Newton's steps take it onto an exact one."""

    sqp: Iterate
    left: Integer  # regroups; 0 unless it is at work
    credit: Array  # the calls that it may spend


class Estimation(NamedTuple):
    run: Run
    generation: Generation
    key: Array  # of its draws
    answer: Best
    contest: Contest | None
    restoration: Restoration | None
    persist: Flag


class Noisy(Extension):
    candidates: int = dataclasses.field(metadata={"static": True})
    patience: Array | int | None = None  # None for a single run

    @property
    def _width(self) -> int:
        return self.candidates

    def _cloud(self, size: int) -> int:
        return max(
            min(_SMALLEST_CLOUD + size, _LARGEST_CLOUD),
            min(self._width // 2 - 1, _LARGEST_FOR_WIDTH),
        )

    def _ticks_per_regroup(self, size: int) -> int:
        return -(-self._cloud(size) // self._width) + 1

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Estimation:
        searched, centre, count = space.searched, space.encoded(x), len(self._is_equality)
        steps = searched.steps_at(centre)
        run, zero = Run.at(searched.from_user(centre), steps, count), jnp.zeros((), x.dtype)
        # The first call is at `x`. A regroup then draws the first cloud, with the lane's key.
        points = jnp.broadcast_to(x[None, :], (1 + self._cloud(x.size), x.size))
        generation = Generation.at(points, 1 + count, zero, self._width)
        values = jnp.full(self._kept.values, jnp.nan, x.dtype) if count else None
        contest = Contest(
            run._replace(ended=jnp.asarray(True)), jnp.asarray(False), zero, jnp.int32(0)
        )
        return Estimation(
            run=run,
            generation=generation,
            key=jnp.uint32(0),
            answer=Best(x, zero + jnp.inf, values),
            contest=None if self.patience is None else contest,
            restoration=Restoration(sqp.begin(Linear.unknown(x, count), False), jnp.int32(0), zero)
            if count
            else None,
            persist=persist,
        )

    def _propose(self, lane: Lane, space: Space) -> Points:
        search, restoration = lane.search, lane.search.restoration
        points = search.generation.next_points(self._width)
        if restoration is None:
            return points
        steps = sqp.propose(restoration.sqp, _held(restoration, space), self._width)
        return jnp.where(restoration.left > 0, space.decoded(steps), points)

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        search, live = lane.search, lane.need == NEED_VALUES
        values = (
            feasibility.joined(told.value, told.constraints)
            if self._is_constrained
            else told.value[:, None]
        )
        restores = jnp.asarray(False) if search.restoration is None else search.restoration.left > 0
        generation = search.generation.told(values, live & ~restores)
        waits, answer = generation.done >= generation.total, search.answer
        is_first = live & (generation.total == 0)
        answer = select(is_first, self._judged(answer.x, values[0], values[0], 0, space), answer)
        search = search._replace(generation=generation, answer=answer)
        if (restoration := search.restoration) is not None:
            assert told.points is not None
            level = jnp.where(told.value < jnp.inf, 0, told.value)
            found = told._replace(value=level, points=space.encoded(told.points))
            steps, is_due = sqp.absorb(restoration.sqp, found, _held(restoration, space))
            new = restoration._replace(sqp=steps, credit=restoration.credit - self._width)
            search, waits = (
                search._replace(restoration=select(live & restores, new, restoration)),
                jnp.where(restores, is_due, waits),
            )
        need = jnp.where(live & waits, NEED_REGROUP, lane.need)
        return _answering(lane._replace(need=need, search=search), select(live, answer, lane.best))

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        lane = lane._replace(need=jnp.asarray(NEED_VALUES))
        if lane.search.restoration is None:
            lane = self._stepped(lane, space)
        else:
            lane = lax.cond(
                lane.search.restoration.left > 0, self._restored, self._stepped, lane, space
            )
        search = lane.search
        champion, is_over = search.run, jnp.asarray(True)
        if (contest := search.contest) is not None:
            champion = select(contest.is_challenged, contest.resting, search.run)
            is_over = ~search.persist & (
                _FRUITLESS_PER_CHALLENGER * contest.fruitless >= self.patience
            )
        if search.restoration is not None:
            is_over &= search.restoration.left == 0
        is_flat = champion.ended & (champion.steps == champion.ties)
        lane = _answering(lane, search.answer)._replace(
            converged=(champion.ended | champion.is_settled) & ~is_flat
        )
        lane = lane.finish(
            champion.ended & is_over, jnp.where(is_flat, code(Status.FLAT), code(Status.CONVERGED))
        )
        is_lost = (jnp.isnan(champion.spread)) & (champion.steps > _MOST_STEPS_WITHOUT_A_VALUE)
        lane = lane.finish(is_lost & (lane.best_fun == jnp.inf), code(Status.STALLED))
        is_far = (
            ran_away(champion.strategy.centre, space.searched)
            | ~jnp.isfinite(champion.strategy.centre).all()
        )
        status = jnp.where(
            champion.agreement > _REAL_FALL, code(Status.UNBOUNDED), code(Status.STALLED)
        )
        return lane._replace(converged=lane.converged & ~is_far).finish(is_far, status)

    def _judged(
        self, x: Vector, values: Array, means: Array, error: Array | float, space: Space
    ) -> Best:
        """`x` as an answer: feasible if its constraints' `means` hold, to within their `error`."""
        if not self._is_constrained:
            return Best(x, values[0], None)
        allowed = _SURE * error + (0 if space.ctol is None else space.ctol)
        holds = jnp.all(violations(means[1:], self._is_equality) <= allowed)
        return Best(x, jnp.where(holds, values[0], jnp.inf), values)

    def _stepped(self, lane: Lane, space: Space) -> Lane:
        """Learn from a generation, and draw the next."""
        search, found = lane.search, lane.search.generation
        is_first = found.total == 0
        run = select(
            is_first, search.run, search.run.told(found, search.key, self._is_equality, space)
        )
        means, errors = found.means[0], found.deviations / jnp.sqrt(found.counts[:, 0].sum())
        # Only a value that is surely low enough may stop the search at its target.
        values = means.at[0].set(
            run.value + jnp.where(search.persist, _SURE * jnp.sqrt(run.variance), 0)
        )
        offered = self._judged(found.points[0], values, means, errors[1:], space)
        is_champion, search = ~is_first, search._replace(run=run)
        if search.contest is not None:
            news = Standing(
                offered.fun < jnp.inf, search.answer.fun < jnp.inf, found, self._is_equality
            )
            is_own, run, contest = search.contest.after(run, news, lane.key, space)
            is_champion &= is_own
            search = select(is_first, search, search._replace(run=run, contest=contest))
        takes = (offered.fun < jnp.inf) | offered.beats(search.answer, self._is_equality)
        search = search._replace(answer=select(is_champion & takes, offered, search.answer))
        if (restoration := search.restoration) is not None:
            credit = restoration.credit + _RESTORING_SHARE * found.done.astype(means.dtype)
            restores = (
                is_champion
                & (offered.fun == jnp.inf)
                & (values[0] < jnp.inf)
                & ((credit > 0) | run.ended)
            )
            steps = sqp.begin(
                Linear.unknown(space.encoded(offered.x), len(self._is_equality)), False
            )
            search = search._replace(
                restoration=Restoration(
                    steps, jnp.where(restores, _MOST_RESTORING_STEPS, jnp.int32(0)), credit
                )
            )
        points = search.run.points(lane.key, len(found.points) - 1, space)
        generation = Generation.at(points, len(means), search.run.repeats, self._width)
        search = search._replace(generation=generation, key=lane.key)
        return lane._replace(search=search, iterations=lane.iterations + 1)

    def _restored(self, lane: Lane, space: Space) -> Lane:
        search, restoration = lane.search, lane.search.restoration
        held, model = _held(restoration, space), restoration.sqp.model
        steps, ending = sqp.regroup(restoration.sqp, self._is_equality, held)
        holds = (ending.is_feasible | ending.is_nearly_feasible) & (model.value == 0)
        value = search.run.value
        if (contest := search.contest) is not None:
            value = jnp.where(contest.is_challenged, contest.resting.value, value)
        restored = Best(space.decoded(model.x), value, feasibility.joined(value, model.constraints))
        restoration = restoration._replace(
            sqp=steps, left=jnp.where(holds | ending.is_over, 0, restoration.left - 1)
        )
        return lane._replace(
            search=search._replace(
                answer=select(holds, restored, search.answer), restoration=restoration
            )
        )


def _held(restoration: Restoration, space: Space) -> Space:
    return space.searched.holding(space.whole, restoration.sqp.model.x)


def _answering(lane: Lane, answer: Best) -> Lane:
    return lane._replace(best_x=answer.x, best_fun=answer.fun, values=answer.values)
