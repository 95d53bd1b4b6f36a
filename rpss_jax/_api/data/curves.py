"""The interpretation of `curve_fit`'s `xdata`, `ydata`, `sigma` and `p0`, all in one place.

These arguments can often be understood in several ways, which the code calls "readings". They are
tried in order of likelihood, and the first that the model accepts is used. The shape of the model's
output then splits the shape of `ydata` in two: `lead`, the leading axes that list the problems, and
`own`, the axes of one curve.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from rpss_jax._api.data import containers, guess, labels, predictors, weights
from rpss_jax._api.data.containers import Shape, as_floats, as_numbers, is_sequence, padded
from rpss_jax._api.data.residuals import Parts, predicted
from rpss_jax._api.data.weights import Summary, checked
from rpss_jax._base.arrays import AnyArray, Data, PyTree, is_traced
from rpss_jax._base.devices import is_device_data, module_for
from rpss_jax._base.warn import warn
from rpss_jax._problem.layout import Layout
from rpss_jax._problem.tracing import shape_of
from rpss_jax._result.coordinates import Coordinates

_MOST_COMPONENTS = 64  # An array with more entries is hardly meant as one parameter.


@dataclasses.dataclass(frozen=True)
class Curves:
    """The checked data of a fit, with the problems flattened into one leading axis.

    Complex data have a last axis of length 2, for the real and the imaginary part.
    """

    model: Callable[..., Any]  # Its output has the shape of one curve of `y`.
    x: PyTree  # The predictors, which have the axis of problems only if `per_curve`.
    y: AnyArray  # The observations, with NaN where a point is left out.
    # None, a whitening, or standard deviations that are shaped like one curve or like `y`.
    sigma: Data
    summary: Summary  # The number, size and validity of each curve's points.
    guess: guess.Guess
    lead: Shape  # The shape of the problems' axes, as the user gave them.
    per_curve: bool  # Whether each curve has its own `x`.
    shapes: list[Shape]  # Each curve's shape before padding. It is empty if none was padded.
    names: tuple[str, ...]  # The names of positional parameters, if the model's signature has them.
    coordinates: Coordinates | None  # The pandas or xarray labels of the problems.
    calls: int  # The calls of a host model that were made to interpret the arguments.

    @property
    def axes(self) -> tuple[Any, ...]:
        """Return the axis of problems in `x`, `y` and `sigma`, in the form that `vmap` takes."""
        if isinstance(self.sigma, weights.WhiteningByPattern):
            return 0 if self.per_curve else None, 0, weights.WhiteningByPattern(None, 0)
        if isinstance(self.sigma, weights.Whitening):
            is_own = self.sigma.matrix.ndim == 3
        else:
            is_own = np.ndim(self.sigma) == self.y.ndim
        return 0 if self.per_curve else None, 0, 0 if is_own else None

    def curve(self, row: int) -> tuple[Any, AnyArray, Any]:
        """Return the `x`, `y` and `sigma` of the problem with the index `row`."""
        x, y, sigma = of_rows((self.x, self.y, self.sigma), self.axes, row)
        return x, y, sigma.of_curve(...) if isinstance(sigma, weights.WhiteningByPattern) else sigma


def of_rows(data: tuple, axes: tuple, rows: AnyArray) -> tuple:
    """Return the `x`, `y` and `sigma` of one curve or of an array of them, given their `axes`."""

    def part(axis: int | None, given: Any) -> Any:
        return given if axis is None else predictors.of_curve(given, rows)

    return jax.tree.map(part, axes, data, is_leaf=lambda axis: axis is None)


class _Reading(NamedTuple):
    """The reading of `xdata` and `p0` that the model accepted. The fields are as in `Curves`."""

    x: PyTree
    guess: guess.Guess
    lead: Shape
    calls: int


def read_curves(
    model: Callable[..., Any],
    xdata: Data,
    ydata: Data,
    p0: PyTree,
    sigma: Data,
    *,
    per_curve: bool,
    on_host: bool,
    counts: bool = False,
    has_vectors: bool = False,
) -> Curves:
    """Interpret and check the data and the guess of a call to `curve_fit`.

    Args:
        model: The user's model, which is traced or called to learn the shape of one curve.
        xdata: The predictors, as the user gave them.
        ydata: The observations, as the user gave them.
        p0: The initial guess, for all the curves or for each.
        sigma: None, standard deviations, or covariance matrices.
        per_curve: Whether each curve has its own `xdata`.
        on_host: Whether the model is called with NumPy values, rather than traced.
        counts: Whether the observations are Poisson counts.
        has_vectors: Whether an array in a dict `p0` is more likely one vector parameter than a
            number for each curve.

    Returns:
        The data as plain arrays with one axis of problems.
    """
    if on_host:
        xdata, ydata, p0, sigma = map(_off_the_device, (xdata, ydata, p0, sigma))
    xdata, ydata, sigma = labels.matched(xdata, ydata, sigma, per_curve)
    unit = containers.unit_of(ydata)
    p0 = containers.without_units("p0", p0, (xdata, ydata))
    y, shapes = _read_values("ydata", ydata, unit, per_curve)
    if not y.size:
        raise ValueError(f"`ydata` is empty: it has shape {y.shape}, so there is nothing to fit.")
    if counts and y.dtype.kind == "c":
        raise TypeError('With `likelihood="poisson"`, `ydata` must hold counts, but it is complex.')
    per_curve = per_curve and y.ndim > 1
    names = guess.parameter_names(model)
    x, start, lead, calls = _read_model(
        model,
        _readings_of_x(xdata, y.shape, shapes, per_curve, on_host),
        functools.partial(guess.readings, p0, ydata, names, y.shape, has_vectors),
        y.shape,
        on_host,
    )
    own = y.shape[len(lead) :]
    x, gaps = predictors.without_gaps(x, own, per_curve)
    y = y.reshape(-1, *own)
    if sigma is not None:
        sigma = _read_sigma(sigma, unit, shapes, lead, own)
    y, sigma, summary = checked(y, sigma, gaps, counts)
    size = 0 if isinstance(start.parameters, Mapping) else start.parameters.shape[-1]
    return Curves(
        model=model if y.ndim == 1 + len(own) else Parts(model),
        x=x,
        y=y,
        sigma=sigma,
        summary=summary,
        guess=start,
        lead=lead,
        per_curve=per_curve,
        shapes=shapes if len(set(shapes)) > 1 else [],
        names=tuple(names[:size]) if len(names) >= size else (),
        coordinates=labels.of_problems(ydata, len(lead)),
        calls=calls,
    )


def _off_the_device(given: Any) -> Any:
    """Return an argument with NumPy arrays in place of any that would be read on a device."""
    if not any(map(is_device_data, jax.tree.leaves(given))):
        return given
    return jax.tree.map(lambda leaf: np.asarray(leaf) if is_device_data(leaf) else leaf, given)


def _read_values(name: str, given: Any, unit: Any, ragged: bool) -> tuple[AnyArray, list[Shape]]:
    """Return `ydata` or `sigma` as a floating-point array, and the shapes of its curves.

    If `ragged` is true, the curves may differ in shape and are padded with NaN. Otherwise the list
    of shapes is empty.
    """
    if ragged and is_sequence(given) and given:
        rows = [as_numbers(name, row, unit) for row in given]
        return as_floats(padded(name, rows, repeats=False)), [row.shape for row in rows]
    values = as_floats(as_numbers(name, given, unit))
    return values, [values.shape[1:]] * len(values) if ragged and values.ndim else []


def _readings_of_x(
    xdata: Data, shape: Shape, shapes: list[Shape], per_curve: bool, on_host: bool
) -> Iterator[tuple[Any, Shape | None]]:
    """Yield each reading of `xdata`, with the problems' shape if `xdata` implies it, else None."""
    if not per_curve:
        yield from ((x, None) for x in predictors.common(xdata, on_host))
        return
    is_listed = len(set(shapes)) > 1 or predictors.is_list_of_curves(xdata, shapes)
    errors = []
    is_read = False
    for rank in [1] if is_listed else range(len(shape) - 1, 0, -1):
        try:
            for x in predictors.per_curve(xdata, shape[:rank], shapes, on_host):
                is_read = True
                yield x, shape[:rank]
        except ValueError as error:
            errors.append(error)
    if not is_read:
        raise errors[0]


