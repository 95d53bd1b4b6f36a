"""The distinct minima among the answers of many starts."""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np

from rpss_jax._base.arrays import is_traced
from rpss_jax._result import Result

# Answers to one minimum may well differ by these fractions of a typical step.
_SCATTER, _FLAT_SCATTER = 1e-6, 1e-2
_RUNGS_PER_DECADE = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Minima:
    """Minima along a leading axis, best first. Index it, or loop over it, to get them singly.

    Attributes:
        x: The points, shaped like `x0`.
        fun: Their values.
        count: How many starts ended at each.

    >>> import rpss_jax as rpss
    >>> wells = lambda x: (x**2 - 1) ** 2
    >>> result = rpss.minimize(wells, lower=-2, upper=2, starts=8, method="pss", host=True)
    >>> sorted(round(float(each.x)) for each in rpss.minima(result))
    [-1, 1]
    """

    x: Any
    fun: np.ndarray
    count: np.ndarray

    def __len__(self) -> int:
        return len(self.fun)

    def __getitem__(self, index: Any) -> "Minima":
        return _take(self, index)

    def __repr__(self) -> str:
        if not isinstance(self.fun, np.ndarray) or self.fun.ndim != 1:
            return f"Minima(x={self.x!r}, fun={self.fun}, count={self.count})"
        lines = [f"{len(self):,} minim{'um' if len(self) == 1 else 'a'}"]
        if len(self):
            lines.append(f"{'fun':>16}  {'count':>7}  x")
        for fun, count, x in zip(self.fun[:10], self.count, flatten_points(self.x), strict=False):
            place = np.array2string(x, 200, precision=6, threshold=6, edgeitems=2, sign=" ")
            lines.append(f"{fun:>16.8g}  {count:>7,}  {place}")
        return "\n".join(lines + [f"and {len(self) - 10:,} more"] * (len(self) > 10))


def minima(result: Result, *, xtol: float | None = None) -> Minima:
    """Merge the answers of the starts that converged into distinct minima, best first.

    Each start gives one answer, so `method="pss"` shows the local minima too, and the default
    method mostly the global ones.

    Args:
        result: From `minimize`, with several `starts`.
        xtol: Answers are one minimum when no variable differs by more than this fraction of its
            typical step (`scale` in `minimize`). By default it is read from the answers: it is
            put in the widest gap between their scatter and their spacing.

    Returns:
        `x` (shaped like `x0`), `fun` and `count`, each with a leading axis of minima. `count` is
        how many starts ended there. All are empty if no start converged.

    >>> import rpss_jax as rpss
    >>> def tilted(x):
    ...     return (x**2 - 1) ** 2 + 0.1 * x
    >>> found = rpss.minima(rpss.minimize(tilted, lower=-2, upper=2, starts=16, method="pss"))
    >>> print(found.x.round(1), found.fun.round(1), found.count.sum())
    [-1.  1.] [-0.1  0.1] 16
    """
    _check(result, xtol)
    runs = result.runs
    values, converged = np.asarray(runs.fun), np.flatnonzero(runs.converged)
    order = converged[np.argsort(values[converged], kind="stable")]
    rows = counts = np.zeros(0, int)
    if len(order):
        points = flatten_points(runs.x)[order]
        scale, precision = np.asarray(result._scale, float), _precision(runs.x)
        rounding = 4 * precision * np.abs(points).max(axis=0)
        rows, counts = np.arange(len(points)), np.ones(len(points), int)
        if xtol is None:
            finest = 16 * precision.min()
            rows, counts = _merge_at_widest_gap(points, values[order], scale, rounding, finest)
        else:
            rows, counts = _merge(points, rows, counts, np.maximum(xtol * scale, rounding))
    return Minima(_take(runs.x, order[rows]), values[order[rows]], counts)


