"""Nelder and Mead's simplex method, as in Algorithms 1 and 2 of the paper.

The paper is Zhao, Mladenović and Urošević (2011). Each move is a point on the line of its equation
(2), so the method shares the state machine in `phases.py`, and the additions listed there.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.arrays import Numeric
from rpss_jax._solvers.paper.phases import Attempt, Decision, PhasedSolver
from rpss_jax._solvers.paper.simplex import VertexSimplex

# The moves, as values of `Attempt.attempt`. The last two are the outside and inside contractions.
REFLECT, EXPAND, OUTSIDE, INSIDE = np.arange(4, dtype=np.int32)


class NelderMead(PhasedSolver):
    """The classic Nelder-Mead method, with the first simplex and stopping rule of the paper.

    The symbols below are the paper's. A phase is one run from a new simplex, and this method has
    only one.

    Attributes:
        reflection: The reflection coefficient α.
        expansion: The expansion coefficient β.
        contraction: The contraction coefficient γ.
        shrinkage: The shrink coefficient δ.
        edge: τ. The first simplex has edges of τ·max(1, max|x0|) along the axes, but at most half
            the box. With None, its edges are the `scale` of `minimize`.
        tolerance: The 10^ε of inequality (4), which ends a phase once its values are that close.
            The `ftol` of `minimize` replaces it on the right-hand side.
        patience: A phase also ends after so many iterations in a row without a gain.
        check: After the method's own end, begin a `PSS` descent at the answer, and stop with
            `Status.STALLED` at its first clear gain. False leaves the paper's evaluations only.

    >>> import rpss_jax as rpss
    >>> solver = rpss.NelderMead(edge=None)
    >>> result = rpss.minimize(lambda x: (x - 3) ** 2, 0.0, method=solver, scale=0.7)
    >>> round(float(result.x), 3), result.status.name
    (3.0, 'CONVERGED')
    """

    reflection: Numeric = 1.0
    expansion: Numeric = 2.0
    contraction: Numeric = 0.5

    # A shrink moves the best vertices first, as in Algorithm 1. This affects only the order of the
    # calls of `fun`.
    _shrinks_worst_first = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("reflection")
        self._require("expansion", lambda value: (value > 1) & (value < np.inf), "above 1")
        self._require("contraction", lambda value: (value > 0) & (value < 1), "between 0 and 1")

    @property
    def _width(self) -> int:
        return 1

    def _coefficients(self, line: Attempt, key: Array) -> Array:
        """Return the current move's g, from the set G = {α, αβ, αγ, −γ} of Proposition 1."""
        move = line.attempt
        factor = jnp.where(move == EXPAND, self.expansion, self.contraction)
        g = self.reflection * jnp.where(move == REFLECT, 1, factor)
        return jnp.where(move == INSIDE, -self.contraction, g)[None]

    def _judge(self, line: Attempt, simplex: VertexSimplex, g: Array, values: Array) -> Decision:
        """Accept the point, choose the next move, or shrink: steps 2 to 4 of Algorithm 1."""
        move = line.attempt
        value = values[0]
        worst = simplex.focus_value
        reflecting = move == REFLECT
        expanding = move == EXPAND
        reflected = jnp.where(reflecting, value, line.remembered)

        expands = value < simplex.lowest
        beats_second_worst = jnp.sum(value < simplex.values, dtype=np.int32) >= 2
        following = jnp.where(expands, EXPAND, jnp.where(value < worst, OUTSIDE, INSIDE))
        # An infinite value never counts as a tie with another. If it were accepted, the simplex
        # would never return to finite values.
        holds = (value <= jnp.where(move == INSIDE, worst, reflected)) & (value < jnp.inf)
        falls_back = expanding & ~holds
        return Decision(
            accepted=jnp.where(reflecting, beats_second_worst & ~expands, expanding | holds),
            failed=~reflecting & ~expanding & ~holds,
            g=jnp.where(falls_back, self.reflection, g[0]),
            value=jnp.where(falls_back, reflected, value),
            line=Attempt(following, reflected),
        )
