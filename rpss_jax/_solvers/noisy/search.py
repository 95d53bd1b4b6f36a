"""The solver for `noisy=True`: a single CMA-ES run, or a contest between runs.

A lane's best point and value are estimates from averages, and not the luckiest evaluation. Under
constraints, SQP steps move an infeasible estimate onto them.
"""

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

_SMALLEST_CLOUD = 10  # the population size is this plus the number of variables
_LARGEST_CLOUD = 60  # the cap on that size
_LARGEST_FOR_WIDTH = 256  # the cap on a population that is enlarged to half the `candidates`
_SURE = 2  # the standard errors allowed for in tests of feasibility and of the target
_REAL_FALL = 0.5  # a diverging run whose agreement is above this is following `fun`, and not noise
_FRUITLESS_PER_CHALLENGER = 5  # how much of `RPSS.patience` one failed challenger uses up
_MOST_RESTORING_STEPS = 8  # the most SQP steps in one restoration of feasibility
_RESTORING_SHARE = 0.2  # the evaluations that restorations may use, as a fraction of the runs'
_MOST_STEPS_WITHOUT_A_VALUE = 30  # a search with no finite value stalls after this many generations


class Restoration(NamedTuple):
    """The state of the SQP steps that make the answer feasible.

    A run's mean lies only near a constraint. Newton steps take it onto one that is free of noise.
    """

    sqp: Iterate
    left: Integer  # the SQP regroups that remain; 0 unless a restoration is under way
    credit: Array  # the evaluations that restorations may still spend


class Estimation(NamedTuple):
    """The state of `Noisy` for one start."""

    run: Run  # the run that is being evaluated
    generation: Generation
    key: Array  # the random key with which `generation` was drawn
    answer: Best  # the current estimate of the minimum
    contest: Contest | None  # None for a single run
    restoration: Restoration | None  # None without constraints
    persist: Flag  # whether a target is set, so that failed challengers do not end the search


class Noisy(Extension):
    """The solver for a noisy `fun`. It restarts if `patience` is given."""

    candidates: int = dataclasses.field(metadata={"static": True})
    patience: Array | int | None = None  # None for a single run

    @property
    def _width(self) -> int:
        return self.candidates

    def _cloud(self, size: int) -> int:
        """Return the population size for `size` variables."""
        return max(
            min(_SMALLEST_CLOUD + size, _LARGEST_CLOUD),
            min(self._width // 2 - 1, _LARGEST_FOR_WIDTH),
        )

    def _ticks_per_regroup(self, size: int) -> int:
        return -(-self._cloud(size) // self._width) + 1

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Estimation:
        searched = space.searched
        centre = space.encoded(x)
        count = len(self._is_equality)
        steps = searched.steps_at(centre)
        run = Run.at(searched.from_user(centre), steps, count)
        zero = jnp.zeros((), x.dtype)
        # The first call is at `x`. A regroup then draws the first population, with the lane's key.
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
        search = lane.search
        restoration = lane.search.restoration
        points = search.generation.next_points(self._width)
        if restoration is None:
            return points
        steps = sqp.propose(restoration.sqp, _held(restoration, space), self._width)
        return jnp.where(restoration.left > 0, space.decoded(steps), points)

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        search = lane.search
        live = lane.need == NEED_VALUES
        values = (
            feasibility.joined(told.value, told.constraints)
            if self._is_constrained
            else told.value[:, None]
        )
        restores = jnp.asarray(False) if search.restoration is None else search.restoration.left > 0
        generation = search.generation.told(values, live & ~restores)
        waits = generation.done >= generation.total
        answer = search.answer
        is_first = live & (generation.total == 0)
        answer = select(is_first, self._judged(answer.x, values[0], values[0], 0, space), answer)
        search = search._replace(generation=generation, answer=answer)
        if (restoration := search.restoration) is not None:
            assert told.points is not None
            level = jnp.where(told.value < jnp.inf, 0, told.value)
            found = told._replace(value=level, points=space.encoded(told.points))
            steps, is_due = sqp.absorb(restoration.sqp, found, _held(restoration, space))
            new = restoration._replace(sqp=steps, credit=restoration.credit - self._width)
            search = search._replace(restoration=select(live & restores, new, restoration))
            waits = jnp.where(restores, is_due, waits)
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
        champion = search.run
        is_over = jnp.asarray(True)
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
        """Return `x` as a candidate answer, with the value +inf if it is infeasible.

        It is feasible if the constraints' `means` hold to within `_SURE` times their standard
        `error`, plus any `ctol`.
        """
        if not self._is_constrained:
            return Best(x, values[0], None)
        allowed = _SURE * error + (0 if space.ctol is None else space.ctol)
        holds = jnp.all(violations(means[1:], self._is_equality) <= allowed)
        return Best(x, jnp.where(holds, values[0], jnp.inf), values)

    def _stepped(self, lane: Lane, space: Space) -> Lane:
        """Update the run, the contest and the answer from a generation, and draw the next one."""
        search = lane.search
        found = lane.search.generation
        is_first = found.total == 0
        run = select(
            is_first, search.run, search.run.told(found, search.key, self._is_equality, space)
        )
        means = found.means[0]
        errors = found.deviations / jnp.sqrt(found.counts[:, 0].sum())
        # Only a value that is surely low enough may stop the search at its target.
        values = means.at[0].set(
            run.value + jnp.where(search.persist, _SURE * jnp.sqrt(run.variance), 0)
        )
        offered = self._judged(found.points[0], values, means, errors[1:], space)
        is_champion = ~is_first
        search = search._replace(run=run)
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
        """Regroup the restoration's SQP, and make its point the answer if that is feasible."""
        search = lane.search
        restoration = lane.search.restoration
        held = _held(restoration, space)
        model = restoration.sqp.model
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
    """Return the space of a restoration, in which the integer variables are fixed."""
    return space.searched.holding(space.whole, restoration.sqp.model.x)


def _answering(lane: Lane, answer: Best) -> Lane:
    """Return the lane with `answer` as its best point, in place of the lowest evaluation."""
    return lane._replace(best_x=answer.x, best_fun=answer.fun, values=answer.values)
