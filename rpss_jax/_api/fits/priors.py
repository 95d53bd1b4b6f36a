"""Gaussian priors on parameters, which enter a fit as extra residuals."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rpss_jax._api.fits.entries import Entries
from rpss_jax._base.arrays import AnyArray, PyTree, array_module, is_traced
from rpss_jax._problem.layout import as_array, broadcasts

Priors = Mapping[str, tuple[AnyArray, AnyArray]]  # A mean and a standard deviation for each name.


def read_priors(given: Any, entries: Entries, is_absolute: bool, loss: str) -> Priors:
    """Check the keyword `priors`, and return its means and deviations as arrays."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"`priors` must be a dict of (mean, deviation) pairs, but it is {given!r}.")
    if given and not is_absolute:
        raise ValueError(
            '`priors` need `absolute_sigma=True` or `likelihood="poisson"`, since otherwise their '
            "weight against the data is unknown."
        )
    if given and loss != "linear":
        raise ValueError("`priors` cannot go with a robust `loss`, which is no likelihood.")
    priors = {}
    for name in entries.read("priors", list(given)):
        label = f"priors[{name!r}]"
        shape = entries.shapes[entries.names.index(name)]
        if not hasattr(given[name], "__len__") or len(given[name]) != 2:
            raise ValueError(f"`{label}` must be (mean, deviation), but it is {given[name]!r}.")
        mean, deviation = (as_array(label, each) for each in given[name])
        if not (broadcasts(mean.shape, shape) and broadcasts(deviation.shape, shape)):
            raise ValueError(f"`{label}` does not match the parameter's shape, {shape}.")
        if not is_traced(mean) and not np.isfinite(mean).all():
            raise ValueError(f"The mean of `{label}` must be finite.")
        if not is_traced(deviation) and not np.all((deviation > 0) & (deviation < np.inf)):
            raise ValueError(f"The deviation of `{label}` must be positive and finite.")
        priors[name] = mean * 1.0, deviation * 1.0
    return priors


def spread_over(priors: Priors, shared: tuple[str, ...], curves: AnyArray) -> Priors:
    """Widen the priors of the `shared` parameters by the square root of the number of `curves`.

    Every curve adds a residual for each prior, so in total a shared prior then counts once.
    """
    return {
        name: (mean, deviation * curves**0.5 if name in shared else deviation)
        for name, (mean, deviation) in priors.items()
    }


@dataclasses.dataclass(frozen=True, eq=False)
class WithPriors:
    """A function that returns a curve's residuals, and then one for each number with a prior."""

    residuals: Callable[..., AnyArray]
    entries: Entries
    priors: Priors

    def __call__(self, parameters: PyTree, *data: Any) -> AnyArray:
        found = self.residuals(parameters, *data)
        pulls = [
            (self.entries.value(parameters, name) - mean) / deviation
            for name, (mean, deviation) in self.priors.items()
        ]
        module = array_module([found, *pulls])
        return module.concatenate([module.ravel(each) for each in (found, *pulls)])


def with_priors(
    residuals: Callable[..., AnyArray], entries: Entries, priors: Priors
) -> Callable[..., AnyArray]:
    return WithPriors(residuals, entries, priors) if priors else residuals
