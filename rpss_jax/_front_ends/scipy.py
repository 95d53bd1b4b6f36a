"""`scipy_method`, a replacement for "Nelder-Mead" in `scipy.optimize.minimize`.

It uses only our `minimize`. The counts, iterations and simplex that SciPy's callers expect are
reconstructed from the calls of `fun`.
"""

import bisect
import contextlib
import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from rpss_jax._api.minimize import minimize
from rpss_jax._base.arrays import Numeric, Seed
from rpss_jax._front_ends.scipy_constraints import Limits, read_constraints
from rpss_jax._problem.evaluation import as_number
from rpss_jax._result import Result
from rpss_jax._run import interrupts
from rpss_jax._status import Status

# SciPy's status codes and its exact messages, since callers match on both.
_SUCCESS = 0
_MAXFEV = 1
_MAXITER = 2
_FAILURE = 3
_CALLBACK = 99
_MESSAGES = {
    _SUCCESS: "Optimization terminated successfully.",
    _MAXFEV: "Maximum number of function evaluations has been exceeded.",
    _MAXITER: "Maximum number of iterations has been exceeded.",
    _CALLBACK: "`callback` raised `StopIteration`.",
}
_TOLERANCE = 1e-4  # the default of `xatol` and `fatol`, as in SciPy
# The first step as a fraction of each variable. It is SciPy's, so that the search is just as local.
_FIRST_STEP = 0.05
_ON_A_BOUND = 1e-9  # an answer within this relative distance of a bound is also tried on the bound
_HOLDS = 1e-10  # a constraint violation up to this does not count against a point
# SciPy's tolerance is divided by this, because our `xtol` bounds a step, and the error can be many
# steps.
_MARGIN = 1000


