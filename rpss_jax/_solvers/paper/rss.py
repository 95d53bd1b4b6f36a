"""Humphrey and Wilson's Revised Simplex Search.

It follows section 3.2 of Zhao, Mladenović and Urošević (2011), which gives no rates. By default we
halve the edges in each phase, and use shrink coefficients of 0.5, 0.7 and 0.9.
"""

import jax
from jax import Array

from rpss_jax._base.arrays import Numeric, is_traced
from rpss_jax._problem.space import Space
from rpss_jax._solvers.lane import Lane
from rpss_jax._solvers.paper.nelder_mead import NelderMead
from rpss_jax._solvers.paper.phases import PhasedSearch, Sequel


class RSS(NelderMead):
    """The Revised Simplex Search: several runs of `NelderMead`, which are called phases.

    Each phase begins at the best point so far, with a smaller simplex. The settings are those of
    `NelderMead`, and the following. The paper gives no value for the last two.

    Attributes:
        phases: How many phases there are.
        edge_ratio: Each phase multiplies the edges of the first simplex by this.
        shrinkage_rise: Each phase adds this to the shrink coefficient δ.

    >>> import rpss_jax as rpss
    >>> result = rpss.minimize(lambda x: abs(x - 2.2), 0.0, method=rpss.RSS(phases=2))
    >>> round(float(result.x), 3)
    2.2
    """

    phases: Numeric = 3
    edge_ratio: Numeric = 0.5
    shrinkage_rise: Numeric = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_whole("phases", least=1)
        self._require("edge_ratio", lambda value: (value > 0) & (value <= 1), "in (0, 1]")
        self._require_not_negative("shrinkage_rise")
        if not any(map(is_traced, jax.tree.leaves(self))):
            self._require(
                "shrinkage_rise",
                lambda rise: self.shrinkage + (self.phases - 1) * rise < 1,
                "small enough that `shrinkage` stays below 1 in all `phases`",
            )

    def _shrink_factor(self, search: PhasedSearch) -> Array:
        return self.shrinkage + self.shrinkage_rise * search.counter.astype(search.height.dtype)

    def _sequel(self, lane: Lane, improved: Array, space: Space) -> Sequel:
        count = lane.search.counter + 1
        edges = lane.search.first_edges
        edges = edges * self.edge_ratio ** count.astype(edges.dtype)
        return Sequel(count < self.phases, count, lane.best_x, edges)
