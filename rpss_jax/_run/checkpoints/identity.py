"""Decide whether a checkpoint is of the same problem as the current call.

Problems are compared by digests, which depend only on contents and so are the same in every
process. The cache keys of `_jax/likeness.py` are different: they serve within one process, and must
also tell equal lists apart.
"""

import dataclasses
import functools
import hashlib
import numbers
import os
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import keystr

from rpss_jax._base.arrays import on_host
from rpss_jax._jax import jaxprs
from rpss_jax._problem import tracing
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.objective import Objective
from rpss_jax._problem.options import Options
from rpss_jax._problem.reachable import arrays_read_by, codes_in, globals_named_by
from rpss_jax._problem.seeds import is_key
from rpss_jax._solvers.solver import Solver

_DEPTH = 4  # how many levels of functions and objects a signature follows


def digest(value: Any) -> str:
    """Return a hash of the numbers and text in `value`. Any other object counts only by name."""
    return _hash(_pieces(value, 0, {}, ()))


def signature(value: Any) -> str:
    """Return a hash like `digest` that also looks inside functions and objects.

    It covers the code of functions, the variables that they read, and the attributes of objects.
    """
    return _hash(_pieces(value, _DEPTH, {}, ()))


def _hash(pieces: Iterator[Any]) -> str:
    state = hashlib.sha256()
    for piece in pieces:
        state.update(piece.encode(errors="replace") + b"\0" if isinstance(piece, str) else piece)
    return state.hexdigest()[:32]


def _pieces(value: Any, depth: int, seen: dict[int, Any], within: tuple[int, ...]) -> Iterator[Any]:
    """Yield the strings and bytes that stand for `value` in a hash.

    `depth` is how many more levels of functions or objects may be entered, `seen` holds the objects
    met so far, and `within` the ids of the containers that hold this value.
    """
    if isinstance(value, np.generic) and value.dtype.kind in "fiub":
        value = value.item()
    if value is None or isinstance(value, numbers.Number | str | bytes | range):
        yield repr(value)
    elif isinstance(value, os.PathLike):
        yield repr(os.fspath(value))
    elif isinstance(value, types.ModuleType | type):
        yield value.__name__
    elif id(value) not in within:
        within = (*within, id(value))
        if hasattr(type(value), "__array__") and jax.tree_util.all_leaves([value]):
            array = _as_array(value)
            yield f"{array.dtype.name}{array.shape}"
            if not array.dtype.hasobject:
                yield np.ascontiguousarray(array).reshape(-1).view(np.uint8)
                return
            value = array.tolist()
        parts = _contents(value)
        if parts is None:
            yield (value if isinstance(value, types.FunctionType) else type(value)).__qualname__
            if not depth or id(value) in seen:
                return
            seen[id(value)] = value  # kept alive, so that its id is not used again
            parts = _workings(value)
            depth = depth - 1
        yield f"[{len(parts)}"
        for part in parts:
            yield from _pieces(part, depth, seen, within)


def _as_array(value: Any) -> np.ndarray:
    try:
        return np.asarray(jax.random.key_data(value) if is_key(value) else value)
    except (TypeError, ValueError, RuntimeError):  # such as another library's tensor on a GPU
        return np.empty(0)


def _contents(value: Any) -> list | None:
    """Return the items of a container, or None if `value` is not one."""
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(digest, value))
    if isinstance(value, dict):
        return sorted(value.items(), key=lambda pair: digest(pair[0]))
    return None if jax.tree_util.all_leaves([value]) else jax.tree.leaves(value)


def _workings(value: Any) -> list:
    """Return what determines the behaviour of a function or object, as far as Python shows it."""
    if isinstance(value, types.BuiltinFunctionType | np.ufunc):
        return [value.__name__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):
        return [
            [(code.co_code, code.co_names, code.co_consts) for code in codes_in(value.__code__)],
            globals_named_by(value),
            [_held(cell) for cell in value.__closure__ or ()],
            value.__defaults__,
            value.__kwdefaults__,
        ]
    return [getattr(value, "__dict__", None), type(value).__call__ if callable(value) else None]


def _held(cell: types.CellType) -> Any:
    """Return the value in a closure's `cell`, or None if it is empty."""
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


_ROUNDINGS = 64  # how many rounding errors a recomputed value may differ by, where terms cancel
# The keys of two digests that are stored beside the settings'. Files up to version 3 have neither.
_DATA = "the data of `fun`"
_SHAPES = "the shapes of that data"


