"""The residuals of one curve, for Gaussian or Poisson data. Points with NaN `y` are omitted."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rpss_jax._api.data.containers import as_parts
from rpss_jax._api.data.weights import Whitening, WhiteningByPattern
from rpss_jax._base.arrays import AnyArray, Data, PyTree, array_module
from rpss_jax._problem.fixed import are_names, read_names
from rpss_jax._problem.layout import as_array


def predicted(model: Callable[..., Any], parameters: PyTree, x: PyTree) -> Any:
    """Call `model` at `x`, with the parameters as keywords if they are a dict, else in order."""
    return model(x, **parameters) if isinstance(parameters, Mapping) else model(x, *parameters)


@dataclasses.dataclass(frozen=True)
class Parts:
    """A wrapper that makes a complex model real, with a last axis of real and imaginary parts."""

    model: Callable[..., Any]

    def __call__(self, x: PyTree, /, *parameters: PyTree, **named: Any) -> AnyArray:
        return as_parts(self.model(x, *parameters, **named))


@dataclasses.dataclass(frozen=True)
class WithIntegers:
    """A wrapper that passes the parameters in `names` as integers, so that they can be indices."""

    model: Callable[..., Any]
    names: tuple[str, ...]

    def __call__(self, x: PyTree, /, **named: Any) -> AnyArray:
        return self.model(x, **named | {name: named[name].astype(int) for name in self.names})


def with_fixed_integers(model: Callable[..., Any], p0: PyTree, fixed: PyTree) -> Callable[..., Any]:
    """Return a model that gets each fixed parameter as an integer, if its guess is one."""
    if fixed is None or not isinstance(p0, Mapping):
        return model
    if isinstance(fixed, Mapping):
        fixed = [name for name, is_fixed in fixed.items() if np.all(is_fixed)]
    if not are_names(fixed):
        return model
    names = read_names("fixed", fixed, list(p0))
    whole = tuple(name for name in names if as_array("p0", p0[name]).dtype.kind in "iu")
    return WithIntegers(model, whole) if whole else model


@dataclasses.dataclass(frozen=True)
class Residuals:
    """A function that returns the weighted residuals of one curve, with 0 at omitted points.

    It is a class rather than a closure so that a pool of workers can pickle it.
    """

    model: Callable[..., Any]
    formula: Callable[[AnyArray, AnyArray], AnyArray]  # `difference`, `deviance` or `information`

    def __call__(self, parameters: PyTree, x: PyTree, y: AnyArray, sigma: Data) -> AnyArray:
        expected = predicted(self.model, parameters, x)
        if np.iscomplexobj(expected):
            raise TypeError(
                "`model` gives complex numbers, but `ydata` is real. Return the real part or the "
                "modulus, or give complex data."
            )
        module = array_module([expected, y])
        used = ~module.isnan(y)
        # Harmless numbers replace the omitted points, whose NaN would reach the derivatives.
        with np.errstate(all="ignore"):
            if self.formula is not difference:  # which is linear, and so needs no stand-ins
                expected = module.where(used, expected, 1)
                y = module.where(used, y, 1)
            found = module.where(used, self.formula(expected, y), 0)
            if isinstance(sigma, Whitening | WhiteningByPattern):
                return sigma(found)
            return found if sigma is None else found / sigma


def difference(expected: AnyArray, y: AnyArray) -> AnyArray:
    return expected - y


def deviance(expected: AnyArray, counts: AnyArray) -> AnyArray:
    """Return residuals whose squares sum to the Poisson deviance, 2 Σ (μ - y + y log(y / μ))."""
    module = array_module([expected, counts])
    positive = module.where(counts > 0, counts, 1)
    excess = (expected - counts) / positive
    # Near μ = y the terms cancel, so there the series of (d - log(1 + d)) / d² is used.
    is_near = abs(excess) < float(np.finfo(excess.dtype).eps) ** (1 / 6)
    far = module.where(is_near, 1, excess)
    logarithm = module.log(module.where(is_near | (counts == 0), 2, expected / positive))
    ratio = module.where(far > -0.5, module.log1p(module.maximum(far, -0.5)), logarithm)
    series = 1 / 2 - excess * (1 / 3 - excess * (1 / 4 - excess * (1 / 5 - excess / 6)))
    counted = excess * module.sqrt(
        2 * positive * module.where(is_near, series, (far - ratio) / far**2)
    )
    return module.where(counts == 0, _root(2 * module.where(counts == 0, expected, 1)), counted)


def information(expected: AnyArray, counts: AnyArray) -> AnyArray:
    """Return residuals whose normal matrix JᵀJ is the Poisson Fisher information, Σ ∇μ ∇μᵀ / μ."""
    return 2 * (_root(expected) - _root(counts))


def _root(value: AnyArray) -> AnyArray:
    """Return the square root, but with a derivative of 0 at 0, since a model may underflow."""
    module = array_module([value])
    return module.where(value == 0, 0, module.sqrt(module.where(value == 0, 1, value)))
