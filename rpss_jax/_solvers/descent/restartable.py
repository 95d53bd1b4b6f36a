"""The descent as a local method for the driver of restarts, which supplies its first simplex."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rpss_jax._base.algebra import norm, relative
from rpss_jax._base.arrays import Flag, Numeric, Points, Vector
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers.descent import crawl, start, survey, tick
from rpss_jax._solvers.descent.state import (
    CHECK,
    CRAWL,
    SURVEY,
    Context,
    Descent,
    in_first_rows,
    known,
)
from rpss_jax._solvers.descent.tick import regroup
from rpss_jax._solvers.lane import NEED_REGROUP, NEED_VALUES, Lane, Outlook, Start, code
from rpss_jax._solvers.solver import Solver
from rpss_jax._status import Status

# A simplex search counts as slow after this many ticks, plus `_SLOW_PER_VARIABLE` for each
# variable.
_SLOW_CRAWL = 150
_SLOW_PER_VARIABLE = 10


class Search(NamedTuple):
    """The state of one restarted descent."""

    descent: Descent
    is_careful: Flag  # whether it spends evaluations on learning scales and estimating noise


class Restartable(Solver):
    """The derivative-free descent in the form that restarts use. It has the settings of `PSS`.

    After a regroup, its lane's best point is the simplex's origin, which need not be the lowest
    point that it has evaluated.
    """

    candidates: int = dataclasses.field(metadata={"static": True})
    jitter: Numeric
    model: bool = dataclasses.field(metadata={"static": True})

    _regroups = True

    @property
    def _width(self) -> int:
        return self.candidates

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Search:
        """Return a placeholder state of the right shapes. `_set_out` builds the real one."""
        unknown = jnp.full((), jnp.inf, x.dtype)
        steps = jnp.ones_like(x)
        descent = start.begin(x, unknown, steps, steps, self.candidates, survey.MOST_PAUSES)
        return Search(descent, jnp.asarray(True))

    def _set_out(self, lane: Lane, given: Start, space: Space) -> Lane:
        """Return the lane at the start of a descent, with the `given` steps as its simplex."""
        x = space.from_user(lane.best_x)
        value = known(given.value)
        descent = start.begin(
            x, value, given.steps, given.scale, self.candidates, survey.MOST_PAUSES
        )
        if given.edges is not None:
            edges = in_first_rows(given.edges, given.steps != 0)
            descent = descent._replace(simplex=descent.simplex._replace(edges=edges))
        # The first simplex search follows no survey, so it must not count as a fruitless one.
        descent = descent._replace(survey=descent.survey._replace(fruitless=jnp.int32(-1)))
        search = Search(descent, given.is_careful)
        return lane._replace(need=jnp.asarray(NEED_REGROUP), best_fun=given.value, search=search)

    def _propose(self, lane: Lane, space: Space) -> Points:
        descent = lane.search.descent
        return space.to_user(tick.propose(descent, crawl.trials(descent, lane.key, self.jitter)))

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        search = lane.search
        live = lane.need == NEED_VALUES
        tried = crawl.trials(search.descent, lane.key, self.jitter)
        lane = tick.absorb(search.descent, tried, told.value, live, hasty=False).into(lane)
        return lane._replace(search=search._replace(descent=lane.search))

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        search = lane.search
        context = Context(space, lane.key, self._pause(space), self.model, search.is_careful)
        descent, status = regroup(search.descent, context)
        lowest = descent.lowest
        lane = lane._replace(
            need=jnp.asarray(NEED_VALUES),
            best_x=space.to_user(descent.simplex.origin),
            best_fun=jnp.where(lowest < jnp.finfo(lowest.dtype).max, lowest, jnp.inf),
            flat=descent.survey.flat,
            search=search._replace(descent=descent),
        )
        return lane.finish(status != code(Status.RUNNING), status)

    def _outlook(self, lane: Lane, space: Space) -> Outlook:
        descent = lane.search.descent
        simplex = descent.simplex
        scale = descent.scale
        moves_all = descent.moves_all(space)
        is_surveying = (descent.phase == SURVEY) & (descent.survey.fruitless >= 0)
        pauses = (_SLOW_CRAWL + _SLOW_PER_VARIABLE * scale.size) // self._pause(space)
        length = norm(relative(simplex.edges, scale[None, :]))
        return Outlook(
            value=descent.lowest,
            reduction=descent.model.reduction,
            margin=descent.margin(space),
            is_checking=is_surveying | (descent.phase == CHECK),
            is_surveying=is_surveying,
            is_conclusive=moves_all,
            is_slow=(descent.phase == CRAWL)
            & (descent.stall.pauses >= np.int32(pauses))
            & moves_all,
            spread=scale * length / jnp.sqrt(simplex.size.astype(scale.dtype)),
        )

    def _pause(self, space: Space) -> int:
        """Return the number of ticks between two pauses of the simplex search."""
        return 2 * self._ticks_per_regroup(space.scale.size)
