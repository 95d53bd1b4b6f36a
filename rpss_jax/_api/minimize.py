"""The functions `minimize` and `minimize_batch`, and advice for calls in SciPy's style."""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

from jax.sharding import Mesh

from rpss_jax._api.carrying import solve_carrying
from rpss_jax._api.likelihood import read_kind
from rpss_jax._api.sharded import solve_in_place
from rpss_jax._base.arrays import Numeric, PyTree, Seed
from rpss_jax._problem.batch import read_in_axes
from rpss_jax._problem.options import Options
from rpss_jax._problem.records import read_record, with_gradients
from rpss_jax._result import Result
from rpss_jax._result.fit import Fit
from rpss_jax._result.parameters import leaf_order
from rpss_jax._solvers.names import read_method
from rpss_jax._solvers.one_stage import LBFGS
from rpss_jax._solvers.solver import Solver

Keywords = ParamSpec("Keywords")
Returned = TypeVar("Returned")

_SIGN = (
    'A point is feasible where `inequalities(x) <= 0`: the opposite sign to SciPy\'s `"ineq"`, so '
    "write `inequalities=lambda x: -g(x)`. For `lb <= c(x) <= ub`, return `[lb - c(x), c(x) - ub]`."
)
# Keywords that SciPy's users may type, each with advice on what to write instead.
_INSTEAD = {
    **dict.fromkeys(("maxfev", "max_nfev", "maxfun"), "Write `max_evals`."),
    "maxiter": "Limit the evaluations instead, with `max_evals`.",
    "tol": "Write `xtol` for the steps, or `ftol` for the value. Both are relative.",
    "xatol": "Write `xtol`, which is relative.",
    "fatol": "Write `ftol`, which is relative.",
    "gtol": "Write `ftol`, for the share of the value that is left to gain.",
    "x_scale": "Write `scale`, for each variable's typical step. It is seldom needed.",
    "constraints": f"Write `inequalities` and `equalities`, each one function. {_SIGN}",
    "options": "Give them as keywords, such as `max_evals`, `xtol` and `ftol`.",
    "disp": "Write `progress=True`, and print the result.",
    "verbose": "Write `progress=True`, and print the result.",
    "rng": "Write `seed`, an integer.",
    "hess": "Leave it out. For the inverse Hessian at the answer, pass `errors=True`.",
    "nan_policy": "Leave it out: NaN counts as worse than any number.",
}
# Advice for the fits, which extends and overrides the above.
_IN_A_FIT = {
    "nan_policy": "Leave it out: `curve_fit` always omits the points that are NaN or masked.",
    "check_finite": "Leave it out: `curve_fit` omits NaN, and refuses infinity.",
    "full_output": "Leave it out: the result always has `nfev`, `status` and `message`.",
    "constraints": "Give `bounds`, or else give the sum of squares to `minimize`, with "
    "`inequalities` and `equalities`.",
    "errors": "Leave it out: a fit always has `stderr` and `covariance`.",
    "kwargs": "Bind them first, with `functools.partial`.",
}
# The names of SciPy's local minimizers, and then of its least-squares methods.
_LOCAL = ("bfgs", "l-bfgs-b", "cg", "newton-cg", "tnc", "powell", "dogleg", "trust-ncg")
_LOCAL += ("slsqp", "cobyla", "cobyqa", "trust-constr", "trust-exact", "trust-krylov")  # type: ignore[assignment]
_LEAST_SQUARES = ("lm", "trf", "dogbox")


def advising(call: Callable[Keywords, Returned]) -> Callable[Keywords, Returned]:
    """Wrap `minimize` or `minimize_batch` so that SciPy's keywords raise an error with advice.

    SciPy's method names and constraint objects are refused likewise. The signature is unchanged.
    """
    known = inspect.signature(call).parameters.keys()

    @functools.wraps(call)
    def advised(*arguments: Keywords.args, **keywords: Keywords.kwargs) -> Returned:
        for name in sorted(keywords.keys() & _INSTEAD.keys() - known):
            raise TypeError(f"`{call.__name__}` takes no keyword `{name}`. {_INSTEAD[name]}")
        _refuse_method(keywords.get("method"))
        for name in ("inequalities", "equalities"):
            _refuse_constraint(name, keywords.get(name))
        return call(*arguments, **keywords)

    return advised


