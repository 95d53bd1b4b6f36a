"""Collect the auxiliary output that `fun` returns at the answer, for `has_aux=True`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._problem.batch import Batch
from rpss_jax._problem.host_objective import HostObjective
from rpss_jax._problem.layout import is_numeric
from rpss_jax._problem.objective import Objective
from rpss_jax._result import Result, charged
from rpss_jax._run.jobs import by_slices


def with_aux(flat: Result, batch: Batch, batched: bool) -> tuple[Result, Any]:
    """Return `flat` with any extra evaluations counted, and the auxiliary output at its `x`.

    The output has a leading axis of problems only if the call is `batched`.
    """
    objective = batch.objective
    if isinstance(objective, HostObjective):
        found, spent = _on_host(objective, flat.x)
        return charged(flat, spent), jax.tree.map(_stacked, *found) if batched else found[0]
    assert objective.aux is not None
    arrays = iter(by_slices(functools.partial(_of_all, objective), batch, flat.x))
    leaves = [
        (next(arrays) if batched else next(arrays)[0]) if other is None else other
        for other in objective.aux.others
    ]
    return charged(flat, np.ones(len(flat.x), int)), objective.aux.structure.unflatten(leaves)


@functools.partial(jax.jit, static_argnums=0)
def _of_all(objective: Objective, x: Array, operands: tuple) -> list[Array]:
    """Return the array leaves of the auxiliary output at each problem's `x`."""

    def of_one(problem: Array) -> list[Array]:
        assert objective.aux is not None
        own = objective.of_problem(operands, problem)
        return objective.apply(objective.aux.jaxpr, x[problem], own)

    return objective.map(of_one, jnp.arange(len(x), dtype=np.int32), calls=1)


def _on_host(objective: HostObjective, x: np.ndarray) -> tuple[list, np.ndarray]:
    """Return each problem's auxiliary output, and which problems had to be evaluated again.

    The output was normally kept when the search evaluated the answer. It is missing if that
    happened in an earlier run, or if the answer's value tied with that of another point.
    """
    kept = objective.lowest
    missing = [at for at in range(len(x)) if at not in kept or (kept[at].x != x[at]).any()]
    for problem in missing:
        kept.pop(problem, None)
    objective.evaluate(x[missing], missing, [])
    return [kept[at].aux for at in range(len(x))], np.isin(range(len(x)), missing)


def _stacked(*leaves: Any) -> Any:
    """Stack one leaf of all the problems: as an array if it is numeric, and else as a list."""
    return np.stack(leaves) if is_numeric(leaves[0]) or type(leaves[0]) is bool else list(leaves)
