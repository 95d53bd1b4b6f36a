"""`Result`, which a search returns, with its indexing, printing, saving and loading."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NoReturn, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from rpss_jax._base.arrays import AnyArray, PyTree, array_module, is_traced
from rpss_jax._problem.seeds import is_key
from rpss_jax._result import storage
from rpss_jax._status import Status

_TREES = ("flat", "aux")  # the fields beside `x` that may be any pytree
# The fields that a saved file may lack.
_OPTIONAL = ("violation", "fun_error", "hits", "_descents", "_spread")
_OPTIONAL += ("_independent_hits", "_independent_descents")  # type: ignore[assignment]
# With fewer independent hits than this, the printed result warns that a lower minimum is likely.
_REASSURING_HITS = 3
# Advice for users who ask for an attribute by its name in SciPy, which goes into the
# `AttributeError`.
_OF_SCIPY = {
    "cost": "SciPy's is half the sum of squares: write `fit.fun / 2`.",
    "popt": "Write `fit.x`.",
    "pcov": "Write `fit.covariance`.",
    "hess_inv": "Pass `errors=True`, and read `covariance`.",
    "jac": "For a fit's errors, read `stderr` or `covariance`. For a gradient, use `jax.grad`.",
    "maxcv": "Write `result.violation`.",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Runs:
    """The outcome of each start of a search. Every field has an axis of starts."""

    x: PyTree
    fun: AnyArray
    nfev: AnyArray
    status: AnyArray
    converged: AnyArray  # true if the local search that found this `x` converged


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """The progress of each start: its best value `fun` after `nfev` of its own evaluations.

    Both arrays have the shape (starts, marks), where a mark is a moment at which the progress was
    recorded.
    """

    nfev: AnyArray
    fun: AnyArray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a search.

    It is a pytree. In the result of `minimize_batch`, each field has a leading axis of problems.

    Attributes:
        x: The best point ever evaluated, shaped like `x0`. With constraints it is the best feasible
            one, or else the least violating. With `noisy=True` it is an estimate.
        fun: The value at `x`, or +inf if no finite value was found.
        nfev: How many points were evaluated, over all starts.
        nit: How many iterations were made, over all starts.
        success: Whether the target was reached or, without one, the descent that found `x`
            converged.
        status: Why the search stopped, a `Status`.
        runs: `x`, `fun`, `nfev`, `status` and `converged` for each start.
        history: With `history=True`, `nfev` and the best `fun` so far for each start.
        flat: Booleans shaped like `x`: True for each variable that `fun` does not depend on near
            `x`, on at least one side. The values of those variables mean nothing. It is None in a
            result loaded from a file of version 1 or 2.
        aux: With `has_aux=True`, the second thing that `fun` returned at `x`.
        violation: With constraints, the largest violation at `x`, in that constraint's own units.
        fun_error: With `noisy=True`, the standard error of `fun`, a mean of fresh calls at `x`.
        hits: How many descents (local searches) ended at the minimum at `x`, or None for a method
            without restarts. Many descents start near that minimum, so a high count is no evidence
            that it is the lowest. The printed result also counts the descents from random points,
            which do give such evidence.

    For a batch, `results[index]` selects problems. It accepts any index that NumPy does.

    >>> import rpss_jax as rpss
    >>> result = rpss.minimize(lambda x: (x - 3) ** 2 + 1, 0.0)
    >>> round(float(result.x), 2), bool(result.success), result.status.name
    (3.0, True, 'CONVERGED')
    """

    x: PyTree
    fun: AnyArray
    nfev: AnyArray
    nit: AnyArray
    success: AnyArray
    status: AnyArray
    runs: Runs
    history: History | None
    # Each variable's typical step, flattened. `minima` measures the distances between points in
    # these units.
    _scale: AnyArray
    flat: Any = None
    aux: PyTree = None
    violation: AnyArray = None
    fun_error: AnyArray = None
    # A fit's uncertainty as its solver estimated it. It is kept only until the fitting call has
    # read it.
    _spread: AnyArray = None
    hits: AnyArray = None
    _descents: AnyArray = None  # how many descents ended, at any minimum
    # `hits` and `_descents` again, counting only the descents that began at random points.
    _independent_hits: AnyArray = None
    _independent_descents: AnyArray = None

    @property
    def message(self) -> Any:
        """The reason that the search stopped, with advice. A batch has an array of strings."""
        if is_traced(self.status):
            return "The status is traced: read the message outside the transformation."
        return np.array([status.message for status in Status], object)[np.asarray(self.status)]

    if not TYPE_CHECKING:  # with `__getattr__`, a type checker would accept any attribute

        def __getattr__(self, name):
            advice = f" {_OF_SCIPY[name]}" if name in _OF_SCIPY else ""
            message = f"A `{type(self).__name__}` has no attribute `{name}`.{advice}"
            raise AttributeError(message, name=name, obj=self)

    def __getitem__(self, index: Any) -> Self:
        if isinstance(index, str):
            raise TypeError(f"A result's fields are attributes: write `result.{index}`.")
        if not self._lead:
            raise TypeError("This result is of one problem, so it has no axis to index.")
        parts = index if isinstance(index, tuple) else (index,)
        return self._taken(tuple(map(_as_index, parts)))

    def __iter__(self) -> NoReturn:
        raise TypeError(
            "A `Result` cannot be unpacked. Read `result.x` and `result.fun`, or `results[index]` "
            "for one problem of a batch."
        )

    @property
    def _lead(self) -> tuple[int, ...]:
        """The shape of the leading axes of problems, which is () for a single problem."""
        return np.shape(self.fun)

    def _taken(self, index: tuple) -> Self:
        """Return the problems that `index` selects. A single status becomes a `Status`."""
        part = taken(self, index, len(self._lead))
        if np.ndim(part.status) or is_traced(part.status):
            return part
        return dataclasses.replace(part, status=Status(int(part.status)))

    def save(self, path: storage.FilePath) -> None:
        """Write the result to `path`, atomically, as an archive of arrays with no pickle.

        Args:
            path: The file to write. An existing file is replaced.

        >>> import pathlib, tempfile
        >>> import rpss_jax as rpss
        >>> result = rpss.minimize(lambda x: (x["a"] - 3) ** 2, {"a": 0.0}, method="pss", host=True)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(pathlib.Path(folder, "fit.npz"))
        ...     loaded = rpss.Result.load(pathlib.Path(folder, "fit.npz"))
        >>> print(loaded.x["a"].round(2), loaded.status.name)
        3.0 CONVERGED
        """
        if any(map(is_traced, jax.tree.leaves(self))):
            raise TypeError("A traced result has no values to save. Return it from `jit` first.")
        arrays = storage.named_arrays("", self) | {".status": np.asarray(self.status, np.int32)}
        own, more = self._stored()
        header = {
            "x": storage.outline(self.x),
            "outlines": {name: storage.outline(vars(self).get(name)) for name in _TREES},
            **own,
            "in_jax": [name[1:] for name, each in arrays.items() if isinstance(each, jax.Array)],
        }
        arrays = {name[1:]: each for name, each in arrays.items()}
        if keys := {name: each for name, each in arrays.items() if is_key(each)}:
            header["keys"] = {name: str(jax.random.key_impl(each)) for name, each in keys.items()}
            arrays |= {name: jax.random.key_data(each) for name, each in keys.items()}
        storage.write(path, "result", header, arrays | more)

    @classmethod
    def load(cls, path: storage.FilePath, *, like: PyTree = None) -> "Result":
        """Read a result or a fit that `save` wrote. See `save` for an example.

        Args:
            path: The file.
            like: A pytree shaped like `x0`, to give `x` its classes. Without it, dicts, lists and
                tuples come back as they were, a NamedTuple as one with the same name and fields,
                and a module as nested dicts.

        Returns:
            The saved `Result`, which is a `Fit` if a fit was saved.
        """
        header, stored = storage.read(path, "result")
        try:
            arrays = {
                name: _restored(each, name in header["in_jax"]) for name, each in stored.items()
            }
            for name, generator in header.get("keys", {}).items():
                arrays[name] = jax.random.wrap_key_data(arrays[name], impl=generator)

            def points(name: str) -> Any:
                if like is None:
                    return storage.rebuild(header["x"], name, arrays)
                return storage.fill(like, name, arrays)

            def tree(name: str) -> PyTree:
                if "outlines" not in header:
                    return None
                if like is not None and header["outlines"][name] == header["x"] and name != "aux":
                    return points(name)
                return storage.rebuild(header["outlines"][name], name, arrays)

            def fields(kind: type, prefix: str, **known: Any) -> Any:
                names = [
                    field.name for field in dataclasses.fields(kind) if field.name not in known
                ]
                return kind(**known, **{name: arrays[prefix + name] for name in names})

            status = arrays["status"]
            kind = Result
            more: dict[str, Any] = {name: arrays.get(name) for name in _OPTIONAL}
            if "labels" in header:
                kind = next(each for each in Result.__subclasses__() if each.__name__ == "Fit")
                more |= kind._restored(header, arrays, points)
            return fields(
                kind,
                "",
                **more,
                x=points("x"),
                flat=tree("flat"),
                aux=tree("aux"),
                status=status if status.ndim else Status(int(status)),
                runs=fields(Runs, "runs.", x=points("runs.x")),
                history=fields(History, "history.") if "history.fun" in arrays else None,
            )
        except KeyError as error:
            raise storage.damaged(path, "result") from error

    def _stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the header entries and the arrays that a subclass adds to a saved file."""
        return {}, {}

    @classmethod
    def _restored(
        cls, header: Mapping[str, Any], arrays: Mapping[str, Any], points: Callable[[str], Any]
    ) -> dict[str, Any]:
        """Return a subclass's own fields, read from a file's `header` and `arrays`.

        `points(name)` reads a pytree that is shaped like `x`.
        """
        return {}

    def __repr__(self) -> str:
        if not isinstance(self.fun, np.ndarray | np.generic | jax.Array) or not _is_here(self.fun):
            return f"{type(self).__name__}(x={self.x!r}, fun={self.fun!r}, ...)"
        with np.printoptions(precision=8, threshold=12, edgeitems=3):
            rows = self._batch_summary() if np.ndim(self.fun) else self._summary()
        width = max(9, *(len(name) + 1 for name, _ in rows))
        indent = "\n" + " " * (width + 2)
        lines = (f"  {name:<{width}}" + text.replace("\n", indent) for name, text in rows)
        return "\n".join([type(self).__name__, *lines])

    def _summary(self) -> list[tuple[str, str]]:
        """Return the (label, text) rows that a single result prints."""
        starts = len(self.runs.fun)
        error = "" if self.fun_error is None else f" ± {float(self.fun_error):.2g}"
        return [
            ("x", _format_tree(self.x)),
            ("fun", f"{float(self.fun):.10g}{error}"),
            *self._violation_summary(),
            ("success", str(bool(self.success))),
            ("status", f"{Status(int(self.status)).name}: {self.message}"),
            ("nfev", f"{int(self.nfev):,} over {starts:,} start{'s' * (starts > 1)}"),
            *self._hits_summary(),
            *self._flat_summary(),
        ]

    def _batch_summary(self) -> list[tuple[str, str]]:
        """Return the (label, text) rows that a batch prints."""
        fun = np.sort(np.asarray(self.fun), axis=None)
        counts = zip(*np.unique(np.asarray(self.status), return_counts=True), strict=True)
        if not fun.size:
            return [("problems", "0")]
        return [
            ("problems", f"{fun.size:,}"),
            ("fun", f"lowest {fun[0]:.6g}, median {fun[fun.size // 2]:.6g}, highest {fun[-1]:.6g}"),
            *self._violation_summary(),
            ("success", f"{int(np.sum(self.success)):,} of {fun.size:,}"),
            ("status", ", ".join(f"{count:,} {Status(code).name}" for code, count in counts)),
            ("nfev", f"{np.mean(np.asarray(self.nfev)):,.1f} a problem on average"),
            *self._flat_summary(),
        ]

    def _hits_summary(self) -> list[tuple[str, str]]:
        """Return the rows that say how many descents reached the best minimum."""
        if self.hits is None or self._descents is None or not self.hits:
            return []
        rows = [("hits", f"{self.hits:,} of {self._descents:,} descents ended at this minimum")]
        if self._independent_hits is None or not self._independent_descents:
            return rows
        hits = int(self._independent_hits)
        descents = int(self._independent_descents)
        text = f"{hits:,} of {descents:,} independent descents, from random points, reached it."
        if hits < _REASSURING_HITS and self.status != Status.TARGET_REACHED:
            advice = "raise `max_evals` with `target=-inf`, or give more `starts`"
            text += f"\nWith so few, a lower minimum is likely: {advice}."
        return [*rows, ("", text)]

    def _violation_summary(self) -> list[tuple[str, str]]:
        if self.violation is None:
            return []
        return [
            ("violation", f"{'at most ' * bool(np.ndim(self.fun))}{np.max(self.violation):.3g}")
        ]

    def _flat_summary(self) -> list[tuple[str, str]]:
        """Return a row about the variables that `fun` does not depend on, if there are any."""
        pairs = [pair for pair in jax.tree.leaves_with_path(self.flat) if hasattr(pair[1], "shape")]
        if not any(leaf.any() for _, leaf in pairs):
            return []
        if np.ndim(self.fun):
            rows = [np.reshape(leaf, (np.size(self.fun), -1)) for _, leaf in pairs]
            count = np.hstack(rows).any(axis=1).sum()
            return [
                ("flat", f"`fun` does not depend on some variable in {count:,} of the problems")
            ]
        names = [
            f"x{jax.tree_util.keystr(path)}{''.join(f'[{at}]' for at in index)}"
            for path, leaf in pairs
            for index in np.argwhere(leaf)
        ]
        which = ", ".join(names if len(names) <= 8 else [*names[:7], f"and {len(names) - 7} more"])
        if all(leaf.all() for _, leaf in pairs):
            which = "any variable. Try another `x0`, or rescale the model"
        return [("flat", f"here `fun` does not depend on {which}.")]


def taken(tree: PyTree, index: tuple, rank: int) -> PyTree:
    """Apply `index` to the first `rank` axes of each array in `tree`."""

    def of(leaf: Any) -> Any:
        if not hasattr(leaf, "shape"):
            return leaf
        whole = (*index, *[slice(None)] * (leaf.ndim - rank))
        if is_traced(leaf) or is_key(leaf) or any(map(is_traced, index)):
            return jnp.asarray(leaf)[whole]
        part = np.asarray(leaf)[whole]  # JAX would compile each new index, and clamp a wrong one
        return _restored(np.asarray(part), isinstance(leaf, jax.Array))

    return jax.tree.map(of, tree)


def _is_here(array: AnyArray) -> bool:
    """Return whether this process can read the array: it is neither traced nor held elsewhere."""
    if is_traced(array):
        return False
    return (
        not isinstance(array, jax.Array) or array.is_fully_addressable or array.is_fully_replicated
    )


def _as_index(part: Any) -> Any:
    """Convert one entry of an index to a form that NumPy and JAX both accept."""
    if part is None or part is ... or isinstance(part, slice) or is_traced(part):
        return part
    array = np.asarray(part)
    return array if array.size or array.dtype == bool else array.astype(int)


def _restored(array: np.ndarray, in_jax: bool) -> AnyArray:
    """Convert `array` to a JAX array if `in_jax`, unless JAX's precision mode would round it."""
    if in_jax and jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype:
        return jax.device_put(array)
    return array[()]