def refuse_in_a_fit(unknown: Iterable[str], method: Any) -> None:
    """Raise an error with advice if a fit is given an `unknown` keyword or a SciPy `method`."""
    for name in sorted(unknown):
        advice = (_INSTEAD | _IN_A_FIT).get(name, "See those of `minimize`.")
        raise TypeError(f"A fit takes no keyword `{name}`. {advice}")
    if isinstance(method, str) and method.lower() == "lm":
        return
    if isinstance(method, str) and method.lower() in _LEAST_SQUARES:
        raise ValueError(
            f'`method={method!r}` is SciPy\'s. Leave it out: the default, "pss", takes '
            'Levenberg-Marquardt steps, with or without bounds. "rpss" restarts them.'
        )
    _refuse_method(method)


def _refuse_method(method: Any) -> None:
    """Raise a `ValueError` with advice if `method` names one of SciPy's methods that we lack."""
    name = method.lower() if isinstance(method, str) else None
    if name in _LOCAL:
        raise ValueError(
            f'`method={method!r}` is SciPy\'s. Write `method="pss"` for one local descent, or '
            '"lbfgs" for one by gradients. The default, "rpss", searches globally.'
        )
    if name in _LEAST_SQUARES:
        raise ValueError(f"`method={method!r}` is for residuals. Give them to `least_squares`.")


def _refuse_constraint(name: str, given: Any) -> None:
    """Raise a `TypeError` with advice if `given` holds a constraint in one of SciPy's formats."""
    for each in given if isinstance(given, list | tuple) else [given]:
        if (isinstance(each, dict) and "fun" in each) or hasattr(each, "lb"):
            raise TypeError(
                f"`{name}` must be one function of `x` and `args`, but it is a constraint of "
                f"SciPy's. {_SIGN} `equalities(x)` must be 0. Or keep your constraints, and call "
                "`scipy.optimize.minimize` with `method=rpss.scipy_method`."
            )


