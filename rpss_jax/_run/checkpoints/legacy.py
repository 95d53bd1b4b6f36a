"""Read checkpoints in older versions of the format. Their working state is left unread."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from rpss_jax._problem.batch import Batch
from rpss_jax._problem.options import Options
from rpss_jax._run.checkpoints.contents import Contents
from rpss_jax._run.checkpoints.identity import Identity, digest, problem_parts, trait_parts
from rpss_jax._run.outcomes import Outcomes
from rpss_jax._solvers.solver import Solver
from rpss_jax.neighbourhoods import anywhere, nearby, sweep

LAST_VERSION = 2  # the last version that needs this module's `decode` and `identify`
_LAST_WITH_NOTES = 3  # the last version with a `starts.notes` array
_COUNTER_BASE = 2**29  # the old versions split each count into two digits in this base

# The old versions digest every setting of the method, so its defaults at that time are needed.
_PSS = {"candidates": 1, "jitter": 0.4, "model": True}
_RESTARTS = {
    "neighbourhoods": (sweep, nearby, anywhere),
    "samples": 12,
    "radius": 0.2,
    "give_up": 0.01,
    "cloud_share": 3.0,
    "patience": 30,
}
_PAPER = {"shrinkage": 0.5, "edge": 3.0, "tolerance": 1e-6, "patience": 10_000, "check": True}
_PAPER_PSS = _PAPER | {
    "patience": 500,
    "candidates": 3,
    "spacing": 0.2,
    "interval_start": 2.5,
    "attempts_per_interval": 5,
    "interval_width": 1.0,
    "last_attempt": 25,
    "shrink_share": 0.5,
    "progress": 1.5,
}
_NELDER_MEAD = _PAPER | {"reflection": 1.0, "expansion": 2.0, "contraction": 0.5}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "PSS": _PSS,
    "RPSS": _PSS | _RESTARTS,
    "PaperPSS": _PAPER_PSS,
    "PaperRPSS": _PAPER_PSS | {"last_restart": 10, "damping": 5.0},
    "NelderMead": _NELDER_MEAD,
    "RMNM": _NELDER_MEAD,
    "RSS": _NELDER_MEAD | {"phases": 3, "edge_ratio": 0.5, "shrinkage_rise": 0.2},
}


def decode(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], size: int) -> Contents:
    """Return the contents of a file of version 2 or older, for `size` variables."""
    numbers = arrays["table.numbers"]
    counts = arrays["table.counts"].astype(np.int64)
    _, status, converged, nfev_high, nfev_low, nit_high, nit_low = counts.T
    columns = {
        "fun": numbers[:, 0],
        "x": numbers[:, 1 : 1 + size],
        "history": numbers[:, 1 + size :],
        "flat": np.zeros((len(numbers), size), bool),
        "nfev": nfev_high * _COUNTER_BASE + nfev_low,
        "nit": nit_high * _COUNTER_BASE + nit_low,
        "status": status,
        "converged": converged,
    }
    identity = Identity(dict(header["problem"]), [])
    table = Outcomes.from_columns(columns)
    return Contents(identity, header["signature"], table, all(header["finished"]), None)


def renamed(arrays: Mapping[str, np.ndarray], version: int, batch: Batch) -> dict[str, np.ndarray]:
    """Return `arrays` with the old `starts.notes` converted to today's name and form.

    That array held a fit's covariances, or else the values of the constraints.
    """
    arrays = dict(arrays)
    if version <= _LAST_WITH_NOTES and (notes := arrays.pop("starts.notes", None)) is not None:
        size = batch.layout.size
        if batch.objective.shapes.residuals is None:
            arrays["starts.values"] = notes
        elif notes.shape[1] == size * size:  # otherwise it is of another problem, and is refused
            arrays["starts.spread"] = _as_spreads(notes, size)
    return arrays


def may_be_the_same(differing: list[str], version: int, batch: Batch) -> bool:
    """Return whether an old fit differs only in `args`, and so may still be this problem.

    The old versions held a fit's `xdata` in other forms, so its saved values must decide.
    """
    is_fit = batch.objective.shapes.residuals is not None
    return is_fit and version <= _LAST_WITH_NOTES and differing == ["`args`"]


def _as_spreads(covariances: np.ndarray, size: int) -> np.ndarray:
    """Convert flattened covariances to spreads, as `_post/errors.py` defines them.

    A spread has standard deviations on the diagonal, and correlations off it. It is all NaN if any
    of its entries cannot be recovered.
    """
    with np.errstate(all="ignore"):
        deviations = np.sqrt(covariances[:, :: size + 1])
        spreads = covariances / np.repeat(deviations, size, axis=1) / np.tile(deviations, size)
    is_sound = np.isfinite(spreads).all(axis=1, keepdims=True)
    spreads[:, :: size + 1] = deviations
    return np.where(is_sound, spreads, np.nan)


def identify(options: Options, solver: Solver, batch: Batch) -> Identity:
    """Return this call's identity, as version 2 or older would have written it."""
    fields = dataclasses.fields(solver)  # type: ignore[arg-type]
    settings = {field.name: getattr(solver, field.name) for field in fields}
    if type(solver).__name__ in _DEFAULTS:
        given = [
            each.name for each in fields if digest(settings[each.name]) != digest(each.default)
        ]
        settings = _DEFAULTS[type(solver).__name__] | {name: settings[name] for name in given}
    parts = (
        problem_parts(options, batch)
        | trait_parts(options, batch)
        | {"`method`": (type(solver), settings)}
    )
    return Identity({name: digest(part) for name, part in parts.items()}, list(parts))