def _printed(leaf: AnyArray) -> str:
    # Without `str`, a lone float32 prints with the 17 digits of a float64.
    return "a random key" if is_key(leaf) else str(np.asarray(leaf))


def _format_tree(tree: PyTree) -> str:
    """Format a pytree's arrays with their paths, listing at most eight entries."""
    leaves = [pair for pair in jax.tree.leaves_with_path(tree) if hasattr(pair[1], "shape")]
    lines = [f"{jax.tree_util.keystr(path)} {_printed(leaf)}".strip() for path, leaf in leaves]
    return "\n".join(lines if len(lines) <= 8 else [*lines[:7], f"and {len(lines) - 7} more"])


# A "flat" result has one axis of problems, and each of its points is a vector.
Flat = TypeVar("Flat", bound=Result)


def answering_start(flat: Result) -> AnyArray:
    """Return a mask (problems, starts) of the one start that found each problem's answer.

    The points are compared as well as the values, because values alone cannot identify that start
    when no start is feasible.
    """
    runs = flat.runs
    module = array_module([flat.fun, flat.nfev])
    if runs.fun.shape[1] == 1:
        return module.ones(runs.fun.shape, bool)
    same_point = (runs.x == flat.x[:, None]).all(axis=-1)
    likeness = 2 * same_point + (runs.fun == flat.fun[:, None])
    return module.arange(runs.fun.shape[1])[None, :] == likeness.argmax(axis=1)[:, None]


def charged(flat: Flat, spent: AnyArray) -> Flat:
    """Return `flat` with `spent` more evaluations counted for each problem.

    These are evaluations made at the answer after the search, so they go to the start that found
    it.
    """
    module = array_module([flat.fun, flat.nfev])
    spent = spent.astype(flat.nfev.dtype)
    nfev = flat.runs.nfev + module.where(answering_start(flat), spent[:, None], 0)
    runs = dataclasses.replace(flat.runs, nfev=nfev)
    return dataclasses.replace(flat, nfev=flat.nfev + spent, runs=runs)
