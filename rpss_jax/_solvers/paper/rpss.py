"""The Restarted Parametric Simplex Search, as in Algorithm 5 of the paper.

The paper is Zhao, Mladenović and Urošević (2011). The method repeats the Parametric Simplex Search
from random perturbations of the best point. Line 4 as printed overwrites the best point. We perturb
a copy instead, with a separate random number for each coordinate.
"""

import jax.numpy as jnp
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.arrays import Numeric
from rpss_jax._problem.space import Space
from rpss_jax._solvers.lane import Lane
from rpss_jax._solvers.paper.phases import Sequel
from rpss_jax._solvers.paper.pss import RESTART_STREAM, PaperPSS


class PaperRPSS(PaperPSS):
    """The paper's Restarted Parametric Simplex Search, with Table 1's settings.

    It is for study and comparison. For a strong global search, use `RPSS`. Each run of `PaperPSS`
    is called a phase. The settings are those of `PaperPSS`, and the following.

    Attributes:
        last_restart: K. The search ends after K + 1 phases in a row without a gain.
        damping: m. After k such phases, the next begins at the best point, with each coordinate
            multiplied by 1 + ω·k/(m·K), for a random ω in [0, 1].

    >>> import rpss_jax as rpss
    >>> solver = rpss.PaperRPSS(last_restart=3)
    >>> result = rpss.minimize(lambda x: (x - 2) ** 2, 0.0, method=solver, target=1e-6)
    >>> round(float(result.x), 2), result.status.name
    (2.0, 'TARGET_REACHED')
    """

    last_restart: Numeric = 10
    damping: Numeric = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_whole("last_restart", least=1)
        self._require_positive("damping")

    def _sequel(self, lane: Lane, improved: Array, space: Space) -> Sequel:
        """Decide whether to restart, and where: lines 3 to 12 of Algorithm 5."""
        k = jnp.where(improved, 0, lane.search.counter + 1)
        x = space.mirror(self._perturbed(lane, k))
        return Sequel(k <= self.last_restart, k, x, self._edges(x, space))

    def _perturbed(self, lane: Lane, k: Array) -> Array:
        """Return a randomly scaled copy of the best point: line 4 of Algorithm 5."""
        x = lane.best_x
        omega = random.uniform(lane.key, RESTART_STREAM, x.shape, x.dtype)
        share = k.astype(x.dtype) / self.last_restart.astype(x.dtype)
        return x * (1 + share / self.damping * omega)
