"""`Fit`, which the fitting functions return: a `Result` with standard errors and intervals."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NoReturn, Self

import jax
import numpy as np

from rpss_jax._base.arrays import AnyArray, PyTree, array_module, is_traced
from rpss_jax._result import Result, coordinates, derived, report, taken
from rpss_jax._result.coordinates import Coordinates
from rpss_jax._result.parameters import FIXED, FREE, ON_A_BOUND, UNDETERMINED, Parameters
from rpss_jax._status import Status

__all__ = ["FIXED", "FREE", "ON_A_BOUND", "UNDETERMINED", "Fit"]

# The values of `Fit._likelihood`. With known scatter, `fun` is -2 log L up to a constant. With
# estimated scatter, -2 log L is m log(`fun` / m) for m points.
KNOWN_SCATTER = "known scatter"
ESTIMATED_SCATTER = "estimated scatter"

_STATIC = ("_labels", "_level", "_shared", "_likelihood")  # the pytree's static fields
# The fields that a saved file may lack.
_MAY_BE_ABSENT = ("dof", "_correlation", "_profile", "_free", "_curves")
# These fields are left out of the pytree. Fits of differently labelled data can then be stacked,
# and a transformation drops the labels rather than leaving one on the wrong problem.
_DROPPED = ("_order", "_coordinates")


def _registered(kind: Any) -> Any:
    """Register a dataclass as a pytree, with the static and dropped fields listed above."""
    names = [each.name for each in dataclasses.fields(kind) if each.name not in _STATIC + _DROPPED]
    return jax.tree_util.register_dataclass(kind, names, _STATIC, _DROPPED)


@_registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """The outcome of a fit: a `Result` with standard errors.

    For least squares, `fun` is the sum of squares, not half of it.

    Attributes:
        stderr: The standard errors, shaped like `x`. One is NaN if its parameter is fixed or on a
            bound, and +inf if the data do not determine it.
        covariance: The covariance matrix of the flattened parameters, in the order of
            `jax.tree.leaves(x)`, which sorts a dict by its keys. A parameter without a finite
            error has NaN in its row and column, except that an undetermined one has a variance of
            +inf. With `shared`, each curve has a matrix, over its own and the shared parameters.
        dof: The degrees of freedom: the number of points used, less the number of parameters that
            are not fixed. It is None for a likelihood that was given to `minimize`.
        interval: With `intervals`, `(low, high)` from the profile likelihood, each shaped like `x`.
            An end that the data do not limit is the bound or infinite; one not found is NaN.

    >>> import rpss_jax as rpss
    >>> print(rpss.curve_fit(lambda t, rate: rate * t, [1, 2, 3], [2.1, 3.9, 6.1], {"rate": 1}))
    Fit
      rate     2.0143 ± 0.0311
      ...
    """

    stderr: PyTree
    covariance: AnyArray
    dof: AnyArray
    # For each flattened parameter: FREE, or the reason that it has no standard error.
    _marks: AnyArray
    interval: PyTree = None
    # The correlation matrix. It is kept because it stays in the dtype's range even where the
    # covariance does not.
    _correlation: AnyArray = None
    # The profile likelihood, of shape (n, 2 sides, points, 2). Each point is a value of the
    # parameter, and the square root of the profile's rise above the minimum there. The last point
    # of a side is the interval's end.
    _profile: AnyArray = None
    _labels: tuple[str, ...] = ()  # the names of an array's entries, if the model gave them
    _level: float | None = None  # the confidence level of `interval`
    _shared: tuple[str, ...] = ()  # the names of the parameters that all the curves share
    _order: tuple[int, ...] | None = None  # the order in which the user wrote the arrays of `x`
    _coordinates: Coordinates | None = None  # the data's labels for the axes of problems
    # How `fun` gives the likelihood: KNOWN_SCATTER, ESTIMATED_SCATTER, or empty if it does not.
    _likelihood: str = ""
    _free: AnyArray = None  # With `shared`, the number of free parameters in the whole fit.
    # With `shared`, each curve's index in the whole fit, once some have been selected.
    _curves: AnyArray = None

    @property
    def aic(self) -> AnyArray:
        """Akaike's information criterion: -2 log L plus twice the number of free parameters.

        -2 log L is χ² with `absolute_sigma`, the deviance for counts, m log(`fun` / m) for m points
        whose scatter is estimated, and 2 `fun` with `errors=True`. It is known only up to a
        constant, so compare fits to the same data. It is NaN with a robust loss.
        """
        return self._criterion(lambda points: 2)

    @property
    def bic(self) -> AnyArray:
        """The Bayesian information criterion: -2 log L plus log m for each free parameter.

        See `aic`. It is also NaN with `errors=True`, since the number of points is unknown there.
        """
        return self._criterion(lambda points: array_module([points]).log(points))

    def _criterion(self, penalty: Callable[[AnyArray], AnyArray]) -> AnyArray:
        """Return -2 log L plus `penalty(number of points)` for each free parameter."""
        module = array_module([self.fun, self.dof, self._marks])
        free = (self._marks != FIXED).sum(axis=-1) if self._free is None else self._free
        fun = module.asarray(self.fun, float)
        if self.dof is None:
            return (2 * fun + free * penalty(np.nan))[()]
        points = self.dof + free
        with np.errstate(all="ignore"):
            if self._likelihood == ESTIMATED_SCATTER:
                fun = module.where(self.dof > 0, points * module.log(fun / points), np.nan)
            is_defined = bool(self._likelihood) & (self.dof >= 0) & (fun < np.inf)
            return module.where(is_defined, fun + free * penalty(points), np.nan)[()]

    def derived(self, function: Callable[[Any], Any]) -> tuple[Any, Any]:
        """Return the value of `function(x)` and its standard error, for each problem.

        The error comes from linear propagation. It is +inf where the value depends on an
        undetermined parameter. A parameter that is fixed or on a bound counts as known exactly.

        Args:
            function: Takes one problem's parameters, or all of `x` if some are shared, and returns
                a number, an array or a pytree. It need not be written in JAX.

        Returns:
            A pair `(value, error)`, each with the structure of the function's output.

        >>> import rpss_jax as rpss
        >>> fit = rpss.curve_fit(lambda t, rate: rate * t, [1, 2, 3], [2.1, 3.9, 6.1], {"rate": 1})
        >>> print("{:.3f} ± {:.3f}".format(*fit.derived(lambda p: 1 / p["rate"])))
        0.496 ± 0.008
        """
        if not callable(function):
            raise TypeError(f"`derived` takes a function of the parameters, not {function!r}.")
        parameters = self._parameters
        x = parameters.table(self.x)
        errors = parameters.table(self.stderr)
        spread = derived.Spread.of(x, errors, self._correlations(), self._marks.reshape(x.shape))
        if not self._shared:
            return derived.of_each_problem(function, parameters, spread)
        # A curve that was selected twice is still one curve, so its copies must move together.
        numbers = np.arange(len(x)) if self._curves is None else np.ravel(self._curves)
        _, firsts, copies = np.unique(numbers, return_index=True, return_inverse=True)
        return derived.of_all_curves(
            lambda table: function(parameters.tree(table[copies])),
            parameters.is_shared,
            derived.Spread(*(each[firsts] for each in spread)),
        )

    def to_dataframe(self) -> Any:
        """Return a pandas DataFrame with a row for each problem, labelled as the data were.

        A parameter `a` has the columns `a` and `a_stderr`, and `a_low` and `a_high` if there are
        intervals. Then come `fun`, `dof`, `success` and `status`.
        """
        return coordinates.as_dataframe(self._columns(), self._lead, self._axes())

    def to_xarray(self) -> Any:
        """Return the columns of `to_dataframe` as an xarray Dataset, with the data's labels."""
        return coordinates.as_dataset(self._columns(), self._axes())

    def __getitem__(self, index: Any) -> Self:
        if self._lead and getattr(index, "dtype", None) == np.dtype(bool):
            index = coordinates.aligned_mask(index, self._lead, self._axes())
        return super().__getitem__(index)

    def __iter__(self) -> NoReturn:
        raise TypeError(
            "A `Fit` cannot be unpacked. For SciPy's `popt, pcov`, write "
            "`popt, pcov = fit.x, fit.covariance`. For one problem of a batch, write `fits[index]`."
        )

    @property
    def _lead(self) -> tuple[int, ...]:
        """The shape of the problems, or of the curves that share parameters."""
        return np.shape(self._marks)[:-1]

    @property
    def _parameters(self) -> Parameters:
        return Parameters(self.x, self._lead, self._labels, self._shared, self._order)

    def _correlations(self) -> AnyArray:
        """Return the correlation matrices (rows, n, n), one for each problem or curve."""
        errors = self._parameters.table(self.stderr)
        module = array_module([errors])
        shape = (*errors.shape, errors.shape[1])
        if self._correlation is not None:
            return module.asarray(self._correlation).reshape(shape)
        with np.errstate(all="ignore"):
            matrix = module.asarray(self.covariance).reshape(shape)
            return matrix / errors[:, :, None] / errors[:, None, :]

    def _axes(self) -> Coordinates:
        """Return the data's labels for the axes of problems, or default names if it had none."""
        return self._coordinates or Coordinates.unnamed(len(self._lead))

    def _columns(self) -> dict[str, np.ndarray]:
        """Return the columns that `to_dataframe` and `to_xarray` export."""
        if is_traced(self.fun):
            raise TypeError("A traced fit has no values to list. Return it from `jit` first.")
        parameters = self._parameters
        columns = {}
        trees = {"": self.x, "_stderr": self.stderr}
        trees |= dict(zip(("_low", "_high"), self.interval or (), strict=False))
        tables = {suffix: parameters.table(tree) for suffix, tree in trees.items()}
        for at in parameters.order:
            for suffix, table in tables.items():
                column = table[0, at] if parameters.is_shared[at] else table[:, at]
                name = parameters.names[at] + suffix
                while suffix and (name in columns or name in parameters.names):
                    name += "_"  # a parameter keeps its name, so the other column is renamed
                columns[name] = np.reshape(column, self._lead if column.ndim else ())
        status = np.array([each.name for each in Status])[np.asarray(self.status)]
        others = {"fun": self.fun, "dof": self.dof, "success": self.success, "status": status}
        for name, column in others.items():
            if column is not None:
                while name in columns:
                    name = f"fit_{name}"
                columns[name] = np.asarray(column)
        return columns

    def _taken(self, index: tuple) -> Self:
        labels = None
        part = self._of_curves(index) if self._shared else super()._taken(index)
        if self._coordinates is not None and not any(map(is_traced, index)):
            labels = self._coordinates.taken(index, self._lead)
        return dataclasses.replace(part, _order=self._order, _coordinates=labels)

    def _of_curves(self, index: tuple) -> Self:
        """Select some curves of a fit with shared parameters.

        They still belong to one fit, so `fun`, `dof` and `status` remain those of the whole.
        """
        rank = len(self._lead)

        def picked(tree: PyTree, index: tuple = index, rank: int = rank) -> Any:
            if not isinstance(tree, dict):
                return taken(tree, index, rank)
            return {
                name: each if name in self._shared else taken(each, index, rank)
                for name, each in tree.items()
            }

        names = "x", "stderr", "flat", "covariance", "_marks", "_correlation", "_profile", "_scale"
        fields = {name: picked(getattr(self, name)) for name in names}
        numbers = np.arange(np.prod(self._lead)).reshape(self._lead)
        fields["_curves"] = picked(numbers if self._curves is None else self._curves)
        return dataclasses.replace(
            self,
            **fields,
            interval=self.interval and tuple(map(picked, self.interval)),
            runs=dataclasses.replace(
                self.runs, x=picked(self.runs.x, (slice(None), *index), rank + 1)
            ),
            _shared=self._shared if fields["_marks"].ndim > 1 else (),
        )

    def _stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        labels, arrays = self._coordinates.stored() if self._coordinates else (None, [])
        header = {name[1:]: getattr(self, name) for name in (*_STATIC, "_order")}
        named = {f"_coordinates[{at}]": each for at, each in enumerate(arrays)}
        return header | {"coordinates": labels}, named

    @classmethod
    def _restored(
        cls, header: Mapping[str, Any], arrays: Mapping[str, Any], points: Callable[[str], Any]
    ) -> dict[str, Any]:
        level, order, labels = map(header.get, ("level", "order", "coordinates"))
        if labels is not None:
            own = [arrays[f"_coordinates[{at}]"] for at in range(len(labels["named"]))]
            labels = Coordinates.restored(labels, own)
        return {
            **{name: arrays.get(name) for name in _MAY_BE_ABSENT},
            "stderr": points("stderr"),
            "interval": level and (points("interval[0]"), points("interval[1]")),
            "_labels": tuple(header["labels"]),
            "_level": level,
            "_likelihood": header.get("likelihood", ""),
            "_shared": tuple(header.get("shared", ())),
            "_order": order and tuple(order),
            "_coordinates": labels,
        }

    def _summary(self) -> list[report.Row]:
        order = self._parameters.order
        names = self._parameters.names
        _, (_, fun), *rest = super()._summary()
        if self.dof is not None:
            fun += f", with {int(self.dof):,} degrees of freedom"
            if self.dof > 0:
                fun += f": a reduced χ² of {float(self.fun) / int(self.dof):.4g}"
        rows = [*self._parameter_summary(slice(None)), ("fun", fun), *self._precision_summary()]
        if self._lead:
            return [("curves", f"{np.prod(self._lead):,}"), *rows, *rest]
        correlation = self._correlations()[0][np.ix_(order, order)]
        strong = report.strong_correlations([names[at] for at in order], correlation)
        return [*rows, *strong, *rest]

    def _batch_summary(self) -> list[report.Row]:
        problems, *rest = super()._batch_summary()
        return [
            problems,
            *self._parameter_summary(np.ravel(self.success)),
            *rest,
            *self._precision_summary(),
        ]

    def _precision_summary(self) -> list[report.Row]:
        """Return a line that names the parameters whose errors are below float32's spacing."""
        parameters = self._parameters
        values = parameters.table(self.x)
        errors = parameters.table(self.stderr)
        if errors.dtype != np.float32:
            return []
        # The errors of a perfect fit are only its rounding, and no finer dtype is needed for it.
        has_scatter = np.broadcast_to(np.ravel(self.fun != 0), len(values))[:, None]
        is_coarse = (has_scatter & (errors < np.spacing(abs(values).astype(np.float32)))).any(
            axis=0
        )
        names = [parameters.names[at] for at in parameters.order if is_coarse[at]]
        text = (
            f"float32's spacing is coarser than the error of {', '.join(names[:4])}. Subtract an "
            'offset, or set `jax.config.update("jax_enable_x64", True)`.'
        )
        return [("precision", text)] if names else []

    def _parameter_summary(self, rows: Any) -> list[report.Row]:
        """Return the printed lines of the parameters, over the problems that `rows` selects."""
        parameters = self._parameters
        lines = []
        trees = self.x, self.stderr, *(self.interval or ())
        values, errors, *ends = (parameters.table(tree)[rows].astype(float) for tree in trees)
        lists_curves = bool(self._shared) and values[
            :, ~parameters.is_shared
        ].size <= report.MOST_ROWS - len(parameters.order)
        marks = np.reshape(self._marks, (-1, len(parameters.order)))
        for at in parameters.order:
            if lists_curves and not parameters.is_shared[at]:
                for row, place in enumerate(np.ndindex(self._lead)):
                    name = f"{parameters.names[at]}, curve {', '.join(map(str, place))}"
                    lines.append(
                        (name, report.entry(values[row, at], errors[row, at], marks[row, at]))
                    )
                continue
            if len(values) and (parameters.is_shared[at] or not self._lead):
                text = report.entry(values[0, at], errors[0, at], np.ravel(self._marks)[at])
                if self._level is not None:
                    low, high = (each[0, at] for each in ends)
                    text += report.interval(low, high, errors[0, at], self._level)
                text += " (shared)" * bool(parameters.is_shared[at])
            else:
                text = report.of_many(values[:, at], errors[:, at])
            lines.append((parameters.names[at], text))
        return report.shortened(lines)
