"""The solver that a problem's traits call for, built around the plain descent."""

from rpss_jax._solvers.constrained.lagrangian import Constrained
from rpss_jax._solvers.integers.lattice import Lattice
from rpss_jax._solvers.logarithmic import Logarithmic
from rpss_jax._solvers.solver import Solver
from rpss_jax._solvers.traits import Traits


def local_search(descent: Solver, traits: Traits) -> Solver:
    solver = descent
    if traits.is_constrained:
        solver = Constrained(simplex=solver, traits=traits)
    if traits.log:
        solver = Logarithmic(inner=solver, constrained=traits.is_constrained)
    if traits.whole:
        inner = None if all(traits.whole) else solver
        solver = Lattice(inner=inner, candidates=descent._width, traits=traits)
    return solver
