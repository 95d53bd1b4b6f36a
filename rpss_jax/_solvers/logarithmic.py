"""Any solver, on the logarithms of some variables. The lane's best point keeps the user's units."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from rpss_jax._base.shapes import Flag, Integer, Points, Vector
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers.lane import NEED_VALUES, Lane, Outlook, code
from rpss_jax._solvers.nesting import Wrapper
from rpss_jax._solvers.solver import Solver
from rpss_jax._status import Status


class Logarithmic(Wrapper):
    inner: Solver
    constrained: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def _inner(self) -> Solver:
        return self.inner

    @property
    def _restarts(self) -> bool:
        return self.inner._restarts

    @property
    def _shares(self) -> bool:
        return self.inner._shares

    @property
    def _begins_again(self) -> bool:
        return self.inner._begins_again

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Any:
        return self.inner._begin(space.encoded(x), space.searched, persist)

    def _propose(self, lane: Lane, space: Space) -> Points:
        seen = _encoded(lane, space)
        points = self.inner._propose(seen, space.searched)
        # So the start itself is evaluated, rather than the exponential of its logarithm.
        return jnp.where(
            points == seen.best_x[None, :], lane.best_x[None, :], space.decoded(points)
        )

    def _wanted(self, lane: Lane, space: Space) -> Integer | None:
        return self.inner._wanted(lane, space.searched)

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        assert told.points is not None
        growth = jnp.where(space.log[None, :], told.points, 1)
        if told.jacobian is not None:
            told = told._replace(jacobian=told.jacobian * growth[:, :, None])
        if told.gradient is not None:
            told = told._replace(gradient=told.gradient * growth)
        if (rows := told.constraint_gradients) is not None:
            told = told._replace(constraint_gradients=rows * growth[:, None, :])
        assert told.points is not None
        told = told._replace(points=space.encoded(told.points))
        after = self._back(
            self.inner._absorb(_encoded(lane, space), told, space.searched), lane, space
        )
        return after.finish(
            (lane.need == NEED_VALUES) & ran_away(lane.best_x, space), code(Status.UNBOUNDED)
        )

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        return self._back(self.inner._regroup(_encoded(lane, space), space.searched), lane, space)

    def _restart(self, lane: Lane, space: Space) -> Lane:
        return self._back(self.inner._restart(_encoded(lane, space), space.searched), lane, space)

    def _outlook(self, lane: Lane, space: Space) -> Outlook:
        return self.inner._outlook(_encoded(lane, space), space.searched)

    def _back(self, seen: Lane, before: Lane, space: Space) -> Lane:
        x = before.best_x
        if self.constrained:  # the inner solver may have found a feasible point among its own
            x = jnp.where(seen.best_fun < before.best_fun, space.decoded(seen.best_x), x)
        return seen._replace(best_x=x, leader_x=before.leader_x)


def ran_away(x: Vector, space: Space) -> Flag:
    """Whether a logarithm has gone as far as the dtype lets it, with no bound to stop it."""
    limits = jnp.finfo(x.dtype)
    is_small = (x <= limits.tiny) & (space.lower == -jnp.inf)
    return jnp.any(space.log & (is_small | ((x >= limits.max / 2) & (space.upper == jnp.inf))))


def _encoded(lane: Lane, space: Space) -> Lane:
    return lane._replace(best_x=space.encoded(lane.best_x), leader_x=space.encoded(lane.leader_x))
