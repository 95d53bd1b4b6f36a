"""`tune`, which searches a method's numeric settings with RPSS.

The settings are chosen on training problems, and then scored on problems that were held out.
"""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from rpss_jax._api.minimize import minimize
from rpss_jax._base.arrays import Numeric, PyTree, Seed
from rpss_jax._problem.layout import is_array_like
from rpss_jax._solvers.names import read_method
from rpss_jax._solvers.pss import PSS
from rpss_jax._solvers.rpss import RPSS
from rpss_jax._solvers.solver import Solver

_AT_ONCE = 4  # how many combinations of settings run side by side
_FACTOR = 8  # the factor by which a setting may move either way, unless its range is given
_EVALUATIONS_PER_VARIABLE = 500
# The budgets that the score averages over, as shares of `max_evals`.
_BUDGETS = np.logspace(-2, 0, 9)


@dataclasses.dataclass(frozen=True)
class Tuned:
    """The outcome of `tune`. Scores run from 0 to 1, and higher is better.

    Attributes:
        solver: The tuned solver, to pass as `method`.
        score: The tuned solver's score on the held-out problems, with fresh seeds.
        baseline: The untuned method's score on the held-out problems.
        training_score: The tuned solver's score on the problems that it was tuned on.
        training_baseline: The untuned method's score on those training problems.

    >>> import rpss_jax as rpss
    >>> def is_worth_using(tuned: rpss.Tuned) -> bool:
    ...     return tuned.score > tuned.baseline
    """

    solver: Solver
    score: float
    baseline: float
    training_score: float
    training_baseline: float


def tune(
    problems: Iterable[Any],
    method: str | Solver = "rpss",
    *,
    held_out: Iterable[Any] | None = None,
    settings: Iterable[str] | Mapping[str, tuple[float, float]] | None = None,
    max_evals: int | None = None,
    targets: Numeric = None,
    seeds: int = 8,
    trials: int = 200,
    seed: int = 0,
) -> Tuned:
    """Search a method's numeric settings for those that solve `problems` soonest.

    The score is the share of targets reached, averaged over problems, seeds, and nine budgets from
    1% to all of `max_evals`. Each distinct function and size compiles once.

    Args:
        problems: Problems from `rpss.problems`, or any objects with a JAX `fun`, a box in `lower`
            and `upper`, and its lowest value in `minimum`.
        method: A name, or a solver with the settings to begin from.
        held_out: Problems that are used only to score the outcome. By default, a random third of
            `problems` is held out.
        settings: The names to tune, or a `(low, high)` range for each. By default, all that are
            positive numbers, each within a factor of 8. Integers stay integers.
        max_evals: The budget of each run. By default 500 for each variable.
        targets: The values to reach, as gaps above the minimum. By default they are the 51 of the
            BBOB benchmark, from 1e2 to 1e-8.
        seeds: How many runs each problem gets for each trial.
        trials: How many combinations of settings the search tries.
        seed: The seed for splitting the problems, for the runs, and for the search of the settings.

    Returns:
        A `Tuned`: the solver, and its scores beside the untuned method's.

    >>> import rpss_jax as rpss
    >>> family = [rpss.problems.get("rosenbrock", 2).moved(seed) for seed in range(3)]
    >>> tuned = rpss.tune(family, "paper-pss", max_evals=600, trials=40)
    >>> tuned.score > tuned.baseline
    True
    """
    solver = read_method(method)
    for name, count, least in (("seeds", seeds, 1), ("trials", trials, 1), ("seed", seed, 0)):
        if not isinstance(count, numbers.Integral) or count < least:
            raise ValueError(f"`{name}` must be an integer from {least} up, but it is {count!r}.")
    gaps = np.logspace(2, -8, 51) if targets is None else np.asarray(targets, float).ravel()
    if not gaps.size or not np.isfinite(gaps).all():
        raise ValueError(f"`targets` must hold finite numbers, but it is {targets!r}.")
    ranges = _read_ranges(solver, settings)
    random = np.random.default_rng(seed)
    train, judge = (
        functools.partial(
            _scores, part, random.integers(2**31, size=(len(part), seeds)), max_evals, gaps
        )
        for part in _split(problems, held_out, random)
    )
    tuned = _search(solver, ranges, train, trials, seed)
    return Tuned(tuned, *judge([tuned, solver]).tolist(), *train([tuned, solver]).tolist())


