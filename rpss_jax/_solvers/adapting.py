"""The local method that a problem's traits call for."""

from rpss_jax._solvers.constrained.lagrangian import Constrained
from rpss_jax._solvers.integers.lattice import Lattice
from rpss_jax._solvers.logarithmic import Logarithmic
from rpss_jax._solvers.quasi_newton.method import QuasiNewton
from rpss_jax._solvers.solver import Solver
from rpss_jax._solvers.traits import Traits

MOST_FOR_A_MATRIX = 200  # variables: with a gradient and more, no part may be of size n²


def has_fallback(traits: Traits) -> bool:
    """Whether the method without derivatives takes over from a gradient that fails its check."""
    return 0 < traits.gradient <= MOST_FOR_A_MATRIX and not traits.is_constrained


def local_search(descent: Solver, traits: Traits) -> Solver:
    """`descent` is the one without derivatives."""
    solver = descent
    if traits.is_constrained:
        solver = Constrained(simplex=solver, traits=traits)
    elif traits.gradient:
        solver = QuasiNewton(hands_over=has_fallback(traits))
    if traits.log:
        solver = Logarithmic(inner=solver, constrained=traits.is_constrained)
    if traits.whole:
        inner = None if all(traits.whole) else solver
        solver = Lattice(inner=inner, candidates=solver._width, traits=traits)
    return solver