def scipy_method(
    fun: Callable[..., Any],
    x0: Numeric,
    args: tuple = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: float | None = None,
    maxfev: float | None = None,
    xatol: float | None = None,
    fatol: float | None = None,
    adaptive: bool = True,
    initial_simplex: Any = None,
    return_all: bool = False,
    disp: bool = False,
    restarts: bool = False,
    seed: Seed = 0,
    **unknown_options: Any,
) -> Any:
    """Minimize `fun` on behalf of `scipy.optimize.minimize`, in place of "Nelder-Mead".

    Pass this function as `method`. It takes Nelder-Mead's options and returns its fields. An
    iteration ends at each new best point, or after n + 2 evaluations without one.

    Args:
        fun: The objective, called as `fun(x, *args)`.
        x0: The first point.
        args: Further arguments of `fun` and `jac`.
        jac: The gradient. Without constraints, it makes the local searches use L-BFGS.
        hess: Ignored, with a warning.
        hessp: Ignored, with a warning.
        bounds: A `Bounds`, or a (low, high) pair for each variable.
        constraints: Dicts, `LinearConstraint`s or `NonlinearConstraint`s.
        callback: Called after each iteration, in either of SciPy's styles.
        tol: The default of `xatol` and `fatol`, which is otherwise 1e-4.
        maxiter: The most iterations. This and the following are passed in SciPy's `options`.
        maxfev: The most evaluations of `fun`.
        xatol: The absolute tolerance on `x`. The search uses the smaller of this and `fatol`.
        fatol: The absolute tolerance on the value.
        adaptive: Accepted for compatibility, and ignored.
        initial_simplex: n + 1 points. The search begins at the best, with steps of their extent.
        return_all: If True, `allvecs` lists the first point and the best one after each iteration.
        disp: If True, print a summary on success, or warn on failure.
        restarts: If True, search globally, with "rpss" in place of "pss".
        seed: The seed of the search's random numbers.
        **unknown_options: Ignored, with a warning.

    Returns:
        A SciPy `OptimizeResult`, whose `final_simplex` holds the n + 1 best points. It has `maxcv`
        if there are constraints, and `njev`, the number of calls of `jac`, if that was used.

    >>> from scipy import optimize
    >>> import rpss_jax as rpss
    >>> result = optimize.minimize(optimize.rosen, [-1.2, 1.0], method=rpss.scipy_method)
    >>> print(result.x.round(3), result.success)
    [1. 1.] True
    """
    from scipy import optimize  # slow to import, and seldom needed

    for name, derivative in (("hess", hess), ("hessp", hessp)):
        if derivative is not None:
            warnings.warn(f"`scipy_method` does not use `{name}`.", RuntimeWarning, stacklevel=3)
    if unknown_options:
        names = ", ".join(unknown_options)
        warnings.warn(f"Unknown solver options: {names}", optimize.OptimizeWarning, stacklevel=3)

    points = _first_points(x0, initial_simplex)
    lower, upper = _read_bounds(bounds, points.shape[1])
    dtype = np.float32 if np.asarray(x0).dtype == np.float32 else np.float64  # as SciPy does
    if bounds is not None:
        if ((points[0] < lower) | (points[0] > upper)).any():
            complaint = "The first point lies outside `bounds`, and was moved inside."
            warnings.warn(complaint, optimize.OptimizeWarning, stacklevel=3)
        lower, upper = _rounded_inwards(lower, upper, dtype)
        points = np.clip(points, lower, upper)
    tolerances = [_first_given(each, tol, _TOLERANCE) for each in (xatol, fatol)]
    if not all(each >= 0 for each in tolerances):
        raise ValueError(f"`xatol` and `fatol` must not be negative, but they are {tolerances}.")

    limits = read_constraints(constraints, points.shape[1])
    log = _Log(
        fun, args, points[0].astype(dtype), maxiter, maxfev, _notifier(callback), return_all, limits
    )
    settings = {"lower": lower, "upper": upper, "seed": seed}
    settings |= {} if limits is None else limits.keywords
    # By now SciPy has turned `jac=True` into a function, and a finite-difference scheme into None.
    gradient = _Gradient(jac, args, dtype) if callable(jac) and limits is None else None
    settings |= {} if gradient is None else {"jac": gradient}
    if jac is not None and gradient is None:
        complaint = (
            "`scipy_method` does not use `jac` with `constraints`, or unless it is callable."
        )
        warnings.warn(complaint, RuntimeWarning, stacklevel=3)
    # If the user set `maxiter` or `maxfev`, that is the only limit. Otherwise `minimize` applies
    # its default budget.
    settings["max_evals"] = None if min(log.maxiter, log.maxfev) == math.inf else math.inf
    status, message = _search(log, points, min(tolerances), restarts, settings)

    if status == _SUCCESS and bounds is not None and limits is None:
        log.try_the_bounds(lower, upper)
    simplex, values = log.simplex()
    if disp and status == _SUCCESS:
        print(f"{message}\n         Current function value: {values[0]:f}")
        print(f"         Iterations: {log.nit}\n         Function evaluations: {log.nfev}")
    elif disp:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return optimize.OptimizeResult(
        x=simplex[0].copy(),
        fun=values[0],
        nit=log.nit,
        nfev=log.nfev,
        status=status,
        success=status == _SUCCESS,
        message=message,
        final_simplex=(simplex, values),
        **({} if gradient is None else {"njev": gradient.calls}),
        **({"allvecs": log.path} if return_all else {}),
        **({} if limits is None else {"maxcv": log.violation}),
    )


@dataclasses.dataclass
class _Gradient:
    """Wraps the user's `jac`, and counts its calls."""

    jac: Callable[..., Any]
    args: tuple
    dtype: DTypeLike
    calls: int = 0

    def __call__(self, x: np.ndarray) -> Any:
        self.calls += 1
        return self.jac(x.astype(self.dtype), *self.args)


class _Entry(NamedTuple):
    """An evaluated point."""

    # The sort key: the violation (0 if it is within rounding), and then the value.
    rank: tuple[float, float]
    x: np.ndarray
    violation: float


class _Halt(BaseException):
    """Raised within an evaluation to end the search. Its argument is SciPy's status code."""


