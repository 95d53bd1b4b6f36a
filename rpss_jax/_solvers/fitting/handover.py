"""Gauss-Newton steps wherever "pss" or "rpss" would descend, and the simplex where they fail."""

import dataclasses

from rpss_jax._solvers.fitting.gauss_newton import GaussNewton
from rpss_jax._solvers.fitting.impatient import Impatient
from rpss_jax._solvers.fitting.restartable import RestartableFit
from rpss_jax._solvers.one_stage import LevenbergMarquardt
from rpss_jax._solvers.pss import PSS
from rpss_jax._solvers.rpss import RPSS
from rpss_jax._solvers.solver import Solver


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
