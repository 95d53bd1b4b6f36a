"""The neighbourhoods in which `RPSS` restarts, as in a variable neighbourhood search.

A neighbourhood is a pure JAX function from a `Site` to `(points, steps)`. The search evaluates the
points, mirrored into the box, and descends from the best, with `steps` as its first simplex. A
variable whose step is 0 is held, so a descent can keep to a subspace. Each neighbourhood gets an
equal share of the evaluations, and more while it finds lower points.

>>> import jax.numpy as jnp
>>> import rpss_jax as rpss
>>> def hop(site):  # the minima are known to lie about 1 apart
...     offsets = jnp.round(site.normal((site.samples, site.best.size)))
...     return site.best + offsets, jnp.full_like(site.best, 0.1)
>>> def ripples(x):
...     return jnp.sum((x - 2) ** 2 + 10 * jnp.sin(jnp.pi * x) ** 2)
>>> solver = rpss.RPSS(neighbourhoods=(hop,))
>>> print(rpss.minimize(ripples, jnp.zeros(2), method=solver).x.round(2))
[2. 2.]
"""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.operations import running_count

__all__ = ["Neighbourhood", "Site", "anywhere", "nearby", "sweep"]


@dataclasses.dataclass
class Site:
    """The argument of a neighbourhood: the state of the search, and a source of random numbers.

    The variables are one flat vector here, even if `x0` is a pytree.

    Attributes:
        best: The best point so far, of shape (n,).
        width: Each variable's range: its box, or four typical steps. It is 0 for a fixed variable.
        guess: The starting point, for the variables without a box whose scale is known only from
            it. It is 0 for the others.
        radius: The usual first step of a descent, as a fraction of `width`.
        samples: How many points to return.
        visit: The count of this neighbourhood's restarts.

    >>> def one_step(site):
    ...     steps = site.radius * site.width
    ...     return site.best + steps * site.normal((site.samples, site.best.size)), steps
    """

    best: Array
    width: Array
    guess: Array
    radius: Array
    samples: int
    visit: Array
    _key: Array
    _draws: int = 0

    def uniform(self, shape: tuple[int, ...] = ()) -> Array:
        """Draw uniform random numbers between 0 and 1. Each call gives new ones.

        Args:
            shape: The shape of the result.

        Returns:
            An array with the dtype of `best`.
        """
        self._draws += 1
        return random.uniform(self._key, self._draws, shape, self.best.dtype)

    def normal(self, shape: tuple[int, ...] = ()) -> Array:
        """Draw approximately normal random numbers, of mean 0 and variance 1, anew at each call.

        Args:
            shape: The shape of the result.

        Returns:
            An array with the dtype of `best`.
        """
        self._draws += 1
        return random.normal(self._key, self._draws, shape, self.best.dtype)


Neighbourhood: TypeAlias = Callable[[Site], tuple[Array, Array]]


def sweep(site: Site) -> tuple[Array, Array]:
    """Sample evenly along one variable, each in turn, and descend in that variable alone.

    This is what solves separable functions in many variables.

    Args:
        site: The state of the search.

    Returns:
        The points (`site.samples`, n), and the first steps (n,), which are 0 for all the other
            variables.

    >>> import rpss_jax as rpss
    >>> solver = rpss.RPSS(neighbourhoods=(sweep,))
    """
    free = site.width > 0
    count = jnp.maximum(1, jnp.sum(free, dtype=site.visit.dtype))
    chosen = free & (running_count(free) == site.visit % count + 1)
    width = jnp.where(chosen, site.width, 0)
    # The points span twice the box, so that after mirroring they are even wherever the best point
    # lies. Every other pass stays near that point instead, to tell close local minima apart.
    reach = jnp.where((site.visit - 1) // count % 2 == 0, width / 4, width)
    places = (jnp.arange(site.samples, dtype=width.dtype) + site.uniform()) / site.samples
    return site.best[None, :] + (2 * places[:, None] - 1) * reach[None, :], site.radius * width


def nearby(site: Site) -> tuple[Array, Array]:
    """Sample around the best point, at a random distance between 0.3% and 30% of the range.

    Args:
        site: The state of the search.

    Returns:
        The points (`site.samples`, n), and the first steps (n,) of the descent.

    >>> import rpss_jax as rpss
    >>> solver = rpss.RPSS(neighbourhoods=(nearby,))
    """
    distance = 0.3 * 0.01 ** site.uniform()
    points = _around(site, site.best, distance * site.width)
    return points, jnp.minimum(distance, site.radius) * site.width


def anywhere(site: Site) -> tuple[Array, Array]:
    """Sample over the whole range of every variable.

    Without a box, the starting point may be far too large. So every other visit samples around a
    random fraction of it instead, down to a thousandth.

    Args:
        site: The state of the search.

    Returns:
        The points (`site.samples`, n), and the first steps (n,) of the descent.

    >>> import rpss_jax as rpss
    >>> solver = rpss.RPSS(neighbourhoods=(anywhere,))
    """
    guess = site.guess * 0.001 ** site.uniform()
    smaller = (guess != 0) & (site.visit % 2 == 0)
    centre = jnp.where(smaller, guess, site.best)
    width = jnp.where(smaller, abs(guess), site.width)
    return _around(site, centre, width), site.radius * width


def _around(site: Site, centre: Array, spread: Array) -> Array:
    """Return `site.samples` random points around `centre`, with standard deviations `spread`."""
    return centre[None, :] + spread[None, :] * site.normal((site.samples, centre.size))
