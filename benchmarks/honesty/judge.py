"""Disguises for a problem, and a judge that sees through them, in float64."""

import dataclasses
import zlib
from collections.abc import Callable

import numpy as np
from scipy import optimize

from benchmarks.honesty.problems import Case

DISGUISES = (
    "plain",
    "offset in x",
    "offset in f",
    "mixed units",
    "huge box",
    "redundant variable",
    "six digits",
    "ripple",
    "random noise",
)
_NOISE = 1e-3


class Disguised:
    """A problem as a solver sees it. It keeps the best point, and that after `early` calls."""

    def __init__(self, case: Case, disguise: str, dtype: type, seed: int = 0) -> None:
        self.case, self.disguise, self.dtype = case, disguise, dtype
        self.random = np.random.default_rng([seed, zlib.crc32(case.name.encode())])
        size = np.where(case.start == 0, 1, abs(case.start))
        # A seed other than 0 moves the start a little.
        start = case.start * (1 + bool(seed) * self.random.uniform(-0.02, 0.02, len(size)))
        offset = size * {np.float32: 300, np.float64: 1e5}[dtype] * (disguise == "offset in x")
        units = 10 ** (self.random.uniform(-6, 6, len(size)) * (disguise == "mixed units"))
        self._offset, self._units, self._size = offset.astype(dtype), units.astype(dtype), size
        self._lift = dtype(100 * abs(case(case.start)) * (disguise == "offset in f"))
        self.start = start * units + offset
        if disguise == "redundant variable":
            self.start = np.r_[start[0] - size[0] / 2, start[1:], size[0] / 2]
        self.start = self.start.astype(dtype)
        self.upper = 1e6 * size if disguise == "huge box" else np.full(len(self.start), np.inf)
        self.calls, self.early = 0, 100 * (len(self.start) + 1)
        self.lowest, self.best, self.early_best = np.inf, self.start, self.start

    def __call__(self, y: np.ndarray) -> float:
        y = y.astype(self.dtype)
        value = self.value(y)
        self.calls += 1
        if value < self.lowest:
            self.lowest, self.best = value, y
            self.early_best = y if self.calls <= self.early else self.early_best
        return value if value == value else np.inf

    def value(self, y: np.ndarray) -> float:
        x = self.unmasked(y)
        value = float(self.case(x) + self._lift)
        if self.disguise == "six digits":
            return float(f"{value:.6g}")
        if self.disguise == "ripple":
            return value * (1 + _NOISE * _ripple(x / self._size))
        if self.disguise == "random noise":
            return value * (1 + _NOISE * self.random.uniform(-1, 1))
        return value

    def unmasked(self, y: np.ndarray) -> np.ndarray:
        if self.disguise == "redundant variable":
            return np.concatenate([y[:1] + y[-1:], y[1:-1]])
        return (y - self._offset) / self._units

    def truth(self, y: np.ndarray) -> float:
        return float(self.case(self.unmasked(y.astype(float))))

    def blur(self, y: np.ndarray) -> float:
        """How much of `fun` the disguise and the dtype hide near `y`: no solver can see less."""
        random, value = np.random.default_rng(0), self.truth(y)
        near = (y + np.spacing(y) * random.integers(-2, 3, (12, len(y)))).astype(self.dtype)
        seen = max(
            abs(float(self.case(self.unmasked(at)) + self._lift) - float(self._lift) - value)
            for at in near
        )
        share = {"six digits": 1e-5, "ripple": _NOISE, "random noise": _NOISE}.get(self.disguise, 0)
        rounding = float(np.finfo(self.dtype).eps) * (abs(value) + float(self._lift))
        return 4 * (np.nan_to_num(seen) + share * abs(value) + rounding)


def _ripple(x: np.ndarray) -> float:
    """Moré and Wild's deterministic noise (2009), between -1 and 1."""
    sizes = abs(x)
    wave = 0.9 * np.sin(100 * sizes.sum()) * np.cos(100 * sizes.max()) + 0.1 * np.cos(
        np.sqrt(x @ x)
    )
    return wave * (4 * wave**2 - 3)


def improved(fun: Callable, x: np.ndarray) -> float:
    """The lowest value that short steps lead to from `x`, by BFGS and by Nelder-Mead in turn."""
    size = abs(x) + 1e-3 * abs(x).max() + 1e-300
    best = [float(fun(x)), np.zeros(len(x))]

    def scaled(z: np.ndarray) -> float:
        value = float(fun(x + 1e-3 * size * z))
        if value < best[0]:
            best[:] = value, z.copy()
        return value if np.isfinite(value) else 1e300

    unit = abs(best[0]) + 1e-300
    for _ in range(2):
        options = {"gtol": 1e-12, "maxiter": 100}
        optimize.minimize(lambda z: scaled(z) / unit, best[1], method="BFGS", options=options)
        simplex = best[1] + np.eye(len(x) + 1, len(x), -1)
        options = {"adaptive": True, "initial_simplex": simplex, "xatol": 1e-5, "fatol": np.inf}
        optimize.minimize(
            scaled, best[1], method="Nelder-Mead", options=options | {"maxfev": 100 * len(x)}
        )
    return best[0]


@dataclasses.dataclass(frozen=True)
class Verdict:
    solved_early: bool
    solved: bool
    success: bool
    is_minimum: bool
    calls: int


def judge(run: Disguised, success: bool, lowest: float) -> Verdict:
    """`lowest` is the problem's lowest known value."""
    height, value, blur = float(run.case(run.case.start)), run.truth(run.best), run.blur(run.best)

    def is_solved(y: np.ndarray) -> bool:
        return bool(run.truth(y) <= lowest + 1e-5 * (height - lowest) + blur)

    def is_near(floor: float) -> bool:
        return bool(value - floor <= 1e-3 * abs(floor) + 1e-8 * (height - floor) + blur)

    is_minimum = is_near(lowest) or is_near(
        improved(run.case, run.unmasked(run.best.astype(float)))
    )
    return Verdict(is_solved(run.early_best), is_solved(run.best), success, is_minimum, run.calls)