class Identity(NamedTuple):
    """The digests that identify a problem and its settings.

    Only the settings that the user gave are compared, so that a new default or a new setting does
    not invalidate existing files.
    """

    digests: Mapping[str, str]  # one for every setting, keyed by its name in error messages
    given: list[str]  # the settings that were not left to a default

    def differences(self, saved: "Identity") -> list[str]:
        """Return the names of the settings that differ, among those that either call gave."""
        names = dict.fromkeys([*self.given, *saved.given])
        return [name for name in names if self.digests.get(name) != saved.digests.get(name)]

    def has_other_data(self, saved: "Identity") -> bool:
        """Return whether `fun` reads arrays of the saved shapes, but with other numbers."""
        mine = self.digests
        its = saved.digests
        return _DATA in its and mine[_SHAPES] == its[_SHAPES] and mine[_DATA] != its[_DATA]


def identify(options: Options, solver: Solver, batch: Batch) -> Identity:
    """Return the identity of the current call."""
    parts = problem_parts(options, batch) | trait_parts(options, batch) | {"`method`": type(solver)}
    defaults = {"`max_evals`"} if options.max_evals is None else set()
    for field in dataclasses.fields(solver):  # type: ignore[arg-type]
        name = f"`method` (its `{field.name}`)"
        value = getattr(solver, field.name)
        parts[name] = value
        if digest(value) == digest(field.default):
            defaults.add(name)
    digests = {name: digest(part) for name, part in parts.items()}
    data = _data(options, batch)
    digests |= {_DATA: digest(data), _SHAPES: digest([np.shape(each) for each in data])}
    return Identity(digests, [name for name in parts if name not in defaults])


def problem_parts(options: Options, batch: Batch) -> dict[str, Any]:
    """Return the settings that define the problem, apart from the method, by name.

    Every version of the format digests these, so they must not change.
    """
    layout = batch.layout
    sizes = batch.sizes
    space = batch.region.space
    numbered = layout.structure.unflatten(range(len(layout.leaves)))
    paths = [keystr(path) for path, _ in jax.tree.leaves_with_path(numbered)]
    return {
        "the shape of the variables": (paths, [shape for shape, _ in layout.variables]),
        "the dtype": [dtype.name for _, dtype in layout.variables],
        "`x0`": (batch.region.points, sizes.anchored),
        "the bounds": (space.lower, space.upper, space.bounded),
        "`scale`": None if options.scale is None else space.scale,
        "the tolerances": (space.xtol, space.ftol),
        "`starts`": sizes.starts,
        "the number of problems": sizes.problems,
        "`seed`": (batch.seed, sizes.own_seeds),
        "`max_evals`": sizes.max_evals,
        "`target`": (batch.target, sizes.has_target),
        "`args`": options.args if isinstance(options.args, tuple) else (options.args,),
        "`in_axes`": options.axes.get("args", 0),
        "`history`": bool(options.history),
        "`polish`": bool(options.polish),
        "`host`": options.on_host,
    }


def trait_parts(options: Options, batch: Batch) -> dict[str, Any]:
    """Return the settings for traits such as constraints, integers and noise, by name.

    Only those in use are included, so that the file of a plain search has none.
    """
    space = batch.region.space
    masks = {"`integrality`": space.whole, "`log`": space.log, "`noisy`": np.array(options.noisy)}
    parts = options.record.settings | {name: mask for name, mask in masks.items() if mask.any()}
    return parts if space.ctol is None else parts | {"`ctol`": space.ctol}


def sign(fun: Callable[..., Any], options: Options, batch: Batch) -> str:
    """Return a digest of `fun`. It changes when `fun` does, and for some harmless reasons too."""
    objective = batch.objective
    functions = (fun, options.args, *options.record.functions)
    if not isinstance(objective, Objective):
        return signature(functions)
    # The program does not show what a callback does.
    hidden = signature(functions) if objective.observable else None
    printed = tracing.unmarked(jaxprs.printed(objective.jaxpr))
    return digest((printed, _data(options, batch), hidden))


def _data(options: Options, batch: Batch) -> list:
    """Return the arrays that `fun` reads and that all the problems share."""
    objective = batch.objective
    if not isinstance(objective, Objective):
        return list(arrays_read_by(objective.fun, *options.record.functions))
    pairs = zip(batch.operands, objective.mapped, strict=True)
    return [operand for operand, mapped in pairs if not mapped]