@advising
def minimize(
    fun: Callable[..., Any],
    x0: PyTree = None,
    *,
    args: PyTree = (),
    lower: PyTree = None,
    upper: PyTree = None,
    bounds: PyTree = None,
    starts: Any = None,
    method: str | Solver = "rpss",
    seed: Seed = 0,
    max_evals: int | None = None,
    target: Numeric = None,
    xtol: PyTree = None,
    ftol: PyTree = None,
    scale: PyTree = None,
    history: bool = False,
    mesh: Mesh | None = None,
    host: bool = False,
    workers: int | Callable[..., Any] | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    polish: bool = False,
    has_aux: bool = False,
    inequalities: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    ctol: PyTree = None,
    integrality: PyTree = None,
    log: PyTree = None,
    noisy: bool = False,
    fuse: bool | None = None,
    max_time: float | None = None,
    vectorized: bool = False,
    errors: bool = False,
    intervals: float | None = None,
    jac: bool | Callable[..., Any] = False,
    fixed: PyTree = None,
) -> Result:
    """Find the minimum of `fun(x, *args)`, by default without derivatives.

    It works plainly and under `jit`, `vmap`, `scan` and `grad`, where `x0`, `args`, the bounds,
    `seed` and `target` may be traced. Each call sees the current values of whatever `fun` closes
    over, and compiles only if the operations or shapes in `fun` are new.

    Args:
        fun: The objective. It returns one number, and is never called outside the bounds. NaN and
            +inf mean "worse than any number".
        x0: The initial guess: a number, a list of numbers, an array or a pytree of arrays. It sets
            the dtype, and is optional when `lower` and `upper` are finite and give the shape.
        args: Further arguments of `fun`. New values of the same shapes compile nothing.
        lower: The lower bounds, shaped like `x0`, or a pytree prefix or scalar that broadcasts to
            it. They may be infinite.
        upper: The upper bounds, in the same form. Equal bounds fix a variable.
        bounds: Both bounds, as in SciPy: a (low, high) pair per variable, with None for no bound,
            or a `Bounds`. For a dict of variables, a dict of pairs.
        starts: How many searches run side by side, or their points along a leading axis. The
            first begins at `x0`; the others cover the box evenly, or surround `x0` without one.
        method: "rpss", "pss", "lbfgs", "paper-pss", "paper-rpss", "nelder-mead", "rss" or "rmnm",
            or a solver with its own settings, such as `RPSS(candidates=4)`.
        seed: An integer or a JAX key.
        max_evals: A cap on evaluations, split evenly among the starts, and never exceeded.
            By default 20,000 for each variable and start.
        target: Go on until `fun <= target` or the budget is spent; `-inf` spends it all. Without
            one, "rpss" stops after several restarts that bring no improvement. The other methods
            stop at the target or by their own criteria, whichever comes first.
        xtol: A descent ends when its steps fall below this fraction of each variable.
        ftol: A descent also ends when the reduction that is left falls below this fraction of the
            value. The defaults of `xtol` and `ftol` suit the dtype.
        scale: Each variable's typical step. By default a quarter of the box, else of `x0`.
        history: Record each start's best value as it goes, in `Result.history`.
        mesh: Shard the starts over these devices.
        host: Call `fun` as plain Python, with NumPy float64 values, exactly `nfev` times.
        workers: A number of processes (-1 for all cores), or any function like `map`, to evaluate
            each step's points in parallel. It implies `host`.
        callback: Called now and then with the result so far. It stops the search by returning
            True or by raising `StopIteration`.
        progress: Show a bar with the best value.
        checkpoint: A file to save to as the search goes. The same call resumes from it.
        polish: Refine the answer with L-BFGS, which needs the gradient of `fun`.
        has_aux: `fun` returns `(value, aux)`, and `Result.aux` is that of the answer.
        inequalities: `g(x, *args)`, a number, an array or a pytree of them. A point is feasible
            where none is above zero. The start need not be feasible, and `fun` is also called at
            infeasible points.
        equalities: `h(x, *args)`, in the same form. A point is feasible where all are zero.
        ctol: The violation that still counts as feasible. By default it is the rounding of each
            constraint, in its own units.
        integrality: Which variables are whole numbers: True, or booleans shaped like the bounds.
        log: Which variables are searched on a logarithmic scale, in the same form as
            `integrality`. They must be positive.
        noisy: `fun` differs from call to call. If it has a parameter named `key`, each call gets a
            fresh JAX key. `x` is then an estimate, and `fun` a mean with its `fun_error`.
        fuse: True compiles `fun` into the solver's loop, which takes seconds and suits a call that
            is repeated. False compiles `fun` alone. By default the amount of work decides.
        max_time: A limit in seconds on the search and any errors and intervals, not counting
            compilation. A problem that is unfinished by then has `Status.MAX_TIME`.
        vectorized: With `host=True`, `fun` takes points along a leading axis, and returns a value
            for each.
        errors: `fun` is a negative log-likelihood. The result is a `Fit`, whose covariance is the
            inverse Hessian, taken from JAX if possible and otherwise from finite differences.
        intervals: A confidence level, such as 0.95, for `Fit.interval`. It implies `errors`.
        jac: True descends by L-BFGS, with the gradients of `fun` and the constraints from JAX. With
            `host=True` it is as in SciPy: the gradient's function, or True if `fun` returns
            `(value, gradient)`. A value with its gradient is one evaluation.
        fixed: The variables to hold at their value in `x0`: a list of names, or booleans shaped
            like `x0` or a prefix of it. A leaf that is wholly fixed keeps its dtype. Random keys
            and Flax's batch statistics are always carried along rather than searched.

    Returns:
        A `Result`. After Ctrl-C it holds the best point so far, with `Status.INTERRUPTED`.

    >>> import jax.numpy as jnp
    >>> import rpss_jax as rpss
    >>> def bumpy(x):
    ...     return jnp.sum((x - 1) ** 2 + 3 * jnp.sin(3 * (x - 1)) ** 2)
    >>> result = rpss.minimize(bumpy, lower=[-5, -5], upper=[5, 5])
    >>> print(result.x.round(2), result.success)
    [1. 1.] True
    """
    options = Options(
        x0=x0,
        args=args,
        lower=lower,
        upper=upper,
        bounds=bounds,
        starts=starts,
        method=method,
        seed=seed,
        max_evals=max_evals,
        target=target,
        xtol=xtol,
        ftol=ftol,
        scale=scale,
        history=history,
        mesh=mesh,
        host=host,
        workers=workers,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        polish=polish,
        ctol=ctol,
        integrality=integrality,
        log=log,
        noisy=bool(noisy),
        fuse=fuse,
        max_time=max_time,
        vectorized=vectorized,
        fixed=fixed,
        record=with_gradients(
            read_record(has_aux, inequalities, equalities), _implied_jac(jac, method)
        ),
    )
    return _solved(fun, options, errors, intervals)