def flatten_points(tree: Any) -> np.ndarray:
    """Points along the leading axis of a pytree, as a float64 array (m, n)."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree) if _is_array(leaf)]
    return np.hstack(
        [leaf.reshape(len(leaf), np.prod(leaf.shape[1:], dtype=int)) for leaf in leaves]
    )


def _check(result: Result, xtol: float | None) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"`result` must come from `minimize`, but it is a {type(result).__name__}.")
    if is_traced(result.fun):
        raise TypeError("`result` is traced. Call `minima` outside `jit`, `vmap` and `grad`.")
    if np.ndim(result.fun):
        raise ValueError(
            f"`result` is a batch of {np.size(result.fun):,} problems, and `minima` takes one. "
            "Pick it with `jax.tree.map(lambda leaf: leaf[0], result)`."
        )
    if xtol is not None and not 0 <= xtol < np.inf:
        raise ValueError(f"`xtol` must be a number that is not negative, but it is {xtol!r}.")


def _merge_at_widest_gap(
    points: np.ndarray, values: np.ndarray, scale: np.ndarray, rounding: np.ndarray, finest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Merge at ever larger distances, and keep the grouping that holds over the most of them."""
    rungs = np.arange(int(np.log10(finest) * _RUNGS_PER_DECADE), 0)
    rows, counts = np.arange(len(points)), np.ones(len(points), int)
    groupings, votes = {}, collections.Counter[int]()
    for distance in 10.0 ** (rungs / _RUNGS_PER_DECADE):
        rows, counts = _merge(points, rows, counts, np.maximum(distance * scale, rounding))
        groupings[len(rows)] = rows, counts
        votes[len(rows)] += _credibility(distance, values[rows], counts)
    return groupings[max(sorted(votes), key=votes.__getitem__)]


def _credibility(distance: float, values: np.ndarray, counts: np.ndarray) -> int:
    """How far to believe that groups so near each other, with these sorted values, are distinct."""
    if len(counts) == 1:
        return 1
    # Scatter does not repeat itself.
    if np.mean(counts > 1) > 0.5:
        return 2
    # On a flat floor, answers lie far apart with the same value.
    tied = np.mean(np.isclose(values[1:], values[:-1], rtol=_SCATTER, atol=0)) > 0.5
    return int(distance >= (_FLAT_SCATTER if tied else _SCATTER))


def _merge(
    points: np.ndarray, rows: np.ndarray, counts: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each of `rows` in turn absorbs those within `reach` (n,). Returns the ones that are left."""
    # SciPy's spatial package is slow to import, and most programs never come here.
    from scipy.spatial import KDTree

    places = (points[rows] - points[0]) / np.where(reach > 0, reach, 1)
    tree, owners = KDTree(places), np.arange(len(rows))
    taken = np.zeros(len(rows), bool)
    # Most places are alone, and one query of them all keeps those out of the Python loop.
    nearest, _ = tree.query(places, k=[2], p=np.inf, distance_upper_bound=1)
    for row in np.flatnonzero(np.isfinite(nearest)):
        if not taken[row]:
            near = np.array(tree.query_ball_point(places[row], 1, p=np.inf))
            near = near[~taken[near] & (near >= row)]
            owners[near], taken[near] = row, True
    kept = np.unique(owners)
    return rows[kept], np.bincount(owners, counts).astype(int)[kept]


def _precision(tree: Any) -> np.ndarray:
    """Each variable's machine epsilon (n,)."""

    def epsilon(leaf: Any) -> np.ndarray:
        return np.full((1, *leaf.shape[1:]), float(jax.numpy.finfo(leaf.dtype).eps))

    return flatten_points([epsilon(leaf) for leaf in jax.tree.leaves(tree) if _is_array(leaf)])[0]


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index] if _is_array(leaf) else leaf, tree)


def _is_array(leaf: object) -> bool:
    """Other leaves, such as a module's functions, are no variables."""
    return isinstance(leaf, np.ndarray | jax.Array)
