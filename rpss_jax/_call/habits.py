"""What SciPy's users type, and what to write instead."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

Keywords = ParamSpec("Keywords")
Returned = TypeVar("Returned")

_SIGN = (
    'A point is feasible where `inequalities(x) <= 0`: the opposite sign to SciPy\'s `"ineq"`, so '
    "write `inequalities=lambda x: -g(x)`. For `lb <= c(x) <= ub`, return `[lb - c(x), c(x) - ub]`."
)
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
_IN_A_FIT = {
    "nan_policy": "Leave it out: `curve_fit` always omits the points that are NaN or masked.",
    "check_finite": "Leave it out: `curve_fit` omits NaN, and refuses infinity.",
    "full_output": "Leave it out: the result always has `nfev`, `status` and `message`.",
    "constraints": "Give `bounds`, or else give the sum of squares to `minimize`, with "
    "`inequalities` and `equalities`.",
    "errors": "Leave it out: a fit always has `stderr` and `covariance`.",
    "kwargs": "Bind them first, with `functools.partial`.",
}
_LOCAL = ("bfgs", "l-bfgs-b", "cg", "newton-cg", "tnc", "powell", "dogleg", "trust-ncg")
_LOCAL += ("slsqp", "cobyla", "cobyqa", "trust-constr", "trust-exact", "trust-krylov")  # type: ignore[assignment]
_LEAST_SQUARES = ("lm", "trf", "dogbox")


def advising(call: Callable[Keywords, Returned]) -> Callable[Keywords, Returned]:
    """`minimize` or `minimize_batch`, whose signatures stay as they are."""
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
    name = method.lower() if isinstance(method, str) else None
    if name in _LOCAL:
        raise ValueError(
            f'`method={method!r}` is SciPy\'s. Write `method="pss"` for one local descent, or '
            '"lbfgs" for one by gradients. The default, "rpss", searches globally.'
        )
    if name in _LEAST_SQUARES:
        raise ValueError(f"`method={method!r}` is for residuals. Give them to `least_squares`.")


def _refuse_constraint(name: str, given: Any) -> None:
    for each in given if isinstance(given, list | tuple) else [given]:
        if (isinstance(each, dict) and "fun" in each) or hasattr(each, "lb"):
            raise TypeError(
                f"`{name}` must be one function of `x` and `args`, but it is a constraint of "
                f"SciPy's. {_SIGN} `equalities(x)` must be 0. Or keep your constraints, and call "
                "`scipy.optimize.minimize` with `method=rpss.scipy_method`."
            )