def changed_value(batch: Batch, x: np.ndarray, values: np.ndarray) -> str | None:
    """Evaluate `fun` again at one saved point of each problem, and compare with `values`.

    Returns:
        A description of the first mismatch, or None if each problem gives its saved value.
    """
    # Check each problem's start whose value is furthest from zero, since many different functions
    # share a minimum of 0.
    rows = _one_start_each(batch, np.where(np.isfinite(values), np.abs(values), -1))
    if not len(rows):
        return None
    problems = rows // batch.sizes.starts
    saved = values[rows].astype(float)
    eps = float(np.finfo(x.dtype).eps)
    now = _evaluations(batch, problems, x[rows]).value
    slack = eps**0.5 * abs(saved)
    if isinstance(batch.objective, Objective) and not np.all(abs(now - saved) <= slack):
        # Compiled alone, `fun` rounds differently, which shows where its terms cancel.
        first = abs(_evaluations(batch, problems, _first_points(batch, problems)).value)
        slack += (
            _ROUNDINGS * eps * np.where(abs(saved) < abs(saved).max(), first, np.fmin(first, 1))
        )
    if (at := _first(~(abs(now - saved) <= slack))) is None:
        return None
    where = _saved_point(batch, problems[at])
    return f"`fun` gave {saved[at]:.9g} at {where}, and now gives {now[at]:.9g}"


def changed_constraints(batch: Batch, x: np.ndarray, values: np.ndarray) -> str | None:
    """Return a description of how the constraints differ at the saved points `x`, or None.

    Each row of `values` holds `fun` and then the constraints, at one of those points.
    """
    rows = _one_start_each(batch, np.where(np.isfinite(values).all(axis=1), 0, -1))
    if not len(rows):
        return None
    problems = rows // batch.sizes.starts
    saved = values[rows, 1:]
    found = (_evaluations(batch, problems, at) for at in (x[rows], _first_points(batch, problems)))
    now, first = (np.hstack([each.inequalities, each.equalities]) for each in found)
    if now.shape != saved.shape:
        return f"it had {saved.shape[1]} constraints, and this one has {now.shape[1]}"
    slack = float(np.finfo(x.dtype).eps) ** 0.5 * np.fmax(abs(saved), abs(first))
    if (at := _first(~np.all(abs(now - saved) <= slack, axis=1))) is None:
        return None
    where = _saved_point(batch, problems[at])
    return f"the constraints gave {saved[at]} at {where}, and now give {now[at]}"


def _one_start_each(batch: Batch, merits: np.ndarray) -> np.ndarray:
    """Return the row of each problem's start with the highest merit, unless that is negative."""
    starts = batch.sizes.starts
    rows = np.arange(0, len(merits), starts) + merits.reshape(-1, starts).argmax(axis=1)
    return rows[merits[rows] >= 0]


def _first(mask: np.ndarray) -> int | None:
    return int(mask.argmax()) if mask.any() else None


def _saved_point(batch: Batch, problem: int) -> str:
    return "a saved point" + f" of problem {problem}" * (batch.sizes.problems > 1)


def _first_points(batch: Batch, problems: np.ndarray) -> np.ndarray:
    """Return the first starting point of each of these `problems`."""
    points = batch.region.points
    return points[np.minimum(problems, len(points) - 1), 0]


def _evaluations(batch: Batch, problems: np.ndarray, x: np.ndarray) -> Any:
    """Return the value and any constraints at `x`, with a leading axis of these `problems`."""
    objective = batch.objective

    def brief(found: Evaluation) -> Evaluation:
        return Evaluation(found.value, inequalities=found.inequalities, equalities=found.equalities)

    if not isinstance(objective, Objective):
        found: list[Evaluation] = []
        objective.evaluate(x, problems.tolist(), found)
        return jax.tree.map(lambda *parts: np.stack(parts), *map(brief, found))

    def at_all(x: np.ndarray, problems: np.ndarray, operands: tuple) -> Evaluation:
        def at(point: jax.Array, problem: jax.Array) -> Evaluation:
            return brief(objective.evaluate(point, objective.of_problem(operands, problem)))

        return objective.map(at, x, problems, calls=1)

    return on_host(jax.jit(at_all)(x, problems, batch.operands))
