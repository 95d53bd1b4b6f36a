"""Reading the results that a plot is given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rpss_jax import Fit, Result


def named(results: Any) -> dict[str, Any]:
    """What is to be compared, by name. A lone one has no name."""
    if not isinstance(results, Mapping):
        return {"": results}
    if not results:
        raise ValueError("`results` is empty: it must name at least one result.")
    return {str(name): each for name, each in results.items()}


def checked(result: Any) -> Result:
    if not isinstance(result, Result):
        raise TypeError(
            "Expected a result of `minimize`, or a dict of them by name, "
            f"but got a {type(result).__name__}."
        )
    return result


def one_fit(fit: Any, index: Any) -> Fit:
    """The problem, or the curve, that `index` picks."""
    if not isinstance(fit, Fit):
        raise TypeError(f"`fit` must be a `Fit`, but it is a {type(fit).__name__}.")
    index = index if isinstance(index, tuple) else (index,)
    if len(index) != len(fit._lead) or any(np.asarray(at).dtype.kind not in "iu" for at in index):
        raise ValueError(f"`index` must pick one of the problems, whose shape is {fit._lead}.")
    return fit[index] if index else fit


def history(result: Any) -> tuple[np.ndarray, np.ndarray]:
    """Evaluations and best values, each (problems, starts, marks). NaN becomes +inf."""
    recorded = checked(result).history
    if recorded is None:
        raise ValueError("This plot needs a history: call `minimize` with `history=True`.")
    shape = (-1, *np.shape(recorded.fun)[-2:])
    nfev, fun = (np.asarray(part, float).reshape(shape) for part in (recorded.nfev, recorded.fun))
    return nfev, np.where(np.isnan(fun), np.inf, fun)
