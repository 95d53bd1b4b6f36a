"""Evaluations made at the answer, after the search, go to the start that found it."""

import dataclasses
from typing import TypeVar

from rpss_jax._base.trees import AnyArray, array_module
from rpss_jax._result import Result

Flat = TypeVar("Flat", bound=Result)


def answering_start(flat: Result) -> AnyArray:
    """One true entry for each problem. Where no start is feasible, values cannot tell it."""
    runs, module = flat.runs, array_module([flat.fun, flat.nfev])
    if runs.fun.shape[1] == 1:
        return module.ones(runs.fun.shape, bool)
    same_point = (runs.x == flat.x[:, None]).all(axis=-1)
    likeness = 2 * same_point + (runs.fun == flat.fun[:, None])
    return module.arange(runs.fun.shape[1])[None, :] == likeness.argmax(axis=1)[:, None]


def charged(flat: Flat, spent: AnyArray) -> Flat:
    """`flat` with so many more evaluations for each problem."""
    module, spent = array_module([flat.fun, flat.nfev]), spent.astype(flat.nfev.dtype)
    nfev = flat.runs.nfev + module.where(answering_start(flat), spent[:, None], 0)
    runs = dataclasses.replace(flat.runs, nfev=nfev)
    return dataclasses.replace(flat, nfev=flat.nfev + spent, runs=runs)
