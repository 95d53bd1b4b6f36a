"""L-BFGS with bounds as a solver, to run alone or as the local method of restarts."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from rpss_jax._base.algebra import relative
from rpss_jax._base.arrays import Flag, Points, Vector
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers.descent.tick import ran_away
from rpss_jax._solvers.lane import NEED_REGROUP, NEED_VALUES, Lane, Outlook, Start, code
from rpss_jax._solvers.quasi_newton import check
from rpss_jax._solvers.quasi_newton.check import DESCEND, PLATEAU, RETURN, Check
from rpss_jax._solvers.quasi_newton.step import Steps, stepped
from rpss_jax._solvers.solver import Solver
from rpss_jax._solvers.tolerances import value_margin
from rpss_jax._status import Status

# The ticks between regroups: `_SHORT_WAIT` in up to this many variables, and `_LONG_WAIT` in more.
# Only the check needs a regroup, and a long descent can afford to wait longer for one.
_FEW_VARIABLES = 16
_SHORT_WAIT = 6
_LONG_WAIT = 12
# The regroup that follows each phase, in the order of the phases' numbers.
_NEXT = (
    check.opened,
    check.begin,
    check.after_near,
    check.after_far,
    check.after_return,
    check.after_plateau,
)


class Search(NamedTuple):
    """The state of one L-BFGS search."""

    steps: Steps
    check: Check
    confirms: Flag  # whether a failed check is conclusive, rather than only the end of one restart


class QuasiNewton(Solver):
    """The solver that alternates the L-BFGS iteration of `step` with the tests of `check`."""

    # Whether a later stage takes over where the check fails. This one then ends as `STALLED` rather
    # than `BAD_GRADIENT`.
    hands_over: bool = dataclasses.field(default=False, metadata={"static": True})

    _regroups = True

    @property
    def _width(self) -> int:
        return 1

    def _ticks_per_regroup(self, size: int) -> int:
        return _SHORT_WAIT if size <= _FEW_VARIABLES else _LONG_WAIT

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Search:
        steps = Steps.at(x, space.steps_at(x), jnp.ones((), x.dtype))
        return Search(steps, Check.at(steps), jnp.asarray(True))

    def _set_out(self, lane: Lane, start: Start, space: Space) -> Lane:
        # The units have the proportions of the first steps, and none is below a typical step.
        first = jnp.abs(start.steps)
        reach = 1 / jnp.max(relative(start.scale, first))
        steps = Steps.at(lane.best_x, relative(first, reach), reach)
        search = Search(steps, Check.at(steps), start.confirms)
        return lane._replace(need=jnp.asarray(NEED_VALUES), search=search)

    def _propose(self, lane: Lane, space: Space) -> Points:
        return lane.search.steps.trial(space)[None, :]

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        assert told.gradient is not None
        old, checking, confirms = lane.search
        live = lane.need == NEED_VALUES
        x = old.trial(space)
        steps, is_over = stepped(old, x, told.value[0], told.gradient[0], live, space)
        descends = live & (checking.phase == DESCEND)
        returns = live & (checking.phase == RETURN)
        ticks = checking.ticks + descends.astype(np.int32) - returns.astype(np.int32)
        waits = is_over | (live & ~descends & ~(returns & (ticks > 0)))
        return lane._replace(
            need=jnp.where(waits, NEED_REGROUP, lane.need),
            iterations=lane.iterations + (descends & ~steps.is_rejected).astype(np.int32),
            search=Search(steps, checking._replace(ticks=ticks), confirms),
        )

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        """Advance the check by one phase, and set the status if the search has ended."""
        old = lane.search
        known = lane._replace(search=None)
        branches = [functools.partial(each, lane=known, space=space) for each in _NEXT]
        steps, checking, converged = lax.switch(old.check.phase, branches, old.steps, old.check)
        flat = checking.unfelt & checking.is_flat & (checking.phase == PLATEAU)
        is_flat = jnp.all(flat | (steps.unit == 0)) & (lane.best_fun == steps.height)
        is_far = (old.check.phase == DESCEND) & ran_away(old.steps.here.x, space)
        # The derivative-free descent sees further into a plateau, and into a valley that rounding
        # hides. If it will not take over, a value that is negligible beside the total decrease has
        # to pass for a minimum.
        size = jnp.abs(lane.best_fun)
        eps = float(jnp.finfo(lane.best_fun.dtype).eps)
        is_negligible = (size <= eps * (steps.height - lane.best_fun)) & (not self.hands_over)
        is_doubtful = ~(checking.is_sure | is_negligible)
        lane = lane._replace(
            need=jnp.asarray(NEED_VALUES),
            converged=converged & ~is_doubtful & ~is_flat,
            flat=flat,
            search=old._replace(steps=steps, check=checking),
        )
        failure = Status.STALLED if self.hands_over else Status.BAD_GRADIENT
        lane = lane.finish(converged, code(Status.CONVERGED))
        lane = lane.finish(checking.has_failed | (converged & is_doubtful), code(failure))
        lane = lane.finish(converged & is_flat, code(failure if self.hands_over else Status.FLAT))
        return lane.finish(is_far, code(Status.UNBOUNDED))

    def _outlook(self, lane: Lane, space: Space) -> Outlook:
        steps, checking, confirms = lane.search
        moves_all = jnp.all((steps.unit > 0) | ~space.free)
        return Outlook(
            value=lane.best_fun,
            reduction=steps.reduction,
            margin=value_margin(lane.best_fun, space),
            is_checking=checking.phase > DESCEND,
            is_conclusive=moves_all & (confirms | ~checking.has_failed),
            is_final=checking.has_failed & self.hands_over,
        )
