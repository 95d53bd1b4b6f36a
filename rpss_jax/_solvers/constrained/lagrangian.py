"""The local solver under constraints: SQP, and then the simplex on an augmented Lagrangian.

The Lagrangian's minimum is no higher than the constrained minimum beside it. So if the simplex has
converged on it, and a feasible point is as low, then that point is a constrained minimum, by all
the checks of the unconstrained descent. Otherwise the multipliers are updated, and both methods run
again from there. That also solves problems that are too rough for SQP.

With gradients, L-BFGS and its convergence check take the simplex's place. They get one round, and
any doubt that remains is left to a later stage without derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base import random
from rpss_jax._base.algebra import combined
from rpss_jax._base.arrays import Flag, Integer, Points, Scalar, Vector, select
from rpss_jax._base.operations import lowest_row
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import Evaluation, violations
from rpss_jax._problem.space import Space
from rpss_jax._solvers import nesting, starts
from rpss_jax._solvers.constrained import differences, sqp
from rpss_jax._solvers.constrained.differences import Calibration
from rpss_jax._solvers.constrained.linear import Linear
from rpss_jax._solvers.constrained.penalty import Penalty
from rpss_jax._solvers.constrained.sqp import Iterate
from rpss_jax._solvers.descent.tick import ran_away
from rpss_jax._solvers.feasibility import Best
from rpss_jax._solvers.lane import (
    NEED_NOTHING,
    NEED_REGROUP,
    NEED_VALUES,
    Lane,
    Outlook,
    Start,
    code,
    new_lane,
)
from rpss_jax._solvers.nesting import Extension
from rpss_jax._solvers.solver import Solver
from rpss_jax._solvers.tolerances import noise_slack, value_tolerance
from rpss_jax._status import Status

# The phases of a round. CALIBRATION measures the variables' sizes for finite differences.
SQP, CALIBRATION, SIMPLEX = np.arange(3, dtype=np.int32)
# What the simplex minimizes. While no point is feasible it is the sum of the squared violations,
# each in its constraint's own unit, and after that the largest violation in the user's units.
_LAGRANGIAN, _SQUARES, _LARGEST = np.arange(3, dtype=np.int32)

_FIRST_STIFFNESS = 16  # the first penalty parameter, over the change in `fun` in a typical step
_STIFFENING = 4  # the factor by which the penalty parameter grows in each round
_MOST_ROUNDS = 10
_MOST_CALIBRATIONS = 8
_LEAST_UNIT = 1 / 16  # the unit of a constraint that hardly changes, as a fraction of its value
_FIRST_SHARE = 1 / 16  # the fraction of the margin within which the first round must close the gap
# The cap on the curvature that sets the penalty, over a typical step, as a multiple of the nearby
# terms of `fun`.
_MOST_CURVATURE = 4
# The most ticks between regroups with gradients, when an SQP step takes only a trial or two and no
# finite differences.
_TICKS_WITH_GRADIENTS = 4
_CHECKING_STEP = 1e-4  # the first step of L-BFGS, as a fraction of a typical step
_ESCAPE = 4  # the penalty was too soft if the simplex violates a constraint by this many units
_NEAR = 1 / 16  # estimates of sizes hold within this fraction of each variable's size
_SAME_ROUNDINGS = 64  # two points within this many rounding errors count as the same


class Rounds(NamedTuple):
    """The state of `Constrained`. In each round SQP runs to its end, and then the simplex does."""

    phase: Integer  # SQP, CALIBRATION or SIMPLEX
    sqp: Iterate
    calibration: Calibration
    calibrated_at: Vector  # where the variables' sizes were last measured; NaN before that
    calibrations: Integer  # how often they have been measured
    simplex: Lane  # the lane of the unconstrained solver
    penalty: Penalty
    goal: Integer  # what the simplex minimizes: _LAGRANGIAN, _SQUARES or _LARGEST
    lowest: Array  # the constraints at the simplex's best point
    number: Integer  # the finished rounds that began with a feasible point
    margin: Scalar  # the difference in value within which the simplex's minimum counts as the same


class Constrained(Extension):
    """A local solver that alternates SQP with the unconstrained solver `simplex`."""

    simplex: Solver

    @property
    def _width(self) -> int:
        return self.simplex._width

    def _ticks_per_regroup(self, size: int) -> int:
        usual = super()._ticks_per_regroup(size)
        return min(usual, _TICKS_WITH_GRADIENTS) if self.traits.gradient else usual

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Rounds:
        model = Linear.unknown(x, len(self._is_equality))
        zeros = jnp.zeros_like(model.constraints)
        zero = jnp.zeros((), x.dtype)
        simplex = jax.eval_shape(lambda: nesting.begun(self.simplex, x, space))
        return Rounds(
            phase=jnp.asarray(SQP),
            sqp=sqp.begin(model, self.traits.gradient > 0),
            calibration=Calibration.of(model),
            calibrated_at=jnp.full_like(x, jnp.nan),
            calibrations=jnp.int32(0),
            simplex=jax.tree.map(jnp.zeros_like, simplex),  # until SQP has ended
            penalty=Penalty(zeros, zeros + 1, zero + 1),
            goal=jnp.asarray(_LAGRANGIAN),
            lowest=zeros,
            number=jnp.int32(0),
            margin=zero,
        )

    def _propose(self, lane: Lane, space: Space) -> Points:
        search = lane.search
        return lax.cond(
            search.phase == SIMPLEX,
            lambda: self.simplex._propose(search.simplex, search.sqp.model.local(space)),
            lambda: sqp.propose(search.sqp, space, self._width),
        )

    def _wanted(self, lane: Lane, space: Space) -> Integer | None:
        if self._width == 1:
            return None
        wanted = sqp.wanted(lane.search.sqp, space, self._width)
        return jnp.where(lane.search.phase == SIMPLEX, self._width, wanted)

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        def by_sqp(lane: Lane) -> Lane:
            live = lane.need == NEED_VALUES
            old = lane.search.sqp
            new, waits = sqp.absorb(old, told, space)
            return lane._replace(
                need=jnp.where(live & waits, NEED_REGROUP, lane.need),
                iterations=lane.iterations + (live & old.on_line & ~new.on_line).astype(np.int32),
                search=lane.search._replace(sqp=select(live, new, old)),
            )

        def by_simplex(lane: Lane) -> Lane:
            search = lane.search
            merits = self._merits(lane.search, told)
            found = Evaluation(merits, points=told.points)
            local = search.sqp.model.local(space)
            if self.traits.has_jacobian:
                found = found._replace(gradient=self._merit_gradients(search, told))
            simplex, lane = nesting.told(self.simplex, search.simplex, lane, found, local)
            gained = simplex.best_fun < search.simplex.best_fun
            lowest = jnp.where(gained, lowest_row(told.constraints, merits), search.lowest)
            return lane._replace(search=search._replace(simplex=simplex, lowest=lowest))

        return lax.cond(lane.search.phase == SIMPLEX, by_simplex, by_sqp, lane)

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        phases = self._after_sqp, self._after_calibration, self._after_simplex
        lane = lane._replace(need=jnp.asarray(NEED_VALUES))
        lane = lax.switch(lane.search.phase, phases, lane, space)
        is_far = (lane.best_fun < jnp.inf) & ran_away(lane.best_x, space)
        return lane.finish(is_far, code(Status.UNBOUNDED))

    def _outlook(self, lane: Lane, space: Space) -> Outlook:
        search = lane.search
        state = lane.search.sqp
        is_modelled = (state.updates > 2) & (state.step.share == 1)
        reduction = jnp.where(is_modelled, state.reduction, jnp.inf)
        margin = jnp.maximum(search.margin, self._margin(lane, space))
        outlook = Outlook(state.model.value, reduction, margin, search.phase == SIMPLEX)
        if not self.traits.has_jacobian:
            return outlook
        return outlook._replace(is_final=lane.status == code(Status.STALLED))

    def _merits(self, search: Rounds, told: Evaluation) -> Array:
        """Return the function that the simplex is minimizing, at each of the tick's points."""

        def merit(value: Scalar, constraints: Array) -> Scalar:
            broken = violations(constraints, self._is_equality)
            augmented = value + search.penalty.of(constraints, self._is_equality)
            squares = jnp.sum((broken / search.penalty.units) ** 2)
            violation = jnp.where(search.goal == _SQUARES, squares, broken.max())
            violation = jnp.where(value < jnp.inf, violation, jnp.inf)
            return jnp.where(search.goal == _LAGRANGIAN, augmented, violation)

        return jax.vmap(merit)(told.value, told.constraints)

    def _merit_gradients(self, search: Rounds, told: Evaluation) -> Points:
        """Return the gradient of the augmented Lagrangian at the tick's one point."""
        assert told.gradient is not None and told.constraint_gradients is not None
        prices = search.penalty.updated_multipliers(told.constraints[0], self._is_equality)
        return told.gradient + combined(prices, told.constraint_gradients[0])[None, :]

    def _margin(self, lane: Lane, space: Space) -> Scalar:
        """Return the uncertainty of the best value.

        It is the rounding error, plus what is gained by violating the constraints as far as is
        allowed.
        """
        search = lane.search
        value = jnp.where(lane.best_fun < jnp.inf, lane.best_fun, 0)
        model = search.sqp.model
        allowed = jnp.where(_is_near(lane.best_x, model, space), model.loose_tolerance(space), 0)
        allowed = allowed if space.ctol is None else jnp.maximum(allowed, space.ctol)
        prices = jnp.abs(jnp.where(search.phase == SIMPLEX, search.penalty.multipliers, 0))
        rounding = value_tolerance(value, jnp.inf, space, noise_slack(value))
        return rounding + 2 * jnp.sum(prices * allowed)

    def _after_sqp(self, lane: Lane, space: Space) -> Lane:
        """Regroup SQP and keep its point if that is best. If it has ended, begin the next phase."""
        state, ending = sqp.regroup(lane.search.sqp, self._is_equality, space)
        search = lane.search._replace(sqp=state)
        model = state.model
        is_in_doubt = differences.look_too_long(model, state.multipliers, space)
        calibrates = is_in_doubt & _may_calibrate(search, model, space)
        is_feasible = ending.is_feasible | (ending.is_nearly_feasible & ~calibrates)
        found = Best(model.x, jnp.where(is_feasible, model.value, jnp.inf), model.values)
        lane = lane._replace(search=search).keeping(found, self._is_equality)
        branches = (
            lambda lane: lane,
            lambda lane: lane._replace(search=_anew(lane.search, model, CALIBRATION)),
            lambda lane: self._to_simplex(lane, space),
        )
        phase = jnp.where(ending.is_over, jnp.where(calibrates, CALIBRATION, SIMPLEX), SQP)
        return lax.switch(phase, branches, lane)

    def _after_calibration(self, lane: Lane, space: Space) -> Lane:
        """Regroup the calibration, and go back to SQP once it is over."""
        search = lane.search
        state = lane.search.sqp
        calibration, probes, model, is_over = search.calibration.regroup(
            state.probes, state.model, self._is_equality, space
        )
        # The curvature and terms that SQP found over a typical step shrink with that step.
        kept = calibration.shrinkage(search.calibration) ** 2
        model = model._replace(nearby_terms=kept * model.nearby_terms)
        state = state._replace(model=model, probes=probes, curvature=kept * state.curvature)
        phase = jnp.where(is_over, SQP, CALIBRATION)
        return lane._replace(
            search=search._replace(phase=phase, sqp=state, calibration=calibration)
        )

    def _to_simplex(self, lane: Lane, space: Space) -> Lane:
        """Switch to the simplex at the best point, or end as `STALLED` if no goal is left.

        The simplex is begun by the next regroup, so that its beginning is compiled only once.
        """
        search = lane.search
        key = random.fold_in(lane.key, starts.INNER_LANE)
        goal = jnp.where(lane.best_fun < jnp.inf, _LAGRANGIAN, search.goal + 1)
        search = search._replace(
            phase=jnp.asarray(SIMPLEX),
            simplex=new_lane(lane.best_x, key, self.simplex._kept)._replace(
                search=search.simplex.search
            ),
            penalty=self._next_penalty(lane, space),
            goal=goal,
            lowest=jnp.zeros_like(search.lowest),
        )
        if self.traits.has_jacobian:
            search = search._replace(simplex=self._checking_descent(lane, space))
        lane = lane._replace(need=jnp.asarray(NEED_REGROUP), search=search)
        last_goal = _LAGRANGIAN if self.traits.has_jacobian else _LARGEST
        return lane.finish(goal > last_goal, code(Status.STALLED))

    def _checking_descent(self, lane: Lane, space: Space) -> Lane:
        """Return L-BFGS at the best point. SQP has all but converged, so its first step is tiny."""
        model = lane.search.sqp.model
        steps = model.typical_steps(space)
        yes = jnp.asarray(True)
        start = Start(lane.best_fun, _CHECKING_STEP * steps, None, steps, yes, yes)
        return nesting.set_out(self.simplex, lane.best_x, start, model.local(space), lane.key)

    def _next_penalty(self, lane: Lane, space: Space) -> Penalty:
        """Return the multipliers, units and penalty parameter for this round's simplex."""
        search = lane.search
        state = lane.search.sqp
        model = lane.search.sqp.model
        changes = model.changes(model.typical_steps(space))
        units = _or_one(jnp.fmax(changes[1:], _LEAST_UNIT * jnp.abs(model.constraints)))
        # Where `fun` has no slope, the penalty must still match its curvature. That is capped,
        # since the Hessian may come from wild multipliers, and too stiff a penalty jams the
        # simplex.
        curvature = jnp.minimum(state.curvature / 4, _MOST_CURVATURE * model.nearby_terms[0])
        stiffness = _or_one(jnp.fmax(changes[0], curvature))
        stiffness *= _FIRST_STIFFNESS * _STIFFENING ** search.number.astype(stiffness.dtype)
        is_best = model.value <= lane.best_fun + self._margin(lane, space)
        trusts_sqp = (state.is_stationary & is_best) | (search.number == 0)
        multipliers = jnp.where(trusts_sqp, state.multipliers, search.penalty.multipliers)
        return Penalty(jnp.where(jnp.isfinite(multipliers), multipliers, 0), units, stiffness)

    def _after_simplex(self, lane: Lane, space: Space) -> Lane:
        """Regroup the simplex. Once it is over, finish the search or begin another round.

        The search finishes with the simplex's status if its minimum matches the best feasible
        point.
        """
        search = lane.search
        is_equality = self._is_equality
        model = lane.search.sqp.model
        simplex = nesting.served(self.simplex, search.simplex, model.local(space))
        restores = search.goal != _LAGRANGIAN
        is_feasible = lane.best_fun < jnp.inf
        # Too soft a penalty lets the simplex leave the feasible region, and descend for ever.
        has_escaped = jnp.any(
            violations(search.lowest, is_equality) > _ESCAPE * search.penalty.units
        )
        has_ended = simplex.need == NEED_NOTHING
        is_over = fusion_barrier(has_ended | jnp.where(restores, is_feasible, has_escaped))

        margin = self._margin(lane, space) + self.simplex._outlook(simplex, space).margin
        gap = lane.best_fun - simplex.best_fun
        is_same = _is_same_point(simplex, lane, model, space)
        # The margin allows for much rounding, so a gap that needs most of it gets one more round.
        is_small = (-margin <= gap) & (
            gap <= margin * jnp.where(search.number > 0, 1, _FIRST_SHARE)
        )
        is_closed = has_ended & ~restores & (is_small | is_same)
        if self.traits.has_jacobian:
            # The point is refuted. L-BFGS may only creep from here, so the next stage takes over.
            is_over |= fusion_barrier((gap > margin) & ~is_same)
        # With `fun` the same everywhere, any feasible point is an answer.
        is_flat = simplex.status == code(Status.FLAT)
        status = jnp.where(is_flat, code(Status.CONVERGED), simplex.status)
        if np.count_nonzero(~is_equality) > 1:
            is_in_doubt = model.may_hide_a_conflict(is_equality, space)
            status = jnp.where(is_in_doubt, code(Status.STALLED), status)

        follows = jnp.where(restores, ~is_feasible, ~has_escaped & (gap > 0))
        model = model.moved(model.x, jnp.where(follows, simplex.best_x, lane.best_x), space)
        updated = search.penalty.updated_multipliers(search.lowest, is_equality)
        multipliers = jnp.where(restores | has_escaped, search.penalty.multipliers, updated)
        phase = jnp.where(_may_calibrate(search, model, space), CALIBRATION, SQP)
        search = search._replace(simplex=simplex, margin=margin)
        again = _anew(search, model, phase)._replace(
            penalty=search.penalty._replace(multipliers=multipliers),
            number=search.number + (~restores).astype(np.int32),
        )
        lane = lane._replace(
            need=jnp.where(is_over, NEED_VALUES, nesting.need_for(simplex)),
            search=select(is_over & ~is_closed, again._replace(margin=lane.search.margin), search),
            converged=is_closed & (status == code(Status.CONVERGED)),
            flat=simplex.flat,
        )
        most_rounds = 1 if self.traits.has_jacobian else _MOST_ROUNDS
        lane = lane.finish(is_over & (again.number >= most_rounds), code(Status.STALLED))
        return lane.finish(is_closed, status)


