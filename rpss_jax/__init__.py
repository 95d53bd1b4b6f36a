"""A derivative-free global optimizer and curve fitter for JAX.

It grew from the Restarted Parametric Simplex Search of Zhao, Mladenović and Urošević, and adds a
quasi-Newton model and an evolution strategy. Their published algorithms are included too, though
their printed results did not reproduce.
"""

import importlib as _importlib
import typing as _typing

from rpss_jax._api.fits.curve_fit import curve_fit
from rpss_jax._api.fits.least_squares import least_squares, least_squares_batch
from rpss_jax._api.minimize import minimize, minimize_batch
from rpss_jax._base import hooks as _hooks
from rpss_jax._front_ends.minima import Minima, minima
from rpss_jax._front_ends.optax import as_optax
from rpss_jax._front_ends.scipy import scipy_method
from rpss_jax._front_ends.tune import Tuned, tune
from rpss_jax._result import Result
from rpss_jax._result.fit import Fit
from rpss_jax._run.speedups import CpuHooks as _CpuHooks
from rpss_jax._solvers.one_stage import LBFGS, LevenbergMarquardt
from rpss_jax._solvers.paper.nelder_mead import NelderMead
from rpss_jax._solvers.paper.pss import PaperPSS
from rpss_jax._solvers.paper.rmnm import RMNM
from rpss_jax._solvers.paper.rpss import PaperRPSS
from rpss_jax._solvers.paper.rss import RSS
from rpss_jax._solvers.pss import PSS
from rpss_jax._solvers.restarts.driver import Restarts
from rpss_jax._solvers.rpss import RPSS
from rpss_jax._solvers.solver import Solver, State
from rpss_jax._status import Status

__all__ = [
    "LBFGS",
    "PSS",
    "RMNM",
    "RPSS",
    "RSS",
    "Fit",
    "LevenbergMarquardt",
    "Minima",
    "NelderMead",
    "PaperPSS",
    "PaperRPSS",
    "Restarts",
    "Result",
    "Solver",
    "State",
    "Status",
    "Tuned",
    "as_optax",
    "curve_fit",
    "least_squares",
    "least_squares_batch",
    "minima",
    "minimize",
    "minimize_batch",
    "scipy_method",
    "tune",
]

_hooks.register("cpu", _CpuHooks())

_SUBMODULES = ("neighbourhoods", "plot", "problems")

if _typing.TYPE_CHECKING:
    from rpss_jax import neighbourhoods as neighbourhoods
    from rpss_jax import plot as plot
    from rpss_jax import problems as problems
else:

    def __getattr__(name):
        """Import a submodule at its first use: `plot` brings matplotlib, which is slow to load."""
        if name in _SUBMODULES:
            return _importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *_SUBMODULES})