@advising
def minimize_batch(
    fun: Callable[..., Any],
    x0: PyTree = None,
    *,
    args: PyTree = (),
    in_axes: dict[str, Any] | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    bounds: PyTree = None,
    starts: Any = None,
    method: str | Solver = "rpss",
    seed: Seed = 0,
    max_evals: int | None = None,
    target: Numeric = None,
    xtol: PyTree = None,
    ftol: PyTree = None,
    scale: PyTree = None,
    history: bool = False,
    mesh: Mesh | None = None,
    host: bool = False,
    workers: int | Callable[..., Any] | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    polish: bool = False,
    has_aux: bool = False,
    inequalities: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    ctol: PyTree = None,
    integrality: PyTree = None,
    log: PyTree = None,
    noisy: bool = False,
    fuse: bool | None = None,
    max_time: float | None = None,
    vectorized: bool = False,
    errors: bool = False,
    intervals: float | None = None,
    jac: bool | Callable[..., Any] = False,
    fixed: PyTree = None,
) -> Result:
    """Solve many independent minimization problems in one call.

    The problems are advanced side by side, and as soon as one finishes, the next takes its place.
    The other arguments are those of `minimize`, and apply to each problem.

    Args:
        in_axes: Which arguments have an axis of problems. By default every leaf of `args` has a
            leading one, and all else is common. `{"x0": 0, "args": (0, None)}` says otherwise, as
            in `jax.vmap`. It can map `args`, `x0`, `lower`, `upper`, `bounds`, `starts` given as
            points, `scale`, `seed`, `target`, `xtol`, `ftol` and `ctol`.

    Returns:
        A `Result` in which every field has a leading axis of problems.

    >>> import jax.numpy as jnp
    >>> import rpss_jax as rpss
    >>> def spread(centre, sample):
    ...     return jnp.sum(jnp.abs(sample - centre))
    >>> samples = jnp.array([[1.0, 2.0, 9.0], [4.0, 5.0, 7.0]])
    >>> print(rpss.minimize_batch(spread, 0.0, args=(samples,), method="pss").x.round(2))
    [2. 5.]
    """
    options = Options(
        axes=read_in_axes(in_axes),
        x0=x0,
        args=args,
        lower=lower,
        upper=upper,
        bounds=bounds,
        starts=starts,
        method=method,
        seed=seed,
        max_evals=max_evals,
        target=target,
        xtol=xtol,
        ftol=ftol,
        scale=scale,
        history=history,
        mesh=mesh,
        host=host,
        workers=workers,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        polish=polish,
        ctol=ctol,
        integrality=integrality,
        log=log,
        noisy=bool(noisy),
        fuse=fuse,
        max_time=max_time,
        vectorized=vectorized,
        fixed=fixed,
        record=with_gradients(
            read_record(has_aux, inequalities, equalities), _implied_jac(jac, method)
        ),
    )
    return _solved(fun, options, errors, intervals)


def _implied_jac(jac: Any, method: Any) -> Any:
    """Return `jac`, or True if it is left out and the method is L-BFGS."""
    is_left_out = jac is None or jac is False
    return True if is_left_out and isinstance(read_method(method), LBFGS) else jac


def _solved(fun: Callable[..., Any], options: Options, errors: Any, intervals: Any) -> Result:
    """Run the search that `options` describe, for both `minimize` and `minimize_batch`."""

    def solve(fun: Callable[..., Any], options: Options) -> Result:
        return solve_in_place(fun, options, lambda part: read_kind(fun, part, errors, intervals))

    result = solve_carrying(solve, fun, options, bool(errors) or intervals is not None)
    if isinstance(result, Fit):
        return dataclasses.replace(result, _order=leaf_order(options.x0, result.x))
    return result