def _anew(search: Rounds, model: Linear, phase: Integer | np.int32) -> Rounds:
    """Return a state that begins `phase` at `model.x`, keeping the known sizes and curvature.

    It uses finite differences. Any gradients have had their turn, and may be why SQP fell short.
    """
    calibrates = jnp.asarray(phase == CALIBRATION)
    return search._replace(
        phase=jnp.asarray(phase),
        sqp=sqp.begin(model, False)._replace(curvature=search.sqp.curvature),
        calibration=Calibration.of(model),
        calibrated_at=jnp.where(calibrates, model.x, search.calibrated_at),
        calibrations=search.calibrations + calibrates.astype(np.int32),
    )


def _is_near(x: Vector, model: Linear, space: Space) -> Flag:
    """Return whether `x` is close enough to `model.x` for the estimates of sizes to hold."""
    return jnp.all(jnp.abs(x - model.x) <= _NEAR * model.sizes(space))


def _may_calibrate(search: Rounds, model: Linear, space: Space) -> Flag:
    """Return whether the sizes are yet to be measured near here, and a calibration is left."""
    is_known = _is_near(search.calibrated_at, model, space)
    return ~is_known & (search.calibrations < _MOST_CALIBRATIONS)


def _is_same_point(lowest: Lane, best: Lane, model: Linear, space: Space) -> Flag:
    """Return whether the best points of two lanes agree to within rounding.

    Where the minimum is 0, no gap between values is relatively small, so the points must decide.
    """
    x = best.best_x
    eps = float(jnp.finfo(best.best_x.dtype).eps)
    is_zero = jnp.abs(lowest.best_fun) <= 2 * jnp.abs(best.best_fun - lowest.best_fun)
    share = _SAME_ROUNDINGS * eps * jnp.where(is_zero, noise_slack(x) / 4, 1)
    sizes = jnp.maximum(jnp.abs(x), jnp.where(_is_near(x, model, space), model.sizes(space), 0))
    return jnp.all(jnp.abs(lowest.best_x - x) <= share * sizes)


def _or_one(size: Array) -> Array:
    """Return `size` where it is positive and finite, and 1 elsewhere."""
    return jnp.where((size > 0) & (size < jnp.inf), size, 1)
