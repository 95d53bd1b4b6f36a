"""Gauss-Newton steps wherever "pss" or "rpss" would descend, and the simplex where they fail."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp

from rpss_jax._base.arrays import Flag, Integer, Points, Scalar, Vector
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers.fitting.gauss_newton import GaussNewton
from rpss_jax._solvers.fitting.restartable import RestartableFit
from rpss_jax._solvers.lane import NEED_VALUES, Lane, code
from rpss_jax._solvers.nesting import Logarithmic, Wrapper
from rpss_jax._solvers.one_stage import LevenbergMarquardt
from rpss_jax._solvers.pss import PSS
from rpss_jax._solvers.rpss import RPSS
from rpss_jax._solvers.solver import Solver, Traits
from rpss_jax._status import Status

# The simplex as a fit's second stage. It gives up on a fit that is going nowhere.


# Times n (n + 1), by the bytes in a number: the evaluations in which the sum must fall by `_GAIN`.
# A verdict on a dose-response curve takes fewer in all but about 3 in 1,000.
_PATIENCE = {4: 180, 8: 2000}
_MOST_PATIENCE = 2**30
_GAIN = 0.01  # of the sum


class Search(NamedTuple):
    simplex: Any
    value: Scalar  # at the last gain that counted
    idle: Integer  # evaluations since then


class Impatient(Wrapper):
    simplex: Solver

    @property
    def _inner(self) -> Solver:
        return self.simplex

    def _adapted(self, traits: Traits) -> Solver:
        return Logarithmic(inner=self)  # a fit has no other trait

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Search:
        unknown = jnp.full((), jnp.inf, x.dtype)
        return Search(self.simplex._begin(x, space, persist), unknown, jnp.int32(0))

    def _propose(self, lane: Lane, space: Space) -> Points:
        return self.simplex._propose(lane._replace(search=lane.search.simplex), space)

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        search, size, live = lane.search, lane.best_x.size, lane.need == NEED_VALUES
        gains = live & (lane.best_fun < (1 - _GAIN) * search.value)
        idle = jnp.where(gains, 0, search.idle + jnp.where(live, self._width, jnp.int32(0)))
        lane = self.simplex._absorb(lane._replace(search=search.simplex), told, space)
        search = Search(lane.search, jnp.where(gains, lane.best_fun, search.value), idle)
        patience = min(_PATIENCE[lane.best_x.dtype.itemsize] * size * (size + 1), _MOST_PATIENCE)
        return lane._replace(search=search).finish(live & (idle > patience), code(Status.RUNAWAY))

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        after = self.simplex._regroup(lane._replace(search=lane.search.simplex), space)
        return after._replace(search=lane.search._replace(simplex=after.search))


def for_residuals(
    method: Solver, variables: int, jacobian: bool, frugal: bool, precision: float
) -> tuple[Solver, ...]:
    """The stages of `method`, with Gauss-Newton steps. The paper's methods see only the sum."""
    is_alone = isinstance(method, LevenbergMarquardt)
    if not (is_alone or (isinstance(method, PSS) and method.model)):
        return (method,)
    steps = GaussNewton(
        variables=variables,
        jacobian=jacobian,
        frugal=frugal and not jacobian,
        retries=not isinstance(method, RPSS),
        precision=precision,
    )
    if not isinstance(method, PSS):
        return (steps,)
    if isinstance(method, RPSS):
        return (method._around(RestartableFit(steps=steps, simplex=method._descent(steps._width))),)
    return steps, Impatient(simplex=dataclasses.replace(method, candidates=steps._width))
