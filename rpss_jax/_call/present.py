"""From a flat result to the one that the user sees."""

import dataclasses

import jax

from rpss_jax._base.trees import is_traced
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.layout import arrays_on_device
from rpss_jax._problem.objective import Objective
from rpss_jax._result import Result
from rpss_jax._result.fit import Fit
from rpss_jax._status import Status


def present(flat: Result, batch: Batch, batched: bool) -> Result:
    """Points are shaped like `x0`, and a single problem has no axis."""
    if not batched:
        flat = jax.tree.map(lambda leaf: leaf[0], flat)
    x, fun, status = batch.layout.unflatten(flat.x), flat.fun, flat.status
    objective = batch.objective
    if not is_traced(fun) and (isinstance(objective, Objective) or objective.options.eager):
        x, fun = arrays_on_device((x, fun))
    if not batched and not is_traced(status):
        status = Status(int(status))
    runs = dataclasses.replace(flat.runs, x=batch.layout.unflatten(flat.runs.x))
    unfelt = batch.layout.unflatten(flat.flat, cast=False)
    if isinstance(flat, Fit):
        ends = flat.interval and tuple(map(batch.layout.unflatten, flat.interval))
        flat = dataclasses.replace(flat, stderr=batch.layout.unflatten(flat.stderr), interval=ends)
    return dataclasses.replace(
        flat, flat=unfelt, x=x, fun=fun, status=status, runs=runs, _spread=None
    )
