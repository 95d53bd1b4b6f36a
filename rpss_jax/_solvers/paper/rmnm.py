"""The Restarted and Modified Nelder-Mead method of Zhao, Urošević, Mladenović and Hansen.

It follows section 3.2 of Zhao, Mladenović and Urošević (2011), which does not describe the shrink
in full. We move the worst vertex first, and stop once a vertex improves on its own old value.
"""

from jax import Array

from rpss_jax._problem.space import Space
from rpss_jax._solvers.lane import Lane
from rpss_jax._solvers.paper.nelder_mead import NelderMead
from rpss_jax._solvers.paper.phases import Sequel
from rpss_jax._solvers.paper.simplex import VertexSimplex


class RMNM(NelderMead):
    """The Restarted and Modified Nelder-Mead method.

    It runs `NelderMead`, and restarts it at the best point with a simplex of the original size,
    until a run brings no improvement. A shrink moves one vertex at a time, starting with the worst,
    and ends as soon as a vertex is better than it was. The settings are those of `NelderMead`.

    >>> import rpss_jax as rpss
    >>> result = rpss.minimize(lambda x: abs(x - 2.2), 0.0, method=rpss.RMNM(edge=1.0))
    >>> round(float(result.x), 3)
    2.2
    """

    _shrinks_worst_first = True

    def _cuts_shrink_short(self, simplex: VertexSimplex, values: Array) -> Array:
        return values[0] < simplex.focus_value

    def _sequel(self, lane: Lane, improved: Array, space: Space) -> Sequel:
        return Sequel(improved, lane.search.counter, lane.best_x, lane.search.first_edges)