def _read_model(
    model: Callable[..., Any],
    readings_of_x: Iterator[tuple[Any, Shape | None]],
    readings_of_guess: Callable[[], Iterator[guess.Reading]],
    shape: Shape,
    on_host: bool,
) -> _Reading:
    """Return the first combination of readings of `xdata` and `p0` that `model` accepts.

    The shape of its output shows which axes of `ydata` are problems. If it accepts none, the error
    from the likeliest combination is raised.
    """
    calls = 0
    errors = []
    for x, known in readings_of_x:
        one = x if known is None else predictors.of_curve(x, 0)
        for first, spread, rival in readings_of_guess():
            calls += on_host
            try:
                lead = _shape_of_problems(_shape_at(model, first, one, on_host), shape, known)
                start = spread(lead)
            except (TypeError, ValueError, LookupError, AttributeError) as error:
                errors.append(error)
                continue
            errors.clear()  # Otherwise they would keep their traces, and so stale data, alive.
            if rival is not None and 1 < math.prod(lead) <= _MOST_COMPONENTS:
                calls += on_host
                _warn_if_it_suits_too(model, rival, one, shape, lead, on_host)
            if not on_host:
                floats = jax.tree.map(as_floats, first)
                predictors.warn_if_integers_may_wrap(functools.partial(_traced, model, floats), one)
            return _Reading(x, start, lead, calls)
    raise errors[0]


