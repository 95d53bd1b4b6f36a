"""Standard test functions, with their boxes and known minima.

They are those of Tables 2 and 4 in the paper by Zhao, Mladenović and Urošević (2011).

>>> from rpss_jax import problems
>>> problem = problems.get("rastrigin", 3).moved(seed=1)
>>> print(problem.minimizer.round(2), problem.fun(problem.minimizer))
[ 0.1   3.69 -2.92] 0.0
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from rpss_jax._base.arrays import Numeric

__all__ = ["NAMES", "Problem", "get"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimize in a box, with its known minimum.

    Make one with `get`. It is a pytree.

    Attributes:
        name: One of `NAMES`.
        fun: The objective, which takes a vector (n,) and returns one number of the same dtype. It
            is a pytree too, so all problems of one name and size share their compiled programs.
        lower: The box's lower corner (n,).
        upper: The box's upper corner (n,).
        minimum: The lowest value in the box.
        minimizer: A point (n,) with that value. "branin" and "shubert" have several.

    >>> from rpss_jax import problems
    >>> problem = problems.get("branin")
    >>> print(problem.lower, problem.upper, round(problem.minimum, 4))
    [-5.  0.] [10. 15.] 0.3979
    """

    name: str = dataclasses.field(metadata={"static": True})
    fun: Partial
    lower: np.ndarray
    upper: np.ndarray
    minimum: float
    minimizer: np.ndarray

    @property
    def target(self) -> float:
        """The value that the paper counts as a success, in its inequality (6).

        >>> from rpss_jax import problems
        >>> round(problems.get("goldstein-price").target, 6)
        3.000301
        """
        return self.minimum + 1e-4 * abs(self.minimum) + 1e-6

    def moved(self, seed: int) -> "Problem":
        """Return the problem with its minimizer at a random place in the box's middle 80%.

        This exposes a method that favours the origin, or points with equal coordinates. The box
        stays the same. "schwefel" has lower values outside its box, so its shift wraps around: what
        leaves by one face comes back by the opposite one.

        Args:
            seed: A non-negative integer that determines the place.

        Returns:
            A new `Problem`, whose `fun` is a shifted copy of this one's.

        >>> from rpss_jax import problems
        >>> print(problems.get("griewank", 2).moved(seed=0).minimizer.round())
        [ 131. -221.]
        """
        if not _is_integer(seed) or seed < 0:
            raise ValueError(f"`seed` must be an integer from 0 up, but it is {seed!r}.")
        place = np.random.default_rng(seed).uniform(0.1, 0.9, np.shape(self.lower))
        minimizer = self.lower + place * (self.upper - self.lower)
        formula, shift = self.fun.args
        fun = Partial(self.fun.func, formula, shift + (minimizer - self.minimizer))
        return dataclasses.replace(self, fun=fun, minimizer=minimizer)


def get(name: str, size: int | None = None) -> Problem:
    """Return the test problem called `name`, in `size` variables.

    Args:
        name: One of `NAMES`.
        size: The number of variables. The functions of Table 2 take any size, by default 10, except
            that "rosenbrock" needs at least 2, and "powell" a multiple of 4, by default 8. The
            others have a fixed size.

    Returns:
        A `Problem`, with the function, its box and its minimum.

    >>> from rpss_jax import problems
    >>> print(problems.get("rosenbrock", 2).fun([0, 0]))
    1.0
    """
    if not isinstance(name, str) or name not in _CATALOGUE:
        raise ValueError(f"`name` must be one of {', '.join(NAMES)}, but it is {name!r}.")
    entry = _CATALOGUE[name]
    size = entry.size if size is None else size
    if entry.least is None:
        valid = size == entry.size
        wanted = str(entry.size)
    elif name == "powell":
        valid = _is_integer(size) and size > 0 and size % 4 == 0
        wanted = "a positive multiple of 4"
    else:
        valid = _is_integer(size) and size >= entry.least
        wanted = f"at least {entry.least}"
    if not (valid and _is_integer(size)):
        raise ValueError(f'The `size` of "{name}" must be {wanted}, but it is {size!r}.')
    point = entry.minimizer(size) if callable(entry.minimizer) else entry.minimizer
    lower, upper, minimizer = (np.full(size, each, float) for each in (*entry.box, point))
    fun = Partial(
        _rolled if name == "schwefel" else _shifted, Partial(entry.formula), np.zeros(size)
    )
    return Problem(name, fun, lower, upper, entry.minimum, minimizer)


