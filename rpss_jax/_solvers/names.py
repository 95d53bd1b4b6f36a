"""The table of methods by name, and the parsing of the `method` argument."""

from rpss_jax._solvers.one_stage import LBFGS, LevenbergMarquardt
from rpss_jax._solvers.paper.nelder_mead import NelderMead
from rpss_jax._solvers.paper.pss import PaperPSS
from rpss_jax._solvers.paper.rmnm import RMNM
from rpss_jax._solvers.paper.rpss import PaperRPSS
from rpss_jax._solvers.paper.rss import RSS
from rpss_jax._solvers.pss import PSS
from rpss_jax._solvers.rpss import RPSS
from rpss_jax._solvers.solver import Solver

METHODS: dict[str, Solver] = {
    "rpss": RPSS(),
    "pss": PSS(),
    "paper-pss": PaperPSS(),
    "paper-rpss": PaperRPSS(),
    "nelder-mead": NelderMead(),
    "rss": RSS(),
    "rmnm": RMNM(),
}
# These need more of `fun` than its value: its residuals, or its gradient.
_SPECIALIZED: dict[str, Solver] = {"lm": LevenbergMarquardt(), "lbfgs": LBFGS()}


def read_method(method: object) -> Solver:
    """Return the solver that `method` names, in any case, or `method` itself if it is a solver."""
    if isinstance(method, Solver):
        return method
    known = METHODS | _SPECIALIZED
    if isinstance(method, str) and method.lower() in known:
        return known[method.lower()]
    names = ", ".join(f'"{name}"' for name in known)
    raise (ValueError if isinstance(method, str) else TypeError)(
        f"`method` must be one of {names}, or a solver such as `RPSS()`, but it is {method!r}."
    )
