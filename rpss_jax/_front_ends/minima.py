"""`minima`, which clusters the answers of many starts into distinct local minima."""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np

from rpss_jax._base.arrays import PyTree, is_traced
from rpss_jax._result import Result

# Two answers at the same minimum may well differ by this fraction of a typical step. The second
# value applies where the minimum is flat.
_SCATTER = 1e-6
_FLAT_SCATTER = 1e-2
_RUNGS_PER_DECADE = 3  # how many merging distances are tried in each factor of ten


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Minima:
    """The distinct minima that `minima` found, along a leading axis, best first.

    Index it, or loop over it, to get one minimum at a time.

    Attributes:
        x: The points, shaped like `x0`.
        fun: The value at each point.
        count: How many starts ended at each.

    >>> import rpss_jax as rpss
    >>> wells = lambda x: (x**2 - 1) ** 2
    >>> result = rpss.minimize(wells, lower=-2, upper=2, starts=8, method="pss", host=True)
    >>> sorted(round(float(each.x)) for each in rpss.minima(result))
    [-1, 1]
    """

    x: PyTree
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

    Each start gives one answer. A search with `method="pss"` therefore shows the local minima too,
    while the default method mostly shows the global ones.

    Args:
        result: A result of `minimize`, with several `starts`.
        xtol: Two answers count as one minimum if no variable differs by more than this fraction of
            its typical step (`scale` in `minimize`). By default it is chosen in the widest gap
            between the scatter of the answers at one minimum and the spacing of different minima.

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
    values = np.asarray(runs.fun)
    converged = np.flatnonzero(runs.converged)
    order = converged[np.argsort(values[converged], kind="stable")]
    rows = counts = np.zeros(0, int)
    if len(order):
        points = flatten_points(runs.x)[order]
        scale = np.asarray(result._scale, float)
        precision = _precision(runs.x)
        rounding = 4 * precision * np.abs(points).max(axis=0)
        rows = np.arange(len(points))
        counts = np.ones(len(points), int)
        if xtol is None:
            finest = 16 * precision.min()
            rows, counts = _merge_at_widest_gap(points, values[order], scale, rounding, finest)
        else:
            rows, counts = _merge(points, rows, counts, np.maximum(xtol * scale, rounding))
    return Minima(_take(runs.x, order[rows]), values[order[rows]], counts)


def flatten_points(tree: PyTree) -> np.ndarray:
    """Convert a pytree with a leading axis of m points to a float64 array (m, n)."""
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
    """Merge the points at ever larger distances, and return the most persistent grouping.

    Each distance votes for the grouping that it gives, with the weight `_credibility`. The result
    has the same form as that of `_merge`.
    """
    rungs = np.arange(int(np.log10(finest) * _RUNGS_PER_DECADE), 0)
    rows = np.arange(len(points))
    counts = np.ones(len(points), int)
    groupings = {}
    votes = collections.Counter[int]()
    for distance in 10.0 ** (rungs / _RUNGS_PER_DECADE):
        rows, counts = _merge(points, rows, counts, np.maximum(distance * scale, rounding))
        groupings[len(rows)] = rows, counts
        votes[len(rows)] += _credibility(distance, values[rows], counts)
    return groupings[max(sorted(votes), key=votes.__getitem__)]


def _credibility(distance: float, values: np.ndarray, counts: np.ndarray) -> int:
    """Return a weight from 0 to 2 for the belief that groups `distance` apart are distinct.

    `values` holds the groups' values in order, and `counts` their sizes.
    """
    if len(counts) == 1:
        return 1
    # Random scatter does not repeat itself, so groups that mostly have several members are real.
    if np.mean(counts > 1) > 0.5:
        return 2
    # At a flat minimum, answers lie far apart and yet have the same value.
    tied = np.mean(np.isclose(values[1:], values[:-1], rtol=_SCATTER, atol=0)) > 0.5
    return int(distance >= (_FLAT_SCATTER if tied else _SCATTER))


def _merge(
    points: np.ndarray, rows: np.ndarray, counts: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Let each of `rows` in turn absorb the later points within `reach` (n,) of it.

    Return the rows that remain, and the total count of each.
    """
    # SciPy's spatial package is slow to import, and most programs never come here.
    from scipy.spatial import KDTree

    places = (points[rows] - points[0]) / np.where(reach > 0, reach, 1)
    tree = KDTree(places)
    owners = np.arange(len(rows))
    taken = np.zeros(len(rows), bool)
    # Most points have no neighbour, and one query of them all keeps those out of the Python loop.
    nearest, _ = tree.query(places, k=[2], p=np.inf, distance_upper_bound=1)
    for row in np.flatnonzero(np.isfinite(nearest)):
        if not taken[row]:
            near = np.array(tree.query_ball_point(places[row], 1, p=np.inf))
            near = near[~taken[near] & (near >= row)]
            owners[near] = row
            taken[near] = True
    kept = np.unique(owners)
    return rows[kept], np.bincount(owners, counts).astype(int)[kept]


def _precision(tree: PyTree) -> np.ndarray:
    """Return the machine epsilon (n,) of each variable's dtype."""

    def epsilon(leaf: Any) -> np.ndarray:
        return np.full((1, *leaf.shape[1:]), float(jax.numpy.finfo(leaf.dtype).eps))

    return flatten_points([epsilon(leaf) for leaf in jax.tree.leaves(tree) if _is_array(leaf)])[0]


def _take(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index] if _is_array(leaf) else leaf, tree)


def _is_array(leaf: object) -> bool:
    """Tell arrays from other leaves, such as a module's functions, which are not variables."""
    return isinstance(leaf, np.ndarray | jax.Array)