class _Problem(NamedTuple):
    """A validated problem, with its number of variables."""

    fun: Partial
    lower: PyTree
    upper: PyTree
    minimum: float
    size: int


class _Range(NamedTuple):
    """A setting's range, mapped onto [0, 1]. The map is logarithmic if the range is positive."""

    low: float
    high: float
    whole: bool  # true if the setting is an integer

    def value(self, place: float) -> float:
        """Return the setting's value at `place` in [0, 1]."""
        if self.low > 0:
            value = self.low * (self.high / self.low) ** place
        else:
            value = self.low + (self.high - self.low) * place
        # Three digits are as many as a noisy score can tell, and easy to copy into a program.
        value = min(max(float(f"{value:.3g}"), self.low), self.high)
        return round(value) if self.whole else float(value)

    def place(self, value: float) -> float:
        """Return the position of `value` in [0, 1], after clipping it to the range."""
        points = [min(max(value, self.low), self.high), self.low, self.high]
        value, low, high = np.log(points) if self.low > 0 else points
        return (value - low) / (high - low)


def _search(
    solver: Solver, ranges: dict[str, _Range], score: Callable[..., Any], trials: int, seed: int
) -> Solver:
    """Return the best-scoring solver that `trials` trials find, which may be the given one."""

    def solver_at(places: np.ndarray) -> Solver:
        pairs = zip(ranges.items(), places.tolist(), strict=True)
        return _changed(solver, {name: each.value(place) for (name, each), place in pairs})

    # The score is piecewise constant, so a model of its gradient would not help.
    search = RPSS(candidates=_AT_ONCE, model=False)
    first = np.array([each.place(float(getattr(solver, name))) for name, each in ranges.items()])
    state = search.init(first, lower=0, upper=1, seed=seed)
    for done in range(0, trials, _AT_ONCE):
        tried = [solver_at(places) for places in np.asarray(search.ask(state))[: trials - done]]
        state = search.tell(state, -np.resize(score(tried), _AT_ONCE))
    best = solver_at(np.asarray(state.best_x))

    # A setting that does not affect the score has only drifted at random, and may matter on other
    # problems. So try putting such settings back.
    without = [_changed(best, {name: getattr(solver, name)}) for name in ranges]
    reached, *scores = score([best, *without])
    irrelevant = [name for name, each in zip(ranges, scores, strict=True) if each == reached]
    finalists = [solver, _changed(best, {name: getattr(solver, name) for name in irrelevant}), best]
    return finalists[np.argmax(score(finalists))]


def _scores(
    problems: list,
    seeds: np.ndarray,
    max_evals: int | None,
    gaps: np.ndarray,
    solvers: list[Solver],
) -> np.ndarray:
    """Return each solver's score. All get the same seeds, so that luck does not favour one."""
    if len(solvers) > _AT_ONCE:
        parts = (solvers[:_AT_ONCE], solvers[_AT_ONCE:])
        return np.concatenate([_scores(problems, seeds, max_evals, gaps, part) for part in parts])
    # Pad to a fixed number of solvers, so that one compiled program serves every call.
    stacked = jax.tree.map(lambda *leaves: np.resize(leaves, _AT_ONCE), *solvers)
    shares = []
    for problem, own_seeds in zip(problems, seeds, strict=True):
        fun, lower, upper, minimum, size = problem
        budget = _EVALUATIONS_PER_VARIABLE * size if max_evals is None else max_evals
        history = _histories(stacked, own_seeds, fun, lower, upper, minimum + gaps.min(), budget)
        # (solvers, seeds, starts, marks), and then a last axis of budgets.
        nfev = np.sum(history.nfev, axis=2)
        values = np.min(np.asarray(history.fun, float), axis=2)
        best = np.where(nfev[..., None] <= budget * _BUDGETS, values[..., None], np.inf).min(axis=2)
        shares.append(np.mean(best[..., None] - minimum <= gaps, axis=(1, 2, 3)))
    return np.mean(shares, axis=0)[: len(solvers)]


