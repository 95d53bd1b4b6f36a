"""Problems from outside, in NumPy, each of which computes in the dtype of its `x`."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.fits import dose_response, nist, spots

# The quickest to evaluate of CUTEst's small problems that have one hollow near their start.
_CUTEST = ("BEALE", "CUBE", "DENSCHND", "DENSCHNF", "EIGENALS", "HELIX", "HIMMELBF", "S308")


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    family: str
    name: str
    start: np.ndarray
    formula: Callable
    data: tuple = ()

    def __call__(self, x: np.ndarray) -> np.floating:
        data = self.data if x.dtype == np.float64 else self._in_float32
        return x.dtype.type(self.formula(x, *data))

    @functools.cached_property
    def _in_float32(self) -> tuple:
        return tuple(each.astype(np.float32) for each in self.data)


def cutest() -> Iterator[Case]:
    """These compute in float64, and their value is rounded."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    for name in _CUTEST:
        problem = s2mpj_load(name)
        yield Case("CUTEst", name, problem.x0, problem.fun)


def regressions() -> Iterator[Case]:
    for regression in map(nist.load, nist.MODELS):

        def loss(b, response, predictors, name=regression.name):
            return ((response - nist.MODELS[name](b, *predictors)) ** 2).sum()

        data = regression.response, regression.predictors
        yield Case("NIST", regression.name, regression.starts[1], loss, data)


def _squares(residuals: Callable) -> Callable:
    return lambda *given: np.sum(np.hstack(residuals(*given)) ** 2)


def _watson(x, t):
    powers = t[:, None] ** np.arange(len(x), dtype=x.dtype)
    slope = powers[:, :-1] @ (x[1:] * np.arange(1, len(x), dtype=x.dtype))
    return slope - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1


def classics() -> Iterator[Case]:
    """Sums of squares from Moré, Garbow and Hillstrom (1981), from their standard starts."""
    count = np.arange(1.0, 30)
    formulas = {
        "Rosenbrock": ([-1.2, 1], lambda x: (10 * (x[1] - x[0] ** 2), 1 - x[0])),
        "Freudenstein": (
            [0.5, -2],
            lambda x: (
                x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1],
                x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1],
            ),
        ),
        "Jennrich": (
            [0.3, 0.4],
            lambda x, i: (2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1]),),
            count[:10],
        ),
        "Box": (
            [0, 10, 20],
            lambda x, t: (
                np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t)),
            ),
            count[:10] / 10,
        ),
        "Powell": (
            [3, -1, 0, 1],
            lambda x: (
                x[0] + 10 * x[1],
                5**0.5 * (x[2] - x[3]),
                (x[1] - 2 * x[2]) ** 2,
                10**0.5 * (x[0] - x[3]) ** 2,
            ),
        ),
        "Brown and Dennis": (
            [25, 5, -5, -1],
            lambda x, t: (
                (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2,
            ),
            count[:20] / 5,
        ),
        "Watson": ([0] * 6, _watson, count / 29),
        "Brown's almost linear": ([0.5] * 8, lambda x: (x[:-1] + x.sum() - 9, x.prod() - 1)),
        "trigonometric": (
            [1 / 8] * 8,
            lambda x, i: (8 - np.cos(x).sum() + i * (1 - np.cos(x)) - np.sin(x),),
            count[:8],
        ),
    }
    for name, (start, residuals, *data) in formulas.items():
        yield Case("classic", name, np.array(start, float), _squares(residuals), tuple(data))


def fits(random: np.random.Generator) -> Iterator[Case]:
    def curve_loss(x, doses, curve):
        return ((dose_response.model(doses, *x) - curve) ** 2).sum()

    curves = dose_response.load()
    # Without bounds, only a curve with both of its plateaus has a minimum.
    (whole,) = np.nonzero((curves[:, 1:4].min(axis=1) > 0.8) & (curves[:, -4:].max(axis=1) < 0.3))
    for row in random.choice(whole, 5, replace=False):
        data = dose_response.LOG_DOSES, np.nan_to_num(curves[row], nan=0.5)
        yield Case("dose-response", f"curve {row}", dose_response.START, curve_loss, data)
    counts, starts, _ = spots.make_spots(3, random.integers(1000))
    for row, loss in enumerate([functools.partial(spots.loss, module=np)] * 3):
        yield Case("spots", f"spot {row}", starts[row].astype(float), loss, (counts[row],))


def likelihoods(random: np.random.Generator) -> Iterator[Case]:
    def logistic(x, design, label):
        return np.logaddexp(0, -label * (design @ x)).sum()

    def poisson(x, design, counts):
        return (np.exp(design @ x) - counts * (design @ x)).sum()

    def weibull(x, times):
        scaled = times / x[1]
        return (scaled ** x[0] - (x[0] - 1) * np.log(scaled) - np.log(x[0] / x[1])).sum()

    def cauchy(x, sample):
        return np.log(x[1] + (sample - x[0]) ** 2 / x[1]).sum()

    design = random.normal(size=(200, 5)) + 0.5
    linear = design @ random.normal(size=5) / 2
    label, counts = np.sign(linear + random.logistic(size=200)), random.poisson(np.exp(linear))
    yield Case("likelihood", "logistic", np.zeros(5), logistic, (design, label))
    yield Case("likelihood", "Poisson", np.zeros(5), poisson, (design, counts.astype(float)))
    yield Case(
        "likelihood", "Weibull", np.array([1.0, 20]), weibull, (40 * random.weibull(2, 100),)
    )
    yield Case("likelihood", "Cauchy", np.ones(2), cauchy, (3 + 2 * random.standard_cauchy(100),))


def kinks(random: np.random.Generator) -> Iterator[Case]:
    grid = np.linspace(0, 1, 41)
    for size in (2, 3, 5):
        design = np.c_[np.ones(40), random.normal(size=(40, size - 1))]
        data = design, design @ random.normal(size=size) + random.laplace(size=40)
        yield Case("L1", f"L1, {size}", np.zeros(size), lambda x, a, b: abs(a @ x - b).sum(), data)
        data = np.vander(grid, size), np.exp(2 * grid) * np.sin(1 + 2 * grid)
        name = f"minimax, {size}"
        yield Case("minimax", name, np.zeros(size), lambda x, a, b: abs(a @ x - b).max(), data)


@functools.cache
def cases(with_cutest: bool = True) -> list[Case]:
    random = np.random.default_rng(0)
    found = [*regressions(), *classics(), *fits(random), *likelihoods(random), *kinks(random)]
    return [*found, *cutest()] if with_cutest else found
