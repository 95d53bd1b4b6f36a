"""Gauss-Newton steps wherever "pss" or "rpss" would descend, and the simplex where they fail."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from rpss_jax._base.shapes import Flag, Integer, Points, Vector
from rpss_jax._base.trees import select
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers.descent.tolerances import noise_slack, value_tolerance
from rpss_jax._solvers.fitting.gauss_newton import Attempts, GaussNewton
from rpss_jax._solvers.lane import NEED_NOTHING, NEED_REGROUP, NEED_RESTART, NEED_VALUES, Lane, code
from rpss_jax._solvers.logarithmic import Logarithmic
from rpss_jax._solvers.pss import PSS
from rpss_jax._solvers.restarts.scheduler import CONFIRM
from rpss_jax._solvers.restarts.state import DESCEND, Verdict
from rpss_jax._solvers.solver import Solver
from rpss_jax._solvers.traits import Traits
from rpss_jax._status import Status


class Search(NamedTuple):
    is_simplex: Flag  # whether the method itself is at work
    attempts: Attempts
    inner: Any  # the method's own search


class _Fitting(Solver):
    steps: GaussNewton
    method: PSS  # as wide as `steps`

    _regroups = True

    @property
    def _width(self) -> int:
        return self.steps._width

    @property
    def _notes(self) -> int:
        return self.steps._notes

    def _adapted(self, traits: Traits) -> Solver:
        return Logarithmic(inner=self)  # a fit has no other trait

    def _ticks_per_regroup(self, size: int) -> int:
        return self.method._ticks_per_regroup(size)

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Search:
        attempts, inner = (each._begin(x, space, persist) for each in (self.steps, self.method))
        return Search(jnp.asarray(self._restarts), attempts, inner)

    def _propose(self, lane: Lane, space: Space) -> Points:
        return lax.cond(
            lane.search.is_simplex,
            lambda: self.method._propose(_inner(lane), space),
            lambda: self.steps._propose(_newton(lane), space),
        )

    def _wanted(self, lane: Lane, space: Space) -> Integer | None:
        wanted = self.steps._wanted(_newton(lane), space)
        return None if wanted is None else jnp.where(lane.search.is_simplex, self._width, wanted)

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        def by_simplex(lane: Lane) -> Lane:
            return _joined(self.method._absorb(_inner(lane), told, space), lane)

        def by_newton(lane: Lane) -> Lane:
            stepped = self.steps._absorb(_newton(lane), told, space)
            search = lane.search._replace(attempts=stepped.search)
            ended = (lane.need == NEED_VALUES) & (stepped.need == NEED_NOTHING)
            return self._after_step(lane, stepped._replace(search=search), ended, space)

        return lax.cond(lane.search.is_simplex, by_simplex, by_newton, lane)

    def _after_step(self, before: Lane, lane: Lane, ended: Flag, space: Space) -> Lane:
        raise NotImplementedError


class GlobalFit(_Fitting):
    """A best point on which the model did not converge is left to the restart that confirms."""

    _restarts = True
    _shares = True

    def _after_step(self, before: Lane, lane: Lane, ended: Flag, space: Space) -> Lane:
        search, live = lane.search, before.need == NEED_VALUES
        inner, value = search.inner, search.attempts.newton.model.value
        judges = ended & (lane.status == code(Status.CONVERGED))
        margin = value_tolerance(value, jnp.inf, space, noise_slack(value))
        floor = jnp.minimum(value, lane.best_fun) - margin
        cost = inner.scheduler.cost + jnp.where(live, self._width, 0)
        inner = inner._replace(
            scheduler=inner.scheduler._replace(cost=cost),
            verdict=select(judges, Verdict(lane.status, floor), inner.verdict),
        )
        return lane._replace(
            need=jnp.where(ended, NEED_RESTART, lane.need),
            status=before.status,
            converged=judges | (before.converged & (lane.best_fun >= inner.verdict.floor)),
            flat=lane.flat & ~judges,
            notes=before.notes,  # they may be of another minimum, as low as the best
            search=search._replace(inner=inner),
        )

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        return _joined(self.method._regroup(_inner(lane), space), lane)

    def _restart(self, lane: Lane, space: Space) -> Lane:
        lane = _joined(self.method._restart(_inner(lane), space), lane)
        search, inner = lane.search, lane.search.inner
        descends = (inner.stage == DESCEND) & (lane.need == NEED_REGROUP)
        steps = descends & (inner.scheduler.kind != CONFIRM)
        x = space.to_user(inner.descent.simplex.origin)
        search = search._replace(
            is_simplex=~steps, attempts=self.steps._begin(x, space, inner.persist)
        )
        return lane._replace(need=jnp.where(steps, NEED_VALUES, lane.need), search=search)


def for_residuals(
    method: Solver, variables: int, jacobian: bool, frugal: bool
) -> tuple[Solver, ...]:
    """The stages of `method`, with Gauss-Newton steps. The paper's methods see only the sum."""
    if not isinstance(method, PSS) or not method.model:
        return (method,)
    steps = GaussNewton(
        variables=variables,
        jacobian=jacobian,
        frugal=frugal and not jacobian,
        retries=not method._restarts,
    )
    method = dataclasses.replace(method, candidates=steps._width)
    return (GlobalFit(steps=steps, method=method),) if method._restarts else (steps, method)


def _inner(lane: Lane) -> Lane:
    return lane._replace(search=lane.search.inner)


def _newton(lane: Lane) -> Lane:
    return lane._replace(search=lane.search.attempts)


def _joined(inner: Lane, lane: Lane) -> Lane:
    return inner._replace(search=lane.search._replace(inner=inner.search))
