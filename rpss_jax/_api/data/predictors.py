"""The candidate forms, or "readings", in which `xdata` can be passed to a model.

A table may be meant as an array or as named columns, and integers may be meant as numbers or as
indices. Only the model can tell which is meant, so the readings are yielded for it to try.
"""

import contextlib
import datetime
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from rpss_jax._api.data import containers
from rpss_jax._api.data.containers import Shape, as_floats, as_numbers, is_sequence, padded
from rpss_jax._base.arrays import AnyArray, Data, PyTree, array_module, flatten, is_traced, rows_of
from rpss_jax._base.devices import module_for
from rpss_jax._base.warn import warn
from rpss_jax._jax.jaxprs import integer_degree
from rpss_jax._problem.arguments import by_columns, is_table
from rpss_jax._problem.layout import is_array_like, is_numeric

# The number of subsets of the integer arrays to try as integers, before keeping all of them so.
_MOST_SETS_OF_INTEGERS = 32
_DATES = (datetime.date, datetime.time, datetime.timedelta)
# Integers stay integers if conversion to floats could move them by more than this fraction of
# their range, and by more than 1.
_MOST_ROUNDING = 1e-5


def common(xdata: Data, on_host: bool) -> Iterator[Any]:
    """Yield the readings of an `xdata` that is common to all the curves."""
    for tree in _as_trees(xdata):
        yield from _in_any_type(tree, 0, on_host)


def per_curve(xdata: Data, lead: Shape, shapes: list[Shape], on_host: bool) -> Iterator[Any]:
    """Yield the readings of a per-curve `xdata`, with the problems flattened into one axis.

    `lead` is the problems' shape. `shapes` has the shape of each item along the first axis of
    `ydata`, which is that of each curve if they are given as a list.
    """
    if is_list_of_curves(xdata, shapes):
        readings = zip(*map(_as_trees, xdata), strict=False)
        trees = (_joined(each, shapes) for each in readings)
    else:
        trees = (_with_one_axis(each, lead) for each in _as_trees(xdata, shapes))
    for tree in trees:
        yield from _in_any_type(tree, 1, on_host)


def is_list_of_curves(xdata: Data, shapes: list[Shape]) -> bool:
    """Return whether `xdata` is a sequence with one item for each curve.

    A list of the right length is. A tuple holds several variables instead, unless each of its
    arrays is shaped like the corresponding curve.
    """
    if not is_sequence(xdata) or len(xdata) != len(shapes):
        return False
    return type(xdata) is list or shapes == [getattr(each, "shape", None) for each in xdata]


def of_curve(x: PyTree, row: AnyArray) -> PyTree:
    """Return the part of `x` that belongs to one curve, or to an array of them."""
    take = rows_of if np.ndim(row) else operator.getitem
    return jax.tree.map(lambda leaf: take(leaf, row) if is_numeric(leaf) else leaf, x)


def without_gaps(x: PyTree, own: Shape, mapped: bool) -> tuple[Any, AnyArray]:
    """Return `x` with a finite value in place of each NaN, and a mask of the points affected.

    `own` is the shape of one curve, and `mapped` says whether `x` has an axis of problems. The mask
    has the shape (1 or problems, *own).
    """
    gaps: list[AnyArray] = [np.zeros((1, *own), bool)]

    def filled_in(leaf: Any) -> Any:
        if not is_numeric(leaf) or leaf.shape[mapped:][-len(own) :] != own:
            return leaf
        module = module_for([leaf])
        rows = len(leaf) if mapped else 1
        missing = module.isnan(leaf)
        if leaf.dtype.kind not in "fc" or not (is_traced(missing) or missing.any()):
            return leaf
        gaps.append(missing.reshape(rows, -1, *own).any(axis=1))
        axes = tuple(range(leaf.ndim - len(own), leaf.ndim))
        largest = module.where(missing, -np.inf, leaf).max(axis=axes, keepdims=True)
        return module.where(missing, module.where(module.isfinite(largest), largest, 1), leaf)

    x = jax.tree.map(filled_in, x)
    return x, sum(gaps) > 0


def warn_if_integers_may_wrap(call: Callable[[Any], Any], x: PyTree) -> None:
    """Warn if `call(x)` multiplies the integers in `x` so often that the product may overflow.

    `x` still holds integer arrays only if the model needs them, but it may also multiply them.
    """
    leaves, structure = flatten(x)
    whole = [leaf for leaf in leaves if _is_whole(leaf) and not is_traced(leaf)]
    if not whole:
        return

    def traced(arrays: list) -> Any:
        remaining = iter(arrays)
        return call(structure.unflatten(next(remaining) if is_numeric(a) else a for a in leaves))

    degree = integer_degree(jax.make_jaxpr(traced)(list(filter(is_numeric, leaves))).jaxpr)
    largest = max(float(abs(leaf).max()) for leaf in whole)
    limit = np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    if degree > 1 and degree * math.log(max(largest, 1)) > math.log(limit):
        warn(
            "`model` multiplies the integers of `xdata`, and the product may wrap round. "
            "Convert them first, as in `x.astype(float) ** 3`."
        )