@functools.partial(jax.jit, static_argnames="budget")
def _histories(
    solvers: Solver,
    seeds: Any,
    fun: Any,
    lower: PyTree,
    upper: PyTree,
    target: Numeric,
    budget: int,
) -> Any:
    """Run every solver with every seed on one problem, and return the histories."""

    def run(solver: Solver, seed: Seed) -> Any:
        limits = {"lower": lower, "upper": upper, "target": target, "max_evals": budget}
        return minimize(fun, method=solver, seed=seed, history=True, **limits).history

    return jax.vmap(jax.vmap(run, (None, 0)), (0, None))(solvers, seeds)


def _split(problems: Any, held_out: Any, random: np.random.Generator) -> tuple[list, list]:
    """Return the training problems and the held-out ones."""
    problems = _read_problems("problems", problems)
    if held_out is not None:
        return problems, _read_problems("held_out", held_out)
    if len(problems) < 2:
        raise ValueError("Give at least two `problems`, or `held_out`: one is needed to judge.")
    shuffled = [problems[index] for index in random.permutation(len(problems))]
    count = max(1, len(problems) // 3)
    return shuffled[count:], shuffled[:count]


def _read_problems(name: str, given: Any) -> list[_Problem]:
    if not isinstance(given, Iterable) or not (problems := list(given)):
        raise ValueError(f"`{name}` must be a list of at least one problem.")
    return [_read_problem(f"`{name}[{index}]`", each) for index, each in enumerate(problems)]


def _read_problem(name: str, problem: Any) -> _Problem:
    for field in ("fun", "lower", "upper", "minimum"):
        if getattr(problem, field, None) is None:
            raise TypeError(f"{name} has no `{field}`. See `rpss.problems.Problem`.")
    if not np.isfinite(problem.minimum):
        raise ValueError(f"{name} needs a finite `minimum`, but it has {problem.minimum}.")
    try:
        # The runs are traced, where a bad box would only show as a score of 0.
        x = PSS().init(lower=problem.lower, upper=problem.upper).best_x
    except ValueError as error:
        raise ValueError(f"In {name}: {error}") from None
    # `jit` would take a list of numbers for a pytree of scalars.
    lower, upper = jax.tree.map(
        lambda bound: np.asarray(bound, float),
        {"lower": problem.lower, "upper": problem.upper},
        is_leaf=is_array_like,
    ).values()
    fun = problem.fun if isinstance(problem.fun, Partial) else Partial(problem.fun)
    return _Problem(fun, lower, upper, problem.minimum, sum(map(np.size, jax.tree.leaves(x))))


def _read_ranges(solver: Solver, settings: Any) -> dict[str, _Range]:
    """Return the validated range of each setting that is to be tuned."""
    values = {path[0].name: value for path, value in jax.tree.leaves_with_path(solver)}
    if any(map(np.ndim, values.values())):
        raise ValueError("Each of `method`'s settings must be one number, not a sweep.")
    if settings is None:
        settings = [name for name, value in values.items() if 0 < value < np.inf]
    names: Sequence[str] = [settings] if isinstance(settings, str) else list(settings)
    if not names or not set(names) <= set(values):
        raise ValueError(f"`settings` must name some of {', '.join(values)}, but it is {names}.")
    ranges = {}
    for name in names:
        whole = np.asarray(values[name]).dtype.kind in "iu"
        if isinstance(settings, Mapping):
            ends = np.asarray(settings[name], float)
        else:
            ends = np.sort([_furthest(solver, name, by, whole) for by in (1 / _FACTOR, _FACTOR)])
        if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
            raise ValueError(f"Give `{name}` a range in `settings`, as {{{name!r}: (low, high)}}.")
        ranges[name] = _Range(float(ends[0]), float(ends[1]), whole)
        for place in (0, 1):
            _changed(solver, {name: ranges[name].value(place)})  # the solver checks the range
    return ranges


def _furthest(solver: Solver, name: str, factor: float, whole: bool) -> float:
    """Return a setting times `factor`, or moved as far that way as the solver allows."""
    for power in np.linspace(1, 0, 20, endpoint=False):
        value = float(f"{float(getattr(solver, name)) * factor**power:.3g}")
        value = round(value) if whole else value
        try:
            _changed(solver, {name: value})
        except ValueError:
            continue
        return value
    return getattr(solver, name)


def _changed(solver: Any, settings: dict[str, Any]) -> Solver:
    return dataclasses.replace(solver, **settings)
