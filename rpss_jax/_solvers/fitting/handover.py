"""The stages of a least-squares fit: Gauss-Newton steps first, and the simplex where they fail.

The steps replace the descents of "pss" and "rpss". As the second stage of "pss", the simplex is
wrapped so that it gives up on a fit that makes no progress.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from rpss_jax._base.arrays import Flag, Integer, Points, PyTree, Scalar, Vector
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

# The sum of squares must fall by `_GAIN` within this many times n (n + 1) evaluations. The key is
# the dtype's size in bytes. All but about 3 in 1,000 dose-response curves terminate in fewer
# evaluations than that in total.
_PATIENCE = {4: 180, 8: 2000}
_MOST_PATIENCE = 2**30  # a cap on those evaluations, to fit in an int32
_GAIN = 0.01  # the fraction of the sum of squares that counts as progress


class Search(NamedTuple):
    """The state of `Impatient`."""

    simplex: PyTree  # the wrapped solver's state
    value: Scalar  # the sum of squares when it last fell by `_GAIN`
    idle: Integer  # the evaluations since then


class Impatient(Wrapper):
    """A simplex search that ends as `RUNAWAY` if the sum of squares stops falling for too long."""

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
        search = lane.search
        size = lane.best_x.size
        live = lane.need == NEED_VALUES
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
    """Return the solver stages that run `method` on a sum of squares.

    Args:
        method: The method that the user chose.
        variables: The number of variables.
        jacobian: Whether evaluations include the Jacobian of the residuals.
        frugal: Whether to skip the finite differences at trials that are likely to be rejected.
        precision: The ε of any arithmetic in `fun` that is coarser than its dtype.

    Returns:
        The solvers to run in turn. A method that has no use for Gauss-Newton steps, such as the
        paper's, is returned as it is and sees only the sum.
    """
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
