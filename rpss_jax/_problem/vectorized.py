"""`vectorized=True`: a function on the host that takes many points in one call."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rpss_jax._problem import keys
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.layout import Layout, is_array_like
from rpss_jax._problem.options import Options
from rpss_jax._problem.records import Record


def check(fun: Callable[..., Any], options: Options) -> None:
    if not options.vectorized:
        return
    if not options.on_host:
        raise ValueError("`vectorized` needs `host=True`. JAX vectorizes its functions by itself.")
    if options.workers is not None:
        raise ValueError(
            "`vectorized` makes one call for all the points, so it takes no `workers`."
        )
    if options.noisy and any(map(keys.takes_key, (fun, *options.record.functions))):
        raise ValueError("`vectorized` cannot give each point a `key`. Let `fun` keep a generator.")


def evaluations(
    fun: Callable[..., Any], record: Record, layout: Layout, points: np.ndarray, args: tuple
) -> list[tuple[Evaluation, Any]]:
    """Of `points` (p, n) of one problem, each with its aux. Each function is called once."""
    returned: dict[int, Any] = {}

    def call(function: Callable[..., Any], row: int) -> Any:
        if id(function) not in returned:
            whole = function(layout.unflatten(points.copy()), *args)
            returned[id(function)] = jax.tree.map(checked, whole, is_leaf=is_array_like)
        return jax.tree.map(lambda leaf: leaf[row], returned[id(function)])

    def checked(leaf: Any) -> np.ndarray:
        if np.shape(leaf)[:1] != (len(points),):
            raise ValueError(
                "With `vectorized=True`, the points lie along the first axis, and so must all "
                f"that is returned. For {len(points)} points it has shape {np.shape(leaf)}."
            )
        return np.array(leaf)  # `fun` may fill the same array at its next call

    return [
        record.of(fun, lambda function, _, row=row: call(function, row), x)  # type: ignore[misc]
        for row, x in enumerate(points)
    ]
