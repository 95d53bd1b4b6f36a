"""The tools for solvers that run other solvers.

An outer solver gives the inner one a lane of its own, with its own best point. The functions here
begin and advance that inner lane. `Logarithmic` needs no second lane: it only changes the variables
that the inner solver sees.
"""

import abc
import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base import random
from rpss_jax._base.arrays import Flag, Integer, Points, Vector
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers import starts
from rpss_jax._solvers.lane import (
    NEED_BEGIN,
    NEED_NOTHING,
    NEED_REGROUP,
    NEED_VALUES,
    Kept,
    Lane,
    Outlook,
    Start,
    code,
    new_lane,
    tell_lane,
)
from rpss_jax._solvers.solver import Solver, Traits, begin_lane
from rpss_jax._status import Status


class Wrapper(Solver):
    """A solver around another, from which it takes its width, kept fields and regroup interval."""

    _regroups = True

    @property
    @abc.abstractmethod
    def _inner(self) -> Solver: ...

    @property
    def _width(self) -> int:
        return self._inner._width

    @property
    def _kept(self) -> Kept:
        return self._inner._kept

    def _ticks_per_regroup(self, size: int) -> int:
        return self._inner._ticks_per_regroup(size)


class Extension(Solver):
    """A base class for solvers whose problems may have constraints."""

    traits: Traits = dataclasses.field(metadata={"static": True})

    _regroups = True

    @property
    def _is_equality(self) -> np.ndarray:
        return self.traits.is_equality

    @property
    def _is_constrained(self) -> bool:
        return self.traits.is_constrained

    @property
    def _kept(self) -> Kept:
        return Kept(values=1 + len(self._is_equality) if self._is_constrained else 0)

    def _adopting(self, lane: Lane, inner: Lane) -> Lane:
        """Return `lane` with the `inner` lane's best point, if that is better under constraints.

        In a regroup, an inner search may find that one of its points is feasible after all.
        """
        return lane.keeping(inner.best, self._is_equality) if self._is_constrained else lane


def begun(solver: Solver, x: Vector, space: Space, key: Array | None = None) -> Lane:
    """Return a new inner lane at `x`, whose random key is derived from the outer `key`."""
    inner_key = np.uint32(0) if key is None else random.fold_in(key, starts.INNER_LANE)
    lane = new_lane(x, jnp.asarray(inner_key), solver._kept)
    return begin_lane(solver, lane, space, jnp.asarray(False))


def set_out(solver: Solver, x: Vector, start: Start, space: Space, key: Array) -> Lane:
    """Return a new inner lane at `x` for a restart, which the solver may set up from `start`."""
    lane = new_lane(x, random.fold_in(key, starts.INNER_LANE), solver._kept)
    return solver._set_out(lane, start, space)


def told(
    solver: Solver,
    inner: Lane,
    outer: Lane,
    found: Evaluation,
    space: Space,
    is_its_turn: Flag | bool = True,
) -> tuple[Lane, Lane]:
    """Pass a tick's evaluations to the `inner` lane, and return the inner and the outer lane.

    When the inner lane needs anything but more values, the outer one asks for a regroup. The inner
    lane's iterations are moved to the outer one's count.
    """
    assert found.points is not None
    live = is_its_turn & (outer.need == NEED_VALUES)
    wanted = np.ones(len(found.points), bool)
    masked = inner._replace(need=jnp.where(live, inner.need, NEED_NOTHING))
    new = tell_lane(solver, masked, found.points, jnp.asarray(wanted), found, space)
    outer = outer._replace(
        need=jnp.where(live & (new.need != NEED_VALUES), NEED_REGROUP, outer.need),
        iterations=outer.iterations + new.iterations,
    )
    need = jnp.where(live, new.need, inner.need)
    return new._replace(need=need, iterations=jnp.zeros_like(new.iterations)), outer


def served(solver: Solver, inner: Lane, space: Space) -> Lane:
    """Return the `inner` lane after any regroup or new beginning that it needs."""
    inner = lax.cond(
        inner.need == NEED_REGROUP, solver._regroup, lambda lane, _: lane, inner, space
    )

    def begin(lane: Lane, space: Space) -> Lane:
        return begin_lane(solver, lane, space, jnp.asarray(False))

    if solver._begins_again:
        inner = lax.cond(inner.need == NEED_BEGIN, begin, lambda lane, _: lane, inner, space)
    return inner


def need_for(inner: Lane) -> Integer:
    """Return what the outer lane must ask for, so that the `inner` one can go on."""
    return jnp.where(inner.need == NEED_VALUES, NEED_VALUES, NEED_REGROUP)


def wanted(solver: Solver, inner: Lane, space: Space) -> Integer:
    """Return how many of this tick's points the `inner` lane needs evaluated."""
    most = solver._wanted(inner, space)
    return jnp.int32(solver._width) if most is None else most


class Logarithmic(Wrapper):
    """A wrapper that runs any solver on the logarithms of some variables.

    The lane's best point stays in the user's units.
    """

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
        # Evaluate the start itself, rather than the rounded exponential of its logarithm.
        return jnp.where(
            points == seen.best_x[None, :], lane.best_x[None, :], space.decoded(points)
        )

    def _wanted(self, lane: Lane, space: Space) -> Integer | None:
        return self.inner._wanted(lane, space.searched)

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        """Convert the points and derivatives to logarithmic variables, and pass them on."""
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
        """Return the inner solver's lane `seen` with its points in the user's units again."""
        x = before.best_x
        if self.constrained:  # the inner solver may have found a feasible point among its own
            x = jnp.where(seen.best_fun < before.best_fun, space.decoded(seen.best_x), x)
        return seen._replace(best_x=x, leader_x=before.leader_x)


def ran_away(x: Vector, space: Space) -> Flag:
    """Return whether a logarithmic variable has reached the dtype's limit, with no bound there."""
    limits = jnp.finfo(x.dtype)
    is_small = (x <= limits.tiny) & (space.lower == -jnp.inf)
    return jnp.any(space.log & (is_small | ((x >= limits.max / 2) & (space.upper == jnp.inf))))


def _encoded(lane: Lane, space: Space) -> Lane:
    """Return the lane with its best and leader points in the inner solver's variables."""
    return lane._replace(best_x=space.encoded(lane.best_x), leader_x=space.encoded(lane.leader_x))