def _warn_if_it_suits_too(
    model: Callable[..., Any], rival: Any, x: PyTree, shape: Shape, lead: Shape, on_host: bool
) -> None:
    """Warn if the arrays of a guess, read as a number for each curve, could be vectors as well."""
    # With as many points as curves, any elementwise model accepts such vectors.
    if shape[-1] == lead[-1]:
        return
    try:
        suits = _shape_at(model, rival, x, on_host) == shape[len(lead) :]
    except (TypeError, ValueError, LookupError, AttributeError):
        return
    if suits:
        warn(
            f"`p0` is ambiguous: its arrays have the shape of the curves, {lead}, and are taken as "
            "one number for each curve, but the model accepts them as vectors too. To say which is "
            f"meant, give them the shape {lead + lead} for vectors, or {(*lead, 1)} for numbers."
        )


def _traced(model: Callable[..., Any], parameters: PyTree, x: PyTree) -> Any:
    """Return the model's prediction, with the parameters converted to JAX arrays."""
    return predicted(model, jax.tree.map(jax.numpy.asarray, parameters), x)


def _shape_at(model: Callable[..., Any], parameters: PyTree, x: PyTree, on_host: bool) -> Shape:
    """Return the shape of the model's output, by tracing it or, on the host, by calling it."""
    layout = Layout.of("p0", parameters, host=on_host)
    if not on_host:
        return shape_of(lambda p, x: predicted(model, p, x), layout, x)
    floats = jax.tree.map(lambda leaf: np.asarray(leaf, float), parameters)
    return np.shape(predicted(model, floats, x))


def _shape_of_problems(given: Shape, shape: Shape, known: Shape | None) -> Shape:
    """Return the problems' shape: the axes of `shape` that precede the model's output, `given`.

    A model that returns a scalar is broadcast to the curve. `known` is the problems' shape if
    `xdata` has already implied it.
    """
    own = given or (shape[-1:] if known is None else shape[len(known) :])
    lead = shape[: len(shape) - len(own)]
    if not shape or lead + own != shape or known not in (None, lead):
        hint = " If each curve has its own `xdata`, pass `x_per_curve=True`." * (known is None)
        raise ValueError(
            f"`model` gives shape {own} for `xdata`, but `ydata` has shape {shape}. "
            f"Its last axes must be the same, and any before them are problems.{hint}"
        )
    return lead


def _read_sigma(given: Any, unit: Any, shapes: list[Shape], lead: Shape, own: Shape) -> Any:
    """Return `sigma` as standard deviations, for one curve or for each, or as covariances.

    Covariances are wrapped in a `Whitening`, but are not yet factorized. `weights.checked` does
    that.
    """
    is_listed = is_sequence(given) and len(given) == len(shapes) and np.ndim(given[0]) > 0
    wanted = containers.of_sigma(unit, given)
    sigma, found = _read_values("sigma", given, wanted, is_listed)
    if len(set(found)) > 1 or (is_listed and len(set(shapes)) > 1 and found[0] != (1,)):
        for at, (mine, shape) in enumerate(zip(found, shapes, strict=True)):
            if mine not in (shape, (math.prod(shape),) * 2):
                raise ValueError(f"Curve {at} has shape {mine} in `sigma`, but {shape} in `ydata`.")
    module = module_for([sigma])
    is_matrix = weights.is_covariance(sigma, lead, own)
    containers.require_power(given, unit, 2 if is_matrix else 1)
    if not is_matrix:
        if sigma.ndim <= len(own):
            return module.broadcast_to(sigma, own)
        return module.broadcast_to(sigma, lead + own).reshape(-1, *own)
    if sigma.dtype.kind == "c":
        raise TypeError("`sigma`, as a covariance, must be real. It then applies to each part.")
    if not is_traced(sigma):  # it is factorized on the host, in float64
        module = np
        sigma = np.asarray(sigma)
    square = sigma.shape[-2:]
    if math.prod(sigma.shape[:-2]) > 1:
        sigma = module.broadcast_to(sigma, lead + square)
    return weights.Whitening(sigma.reshape(-1, *square))