class _Log:
    """Wraps `fun` to count and limit evaluations and iterations, and to keep the best points."""

    def __init__(
        self,
        fun: Callable[..., Any],
        args: tuple,
        x0: np.ndarray,
        maxiter: float | None,
        maxfev: float | None,
        notify: Callable[[np.ndarray, float], Any] | None,
        keeps_path: bool,
        limits: Limits | None,
    ) -> None:
        self._limits = limits
        self._fun = fun
        self._args = args
        self._x0 = x0
        self._notify = notify
        self.maxiter, self.maxfev = (_first_given(each, math.inf) for each in (maxiter, maxfev))
        self.nit = self.nfev = self._fruitless = 0
        self.path = [x0.copy()] if keeps_path else None
        self._best: list[_Entry] = []  # n + 1 distinct points, the best first

    def __call__(self, x: np.ndarray) -> float:
        if self.nfev >= max(self.maxfev, 1):
            raise _Halt(_MAXFEV)
        if self.nit >= self.maxiter and self.nfev:
            raise _Halt(_MAXITER)
        x = x.astype(self._x0.dtype)
        value = as_number(self._fun(x.copy(), *self._args))
        violation = 0.0 if self._limits is None else self._limits.measure(x)
        self.nfev += 1
        gained = self._keep(
            _Entry(
                (violation * (violation > _HOLDS), math.inf if math.isnan(value) else value),
                x,
                violation,
            )
        )
        self._fruitless += 1
        if gained or self._fruitless >= x.size + 2:
            self._end_iteration()
        return value

    def try_the_bounds(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Try the best point with any variables that are nearly on a bound put exactly on it.

        Callers test `x == bound`. SciPy's clipping makes that true, but our mirroring need not.
        """
        x = self._best[0].x
        nearer = np.where(x - lower < upper - x, lower, upper)
        moved = np.where(abs(x - nearer) < _ON_A_BOUND * np.maximum(1, abs(x)), nearer, x)
        if (moved != x).any():
            with contextlib.suppress(_Halt):  # reaching a limit now must not change the status
                self(moved)

    def simplex(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the n + 1 best points and their values.

        As in SciPy, a value of +inf marks a vertex that has not been evaluated.
        """
        missing = self._x0.size + 1 - len(self._best)
        points = [entry.x for entry in self._best] + [self._x0] * missing
        return np.array(points), np.array(
            [entry.rank[1] for entry in self._best] + [math.inf] * missing
        )

    @property
    def violation(self) -> float:
        return self._best[0].violation

    def settle_on(self, result: Result) -> None:
        """Make the answer of a constrained search the best point.

        The search knows the constraints' units, so it is the better judge of what is feasible.
        """
        x = np.asarray(result.x, self._x0.dtype)
        others = [entry for entry in self._best if (entry.x != x).any()]
        self._best = [_Entry((0, float(result.fun)), x, float(result.violation)), *others][
            : x.size + 1
        ]

    def _keep(self, new: _Entry) -> bool:
        """Insert a point among the best ones, and return whether it beats an earlier best."""
        best = self._best
        place = bisect.bisect_right(best, new.rank, key=lambda entry: entry.rank)
        if not any(old.rank == new.rank and (old.x == new.x).all() for old in best[:place]):
            best.insert(place, new)
            del best[new.x.size + 1 :]
        return place == 0 and len(best) > 1

    def _end_iteration(self) -> None:
        self.nit = self.nit + 1
        self._fruitless = 0
        (_, value), x, _ = self._best[0]
        if self.path is not None:
            self.path.append(x.copy())
        if self._notify is not None:
            try:
                self._notify(x.copy(), value)
            except StopIteration:
                raise _Halt(_CALLBACK) from None


@interrupts.passing_on()
def _search(
    log: _Log, points: np.ndarray, tolerance: float, restarts: bool, settings: dict[str, Any]
) -> tuple[int, str]:
    """Search from the best of `points`, to an absolute `tolerance`.

    Return SciPy's status code and message.
    """
    x = points[0]
    extent = np.ptp(points, axis=0)
    try:
        if len(points) > 1:
            for point in points:
                log(point)
            x = log.simplex()[0][0]
        while True:
            size = max(1.0, np.abs(x).max())
            steps = np.where(extent > 0, extent, _FIRST_STEP * np.where(abs(x) > 1e-300, abs(x), 1))
            result = minimize(
                log,
                x,
                host=True,
                method="rpss" if restarts else "pss",
                scale=None if restarts and len(points) == 1 else steps,
                # SciPy stops when both of its tolerances are met, but our method stops at either.
                # So `ftol` is made too tight to end the search, until the values are at the limit
                # of their precision.
                xtol=min(tolerance, 1.0) / size / _MARGIN,
                ftol=min(1e-12, tolerance**2),
                **settings,
            )
            x = result.x
            if result.violation is not None:
                log.settle_on(result)
            # `xtol` is relative, so it was too loose if the variables have grown a great deal.
            if not result.success or np.abs(x).max() <= 10 * size:
                break
            restarts = False
    except _Halt as halt:
        (reason,) = halt.args
        return reason, _MESSAGES[reason]
    if result.status == Status.MAX_EVALS:
        return _MAXFEV, _MESSAGES[_MAXFEV]
    return (_SUCCESS, _MESSAGES[_SUCCESS]) if result.success else (_FAILURE, result.message)


def _first_points(x0: Numeric, initial_simplex: Any) -> np.ndarray:
    """Return `initial_simplex` if it is given, or else `x0`, as a validated array of rows."""
    if np.iscomplexobj(x0):
        raise TypeError("`x0` must hold real numbers, but it is complex.")
    x0 = np.array(x0, float).reshape(1, -1)
    points = x0 if initial_simplex is None else np.array(initial_simplex, float)
    if initial_simplex is not None and points.shape != (x0.size + 1, x0.size):
        raise ValueError(
            f"`initial_simplex` must have shape {(x0.size + 1, x0.size)}, to match `x0`, "
            f"but it has shape {points.shape}."
        )
    if not points.size or not np.isfinite(points).all():
        name = "x0" if initial_simplex is None else "initial_simplex"
        raise ValueError(f"`{name}` must hold finite numbers, and at least one.")
    return points


def _read_bounds(bounds: Any, size: int) -> tuple[Any, Any]:
    """Convert a `Bounds`, or (low, high) pairs with None for no bound, to two arrays."""
    if bounds is None:
        return None, None
    sides: Any
    try:
        if hasattr(bounds, "lb"):
            sides = bounds.lb, bounds.ub
        else:
            pairs = [(_first_given(a, -np.inf), _first_given(b, np.inf)) for a, b in bounds]
            sides = tuple(zip(*pairs, strict=True))
        lower, upper = (np.broadcast_to(np.ravel(np.array(side, float)), size) for side in sides)
    except (TypeError, ValueError):
        raise ValueError(
            "The number of bounds is not compatible with the length of `x0`. "
            f"`bounds` must be a `Bounds`, or a (low, high) pair for each of the {size} "
            f"variables, but it is {bounds!r}."
        ) from None
    if not (lower <= upper).all():
        raise ValueError(
            "An upper bound is less than the corresponding lower bound. `bounds` has a lower bound "
            "above its upper one, or a NaN."
        )
    return lower, upper


def _rounded_inwards(lower: np.ndarray, upper: np.ndarray, dtype: DTypeLike) -> tuple[Any, Any]:
    """Round the bounds inwards to `dtype`, so that a point stays inside when it is rounded."""
    with np.errstate(over="ignore"):
        low, high = np.asarray(lower, dtype), np.asarray(upper, dtype)
    low = np.where(low < lower, np.nextafter(low, np.inf), low)
    high = np.where(high > upper, np.nextafter(high, -np.inf), high)
    return np.where(low <= high, low, lower), np.where(low <= high, high, upper)


def _notifier(callback: Callable[..., Any] | None) -> Callable[[np.ndarray, float], Any] | None:
    """Wrap either of SciPy's two styles of callback as a function of `x` and the value.

    Like SciPy, it tells the styles apart by the name of the callback's one parameter.
    """
    from scipy.optimize import OptimizeResult

    if callback is None:
        return None
    try:
        names = list(inspect.signature(callback).parameters)
    except ValueError:  # some built-in functions have no signature
        names = []
    if names == ["intermediate_result"]:
        return lambda x, value: callback(intermediate_result=OptimizeResult(x=x, fun=value))
    return lambda x, value: callback(x)


def _first_given(*values: Any) -> Any:
    return next(value for value in values if value is not None)
