"""Levenberg-Marquardt and L-BFGS without a fallback stage, for the shortest compile time."""

from rpss_jax._solvers.nesting import Logarithmic
from rpss_jax._solvers.quasi_newton.method import QuasiNewton
from rpss_jax._solvers.solver import Solver, Traits


class LevenbergMarquardt(Solver):
    """The Levenberg-Marquardt method, followed by the error bars: `method="lm"` in the fits.

    The steps are those with which the default, "pss", begins. But no simplex search takes over a
    problem that they cannot finish, which ends as `STALLED` instead. Under `jit`, where every stage
    is compiled, that saves most of the compile time.

    >>> import rpss_jax as rpss
    >>> method = rpss.LevenbergMarquardt()
    >>> fit = rpss.curve_fit(lambda t, rate: rate * t, [1, 2, 3], [2.1, 3.9, 6.1], method=method)
    >>> print(f"{fit.x[0]:.2f} ± {fit.stderr[0]:.2f}")
    2.01 ± 0.03
    """

    def _for(self, traits: Traits) -> Solver:
        raise ValueError(
            '`method="lm"` is for residuals. Give them to `least_squares`, or use `curve_fit`.'
        )


class LBFGS(Solver):
    """L-BFGS within bounds: `method="lbfgs"` in `minimize` and `minimize_batch`.

    It implies `jac=True`, unless `jac` is a function. The steps are those of "pss" with a gradient,
    but no search without derivatives takes over where the gradient fails its check. Such a start
    ends as `BAD_GRADIENT` instead.

    >>> import jax.numpy as jnp
    >>> import rpss_jax as rpss
    >>> result = rpss.minimize(lambda x: jnp.sum((x - 3) ** 2), [0, 0], method=rpss.LBFGS())
    >>> print(result.x.round(2), result.success)
    [3. 3.] True
    """

    def _for(self, traits: Traits) -> Solver:
        for name in traits.keywords:
            if name not in ("log", "jac"):
                raise ValueError(f'`{name}` cannot go with `method="lbfgs"`. Use "pss" or "rpss".')
        if not traits.gradient:
            raise ValueError(
                '`method="lbfgs"` needs the gradient of one number, so it works only in `minimize` '
                'and `minimize_batch`. For a fit, use `method="lm"`.'
            )
        return Logarithmic(inner=QuasiNewton()) if traits.log else QuasiNewton()
