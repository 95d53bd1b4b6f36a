"""The local method that restarts use in a fit: Gauss-Newton steps, and the simplex to confirm.

If the steps did not converge at the best point, the confirming restart runs the simplex there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from rpss_jax._base.arrays import Flag, Integer, Points, PyTree, Vector, select
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers.fitting.gauss_newton import Attempts, GaussNewton
from rpss_jax._solvers.lane import NEED_VALUES, Lane, Outlook, Start
from rpss_jax._solvers.nesting import Wrapper
from rpss_jax._solvers.solver import Solver

_ROUNDINGS = 4  # residuals within this many rounding errors of their terms cannot be improved


class Search(NamedTuple):
    """The state of `RestartableFit`."""

    confirms: Flag  # whether this is a confirming restart, which runs the simplex
    steps: Attempts  # the state of the Gauss-Newton steps
    simplex: PyTree  # the state of the simplex


class RestartableFit(Wrapper):
    """A local method that runs `simplex` in a confirming restart, and `steps` in any other."""

    steps: GaussNewton
    simplex: Solver  # must propose as many points per tick as `steps`

    @property
    def _inner(self) -> Solver:
        return self.steps

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Search:
        searches = (each._begin(x, space, persist) for each in (self.steps, self.simplex))
        return Search(jnp.asarray(False), *searches)

    def _set_out(self, lane: Lane, start: Start, space: Space) -> Lane:
        steps, simplex = (each._set_out(lane, start, space) for each in (self.steps, self.simplex))
        search = Search(start.confirms, steps.search, simplex.search)
        return select(
            start.confirms, simplex._replace(search=search), steps._replace(search=search)
        )

    def _propose(self, lane: Lane, space: Space) -> Points:
        return lax.cond(
            lane.search.confirms,
            lambda: self.simplex._propose(_of("simplex", lane), space),
            lambda: self.steps._propose(_of("steps", lane), space),
        )

    def _wanted(self, lane: Lane, space: Space) -> Integer | None:
        wanted = self.steps._wanted(_of("steps", lane), space)
        return None if wanted is None else jnp.where(lane.search.confirms, self._width, wanted)

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        # A lane that is waiting takes the simplex's branch, which is the cheaper one.
        return lax.cond(
            lane.search.confirms | (lane.need != NEED_VALUES),
            lambda: _through("simplex", self.simplex._absorb, lane, told, space),
            lambda: _through("steps", self.steps._absorb, lane, told, space),
        )

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        return _through("simplex", self.simplex._regroup, lane, space)

    def _outlook(self, lane: Lane, space: Space) -> Outlook:
        newton = lane.search.steps.newton
        is_exact = jnp.sqrt(lane.best_fun) <= _ROUNDINGS * newton.eps * newton.terms
        simplex = self.simplex._outlook(_of("simplex", lane), space)
        steps = self.steps._outlook(_of("steps", lane), space)._replace(
            is_conclusive=lane.converged, is_final=lane.converged & is_exact
        )
        return select(lane.search.confirms, simplex._replace(spread=None), steps)


def _of(part: str, lane: Lane) -> Lane:
    """Return the lane as one inner solver sees it, with the field `part` as its whole state."""
    return lane._replace(search=getattr(lane.search, part))


def _through(part: str, step: Callable[..., Lane], lane: Lane, *given: Any) -> Lane:
    """Apply an inner solver's `step` to the field `part` of the lane's state."""
    after = step(_of(part, lane), *given)
    return after._replace(search=lane.search._replace(**{part: after.search}))