def _is_integer(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _read_point(x: Numeric, shift: Numeric) -> tuple[Array, Array]:
    x = jnp.asarray(x)
    if x.shape != np.shape(shift):
        raise ValueError(f"`x` must have shape {np.shape(shift)}, but it has shape {x.shape}.")
    x = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
    return x, jnp.asarray(shift, x.dtype)


def _shifted(formula: Callable[[Array], Array], shift: Numeric, x: Numeric) -> Array:
    x, shift = _read_point(x, shift)
    return formula(x - shift)


def _rolled(formula: Callable[[Array], Array], shift: Numeric, x: Numeric) -> Array:
    """Evaluate Schwefel's function with a cyclic shift, so that its box keeps the same values."""
    x, shift = _read_point(x, shift)
    turns = jnp.round((jnp.clip(x, -500, 500) - shift) / 1000)
    return formula(x - shift - 1000 * turns)


def _counting(x: Array) -> np.ndarray:
    """Return the indices i = 1, ..., n that appear in the formulas."""
    return np.arange(1, x.size + 1).astype(x.dtype)


def _dixon_price(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(_counting(x)[1:] * (2 * x[1:] ** 2 - x[:-1]) ** 2)


def _griewank(x: Array) -> Array:
    return jnp.sum(x**2) / 4000 + (1 - jnp.prod(jnp.cos(x / np.sqrt(_counting(x)))))


def _powell(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def _rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def _schwefel(x: Array) -> Array:
    return jnp.sum(418.9828872724337 - x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def _zakharov(x: Array) -> Array:
    weighted = jnp.sum(_counting(x) * x) / 2
    return jnp.sum(x**2) + weighted**2 + weighted**4


def _rastrigin(x: Array) -> Array:
    # 10 − 10 cos 2πx, in a form that keeps its digits near the minimum
    return jnp.sum(x**2 + 20 * jnp.sin(np.pi * x) ** 2)


def _branin(x: Array) -> Array:
    valley = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(x[0]) + 10


def _goldstein_price(x: Array) -> Array:
    # Each of the usual two factors is a polynomial in one linear combination of the variables. This
    # form suffers far less cancellation.
    s, t = x[0] + x[1], 2 * x[0] - 3 * x[1]
    first = 1 + (s + 1) ** 2 * (19 - 14 * s + 3 * s**2)
    return first * (3 + (t - 3) ** 2 * (3 * t**2 + 2 * t + 3))


def _hartmann(x: Array, sharpness: list, centres: list) -> Array:
    offsets = x[None, :] - np.array(centres, x.dtype)
    distances = jnp.sum(np.array(sharpness, x.dtype) * offsets**2, axis=1)
    return -jnp.sum(np.array([1, 1.2, 3, 3.2], x.dtype) * jnp.exp(-distances))


def _hartmann3(x: Array) -> Array:
    sharpness = [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]
    centres = [
        [0.3689, 0.1170, 0.2673],
        [0.4699, 0.4387, 0.7470],
        [0.1091, 0.8732, 0.5547],
        [0.03815, 0.5743, 0.8828],
    ]
    return _hartmann(x, sharpness, centres)


def _hartmann6(x: Array) -> Array:
    sharpness = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ]
    return _hartmann(x, sharpness, centres)


def _shekel5(x: Array) -> Array:
    centres = np.array([[4] * 4, [1] * 4, [8] * 4, [6] * 4, [3, 7, 3, 7]], x.dtype)
    widths = np.array([0.1, 0.2, 0.2, 0.4, 0.4], x.dtype)
    return -jnp.sum(1 / (jnp.sum((x[None, :] - centres) ** 2, axis=1) + widths))


def _shubert(x: Array) -> Array:
    j = np.arange(1, 6).astype(x.dtype)[None, :]
    waves = jnp.sum(j * jnp.cos((j + 1) * x[:, None] + j), axis=1)
    return waves[0] * waves[1]


def _dixon_price_minimizer(size: int) -> np.ndarray:
    return 2 ** (0.5 ** np.arange(size) - 1)


class _Entry(NamedTuple):
    """The definition of one test function."""

    formula: Callable[[Array], Array]
    box: tuple[Any, Any]
    minimizer: Any  # a number for every coordinate, a point, or a function of the size
    minimum: float = 0.0
    size: int = 10  # the default number of variables
    least: int | None = None  # the smallest size, or None if the size is fixed


_CATALOGUE = {
    "dixon-price": _Entry(_dixon_price, (-10, 10), _dixon_price_minimizer, least=1),
    "griewank": _Entry(_griewank, (-600, 600), 0, least=1),
    "powell": _Entry(_powell, (-4, 5), 0, size=8, least=4),
    "rosenbrock": _Entry(_rosenbrock, (-5, 10), 1, least=2),
    "schwefel": _Entry(_schwefel, (-500, 500), 420.96874635998, least=1),
    "zakharov": _Entry(_zakharov, (-5, 10), 0, least=1),
    "rastrigin": _Entry(_rastrigin, (-5.12, 5.12), 0, least=1),
    "branin": _Entry(_branin, ([-5, 0], [10, 15]), [np.pi, 2.275], 0.397887357729738, 2),
    "goldstein-price": _Entry(_goldstein_price, (-2, 2), [0, -1], 3.0, 2),
    "hartmann3": _Entry(
        _hartmann3, (0, 1), [0.11461434, 0.55564885, 0.85254695], -3.862782147820755, 3
    ),
    "hartmann6": _Entry(
        _hartmann6,
        (0, 1),
        [0.20168951, 0.15001069, 0.47687397, 0.27533243, 0.31165162, 0.65730053],
        -3.322368011415515,
        6,
    ),
    "shekel5": _Entry(_shekel5, (0, 10), [4.00003715, 4.00013328] * 2, -10.153199679058227, 4),
    "shubert": _Entry(_shubert, (-10, 10), [-7.08350641, 4.85805688], -186.730908831024, 2),
}

NAMES: tuple[str, ...] = tuple(_CATALOGUE)
"""The names that `get` takes: the seven functions of Table 2, then the rest of Table 4."""