def _as_trees(xdata: Data, shapes: list[Shape] | None = None) -> Iterator[Any]:
    """Yield `xdata` as pytrees of arrays. A table is yielded by columns, and then as one array."""

    def is_leaf(node: object) -> bool:
        is_inner = node is not xdata and shapes is not None
        return is_array_like(node) or (is_inner and is_list_of_curves(node, shapes or []))

    def convert(node: Any) -> Any:
        if shapes is not None and node is not xdata and is_list_of_curves(node, shapes):
            return _joined([convert(each) for each in node], shapes)
        return as_numbers("xdata", node, containers.unit_of(node)) if is_array_like(node) else node

    if is_sequence(xdata) and xdata and all(isinstance(each, _DATES) for each in xdata):
        raise TypeError(
            "`xdata` holds dates or times. Give numbers instead, such as the days since the first."
        )
    if not is_table(xdata):
        yield jax.tree.map(convert, xdata, is_leaf=is_leaf)
        return
    columns = by_columns(xdata)
    if hasattr(xdata, "colnames"):  # astropy's columns may be masked
        for name in filter(lambda name: is_numeric(columns[name]), columns):
            with contextlib.suppress(TypeError):
                columns[name] = convert(xdata[name])
    yield columns
    with contextlib.suppress(TypeError, ValueError):
        yield convert(xdata)


def _joined(trees: PyTree, shapes: list[Shape]) -> PyTree:
    """Stack one pytree for each curve into a single pytree with a leading axis of curves.

    Shorter curves are padded with their last point.
    """
    own = tuple(np.max(shapes, axis=0))

    def stacked(*rows: Any) -> Any:
        if not all(map(_holds_numbers, rows)):
            return None
        whole = padded("xdata", rows, repeats=True)
        found = [row.shape for row in rows]
        if len(set(found)) > 1 or whole.shape[1:][-len(own) :] == own:
            for at, (shape, wanted) in enumerate(zip(found, shapes, strict=True)):
                if wanted not in (shape[-len(own) :], shape[: len(own)]):
                    raise ValueError(
                        f"Curve {at} has shape {shape} in `xdata`, but {wanted} in `ydata`."
                    )
        return whole

    if len({jax.tree.structure(each) for each in trees}) > 1:
        raise ValueError("The curves of `xdata` must all hold the same variables.")
    return jax.tree.map(stacked, *trees)


def _with_one_axis(tree: PyTree, lead: Shape) -> PyTree:
    """Flatten the problems' axes, `lead`, of each array into one. A scalar is repeated along it."""

    def merged(path: tuple, leaf: Any) -> Any:
        if not _holds_numbers(leaf):
            return None if hasattr(leaf, "shape") else leaf
        if not leaf.ndim:
            return array_module([leaf]).broadcast_to(leaf, (math.prod(lead),))
        if leaf.shape[: len(lead)] != lead:
            raise ValueError(
                f"With `x_per_curve`, `xdata{jax.tree_util.keystr(path)}` must begin with the axes "
                f"of the problems, {lead}, but it has shape {leaf.shape}. Repeat what is common, "
                "by `np.broadcast_to`, or let the model close over it."
            )
        return leaf.reshape(math.prod(lead), *leaf.shape[len(lead) :])

    return jax.tree.map_with_path(merged, tree)


def _in_any_type(tree: PyTree, axis: int, on_host: bool) -> Iterator[Any]:
    """Yield `tree` with more and more of its integer arrays left as integers.

    The reading with floats comes first, since integers overflow in a power. But a model may need
    some of them as indices. `axis` is 1 if the arrays have an axis of problems, and otherwise 0.
    """
    leaves, structure = flatten(tree)
    whole = [at for at, leaf in enumerate(leaves) if _is_whole(leaf, axis)]
    must_stay_whole = {at for at in whole if _floats_lose_detail(leaves[at], on_host)}
    others = [at for at in whole if at not in must_stay_whole]
    sets = (kept for count in range(len(others)) for kept in itertools.combinations(others, count))

    def typed(leaf: Any, is_kept: bool) -> Any:
        if is_kept:
            return leaf.astype(int) if on_host or leaf.dtype.itemsize < 4 else leaf
        is_real = _holds_numbers(leaf) and leaf.dtype.kind != "b"
        return as_floats(leaf) if is_real and (leaf.ndim > axis or leaf.dtype.kind == "f") else leaf

    for kept in (*itertools.islice(sets, _MOST_SETS_OF_INTEGERS), others):
        typed_leaves = [
            typed(leaf, at in kept or at in must_stay_whole) for at, leaf in enumerate(leaves)
        ]
        reading = structure.unflatten(typed_leaves)
        if not (kept or must_stay_whole) and _forms_an_array(reading):
            yield module_for(reading).stack(reading, axis=axis)  # as SciPy reads a list
        yield reading


def _forms_an_array(tree: PyTree) -> bool:
    """Return whether `tree` is a list or tuple of all real or all complex arrays of one shape."""
    if not (is_sequence(tree) and all(_holds_numbers(a) and a.dtype.kind in "fc" for a in tree)):
        return False
    return len({(each.shape, each.dtype.kind) for each in tree}) == 1


def _holds_numbers(leaf: Any) -> bool:
    return is_numeric(leaf) and hasattr(leaf, "dtype") and leaf.dtype.kind not in "OUSMm"


def _is_whole(leaf: Any, axis: int = 0) -> bool:
    """Return whether `leaf` is an integer array with more than `axis` dimensions."""
    kind = getattr(getattr(leaf, "dtype", None), "kind", "")
    return kind in ("i", "u") and leaf.ndim > axis


def _floats_lose_detail(whole: AnyArray, on_host: bool) -> bool:
    """Return whether floats would lose detail that these integers hold, as with Unix timestamps."""
    real: Any = float if on_host else jax.dtypes.canonicalize_dtype(float)
    integer: Any = int if on_host else jax.dtypes.canonicalize_dtype(int)
    if is_traced(whole) or not whole.size:
        return False
    low, high = int(whole.min()), int(whole.max())
    error = max(-low, high) * float(np.finfo(real).eps) / 2
    return max(-low, high) <= np.iinfo(integer).max and error > max(
        1, _MOST_ROUNDING * (high - low)
    )
